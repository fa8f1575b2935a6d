"""The workbook of a model without a cohort: one stored patient's life, in live formulas."""

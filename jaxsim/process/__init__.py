"""The one description of a model, which every engine and the workbook read."""

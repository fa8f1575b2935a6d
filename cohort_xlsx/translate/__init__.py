"""From the model's formula trees to spreadsheet formulas."""

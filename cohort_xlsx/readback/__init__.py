"""Opens a workbook again, to verify it or to take its edits."""

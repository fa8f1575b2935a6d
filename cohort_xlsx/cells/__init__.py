"""Cells, their formulas and values, and the file that holds them."""

"""One module for each kind of sheet, but the traces."""

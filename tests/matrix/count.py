"""Prints how many cells of the matrix give results: `python -m tests.matrix.count`."""

from tests.matrix.cells import CELLS
from tests.matrix.models import list_pairs, list_singles
from tests.matrix.refusals import list_refusals

if __name__ == "__main__":
    for title, models in {"features": list_singles(), "pairs": list_pairs()}.items():
        refused = sum(bool(list_refusals(model, cell)) for model in models for cell in CELLS)
        results = len(models) * len(CELLS) - refused
        print(f"{len(models)} {title}: {results:,} results and {refused:,} refusals")

"""Averages of one row that other rows read, such as those of `onset_year` and `start_ratio`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.engines.protocol import Inputs
from jaxsim.process.process import Process

_PASSES_TO_SETTLE = 8  # each cuts the error by a factor of ten or more


class DatedAverages(NamedTuple):
    """They are read in earlier rows too, so `base` runs until they settle. It is hashable."""

    cells: tuple[tuple[str, tuple[int, ...]], ...]  # for each name, the cell that each cell reads
    passes: int

    def solve(self, run: Callable[[Inputs], Inputs], draws: int, *, is_traced: bool) -> Inputs:
        """`run` gives the averages of every row of `base`, from these."""

        def improve(_: int, dated: Inputs) -> Inputs:
            averages = run(dated)
            return {name: averages[name][np.array(cells)] for name, cells in self.cells}

        dated: Inputs = {name: np.zeros((len(cells), draws)) for name, cells in self.cells}
        if is_traced and self.cells:
            dated = jax.lax.fori_loop(0, self.passes, improve, jax.tree.map(jnp.asarray, dated))
            return dated
        for number in range(self.passes):
            dated = improve(number, dated)
        return dated


def find_dated_averages(base: Process) -> DatedAverages:
    rows = base.scope.average_rows
    # Each start may read the one before, and an onset reads the starts.
    starts = sum(row is None for row in rows.values())
    passes = starts + (starts < len(rows)) + _PASSES_TO_SETTLE * any(rows.values())
    cells = {row: (*base.timeline.find_cells_at(row).tolist(), -1) for row in set(rows.values())}
    return DatedAverages(tuple((name, cells[row]) for name, row in rows.items()), passes)

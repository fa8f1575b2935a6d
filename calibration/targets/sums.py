"""Every measure is a ratio of two weighted sums over a window of the trace.

What is summed are the amounts: the people in each state, the totals of some outcomes, and the
number 1.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim.process.timeline import Timeline
from jaxsim.toolkit import Array, Floats, Integers, Namespace, limits

ONE = -1  # the position of the number 1 among the amounts
Weights: TypeAlias = tuple[Mapping[int, float], Mapping[int, float]]  # above and below the line


class Ratios(NamedTuple):
    window: Integers  # [ratio]
    numerator: Floats  # [ratio, amount]
    denominator: Floats

    def evaluate(self, xp: Namespace, amounts: Array) -> tuple[Array, Array]:
        """[ratio, draw], and where it is defined. Elsewhere it is 0, with a finite gradient."""
        in_window = amounts[self.window]
        above, below = ((in_window * w[..., None]).sum(axis=1) for w in self[1:])
        return above / xp.where(below > 1e-150, below, 1.0), below > 1e-150


class WindowSums(NamedTuple):
    """Pairs of a window and a flat place in the trace, or in the outcomes by row and stratum."""

    cells: Integers  # [2, pair]
    rows: Integers
    ones: Floats  # [window]

    def sum_amounts(self, xp: Namespace, people: Array, totals: Array) -> Array:
        """[window, amount, draw] from [row, cohort or stratum, state or outcome, draw]."""
        parts = []
        for (window, place), values in ((self.cells, people), (self.rows, totals)):
            picked = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[place]
            sums = xp.zeros((len(self.ones), *values.shape[2:]))
            if xp is np:
                np.add.at(sums, window, picked)
            parts.append(sums if xp is np else sums.at[window].add(picked))
        ones = xp.broadcast_to(self.ones[:, None, None], (len(self.ones), 1, people.shape[-1]))
        return xp.concatenate([*parts, ones], axis=1)


def build_ratios(windows: Integers, weights: Sequence[Weights], amounts: int) -> Ratios:
    dense = np.zeros((2, len(weights), amounts))
    for number, sides in enumerate(weights):
        for side, by_amount in enumerate(sides):
            dense[side, number, list(by_amount)] = list(by_amount.values())
    return Ratios(windows, *dense)


def build_sums(timeline: Timeline, windows: Sequence[Integers], states: int) -> WindowSums:
    """Each window lists flat cells of [row, cohort]."""
    size = sum(map(len, windows)) * states
    limits.refuse_above(limits.CELLS, size, "cells of the trace that targets cover")
    window = np.repeat(np.arange(len(windows)), list(map(len, windows)))
    row, cohort = np.divmod(cells := np.concatenate(windows), timeline.cohorts)
    rows = np.stack([window, row * len(timeline.combinations) + timeline.stratum[cohort]])
    return WindowSums(np.stack([window, cells]), np.unique(rows, axis=1), np.ones(len(windows)))


def stack_amounts(xp: Namespace, amounts: Sequence[Array]) -> Array:
    """The windows of several scenarios, one after another. Missing amounts come last, as 0."""
    width = max(part.shape[1] for part in amounts)
    return xp.concatenate(
        [xp.pad(part, ((0, 0), (0, width - part.shape[1]), (0, 0))) for part in amounts]
    )

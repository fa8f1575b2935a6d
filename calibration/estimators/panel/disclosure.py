"""Keeps every count that is written out to at least a few people.

Blanking one small cell hides nothing, since its row sums to 1. So neighbouring ages are pooled
until each move in the row was made by enough people, or by nobody.
"""

from dataclasses import dataclass

import numpy as np

from calibration.estimators.panel.pairs import Panel
from jaxsim.toolkit import Floats, Integers, Mask


@dataclass(frozen=True, eq=False)
class Pools:
    pool: Integers  # [stratum, age, state]: a number shared by the ages that are pooled
    withheld: Mask  # [stratum, 1, state, to]: made by too few people even over all ages

    @property
    def is_pooled(self) -> Mask:
        return np.bincount(self.pool.ravel())[self.pool] > 1

    def __call__(self, counts: Floats) -> Floats:
        sums = np.zeros((self.pool.max() + 1, counts.shape[-1]))
        np.add.at(sums, self.pool, counts * ~self.withheld)
        return sums[self.pool]


def form_pools(panel: Panel, least: int) -> Pools:
    strata, ages, states, _ = panel.shape
    # It is enough to know `least` people of each cell.
    known = panel.pairs[["person"]].assign(cell=panel.cell)[panel.is_seen].drop_duplicates()
    people = np.full(panel.shape, frozenset(), dtype=object)
    for cell, person in known.groupby("cell").head(least)[["cell", "person"]].to_numpy():
        people.flat[cell] |= {person}
    sizes = np.vectorize(len)(np.bitwise_or.reduce(people, axis=1, keepdims=True))
    withheld = (sizes > 0) & (sizes < least)
    people = np.where(withheld, np.array(frozenset()), people)
    pool = np.arange(strata * ages * states).reshape(strata, ages, states)
    for stratum, state in np.ndindex(strata, states):
        numbers = pool[stratum, :, state]
        for start, end in _list_runs(people[stratum, :, state], least):
            numbers[start:end] = numbers[start]
    return Pools(pool, withheld)


def _list_runs(people: np.ndarray, least: int) -> list[tuple[int, int]]:
    """Runs of ages within which no move has too few `people` [age, to]."""

    def is_safe(start: int, end: int) -> bool:
        return all(
            not members or len(members) >= least
            for members in np.bitwise_or.reduce(people[start:end])
        )

    starts = [0]
    for end in range(1, len(people)):
        if is_safe(starts[-1], end):
            starts.append(end)
    while not is_safe(starts[-1], len(people)):
        starts.pop()
    return list(zip(starts, [*starts[1:], len(people)], strict=True))

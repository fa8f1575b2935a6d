"""A timeline whose rows begin with the warm-up."""

from dataclasses import dataclass, fields, replace

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.process.process import AnyProcess
from jaxsim.process.timeline import Timeline


@dataclass(frozen=True, eq=False, kw_only=True)
class WarmTimeline(Timeline):
    """`first_row` is the cycle in which a cohort's warm-up begins, and may be below 0."""

    entry: Integers  # the cycle in which it enters

    @property
    def lead(self) -> int:
        return -int(self.first_row.min())

    @property
    def rows(self) -> int:
        return super().rows + self.lead

    @property
    def cycle(self) -> Integers:
        return super().cycle - self.lead

    def list_clocks(self) -> dict[str, Floats]:
        return super().list_clocks() | {"_first_cycle": self.entry[None].astype(float)}

    def find_cohorts_at(self, row: int, age: Floats) -> Integers:
        return super().find_cohorts_at(row + self.lead, age)

    def find_cells_at(self, row: int | None) -> Integers:
        cells, shift = super().find_cells_at(row), self.lead * self.cohorts
        is_found = True if row is None else self.find_cohorts_at(row, self.age).ravel() >= 0
        return cells + shift * is_found


def add_warm_up(process: AnyProcess) -> AnyProcess:
    """Of as many whole cycles as fit between `warm_up_from` and each cohort's age on entry."""
    timeline = process.timeline
    if timeline.warm_up_from is None or isinstance(timeline, WarmTimeline):
        return process
    since = np.ceil((timeline.warm_up_from - timeline.start_age) / timeline.cycle_years - 1e-9)
    given = {field.name: getattr(timeline, field.name) for field in fields(timeline)}
    given["first_row"] = np.minimum(timeline.first_row, since.astype(int))
    base = process.base and add_warm_up(process.base)
    return replace(process, timeline=WarmTimeline(**given, entry=timeline.first_row), base=base)


def count_lead(timeline: Timeline) -> int:
    """The rows before cycle 0."""
    return -int(timeline.cycle[0, 0])

"""When each cohort is followed, in years from the start, and the periods that cut time up."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.process.timeline import Timeline

INSTANT = 1e-9  # years; times closer than this are one


@dataclass(frozen=True, eq=False)
class Axis:
    """Cells between rising edges."""

    edges: Floats

    def __len__(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def middles(self) -> Floats:
        return self.edges[:-1] + self.widths / 2

    def find_cell(self, x: Floats) -> Integers:
        """A value beyond either end belongs to the cell at that end."""
        if self._are_years:  # many times quicker than a search
            cells = np.floor(x).astype(np.intp) - int(self.edges[0])
        else:
            cells = np.searchsorted(self.edges, x, side="right") - 1
        return np.clip(cells, 0, len(self) - 1)

    def find_node(self, x: Floats) -> Integers:
        """The edge at `x`, or the nearer end."""
        return np.minimum(np.searchsorted(self.edges, x - INSTANT), len(self))

    @cached_property
    def _are_years(self) -> bool:
        return bool((self.widths == 1).all() and self.edges[0] % 1 == 0)


def merge_edges(*points: Floats) -> Axis:
    edges = np.sort(np.concatenate(points))
    return Axis(edges[np.diff(edges, prepend=-np.inf) > INSTANT])


@dataclass(frozen=True, eq=False)
class Calendar:
    """A period ends at each cycle, birthday and new year. The times below are all its edges."""

    periods: Axis
    warm_up: int  # of them, those before time 0
    rows: Integers  # the edge of a counted period at which each row of the trace stands
    begins: Floats  # [cohort]: before it enters, if there is a warm-up
    enters: Floats
    ends: Floats
    start_age: Floats

    @cached_property
    def counted(self) -> Axis:
        """The periods after any warm-up."""
        return Axis(self.periods.edges[self.warm_up :])


def build_calendar(timeline: Timeline) -> Calendar:
    rows = timeline.convert_to_years(np.arange(timeline.rows))
    begins = enters = rows[timeline.first_row]
    ends = rows[timeline.last_cycle]
    if timeline.warm_up_from is not None:
        begins = np.minimum(enters, timeline.warm_up_from - timeline.start_age)
    first, last = begins.min(), rows[-1]
    if timeline.ages:
        ends = np.minimum(ends, timeline.ages[1] + 1 - timeline.start_age)
        per_year = max(1, round(1 / timeline.cycle_years))
        periods = Axis(np.arange(round(first * per_year), round(last * per_year) + 1) / per_year)
    else:
        phases = np.unique(-np.append(timeline.start_age, [0.0, timeline.start_year or 0.0]) % 1)
        years = (np.arange(np.floor(first), last)[:, None] + phases).ravel()
        periods = merge_edges(rows, begins, years[(first <= years) & (years <= last)])
    begins, enters, ends = (
        periods.edges[periods.find_node(times)] for times in (begins, enters, ends)
    )
    nodes = periods.find_node(rows)
    return Calendar(
        periods, int(nodes[0]), nodes - nodes[0], begins, enters, ends, timeline.start_age
    )

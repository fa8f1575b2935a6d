"""Person-time, events and risk factors by stratum, calendar year and age."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.process.calendar import build_calendar
from jaxsim.process.process import Process
from jaxsim.process.variables import BIN_POSITIONS, STATE, RiskFactor

YEARS, FIRST, RECURRENT, DEATH = range(4)  # the measures


class Census(NamedTuple):
    """Sums over real people.

    Axes:
        cause: index 0 is all causes; index i is condition i - 1.
        margin: everyone, or those with one level of an attribute or in one state.
        risk: the years, and then for each factor its sum and the years above each cut.
    """

    by_band: Floats  # [stratum, year, band, cause, measure, margin, draw]
    by_age: Floats  # [stratum, 1, whole age, cause, measure, margin, draw]
    risks: Floats  # [stratum, year, band, risk, draw]
    simulated: Floats  # as `by_band`, of first events alone and not weighted


class CensusGrid:
    """The year and the age of each [cohort, period]. Only a population has both.

    With `by_cycle`, values are given for each cycle, and are spread evenly over its periods.
    """

    def __init__(self, process: Process, *, by_cycle: bool = False) -> None:
        self.timeline = timeline = process.timeline
        calendar = build_calendar(timeline)
        periods, enters = calendar.counted, calendar.enters[:, None]
        time = np.clip(periods.middles, enters, np.maximum(calendar.ends[:, None] - 1e-6, enters))
        self._age = np.maximum(np.floor(time + timeline.start_age[:, None]), 0).astype(int)
        self._year, self.years = np.zeros_like(self._age), None
        firsts: Integers = np.unique(self._age)
        oldest = timeline.ages[1] if timeline.ages else None
        if timeline.has_many_ages:
            firsts, self._year = process.population.age_bands, np.floor(time).astype(int)
            if (records := process.population.records) and records.age is not None:
                firsts, oldest = (
                    records.age.min(keepdims=True).astype(int),
                    int(records.age.max() + time.max()),
                )
                self._age = firsts + self._year  # so that rates are compared year by year
            first = 1 if timeline.start_year is None else timeline.start_year
            self.years = [f"{first + year:g}" for year in range(self._year.max() + 1)]
        self._band = np.searchsorted(firsts, self._age, side="right") - 1
        ends = firsts + 1 if oldest is None else [*firsts[1:], oldest + 1]
        self.bands = list(zip(firsts, ends, strict=True))[: self._band.max() + 1]
        self.horizon = float((calendar.ends - calendar.enters).max())
        self._source, self._share = np.arange(len(periods)), np.ones(len(periods))
        if by_cycle:
            self._source = np.searchsorted(calendar.rows, self._source, side="right") - 1
            self._share = periods.widths / timeline.cycle_years
        self._share = self._share * (periods.middles > timeline.report_time)

    def sum_by_band(self, values: Floats, weights: Floats | None = None) -> Floats:
        """From [cohort, period, ...] and any weights [cohort] to [stratum, year, band, ...]."""
        return self._sum(values, weights, self._year, self._band)

    def sum_by_age(self, values: Floats, weights: Floats | None = None) -> Floats:
        return self._sum(values, weights, 0 * self._year, self._age)

    def _sum(self, values: Floats, weights: Floats | None, year: Integers, age: Integers) -> Floats:
        from scipy.sparse import csr_array  # which every other run would wait for

        shape = (len(self.timeline.combinations), year.max() + 1, age.max() + 1)
        cell = np.ravel_multi_index((self.timeline.stratum[:, None], year, age), shape).ravel()
        cohorts, periods = values.shape[:2]
        source = (np.arange(cohorts)[:, None] * periods + self._source).ravel()
        factors = np.outer(np.ones(cohorts) if weights is None else weights, self._share).ravel()
        matrix = csr_array((factors, (cell, source)), (np.prod(shape), cohorts * periods))
        sums = matrix @ values.reshape(cohorts * periods, -1)
        return np.asarray(sums).reshape(*shape, *values.shape[2:])


def sum_census(grid: CensusGrid, counts: Floats, risks: Floats) -> Census:
    """From the real people's [row, cohort, ..., draw]. It knows of none who are simulated."""
    by_band = grid.sum_by_band(counts.swapaxes(0, 1))
    by_age, risks = grid.sum_by_age(counts.swapaxes(0, 1)), grid.sum_by_band(risks.swapaxes(0, 1))
    return Census(by_band, by_age, risks, np.full_like(by_band[:, :, :, :, FIRST], np.nan))


def list_margins(process: Process) -> list[tuple[str, str]]:
    """The variable and the level of each, after the first, which is everyone."""
    margins = [(trait.name, level) for trait in process.attributes for level in trait.levels]
    living = [(STATE, process.states.names[state]) for state in process.states.living]
    return margins + living * (len(living) > 1)


def find_margins(process: Process, values: Mapping[str, Integers]) -> Floats:
    """[margin, person]: 1 where someone with these values of the variables is in it."""
    levels = {name: variable.levels for name, variable in process.variables.items()}
    levels[STATE] = process.states.names
    members = [values[name] == levels[name].index(level) for name, level in list_margins(process)]
    return np.array([np.ones_like(values[STATE]), *members], float)


def integrate_over_bins(factor: RiskFactor, values: Iterable[Floats]) -> Floats:
    """From its values at `BIN_POSITIONS`: its mean, and the share above each cut between groups."""
    sums: Array = 0.0
    for number, ends in enumerate(pairwise(values)):
        low, high = np.minimum(*ends), np.maximum(*ends)
        top = high + 1e-12
        above = (np.clip((top - cut) / (top - low), 0, 1) for cut in factor.bounds[1:-1])
        # A curve without bounds soars at the very ends, so it is read between them.
        mean = (low + high) / 2 if factor.is_even else ends[1 - number % 2]
        sums = sums + np.stack([mean, *above])
    return sums / (len(BIN_POSITIONS) - 1)

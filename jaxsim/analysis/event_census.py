"""The event engine's counts by cohort and period, as real people by year and age."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim.analysis.event_findings import Sample
from jaxsim.analysis.prevalence import ALL
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.event.calendar import calendar_of
from jaxsim.engines.event.tally import FIRST
from jaxsim.engines.event.terms import STATE
from jaxsim.model.scenario import Scenario


class Census(NamedTuple):
    """Real people. A view is everyone, or those with one level of an attribute or in one state.

    Causes are as in a `Tally`. The measures are the years and then its three counts.
    """

    cells: Floats  # [stratum, year, band, cause, measure, view]
    by_age: Floats  # [stratum, 1, whole age, cause, measure, view]
    simulated: Floats  # as `cells`, of first events alone and not weighted
    risks: Floats  # [stratum, year, band, as in a `Tally`]


def census_of(sample: Sample) -> Census:
    scenario, tally = sample.setting.scenario, sample.tally
    cells, weights = Cells(scenario), sample.weights
    members = _members(scenario)[: tally.years.shape[2]]  # none, without conditions
    measures = [tally.years[:, :, None], tally.events]
    counts = np.ascontiguousarray(np.moveaxis(np.concatenate(measures, axis=2), -1, 1))
    firsts = counts[:, :, :, 1 + FIRST]
    return Census(
        cells.summed(counts, weights, cells.year, cells.band) @ members,
        cells.summed(counts, weights, 0 * cells.year, cells.age) @ members,
        cells.summed(firsts, np.ones_like(weights), cells.year, cells.band) @ members,
        cells.summed(tally.risks.swapaxes(1, 2), weights, cells.year, cells.band),
    )


class Cells:
    """The year and the age of each [cohort, period]. Only a population has both."""

    def __init__(self, scenario: Scenario) -> None:
        self.timeline = timeline = scenario.timeline
        calendar = calendar_of(scenario)
        time = calendar.counted.middles + np.zeros((timeline.cohorts, 1))
        time = np.clip(
            time,
            calendar.enters[:, None],
            np.maximum(calendar.ends - 1e-6, calendar.enters)[:, None],
        )
        self.age = np.maximum(np.floor(time + timeline.start_age[:, None]), 0).astype(int)
        self.year, self.years = np.zeros_like(self.age), None
        firsts: Integers = np.unique(self.age)
        if timeline.ages:
            firsts = scenario.population.age_bands
            self.year = np.floor(time).astype(int)
            first = 1 if timeline.start_year is None else timeline.start_year
            self.years = [f"{first + year:g}" for year in range(self.year.max() + 1)]
        self.band = np.searchsorted(firsts, self.age, side="right") - 1
        ends = [*firsts[1:], timeline.ages[1] + 1] if timeline.ages else firsts + 1
        self.bands = [f"[{a},{b})" for a, b in zip(firsts, ends, strict=True)][
            : self.band.max() + 1
        ]

    def summed(self, values: Floats, weights: Floats, year: Integers, band: Integers) -> Floats:
        """From [cohort, period, ...] to [stratum, year, band, ...]."""
        from scipy.sparse import csr_array  # which every other run would wait for

        shape = (len(self.timeline.combinations), year.max() + 1, band.max() + 1)
        cell = np.ravel_multi_index((self.timeline.stratum[:, None], year, band), shape).ravel()
        entries = np.repeat(weights, year.shape[1]), (cell, np.arange(cell.size))
        sums = csr_array(entries, (np.prod(shape), cell.size)) @ values.reshape(cell.size, -1)
        return np.asarray(sums).reshape(*shape, *values.shape[2:])


def views_of(scenario: Scenario) -> list[tuple[str, str]]:
    """The column and the level of each."""
    levels = _levels(scenario)
    if len(levels[STATE]) == 1:
        del levels[STATE]
    return [("", ALL), *((name, level) for name, own in levels.items() for level in own)]


def _levels(scenario: Scenario) -> dict[str, Sequence[str]]:
    """Those that make up a sort."""
    levels = {trait.name: trait.levels or () for trait in scenario.health.attributes}
    return levels | {STATE: [scenario.states.names[state] for state in scenario.states.living]}


def _members(scenario: Scenario) -> Floats:
    """[sort, view]."""
    levels, views = _levels(scenario), views_of(scenario)
    sorts = (dict(zip(levels, own, strict=True)) for own in itertools.product(*levels.values()))
    return np.array(
        [[own.get(name, ALL) == level for name, level in views] for own in sorts], float
    )

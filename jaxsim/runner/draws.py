"""What is kept of the draws, on any engine."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import Census
from jaxsim.engines.totals import Approximations, Subgroups, Totals, count_people, take_draws
from jaxsim.lowering.scenario import Scenario
from jaxsim.results import prevalence
from jaxsim.results.period_measures import has_periods, measure_periods
from jaxsim.results.prevalence import AgeGroups
from jaxsim.results.scenario_result import (
    ACCRUED,
    PREVALENCE,
    PREVALENCE_BY_AGE,
    ScenarioResult,
    group_strata,
)
from jaxsim.results.statistic import Statistic, Tails

TRACED_DRAWS = 5_000  # from which the trace's percentiles come
BANDED_DRAWS = 1_000  # and those of outcomes by cycle, of the budget and of the disease tables


class PsaBatch(NamedTuple):
    """One scenario in one batch."""

    per_person: Floats
    total: Floats
    people: Floats  # summed over draws
    accrued: Floats  # likewise
    series: dict[str, Floats]  # in the first draws, by the name of their bounds
    census: Census | None  # summed over draws
    subgroups: Subgroups | None
    periods: Floats | None
    variables: Floats | None  # summed over draws
    variance: Floats | None  # of the Monte Carlo error per person, summed over draws
    approximations: Approximations | None
    expected: "PsaBatch | None"


def summarise_batch(
    scenario: Scenario,
    ages: AgeGroups | None,
    totals: Totals,
    draws: Integers,
    *,
    has_series: bool = True,
) -> PsaBatch:
    """Of some of the draws that the totals have."""
    columns, migrating = find_columns(totals, draws), scenario.migrating
    shares, weight, entrants = totals.shares, totals.weight, totals.total_entrants
    if migrating is None:
        people = _sum_weighted(shares, weight[:, :, None], columns)
    else:
        shares, weight = take_draws((shares, weight), columns)
        people = count_people(np, shares, weight, migrating).sum(axis=-1)
    per_person, total = group_strata(scenario, *take_draws((totals.outcomes, entrants), columns))
    census, subgroups = take_draws((totals.census, totals.subgroups), columns)
    expected, variance = None, None
    if totals.expected:
        expected = summarise_batch(scenario, ages, totals.expected, draws, has_series=False)
        variance = ((per_person - expected.per_person) ** 2).sum(axis=-1)
    elif error := totals.sampling_error:
        by_batch = np.repeat(entrants, error.errors.shape[-1] // entrants.shape[-1], axis=-1)
        variance = (group_strata(scenario, error.errors, by_batch)[0] ** 2).sum(axis=-1)
    return PsaBatch(
        per_person,
        total,
        people,
        _sum_weighted(totals.accrued, entrants[:, None], columns),
        _list_series(scenario, ages, totals, draws) if has_series else {},
        jax.tree.map(lambda values: values.sum(axis=-1, keepdims=True), census),
        jax.tree.map(lambda values: values.sum(axis=-2, keepdims=True), subgroups),
        measure_periods(scenario, take_draws(totals.observed, columns))
        if has_periods(scenario)
        else None,
        None if totals.variables is None else totals.variables[..., columns].sum(axis=-1),
        variance,
        totals.approximations,
        expected,
    )


def find_columns(totals: Totals, draws: Integers) -> Integers:
    assert totals.draws is not None
    return np.searchsorted(totals.draws, draws)


@dataclass
class ScenarioSums:
    count: int  # of the draws to come, at most
    by_draw: list[tuple[Floats, Floats, Subgroups | None, Floats | None]] = field(
        default_factory=list
    )
    sums: tuple[Floats, Floats, Census | None, Floats | None, Floats | None] | None = None
    tails: dict[str, Tails] = field(default_factory=dict)
    approximations: Approximations = field(default_factory=Approximations)
    expected: "ScenarioSums | None" = None

    def add(self, batch: PsaBatch) -> None:
        self.by_draw.append((batch.per_person, batch.total, batch.subgroups, batch.periods))
        sums = batch.people, batch.accrued, batch.census, batch.variance, batch.variables
        self.sums = jax.tree.map(np.add, self.sums, sums) if self.sums else sums
        for name, draws in batch.series.items():
            most = TRACED_DRAWS if name in (PREVALENCE, PREVALENCE_BY_AGE) else BANDED_DRAWS
            self.tails.setdefault(name, Tails(min(self.count, most))).add(draws)
        self.approximations = self.approximations.merge(batch.approximations or Approximations())
        if batch.expected:
            self.expected = self.expected or ScenarioSums(self.count)
            self.expected.add(batch.expected)

    def summarise(self, scenario: Scenario, ages: AgeGroups | None) -> ScenarioResult:
        assert self.sums
        per_person, total, subgroups, periods = jax.tree.map(
            lambda *x: np.concatenate(x, -1), *self.by_draw
        )
        people, accrued, census, variance, variables = jax.tree.map(
            lambda x: x / total.shape[-1], self.sums
        )
        return ScenarioResult(
            scenario,
            ages,
            Statistic.over_draws(per_person),
            Statistic.over_draws(total),
            people,
            accrued,
            {name: tails.compute_bounds() for name, tails in self.tails.items()},
            census=self.sums[2] and census._replace(simulated=self.sums[2].simulated),
            subgroups=subgroups,
            periods=None if periods is None else Statistic.over_draws(periods),
            variables=variables,
            first_order=None if variance is None else np.sqrt(variance),
            approximations=self.approximations,
            expected=self.expected.summarise(scenario, ages) if self.expected else None,
        )


def _list_series(
    scenario: Scenario, ages: AgeGroups | None, totals: Totals, draws: Integers
) -> dict[str, Floats]:
    traced, banded = (find_columns(totals, draws[draws <= n]) for n in (TRACED_DRAWS, BANDED_DRAWS))
    series = {}
    if len(traced):
        shares, weight = take_draws((totals.shares, totals.weight), traced)
        people = count_people(np, shares, weight, scenario.migrating)
        series[PREVALENCE] = prevalence.compute_by_cohort(people, scenario)
        series |= {PREVALENCE_BY_AGE: ages.compute_prevalence(people)} if ages else {}
    if len(banded):
        accrued = totals.accrued.take(banded, -1) * totals.total_entrants[:, None].take(banded, -1)
        pooled = [accrued.sum(axis=1, keepdims=True)] * bool(scenario.timeline.strata)
        series[ACCRUED] = np.concatenate([accrued, *pooled], axis=1)
    return series


def _sum_weighted(values: Floats, weights: Floats, columns: Integers) -> Floats:
    """Over some `columns`. It reads each stretch of them in place, as a copy takes far longer."""
    stretches = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    slices = (slice(stretch[0], stretch[-1] + 1) for stretch in stretches)
    return np.sum([np.vecdot(values[..., part], weights[..., part]) for part in slices], axis=0)

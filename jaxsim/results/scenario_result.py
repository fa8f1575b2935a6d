"""What a run finds for one scenario, whichever engine found it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.census import Census
from jaxsim.engines.totals import Approximations, SamplingError, Subgroups, Totals, count_people
from jaxsim.lowering.scenario import Scenario
from jaxsim.results import prevalence
from jaxsim.results.period_measures import estimate_periods, has_periods
from jaxsim.results.prevalence import AgeGroups
from jaxsim.results.statistic import Statistic, compute_errors_of_mean, compute_wilson_interval

# The series that have bounds, with their axes after [lower and upper].
PREVALENCE = "prevalence by cohort"  # [row, cohort, living state]
PREVALENCE_BY_AGE = "prevalence by age"  # [row, group, view, living state]
ACCRUED = "accrued"  # [row, group, outcome]
EXTRA_COST = "extra cost"  # [group, year]


@dataclass(frozen=True)
class ScenarioResult:
    """A group is a stratum or, last, all of them. Outcomes are the scenario's `rewards`."""

    scenario: Scenario
    ages: AgeGroups | None
    per_person: Statistic  # [group, outcome, undiscounted and discounted]
    total: Statistic  # likewise
    people: Floats  # [row, cohort, state]
    accrued: Floats  # [row, stratum, outcome], undiscounted totals
    bounds: Mapping[str, Floats] = field(default_factory=dict)
    replications: Floats | None = None  # [group, outcome, 2, replication], per person
    observed: Floats | None = None  # [row, cohort, observer]
    periods: Statistic | None = None  # [group, year, measure], for `[measures]`
    census: Census | None = None  # under draws, their mean
    census_squares: Census | None = None  # without draws, where people are simulated
    subgroups: Subgroups | None = None
    variables: Floats | None = None  # [row, stratum, each shown and then 1]: sums over the living
    first_order: Floats | None = None  # under draws, the Monte Carlo error of `per_person` in one
    approximations: Approximations | None = None
    expected: "ScenarioResult | None" = None  # what the cohort engine finds, beside another

    def get_discounted(self, outcome: str) -> Statistic:
        """[group], per person."""
        position = list(self.scenario.outcomes).index(outcome)
        return self.per_person.map(lambda values: values[:, position, 1])

    def sum_at_prices(self, prices: Mapping[Any, Floats]) -> Statistic:
        """[group, price]: the sum of some discounted outcomes per person, each times its prices."""
        keys = list(self.scenario.rewards)

        def add_up(values: Floats) -> Floats:
            parts = [
                values[:, keys.index(k), 1, None] * price[:, None] for k, price in prices.items()
            ]
            return np.sum(parts, axis=0)

        return self.per_person.map(add_up)

    def drop_auxiliary_outcomes(self) -> "ScenarioResult":
        """Remove the outcomes that were added only to compute budget impact and prices."""
        if not self.scenario.auxiliary:
            return self
        kept = slice(len(self.scenario.outcomes))
        accrued = {n: bounds[..., kept] for n, bounds in self.bounds.items() if n == ACCRUED}
        return replace(
            self,
            scenario=replace(self.scenario, auxiliary={}),
            per_person=self.per_person.map(lambda values: values[:, kept]),
            total=self.total.map(lambda values: values[:, kept]),
            accrued=self.accrued[..., kept],
            bounds={**self.bounds, **accrued},
            replications=None if self.replications is None else self.replications[:, kept],
            first_order=None if self.first_order is None else self.first_order[:, kept],
            expected=self.expected and self.expected.drop_auxiliary_outcomes(),
        )


def group_strata(scenario: Scenario, outcomes: Floats, entrants: Floats) -> tuple[Floats, Floats]:
    """From [stratum, outcome, 2, draw] per person to values per person and in total, by group."""
    entrants = entrants[:, None, None]
    per_person, total = outcomes, outcomes * entrants
    if scenario.timeline.ages:
        per_person = np.where(entrants > 0, outcomes, np.nan)
    if not scenario.timeline.strata:
        return per_person, total
    pooled = outcomes[:1] + ((outcomes - outcomes[:1]) * (entrants / entrants.sum(axis=0))).sum(
        axis=0
    )
    return np.concatenate([per_person, pooled]), np.concatenate([total, total.sum(axis=0)[None]])


def summarise_draw(scenario: Scenario, ages: AgeGroups | None, totals: Totals) -> ScenarioResult:
    """From the totals of one draw, with their Monte Carlo error if they have any."""
    per_person, total = group_strata(scenario, totals.outcomes, totals.total_entrants)
    result = ScenarioResult(
        scenario,
        ages,
        Statistic(per_person[..., 0]),
        Statistic(total[..., 0]),
        count_people(np, totals.shares, totals.weight, scenario.migrating)[..., 0],
        (totals.accrued * totals.total_entrants[:, None])[..., 0],
        observed=None if totals.observed is None else totals.observed[..., 0],
        periods=estimate_periods(scenario, totals) if has_periods(scenario) else None,
        census=totals.census,
        subgroups=totals.subgroups,
        variables=None if totals.variables is None else totals.variables[..., 0],
        approximations=totals.approximations,
        expected=totals.expected and summarise_draw(scenario, ages, totals.expected),
    )
    error = totals.sampling_error
    return _add_sampling_error(result, error, totals.total_entrants) if error else result


def _add_sampling_error(
    result: ScenarioResult, error: SamplingError, entrants: Floats
) -> ScenarioResult:
    scenario, people, replications = result.scenario, result.people[..., None], None
    errors = paired = group_strata(scenario, error.errors, entrants)
    if error.replications is not None:
        replications, totals = group_strata(scenario, error.replications, entrants)
        paired = compute_errors_of_mean(replications), compute_errors_of_mean(totals)
        errors = paired if error.is_dependent else errors
    shares = prevalence.compute_by_cohort(people, scenario)[..., 0]
    bounds = {PREVALENCE: compute_wilson_interval(shares, error.alive[..., None])}
    if ages := result.ages:
        alive = result.people[..., scenario.states.living].sum(axis=2)
        size = ages.compute_effective_size(alive, error.alive)[..., None]
        bounds[PREVALENCE_BY_AGE] = compute_wilson_interval(
            ages.compute_prevalence(people)[..., 0], size
        )
    return replace(
        result,
        per_person=replace(result.per_person, errors=errors[0], paired=paired[0]),
        total=replace(result.total, errors=errors[1], paired=paired[1]),
        bounds=bounds,
        replications=replications,
        census_squares=error.census_squares,
    )

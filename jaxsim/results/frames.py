"""Findings as long tables, all with the same keys."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.timeline import ALL
from jaxsim.results import prevalence
from jaxsim.results.columns import (
    build_date_columns,
    build_level_columns,
    build_long_table,
    build_text_column,
    list_groups,
)
from jaxsim.results.scenario_result import ACCRUED, PREVALENCE, PREVALENCE_BY_AGE, ScenarioResult
from jaxsim.results.statistic import Statistic

DISCOUNTED = ("no", "yes")


def tabulate_outcomes(result: ScenarioResult, estimate: Statistic) -> pd.DataFrame:
    keys = build_outcome_columns(
        result.scenario, list_groups(result.scenario.timeline), list(result.scenario.outcomes)
    )
    return build_long_table(keys | estimate.list_columns())


def tabulate_differences(
    results: Mapping[str, ScenarioResult], name: str, versus: str
) -> pd.DataFrame:
    """One scenario less another, in the groups and outcomes that both have."""
    result, base = results[name], results[versus]

    def labelled(result: ScenarioResult) -> list[frozenset[tuple[str, str]]]:
        timeline = result.scenario.timeline
        pairs = (zip(timeline.strata, levels, strict=True) for levels in list_groups(timeline))
        return [frozenset(pair for pair in levels if pair[1] != ALL) for levels in pairs]

    shared = [label for label in labelled(result) if label in labelled(base)]
    names = [outcome for outcome in result.scenario.outcomes if outcome in base.scenario.outcomes]

    def common(result: ScenarioResult, estimate: Statistic) -> Statistic:
        rows = list(map(labelled(result).index, shared))
        columns = list(map(list(result.scenario.outcomes).index, names))
        return estimate.map(lambda values: values[rows][:, columns])

    levels = [
        tuple(dict(label).get(s, ALL) for s in result.scenario.timeline.strata) for label in shared
    ]
    per_person = (common(result, result.per_person) - common(base, base.per_person)).list_columns()
    total = (common(result, result.total) - common(base, base.total)).list_columns()
    return build_long_table(
        build_outcome_columns(result.scenario, levels, names) | per_person | label_as_totals(total)
    )


def label_as_totals(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    return {
        "total" if key == "value" else f"total_{key}": column for key, column in columns.items()
    }


def tabulate_agreement(simulated: ScenarioResult, expected: ScenarioResult) -> pd.DataFrame:
    """Outcomes per person beside the cohort engine's, and the gap in Monte Carlo errors."""
    estimate, exact = simulated.per_person, expected.per_person
    se = estimate.list_columns()["se"]
    if (gaps := (estimate - exact).draws) is not None:
        se = Statistic.over_draws(gaps).list_columns()["se"] / np.sqrt(gaps.shape[-1])
    gap = np.where(
        np.isclose(estimate.value, exact.value, 1e-9, 0), 0.0, estimate.value - exact.value
    )
    z = np.where(gap == 0, 0.0, gap / np.where(se > 0, se, np.nan))
    scenario = simulated.scenario
    keys = build_outcome_columns(scenario, list_groups(scenario.timeline), list(scenario.outcomes))
    return build_long_table(
        keys | {"value": estimate.value, "se": se, "cohort_value": exact.value, "z_score": z}
    )


def tabulate_samples(
    result: ScenarioResult, sample: Floats | None, name: str, numbers: Integers | None = None
) -> pd.DataFrame | None:
    """Outcomes per person in each draw or replication, a column for each outcome."""
    if sample is None:
        return None
    timeline = result.scenario.timeline
    keys = build_level_columns(timeline, list_groups(timeline), 3)
    keys["discounted"] = build_text_column(DISCOUNTED, 2)
    keys[name] = np.arange(1, sample.shape[-1] + 1) if numbers is None else numbers
    outcomes = zip(result.scenario.outcomes, sample.swapaxes(0, 1), strict=True)
    return build_long_table(keys | dict(outcomes))


def trace(result: ScenarioResult) -> pd.DataFrame:
    scenario, timeline = result.scenario, result.scenario.timeline
    by_cohort = (timeline.rows, len(timeline.combinations), -1)

    def ordered(values: Array) -> Array:
        """[row, cohort, ...] to [stratum, row, cohort, ...]."""
        return values.reshape(*by_cohort, *values.shape[2:]).swapaxes(0, 1)

    shares = prevalence.compute_by_cohort(result.people[..., None], scenario)[..., 0]
    columns = build_level_columns(timeline, timeline.combinations, 4) | build_date_columns(
        timeline, 3, ordered(timeline.age)
    )
    columns |= {
        "state": build_text_column(scenario.states.names, 1),
        "people": ordered(result.people),
    }
    columns |= _build_prevalence_columns(
        shares,
        result.bounds.get(PREVALENCE),
        lambda shares: ordered(_fill_dead_states(scenario, shares)),
    )
    return build_long_table(columns, ordered(timeline.present)[..., None])


def tabulate_population(result: ScenarioResult) -> pd.DataFrame:
    """The living, by date, in each view of their ages."""
    scenario, timeline, ages = result.scenario, result.scenario.timeline, result.ages
    assert ages
    living = scenario.states.living
    people = ages.sum_people(result.people[:, :, living])
    people = np.concatenate([people, np.full_like(people[:, :, :1], np.nan)], axis=2)
    shares = ages.compute_prevalence(result.people[..., None])[..., 0]
    columns = build_level_columns(timeline, list_groups(timeline), 4) | build_date_columns(
        timeline, 3
    )
    columns |= {"ages": build_text_column(ages.labels, 2)}
    columns |= {"state": build_text_column([scenario.states.names[state] for state in living], 1)}
    ordered = partial(np.swapaxes, axis1=0, axis2=1)
    return build_long_table(
        columns
        | {"people": ordered(people)}
        | _build_prevalence_columns(shares, result.bounds.get(PREVALENCE_BY_AGE), ordered)
    )


def tabulate_outcomes_by_cycle(result: ScenarioResult) -> pd.DataFrame:
    timeline, accrued = result.scenario.timeline, result.accrued.swapaxes(0, 1)
    if timeline.strata:
        accrued = np.concatenate([accrued, accrued.sum(axis=0)[None]])
    columns = build_level_columns(timeline, list_groups(timeline), 3) | build_date_columns(
        timeline, 2
    )
    columns |= {"outcome": build_text_column(list(result.scenario.outcomes), 1), "total": accrued}
    bounds = result.bounds.get(ACCRUED)
    lower, upper = np.full((2, 1), np.nan) if bounds is None else bounds.swapaxes(1, 2)
    return build_long_table(columns | {"lower": lower, "upper": upper})


def build_outcome_columns(
    scenario: Scenario, levels: Sequence[tuple[str, ...]], names: Sequence[str]
) -> dict[str, Array]:
    keys = {"outcome": build_text_column(names, 2), "discounted": build_text_column(DISCOUNTED, 1)}
    return build_level_columns(scenario.timeline, levels, 3) | keys


def _build_prevalence_columns(
    shares: Floats, bounds: Floats | None, arranged: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    ends = np.full((2, *shares.shape), np.nan) if bounds is None else bounds
    return dict(zip(("prevalence", "lower", "upper"), map(arranged, (shares, *ends)), strict=True))


def _fill_dead_states(scenario: Scenario, of_living: Floats) -> Floats:
    values = np.full((*of_living.shape[:-1], len(scenario.states.names)), np.nan)
    values[..., scenario.states.living] = of_living
    return values


def tabulate_uncertainty(result: ScenarioResult) -> pd.DataFrame | None:
    """Splits the spread of the draws into what their people and what their inputs cause."""
    if (first := result.first_order) is None:
        return None
    scenario, total = result.scenario, result.per_person.list_columns()["se"]
    keys = build_outcome_columns(scenario, list_groups(scenario.timeline), list(scenario.outcomes))
    second = np.sqrt(np.maximum(total**2 - first**2, 0))
    return build_long_table(keys | {"se": total, "first_order": first, "second_order": second})

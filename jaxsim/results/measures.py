"""The table of population measures."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsim.arrays import Floats
from jaxsim.lowering.measures import (
    DALY,
    DEATHS_BEFORE,
    HEALTHY_YEARS_AFTER,
    YEARS_AFTER,
    YLD,
    YLL,
    MeasureKey,
)
from jaxsim.process.process import BASE
from jaxsim.results.columns import join_scenarios, list_groups
from jaxsim.results.disease_measures import divide
from jaxsim.results.period_measures import list_period_measures, list_periods
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.results.statistic import Statistic, join_statistics
from jaxsim.results.subgroups import estimate_subgroups
from jaxsim.spec.measures import MeasuresSpec

MOST_SURVIVING = 0.05  # at the end, for a cohort's life expectancy to pass without a warning


class _Key(NamedTuple):
    measure: str
    levels: tuple[str, ...]
    year: float | None = None
    age: float | None = None


def tabulate_measures(
    spec: MeasuresSpec,
    results: Mapping[str, ScenarioResult],
    counterfactuals: Mapping[str, ScenarioResult],
    comparator: str,
) -> pd.DataFrame | None:
    found = {
        n: dict(_list_measures(spec, result, counterfactuals.get(n)))
        for n, result in results.items()
    }
    if not found[BASE]:
        return None
    parts = {}
    for name, measures in found.items():
        own, keys = join_statistics(list(measures.values())), list(measures)
        others = [
            found[comparator].get(key, x.map(lambda values: values * np.nan))
            for key, x in measures.items()
        ]
        difference = (own - join_statistics(others)).list_columns()
        strata = results[name].scenario.timeline.strata
        columns = {stratum: [key.levels[n] for key in keys] for n, stratum in enumerate(strata)}
        parts[name] = pd.DataFrame(columns | {"measure": [key.measure for key in keys]}).assign(
            year=pd.array([key.year for key in keys]),
            age=pd.array([key.age for key in keys], "Int64"),
            **own.list_columns(),
            **{
                "difference" if n == "value" else f"difference_{n}": x
                for n, x in difference.items()
            },
        )
    table = join_scenarios({name: result.scenario for name, result in results.items()}, parts)
    return table.astype({"year": float, "age": float})


def warn_of_truncation(result: ScenarioResult) -> Iterator[str]:
    scenario = result.scenario
    if scenario.measures.ages and not scenario.timeline.ages:
        alive = result.people[..., scenario.states.living].sum(axis=2)
        left = alive[scenario.timeline.last_cycle, np.arange(alive.shape[1])].sum() / alive[0].sum()
        if left > MOST_SURVIVING:
            yield (
                f"measures.life_expectancy: {left:.0%} are alive as the model ends, "
                "and their later years are left out"
            )


def _list_measures(
    spec: MeasuresSpec, result: ScenarioResult, counterfactual: ScenarioResult | None
) -> Iterator[tuple[_Key, Statistic]]:
    scenario = result.scenario
    groups = list_groups(scenario.timeline)
    for name, age, by_group in [
        *_list_lifetime_measures(result),
        *_list_attributable(spec, result, counterfactual),
    ]:
        for number, levels in enumerate(groups):
            yield _Key(name, levels, None, age), by_group.take(number)
    years = list_periods(scenario)[0] + (
        1 if scenario.timeline.start_year is None else scenario.timeline.start_year
    )
    for position, (name, age) in enumerate(list_period_measures(scenario)):
        assert result.periods
        for group, year in np.ndindex(len(groups), len(years)):
            key = _Key(
                name,
                groups[group],
                float(years[year]) if scenario.timeline.ages else None,
                None if np.isnan(age) else age,
            )
            yield key, result.periods.take(group, year, position)
    for name, index in _list_indices(result, spec.inequality.by) if spec.inequality else ():
        yield _Key(name, groups[-1]), index


def _read(result: ScenarioResult, *keys: object, is_total: bool = False) -> Statistic:
    """[outcome, group], undiscounted."""
    positions = list(map(list(result.scenario.rewards).index, keys))
    return (result.total if is_total else result.per_person).map(
        lambda x: x[:, positions, 0].swapaxes(0, 1)
    )


def _list_lifetime_measures(
    result: ScenarioResult,
) -> Iterator[tuple[str, float | None, Statistic]]:
    scenario = result.scenario
    if scenario.measures.burden:
        burden = _read(result, MeasureKey(YLD), MeasureKey(YLL))
        yield from (
            (YLD, None, burden.take(0)),
            (YLL, None, burden.take(1)),
            (DALY, None, burden.map(lambda x: x.sum(axis=0))),
        )
    for name, years in (
        ("life_expectancy", YEARS_AFTER),
        ("healthy_life_expectancy", HEALTHY_YEARS_AFTER),
    ):
        for age in () if scenario.timeline.ages else scenario.measures.ages:
            parts = _read(result, MeasureKey(years, age), MeasureKey(DEATHS_BEFORE, age))
            yield name, age, parts.transform(lambda x: divide(x[0], 1 - x[1]))


def _list_attributable(
    spec: MeasuresSpec, result: ScenarioResult, counterfactual: ScenarioResult | None
) -> Iterator[tuple[str, None, Statistic]]:
    """Of each condition, and then under a single risk's own name of all together."""
    if counterfactual is None:
        return
    names = list(result.scenario.declared.conditions)
    cases = join_statistics(
        [
            _read(r, *(f"first_{name}" for name in names), is_total=True)
            for r in (result, counterfactual)
        ]
    )
    shares = cases.transform(lambda x: 1 - divide(x[1], x[0]))
    yield from ((f"attributable_{name}", None, shares.take(n)) for n, name in enumerate(names))
    for risk in spec.attributable if len(spec.attributable) == 1 else ():
        yield (
            f"attributable_{risk}",
            None,
            cases.transform(lambda x: 1 - divide(x[1].sum(axis=0), x[0].sum(axis=0))),
        )


def _list_indices(result: ScenarioResult, by: str) -> Iterator[tuple[str, Statistic]]:
    """The regression of an outcome on the midpoint of each level's rank, weighted by its people."""
    if not (estimate := _estimate_levels(result, by)):
        return
    people, values = estimate
    share = people / people.sum()
    rank = np.cumsum(share) - share / 2 - 0.5
    weights = np.stack([share * rank / ((share @ rank**2) or np.nan), share])[:, share > 0]
    slope_and_mean = values.map(lambda x: np.tensordot(weights, x[share > 0], 1))
    relative = slope_and_mean.transform(lambda x: x[0] / np.where(x[1] == 0, np.nan, x[1]))
    for kind, index in (("slope", slope_and_mean.take(0)), ("relative", relative)):
        yield from (
            (f"{kind}_index_{name}", index.take(n))
            for n, name in enumerate(result.scenario.outcomes)
        )


def _estimate_levels(result: ScenarioResult, by: str) -> tuple[Floats, Statistic] | None:
    """The people at each level, and their undiscounted outcomes per person."""
    scenario, timeline = result.scenario, result.scenario.timeline
    if by in timeline.strata:
        column = [levels[list(timeline.strata).index(by)] for levels in timeline.combinations]
        members = (np.array(timeline.strata[by])[:, None] == np.array(column)) * 1.0
        years = list(scenario.outcomes).index("life_years")
        people = members @ np.nan_to_num(
            divide(result.total.value, result.per_person.value)[:-1, years, 0]
        )
        weights = divide(members, people[:, None])
        return people, result.total.map(lambda x: np.tensordot(weights, x[:-1, :, 0], 1))
    if not result.subgroups:
        return None
    is_level = np.array(
        [name == by for name, levels in scenario.declared.subgroups.items() for _ in levels]
    )
    people, estimate = estimate_subgroups(result)
    return people[is_level, 0, 0], estimate.map(lambda x: x[is_level, :, 0])

"""Findings as long tables, all with the same keys."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from jaxsim.analysis import prevalence
from jaxsim.analysis.estimate import Estimate
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.prevalence import ALL
from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.model.scenario import Scenario
from jaxsim.model.timeline import Timeline

DISCOUNTED = ("no", "yes")


def joined(scenarios: Mapping[str, Scenario], parts: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The scenarios' tables as one. A scenario without some stratum has its level `all`."""
    strata = dict.fromkeys(name for own in scenarios.values() for name in own.timeline.strata)
    whole = [
        part.assign(scenario=name, **{stratum: ALL for stratum in strata if stratum not in part})
        for name, part in parts.items()
    ]
    columns = ["scenario", *strata, *max(whole, key=lambda part: len(part.columns))]
    columns += [name for part in whole for name in part]
    table, order = pd.concat(whole, ignore_index=True), dict.fromkeys(columns)
    return pd.DataFrame({name: table[name] for name in order}, copy=False)


def outcomes(found: Findings, estimate: Estimate) -> pd.DataFrame:
    keys = _outcome_keys(
        found.scenario, groups(found.scenario.timeline), list(found.scenario.outcomes)
    )
    return _long(keys | estimate.columns())


def differences(findings: Mapping[str, Findings], name: str, versus: str) -> pd.DataFrame:
    """One scenario less another, in the groups and outcomes that both have."""
    own, base = findings[name], findings[versus]

    def labelled(found: Findings) -> list[frozenset[tuple[str, str]]]:
        timeline = found.scenario.timeline
        pairs = (zip(timeline.strata, levels, strict=True) for levels in groups(timeline))
        return [frozenset(pair for pair in own if pair[1] != ALL) for own in pairs]

    shared = [label for label in labelled(own) if label in labelled(base)]
    names = [outcome for outcome in own.scenario.outcomes if outcome in base.scenario.outcomes]

    def common(found: Findings, estimate: Estimate) -> Estimate:
        rows = list(map(labelled(found).index, shared))
        columns = list(map(list(found.scenario.outcomes).index, names))
        return estimate.map(lambda values: values[rows][:, columns])

    levels = [
        tuple(dict(label).get(s, ALL) for s in own.scenario.timeline.strata) for label in shared
    ]
    per_person = (common(own, own.per_person) - common(base, base.per_person)).columns()
    total = (common(own, own.total) - common(base, base.total)).columns()
    return _long(_outcome_keys(own.scenario, levels, names) | per_person | as_totals(total))


def as_totals(columns: Mapping[str, Floats]) -> dict[str, Floats]:
    return {"total" if key == "value" else f"total_{key}": own for key, own in columns.items()}


def agreement(simulated: Findings, expected: Findings) -> pd.DataFrame:
    """Outcomes per person beside the cohort engine's, and the gap in Monte Carlo errors."""
    own, exact = simulated.per_person, expected.per_person
    se = own.columns()["se"]
    if (gaps := (own - exact).draws) is not None:
        se = Estimate.over_draws(gaps).columns()["se"] / np.sqrt(gaps.shape[-1])
    gap = np.where(np.isclose(own.value, exact.value, 1e-9, 0), 0.0, own.value - exact.value)
    z = np.where(gap == 0, 0.0, gap / np.where(se > 0, se, np.nan))
    scenario = simulated.scenario
    keys = _outcome_keys(scenario, groups(scenario.timeline), list(scenario.outcomes))
    return _long(keys | {"value": own.value, "se": se, "cohort_value": exact.value, "z_score": z})


def samples(found: Findings, sample: Floats, name: str, numbers: Integers) -> pd.DataFrame:
    """Outcomes per person in each draw or replication, a column for each outcome."""
    timeline = found.scenario.timeline
    keys = _levels(timeline, groups(timeline), 3)
    keys |= {"discounted": _texts(DISCOUNTED, 2), name: numbers}
    return _long(keys | dict(zip(found.scenario.outcomes, sample.swapaxes(0, 1), strict=True)))


def trace(found: Findings) -> pd.DataFrame:
    scenario, timeline = found.scenario, found.scenario.timeline
    by_cohort = (timeline.rows, len(timeline.combinations), -1)

    def ordered(values: Array) -> Array:
        """[row, cohort, ...] to [stratum, row, cohort, ...]."""
        return values.reshape(*by_cohort, *values.shape[2:]).swapaxes(0, 1)

    shares = prevalence.by_cohort(found.people[..., None], scenario)[..., 0]
    columns = _levels(timeline, timeline.combinations, 4) | _dates(
        timeline, 3, ordered(timeline.age)
    )
    columns |= {"state": _texts(scenario.states.names, 1), "people": ordered(found.people)}
    columns |= _with_bounds(shares, found.bounds, lambda own: ordered(_all_states(scenario, own)))
    return _long(columns, ordered(timeline.present)[..., None])


def population(found: Findings) -> pd.DataFrame:
    """The living, by date, in each view of their ages."""
    scenario, timeline, ages = found.scenario, found.scenario.timeline, found.ages
    assert ages
    living = scenario.states.living
    people = ages.people(found.people[:, :, living])
    people = np.concatenate([people, np.full_like(people[:, :, :1], np.nan)], axis=2)
    shares = ages.prevalence(found.people[..., None])[..., 0]
    columns = _levels(timeline, groups(timeline), 4) | _dates(timeline, 3)
    columns |= {"ages": _texts(ages.labels, 2)}
    columns |= {"state": _texts([scenario.states.names[state] for state in living], 1)}
    ordered = partial(np.swapaxes, axis1=0, axis2=1)
    return _long(
        columns | {"people": ordered(people)} | _with_bounds(shares, found.age_bounds, ordered)
    )


def outcomes_by_cycle(found: Findings) -> pd.DataFrame:
    timeline, accrued = found.scenario.timeline, found.accrued.swapaxes(0, 1)
    if timeline.strata:
        accrued = np.concatenate([accrued, accrued.sum(axis=0)[None]])
    columns = _levels(timeline, groups(timeline), 3) | _dates(timeline, 2)
    columns |= {"outcome": _texts(list(found.scenario.outcomes), 1), "total": accrued}
    bounds = found.accrued_bounds
    lower, upper = np.full((2, 1), np.nan) if bounds is None else bounds.swapaxes(1, 2)
    return _long(columns | {"lower": lower, "upper": upper})


def histories(scenario: Scenario, states: Sequence[Integers]) -> pd.DataFrame:
    """`states` has [row, person] for each cohort."""
    timeline = scenario.timeline
    cohort = np.repeat(np.arange(timeline.cohorts), [own.shape[1] for own in states])
    levels = timeline.levels
    columns = _levels(timeline, [levels[own] for own in cohort], 2)
    columns |= {"person": np.arange(1, len(cohort) + 1)[:, None]}
    columns |= _dates(timeline, 1, timeline.age.T[cohort])
    columns |= {"state": _texts(scenario.states.names, 1)[np.concatenate(states, axis=1).T]}
    return _long(columns, timeline.present.T[cohort])


def groups(timeline: Timeline) -> list[tuple[str, ...]]:
    """The levels of each stratum, and then of all together."""
    return timeline.combinations + [(ALL,) * len(timeline.strata)] * bool(timeline.strata)


def by_group(
    timeline: Timeline, scenarios: Sequence[str], columns: Mapping[str, Array]
) -> pd.DataFrame:
    """From columns that broadcast to [group, scenario, any other axis].

    A stratum named like one of the columns becomes `stratum_NAME`.
    """
    levels = _levels(timeline, groups(timeline), 3)
    keys = {f"stratum_{name}" if name in columns else name: own for name, own in levels.items()}
    return _long({"scenario": _texts(scenarios, 2), **keys, **columns})


def _outcome_keys(
    scenario: Scenario, levels: Sequence[tuple[str, ...]], names: Sequence[str]
) -> dict[str, Array]:
    keys = {"outcome": _texts(names, 2), "discounted": _texts(DISCOUNTED, 1)}
    return _levels(scenario.timeline, levels, 3) | keys


def _levels(timeline: Timeline, levels: Sequence[tuple[str, ...]], axis: int) -> dict[str, Array]:
    return {
        name: _texts([own[n] for own in levels], axis) for n, name in enumerate(timeline.strata)
    }


def _dates(timeline: Timeline, axis: int, age: Floats | None = None) -> dict[str, Array]:
    """Rows lie along `axis`, counted from the end, and are the second axis of `age`."""
    shape = (-1,) + (1,) * (axis - 1)
    columns = {"cycle": timeline.cycle.reshape(shape)}
    if age is not None:
        columns["age"] = _whole(age.reshape(*age.shape, *(1,) * (axis + 1 - age.ndim)))
    if timeline.start_year is not None:
        columns["year"] = _whole(timeline.clock()["year"].reshape(shape))
    return columns


def _whole(values: Floats) -> Array:
    return values.astype(int) if (values % 1 == 0).all() and np.abs(values).max() < 1e15 else values


def _with_bounds(
    shares: Floats, bounds: Floats | None, arranged: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    ends = np.full((2, *shares.shape), np.nan) if bounds is None else bounds
    return dict(zip(("prevalence", "lower", "upper"), map(arranged, (shares, *ends)), strict=True))


def _all_states(scenario: Scenario, of_living: Floats) -> Floats:
    values = np.full((*of_living.shape[:-1], len(scenario.states.names)), np.nan)
    values[..., scenario.states.living] = of_living
    return values


def _texts(texts: Sequence[str], axis: int) -> Array:
    """Along `axis`, counted from the end."""
    return np.array(texts, dtype=object).reshape(-1, *(1,) * (axis - 1))


def _long(columns: Mapping[str, Array], kept: Mask | None = None) -> pd.DataFrame:
    """A row for each cell of arrays that broadcast together."""
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
    cells = slice(None) if kept is None else np.broadcast_to(kept, shape).ravel()
    flat = {name: np.broadcast_to(own, shape).flatten()[cells] for name, own in columns.items()}
    return pd.DataFrame(flat, copy=False)

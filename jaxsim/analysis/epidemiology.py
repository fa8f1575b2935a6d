"""Incidence, prevalence, deaths by cause and risk factors, by age, year, stratum and attribute."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsim.analysis import frames
from jaxsim.analysis.event_census import Cells, Census, views_of
from jaxsim.analysis.frames import _levels, _long, _texts
from jaxsim.analysis.prevalence import ALL
from jaxsim.arrays import Array, Floats
from jaxsim.engines.event.tally import DEATH, FIRST, RECURRENT
from jaxsim.model.scenario import BASE, Scenario

OTHER_CAUSES, ALL_CAUSES = "other causes", "all causes"


def conditions(
    scenarios: Mapping[str, Scenario], found: Mapping[str, Census], comparator: str
) -> pd.DataFrame:
    """Cases are `avoided` against the scenario `comparator`."""
    parts = {name: _conditions(scenarios[name], own) for name, own in found.items()}
    table = frames.joined(scenarios, parts)
    keys = list(table.columns[1 : list(table.columns).index("person_years")])
    expected = table.loc[table.scenario == comparator, [*keys, "first"]].rename(
        columns={"first": "avoided"}
    )
    table = table.merge(expected, how="left", on=keys)
    # A cell in which the comparator has nobody has no row there, and no case.
    return table.assign(avoided=table["avoided"].fillna(0.0) - table["first"])


def hazard_ratios(scenarios: Mapping[str, Scenario], found: Mapping[str, Census]) -> pd.DataFrame:
    """Events over those that the rates of everyone in `base` would give, by age and stratum."""

    def exposed(census: Census) -> tuple[Floats, Floats]:
        """First events or deaths, and the years at risk, each [stratum, age, cause, view]."""
        years, events = (census.by_age[:, 0, :, :, n].copy() for n in (0, 1 + FIRST))
        years[:, :, 1:] = years[:, :, :1] - years[:, :, 1:]
        events[:, :, 0] = census.by_age[:, 0, :, 0, 1 + DEATH]
        return events, years

    rates, parts = np.nan_to_num(_ratio(*exposed(found[BASE])))[..., :1], {}
    for name, census in found.items():
        scenario, (events, years) = scenarios[name], exposed(census)
        if scenario.timeline.strata == scenarios[BASE].timeline.strata:
            ages = min(events.shape[1], rates.shape[1])
            observed = _pooled(scenario, events[:, :ages].sum(axis=1))
            expected = _pooled(scenario, (years[:, :ages] * rates[:, :ages]).sum(axis=1))
            columns = _levels(scenario.timeline, frames.groups(scenario.timeline), 3)
            columns |= _view_columns(scenario)
            columns["event"] = _texts(["death", *scenario.health.conditions], 2)
            columns |= {"observed": observed, "expected": expected}
            parts[name] = _long(columns | {"ratio": _ratio(observed, expected)})
    return frames.joined(scenarios, parts)


def risk_factors(scenario: Scenario, census: Census) -> pd.DataFrame:
    sums = _with_totals(scenario, census.risks)
    years, position, parts = sums[..., :1], 1, []
    for factor in scenario.health.factors:
        own = _ratio(sums[..., position : position + len(factor.groups)], years)
        above = np.concatenate([np.ones_like(years), own[..., 1:], np.zeros_like(years)], axis=-1)
        columns = _cell_columns(scenario, 0) | {"factor": np.array(factor.name, dtype=object)}
        columns |= {"group": _texts(factor.groups, 1), "person_years": years}
        parts.append(
            _long(columns | {"prevalence": -np.diff(above), "mean": own[..., :1]}, years > 1e-9)
        )
        position += len(factor.groups)
    return pd.concat(parts, ignore_index=True)


def _conditions(scenario: Scenario, census: Census) -> pd.DataFrame:
    """The conditions, then other causes and all causes, which have deaths alone."""
    cells = _with_totals(scenario, census.cells)
    alive, deaths = cells[..., :1, 0, :], cells[..., 1 + DEATH, :]
    others = deaths[..., :1, :] - deaths[..., 1:, :].sum(axis=-2, keepdims=True)
    deaths = np.concatenate(
        [deaths[..., 1:, :], np.maximum(others, 0), deaths[..., :1, :]], axis=-2
    )

    def of_conditions(values: Floats) -> Floats:
        nothing = np.full_like(values[..., :1, :], np.nan)
        return np.concatenate([values[..., 1:, :], nothing, nothing], axis=-2)

    held, first, again = (of_conditions(cells[..., n, :]) for n in (0, 1 + FIRST, 1 + RECURRENT))
    columns = _cell_columns(scenario, 1)
    names = [*scenario.health.conditions, OTHER_CAUSES, ALL_CAUSES]
    dates = {key: columns.pop(key) for key in ("year", "ages") if key in columns}
    columns |= _view_columns(scenario) | dates | {"condition": _texts(names, 2)}
    columns |= {
        "person_years": alive,
        "first": first,
        "recurrent": again,
        "deaths": deaths,
        "incidence": _ratio(first, alive - held),
        "recurrence": _ratio(again, held),
        "prevalence": _ratio(held, alive),
        "mortality": _ratio(deaths, alive),
        "simulated": of_conditions(_with_totals(scenario, census.simulated)),
    }
    return _long(columns, alive > 1e-9)


def _cell_columns(scenario: Scenario, more_axes: int) -> dict[str, Array]:
    cells, timeline = Cells(scenario), scenario.timeline
    columns = _levels(timeline, frames.groups(timeline), 4 + more_axes)
    columns |= {"year": _texts([ALL, *cells.years], 3 + more_axes)} if cells.years else {}
    return columns | {"ages": _texts([ALL, *cells.bands], 2 + more_axes)}


def _with_totals(scenario: Scenario, cells: Floats) -> Floats:
    """With all ages first, all years first in a population, and all strata last."""
    for axis in (1, 2) if scenario.timeline.ages else (2,):
        cells = np.concatenate([cells.sum(axis=axis, keepdims=True), cells], axis=axis)
    return _pooled(scenario, cells)


def _pooled(scenario: Scenario, values: Floats) -> Floats:
    pooled = [values.sum(axis=0, keepdims=True)] * bool(scenario.timeline.strata)
    return np.concatenate([values, *pooled])


def _view_columns(scenario: Scenario) -> dict[str, Array]:
    views = views_of(scenario)
    names = dict.fromkeys(name for name, _ in views[1:])
    return {
        own: _texts([level if name == own else ALL for name, level in views], 1) for own in names
    }


def _ratio(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 1e-9, whole, np.nan)

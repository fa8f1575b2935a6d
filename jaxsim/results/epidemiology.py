"""The tables of conditions, hazard ratios and risk factors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsim.arrays import Array, Floats
from jaxsim.engines.census import CensusGrid, list_margins
from jaxsim.process.process import BASE, Process
from jaxsim.process.timeline import ALL
from jaxsim.results import disease_measures as measures
from jaxsim.results.columns import (
    build_level_columns,
    build_long_table,
    build_text_column,
    join_scenarios,
    list_groups,
)
from jaxsim.results.scenario_result import ScenarioResult

OTHER_CAUSES, ALL_CAUSES = "other causes", "all causes"
_BOUNDED = ("incidence", "recurrence", "prevalence", "mortality")


def tabulate_conditions(
    results: Mapping[str, ScenarioResult], comparator: str
) -> pd.DataFrame | None:
    """Cases are `avoided` against the scenario `comparator`."""
    if not results[BASE].scenario.declared.conditions:
        return None
    scenarios = {name: result.scenario for name, result in results.items()}
    table = join_scenarios(scenarios, {n: _tabulate_scenario(r) for n, r in results.items()})
    keys = list(table.columns[1 : list(table.columns).index("person_years")])
    standard = table.loc[table.scenario == comparator, [*keys, "first"]]
    # A cell in which the comparator has nobody has no row there, and no case.
    cases = table[keys].merge(standard, how="left")["first"].fillna(0.0)
    table.insert(list(table.columns).index("simulated") + 1, "avoided", cases - table["first"])
    return table


def tabulate_hazard_ratios(result: ScenarioResult, base: ScenarioResult) -> pd.DataFrame | None:
    """Events over those that the rates of everyone in `base` would give, by age and stratum."""
    process, timeline, bounds = result.scenario.declared, result.scenario.timeline, result.bounds
    if not process.conditions or timeline.strata != base.scenario.timeline.strata:
        return None
    assert result.census and base.census
    values = measures.measure_hazard_ratios(process, result.census, base.census)
    if squares := result.census_squares:
        bounds = _take_only_draw(
            measures.bound_hazard_ratios(process, result.census, squares, base.census)
        )
    columns = build_level_columns(timeline, list_groups(timeline), 3) | _build_margin_columns(
        process
    )
    columns["event"] = build_text_column(["death", *process.conditions], 2)
    return build_long_table(
        columns | _take_only_draw(values) | _build_bound_columns(bounds, ratio="ratio")
    )


def tabulate_risk_factors(result: ScenarioResult) -> pd.DataFrame | None:
    process, bounds = result.scenario.declared, result.bounds
    if not (process.risk_factors and result.census):
        return None
    values = _take_only_draw(measures.measure_risk_factors(process, result.census))
    if squares := result.census_squares:
        bounds = _take_only_draw(measures.bound_risk_factors(process, result.census, squares))
    keys, factors = (
        {"prevalence": measures.SHARE_IN_GROUP, "mean": measures.FACTOR_MEAN},
        process.risk_factors,
    )
    columns = _build_cell_columns(process, 0) | {
        "factor": build_text_column([factor.name for factor in factors for _ in factor.groups], 1),
        "group": build_text_column([group for factor in factors for group in factor.groups], 1),
        "person_years": values["person_years"],
        **{column: values[key] for column, key in keys.items()},
    }
    table = build_long_table(
        columns | _build_bound_columns(bounds, **keys), values["person_years"] > 1e-9
    )
    return pd.concat([table[table.factor == factor.name] for factor in factors], ignore_index=True)


def _tabulate_scenario(result: ScenarioResult) -> pd.DataFrame:
    process, census, bounds = result.scenario.declared, result.census, result.bounds
    assert census
    values = measures.measure_conditions(process, census)
    values["simulated"] = measures.pad_causes(measures.add_totals(process, census.simulated))
    if squares := result.census_squares:
        bounds = _take_only_draw(measures.bound_conditions(process, census, squares))
    columns = _build_cell_columns(process, 1)
    dates = {key: columns.pop(key) for key in ("year", "ages") if key in columns}
    names = build_text_column([*process.conditions, OTHER_CAUSES, ALL_CAUSES], 2)
    columns |= (
        _build_margin_columns(process) | dates | {"condition": names} | _take_only_draw(values)
    )
    columns |= _build_bound_columns(bounds, **{name: name for name in (*_BOUNDED, "avoided")})
    return build_long_table(columns, columns["person_years"] > 1e-9)


def _take_only_draw(values: Mapping[str, Floats]) -> dict[str, Floats]:
    return {name: value[..., 0] for name, value in values.items()}


def _build_bound_columns(bounds: Mapping[str, Floats], **keys: str) -> dict[str, Floats]:
    """`NAME_lower` and `NAME_upper`, which are empty where there is no interval."""
    ends = {name: bounds.get(key, np.full((2, 1), np.nan)) for name, key in keys.items()}
    return {
        f"{name}_{end}": values
        for name, both in ends.items()
        for end, values in zip(("lower", "upper"), both, strict=True)
    }


def _build_cell_columns(process: Process, more_axes: int) -> dict[str, Array]:
    grid, timeline = CensusGrid(process), process.timeline
    columns = build_level_columns(timeline, list_groups(timeline), 4 + more_axes)
    columns |= {"year": build_text_column([ALL, *grid.years], 3 + more_axes)} if grid.years else {}
    bands = [f"[{first},{end})" for first, end in grid.bands]
    return columns | {"ages": build_text_column([ALL, *bands], 2 + more_axes)}


def _build_margin_columns(process: Process) -> dict[str, Array]:
    margins = list_margins(process)
    return {
        column: build_text_column(
            [ALL, *(level if name == column else ALL for name, level in margins)], 1
        )
        for column, _ in margins
    }

"""A result's tables, rounded and worded for the report, a notebook and the terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsim.analysis.decision.settings import find_peers
from jaxsim.process.process import BASE
from jaxsim.report import reading
from jaxsim.report.reading import select_overall
from jaxsim.report.wording import count_decimals, format_fixed, format_interval, format_number
from jaxsim.tables import ResultTables

_BUDGET_YEARS = 10
_STATUSES = {"extended": "extendedly dominated"}

_MOST_SUBGROUPS = 120


def tabulate_outcomes(result: ResultTables) -> pd.DataFrame:
    has_intervals = bool(reading.name_interval(result))
    versus = result.settings.comparator
    by_key, changes = (
        {(row.scenario, row.outcome, row.discounted): row for row in select_overall(result, table)}
        for table in (result.outcomes, result.differences if versus == BASE else result.increments)
    )
    # A difference between other people would mislead.
    firsts = find_peers({n: result.scenarios[n] for n in result.outcomes.scenario}, result.settings)
    changes = {
        key: row
        for key, row in changes.items()
        if firsts.get(key[0], key[0]) == firsts.get(versus, versus)
    }

    def cells(row: Any, places: int, sign: str = "") -> list[str]:
        if row is None:
            return [""] * (1 + has_intervals)
        bounds = [format_interval(row.lower, row.upper, places, sign)] * has_intervals
        return [format_fixed(row.value, places, sign), *bounds]

    rows = []
    for outcome in result.outcomes.outcome.unique():
        pairs = [
            (by_key[key], by_key[(*key[:2], "yes")]) for key in by_key if key[1:] == (outcome, "no")
        ]
        is_discounted = any(not math.isclose(plain.value, other.value) for plain, other in pairs)
        for way in ("yes", "no") if is_discounted else ("no",):
            label = f"{outcome}, discounted" if way == "yes" else outcome
            keys = [key for key in by_key if key[1:] == (outcome, way)]
            places = count_decimals(by_key[key].value for key in keys)
            # A change that is small beside the value still has three digits.
            finer = max(places, count_decimals((changes[k].value for k in keys if k in changes), 3))
            for key in keys:
                row = [label if key == keys[0] else "", key[0], *cells(by_key[key], places)]
                rows.append(
                    row + cells(changes.get(key), min(finer, places + 4), "+") * bool(changes)
                )
    bounds = ["95% interval"] * has_intervals
    header = ["Outcome", "Scenario", "Value", *bounds, *[f"From {versus}", *bounds] * bool(changes)]
    return pd.DataFrame(rows, columns=header)


def tabulate_comparison(result: ResultTables, *, by_stratum: bool = False) -> pd.DataFrame:
    """In order of cost."""
    assert result.comparison is not None
    table = result.comparison[reading.is_overall(result, result.comparison) != by_stratum]
    levels = reading.label_levels(result, table)
    table = table.assign(_levels=levels, _order=pd.factorize(pd.Series(levels))[0])
    table = table.dropna(subset=["cost"]).sort_values(["_order", "cost"])
    columns = {
        "Scenario": table.scenario,
        "Status": table.status.map(lambda status: _STATUSES.get(status, status)),
        "Against": table.versus.fillna(""),
        "Cost": _format_column(table.cost),
        "Effect": _format_column(
            table.effect,
            max(count_decimals(table.effect), count_decimals(table.effect_vs_reference, 3)),
        ),
        "Extra cost": _format_column(table.incremental_cost),
        reading.name_gain(result): _format_column(
            table.incremental_effect, count_decimals(table.incremental_effect, 4)
        ),
        "ICER": [format_number(icer) for icer in table.icer],
    }
    return pd.DataFrame(({"Stratum": table["_levels"]} if by_stratum else {}) | columns)


def tabulate_against_reference(result: ResultTables) -> pd.DataFrame:
    rows = select_overall(result, result.comparison)[1:]
    effects = [row.effect_vs_reference for row in rows]
    columns = {
        "Scenario": [row.scenario for row in rows],
        "Verdict": [row.vs_reference for row in rows],
        "Extra cost": _format_column([row.cost_vs_reference for row in rows], sign="+"),
        reading.name_gain(result): _format_column(effects, count_decimals(effects, 4), "+"),
        "ICER": [format_number(row.icer_vs_reference) for row in rows],
    }
    return pd.DataFrame(columns)


def tabulate_net_benefit(result: ResultTables) -> pd.DataFrame:
    rows = sorted(select_overall(result, result.net_benefit), key=lambda row: row.threshold)
    columns = {
        "Threshold": _blank_repeats(format_number(row.threshold, 6) for row in rows),
        "Scenario": [
            row.scenario + "\N{NO-BREAK SPACE}(best)" * (row.best == "yes") for row in rows
        ],
        "Net health benefit": _format_column(
            [row.nhb for row in rows], count_decimals((r.nhb for r in rows), 6)
        ),
        "Net monetary benefit": _format_column([row.nmb for row in rows]),
        **_format_estimates(result, rows, f"Over {result.settings.reference}", "+"),
    }
    if result.acceptability is not None:
        columns["Chance of being best"] = [f"{row.probability:.1%}" for row in rows]
    return pd.DataFrame(columns)


def tabulate_prices(result: ResultTables) -> pd.DataFrame:
    rows = select_overall(result, result.prices)
    columns = {
        "Scenario": _blank_repeats(row.scenario for row in rows),
        "Per": [row.per if row.threshold == rows[0].threshold else "" for row in rows],
        "Threshold": [format_number(row.threshold, 6) for row in rows],
    }
    return pd.DataFrame(
        columns | _format_estimates(result, rows, "Most that it may cost", digits=4)
    )


def tabulate_life_years(result: ResultTables) -> pd.DataFrame:
    assert result.life_years is not None
    table = result.life_years
    if len(table) > 24:
        table = table[reading.is_overall(result, table)]
    rows = list(table.itertuples())
    columns = {"Scenario": _blank_repeats(table.scenario), "Against": list(table.versus)}
    if reading.list_strata(result, table):
        columns["Stratum"] = reading.label_levels(result, table)
    columns |= _format_estimates(result, rows, "Years per person", "+", 3)
    return pd.DataFrame(
        columns | {"Years in all": _format_column(table.total, count_decimals(table.total, 3), "+")}
    )


def tabulate_budget(result: ResultTables) -> pd.DataFrame:
    """From the first year in which any scenario's cost differs."""
    rows = select_overall(result, result.budget_impact)
    largest = max(abs(row.value) for row in rows)
    first = min((row.year for row in rows if abs(row.value) > 1e-9 * largest), default=rows[0].year)
    rows = [row for row in rows if first <= row.year < first + _BUDGET_YEARS]
    places = count_decimals((row.value for row in rows), 4)
    years = list(dict.fromkeys(row.year for row in rows))
    lines = []
    for name in result.settings.scenarios[1:]:
        values = [row.value for row in rows if row.scenario == name]
        lines.append(_format_column([*values, sum(values)], places, "+"))
    labels = [*(f"{year:g}" for year in years), "These years"]
    return pd.DataFrame(
        zip(labels, *lines, strict=True), columns=["Year", *result.settings.scenarios[1:]]
    )


def tabulate_information(result: ResultTables) -> pd.DataFrame:
    """The value of knowing everything, and then each input, at each threshold."""
    assert result.evpi is not None
    thresholds = result.settings.thresholds
    whole = result.evpi.set_index("threshold").loc[list(thresholds)]
    entries = [("Everything (EVPI)", whole)]
    if result.evppi is not None:
        groups = result.evppi.groupby(["input", "kind"], sort=False)
        parts = [
            (n if kind == "parameter" else f"{n} ({kind})", members)
            for (n, kind), members in groups
        ]
        entries += sorted(parts, key=lambda part: -part[1].value.sum())  # type: ignore[arg-type]
    places = count_decimals(whole.value, 3)

    def cell(value: float, se: float) -> str:
        if math.isnan(value):
            return "too few draws"
        return format_fixed(value, places) + (f" ± {format_fixed(se, places)}" if se > 0 else "")

    rows = [[name, *map(cell, members.value, members.se)] for name, members in entries]
    return pd.DataFrame(
        rows, columns=["Knowing", *(f"At {format_number(t, 6)}" for t in thresholds)]
    )


def tabulate_convergence(result: ResultTables) -> pd.DataFrame:
    assert result.convergence is not None
    table = result.convergence
    places = count_decimals(table.lead, 4)
    columns = {
        "Threshold": [format_number(threshold, 6) for threshold in table.threshold],
        "Best": table.best,
        "Closest rival": table.rival,
        "Lead": _format_column(table.lead, places),
        "Its standard error": _format_column(table.lead_se, places),
        "Draws needed": [
            format_number(count) or "more people first" for count in table.draws_needed
        ],
        "Enough": table.enough,
    }
    return pd.DataFrame(columns)


def tabulate_agreement(result: ResultTables) -> pd.DataFrame:
    """Without the outcomes that are 0 in both."""
    rows = [row for row in select_overall(result, result.agreement) if row.discounted == "yes"]
    rows = [row for row in rows if row.value or row.cohort_value]
    cells = [
        (
            row.outcome,
            *_format_column([row.cohort_value, row.value, row.se]),
            format_fixed(row.z_score, 1, "+"),
        )
        for row in rows
    ]
    header = ["Outcome", "Cohort", "Simulated", "Standard error", "Gap in standard errors"]
    table = pd.DataFrame(cells, columns=header)
    table.insert(0, "Scenario", _blank_repeats(row.scenario for row in rows))
    return table


def tabulate_tornado(bars: pd.DataFrame) -> pd.DataFrame:
    places = count_decimals([*bars.least, *bars.most])
    columns = {
        "Input": _add_units(bars),
        "Range": bars.basis,
        "Low": [format_number(setting) for setting in bars.low],
        "High": [format_number(setting) for setting in bars.high],
        "Result at low": [cell or "none" for cell in _format_column(bars.at_low, places)],
        "Result at high": [cell or "none" for cell in _format_column(bars.at_high, places)],
    }
    if "se_difference" in bars:
        errors = {
            "at an end": np.fmax(bars.se_low, bars.se_high),
            "between them": bars.se_difference,
        }
        columns |= {
            f"Monte Carlo error {n}": [format_number(x, 2) for x in se] for n, se in errors.items()
        }
    return pd.DataFrame(columns)


def tabulate_flips(result: ResultTables) -> pd.DataFrame:
    assert result.flips is not None
    table = result.flips.sort_values("within_range", ascending=False, kind="stable")
    columns = {
        "Input": _add_units(table),
        "Now": [format_number(setting) for setting in table.setting],
        "Flips at": [format_number(setting, 5) for setting in table.flip],
        "Then best": table.then_best,
        "Within its range": table.within_range,
    }
    return pd.DataFrame(columns)


def tabulate_subgroups(result: ResultTables) -> pd.DataFrame:
    """The differences in the cost and the effect, or else in life years."""
    assert result.subgroups is not None
    table, settings = result.subgroups, result.settings
    table = table[(table.discounted == "yes") & (table.scenario != settings.comparator)]
    table = table.dropna(subset="difference")
    ends = {"difference": "value", "difference_lower": "lower", "difference_upper": "upper"}
    table = table.drop(columns=list(ends.values())).rename(columns=ends)
    keys, shown = ["scenario", "attribute", "level"], None
    for outcome in [name for name in (settings.cost, settings.effect) if name] or ["life_years"]:
        rows = table[table.outcome == outcome].head(_MOST_SUBGROUPS)
        columns = _format_estimates(result, list(rows.itertuples()), outcome, "+")
        part = rows[keys].assign(
            **{n if n == outcome else f"{n} ({outcome})": x for n, x in columns.items()}
        )
        shown = part if shown is None else shown.merge(part, on=keys)
    assert shown is not None
    return shown.rename(columns={key: key.capitalize() for key in keys})


def _add_units(table: pd.DataFrame) -> list[str]:
    pairs = zip(table.input, table.unit, strict=True)
    return [name if unit == "value" else f"{name} ({unit})" for name, unit in pairs]


def _format_estimates(
    result: ResultTables, rows: Sequence[Any], name: str, sign: str = "", digits: int = 4
) -> dict[str, list[str]]:
    """Signed values are compared down the column, so they share their decimals."""
    largest = count_decimals((row.value for row in rows), digits)
    places = [largest if sign else count_decimals([row.value], digits) for row in rows]
    columns = {
        name: [format_fixed(row.value, n, sign) for row, n in zip(rows, places, strict=True)]
    }
    if reading.name_interval(result):
        pairs = zip(rows, places, strict=True)
        columns["95% interval"] = [
            format_interval(row.lower, row.upper, n, sign) * bool(row.lower < row.upper)
            for row, n in pairs
        ]
    return columns


def _format_column(values: Iterable[float], places: int | None = None, sign: str = "") -> list[str]:
    values = list(values)
    places = count_decimals(values) if places is None else places
    return [format_fixed(value, places, sign) for value in values]


def _blank_repeats(labels: Iterable[str]) -> list[str]:
    """Blank where a label repeats the one above."""
    labels = list(labels)
    return [
        label if label != above else ""
        for label, above in zip(labels, [None, *labels], strict=False)
    ]


def tabulate_measures(result: ResultTables) -> pd.DataFrame:
    """The comparator's values, and the other scenarios' differences from them."""
    assert result.measures is not None
    table, versus = result.measures, result.settings.comparator
    table = table[reading.is_overall(result, table)]
    table = table[table.year.isna() | (table.year == table.year.max())]
    table = table[~table.measure.str.contains("_index_(?:first|recurrent|deaths|treated)_")]
    rows = []
    for (measure, age), found in table.groupby(["measure", "age"], sort=False, dropna=False):
        values, changes = (found.set_index("scenario")[n] for n in ("value", "difference"))
        changes = changes.drop(versus, errors="ignore").dropna()
        label = str(measure) if pd.isna(age) else f"{measure} at {age:g}"
        own = {versus: format_number(values.get(versus, math.nan), 4)}
        texts = _format_column(changes, count_decimals(changes, 3), "+")
        rows.append({"Measure": label} | own | dict(zip(changes.index, texts, strict=True)))
    return pd.DataFrame(rows).fillna("")

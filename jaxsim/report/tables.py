"""A result's tables, rounded and worded for the report, a notebook and the terminal."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from jaxsim.analysis.contents import Contents
from jaxsim.analysis.terms import peers
from jaxsim.model.scenario import BASE
from jaxsim.report import reading
from jaxsim.report.reading import overall
from jaxsim.report.wording import decimals, fixed, interval, number

_BUDGET_YEARS = 10
_STATUSES = {"extended": "extendedly dominated"}


def outcomes(result: Contents) -> pd.DataFrame:
    has_intervals = bool(reading.interval_name(result))
    versus = result._terms.comparator
    own, changes = (
        {(row.scenario, row.outcome, row.discounted): row for row in overall(result, table)}
        for table in (result.outcomes, result.differences if versus == BASE else result.increments)
    )
    # A difference between other people would mislead.
    firsts = peers({n: result.model._scenarios[n] for n in result.outcomes.scenario}, result._terms)
    changes = {
        key: row
        for key, row in changes.items()
        if firsts.get(key[0], key[0]) == firsts.get(versus, versus)
    }

    def cells(row: Any, places: int, sign: str = "") -> list[str]:
        if row is None:
            return [""] * (1 + has_intervals)
        bounds = [interval(row.lower, row.upper, places, sign)] * has_intervals
        return [fixed(row.value, places, sign), *bounds]

    rows = []
    for outcome in result.outcomes.outcome.unique():
        pairs = [(own[key], own[(*key[:2], "yes")]) for key in own if key[1:] == (outcome, "no")]
        is_discounted = any(not math.isclose(plain.value, other.value) for plain, other in pairs)
        for way in ("yes", "no") if is_discounted else ("no",):
            label = f"{outcome}, discounted" if way == "yes" else outcome
            keys = [key for key in own if key[1:] == (outcome, way)]
            places = decimals(own[key].value for key in keys)
            # A change that is small beside the value still has three digits.
            finer = max(places, decimals((changes[k].value for k in keys if k in changes), 3))
            for key in keys:
                row = [label if key == keys[0] else "", key[0], *cells(own[key], places)]
                rows.append(
                    row + cells(changes.get(key), min(finer, places + 4), "+") * bool(changes)
                )
    bounds = ["95% interval"] * has_intervals
    header = ["Outcome", "Scenario", "Value", *bounds, *[f"From {versus}", *bounds] * bool(changes)]
    return pd.DataFrame(rows, columns=header)


def comparison(result: Contents, *, by_stratum: bool = False) -> pd.DataFrame:
    """In order of cost."""
    assert result.comparison is not None
    table = result.comparison[reading.is_overall(result, result.comparison) != by_stratum]
    levels = reading.levels_of(result, table)
    table = table.assign(_levels=levels, _order=pd.factorize(pd.Series(levels))[0])
    table = table.dropna(subset=["cost"]).sort_values(["_order", "cost"])
    columns = {
        "Scenario": table.scenario,
        "Status": table.status.map(lambda status: _STATUSES.get(status, status)),
        "Against": table.versus.fillna(""),
        "Cost": _column(table.cost),
        "Effect": _column(
            table.effect, max(decimals(table.effect), decimals(table.effect_vs_reference, 3))
        ),
        "Extra cost": _column(table.incremental_cost),
        reading.gain_heading(result): _column(
            table.incremental_effect, decimals(table.incremental_effect, 4)
        ),
        "ICER": [number(icer) for icer in table.icer],
    }
    return pd.DataFrame(({"Stratum": table._levels} if by_stratum else {}) | columns)


def against_reference(result: Contents) -> pd.DataFrame:
    rows = overall(result, result.comparison)[1:]
    effects = [row.effect_vs_reference for row in rows]
    columns = {
        "Scenario": [row.scenario for row in rows],
        "Verdict": [row.vs_reference for row in rows],
        "Extra cost": _column([row.cost_vs_reference for row in rows], sign="+"),
        reading.gain_heading(result): _column(effects, decimals(effects, 4), "+"),
        "ICER": [number(row.icer_vs_reference) for row in rows],
    }
    return pd.DataFrame(columns)


def net_benefit(result: Contents) -> pd.DataFrame:
    rows = sorted(overall(result, result.net_benefit), key=lambda row: row.threshold)
    columns = {
        "Threshold": _once(number(row.threshold, 6) for row in rows),
        "Scenario": [
            row.scenario + "\N{NO-BREAK SPACE}(best)" * (row.best == "yes") for row in rows
        ],
        "Net health benefit": _column(
            [row.nhb for row in rows], decimals((r.nhb for r in rows), 6)
        ),
        "Net monetary benefit": _column([row.nmb for row in rows]),
        **_estimates(result, rows, f"Over {result._terms.reference}", "+"),
    }
    if result.acceptability is not None:
        columns["Chance of being best"] = [f"{row.probability:.1%}" for row in rows]
    return pd.DataFrame(columns)


def prices(result: Contents) -> pd.DataFrame:
    rows = overall(result, result.prices)
    columns = {
        "Scenario": _once(row.scenario for row in rows),
        "Per": [row.per if row.threshold == rows[0].threshold else "" for row in rows],
        "Threshold": [number(row.threshold, 6) for row in rows],
    }
    return pd.DataFrame(columns | _estimates(result, rows, "Most that it may cost", digits=4))


def life_years(result: Contents) -> pd.DataFrame:
    assert result.life_years is not None
    table = result.life_years
    if len(table) > 24:
        table = table[reading.is_overall(result, table)]
    rows = list(table.itertuples())
    columns = {"Scenario": _once(table.scenario), "Against": list(table.versus)}
    if reading.strata_of(result, table):
        columns["Stratum"] = reading.levels_of(result, table)
    columns |= _estimates(result, rows, "Years per person", "+", 3)
    return pd.DataFrame(
        columns | {"Years in all": _column(table.total, decimals(table.total, 3), "+")}
    )


def budget(result: Contents) -> pd.DataFrame:
    """From the first year in which any scenario's cost differs."""
    rows = overall(result, result.budget_impact)
    largest = max(abs(row.value) for row in rows)
    first = min((row.year for row in rows if abs(row.value) > 1e-9 * largest), default=rows[0].year)
    rows = [row for row in rows if first <= row.year < first + _BUDGET_YEARS]
    places = decimals((row.value for row in rows), 4)
    years = list(dict.fromkeys(row.year for row in rows))
    lines = []
    for name in result._terms.scenarios[1:]:
        values = [row.value for row in rows if row.scenario == name]
        lines.append(_column([*values, sum(values)], places, "+"))
    labels = [*(f"{year:g}" for year in years), "These years"]
    return pd.DataFrame(
        zip(labels, *lines, strict=True), columns=["Year", *result._terms.scenarios[1:]]
    )


def information(result: Contents) -> pd.DataFrame:
    """The value of knowing everything, and then each input, at each threshold."""
    assert result.evpi is not None
    thresholds = result._terms.thresholds
    whole = result.evpi.set_index("threshold").loc[list(thresholds)]
    entries = [("Everything (EVPI)", whole)]
    if result.evppi is not None:
        groups = result.evppi.groupby(["input", "kind"], sort=False)
        parts = [(n if kind == "parameter" else f"{n} ({kind})", own) for (n, kind), own in groups]
        entries += sorted(parts, key=lambda part: -part[1].value.sum())  # type: ignore[arg-type]
    places = decimals(whole.value, 3)

    def cell(value: float, se: float) -> str:
        if math.isnan(value):
            return "too few draws"
        return fixed(value, places) + (f" ± {fixed(se, places)}" if se > 0 else "")

    rows = [[name, *map(cell, own.value, own.se)] for name, own in entries]
    return pd.DataFrame(rows, columns=["Knowing", *(f"At {number(t, 6)}" for t in thresholds)])


def convergence(result: Contents) -> pd.DataFrame:
    assert result.convergence is not None
    table = result.convergence
    places = decimals(table.lead, 4)
    columns = {
        "Threshold": [number(threshold, 6) for threshold in table.threshold],
        "Best": table.best,
        "Closest rival": table.rival,
        "Lead": _column(table.lead, places),
        "Its standard error": _column(table.lead_se, places),
        "Draws needed": [number(count) or "more people first" for count in table.draws_needed],
        "Enough": table.enough,
    }
    return pd.DataFrame(columns)


def agreement(result: Contents) -> pd.DataFrame:
    """Without the outcomes that are 0 in both."""
    rows = [row for row in overall(result, result.agreement) if row.discounted == "yes"]
    rows = [row for row in rows if row.value or row.cohort_value]
    cells = [
        (row.outcome, *_column([row.cohort_value, row.value, row.se]), fixed(row.z_score, 1, "+"))
        for row in rows
    ]
    header = ["Outcome", "Cohort", "Simulated", "Standard error", "Gap in standard errors"]
    table = pd.DataFrame(cells, columns=header)
    table.insert(0, "Scenario", _once(row.scenario for row in rows))
    return table


def tornado(bars: pd.DataFrame) -> pd.DataFrame:
    places = decimals([*bars.least, *bars.most])
    columns = {
        "Input": _with_units(bars),
        "Range": bars.basis,
        "Low": [number(setting) for setting in bars.low],
        "High": [number(setting) for setting in bars.high],
        "Result at low": [cell or "none" for cell in _column(bars.at_low, places)],
        "Result at high": [cell or "none" for cell in _column(bars.at_high, places)],
    }
    return pd.DataFrame(columns)


def flips(result: Contents) -> pd.DataFrame:
    assert result.flips is not None
    table = result.flips.sort_values("within_range", ascending=False, kind="stable")
    columns = {
        "Input": _with_units(table),
        "Now": [number(setting) for setting in table.setting],
        "Flips at": [number(setting, 5) for setting in table.flip],
        "Then best": table.then_best,
        "Within its range": table.within_range,
    }
    return pd.DataFrame(columns)


def _with_units(table: pd.DataFrame) -> list[str]:
    pairs = zip(table.input, table.unit, strict=True)
    return [name if unit == "value" else f"{name} ({unit})" for name, unit in pairs]


def _estimates(
    result: Contents, rows: Sequence[Any], name: str, sign: str = "", digits: int = 4
) -> dict[str, list[str]]:
    """Signed values are compared down the column, so they share their decimals."""
    largest = decimals((row.value for row in rows), digits)
    places = [largest if sign else decimals([row.value], digits) for row in rows]
    columns = {name: [fixed(row.value, n, sign) for row, n in zip(rows, places, strict=True)]}
    if reading.interval_name(result):
        pairs = zip(rows, places, strict=True)
        columns["95% interval"] = [
            interval(row.lower, row.upper, n, sign) * bool(row.lower < row.upper)
            for row, n in pairs
        ]
    return columns


def _column(values: Iterable[float], places: int | None = None, sign: str = "") -> list[str]:
    values = list(values)
    places = decimals(values) if places is None else places
    return [fixed(value, places, sign) for value in values]


def _once(labels: Iterable[str]) -> list[str]:
    """Blank where a label repeats the one above."""
    labels = list(labels)
    return [
        own if own != above else "" for own, above in zip(labels, [None, *labels], strict=False)
    ]

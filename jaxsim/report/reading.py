"""Picks from a result the rows and names that a reader is shown."""

from typing import Any

import pandas as pd

from jaxsim.analysis.contents import Contents
from jaxsim.analysis.measure import ICER, NMB
from jaxsim.analysis.prevalence import ALL
from jaxsim.model.scenario import BASE, Scenario
from jaxsim.report.wording import number

_UNITS = {"qaly": "QALY", "life_years": "life year", "daly": "DALY", "dalys": "DALY"}


def base_of(result: Contents) -> Scenario:
    return result.model._scenarios[BASE]


def strata_of(result: Contents, table: pd.DataFrame) -> list[str]:
    """The table's columns that hold levels of strata."""
    columns = list(result.outcomes.columns)
    names = columns[1 : columns.index("outcome")]
    return [c for n in names if (c := f"stratum_{n}" if f"stratum_{n}" in table else n) in table]


def is_overall(result: Contents, table: pd.DataFrame) -> "pd.Series[bool]":
    return (table[strata_of(result, table)] == ALL).all(axis=1)


def overall(result: Contents, table: pd.DataFrame | None) -> list[Any]:
    """The rows for all strata together."""
    return [] if table is None else list(table[is_overall(result, table)].itertuples())


def levels_of(result: Contents, table: pd.DataFrame) -> list[str]:
    """Each row's stratum, in words."""
    return [", ".join(own) for own in table[strata_of(result, table)].to_numpy()]


def effect_name(result: Contents) -> str:
    name = str(result._terms.effect)
    unit = _UNITS.get(name.lower(), f"unit of {name}")
    return f"{unit} averted" if result._terms.lower_is_better else unit


def gain_heading(result: Contents) -> str:
    return "Effect averted" if result._terms.lower_is_better else "Extra effect"


def at_threshold(result: Contents, threshold: float | None = None) -> str:
    value = result._terms.threshold if threshold is None else threshold
    return f"{number(value, 6)} per {effect_name(result)}"


def method(result: Contents) -> str:
    options = result.record["options"]
    parts = ["Cohort trace"]
    if options["people"]:
        kind = "Microsimulation" if options["engine"] == "micro" else "Event simulation"
        parts = [f"{kind} of {options['people']:,} people"]
    if options["replications"] > 1:
        parts.append(f"{options['replications']:,} replications")
    if options["draws"]:
        parts.append(f"{options['draws']:,} draws")
    if options["draws"] or options["people"]:
        parts.append(f"seed {result.record['seed']}")
    return ", ".join(parts + [f"{name} = {value}" for name, value in options["set"].items()])


def interval_name(result: Contents) -> str | None:
    options = result.record["options"]
    if options["draws"]:
        return "95% interval over the draws"
    return "95% interval of Monte Carlo error" if options["people"] else None


def subjects(result: Contents) -> list[tuple[str, str | None]]:
    """What a sensitivity analysis watched: differences, from the scenario nearest to being
    chosen, and then scenarios alone, from the reference.
    """
    assert result.tornado is not None
    pairs = zip(result.tornado.scenario, result.tornado.versus, strict=True)
    found = list(dict.fromkeys((own, None if pd.isna(other) else other) for own, other in pairs))
    rows = overall(result, result.net_benefit)
    benefit = {row.scenario: row.value for row in rows if row.threshold == result._terms.threshold}
    first = result._terms.scenarios[:1]
    return sorted(
        found, key=lambda own: (own[1] is None, own[0] not in first, -benefit.get(own[0], 0))
    )


def rows_of(table: pd.DataFrame, subject: tuple[str, str | None]) -> pd.DataFrame:
    is_against = table.versus.isna() if subject[1] is None else table.versus == subject[1]
    return table[(table.scenario == subject[0]) & is_against]


def subject_name(result: Contents, subject: tuple[str, str | None]) -> str:
    asked, (scenario, versus) = result.record["sensitivity"], subject
    name = asked["outcome"]
    if name not in set(result.outcomes.outcome):
        what = {NMB: "net monetary benefit", ICER: "ICER"}[name]
        return f"the {what} of {scenario} against {versus}"
    name = name if asked["discounted"] else f"undiscounted {name}"
    return (
        f"the difference in {name} of {scenario} from {versus}"
        if versus
        else f"{name} in {scenario}"
    )

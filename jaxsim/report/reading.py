"""Picks from a result the rows and names that a reader is shown."""

from typing import Any

import pandas as pd

from jaxsim.analysis.sensitivity.outcome import ICER, NMB
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.process import BASE
from jaxsim.process.timeline import ALL
from jaxsim.report.wording import format_number
from jaxsim.tables import ResultTables

_UNITS = {"qaly": "QALY", "life_years": "life year", "daly": "DALY", "dalys": "DALY"}


def get_base(result: ResultTables) -> Scenario:
    return result.scenarios[BASE]


def list_strata(result: ResultTables, table: pd.DataFrame) -> list[str]:
    """The table's columns that hold levels of strata."""
    columns = list(result.outcomes.columns)
    names = columns[1 : columns.index("outcome")]
    return [c for n in names if (c := f"stratum_{n}" if f"stratum_{n}" in table else n) in table]


def is_overall(result: ResultTables, table: pd.DataFrame) -> "pd.Series[bool]":
    return (table[list_strata(result, table)] == ALL).all(axis=1)


def select_overall(result: ResultTables, table: pd.DataFrame | None) -> list[Any]:
    """The rows for all strata together."""
    return [] if table is None else list(table[is_overall(result, table)].itertuples())


def label_levels(result: ResultTables, table: pd.DataFrame) -> list[str]:
    """Each row's stratum, in words."""
    return [", ".join(levels) for levels in table[list_strata(result, table)].to_numpy()]


def name_effect(result: ResultTables) -> str:
    name = str(result.settings.effect)
    unit = _UNITS.get(name.lower(), f"unit of {name}")
    return f"{unit} averted" if result.settings.lower_is_better else unit


def name_gain(result: ResultTables) -> str:
    return "Effect averted" if result.settings.lower_is_better else "Extra effect"


def describe_threshold(result: ResultTables, threshold: float | None = None) -> str:
    value = result.settings.threshold if threshold is None else threshold
    return f"{format_number(value, 6)} per {name_effect(result)}"


def describe_method(result: ResultTables) -> str:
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


def name_interval(result: ResultTables) -> str | None:
    options = result.record["options"]
    if options["draws"]:
        return "95% interval over the draws"
    return "95% interval of Monte Carlo error" if options["people"] else None


def list_subjects(result: ResultTables) -> list[tuple[str, str | None]]:
    """What a sensitivity analysis watched: differences, from the scenario nearest to being
    chosen, and then scenarios alone, from the reference.
    """
    assert result.tornado is not None
    pairs = zip(result.tornado.scenario, result.tornado.versus, strict=True)
    subjects = list(
        dict.fromkeys((name, None if pd.isna(other) else other) for name, other in pairs)
    )
    rows = select_overall(result, result.net_benefit)
    benefit = {
        row.scenario: row.value for row in rows if row.threshold == result.settings.threshold
    }
    first = result.settings.scenarios[:1]
    return sorted(
        subjects,
        key=lambda subject: (
            subject[1] is None,
            subject[0] not in first,
            -benefit.get(subject[0], 0),
        ),
    )


def select_rows(table: pd.DataFrame, subject: tuple[str, str | None]) -> pd.DataFrame:
    is_against = table.versus.isna() if subject[1] is None else table.versus == subject[1]
    return table[(table.scenario == subject[0]) & is_against]


def name_subject(result: ResultTables, subject: tuple[str, str | None]) -> str:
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

"""A model's inputs and formulas as its author wrote them, with their sources."""

from collections.abc import Iterator

import pandas as pd

from jaxsim.lowering.scenario import Scenario
from jaxsim.report import reading
from jaxsim.report.page import Block, ReportTable
from jaxsim.report.quoting import describe_distribution, format_value
from jaxsim.spec.sections import Noted
from jaxsim.tables import ResultTables

_CREDITS = {"note", "source"}
_ELSEWHERE = {"parameters", "tables", "interventions"}


def quote_inputs(result: ResultTables) -> Iterator[Block]:
    base = reading.get_base(result)
    scenarios = [result.scenarios[name] for name in result.record["options"]["scenarios"]]
    parameters, tables = [], []
    for scenario in scenarios:
        where = "" if scenario is base else f" in {scenario.name}"
        for name, spec in scenario.spec.parameters.items():
            if not where or spec != base.spec.parameters.get(name):
                spread = describe_distribution(spec) if name in scenario.uncertain else ""
                parameters.append(
                    (name + where, format_value(spec.value), spread, _format_credit(spec))
                )
        for name, table in scenario.spec.tables.items():
            if not where or name in scenario.overridden_inputs:
                tables.append(
                    (name + where, *_describe_table(scenario, name), _format_credit(table))
                )
    changes = [
        (name, format_value(overlay))
        for name, overlay in result.model.file.scenarios.items()
        if name in result.record["options"]["scenarios"]
    ]
    interventions = [
        (
            name,
            format_value(intervention.model_dump(exclude_unset=True, exclude=_CREDITS)),
            _format_credit(intervention),
        )
        for name, intervention in base.spec.interventions.items()
    ]
    for caption, header, rows in (
        ("Parameters", ["Name", "Value", "Distribution", "Source"], parameters),
        ("Tables", ["Name", "Contents", "Distribution", "Source"], tables),
        ("Interventions", ["Name", "Definition", "Source"], interventions),
        ("Scenarios", ["Name", "Changes from base"], changes),
    ):
        if rows:
            yield ReportTable(pd.DataFrame(rows, columns=header), caption)


def quote_structure(result: ResultTables) -> ReportTable:
    """The sections that say how the model works."""
    given = reading.get_base(result).spec.model_dump(exclude_unset=True, exclude=_ELSEWHERE)
    rows = [
        (section if n == 0 else "", key, format_value(value))
        for section, entries in given.items()
        if isinstance(entries, dict)
        for n, (key, value) in enumerate(entries.items())
    ]
    return ReportTable(
        pd.DataFrame(rows, columns=["Section", "Key", "As written"]), "How base works"
    )


def describe_provenance(result: ResultTables) -> ReportTable:
    record = result.record
    rows = [("Run", reading.describe_method(result)), ("Device", record["device"])]
    rows.append(("Libraries", ", ".join(map(" ".join, record["libraries"].items()))))
    rows += [(name, f"SHA-256 {digest}") for name, digest in record["inputs"].items()]
    return ReportTable(
        pd.DataFrame(rows, columns=["Item", "Value"]), "What is needed to repeat this run"
    )


def _describe_table(scenario: Scenario, name: str) -> tuple[str, str]:
    spec, rows = scenario.spec.tables[name], len(scenario.tables[name].sheet)
    keys = f" by {', '.join(spec.keys)}" if spec.keys else ""
    file = f"{spec.file.name}: " if spec.file else ""
    spreads = [
        f"{entry.column or ', '.join(entry.columns or ())}: {describe_distribution(entry)}"
        + ", rows together" * entry.together
        for entry in spec.uncertain
    ]
    return f"{file}{rows:,} row{'s' * (rows != 1)}{keys}", "; ".join(spreads)


def _format_credit(spec: Noted) -> str:
    return " — ".join(filter(None, (spec.source, spec.note)))

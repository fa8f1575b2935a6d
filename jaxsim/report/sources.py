"""A model's inputs and formulas as its author wrote them, with their sources."""

from collections.abc import Iterator

import pandas as pd

from jaxsim.analysis.contents import Contents
from jaxsim.model.scenario import Scenario
from jaxsim.model.sections import Noted
from jaxsim.report import reading
from jaxsim.report.page import Block, Table
from jaxsim.report.quoting import distribution, written

_CREDITS = {"note", "source"}
_ELSEWHERE = {"parameters", "tables", "interventions"}


def inputs(result: Contents) -> Iterator[Block]:
    base = reading.base_of(result)
    scenarios = [result.model._scenarios[name] for name in result.record["options"]["scenarios"]]
    parameters, tables = [], []
    for scenario in scenarios:
        where = "" if scenario is base else f" in {scenario.name}"
        for name, spec in scenario.spec.parameters.items():
            if not where or spec != base.spec.parameters.get(name):
                spread = distribution(spec) if name in scenario.uncertain else ""
                parameters.append((name + where, written(spec.value), spread, _credit(spec)))
        for name, table in scenario.spec.tables.items():
            if not where or name in scenario.own:
                tables.append((name + where, *_table(scenario, name), _credit(table)))
    changes = [
        (name, written(overlay))
        for name, overlay in result.model._file.scenarios.items()
        if name in result.record["options"]["scenarios"]
    ]
    interventions = [
        (name, written(own.model_dump(exclude_unset=True, exclude=_CREDITS)), _credit(own))
        for name, own in base.spec.interventions.items()
    ]
    for caption, header, rows in (
        ("Parameters", ["Name", "Value", "Distribution", "Source"], parameters),
        ("Tables", ["Name", "Contents", "Distribution", "Source"], tables),
        ("Interventions", ["Name", "Definition", "Source"], interventions),
        ("Scenarios", ["Name", "Changes from base"], changes),
    ):
        if rows:
            yield Table(pd.DataFrame(rows, columns=header), caption)


def structure(result: Contents) -> Table:
    """The sections that say how the model works."""
    given = reading.base_of(result).spec.model_dump(exclude_unset=True, exclude=_ELSEWHERE)
    rows = [
        (section if n == 0 else "", key, written(own))
        for section, entries in given.items()
        if isinstance(entries, dict)
        for n, (key, own) in enumerate(entries.items())
    ]
    return Table(pd.DataFrame(rows, columns=["Section", "Key", "As written"]), "How base works")


def provenance(result: Contents) -> Table:
    record = result.record
    rows = [("Run", reading.method(result)), ("Device", record["device"])]
    rows.append(("Libraries", ", ".join(map(" ".join, record["libraries"].items()))))
    rows += [(name, f"SHA-256 {digest}") for name, digest in record["inputs"].items()]
    return Table(pd.DataFrame(rows, columns=["Item", "Value"]), "What is needed to repeat this run")


def _table(scenario: Scenario, name: str) -> tuple[str, str]:
    spec, rows = scenario.spec.tables[name], len(scenario.tables[name].sheet)
    keys = f" by {', '.join(spec.keys)}" if spec.keys else ""
    file = f"{spec.file.name}: " if spec.file else ""
    spreads = [
        f"{own.column or ', '.join(own.columns or ())}: {distribution(own)}"
        + ", rows together" * own.together
        for own in spec.uncertain
    ]
    return f"{file}{rows:,} row{'s' * (rows != 1)}{keys}", "; ".join(spreads)


def _credit(spec: Noted) -> str:
    return " — ".join(filter(None, (spec.source, spec.note)))

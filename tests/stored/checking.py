"""Holds a run against its stored result."""

import pytest

from tests.stored import tables


def check_case(case):
    if not case.is_available:
        pytest.skip("needs the reference models in ../shared")
    stored, result = tables.read(case.path).get(case.run), case.simulate()
    changes = [] if stored else ["nothing is stored"]
    for name, summary in (stored or {}).items():
        if (table := getattr(result, name, None)) is None:
            changes.append(f"{name}: the table is lost")
        else:
            changes += [f"{name}: {line}" for line in tables.compare(table, summary)]
    if changes:
        lines = [
            f"The results of {case.name} have changed:",
            *(f"  {change}" for change in changes),
            "A change of results is accepted only with its reason in the commit. To accept it:",
            f"  python -m tests.stored.update {case.name}",
        ]
        pytest.fail("\n".join(lines), pytrace=False)

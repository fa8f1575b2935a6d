"""Rewrites stored results: `python -m tests.stored.update [NAME...]`.

A name is that of a case, such as `bundled/moon/micro`, or its start, such as `bundled/moon`.
Without names, all are rewritten. Accept a change of results only with its reason in the commit.
"""

import sys
import tempfile

from tests.stored import tables
from tests.stored.cases import list_cases

WHOLE_CELLS, SAMPLE_ROWS = 200, 3


def update(case):
    result = case.simulate()
    with tempfile.TemporaryDirectory() as folder:
        names = sorted(
            path.stem for path in result.save(folder, report=False) if path.suffix == ".csv"
        )
    runs = tables.read(case.path)
    stored, summaries = runs.get(case.run, {}), {}
    for name in names:
        table = getattr(result, name)
        # A table that still agrees keeps its digits, so that the diff shows real changes only.
        is_same = (
            name in stored
            and stored[name]["columns"] == list(table.columns)
            and not any(tables.compare(table, stored[name]))
        )
        summaries[name] = (
            stored[name] if is_same else tables.summarise(table, WHOLE_CELLS, SAMPLE_ROWS)
        )
    tables.write(case.path, dict(sorted((runs | {case.run: summaries}).items())))
    return [name for name in sorted({*stored, *names}) if stored.get(name) != summaries.get(name)]


def main(names):
    def is_named(case, name):
        return f"{case.name}/".startswith(f"{name.rstrip('/')}/")

    cases = list_cases()
    if unknown := [name for name in names if not any(is_named(case, name) for case in cases)]:
        sys.exit(f"No case is named {', '.join(unknown)}. See tests/stored/cases.py")
    for case in cases:
        if names and not any(is_named(case, name) for name in names):
            continue
        if case.is_available:
            print(f"{case.name}: {', '.join(update(case)) or 'no change'}", flush=True)
        else:
            print(f"{case.name}: skipped, for want of {case.source}")


if __name__ == "__main__":
    main(sys.argv[1:])

"""The bundled and reference models give the results that they gave."""

import pytest

from tests.stored.cases import BUNDLED, list_bundled, list_reference
from tests.stored.checking import check_case

# Beside the plain cohort traces, `make test` runs these. Compiling makes the rest slow.
QUICK = {
    "bundled/sick-sicker/cohort-draws",
    "bundled/sick-sicker/micro",
    "bundled/sick-sicker/micro-draws",
    "bundled/moon/micro",
    "released/foresight/event",
    "reference/sick-sicker-age/micro",
}


def mark_case(case):
    is_quick = (case.run == "cohort" and case.model != "bundled/england") or case.name in QUICK
    return pytest.param(case, id=case.name, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("case", [mark_case(case) for case in list_bundled() + list_reference()])
def test_results_are_as_stored(case):
    check_case(case)


def test_every_bundled_model_is_stored(command):
    _, listing, _ = command("examples")
    rows = listing.split("\n\n")[0].splitlines()[2:]
    assert {row.split()[0] for row in rows if not row.startswith(" ")} == set(BUNDLED)

import hashlib
import json
from pathlib import Path

import pytest

import cohort_xlsx
import jaxsim
from cohort_xlsx.readback.libreoffice import find_soffice
from tests.manual.reader import PAGES, follow
from tests.workbook.editing import assert_outcomes, edit


@pytest.mark.skipif(not find_soffice(), reason="needs LibreOffice Calc (soffice)")
def test_the_page(command):
    def review():
        edit("review.xlsx", "review.xlsx", {"in_c_B": 9000})

    names, printed = follow("workbook.md", command, {"jaxsim verify": review})
    assert not any(errors for _, errors in printed.values())
    _, verified, ran = (out for out, _ in printed.values())
    [change] = names["edits"].changes
    assert change.startswith("c_B: 13000 -> 9000")
    assert change in verified and verified.endswith("\nVerified.\n") and change in ran

    expected = jaxsim.run(jaxsim.load("sick-sicker").with_parameters({"c_B": 9000}), scenarios="B")
    assert f"{expected.comparison.icer[1]:,.0f}" in ran
    assert_outcomes(names["path"], expected)
    for record in (
        json.loads(Path("results/sick-sicker/run.json").read_text()),
        names["result"].record,
    ):
        assert (
            record["inputs"][record["workbook"]]
            == hashlib.sha256(Path("review.xlsx").read_bytes()).hexdigest()
        )


def test_every_public_name_is_on_the_page():
    text = PAGES["workbook.md"].read_text("utf-8")
    kinds = (cohort_xlsx.Edits, cohort_xlsx.Verification)
    attributes = [name for kind in kinds for name in (*kind.__annotations__, *vars(kind))]
    names = [name for name in (*cohort_xlsx.__all__, *attributes) if name[0] != "_"]
    assert [name for name in names if f"`{name}`" not in text and f"`{name}(" not in text] == []

"""`jaxsim verify`, and the workbook's own checks, on workbooks that something is wrong with."""

import re
import zipfile
from pathlib import Path

import pytest

from cohort_xlsx.readback import libreoffice
from cohort_xlsx.readback.verification import compare_workbook
from cohort_xlsx.sheets import checks
from tests.workbook.editing import edit, verdict

pytestmark = pytest.mark.filterwarnings("ignore:.*the curve steps on")


def with_false_stored_values(path, target):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(rb"</f><v>[-\d][^<]*", b"</f><v>42", source.read(name)))
    return target


@pytest.fixture(scope="module")
def books(written, recalculate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wrong")
    edits = {
        "edited": ("tables", {"in_a": "=3/2", ("tb_moves_p", 1): 0.25, "tb_near_own_x": 2}),
        "overwritten": ("derived", {}, lambda book: book["high"].cell(12, 3, 0.5)),
        "harmless": ("derived", {"in_a": 0.15}, lambda book: book["base"].cell(9, 3, 1)),
        "invalid": ("derived", {"in_a": 0.45}),
        "reshaped": ("derived", {"in_n": 5}),
        "emptied": ("tables", {("tb_grid_x", 3): None}),
    }
    paths = {
        name: edit(written(case), folder / f"{name}.xlsx", *how)
        for name, (case, *how) in edits.items()
    }
    paths["false"] = with_false_stored_values(written("derived"), folder / "false.xlsx")
    return recalculate(paths | {name: written(name) for name in ("extreme", "wildcards")})


def verified(books, name):
    return compare_workbook(books[name].book, books[name].calculated)


def test_stored_values_count_for_nothing(books):
    assert books["false"].book.read_cell("Outcomes", 1, 3, stored=True) == 42
    assert verified(books, "false").passed


def test_edited_inputs_are_listed_and_the_engine_runs_on_them(books):
    actual = verified(books, "edited")
    assert [change.split(" -> ")[1] for change in actual.changes] == ["1.5", "0.25", "2"]
    assert actual.passed and actual.difference < 1e-12


@pytest.mark.parametrize("name", ["extreme", "wildcards", "edited"])
def test_a_workbook_that_another_program_saved_passes(books, name):
    actual = compare_workbook(books[name].calculated, books[name].calculated)
    assert (actual.overwritten, len(actual.changes), actual.passed) == (
        (),
        3 * (name == "edited"),
        True,
    )


def test_an_overwritten_formula_is_found(books):
    actual = verified(books, "overwritten")
    [message] = actual.overwritten
    assert message.startswith("'high'!C12 holds '0.5', and should be '=C11*")
    assert actual.difference > 1e-3 and actual.where.startswith("high")
    assert any(
        failed_check.startswith("Rows sum to the cohort") for failed_check in actual.failed_checks
    )


@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("invalid", "Lowest probability"),
        ("reshaped", "Locked inputs"),
        ("emptied", "Inputs that are no"),
    ],
)
def test_the_checks_fail_on_an_edit_that_is_not_valid(books, name, check):
    calculated = books[name].calculated
    failed = [
        row[0] for row in calculated.read_rows("Checks", stored=True) if row[3:4] == ("FAILED",)
    ]
    assert failed and all(failure.startswith((check, "Highest")) for failure in failed)
    assert verdict(calculated) == checks.SOME_FAILED


def test_the_command_finds_it_even_if_it_changes_no_result(books, command, monkeypatch):
    Path("b.xlsx").write_bytes(books["harmless"].book.data)
    monkeypatch.setattr(libreoffice, "recalculate", lambda *_: [books["harmless"].path])
    code, out, _ = command("verify", "b.xlsx")
    assert code == 1 and "a: 0.1 -> 0.15" in out and "'base'!C9 holds '1'" in out
    assert "Failed checks: none" in out and out.endswith("NOT verified.\n")


def test_without_libreoffice_it_says_how_to_get_it(command, written, monkeypatch):
    monkeypatch.setattr(libreoffice, "find_soffice", lambda: None)
    code, _, errors = command("verify", written("derived"))
    assert code == 2 and "libreoffice-calc" in errors

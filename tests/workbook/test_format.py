"""Workbooks outlive releases. `format_1.xlsx` is the first release's, and is never written anew."""

from pathlib import Path

import pandas as pd
import pytest

import cohort_xlsx
from cohort_xlsx.readback.opened import OpenWorkbook
from cohort_xlsx.readback.verification import compare_workbook
from jaxsim import ModelError, ModelWarning
from tests.workbook.editing import edit

FIRST = Path(__file__).with_name("format_1.xlsx")
MODEL = {
    "states": ["Well", "Sick", "Dead"],
    "dead": ["Dead"],
    "strata": {"sex": ["f", "m"]},
    "time": {"cycles": 3, "start_age": 60},
    "start": {"Well": 1},
    "parameters": {"onset": {"value": 0.2, "dist": "beta", "se": 0.02}, "price": "500 * onset"},
    "tables": {
        "life": {"data": pd.DataFrame({"age": ["0-61", "62+"], "qx": [0.1, 0.2]}), "keys": ["age"]}
    },
    "transitions": {"Well -> Sick": "onset", "* -> Dead": "life.qx * (1 + time_in_state / 9)"},
    "outcomes": {
        "cost": {"move": {"Well -> Sick": "price"}, "discount": 0.03},
        "qaly": {"state": {"Well": 1, "Sick": "if(sex == 'f', 0.6, 0.5)"}},
    },
    "scenarios": {"s": {"parameters": {"onset": 0.1}}},
    "comparison": {"thresholds": [100]},
}


def stamped(target, **stamp):
    """As another release would have written it, with a formula of its own."""

    def change(book):
        sheet = OpenWorkbook(FIRST).read_record().model_copy(update=stamp).build_sheet()
        book["Record"].cell(2, 1, sheet.constants[1, 0][0])
        book["Totals"].cell(4, 5, "=1")

    return edit(FIRST, target, {}, change)


def test_the_first_format_is_verified():
    actual = compare_workbook(OpenWorkbook(FIRST), OpenWorkbook(FIRST))
    assert (actual.passed, actual.changes, actual.overwritten) == (True, (), ())


def test_the_first_format_is_read(tmp_path):
    values = {"in_onset": 0.3, "sc_s_price": 7, "threshold_1": 9, ("tb_life_qx", 1): 0.25}
    assert cohort_xlsx.read_inputs(MODEL, edit(FIRST, tmp_path / "a.xlsx", values)).changes == (
        "onset: 0.2 -> 0.3 (draws follow the new value)",
        "price in s: '500 * onset' -> 7",
        "threshold 1: 100 -> 9",
        "life.qx[62+]: 0.2 -> 0.25",
    )


def test_a_newer_format_is_refused(tmp_path):
    path = stamped(tmp_path / "a.xlsx", format=2, version="9.0")
    message = "a.xlsx: version 9.0 wrote it in workbook format 2.*up to format 1. Upgrade"
    with pytest.raises(ModelError, match=message):
        cohort_xlsx.read_inputs(MODEL, path)
    with pytest.raises(ModelError, match=message):
        cohort_xlsx.verify(path)


def test_another_version_is_named_where_formulas_differ(tmp_path):
    book = OpenWorkbook(stamped(tmp_path / "a.xlsx", version="9.0"))
    with pytest.warns(ModelWarning, match="version 9.0 wrote this workbook"):
        assert len(compare_workbook(book, book).overwritten) == 1

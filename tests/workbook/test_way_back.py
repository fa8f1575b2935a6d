"""Edited inputs, read back into the model."""

import hashlib
import re

import openpyxl
import pandas as pd
import pytest

import calibration
import cohort_xlsx
import jaxsim
from jaxsim import ModelError, ModelWarning
from jaxsim.model import open_model
from tests.models import row, simple, value
from tests.workbook.cases import CASES
from tests.workbook.editing import edit

COLUMNS = {
    "age": ["0-4", "5+"],
    "kind": "low",
    "x": 10.0,
    "se": 1.0,
    "y": 5.0,
    "lower": 4.0,
    "upper": 6.0,
}
MODEL = simple(
    parameters={
        "plain": 1.0,
        "third": 1 / 3,
        "follows": {"value": 100, "dist": "gamma", "se": 1},
        "stale": {"value": 0.5, "dist": "beta", "alpha": 50, "beta": 50},
    },
    tables={
        "t": {
            "data": pd.DataFrame(COLUMNS | {"z": 0.5}),
            "keys": ["age"],
            "uncertain": [
                {"column": "x", "dist": "gamma", "se": "se"},
                {"column": "y", "dist": "lognormal", "ci": ["lower", "upper"], "together": True},
                {"column": "z", "dist": "beta", "alpha": 5, "beta": 5},
            ],
        }
    },
    outcomes={
        name: {"start": formula}
        for name, formula in {
            **{name: name for name in ("plain", "follows", "stale")},
            **{name: f"t.{name}" for name in "xyz"},
            "later_y": "t.y(age = 7)",
            "high": "t.kind == 'high'",
        }.items()
    },
    scenarios={"own": {"parameters": {"plain": 2.0}}},
)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    return cohort_xlsx.write(MODEL, tmp_path_factory.mktemp("exported") / "a.xlsx")


@pytest.fixture
def read(exported, tmp_path):
    return lambda *how: cohort_xlsx.read_inputs(MODEL, edit(exported, tmp_path / "b.xlsx", *how))


def test_a_workbook_as_written_changes_nothing(exported):
    model = jaxsim.load(MODEL)
    edits = cohort_xlsx.read_inputs(model, exported)
    assert (open_model(edits.model).declared, edits.changes) == (open_model(model).declared, ())
    assert (
        open_model(edits.model).digests[str(exported)]
        == hashlib.sha256(exported.read_bytes()).hexdigest()
    )


def test_edits_are_listed_and_run(read):
    edits = read(
        {"in_plain": 3, "sc_own_plain": "4,5", ("tb_t_kind", 0): "High ", ("tb_t_x", 0): 20}
    )
    assert list(edits.changes) == [
        "plain: 1 -> 3",
        "plain in own: 2 -> 4.5",
        "t.kind[0-4]: 'low' -> 'High'",
        "t.x[0-4]: 10 -> 20 (draws follow the new value)",
    ]
    result = jaxsim.run(edits.model)
    assert [value(result, name) for name in ("plain", "x", "high")] == [3, 20, 1]
    assert value(result, "plain", "own") == 4.5


def test_draws_follow_an_edit_or_else_it_is_fixed_and_that_is_said(read):
    edits = read({"in_follows": 200, "in_stale": 0.9, "tb_t_x": 30, "tb_t_y": 50, "tb_t_z": 0.1})
    notes = [re.search(r"\(([^,)]*)", change)[1] for change in edits.changes]
    follow, fixed = "draws follow the new value", "fixed in every draw"
    assert notes == [follow, fixed, follow, fixed, f"its whole column is {fixed}"]
    outcomes = jaxsim.run(edits.model, draws=400).outcomes
    for name, mean, se in [
        ("follows", 200, 1),
        ("stale", 0.9, 0),
        ("x", 30, 1),
        ("y", 50, 0),
        ("z", 0.1, 0),
    ]:
        assert row(outcomes, name).value == pytest.approx(mean, abs=se / 5 + 1e-12)
        assert row(outcomes, name).se == pytest.approx(se, abs=se / 5 + 1e-12)
    assert row(outcomes, "later_y").se > 0.3  # the row that was not edited is drawn still


def test_a_value_that_its_distribution_cannot_have_is_fixed(read):
    edits = read({"in_follows": 0, "tb_t_x": 0})
    assert all("(fixed in" in change for change in edits.changes) and edits.changes
    assert [value(jaxsim.run(edits.model), name) for name in ("follows", "x")] == [0, 0]


@pytest.mark.parametrize(("cell", "drawn"), [("tb_t_z", "own"), ("tb_t_own_z", "base")])
def test_a_column_that_an_edit_fixes_is_still_drawn_where_it_has_other_rows(cell, drawn, tmp_path):
    uncertain = [{"column": "z", "dist": "beta", "alpha": 5, "beta": 5}]
    replacement = {"data": pd.DataFrame({"z": [0.5], "y": [1]}), "together": True}
    model = simple(
        tables={"t": {"data": pd.DataFrame({"z": [0.5]}), "uncertain": uncertain}},
        outcomes={"z": {"start": "t.z"}},
        scenarios={"own": {"tables": {"t": replacement}}},
    )
    path = cohort_xlsx.write(model, tmp_path / "a.xlsx")
    edited = cohort_xlsx.read_inputs(model, edit(path, path, {cell: 0.1})).model
    assert [
        name for name, in_cycle in open_model(edited).in_cycles.items() if in_cycle.uncertain
    ] == [drawn]


def test_sensitivity_takes_the_inputs(command):
    path = cohort_xlsx.write("sick-sicker", "a.xlsx", scenarios=[])
    edit(path, path, {"in_c_B": 10_000})
    options = ("--vary", "c_B", "--no-elasticities", "--no-report", "--scenario", "B", "--out", "s")
    assert command("sensitivity", "sick-sicker", "--inputs", path, *options)[0] == 0
    assert list(pd.read_csv("s/tornado.csv").setting) == [10_000]


def test_a_value_edited_with_its_bounds_is_drawn_between_them(read):
    edits = read({"tb_t_y": 50, "tb_t_lower": 40, "tb_t_upper": 62.5})
    assert edits.changes[0].endswith("(draws follow the new value)")
    assert open_model(edits.model).in_cycles["base"].tables["t"].column(
        "upper"
    ).numbers.tolist() == [62.5, 6]


def test_a_number_may_replace_a_parameter_that_is_a_formula(written, tmp_path):
    path = edit(written("derived"), tmp_path / "b.xlsx", {"in_b": 0.3, "tb_fit_c": 0.4})
    edits = cohort_xlsx.read_inputs(CASES["derived"], path)
    assert list(edits.changes) == ["b: '2 * a + half' -> 0.3", "fit.c: 0.3 -> 0.4"]
    actual = {
        name: in_cycle.parameters for name, in_cycle in open_model(edits.model).in_cycles.items()
    }
    # `high` has a cell of its own for b, which still holds the formula.
    assert [actual[name]["b"] for name in actual] == pytest.approx([0.3, 0.5, 0.3])
    assert [actual[name]["c"] for name in actual] == [0.4, 0.4, 0.5]


def test_a_scenarios_own_table_is_edited_apart(written, tmp_path):
    path = edit(written("tables"), tmp_path / "b.xlsx", {"tb_near_own_x": 1, ("tb_short_x", 6): 7})
    edits = cohort_xlsx.read_inputs(CASES["tables"], path)
    assert list(edits.changes) == [
        "short.x[anyone, 6]: '' -> 7",
        "near.x[60] in own: 9 -> 1",
    ]
    tables = [
        in_cycle.tables["near"].column("x").numbers.tolist()
        for in_cycle in open_model(edits.model).in_cycles.values()
    ]
    assert tables == [[5, 6], [1]]


def test_what_was_set_at_export_is_a_change_from_the_model(tmp_path):
    path = cohort_xlsx.write(jaxsim.load(MODEL).with_parameters({"third": 7}), tmp_path / "a.xlsx")
    assert cohort_xlsx.read_inputs(MODEL, path).changes == ("third: 0.333333333333333 -> 7",)


def test_results_that_the_inputs_do_not_give_are_warned_of(read):
    with pytest.warns(ModelWarning, match="shows 99 for base, life_years.*jaxsim verify"):
        read({}, lambda book: book["Outcomes"].cell(2, 4, 99))


@pytest.mark.parametrize(
    ("values", "change", "message"),
    [
        ({"in_plain": None}, None, "'Inputs'!C4: the cell is empty"),
        ({"in_plain": "many"}, None, "'many' is not a number"),
        ({"in_plain": "1,234"}, None, "ambiguous. Enter it as a number"),
        ({"in_plain": "=1+1"}, None, "has no value yet"),
        ({("tb_t_x", 1): None}, None, "'Table t'!C6: the cell is empty"),
        ({"tb_t_age": "0-3"}, None, "the key is '0-3', but '0-4'"),
        (
            {},
            lambda book: book.defined_names.pop("in_plain"),
            "'in_plain' or its cell has been deleted",
        ),
        ({}, lambda book: book.remove(book["Table t"]), "'Table t' has been deleted"),
        ({}, lambda book: book["Record"].cell(2, 1, "eJw"), "is damaged"),
    ],
)
def test_bad_edits_are_refused(read, values, change, message):
    with pytest.raises(ModelError, match=f"b.xlsx: .*{message}"):
        read(values, change)


def test_other_files_and_models_are_refused(exported, tmp_path):
    (tmp_path / "text.xlsx").write_text("a,b")
    openpyxl.Workbook().save(tmp_path / "other.xlsx")
    for name, message in {
        "text": "not an xlsx",
        "other": "did not write it",
        "no": "no such file",
    }.items():
        with pytest.raises(ModelError, match=message):
            cohort_xlsx.read_inputs(MODEL, tmp_path / f"{name}.xlsx")
    with pytest.raises(ModelError, match="unknown parameter 'plain'"):
        cohort_xlsx.read_inputs(simple(), exported)


def test_a_validation_has_the_edits_and_a_calibration_refuses_them(tmp_path):
    model = simple(
        tables={"t": {"data": pd.DataFrame({"age": ["0+"], "q": 0.1}), "keys": ["age"]}},
        transitions={"Alive -> Dead": "t.q * k"},
        parameters={"k": 1},
        calibration={"free": {"k": [0, 2]}},
    )
    path = edit(cohort_xlsx.write(model, tmp_path / "a.xlsx"), tmp_path / "b.xlsx", {"tb_t_q": 0.3})
    edited = cohort_xlsx.read_inputs(model, path).model
    targets = pd.DataFrame({"cycle": [2], "measure": "survival", "value": 0.5, "n": 100})
    actual = calibration.validate(edited, targets).validation
    assert actual.predicted.item() == pytest.approx(0.7**2)
    with pytest.raises(ModelError, match=r"lack the inputs from .*b\.xlsx"):
        calibration.calibrate(edited, targets)

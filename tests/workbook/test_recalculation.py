"""LibreOffice, from nothing, against the engine: before and after inputs are edited."""

import re

import pandas as pd
import pytest

import jaxsim
from cohort_xlsx.sheets import checks
from jaxsim.formula import functions
from jaxsim.formula.random_functions import RANDOM_FUNCTIONS
from tests.workbook.cases import CASES, FUNCTIONS
from tests.workbook.editing import assert_outcomes, edit, verdict

pytestmark = pytest.mark.filterwarnings("ignore:.*(spot rate|the curve steps on)")

EDITABLE = [
    "random 0",
    "random 1",
    "random 2",
    "tables",
    "derived",
    "population with returns",
    "births every two years",
]


def new_values(name):
    given = CASES[name]["parameters"]
    return {key: given[key] * 1.09 for key in "abc" if isinstance(given.get(key), float)}


@pytest.fixture(scope="module")
def books(written, recalculate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("edited")
    paths = {name: written(name) for name in CASES}
    for name in EDITABLE:
        values = {f"in_{key}": value for key, value in new_values(name).items()}
        paths[name, "edited"] = edit(paths[name], folder / f"{name}.xlsx", values)
    return recalculate(paths)


def values_of(book):
    table = pd.read_excel(book.path, "Outcomes").query("discounted == 'no' and scenario == 'base'")
    return dict(zip(table.outcome, table.value, strict=True))


def test_the_random_models_use_every_function():
    others = {"time_in", *RANDOM_FUNCTIONS}  # in the matrix, and for patients
    assert set(re.findall(r"(\w+)\(", " ".join(FUNCTIONS))) == functions.FUNCTIONS.keys() - others


@pytest.mark.parametrize("name", CASES)
def test_results_are_the_engines(books, name):
    assert_outcomes(books[name].path, jaxsim.run(CASES[name]))
    assert verdict(books[name].calculated) == checks.PASSED


@pytest.mark.parametrize("name", EDITABLE)
def test_results_follow_edits(books, name):
    model = jaxsim.load(CASES[name])
    if name == "derived":  # which would warn that a scenario keeps its own value
        model = jaxsim.load(
            CASES[name] | {"parameters": CASES[name]["parameters"] | new_values(name)}
        )
    else:
        model = model.with_parameters(new_values(name))
    book = books[name, "edited"]
    assert_outcomes(book.path, jaxsim.run(model))
    assert values_of(book) != values_of(books[name])
    assert verdict(book.calculated) == checks.PASSED_EDITED


@pytest.mark.parametrize("name", CASES)
def test_every_formula_stores_the_value_that_it_recalculates_to(books, name):
    book, calculated, wrong = books[name].book, books[name].calculated, []
    for sheet in pd.ExcelFile(books[name].path).sheet_names:
        for row, cells in enumerate(book.read_rows(sheet, stored=True)):
            for column, stored in enumerate(cells):
                actual = calculated.read_cell(sheet, row, column, stored=True)
                if isinstance(stored, int | float) and isinstance(actual, int | float):
                    is_same = abs(stored - actual) <= 1e-9 * max(1, abs(actual))
                else:
                    is_same = stored == actual or (stored == "#N/A" and str(actual).startswith("#"))
                if not is_same:
                    wrong.append((sheet, row, column, stored, actual))
    assert wrong[:5] == []


def test_signs_and_powers_keep_the_precedence_of_mathematics(books):
    actual = values_of(books["precedence"])
    assert (
        (actual["sign"], actual["tower"])
        == (actual["live_sign"], actual["live_tower"])
        == (-4, 512)
    )
    assert (actual["bracket"], actual["truth"], actual["least"], actual["nothing"]) == (4, 1, 1, 1)


def test_names_that_look_like_cells(books):
    assert values_of(books["names"])["x"] == pytest.approx(2 * 3 * 5 * 7 * 11 * 13 * 17)


def test_text_is_looked_up_without_wildcards(books):
    weights = [0.9**cycle * (0.5 if cycle in (0, 10) else 1) for cycle in range(11)]
    prices = [8, 8, 1, 1, 4, 4, 16, 16, 32, 32, 32]
    actual = values_of(books["wildcards"])
    assert actual["x"] == pytest.approx(sum(map(float.__mul__, weights, prices)))
    assert actual["y"] == pytest.approx(sum(weights[:2]))


def test_a_gompertz_curve_of_shape_0_is_exponential(books):
    actual = values_of(books["curves at their edges"])
    chance = 1 - 2.718281828459045**-0.7
    assert actual["flat"] == pytest.approx(chance * actual["life_years"], rel=1e-12)
    assert actual["nearly"] == pytest.approx(actual["flat"], rel=1e-10)


def test_a_monthly_age_reaches_a_band_on_time(books):
    weights = [0.9**cycle / 12 * (0.5 if cycle in (0, 40) else 1) for cycle in range(41)]
    actual = values_of(books["months"])
    expected = sum(weights[:6]) + 10 * sum(weights[6:18]) + 100 * sum(weights[18:])
    assert (actual["x"], actual["shifted"]) == pytest.approx((expected, expected))
    assert actual["old"] == pytest.approx(sum(weights[18:]))

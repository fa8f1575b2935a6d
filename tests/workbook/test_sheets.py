"""What a workbook holds as it is written. None of this needs LibreOffice."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import cohort_xlsx
import jaxsim
from cohort_xlsx import export
from cohort_xlsx.sheets.results import Runs
from jaxsim import ModelError
from tests.models import illness, pick, simple
from tests.workbook.cases import CASES, LONG
from tests.workbook.editing import assert_outcomes, load, named

pytestmark = pytest.mark.filterwarnings("ignore:.*(spot rate|the curve steps on)")

# All are in Excel 2007 under these names, so none takes the prefix _xlfn, and none is volatile.
PLAIN_FUNCTIONS = {
    *("ABS", "AND", "COUNT", "EXP", "GAMMADIST", "GAMMALN", "IF", "IFERROR", "INDEX", "INT", "LN"),
    *("MATCH", "MAX", "MIN", "MOD", "NA", "NORMSDIST", "NOT", "OR", "ROUND", "SINH", "SQRT", "SUM"),
    *("SUMPRODUCT", "VLOOKUP", "NORMSINV"),
}


def cells(sheet):
    return [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]


def columns(path, sheet):
    """A trace's stored values, by section and label."""
    table = pd.read_excel(path, sheet, header=None)
    keys = zip(table.iloc[5].ffill(), table.iloc[6], strict=True)
    return {key: table.iloc[8:, n].to_numpy() for n, key in enumerate(keys)}


@pytest.mark.parametrize("name", CASES)
def test_formulas_keep_within_what_excel_takes(written, name):
    with zipfile.ZipFile(written(name)) as archive:
        text = "".join(archive.read(n).decode() for n in archive.namelist() if "worksheets/s" in n)
    assert "<f " not in text  # as an array formula would start
    formulas = re.findall(r"<f>([^<]*)</f><v>[^<]+</v>", text)
    assert len(formulas) == text.count("<f>") > 0
    for formula in set(formulas):
        bare = re.sub(r"\"[^\"]*\"|'[^']*'", "", formula)
        assert set(re.findall(r"([\w.]+)\(", bare)) <= PLAIN_FUNCTIONS
        assert len(formula) < 2500
    longest = max(formulas, key=lambda text: text.count("("))
    assert np.cumsum([(character == "(") - (character == ")") for character in longest]).max() < 64


@pytest.mark.parametrize("name", ["cohort", "population"])
def test_the_only_constants_are_inputs_and_the_engines_values(written, name):
    for sheet in load(written(name)):
        numbers = [cell.coordinate for cell in cells(sheet) if cell.data_type == "n"]
        assert bool(numbers) == (sheet.title in ("Inputs", "Engine")), sheet.title


def test_a_named_formula_has_a_column_that_others_read(tmp_path):
    model = illness(
        time={"cycles": 60},
        parameters={"r": 0.1},
        formulas={"p_die": "prob(r * age)"},
        transitions={"* -> Dead": "p_die", "Well -> Sick": "0.2 * (1 - p_die)"},
    )
    sheet = load(cohort_xlsx.write(model, tmp_path / "a.xlsx"))["base"]
    letter = {cell.value: cell.column_letter for cell in sheet[7]}
    assert sheet[f"{letter['p_die']}8"].value == "prob(r * age)"
    assert sheet[f"{letter['p_die']}10"].value.startswith(f"=1-EXP(-(in_r*{letter['Age']}10)*$")
    assert sheet[f"{letter['Well → Sick']}10"].value == f"=0.2*(1-{letter['p_die']}10)"
    assert sheet.freeze_panes == "C9"
    assert sheet.print_title_rows == "$1:$8"


def test_inputs_look_different_and_those_that_shape_the_sheets_are_locked(written):
    book = load(written("derived"))
    [free], [cycles] = named(book, "in_a"), named(book, "in_n")
    assert (free.value, free.protection.locked, free.font.color.rgb) == (0.1, False, "FF0000FF")
    assert cycles.protection.locked and book["Inputs"].protection.sheet
    assert cycles.offset(0, 4).value.startswith("Locked: it shapes the sheets")
    assert named(book, "sc_high_b")[0].value.startswith("=2*sc_high_a+")
    assert not book["base"].protection.sheet  # which would turn off Trace Precedents


def test_a_column_of_a_table_that_shapes_the_sheets_is_locked(tmp_path):
    table = {"data": pd.DataFrame({"n": [4], "p": [0.1]})}
    model = simple(tables={"t": table}, time={"cycles": "t.n"}, transitions={"* -> Dead": "t.p"})
    book = load(cohort_xlsx.write(model, tmp_path / "a.xlsx"))
    assert [named(book, f"tb_t_{column}")[0].protection.locked for column in "np"] == [True, False]


def test_long_and_colliding_sheet_names_stay_apart(written):
    names = pd.ExcelFile(written("names")).sheet_names
    assert len({name.casefold() for name in names}) == len(names)
    assert all(len(name) <= 31 and not set(name) & set("[]:*?/\\'") for name in names)
    assert sum(name.startswith(LONG[:10]) for name in names) == 2


def test_text_stays_text(written):
    book = load(written("text"))
    kinds = {}
    for cell in (cell for sheet in book for cell in cells(sheet)):
        kinds.setdefault(str(cell.value).strip(), set()).add(cell.data_type)
    for text in ("=1+1", '=HYPERLINK("x")', "@SUM(1)", "=cmd", "<r>b&</r>", "Sheet1!A1"):
        assert kinds[text] == {"s"}


def test_charts_read_the_trace(written):
    with zipfile.ZipFile(written("cohort")) as archive:
        charts = [archive.read(n).decode() for n in archive.namelist() if "charts/chart" in n]
    assert sum("Survival" in chart for chart in charts) == 2
    assert sum("Prevalence" in chart for chart in charts) == 6
    assert all(re.search(r"<c:yVal><c:numRef><c:f>'\w+ (fe)?male'!", chart) for chart in charts)


@pytest.mark.parametrize(
    "name", ["cohort", "population with returns", "births every two years", "births every quarter"]
)
def test_traces_are_the_engines(name):
    result = jaxsim.run(CASES[name])
    trace = result.trace
    for scenario, sheets in export.build(Runs(result, {})).sheets_by_scenario.items():
        for page, trace_columns, people, *_ in sheets.strata:
            for state in trace_columns.living:
                expected = pick(
                    trace, scenario=scenario, state=trace_columns.names[state], **page.levels
                )
                actual = (trace_columns.shares[state].values * people.weight.values)[page.present]
                assert actual == pytest.approx(expected.people.to_numpy(), rel=1e-12)


@pytest.mark.parametrize("name", ["population", "births every two years"])
def test_results_by_year_are_the_engines(written, name):
    result = jaxsim.run(CASES[name])
    for (scenario, sex), table in result.population.groupby(["scenario", "sex"]):
        actual = columns(written(name), f"{scenario} {sex}")
        for (ages, state), rows in table.groupby(["ages", "state"]):
            view = {"all": "", "standardised": ": standardised"}.get(ages, f": ages {ages}")
            if ages != "[0,5)":  # the one band of all ages is not repeated
                assert actual[f"Prevalence{view}", state] == pytest.approx(
                    rows.prevalence.to_numpy()
                )
        crude = pick(table, ages="all").groupby("cycle").people.sum()
        assert actual["People in each state", "Alive"] == pytest.approx(crude.to_numpy())
    costs = pick(result.outcomes_by_cycle, scenario="base", sex="all", outcome="cost").total
    assert columns(written(name), "base all")["Outcomes, undiscounted", "cost"] == pytest.approx(
        costs.to_numpy()
    )


def test_totals_and_differences_are_the_engines(written):
    result, table = (
        jaxsim.run(CASES["population"]),
        pd.read_excel(written("population"), "Totals", header=2),
    )
    assert table.total.to_numpy() == pytest.approx(result.totals.value.to_numpy())
    changes = table[table.scenario != "base"]
    assert changes["per person, less base"].to_numpy() == pytest.approx(
        result.differences.value.to_numpy()
    )
    assert changes["total, less base"].to_numpy() == pytest.approx(
        result.differences.total.to_numpy()
    )


def test_draws_and_people_are_pasted_as_values(command):
    options = ("--scenario", "B", "--draws", 30, "--people", 500, "--seed", 4, "--set", "c_H=1")
    assert command("excel", "sick-sicker", *options, "--out", "a.xlsx")[0] == 0
    model = jaxsim.load("sick-sicker").with_parameters({"c_H": 1})
    assert_outcomes("a.xlsx", jaxsim.run(model, scenarios="B"))
    drawn = jaxsim.run(model, scenarios="B", draws=30, seed=4)
    simulated = jaxsim.run(model, scenarios="B", engine="micro", people=500, seed=4)
    table = pd.read_excel("a.xlsx", "Engine", header=2)
    assert table["30 draws, seed 4: upper"].to_numpy() == pytest.approx(
        drawn.outcomes.upper.to_numpy()
    )
    assert table["500 people, seed 4: value"].to_numpy() == pytest.approx(
        simulated.outcomes.value.to_numpy()
    )
    pasted = columns("a.xlsx", "B")["Pasted values: 30 draws, seed 4", "S1: lower"]
    assert pasted == pytest.approx(pick(drawn.trace, scenario="B", state="S1").lower.to_numpy())


def test_a_whole_number_can_show_the_fraction_that_an_edit_gives_it(tmp_path):
    model = simple(parameters={"a": 0}, outcomes={"x": {"start": "a"}})
    book = load(cohort_xlsx.write(model, tmp_path / "a.xlsx", draws=0))
    assert (book["Outcomes"]["B4"].value, book["Outcomes"]["D4"].number_format) == ("x", "General")
    assert book["Engine"].max_column == 6  # no draws, so nothing is pasted


def test_a_move_that_nobody_makes_needs_no_value(tmp_path):
    moves = pd.DataFrame({"state": ["Well", "Sick"], "to": ["Sick", "Well"], "p": [0.1, 0]})
    model = illness(
        tables={
            "moves": {"data": moves, "keys": ["state", "to"]},
            "price": {"data": pd.DataFrame({"state": ["Well"], "x": [7]}), "keys": ["state"]},
        },
        transitions={"* -> *": "moves.p"},
        outcomes={"x": {"move": {"* -> *": "price.x"}}},
    )
    assert_outcomes(cohort_xlsx.write(model, tmp_path / "a.xlsx"), jaxsim.run(model))


def test_the_bundled_population_stores_the_engines_results():
    result = jaxsim.run("us-adults", scenarios="combined")
    actual, expected = export.build(Runs(result, {})).results.values.values(), result.outcomes.value
    assert [block.values.item() for block in actual] == pytest.approx(expected.tolist(), rel=1e-9)


def test_the_same_model_gives_the_same_file(written, tmp_path):
    assert (
        cohort_xlsx.write(CASES["tables"], tmp_path / "a.xlsx").read_bytes()
        == written("tables").read_bytes()
    )


def test_a_workbook_that_is_open_in_excel_is_left_as_it_was(command, tmp_path):
    (tmp_path / "a.xlsx").write_text("mine")
    (tmp_path / "~$a.xlsx").touch()
    code, _, errors = command("excel", "sick-sicker", "--scenario", "base", "--out", "a.xlsx")
    assert code == 2 and "open in a spreadsheet" in errors
    assert (tmp_path / "a.xlsx").read_text() == "mine"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("model", "file", "message"),
    [
        (simple(), "a.xls", "ends in .xlsx"),
        (
            simple(strata={"n": list("abcdefghij")}, scenarios={f"s{n}": {} for n in range(10)}),
            "a.xlsx",
            "110 traces.*--scenario",
        ),
        (
            simple(time={"cycles": 9000}, transitions={"* -> Dead": "time_in_state / 1e5"}),
            "a.xlsx",
            "too large.*longer cycles",
        ),
        (
            simple(outcomes={"x": {"start": "exp(-1 / time)"}}),
            "a.xlsx",
            "cannot repeat.*infinity.*exp",
        ),
        (simple(transitions={"* -> Dead": 1.5}), "a.xlsx", "1.5"),
    ],
)
def test_refusals(model, file, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        cohort_xlsx.write(model, tmp_path / file)
    assert not list(tmp_path.iterdir())


def test_a_table_of_the_model_is_not_overwritten(tmp_path):
    pd.DataFrame({"p": [0.1]}).to_excel(table := tmp_path / "table.xlsx", index=False)
    with pytest.raises(ModelError, match="is an input"):
        cohort_xlsx.write(simple(tables={"t": {"file": table}}), table)

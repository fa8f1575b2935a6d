"""The reference models, recalculated before and after edits."""

import pandas as pd
import pytest

import cohort_xlsx
import jaxsim
from cohort_xlsx.sheets import checks
from tests.models import value
from tests.workbook.editing import assert_outcomes, edit, verdict

EDITS = {
    "moon": {"as_published": 0, "discount_rate": 0.03},
    "sick-sicker": {"r_HS1": 0.2, "c_B": 9000},
    "sick-sicker-age": {"by_time_sick": 1},
    "relative-survival": {"p_mets": 0.124396, "p_die": 0.048108},
}


@pytest.fixture(scope="module")
def books(shared, recalculate, tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("reference"), {}
    for name, values in EDITS.items():
        paths[name] = path = cohort_xlsx.write(shared / "models" / name, folder / f"{name}.xlsx")
        if name == "moon":  # whose every scenario would take openpyxl long to save
            path = cohort_xlsx.write(shared / "models" / name, folder / "base.xlsx", scenarios=[])
        cells = {f"in_{key}": number for key, number in values.items()}
        paths[name, "edited"] = edit(path, folder / f"{name} edited.xlsx", cells)
    return recalculate(paths)


def test_every_reference_model_that_has_a_trace_is_here(shared):
    for path in shared.glob("models/*/model.toml"):
        if path.parent.name not in EDITS:
            with pytest.raises(jaxsim.ModelError):
                jaxsim.run(path, engine="cohort")


@pytest.mark.parametrize("name", EDITS)
def test_results_are_the_engines_before_and_after_edits(shared, books, name):
    model = jaxsim.load(shared / "models" / name)
    assert_outcomes(books[name].path, jaxsim.run(model))
    assert verdict(books[name].calculated) == checks.PASSED
    after = jaxsim.run(model.with_parameters(EDITS[name]), scenarios=[] if name == "moon" else None)
    assert_outcomes(books[name, "edited"].path, after)
    assert verdict(books[name, "edited"].calculated) == checks.PASSED_EDITED


def test_flipping_the_switch_gives_the_life_years_of_moons_r_package(shared, books):
    table = pd.read_excel(books["moon", "edited"].path, "Outcomes")
    years = table.query("outcome == 'life_years' and discounted == 'no'").value[:2]
    assert years.tolist() == pytest.approx([81.494375, 78.280801], abs=1e-6)
    edits = cohort_xlsx.read_inputs(shared / "models" / "moon", books["moon", "edited"].path)
    assert [change.split(":")[0] for change in edits.changes] == list(EDITS["moon"])[::-1]
    result = jaxsim.run(edits.model, scenarios=[])
    assert value(result, "life_years", sex="female") == pytest.approx(81.494375, abs=1e-6)


@pytest.mark.parametrize(
    ("book", "icers"),
    [
        ("sick-sicker", [72988, 125764]),
        ("sick-sicker-age", [65288, 104461]),
        (("sick-sicker-age", "edited"), [75678, 88668]),
    ],
)
def test_the_published_icers(books, book, icers):
    table = pd.read_excel(books[book].path, "Comparison", header=2).set_index("scenario")
    assert table.ICER[["B", "AB"]].tolist() == pytest.approx(icers, abs=0.5)
    assert table.status["A"] == "dominated"

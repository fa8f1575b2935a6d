"""Disease models as proportional multistate life tables."""

import openpyxl
import pytest

import cohort_xlsx
from jaxsim.passes import cycles
from tests.matrix.models import build_model, list_singles, write_model
from tests.matrix.refusals import ON_THE_COHORT, list_refusals

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")


def test_a_size_is_read_at_the_age_of_entry_and_not_where_the_warm_up_begins(tmp_path):
    model = {"states": ["Alive"], "start": {"Alive": 1}, "population": {"size": "100 + age"}}
    model |= {"time": {"cycles": 2, "start_age": 20, "warm_up_from": 0}, "rates": {}}
    path = cohort_xlsx.write(model, tmp_path / "model.xlsx")
    totals = openpyxl.load_workbook(path, data_only=True)["Totals"]
    assert 2 * 120 in {value for row in totals.values for value in row}


@pytest.mark.slow
def test_a_time_since_an_event_that_only_the_last_row_reaches(tmp_path, soffice):
    model = write_model(build_model(["tables", "condition_clock"]), tmp_path)
    assert cohort_xlsx.verify(cohort_xlsx.write(model, tmp_path / "model.xlsx")).passed


@pytest.mark.parametrize(
    "feature",
    [
        f
        for [f] in list_singles()
        if not any(list_refusals([f], x) for x in [("excel",), *ON_THE_COHORT])
    ],
)
def test_each_feature_can_be_a_life_table(feature, tmp_path, monkeypatch):
    """Writing holds the value of each result's formula against the engine."""
    monkeypatch.setattr(cycles, "_is_too_large", lambda _: True)
    path = cohort_xlsx.write(write_model(build_model([feature]), tmp_path), tmp_path / "model.xlsx")
    assert "main life table" in str(
        list(openpyxl.load_workbook(path, read_only=True)["Guide"].values)
    )

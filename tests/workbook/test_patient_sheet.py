"""The workbook of a model whose people have their own variables."""

import openpyxl
import pytest

import cohort_xlsx
from cohort_xlsx.patients.book import STORED, PatientBook, store_patients
from jaxsim.model import open_model
from tests.matrix.models import build_model, list_singles, write_model

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")

TOGETHER = [
    (
        "several_moves",
        "event_counts",
        "remission",
        "forced",
        "time_in",
        "one_off_values",
        "count_life_table",
    ),
    (
        "transitions",
        "lasts",
        "capacity",
        "lasting_effect",
        "attributes",
        "strata",
        "report_from",
        "each_cycle",
    ),
    ("ages", "fatality", "event_counts", "uptake", "records", "tables", "changing_discount"),
]


def list_cases():
    yield from (pytest.param(features, id="+".join(features[:3])) for features in TOGETHER)
    yield from (
        pytest.param(single, id=single[0], marks=[pytest.mark.slow, pytest.mark.exhaustive])
        for single in list_singles()
        if single != ("warm_up",)
    )


@pytest.mark.parametrize("features", list(list_cases()))
def test_every_stored_life_is_the_engines(features, tmp_path, quick_compiling):
    model = open_model(write_model(build_model([*features, "variables"]), tmp_path))
    lives = store_patients(model, None, 2000, 1)
    assert len({tuple(life) for life in lives["base"].history["state"]}) > 3
    for patient in range(1, STORED + 1):
        assert PatientBook(model, lives, {}, overflow_safe=False, patient=patient).gap < 1e-9, (
            patient
        )


def test_another_patient_and_an_edit_are_verified(tmp_path, soffice, quick_compiling):
    sections = build_model(["variables", "scenarios", "recurrence", "records"])
    sections["variables"]["luck"] = {
        "start": "random_uniform(1, 2)",
        "next": "random_normal(luck, care_cost / 1000) + random_event(0.3)",
    }
    path = cohort_xlsx.write(write_model(sections, tmp_path), tmp_path / "model.xlsx", people=2000)
    book = openpyxl.load_workbook(path)
    for name, value in {"set_patient": 7, "in_care_cost": 800}.items():
        [(sheet, cell)] = book.defined_names[name].destinations
        book[sheet][cell] = value
    book.save(path)
    verification = cohort_xlsx.verify(path)
    assert (
        verification.passed and len(verification.changes) == 1 and "patient 7" in verification.where
    )
    book["Life base"]["F10"] = 0.123
    book.save(path)
    assert "'Life base'!F10" in cohort_xlsx.verify(path).overwritten[0]

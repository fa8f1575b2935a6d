"""Rates and conditions on the engines that have cycles, in the workbook and in calibration."""

import numpy as np
import pandas as pd
import pytest

import calibration
import cohort_xlsx
import jaxsim
from tests.diseases.cases import assert_near, comorbid, illness_death, rated
from tests.models import pick, value


def after_one_cycle(model, scenario="base"):
    trace = pick(jaxsim.run(model).trace, cycle=1, scenario=scenario)
    return trace.set_index("state").people


def test_rates_share_the_chance_of_leaving():
    model = illness_death(time={"cycles": 2, "cycle_years": 0.1})
    model["interventions"] = {"half": {"kind": "transitions", "ratio": {"Well -> Sick": 0.5}}}
    model["scenarios"] = {"half": {"apply": ["half"]}}
    for scenario, rate in (("base", 0.2), ("half", 0.1)):
        people, total = after_one_cycle(model, scenario), rate + 0.05
        assert people["Sick"] == pytest.approx(rate / total * -np.expm1(-total / 10), rel=1e-12)
        assert people["Well"] == pytest.approx(np.exp(-total / 10), rel=1e-12)


def test_rates_of_zero_and_of_certain_death():
    model = illness_death(4, rates={"Well -> Sick": 0, "* -> Dead": "rate(age >= 3)"})
    alive = pick(jaxsim.run(model).trace, state="Well").people
    assert alive.tolist() == [1, 1, 1, 1, 0]


def test_the_microsimulation_runs_the_joint_states():
    model = rated(years=10, conditions={"c": {"onset": 0.05, "fatality": 0.2, "mortality": 0.02}})
    exact = value(jaxsim.run(model), "deaths_c")
    assert_near(jaxsim.run(model, engine="micro"), "deaths_c", exact)


def test_the_workbook_runs_the_joint_states(tmp_path):
    model = comorbid(time={"cycles": 3, "start_age": 50})
    cohort_xlsx.write(model, tmp_path / "model.xlsx")
    sheet = pd.read_excel(tmp_path / "model.xlsx", "Outcomes")
    assert sheet.value.to_numpy() == pytest.approx(jaxsim.run(model).outcomes.value, rel=1e-9)


def test_calibration_fits_a_hazard_to_incidence_and_another_to_prevalence():
    model = rated(
        {"Alive -> Dead": 0.01},
        time={"cycles": 100, "cycle_years": 0.1},
        parameters={"a": 0.02, "b": 0.02},
        conditions={"one": {"onset": "a", "fatality": 0.3}, "two": {"onset": "b"}},
        calibration={"free": {"a": [0.001, 0.2], "b": [0.001, 0.2]}},
    )
    rows = [
        (50, "incidence", "one", 0.05),
        (100, "prevalence", "two", 1 - np.exp(-0.8)),
    ]
    targets = pd.DataFrame(rows, columns=["cycle", "measure", "state", "value"]).assign(se=0.001)
    fitted = calibration.calibrate(model, targets, starts=1).estimates.value
    assert fitted.to_numpy() == pytest.approx([0.05, 0.08], rel=0.02)

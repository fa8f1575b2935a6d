"""The estimators on real surveys."""

import numpy as np
import pandas as pd
import pytest

import jaxsim
from calibration import estimate_cross_sections, estimate_hazard, estimate_trend
from calibration.estimators.panel.estimate import METHODS, estimate_panel
from jaxsim import ModelError

POOLED = {("NW", "OW"): 0.137, ("OW", "OB"): 0.140, ("OW", "NW"): 0.130, ("OB", "OW"): 0.114}
RISK_FACTORS = {
    "bmi": [20, 25, 27, 30],
    "tchol_mgdl": [200, 240],
    "sbp": [120, 140, 160],
    "smoking": {0: "never", 2: "current", 1: "former"},
}


@pytest.mark.parametrize("method", METHODS)
def test_nlsy97_gives_the_pooled_rates_and_a_running_model(shared, method, log):
    files = sorted((shared / "data").glob("panel_nlsy97_*.csv"))
    states = {"value": "bmi", "cuts": [25, 30], "states": ["NW", "OW", "OB"]}
    result = estimate_panel(
        files, **states, method=method, ages=[20, 99], resamples=10, compare=False
    )
    assert log(result)["pairs"] == 57_524
    table = result.transitions
    sums = table.assign(moves=table.p * table.n).groupby(["state", "to"])[["moves", "n"]].sum()
    pooled = (sums.moves / sums.n)[list(POOLED)]
    np.testing.assert_allclose(pooled, list(POOLED.values()), atol=0.0006)
    obese = jaxsim.run(result.model).trace.query("state == 'OB' and age == 30")
    assert obese.prevalence.between(0.28, 0.4).all()
    if method == "survival":
        moon = pd.read_csv(shared / "models/moon/survival_fits.csv")
        assert list(result.survival_fits) == list(moon)


def test_nhanes_in_180_states_is_reproduced_by_the_cohort_engine(shared):
    files = sorted((shared / "data").glob("nhanes_*.csv"))
    ages = range(20, 81, 5)
    result = estimate_cross_sections(files, variables=RISK_FACTORS, age_bands=ages, weight="wt_mec")
    survey = (
        pd.concat(map(pd.read_csv, files)).dropna(subset=[*RISK_FACTORS]).query("20 <= age < 80")
    )
    state = survey.smoking.map({0: 0, 2: 1, 1: 2})
    for name, stride in (("sbp", 3), ("tchol_mgdl", 12), ("bmi", 36)):
        state += stride * np.digitize(survey[name], RISK_FACTORS[name])
    sums = survey.groupby(["sex", survey.age // 5, state]).wt_mec.sum().unstack(fill_value=0)
    expected = sums.reindex(columns=range(180), fill_value=0).div(sums.sum(axis=1), axis=0)
    for sex, trace in jaxsim.run(result.model).trace.groupby("sex"):
        np.testing.assert_allclose(
            trace.prevalence, expected.loc[sex].to_numpy().ravel(), atol=1e-12
        )


def test_never_smokers_in_nhanes_need_the_repair(shared):
    options = {"variables": {"smoking": RISK_FACTORS["smoking"]}, "age_bands": range(20, 81, 5)}
    options |= {"weight": "wt_mec", "forbid": ["* -> never"], "resamples": 0}
    file = shared / "data/nhanes_2013_2014.csv"
    with pytest.raises(ModelError, match="'never' rises from"):
        estimate_cross_sections(file, **options)
    table = estimate_cross_sections(file, **options, repair=["never"]).cross_sections
    assert table.query("state == 'never'").groupby("sex").predicted.diff().max() < 1e-12


def test_obesity_in_england_rises_within_its_intervals(shared):
    states = {"healthy": ["pct_underweight", "pct_healthy"], "overweight": "pct_overweight"}
    declared = {
        "file": shared / "data/england_hse_bmi_1993_2022.csv",
        "columns": {"age": "age_group", "n": "n_unweighted"},
        "states": states | {"obese": "pct_obese_30plus"},
        "percent": True,
        "leave_out": {"sex": "both", "measured": 0},
    }
    table = estimate_trend(declared, until=2050).prevalence
    np.testing.assert_allclose(table.groupby(["sex", "age", "year"]).value.sum(), 1)
    assert ((table.lower < table.value) & (table.value < table.upper)).all()
    assert table.query("state == 'obese'").groupby(["sex", "age"]).value.diff().min() > 0


def test_incidence_in_england_keeps_its_total(shared):
    file = shared / "data/primetime_england_disease_rates.csv"
    actual = estimate_hazard(file, method="poisson").hazards.set_index(["disease", "sex"])
    assert actual.family["cancerBreast", "male"] == "none"
    np.testing.assert_allclose(actual.predicted_to_observed.dropna(), 1, atol=0.01)
    assert actual.r2[["ihd", "stroke", "diabetes"]].min() > 0.95

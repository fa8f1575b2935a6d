"""No column or option is ignored in silence."""

import numpy as np
import pandas as pd
import pytest

import calibration
from jaxsim import ModelError, ModelWarning

ROWS = np.arange(120)
RECORDS = pd.DataFrame({"id": ROWS // 2, "age": 60 + ROWS % 2})
RECORDS["state"] = np.where(ROWS % 5 < 2, "a", "b")
RATES = pd.DataFrame({"age": [40, 50, 60, 70], "incidence": [0.01, 0.02, 0.04, 0.08]})
SHARES = pd.DataFrame({"state": "a", "value": [0.2, 0.3], "n": 100})
ESTIMATORS = {
    "panel": (calibration.estimate_panel, RECORDS, {"value": "state", "resamples": 0}),
    "prevalence": (
        calibration.estimate_prevalence,
        RECORDS.drop(columns="age"),
        {"value": "state"},
    ),
    "records": (
        calibration.estimate_cross_sections,
        RECORDS.drop(columns="id"),
        {"variables": {"state": ["a", "b"]}, "resamples": 0},
    ),
    "two-part": (calibration.estimate_two_part, RECORDS.assign(cost=ROWS % 7), {"value": "cost"}),
    "hazard": (calibration.estimate_hazard, RATES, {}),
    "trend": (calibration.estimate_trend, SHARES.assign(year=[2000, 2001]), {"until": 2002}),
    "targets": (calibration.estimate_cross_sections, SHARES.assign(age=[20, 21]), {"resamples": 0}),
}


def estimate(name, columns=None, **more):
    estimator, data, options = ESTIMATORS[name]
    added = {column: np.resize(cells, len(data)) for column, cells in (columns or {}).items()}
    return estimator(data.assign(**added), **options | more)


@pytest.mark.parametrize("name", ["panel", "prevalence", "records", "two-part", "hazard"])
def test_unread_columns_are_named(name):
    assert not any("not used" in note for note in estimate(name).notes)
    assert "these columns of the DataFrame are not used: 'se'" in estimate(name, {"se": 1}).notes
    with pytest.warns(ModelWarning, match="the column 'scenario' is not used"):
        estimate(name, {"scenario": [1, 2]})


@pytest.mark.parametrize("column", ["died", "age_at_death", "count", "sample_weight"])
def test_a_panel_warns_of_deaths_counts_and_weights_in_other_columns(column):
    with pytest.warns(ModelWarning, match=f"the column '{column}' is not used"):
        estimate("panel", {column: [0, 1]})


@pytest.mark.parametrize("name", ["trend", "targets"])
@pytest.mark.parametrize("column", ["scenario", "among"])
def test_targets_are_of_one_population(name, column):
    with pytest.raises(ModelError, match=f"the column '{column}' has x, y"):
        estimate(name, {column: ["x", "y"]})
    assert f"every row has {column} = x" in " ".join(estimate(name, {column: "x"}).notes)


@pytest.mark.parametrize("name", ["trend", "targets"])
def test_the_warnings_of_a_targets_file_are_passed_on(name):
    with pytest.warns(ModelWarning, match="the column 'lower' is ignored"):
        estimate(name, {"lower": 0.1})


@pytest.mark.parametrize(
    ("name", "options", "note"),
    [
        ("panel", {"span": 0.5}, "'span' has no effect"),
        ("panel", {"age_cuts": [61]}, "'age_cuts' has no effect"),
        ("panel", {"nearest": True}, "'nearest' has no effect"),
        ("panel", {"all_deaths": False}, "'all_deaths' has no effect"),
        ("prevalence", {"units": "imperial"}, "'units' has no effect"),
        ("prevalence", {"rename": {"W": "women"}}, "no stratum has the level 'W'"),
        ("two-part", {"degree": 2, "age_bands": [60, 70]}, "'degree' has no effect"),
    ],
)
def test_options_without_effect_are_named(name, options, note):
    assert note in " ".join(estimate(name, **options).notes)


def test_a_stratum_without_rates_is_no_hazard_of_zero():
    data = pd.concat([RATES.assign(sex="F"), RATES.assign(sex="M", incidence=np.nan)])
    with pytest.raises(ModelError, match="there is no rate for sex = M"):
        calibration.estimate_hazard(data)


def test_empty_rates_get_a_warning():
    with pytest.warns(ModelWarning, match="1 rates are empty"):
        estimate("hazard", {"incidence": [np.nan, 0.02, 0.04, 0.08]})


def test_a_low_percentile_of_bmi_is_no_impossible_bmi():
    data = pd.DataFrame({"bmi_percentile": np.arange(100)})
    result = calibration.estimate_prevalence(data, value="bmi_percentile", cuts=[85])
    assert result.targets.value.tolist() == pytest.approx([0.85, 0.15])


def test_a_longer_cycle_warns_of_a_clock_that_it_does_not_move():
    table = pd.DataFrame({"year": [2000, 2001], "state": "a", "to": "b", "p": [0.1, 0.2]})
    with pytest.warns(ModelWarning, match="'year' does not move on"):
        calibration.convert_cycle(table, from_years=1, cycle_years=2)

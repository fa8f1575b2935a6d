"""Validation, and through it what each measure means."""

import numpy as np
import pandas as pd
import pytest

import calibration
import jaxsim
from jaxsim import ModelError, ModelWarning
from tests.calibration.models import chain, chain_survey, town


def forecast(model, **target):
    return calibration.validate(
        model, pd.DataFrame([{"value": 0.5, **target}])
    ).validation.predicted[0]


def dying(**time):
    return {
        "states": ["Alive", "Ill", "Dead"],
        "dead": ["Dead"],
        "time": {"start_age": 50, "end_age": 60, **time},
        "start": {"Alive": 1},
        "transitions": {"* -> Dead": "prob(0.1)", "Alive -> Ill": 0.01},
    }


def test_errors_follow_the_thesis():
    exact = chain_survey(0.1, 0.1)
    factors = np.where(exact.state == "Ill", np.repeat([0.8, 1.25, 0.5], 3), 1)
    errors = calibration.validate(chain(), exact.assign(value=exact.value * factors)).errors
    errors, ill = errors.set_index("state"), exact.value[exact.state == "Ill"]
    assert errors.mean_percentage_error["Ill"] == pytest.approx((25 - 20 + 100) / 3)
    assert errors.mean_absolute_error["Ill"] == pytest.approx((ill * [0.2, 0.25, 0.5]).mean())
    assert errors.mean_absolute_error["Well"] < 1e-14
    assert errors.mean_percentage_error["all"] == pytest.approx(105 / 9)


def test_an_observed_zero_has_no_percentage_error_and_is_noted():
    targets = pd.DataFrame({"cycle": [1, 1], "state": ["Ill", "Worse"], "value": [0.08, 0]})
    actual = calibration.validate(chain(), targets)
    assert actual.errors.mean_percentage_error.iloc[0] == pytest.approx(25)
    assert "1 observed values are 0" in actual.notes[0]


def test_the_warnings_of_the_run_are_kept():
    with pytest.warns(ModelWarning, match="'people' has no effect") as heard:
        actual = calibration.validate(chain(), chain_survey(), people=100)
    assert actual.record["warnings"] == [str(warning.message) for warning in heard]


def test_a_declaration_for_a_wide_table_leaves_a_targets_file_alone():
    model = chain()
    model["calibration"]["targets"] = {"states": {"Ill": "pct_ill"}, "percent": True}
    wide = calibration.validate(model, pd.DataFrame({"cycle": [1], "pct_ill": 8}))
    long = calibration.validate(model, pd.DataFrame({"cycle": [1], "state": "Ill", "value": 0.08}))
    pd.testing.assert_frame_equal(wide.validation, long.validation)


def test_the_model_settles_an_old_code_page(tmp_path):
    (tmp_path / "t.csv").write_text("пол,cycle,state,value\nжен,1,Ill,0.08\n", encoding="cp1251")
    model = chain() | {"strata": {"пол": ["жен", "муж"]}}
    assert list(calibration.validate(model, tmp_path / "t.csv").validation["пол"]) == ["жен"]


def test_a_band_is_the_mean_over_its_people():
    ages = np.arange(25, 40)
    expected = np.average(ages / 100, weights=ages)
    assert forecast(town(), age="25+", year=2000, state="Heavy") == pytest.approx(expected)
    trace = jaxsim.run(town()).trace.query(
        "sex == 'male' and 30 <= age < 35 and 2003 <= year < 2005"
    )
    people = trace.groupby("state").people.sum()
    assert forecast(town(), sex="MALE", age="30-34", year="2003-2004", state="heavy") == (
        pytest.approx(people.Heavy / (people.Heavy + people.Lean))
    )


def test_deaths_incidence_and_totals_have_their_closed_forms():
    ages, first = np.arange(30, 40), {"sex": "male", "age": "30-39", "year": 2000}
    deaths = (100 * ages * ages / 2000).sum()  # the last of them leave as they make this move
    assert forecast(town(), **first, measure="deaths") == pytest.approx(deaths)
    assert forecast(town(), **first, measure="incidence", state="Dead") == pytest.approx(
        deaths / (100 * ages).sum()
    )
    assert forecast(town(), **first, measure="incidence", state="Heavy") == pytest.approx(0.05)
    totals = jaxsim.run(town()).totals.query("sex == 'all' and outcome == 'cost'")
    assert forecast(town(), measure="cost") == pytest.approx(totals.value.iloc[0])


def test_survival_is_to_the_very_age_and_incidence_is_by_year():
    monthly = dying(cycle_years="1/12")
    assert forecast(monthly, age=55, measure="survival") == pytest.approx(np.exp(-0.5))
    assert forecast(monthly, age=55, measure="incidence", state="Ill") == pytest.approx(0.12)


def test_the_microsimulation_is_validated_too():
    rows = [("prevalence", "Heavy"), ("incidence", "Heavy"), ("deaths", "")]
    targets = pd.DataFrame(rows, columns=["measure", "state"]).assign(
        age="25-34", year="2002-2005", value=0.5
    )
    cohort = calibration.validate(town(), targets).validation.predicted
    micro = calibration.validate(
        town(), targets, engine="micro", people=400_000
    ).validation.predicted
    assert (micro != cohort).all()
    assert list(micro) == pytest.approx(list(cohort), rel=0.04)  # over 4 standard errors of deaths


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"year": 2007}, "cannot reach year 2007: it has year 2000 to 2006"),
        ({"age": "15-24"}, "cannot reach all of age 15-24"),
        ({"age": "35-44"}, "cannot reach all of age 35-44"),
        ({"age": "40+"}, "cannot reach age 40\\+"),
        ({"year": None}, "needs a 'year' or a 'cycle'"),
        ({"year": 2006, "measure": "deaths"}, "cannot reach year 2006"),
        ({"sex": "both"}, "unknown level of 'sex', 'both'"),
        ({"gender": "male"}, "column 'gender' holds levels of the stratum 'sex'"),
        ({"state": "Heavvy"}, "Did you mean 'Heavy'"),
        ({"state": "Dead"}, "not among the living"),
        ({"measure": "costs"}, "Did you mean 'cost'"),
        ({"measure": "cost"}, "an outcome's total has no state"),
        ({"measure": "survival"}, "a population has no 'survival'"),
    ],
)
def test_a_target_out_of_reach_is_an_error(target, message):
    with pytest.raises(ModelError, match=message):
        forecast(town(), **{"age": 30, "year": 2001, "state": "Heavy", **target})


@pytest.mark.parametrize("time", [{}, {"start_year": 2000}])
def test_one_cohort_against_a_cross_section_is_warned_of(time):
    survey = pd.DataFrame({"age": ["50-54", "55-59"], "year": 2003, "state": "Ill", "value": 0.1})
    with pytest.warns(
        ModelWarning, match="single birth cohort is set beside a cross-section of 2003"
    ):
        calibration.validate(dying(**time), survey)
    followed = survey.assign(age=[52, 57], year=[2002, 2007])
    assert calibration.validate(dying(**time), followed).warnings == ()


def test_the_command_scores_the_bundled_model_on_its_own_targets(command, tmp_path):
    code, printed, _ = command("validate", "us-adults", "--no-report", "--out", "v")
    assert code == 0
    assert "mean_absolute_error" in printed
    compared = pd.read_csv(tmp_path / "v/validation.csv")
    # Sampling alone gives a mean absolute error of 0.8 standard errors.
    assert compared.error.abs().mean() < compared.se.mean()

"""Targets that name a scenario, or the people whom they are among."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jaxsim
from calibration.fitting.problem import CalibrationProblem
from jaxsim import ModelError
from jaxsim.model import open_model
from tests.calibration.models import chain, chain_shares, town


def trial(**scenarios):
    return {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "start": {"Alive": 1},
        "time": {"cycles": 5},
        "parameters": {"r": 0.1, "ratio": 0.5, "treated": 0},
        "rates": {"Alive -> Dead": "r * if(treated, ratio, 1)"},
        "scenarios": {"drug": {"parameters": {"treated": 1}}, **scenarios},
        "calibration": {"free": {"r": [0, 1]}},
    }


def survival(*rows):
    table = pd.DataFrame(rows, columns=["scenario", "cycle", "value"])
    return table.assign(measure="survival", n=100)


def test_each_arm_is_fitted_to_its_own_rows():
    targets = survival(("base", 2, np.exp(-0.4)), ("DRUG", 2, np.exp(-0.2)))
    later = survival(("", 5, np.exp(-1)), ("drug", 4, np.exp(-0.4)))
    fit = calibration.calibrate(trial(), pd.concat([targets, later]), starts=2, holdout=3)
    assert fit.estimates.value[0] == pytest.approx(0.2, abs=1e-5)
    # Fisher's information of two binomials, whose exposures are 2 years and 1.
    information = sum(100 * t**2 / np.expm1(0.2 * t) for t in (2, 1))
    assert fit.estimates.se[0] == pytest.approx(information**-0.5, rel=1e-3)
    assert list(fit.fit.scenario) == ["base", "drug", "base", "drug"]
    assert list(fit.fit.predicted) == pytest.approx(list(fit.fit.value), abs=1e-4)
    last = fit.holdout.set_index("method").mean_absolute_error["last survey"]
    assert last == pytest.approx((np.exp(-0.2) - np.exp(-1)) / 2)
    assert [
        panel.get_title("left") or panel.get_title() for panel in fit.figures()["fit"].axes
    ] == [
        "base",
        "drug",
    ]


def test_a_scenario_keeps_its_own_values_and_clock():
    model = trial(
        fixed={"parameters": {"r": 0.05}}, long={"time": {"cycles": 20, "cycle_years": 0.5}}
    )
    targets = survival(("fixed", 4, 0.7), ("long", 16, np.exp(-1.6)))
    targets.loc[2] = ["long", 3, -np.expm1(-0.1) / 0.5, "incidence", 500]
    fit = calibration.calibrate(model, targets.assign(state=["", "", "Dead"]), starts=2)
    assert fit.estimates.value[0] == pytest.approx(0.2, abs=1e-5)
    assert fit.fit.predicted[0] == pytest.approx(np.exp(-0.2))
    assert "the scenario 'fixed' keeps its own value of 'r', which is not fitted" in fit.notes


def busy_town():
    """Its scenarios read the averages of `base`, and change its size, tables and moves."""
    loss = pd.DataFrame({"sex": ["female", "male"], "p": [0.02, 0.03]})
    model = town(tables={"loss": {"data": loss, "keys": ["sex"]}})
    model["transitions"]["Heavy -> Lean"] = "loss.p"
    model["interventions"] = {
        "surgery": {"kind": "procedure", "eligible": "state == 'Heavy'", "capacity": 300}
        | {"to": "Operated", "like": "Lean"}
    }
    model["scenarios"] = {
        "surgery": {"apply": ["surgery"], "population": {"size": "50 * age"}},
        "diet": {"tables": {"loss": {"data": loss.assign(p=0.1)}}, "time": {"cycles": 4}},
    }
    model["calibration"] = {
        "free": {"risk": [1, 4]},
        "columns": {"loss.p": [0, 0.2]},
        "curves": {"gain": {"over": "age", "knots": 2, "bounds": [0, 0.3]}},
    }
    return model


@pytest.mark.slow
def test_the_loss_follows_every_scenario():
    rows = [
        ("surgery", "prevalence", "Operated", 0.01, 0.01),
        ("diet", "prevalence", "Heavy", 0.3, 0.02),
        ("surgery", "deaths", "Heavy", 200, 20),
        ("diet", "incidence", "Dead", 0.01, 0.01),
    ]
    targets = pd.DataFrame(rows, columns=["scenario", "measure", "state", "value", "se"])
    targets = targets.assign(year=2003, age="25-34")
    model = busy_town()
    problem = CalibrationProblem(open_model(model), targets, None)
    point = problem.space.given + np.array([1, 0.03, 0.02, 0, 0])
    steps = 1e-6 * np.eye(len(point))
    with jax.enable_x64(True):
        objective = problem.build_objective(1)
        result = objective(point[None])
        differences = (objective(point + steps).loss - objective(point - steps).loss) / 2e-6
    assert result.gradient[0] == pytest.approx(differences, rel=1e-5)
    model["parameters"]["risk"] = 3
    model["tables"]["loss"]["data"]["p"] = 0.05
    expected = calibration.validate(model, targets).validation.predicted
    assert result.predicted[0] == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("engine", ["cohort", "micro", "event"])
def test_each_arm_is_validated_on_every_engine(engine):
    model = trial(long={"time": {"cycles": 8}}) | {"comparison": {"reference": "drug"}}
    targets = survival(("long", 8, 0.5), ("drug", 4, 0.5), ("base", 4, 0.5))
    people = None if engine == "cohort" else 20_000
    result = calibration.validate(model, targets, engine=engine, people=people)
    expected = np.exp([-0.8, -0.2, -0.4])
    assert result.validation.predicted.to_numpy() == pytest.approx(
        expected, abs=0.014 if people else 1e-12
    )
    assert list(result.errors.scenario) == ["all", "long", "drug", "base"]


def test_a_stratum_may_be_one_scenarios_own():
    split = {"strata": {"sex": ["f", "m"]}, "parameters": {"r": "if(sex == 'm', 0.3, 0.1)"}}
    targets = survival(("base", 2, 0.5), ("split", 2, 0.5)).assign(sex=["", "m"])
    result = calibration.validate(trial(split=split), targets)
    assert list(result.validation.predicted) == pytest.approx(np.exp([-0.2, -0.6]))
    with pytest.raises(ModelError, match="unknown stratum 'sex'"):
        calibration.validate(trial(split=split), targets.assign(sex="m"))


def test_a_share_among_a_group_is_a_sample_of_its_own():
    targets = pd.DataFrame(
        [("sick", "", 0.4, 500), ("Worse", "Sick", 0.25, 200), ("Ill", "sick", 0.75, 200)],
        columns=["state", "among", "value", "n"],
    ).assign(cycle=5)
    fit = calibration.calibrate(chain(), targets)
    _, ill, worse = chain_shares(*fit.estimates.value, 5)
    assert [ill + worse, worse / (ill + worse)] == pytest.approx([0.4, 0.25], abs=1e-5)
    best = stats.binom.logpmf(200, 500, 0.4) + stats.binom.logpmf(50, 200, 0.25)
    assert fit.log_likelihood == pytest.approx(best)
    assert fit.warnings == ()
    assert list(fit.fit.among) == ["", "Sick", "Sick"]


def test_an_incidence_among_a_group_counts_the_moves_out_of_it():
    targets = pd.DataFrame({"among": ["Ill", ""], "cycle": 1, "measure": "incidence"})
    result = calibration.validate(chain(), targets.assign(state="Worse", value=0.1))
    assert list(result.validation.predicted) == pytest.approx([0.1, 0.01])
    assert list(result.errors.among) == ["all", "Ill", ""]
    [legend] = result.figures()["validation"].legends
    assert [text.get_text() for text in legend.get_texts()] == ["Worse among Ill", "Worse"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"scenario": "drg"}, "row 1: unknown scenario 'drg'. Did you mean 'drug'"),
        ({"arm": "drug"}, "column 'arm' holds the names of scenarios"),
        ({"among": "Alve"}, "for 'among', 'Alve'. Did you mean 'Alive'"),
        ({"among": "Alive"}, "everyone in 'Alive' is alive"),
        ({"among": "Dead", "state": "Alive"}, "nobody in 'Dead' can be in 'Alive'"),
        ({"among": "Alive", "measure": "life_years"}, "total has no 'among'"),
    ],
)
@pytest.mark.parametrize("engine", ["cohort", "event"])
def test_a_row_about_nobody_is_refused(columns, message, engine):
    targets = pd.DataFrame([{"cycle": 1, "measure": "survival", "value": 0.5, **columns}])
    with pytest.raises(ModelError, match=message):
        calibration.validate(trial(), targets, engine=engine)


def test_an_ignored_column_is_a_warning_of_the_result():
    with pytest.warns(jaxsim.ModelWarning, match="the column 'region' is ignored"):
        calibration.validate(trial(), survival(("base", 1, 0.9)).assign(region="North"))

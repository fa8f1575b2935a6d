"""Targets of conditions, risk factors and variables, with a cohort and without one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jaxsim
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.simulated import SimulatedAmounts
from jaxsim.engines.protocol import Sampling
from jaxsim.model import open_model

LIVES = {
    "states": ["Alive", "Dead"],
    "dead": ["Dead"],
    "start": {"Alive": 1},
    "time": {"cycles": 6, "moves": "several"},
}
WEIGHT = LIVES | {
    "population": {"size": 1000},
    "parameters": {"obese": 0.2, "rate": 0.03, "dying": 0.05},
    "risk_factors": {
        "bmi": {
            "groups": ["low", "middle", "high"],
            "bounds": [20, 25, 30, 40],
            "bins": 7,
            "share": {"low": "rest", "middle": 0.35, "high": "obese"},
        }
    },
    "conditions": {"ill": {"onset": "rate", "mortality": "dying"}},
    "calibration": {"free": {"obese": [0.05, 0.6], "rate": [0.01, 0.3], "dying": [0.01, 0.5]}},
}
COLUMNS = ["cycle", "measure", "state", "among", "value", "n", "se"]


def list_weight_targets(obese=0.3, rate=0.1, dying=0.2):
    onset, death = -np.expm1(-rate), -np.expm1(-dying)
    well, ill = np.linalg.matrix_power([[1 - onset, onset], [0, 1 - death]], 4)[0]
    rows = [
        (4, "prevalence", "high", "", obese, 2000, None),
        (4, "prevalence", "bmi middle", "", 0.35, 2000, None),
        (4, "prevalence", "ill", "", ill / (well + ill), 2000, None),
        (4, "prevalence", "ill", "high", ill / (well + ill), 500, None),
        (2, "incidence", "ill", "", onset, 3000, None),
        (4, "deaths", "ill", "", 1000 * ill * death, None, 3),
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


@pytest.mark.parametrize("engine", ["cohort", "micro"])
def test_each_kind_of_target_has_its_closed_form(engine, quick_compiling):
    mean = pd.DataFrame([(0, "mean_bmi", "", "", 0.35 * 50 + 0.3 * 35, None, 0.1)], columns=COLUMNS)
    model = jaxsim.load(WEIGHT).with_parameters({"obese": 0.3, "rate": 0.1, "dying": 0.2})
    table = calibration.validate(
        model, pd.concat([list_weight_targets(), mean]), engine=engine
    ).validation
    assert list(table.predicted[:-1]) == pytest.approx(
        list(table.value[:-1]), rel=1e-9 if engine == "cohort" else 0.05
    )
    assert table.predicted.iloc[-1] == pytest.approx(28, rel=0.003)


def test_the_cohorts_gradient_recovers_their_parameters(quick_compiling):
    fit = calibration.calibrate(WEIGHT, list_weight_targets(), starts=1)
    assert fit.converged and list(fit.estimates.value) == pytest.approx([0.3, 0.1, 0.2], rel=1e-3)
    # The groups are one multinomial sample, in which 35% are known to be in the middle.
    assert fit.estimates.se[0] == pytest.approx(np.sqrt(0.3 * 0.35 / 0.65 / 2000), rel=0.02)


def test_conditions_that_no_target_feels_are_left_out(quick_compiling):
    model = WEIGHT | {"calibration": {"free": {"obese": [0.05, 0.6]}}}
    fit = calibration.calibrate(model, list_weight_targets()[:1], starts=1)
    assert (
        fit.estimates.value.item() == pytest.approx(0.3, rel=1e-4)
        and "left them out" in fit.notes[-1]
    )


PATIENTS = LIVES | {
    "parameters": {"centre": 0.5, "rate": 0.05, "cut": 0.2},
    "variables": {
        "x": {"start": "random_normal(centre, 1)"},
        "z": {"start": "random_normal(0, 1) > cut"},
    },
    "conditions": {"ill": {"onset": "rate"}},
    "calibration": {"free": {"centre": [-2, 3], "rate": [0.01, 0.4], "cut": [-1, 2]}},
}
PATIENT_TARGETS = pd.DataFrame(
    [
        (0, "mean_x", "", "", 1.0, None, 0.01),
        (5, "prevalence", "ill", "", 1 - np.exp(-0.5), 10_000, None),
        (0, "mean_z", "", "", stats.norm.sf(1), None, 0.005),
    ],
    columns=COLUMNS,
)


def test_likelihood_ratios_give_the_slope_of_a_chance(quick_compiling):
    problem = CalibrationProblem(open_model(PATIENTS), PATIENT_TARGETS, None)
    simulation = SimulatedAmounts(problem, Sampling(100_000, takes_census=False))
    assert list(simulation.find_smooth()) == [True, True, False]
    point, step = np.array([0.5, 0.05, 0.2]), np.array([1e-6, 1e-6, 0])
    here, there = (
        problem.measures.ratios.evaluate(np, simulation.simulate(point, 0, x)[..., None])[0][:, 0]
        for x in (point, point + step)
    )
    assert list((there - here)[:2] / 1e-6) == pytest.approx([1, 5 * np.exp(-0.25)], rel=0.03)


def test_a_fit_through_the_simulation_has_its_monte_carlo_error(quick_compiling):
    fit = calibration.calibrate(PATIENTS, PATIENT_TARGETS, people=2_000)
    estimates = fit.estimates.set_index("parameter")
    assert fit.converged and ((estimates.value - [1, 0.1, 1]).abs() < 3 * estimates.se).all()
    # Nine samples of 2,000 add a variance of 1 / 18,000 to the survey's 0.0001.
    assert 0.0107 < estimates.se["centre"] < 0.016
    with pytest.raises(
        jaxsim.ModelError, match="the posterior is sampled through the cohort engine"
    ):
        calibration.calibrate(PATIENTS, PATIENT_TARGETS, posterior=True)

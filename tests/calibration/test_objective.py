"""The likelihood and the priors against SciPy's densities, and gradients against differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from calibration.fitting.objective import _evaluate
from calibration.fitting.problem import CalibrationProblem
from jaxsim import ModelError
from jaxsim.model import open_model
from jaxsim.sampling.distributions import build_prior
from tests.calibration.models import chain, chain_survey, town

SHARES = np.array([0.5, 0.3, 0.2])  # in the model


def problem_of(states, values, **columns):
    targets = pd.DataFrame({"cycle": 1, "state": states, "value": values, **columns})
    return CalibrationProblem(open_model(chain()), targets, None)


def log_likelihood(*arguments, **columns):
    problem = problem_of(*arguments, **columns)
    amounts = np.append(SHARES, 1)[None, :, None]
    predicted, _ = problem.measures.ratios.evaluate(np, amounts)
    return (
        problem.likelihood.most
        - problem.likelihood.compute_negative_log_likelihood(np, amounts, predicted)[0]
    )


@pytest.mark.parametrize(
    ("states", "values", "columns"),
    [
        (["Well", "Ill", "Worse"], [0.4, 0.35, 0.25], {"n": 200}),
        (["Ill", "Worse"], [0.35, 0.25], {"n": 200}),
        (["sick", "Worse"], [0.6, 0.25], {"n": 200}),
        (["Well", "sick", "Ill", "Worse"], [0.4, 0.6, 0.35, 0.25], {"n": 200}),
        (["Well", "Ill", "Worse"], [0.404, 0.3535, 0.2525], {"n": 200}),
        (["Ill", "Worse"], [0.35, 0.25], {"n": 400, "design_effect": 2}),
        (["Ill", "Worse"], [0.35, 0.25], {"n": 900, "se": np.sqrt([0.2275 / 200, 0.1875 / 200])}),
    ],
)
def test_every_way_to_give_one_sample_is_the_same_multinomial(states, values, columns):
    expected = stats.multinomial.logpmf([80, 70, 50], 200, SHARES)
    assert log_likelihood(states, values, **columns) == pytest.approx(expected)


def test_one_state_is_binomial_or_normal():
    assert log_likelihood(["Ill"], [0.0], n=50) == pytest.approx(stats.binom.logpmf(0, 50, 0.3))
    assert log_likelihood(["sick"], [0.6], se=0.02, design_effect=4) == pytest.approx(
        stats.norm.logpdf(0.6, 0.5, 0.04)
    )


def test_what_is_adjusted_or_counted_twice_is_said():
    [note] = problem_of(["Well", "sick"], [0.4, 0.58], n=100).notes
    assert "scaled to it. The furthest is row 1, with 98%" in note
    [warning] = problem_of("Ill", 0.3, n=100, cycle=["1-4", "1-2", "3-4"]).warnings
    assert "row 2: this covers some of the same people as row 1" in warning


@pytest.mark.parametrize(
    ("states", "values", "columns", "message"),
    [
        (["Well", "Ill", "Worse"], [0.4, 0.3, 0.2], {"n": 100}, "sum to 90%"),
        (["Well", "Ill"], [0.7, 0.5], {"n": 100}, "sum to 120%"),
        (["sick", "Ill"], [0.3, 0.5], {"n": 100}, "does not agree with those of the states in it"),
        (["Well", "sick"], [0.4, 0.6], {"n": [40, 60]}, "size of the whole sample, here 100"),
        (["Well"], [0.4], {}, "needs 'n', or an 'se' above 0"),
        (["Well"], [0.4], {"se": 0}, "needs 'n', or an 'se' above 0"),
    ],
)
def test_a_sample_that_cannot_be_is_refused(states, values, columns, message):
    with pytest.raises(ModelError, match=message):
        problem_of(states, values, **columns)


@pytest.mark.parametrize(
    ("dist", "arguments", "oracle"),
    [
        ("normal", {"se": [0.1]}, stats.norm(0.3, 0.1)),
        ("normal", {"ci": stats.norm(0.3, 0.1).interval(0.95)}, stats.norm(0.3, 0.1)),
        ("lognormal", {"sdlog": [0.4]}, stats.lognorm(0.4, scale=0.3)),
        ("gamma", {"se": [0.1]}, stats.gamma(9, scale=1 / 30)),
        ("beta", {"se": [0.1]}, stats.beta(6, 14)),
        ("uniform", {"range": [0.1, 0.9]}, stats.uniform(0.1, 0.8)),
    ],
)
def test_a_prior_is_the_density_of_its_distribution(dist, arguments, oracle):
    given = {key: [np.array([value]) for value in values] for key, values in arguments.items()}
    values = np.array([0.15, 0.3, 0.7])
    cost = build_prior(dist, np.array([0.3]), given).compute_cost(np, values[None])
    assert np.diff(cost) == pytest.approx(-np.diff(oracle.logpdf(values)))


def test_a_triangular_prior_keeps_its_mode_and_nearly_its_spread():
    mode, ends = np.array([0.0, 0.1, 0.5, 0.8]), [np.zeros(4), np.ones(4)]
    prior = build_prior("triangular", mode, {"range": ends})
    assert prior.rising / (prior.rising + prior.falling) == pytest.approx(mode)
    assert np.sqrt(prior.variance) == pytest.approx(stats.triang(mode).std(), rel=0.05)


def test_jointly_drawn_columns_have_their_joint_prior():
    cov = [[1e-4, -0.9e-4], [-0.9e-4, 1e-4]]
    table = {"data": pd.DataFrame({"a": [0.1], "b": [0.2]})}
    table["uncertain"] = [{"columns": ["a", "b"], "dist": "normal", "cov": cov}]
    model = chain(onset="t.a", decline="t.b") | {"tables": {"t": table}}
    model["calibration"] = {"columns": {"t.a": [0, 0.5], "t.b": [0, 0.5]}}
    values = CalibrationProblem(open_model(model), chain_survey(), None).space.values
    points = np.array([[0.1, 0.11, 0.11], [0.2, 0.19, 0.21]])
    density = stats.multivariate_normal([0.1, 0.2], cov).logpdf(points.T)
    assert np.diff(values.compute_cost(np, points, points)) == pytest.approx(-np.diff(density))
    del model["calibration"]["columns"]["t.b"]
    with pytest.raises(ModelError, match="have a joint distribution"):
        CalibrationProblem(open_model(model), chain_survey(), None)


def test_gradients_equal_finite_differences_and_lower_for_cuda():
    loss = pd.DataFrame({"sex": ["female", "male", "other"], "p": [0.02, 0.03, None]})
    model = town(tables={"loss": {"data": loss, "keys": ["sex"]}})
    model["transitions"]["Heavy -> Lean"] = "loss.p"
    model["parameters"]["risk"] = {"value": 2, "dist": "lognormal", "sdlog": 0.3}
    model["calibration"] = {
        "free": {"risk": [1, 4]},
        "columns": {"loss.p": [0, 0.2]},
        "curves": {"gain": {"over": "age", "by": ["sex"], "knots": 3, "bounds": [0, 0.3]}},
    }
    targets = pd.DataFrame(
        [
            ("male", "25-34", 2003, "prevalence", "Heavy", 0.4, 300, None),
            ("all", "30+", 2005, "prevalence", "Lean", 0.5, None, 0.02),
            ("female", "20-29", 2004, "incidence", "Heavy", 0.07, 900, None),
            ("male", "30-39", 2002, "deaths", "Heavy", 350, None, 20),
            ("all", None, 2004, "cost", None, 4e5, None, 2e4),
        ],
        columns=["sex", "age", "year", "measure", "state", "value", "n", "se"],
    )
    problem = CalibrationProblem(open_model(model), targets, None)
    point = problem.space.draw_starts(2, np.random.default_rng(1))[1]
    steps = 1e-6 * np.eye(len(point))
    with jax.enable_x64(True):
        objective = problem.build_objective(1)
        differences = (objective(point + steps).loss - objective(point - steps).loss) / 2e-6
        gradient = objective(point[None]).gradient[0]
        for_cuda = jax.export.export(_evaluate, platforms=["cuda"])
        assert "while" in for_cuda(objective.shape, objective.data, point[None]).mlir_module()
    assert (np.abs(gradient) > 1e-3).all()
    assert gradient == pytest.approx(differences, rel=1e-6, abs=1e-6)


def test_gradients_are_finite_at_the_edges():
    model = {
        "states": ["A", "B", "C", "Dead"],
        "dead": ["Dead"],
        "time": {"cycles": 4},
        "start": {"A": "rest", "B": "first"},
        "parameters": {"p": 0.1, "shape": 0.0, "power": 0.5, "first": 0.1},
        "transitions": {
            "A -> B": "if(p > 0, exp(ln(p)), 0) * (cycle < 3)",
            "A -> Dead": "if(cycle == 3, 1, 0)",
            "B -> C": "weibull(time_in_state, power, 5) * (cycle < 3)",
            "* -> Dead": "if(cycle == 3, 1, gompertz(time, shape, 0.1))",
        },
        "calibration": {
            "free": {"p": [0, 1], "shape": [-0.1, 0.1], "power": [0.5, 2], "first": [0, 1]}
        },
    }
    targets = pd.DataFrame(
        [(2, "prevalence", "C", 0.1), (2, "prevalence", "B", 0), (4, "survival", None, 0)],
        columns=["cycle", "measure", "state", "value"],
    )
    # Nobody ever leaves A; everybody does at once; nobody starts there.
    points = np.array([[0, 0, 0.5, 0], [1, 0, 1, 0], [0.5, 0, 2, 1]])
    with jax.enable_x64(True):
        actual = CalibrationProblem(open_model(model), targets.assign(n=100), None).build_objective(
            3
        )(points)
    assert np.isfinite(actual.loss).all()
    assert np.isfinite(actual.gradient).all()

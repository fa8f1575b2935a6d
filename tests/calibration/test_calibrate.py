import json

import jax
import numpy as np
import pandas as pd
import pytest
import tomlkit
from scipy import optimize, stats

import calibration
import jaxsim
from calibration.fitting.posterior import measure_mixing
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.search import search
from calibration.fitting.spread import FitUncertainty
from jaxsim import ModelError, ModelWarning
from jaxsim.model import open_model
from tests.calibration.models import CYCLES, chain, chain_shares, chain_survey

NOISY = chain_survey(random=np.random.default_rng(3))


def own_loss(point, survey=NOISY):
    shares = np.concatenate([chain_shares(*point, cycle) for cycle in CYCLES])
    return -(survey.n * survey.value) @ np.log(shares)


def own_optimum(loss):
    options = {"xatol": 1e-9, "fatol": 1e-12}
    return optimize.minimize(loss, [0.1, 0.1], method="Nelder-Mead", options=options).x


@pytest.mark.parametrize("method", ["lbfgs", "adam"])
def test_the_fit_is_the_maximum_likelihood_with_its_information(method):
    from statsmodels.tools.numdiff import approx_hess

    heard = []
    fit = calibration.calibrate(chain(), NOISY, method=method, progress=heard.append)
    best = own_optimum(own_loss)
    assert fit.converged
    assert list(fit.estimates.value) == pytest.approx(best, abs=1e-5)
    expected = np.linalg.inv(approx_hess(best, own_loss))
    assert fit.covariance.to_numpy() == pytest.approx(expected, rel=1e-3)
    assert heard == sorted(heard)
    assert heard[-1] == 1


def test_a_distribution_acts_as_the_prior():
    model = chain(decline={"value": 0.1, "dist": "gamma", "se": 0.01})
    prior = stats.gamma(100, scale=0.001)
    with pytest.warns(ModelWarning, match="misses the targets"):  # which say 0.2
        fit = calibration.calibrate(model, NOISY)
    best = own_optimum(lambda point: own_loss(point) - prior.logpdf(point[1]))
    assert list(fit.estimates.value) == pytest.approx(best, abs=1e-5)


def test_a_value_that_its_prior_settles_takes_no_degree_of_freedom():
    free = calibration.calibrate(chain(), chain_survey())
    sure = {"value": 0.2, "dist": "normal", "se": 1e-4}
    settled = calibration.calibrate(chain(decline=sure), chain_survey())
    actual = [fitted.record["degrees_of_freedom"] for fitted in (free, settled)]
    assert actual == pytest.approx([6 - 2, 6 - 1], abs=0.01)


def test_samples_without_a_posterior_are_doubted():
    with pytest.warns(ModelWarning, match="'samples' has no effect"):
        assert calibration.calibrate(chain(), NOISY, samples=50).posterior is None


def test_intervals_cover_the_truth_over_200_surveys():
    model, random, truth = jaxsim.load(chain()), np.random.default_rng(1), np.array([0.15, 0.2])
    problem, actual = CalibrationProblem(open_model(model), NOISY, None), []
    with jax.enable_x64(True):
        objective, start = problem.build_objective(1), truth[None]
        for _ in range(200):
            # Only the survey changes, so the model need not be read 200 times.
            shares = chain_survey(*truth, random=random).value.to_numpy()
            survey = problem.likelihood._replace(shares=shares, counts=500 * shares)
            objective.data = objective.data._replace(likelihood=survey)
            [best] = search(objective, start, "lbfgs", 1000, lambda _: None)
            assert best.basin.is_optimum
            actual.append(
                FitUncertainty(problem.space, best.basin)
                .tabulate_estimates()
                .iloc[:, 1:]
                .to_numpy()
                .T
            )
    value, se, lower, upper = np.swapaxes(actual, 0, 1)
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    assert ((coverage >= 0.9) & (coverage <= 0.98)).all()
    assert (np.abs(value.mean(axis=0) - truth) < 3 * se.mean(axis=0) / np.sqrt(200)).all()


def test_the_fitted_microsimulation_meets_the_targets():
    fit = calibration.calibrate(chain(), chain_survey())
    actual = calibration.validate(fit.model, chain_survey(), engine="micro", people=250_000)
    assert actual.validation.error.abs().max() < 4 * np.sqrt(0.25 / 250_000)


def test_a_value_at_its_bound_is_told_and_its_draws_stay_inside():
    model = chain({"onset": [0, 0.145], "decline": [0, 0.8]})
    with pytest.warns(ModelWarning, match=r"at the upper bound: onset \(0.145\)"):
        fit = calibration.calibrate(model, chain_survey())
    onset = fit.estimates.iloc[0]
    assert fit.converged
    assert onset.lower < onset.value == pytest.approx(0.145) == onset.upper
    trace = jaxsim.run(fit.model, draws=500).trace.query("cycle == 1 and state == 'Ill'").iloc[0]
    assert 0.144 < trace.upper <= 0.145
    assert trace.lower == pytest.approx(onset.lower, abs=0.002)


def test_prevalence_does_not_identify_gross_flows():
    model = chain({"onset": [0, 0.5], "cure": [0, 0.5], "unused": [0, 1]}, decline=0, unused=0.3)
    targets = pd.DataFrame({"cycle": [10], "state": "Ill", "value": 0.4, "n": 5000})
    with pytest.warns(ModelWarning):
        fit = calibration.calibrate(model, targets)
    said = " ".join(fit.warnings)
    assert fit.converged
    assert "cannot tell apart onset and cure. Raising onset and cure together" in said
    assert "net flows" in said
    assert "no target depends on unused" in said
    assert "separate optima" not in said
    assert fit.estimates.value[2] == pytest.approx(0.3)


def test_targets_that_need_an_invalid_probability_fail_plainly():
    model = chain({"onset": [0, 1], "decline": [0, 1]}, cure=0.6)
    with pytest.warns(ModelWarning, match="did not converge.*the model is invalid.*Ill"):
        fit = calibration.calibrate(model, chain_survey(0.5, 0.9))
    assert not fit.converged
    assert fit.estimates.value[1] == pytest.approx(0.4, abs=1e-3)
    jaxsim.check(fit.model)


def test_a_state_that_nobody_can_be_in_is_out_of_reach():
    with pytest.raises(ModelError, match="row 3: the model cannot reach this target"):
        calibration.calibrate(chain(), NOISY.replace({"cycle": {2: 1}}))


def test_a_holdout_is_forecast_and_not_fitted():
    survey = chain_survey()
    survey.loc[survey.cycle == 10, "value"] += [0.03, 0, -0.03]
    fit = calibration.calibrate(chain(), survey, holdout=10)
    assert list(fit.estimates.value) == pytest.approx([0.15, 0.2], abs=1e-5)
    first, second, third = survey.value.to_numpy().reshape(3, 3)
    expected = [0.02, np.abs(third - second).mean(), np.abs(third - (first + second) / 2).mean()]
    assert list(fit.holdout.mean_absolute_error) == pytest.approx(expected, abs=1e-5)
    assert list(fit.fit.held_out) == ["no"] * 6 + ["yes"] * 3


def test_the_posterior_is_the_conjugate_beta_and_the_fitted_model_draws_from_it():
    model = chain({"onset": [0, 1]}, onset={"value": 0.2, "dist": "beta", "alpha": 2, "beta": 8})
    targets = pd.DataFrame({"cycle": [1], "state": "Ill", "value": 2 / 40, "n": 40})
    fit = calibration.calibrate(model, targets, posterior=True, starts=1)
    exact, actual = stats.beta(4, 46), fit.estimates.iloc[0]
    assert actual.value == pytest.approx(3 / 48, abs=1e-5)
    assert actual.r_hat < 1.01
    assert actual.ess > 500
    assert stats.kstest(fit.posterior.onset, exact.cdf).statistic < 1.95 / np.sqrt(actual.ess)
    point, drawn = (
        jaxsim.run(fit.model, draws=draws).trace.query("cycle == 1 and state == 'Ill'").iloc[0]
        for draws in (None, 4000)
    )
    assert point.prevalence == pytest.approx(actual.value)
    assert exact.cdf([drawn.lower, drawn.upper]) == pytest.approx([0.025, 0.975], abs=0.015)


def test_chains_that_stay_apart_have_a_large_r_hat():
    chains = np.random.default_rng(1).normal(size=(4, 500, 2))
    chains[0, :, 1] += 3
    with jax.enable_x64(True):
        r_hat, ess = measure_mixing(chains)
    assert r_hat[0] < 1.01 < 1.2 < r_hat[1]
    assert ess[1] < 50 < 1500 < ess[0]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({}, "nothing is free"),
        ({"free": {"onset": [0.5, 0.1]}}, r"calibration.free.onset: expected \[lower, upper\]"),
        ({"columns": {"t.p": [0, 1]}}, "unknown table 't'"),
        ({"curves": {"onsett": {"over": "age", "bounds": [0, 1]}}}, "Did you mean 'onset'"),
        ({"curves": {"onset": {"over": "year", "bounds": [0, 1]}}}, "needs time.start_year"),
        ({"curves": {"onset": {"over": "age", "bounds": [0.2, 1]}}}, "must lie inside its bounds"),
        ({"curves": {"onset": {"over": "age", "bounds": [0, 1], "by": ["sex"]}}}, "stratum 'sex'"),
        ({"curves": {"onset": {"over": "age", "bounds": [0, 1], "knots": [5, 1]}}}, "rising list"),
        ({"curves": {"onset": {"over": "age", "bounds": [0, 1], "knots": 10**9}}}, "too many free"),
    ],
)
def test_a_bad_section_is_refused(section, message):
    with pytest.raises(ModelError, match=message):
        calibration.calibrate(chain() | {"calibration": section}, NOISY)


def test_the_command_fails_if_the_fit_does_not_converge(command, tmp_path):
    (tmp_path / "m.toml").write_text(tomlkit.dumps({"format": 1, **chain()}))
    NOISY.to_csv(tmp_path / "t.csv", index=False)
    options = ("calibrate", "m.toml", "--targets", "t.csv", "--no-report", "--out", "fit")
    code, _, errors = command(*options, "--holdout", 11)
    assert (code, "leaves nothing to forecast" in errors) == (2, True)
    assert not (tmp_path / "fit").exists()
    code, printed, errors = command(*options, "--iterations", 1)
    assert code == 1
    assert "DID NOT CONVERGE" in printed
    assert "--iterations" in errors
    assert "DID NOT CONVERGE" in (tmp_path / "fit/model.toml").read_text()
    assert not (tmp_path / "fit/report.html").exists()
    fitted = {path: path.read_bytes() for path in (tmp_path / "fit").iterdir()}
    for other in ("run", "sensitivity", "validate"):
        code, _, errors = command(other, tmp_path / "fit", "--out", tmp_path / "fit")
        assert (code, "holds the results of `jaxsim calibrate`" in errors) == (2, True)
    with pytest.warns(ModelWarning, match="the fit behind this model warned: the fit did not"):
        result = jaxsim.run(tmp_path / "fit")
    with pytest.raises(ModelError, match="holds the results of"):
        result.save(tmp_path / "fit", report=False)
    assert fitted == {path: path.read_bytes() for path in (tmp_path / "fit").iterdir()}
    assert command(*options, "--iterations", 1)[0] == 1
    with (tmp_path / "fit/model.toml").open("a") as file:
        file.write("[scenarios.mine]\n")
    code, _, errors = command(*options)
    assert (code, "model.toml has been edited" in errors) == (2, True)
    (tmp_path / "fit/run.json").unlink()
    code, _, errors = command(*options)
    assert (code, "a model of your own" in errors) == (2, True)


def test_relative_survival_has_two_optima(shared, command, tmp_path):
    folder = shared / "models/relative-survival"
    code, printed, errors = command(
        "calibrate", folder, "--targets", folder / "targets.csv", "--out", "f"
    )
    assert code == 0
    assert "two separate optima" in errors
    assert "2 separate optima" in printed
    optima = pd.read_csv(tmp_path / "f/optima.csv")
    points = sorted(optima.value.to_numpy().reshape(-1, 2).tolist())
    targets = pd.read_csv(folder / "targets.csv")

    def residuals(point):
        (a, b), t = point, targets.cycle
        return ((a * (1 - b) ** t - b * (1 - a) ** t) / (a - b) - targets.value) / targets.se

    exact = optimize.least_squares(residuals, [0.05, 0.12], xtol=1e-14, ftol=1e-14, gtol=1e-14).x
    assert np.ravel(points) == pytest.approx([*exact, *exact[::-1]], abs=1e-7)
    assert exact.round(4).tolist() == [0.0481, 0.1244]
    assert list(optima.log_likelihood) == pytest.approx([156.0328] * 4, abs=1e-4)
    assert json.loads((tmp_path / "f/run.json").read_text())["converged"]
    assert "two separate optima" in (tmp_path / "f/report.html").read_text(encoding="utf-8")


def test_a_start_on_the_diagonal_leaves_its_saddle(shared):
    folder = shared / "models/relative-survival"
    fit = calibration.calibrate(folder, folder / "targets.csv", starts=1)
    assert fit.log_likelihood == pytest.approx(156.0328, abs=1e-4)


@pytest.mark.slow
def test_england_is_forecast_better_than_by_its_last_surveys(shared, request):
    survey = shared / "data/england_hse_bmi_1993_2022.csv"
    with pytest.warns(ModelWarning):
        fit = calibration.calibrate(
            request.config.rootpath / "benchmarks/england", survey, holdout=2013, starts=1
        )
    scores = fit.holdout.set_index("method")
    assert fit.converged
    assert set(scores.targets) == {3 * 2 * 7 * 7}
    assert round(100 * scores.mean_absolute_error["mean of last three surveys"], 2) == 2.26
    assert scores.mean_absolute_error["model"] <= 0.0226
    assert any(doubt.startswith("not identified") for doubt in fit.warnings)

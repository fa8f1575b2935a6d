"""Draws from a fit must fit, and the fit's warnings follow them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jaxsim
from jaxsim import ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")


def gaining(formula, free, cycles=20):
    return {
        "states": ["Well", "Obese"],
        "time": {"cycles": cycles},
        "start": {"Well": 1},
        "parameters": {name: upper / 10 for name, (_, upper) in free.items()},
        "transitions": {"Well -> Obese": formula},
        "calibration": {"free": free},
    }


def survey(value, n, cycle=20):
    return pd.DataFrame({"cycle": [cycle], "state": "Obese", "value": value, "n": n})


def last_prevalence(model):
    last = jaxsim.run(model, draws=2000).trace.query("state == 'Obese'").iloc[-1]
    return last["prevalence"], last["lower"], last["upper"]


@pytest.fixture(scope="module")
def ridge():
    model = gaining("gain * period", {"gain": [0, 0.3], "period": [0, 2]})
    return calibration.calibrate(model, survey(0.29, 8000), starts=1)


def test_draws_along_a_bent_ridge_fit_the_target(ridge):
    expected = (0.29, *stats.norm(0.29, np.sqrt(0.29 * 0.71 / 8000)).interval(0.95))
    assert last_prevalence(ridge.model) == pytest.approx(expected, abs=0.0015)
    # Under flat priors, the logarithm of `gain` is uniform along the ridge.
    product = 1 - 0.71 ** (1 / 20)
    ends = np.exp(stats.uniform(np.log(product / 2), np.log(0.6 / product)).interval(0.95))
    gain = ridge.estimates.iloc[0]
    assert np.log([gain.lower, gain.upper]) == pytest.approx(np.log(ends), abs=0.3)
    assert any("short sample of the posterior" in note for note in ridge.notes)


@pytest.mark.slow
def test_draws_along_a_ridge_that_bounds_cut_off_fit_the_target():
    model = gaining("a + b + c", {"a": [0, 0.3], "b": [0, 0.3], "c": [0, 0.3]})
    fit = calibration.calibrate(model, survey(0.29, 8000), starts=1)
    assert last_prevalence(fit.model) == pytest.approx((0.29, 0.28, 0.30), abs=0.0015)
    # The three share the total as a flat Dirichlet does.
    upper = (1 - 0.71 ** (1 / 20)) * stats.beta(1, 2).ppf(0.975)
    assert list(fit.estimates.upper) == pytest.approx([upper] * 3, rel=0.07)


def test_a_fit_warns_in_every_later_run_until_it_is_accepted_or_refitted(ridge, tmp_path):
    ridge.save(tmp_path, report=False)
    with pytest.warns(ModelWarning, match="fit behind this model warned: not identified"):
        result = jaxsim.run(tmp_path)
    assert all(any(w in told for told in result.warnings) for w in ridge.warnings)

    path = tmp_path / "model.toml"
    text = path.read_text()
    path.write_text(re.sub(r"warnings = \[.*?\n\]", "", text, flags=re.DOTALL))
    with warnings.catch_warnings(action="error"):
        jaxsim.load(path)

    path.write_text(text.replace("period = [0, 2]", ""))
    refit = calibration.calibrate(
        jaxsim.load(path).with_parameters({"period": 1}), survey(0.29, 8000), starts=1
    )
    assert jaxsim.run(refit.model).warnings == refit.warnings == ()

"""The model that a fit writes."""

import shutil

import numpy as np
import pandas as pd
import pytest

import calibration
import jaxsim
from jaxsim import ModelError
from tests.calibration.models import chain_survey, town

WRITTEN = """\
# A model of ours
format = 1
states = ["Well", "Ill", "Worse"]  # three are enough
time = { cycles = 10 }
start = { Well = 1 }

[parameters]
onset.value = 0.1  # a guess
onset.dist = "uniform"
onset.range = [0, 1]  # anything
other = { value = 1, note = "kept" }

# From the trial
[parameters.decline]
value = 0.19  # its mean
dist = "beta"
se = 0.05  # its table 2
source = "A trial"

[tables.rates]
file = "../data/fit.csv"  # the name of a result

[transitions]
"Well -> Ill" = "onset"
"Ill -> Worse" = "decline"
"Ill -> Well" = "rates.cure * other"

[outcomes.seen_onset]
start = "onset"
[outcomes.seen_decline]
start = "decline"

[scenarios.fixed]
parameters.onset = 0.01

[calibration.free]
onset = [0, 0.8]
decline = [0, 0.8]
"""


@pytest.fixture
def written(tmp_path):
    for name, text in {"own/model.toml": WRITTEN, "data/fit.csv": "cure\n0.05\n"}.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    return tmp_path / "own/model.toml"


def seen(model, draws):
    return jaxsim.run(model, draws=draws).draws.query("discounted == 'no'").set_index("scenario")


def test_it_keeps_its_comments_runs_anywhere_and_draws_jointly(written, tmp_path):
    fit = calibration.calibrate(written, chain_survey())
    with pytest.raises(ModelError, match="is an input"):
        fit.save(written.parent, report=False)
    fit.save(tmp_path / "out", report=False)
    shutil.rmtree(tmp_path / "data")
    moved = shutil.move(tmp_path / "out", tmp_path / "own/elsewhere")
    text = (moved / "model.toml").read_text()
    for comment in (line.partition("#")[2].strip() for line in WRITTEN.splitlines()):
        assert comment in text
    assert 'source = "A trial"' in text

    model = jaxsim.load(moved)
    assert [model.parameters[name] for name in ("onset", "decline")] == list(fit.estimates.value)
    draws = seen(model, 20_000)
    covariance = draws.loc["base", ["seen_onset", "seen_decline"]].cov().to_numpy()
    scale = np.outer(fit.estimates.se, fit.estimates.se)
    assert abs((fit.covariance / scale).iloc[0, 1]) > 0.15
    assert covariance / scale == pytest.approx(fit.covariance.to_numpy() / scale, abs=0.04)
    assert draws.loc["fixed", "seen_onset"].to_numpy() == pytest.approx(0.01)


def test_a_fitted_model_is_fitted_again_from_its_own_priors(written, tmp_path):
    first = calibration.calibrate(written, chain_survey(0.3, 0.25))
    first.save(tmp_path / "first", report=False)
    direct = calibration.calibrate(written, chain_survey())
    for model in (first.model, tmp_path / "first"):
        again = calibration.calibrate(model, chain_survey())
        pd.testing.assert_frame_equal(again.estimates, direct.estimates)
    again.save(tmp_path / "again", report=False)
    assert (tmp_path / "again/model.toml").read_text().count("[tables.fitted_score]") == 1

    path = tmp_path / "first/model.toml"
    path.write_text(path.read_text().replace("onset = [0, 0.8]", ""))
    with pytest.raises(ModelError, match="'onset' was fitted before and is no longer free"):
        calibration.calibrate(path, chain_survey())


def test_a_table_of_transitions_is_fitted_row_by_row(tmp_path):
    moves = pd.DataFrame(
        [("Well", "Ill", 0.1, 0, 0.8), ("Ill", "Worse", 0.1, 0, 0.8), ("Ill", "Well", 0.05, 0, 0)],
        columns=["state", "to", "p", "least", "most"],
    )
    moves.loc[3] = ("Worse", "Ill", 0.0, 0, 0)
    model = {
        "states": ["Well", "Ill", "Worse"],
        "time": {"cycles": 10},
        "start": {"Well": 1},
        "tables": {"moves": {"data": moves, "keys": ["state", "to"]}},
        "transitions": {"* -> *": "moves.p"},
        "outcomes": {"onset": {"start": "moves.P(state = 'Well', to = 'Ill')"}},
        "scenarios": {"own": {"tables": {"moves": moves.assign(p=0.02)}}},
        "calibration": {"columns": {"moves.p": ["least", "most"]}},
    }
    fit = calibration.calibrate(model, chain_survey())
    assert list(fit.estimates.parameter) == ["moves.p[Well, Ill]", "moves.p[Ill, Worse]"]
    assert list(fit.estimates.value) == pytest.approx([0.15, 0.2], abs=1e-6)
    fit.save(tmp_path, report=False)
    assert calibration.validate(tmp_path, chain_survey()).validation.error.abs().max() < 1e-5
    onset = seen(tmp_path, 4000).onset
    assert onset["base"].std() == pytest.approx(fit.estimates.se[0], rel=0.05)
    assert onset["own"].to_numpy() == pytest.approx(0.02)
    pd.testing.assert_frame_equal(
        calibration.calibrate(tmp_path, chain_survey()).estimates, fit.estimates
    )


def test_a_curve_comes_back_in_each_stratum(tmp_path):
    truth = town(
        parameters={
            "risk": 2,
            "gain": "0.3 * expit(if(sex == 'male', 1, -1) * (age - 30) / 10 - 1)",
        }
    )
    keys = [["female", "male"], ["20-24", "25-29", "30-34", "35-39"], [2002, 2004]]
    targets = pd.MultiIndex.from_product(keys, names=["sex", "age", "year"]).to_frame(index=False)
    targets = targets.assign(state="Heavy", value=0.5, n=20_000)
    targets["value"] = calibration.validate(truth, targets).validation.predicted
    curve = {"over": "age", "by": ["sex"], "knots": 4, "bounds": [0, 0.3]}
    model = town(calibration={"curves": {"gain": curve}}, time={"start_year": 2000, "cycles": 12})
    fit = calibration.calibrate(model, targets, starts=2)
    actual = fit.curve_estimates
    # A straight line in logits has no roughness, so only the faint pull to the start biases it.
    logits = np.where(actual.sex == "male", 1, -1) * (actual["at"] - 30) / 10 - 1
    assert list(actual.value) == pytest.approx(list(0.3 / (1 + np.exp(-logits))), rel=0.005)
    assert ((actual.lower < actual.value) & (actual.value < actual.upper)).all()

    assert tmp_path / "fitted_gain.csv" in fit.save(tmp_path, report=False)
    again = calibration.validate(tmp_path, targets).validation.predicted
    assert list(again) == pytest.approx(list(fit.fit.predicted), rel=1e-12)

"""A fitted model gives back the pairs that it was fitted to, or says that it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import sqrtm

import jaxsim
from calibration import estimate_panel
from jaxsim import ModelWarning


def pairs(counts):
    """So many people go from each state at 60 to each at 62."""
    moves = np.repeat(list(np.ndindex(np.shape(counts))), np.ravel(counts), axis=0)
    table = {"id": np.arange(moves.size) // 2, "age": [60, 62] * len(moves)}
    return pd.DataFrame(table).assign(state=np.array(list("abc"))[moves.ravel()])


def estimate(data, **options):
    return estimate_panel(data, value="state", **{"compare": False, "resamples": 20} | options)


@pytest.mark.parametrize("method", ["empirical", "lowess", "multinomial", "survival"])
def test_moves_there_and_back_in_a_shorter_cycle(method):
    result = estimate(pairs([[60, 40], [40, 60]]), method=method, cycle_years=1)
    assert result.transitions.p[1] == pytest.approx((1 - np.sqrt(0.2)) / 2)  # 0.276


@pytest.mark.parametrize(
    "counts", [[[50, 30, 20], [0, 70, 30], [0, 0, 100]], [[60, 40], [0, 100]]], ids=str
)
def test_curves_give_the_root_of_the_observed_matrix(counts):
    result = estimate(pairs(counts), method="survival", cycle_years=1)
    root = sqrtm(np.array(counts) / 100)
    np.testing.assert_allclose(result.transitions.p, root.ravel(), atol=1e-7)
    trace = jaxsim.run(result.model).trace.query("cycle == 1")
    np.testing.assert_allclose(trace.people, root.mean(axis=0), atol=1e-7)


def test_curves_in_a_longer_cycle():
    result = estimate(pairs([[60, 40], [40, 60]]), method="survival", cycle_years=4)
    assert result.transitions.p[1] == pytest.approx(2 * 0.6 * 0.4)


def test_exact_times_that_miss_the_pairs_get_a_warning():
    with pytest.warns(ModelWarning, match=r"takes 29.7% from . to ., where 40.0% of 100 were seen"):
        estimate(pairs([[60, 40], [40, 60]]), method="survival", cycle_years=1, exact_times=True)


def test_a_matrix_without_a_root_gets_a_warning():
    with pytest.warns(ModelWarning, match="far from the pairs: .* where 80.0% of 100"):
        estimate(pairs([[20, 80], [80, 20]]), method="survival", cycle_years=1)


def test_a_curve_of_the_wrong_shape_gets_a_warning(markov_panel):
    def matrix(age, _):
        return [[0.95, 0.05], [0.2, 0.8]] if age < 30 else [[0.6, 0.4], [0.2, 0.8]]

    with pytest.warns(ModelWarning, match="far from the pairs at ages 20 to 26 for sex"):
        estimate(markov_panel(matrix), method="survival", families=["exponential"])

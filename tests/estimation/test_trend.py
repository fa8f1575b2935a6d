import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import jaxsim
from calibration import estimate_trend
from calibration.estimators.trend.curves import fit_curves
from calibration.targets.reading import read_targets
from jaxsim import ModelError

YEARS = np.arange(2000, 2016)


def truth(years, shift=0.0):
    return softmax(np.add(np.outer(years - 2008, [-0.02, 0, 0.03]), [0.5, 0.3, shift]), axis=1)


def targets(shares, years=YEARS, **more):
    rows = [(years[year], "ABC"[state], share) for (year, state), share in np.ndenumerate(shares)]
    return pd.DataFrame(rows, columns=["year", "state", "value"]).assign(**{"n": 1000} | more)


def surveyed(shares, seed, size=1000):
    return np.random.default_rng(seed).multinomial(size, shares) / size


def test_a_logistic_truth_is_recovered_exactly():
    def share(years):
        return expit(-1 + 0.04 * (years - 2000))

    result = estimate_trend(targets(np.column_stack([share(YEARS), 1 - share(YEARS)])), until=2050)
    actual = result.prevalence.query("state == 'A'")
    assert actual.year.tolist() == list(range(2000, 2051))
    np.testing.assert_allclose(actual.value, share(actual.year))
    summary = result.errors
    np.testing.assert_allclose(summary.mean_absolute_error, 0, atol=1e-10)
    assert result.validation.year.unique().tolist() == [2012, 2013, 2014, 2015]


def test_curves_agree_with_statsmodels_and_are_normalised():
    import statsmodels.api as sm

    shares, design = surveyed(truth(YEARS), 1), sm.add_constant(YEARS - 2015.0)
    result = estimate_trend(targets(shares), until=2040)
    fits = [
        sm.GLM(1000 * np.c_[share, 1 - share], design, sm.families.Binomial()).fit()
        for share in shares.T
    ]
    actual = result.coefficients
    np.testing.assert_allclose(actual[["a", "b"]], [fit.params for fit in fits], rtol=1e-7)
    se = actual[["se_a", "se_b"]].div(np.sqrt(actual.dispersion), axis=0)
    np.testing.assert_allclose(se, [fit.bse for fit in fits], rtol=0.01)
    curves = np.array([fit.predict([1, 25])[0] for fit in fits])
    np.testing.assert_allclose(result.prevalence.value[-3:], curves / curves.sum())


@pytest.mark.parametrize("true_size", [1000, 250])
def test_standard_errors_match_repeated_surveys(true_size):
    """With the smaller true size, the stated one is too large, and the scatter must show it."""
    actual = [
        fit_curves(YEARS, surveyed(truth(YEARS), seed, true_size), np.full(16, 1000.0), 2015)
        for seed in range(300)
    ]
    share, se = np.array([curves.predict_shares(np.array([2035.0])) for curves in actual]).swapaxes(
        0, 1
    )
    np.testing.assert_allclose(se.mean(axis=0), share.std(axis=0), rtol=0.15)


def test_standard_errors_can_stand_for_sizes():
    data = targets(surveyed(truth(YEARS), 2))
    by_se = data.assign(se=np.sqrt(data.value * (1 - data.value) / 1000)).drop(columns="n")
    first, second = (estimate_trend(given, until=2030).prevalence for given in (data, by_se))
    pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("error", [{}, {"se": 1e-4}])
def test_a_sample_has_the_size_that_calibration_gives_it(error):
    """A design effect counts beside an 'se' too, and an 'se' makes no sample larger than 'n'."""
    data = targets(truth(YEARS), **error)
    if not error:
        data = data.assign(se=np.sqrt(data.value * (1 - data.value) / 1000)).drop(columns="n")
    first, second = (
        estimate_trend(given, until=2030).prevalence
        for given in (data.assign(design_effect=4), targets(truth(YEARS), n=250))
    )
    pd.testing.assert_frame_equal(first, second)


def test_the_model_follows_the_trend_and_its_intervals():
    parts = [
        targets(surveyed(truth(YEARS, shift), seed), sex=sex, age=age)
        for seed, (sex, age, shift) in enumerate(
            [("F", "20-22", 0), ("F", "23-25", 1), ("M", "20-25", -1), ("F", "20-25", 0.5)]
        )
    ]
    result = estimate_trend(pd.concat(parts), until=2025)
    projected = result.prevalence
    assert read_targets(projected).strata == ("sex",)
    expected = projected.query("sex == 'F' and age == '23-25' and year == 2025")
    point, drawn = (
        jaxsim.run(result.model, draws=draws).trace.query(
            "sex == 'F' and age == 24 and year == 2025"
        )
        for draws in (None, 1000)
    )
    np.testing.assert_allclose(point.prevalence, expected.value)
    np.testing.assert_allclose(
        drawn.upper - drawn.lower, expected.upper - expected.lower, rtol=0.12
    )


def test_a_state_that_is_hardly_ever_seen_has_no_slope():
    shares = np.tile([0.6, 0.4, 0.0], (16, 1))
    never = estimate_trend(targets(shares), until=2030)
    assert never.prevalence.query("state == 'C'").upper.max() < 1e-12
    assert jaxsim.run(never.model).trace.prevalence.iloc[-3] == pytest.approx(0.6)
    shares[-1] = [0.6, 0.384, 0.016]
    once = estimate_trend(targets(shares), until=2030)
    assert once.prevalence.value.iloc[-1] == pytest.approx(0.001, rel=0.02)
    assert "1 curves have people in fewer than two years" in once.notes[0]


def test_a_misspelt_state_does_not_pass_in_silence():
    data = targets(truth(YEARS))
    data.loc[0, "state"] = "A."
    assert "'A.' has no row in 15 samples, and is 0 there" in estimate_trend(data, until=2020).notes


def test_one_state_gets_its_complement():
    result = estimate_trend(targets(truth(YEARS)).query("state == 'C'"), until=2020)
    assert result.prevalence.state.unique().tolist() == ["C", "not C"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (targets(truth(YEARS)), {"until": 2010}, "until: expected a whole number from 2015"),
        (targets(truth(YEARS)), {"holdout": 2001}, "holdout 2001 must leave two years to fit"),
        (targets(truth(YEARS[:1])), {}, "row 1: this stratum and age has one year only"),
        (targets(truth(YEARS)).drop(columns="n"), {}, "has no 'n' or 'se'"),
        (targets(truth(YEARS)).rename(columns={"year": "age"}), {}, "needs a column 'year'"),
        (targets(truth(YEARS)).query("state != 'B'"), {}, "The states must cover everyone"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ModelError, match=message):
        estimate_trend(data, **{"until": 2030} | options)

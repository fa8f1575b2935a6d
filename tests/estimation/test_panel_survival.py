import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxsim
from calibration import estimate_panel
from calibration.estimators.common.families import FAMILIES
from jaxsim import ModelError

# Each family in SciPy's terms, and coefficients for it.
LAWS = {
    "exponential": (lambda a, b: stats.expon(scale=np.exp(-a)), -2.5, 0),
    "weibull": (lambda a, b: stats.weibull_min(b, scale=np.exp(-a / b)), -5, 2),
    "gompertz": (lambda a, b: stats.gompertz(np.exp(a) / b, scale=1 / b), -4, 0.2),
    "loglogistic": (lambda a, b: stats.fisk(1 / b, scale=np.exp(a)), 2, 0.3),
    "lognormal": (lambda a, b: stats.lognorm(np.exp(b), scale=np.exp(a)), 2, -0.3),
    "gamma": (lambda a, b: stats.gamma(np.exp(b), scale=np.exp(-a)), -1, 1.2),
}


def lives(family, people=1500):
    """Times since age 20 of entering the study and of the event, for those still free of it."""
    law, a, b = LAWS[family]
    random = np.random.default_rng(4)
    entry, event = random.integers(0, 10, people), law(a, b).rvs(people, random_state=random)
    return pd.DataFrame({"entry": entry, "event": event}).query("event > entry")


def yearly(people, waves=15):
    records = people.merge(pd.DataFrame({"wave": range(waves)}), "cross")
    time = records.entry + records.wave
    table = {"id": records.index // waves, "age": 20 + time}
    return pd.DataFrame(table).assign(state=np.where(time > records.event, "B", "A"))


def estimate(data, **options):
    usual = {"value": "state", "states": ["A", "B"], "method": "survival", "compare": False}
    return estimate_panel(data, **usual | options)


def fit_of(result):
    [fit] = result.survival_fits.itertuples()
    return fit, np.array([[fit.var_a, fit.cov_ab], [fit.cov_ab, fit.var_b]])


@pytest.mark.parametrize("family", LAWS)
def test_a_family_is_recovered_and_the_model_reads_it(family):
    law, a, b = LAWS[family]
    result = estimate(yearly(lives(family)), families=[family])
    fit, covariance = fit_of(result)
    assert (np.abs([fit.a - a, fit.b - b]) <= 3 * np.sqrt(covariance.diagonal())).all()
    trace = jaxsim.run(result.model).trace.query("state == 'A'")
    np.testing.assert_allclose(trace.people, law(fit.a, fit.b).sf(trace.age - 20), atol=1e-12)


@pytest.mark.parametrize("family", ["weibull", "gompertz", "loglogistic", "lognormal"])
def test_the_true_family_ranks_first(family):
    data = yearly(lives(family, 5000))
    ranking = estimate(data[data.groupby("id").state.shift() != "B"], resamples=0).ranking
    assert set(ranking.family) == set(FAMILIES)
    best = ranking.iloc[0]
    assert (best.family, best.status, best.aic_rank, best.bic_rank) == (family, "chosen", 1, 1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "fitter", "ours"),
    [
        ("exponential", "ExponentialFitter", lambda scale: [-np.log(scale), 0]),
        ("weibull", "WeibullFitter", lambda scale, shape: [-shape * np.log(scale), shape]),
        ("lognormal", "LogNormalFitter", lambda mean, sd: [mean, np.log(sd)]),
        ("loglogistic", "LogLogisticFitter", lambda scale, shape: [np.log(scale), 1 / shape]),
    ],
)
def test_exact_times_agree_with_lifelines(family, fitter, ours):
    lifelines = pytest.importorskip("lifelines")

    people = lives(family, 600).query("entry > 0")
    exit, seen = np.minimum(people.event, people.entry + 8), people.event < people.entry + 8
    first = pd.DataFrame({"id": people.index, "age": 20 + people.entry, "state": "A"})
    last = first.assign(age=20 + exit, state=np.where(seen, "B", "A"))
    result = estimate(
        pd.concat([first, last]), families=[family], exact_times=True, origin=20, step=1
    )
    expected = getattr(lifelines, fitter)().fit(exit, seen, entry=people.entry)
    theirs = expected.params_.to_numpy()
    slopes = np.atleast_2d(
        optimize.approx_fprime(theirs, lambda arguments: np.array(ours(*arguments)))
    )
    fit, covariance = fit_of(result)
    np.testing.assert_allclose([fit.a, fit.b], ours(*theirs), rtol=1e-4)
    np.testing.assert_allclose(
        covariance, slopes @ expected.variance_matrix_.to_numpy() @ slopes.T, rtol=1e-3
    )
    assert result.ranking.aic[0] == pytest.approx(expected.AIC_)
    assert result.ranking.bic[0] == pytest.approx(expected.BIC_)


@pytest.mark.filterwarnings("ignore")
def test_moves_between_waves_agree_with_lifelines():
    WeibullFitter = pytest.importorskip("lifelines").WeibullFitter

    people = lives("weibull", 600)
    last = people.entry + 14.0
    before = np.minimum(np.floor(people.event), last)
    after = np.where(people.event < last, before + 1, np.inf)
    expected = WeibullFitter().fit_interval_censoring(before, after, entry=people.entry)
    fit, _ = fit_of(estimate(yearly(people), families=["weibull"]))
    assert [np.exp(-fit.a / fit.b), fit.b] == pytest.approx(expected.params_.tolist(), rel=1e-3)


@pytest.mark.parametrize("family", ["gompertz", "gamma"])
def test_exact_hazards_agree_with_scipy(family):
    law, a, b = LAWS[family]
    t = np.array([0.1, 3.0, 30.0])
    expected = law(a, b).logpdf(t) - law(a, b).logsf(t)
    np.testing.assert_allclose(FAMILIES[family].log_hazard(t, a, b), expected)


@pytest.mark.filterwarnings("ignore")
def test_weighted_errors_agree_with_a_clustered_regression():
    """Over whole years, a Gompertz curve is a line in the complementary log-log of the risk."""
    import statsmodels.api as sm

    data = yearly(lives("gompertz"))
    data["weight"] = 1.0 + data.id % 5
    pairs = data.assign(to=data.groupby("id").state.shift(-1)).dropna().query("state == 'A'")
    binomial = sm.families.Binomial(sm.families.links.CLogLog())
    design = sm.add_constant(pairs.age - 20)
    expected = sm.GLM(pairs.to == "B", design, binomial, var_weights=pairs.weight).fit(
        cov_type="cluster", cov_kwds={"groups": pairs.id, "use_correction": False}
    )
    fit, _ = fit_of(estimate(data, families=["gompertz"]))
    assert fit.b == pytest.approx(expected.params["age"], rel=1e-6)
    assert np.sqrt(fit.var_b) == pytest.approx(expected.bse["age"], rel=1e-3)


def test_irregular_visits_are_all_used():
    data = yearly(lives("weibull")).sample(frac=0.4, random_state=1)
    result = estimate(data, families=["weibull"])
    fit, covariance = fit_of(result)
    assert "pairs of every gap are used" in result.notes[0]
    assert abs(fit.b - 2) < 3 * np.sqrt(covariance[1, 1])


def test_bands_rare_moves_and_neighbours(markov_panel):
    def matrix(age, _):
        leap = 0.002 * (age < 28)
        return [[0.8 - leap, 0.2, leap], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]

    data, options = markov_panel(matrix), {"states": list("ABC"), "age_cuts": [28]}
    fits = estimate(data, **options).survival_fits
    assert list(fits.columns) == [
        *("sex", "state", "to", "age", "family", "origin", "a", "b", "var_a", "cov_ab", "var_b")
    ]
    leaps = fits.query("state == 'A' and to == 'C'")
    assert set(zip(leaps.age, leaps.origin, leaps.family, strict=True)) == {
        ("20-27", 20, "exponential"),
        ("28-38", 28, "none"),
    }
    assert fits.groupby(["state", "to", "age"]).family.nunique().eq(1).all()
    adjacent = estimate(data, **options, neighbours=True).survival_fits
    assert set(adjacent.state + adjacent.to) == {"AB", "BA", "BC", "CB"}


def test_a_move_that_everyone_makes_has_no_curve():
    data = pd.DataFrame(
        {"id": [1, 1, 1, 2, 2], "age": [20, 21, 22, 20, 21], "state": list("ABBAB")}
    )
    with pytest.raises(ModelError, match="no curve fits A -> B at ages 20-21"):
        estimate(data)

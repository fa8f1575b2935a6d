import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim
from calibration import estimate_hazard
from jaxsim import ModelError, ModelWarning

AGES = np.arange(30, 90)
LAWS = {
    "exponential": (stats.expon(scale=np.exp(5)), -5, 0),
    "weibull": (stats.weibull_min(5, scale=np.exp(23 / 5)), -23, 5),
    "gompertz": (stats.gompertz(np.exp(-10) / 0.08, scale=1 / 0.08), -10, 0.08),
    "loglogistic": (stats.fisk(1 / 0.2, scale=np.exp(4.3)), 4.3, 0.2),
}


def hazard(family, age):
    return LAWS[family][0].pdf(age) / LAWS[family][0].sf(age)


def rates(family="gompertz", **more):
    return pd.DataFrame({"age": AGES, "incidence": hazard(family, AGES + 0.5), **more})


@pytest.fixture(scope="module")
def every_family():
    return pd.concat([rates(family, disease=family) for family in LAWS])


@pytest.mark.parametrize("method", ["regression", "poisson"])
def test_each_family_is_recognised_and_recovered(every_family, method):
    actual = estimate_hazard(every_family, method=method).hazards
    assert actual.family.tolist() == actual.disease.tolist() == list(LAWS)
    np.testing.assert_allclose(actual[["a", "b"]], [law[1:] for law in LAWS.values()], rtol=1e-6)


def test_the_model_and_the_formulas_give_the_curves(every_family):
    result = estimate_hazard(every_family)
    for family, rows in jaxsim.run(result.model).trace.query("state == 'Free'").groupby("disease"):
        law = LAWS[family][0]
        np.testing.assert_allclose(rows.people, law.sf(rows.age) / law.sf(30), rtol=1e-6)
    formulas = dict(zip(LAWS, result.hazards.formula, strict=True))
    model = {"states": ["A"], "start": {"A": 1}, "time": {"start_age": 70, "cycles": 1}}
    outcomes = {name: {"start": formula} for name, formula in formulas.items()}
    values = jaxsim.run(model | {"outcomes": outcomes}).outcomes.groupby("outcome").value.first()
    assert values[list(LAWS)].tolist() == pytest.approx([hazard(law, 70) for law in LAWS], rel=1e-6)


def test_the_regression_agrees_with_statsmodels():
    import statsmodels.api as sm

    data = rates()
    data["incidence"] *= np.random.default_rng(7).lognormal(0, 0.1, len(data))
    expected = sm.OLS(np.log(data.incidence), sm.add_constant(data.age + 0.5)).fit()
    result = estimate_hazard(data)
    [fit] = result.hazards.itertuples()
    assert [fit.a, fit.b, fit.r2] == pytest.approx([*expected.params, expected.rsquared])
    covariance = [[fit.var_a, fit.cov_ab], [fit.cov_ab, fit.var_b]]
    np.testing.assert_allclose(covariance, expected.cov_params(), rtol=1e-6)
    assert jaxsim.run(result.model, draws=50).outcomes.query("outcome == 'cases'").se.min() > 0


def test_the_poisson_fit_agrees_with_statsmodels():
    import statsmodels.api as sm

    cases = np.random.default_rng(8).poisson(1000 * rates().incidence)
    assert 0 in cases
    expected = sm.GLM(
        cases, sm.add_constant(AGES + 0.5), sm.families.Poisson(), exposure=np.full(60, 1000)
    ).fit()
    data = rates(person_years=1000).assign(incidence=cases)
    options = {"per": 1000, "method": "poisson", "families": ["gompertz"]}
    [fit] = estimate_hazard(data, **options).hazards.itertuples()
    assert [fit.a, fit.b, fit.predicted_to_observed] == pytest.approx([*expected.params, 1])
    dispersion = max(1, expected.deviance / expected.df_resid)
    assert fit.var_b == pytest.approx(dispersion * expected.bse[1] ** 2, rel=1e-4)


def test_bands_zeros_and_strata_without_cases_are_reported():
    bands = pd.DataFrame({"age": ["0-39", "40-49", "50-69", "70+"], "sex": "F"})
    bands["incidence"] = [0, *hazard("gompertz", np.array([45, 60, 75]))]
    with pytest.warns(jaxsim.ModelWarning, match="1 rates of 0 have no logarithm"):
        result = estimate_hazard(pd.concat([bands, bands.assign(sex="M", incidence=0)]))
    actual = result.hazards
    assert actual.family.tolist() == ["gompertz", "none"]
    assert actual.b[0] == pytest.approx(0.08)
    for words in ("2 open bands", "no case for sex = M"):
        assert any(words in note for note in result.notes)


def test_a_curve_that_misses_the_total_is_doubted():
    data = rates().assign(incidence=np.where(AGES < 45, 1e-7, 0.01))
    with pytest.warns(ModelWarning, match="misses the rates by over 20%"):
        estimate_hazard(data)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (rates().assign(incidence=-0.1), {}, "row 1, column 'incidence': '-0.1' is negative"),
        (rates().assign(incidence=350), {}, "give --per"),
        (rates().assign(incidence=0), {}, "every rate in 'incidence' is 0"),
        (pd.concat([rates(year=2000), rates(year=2001)]), {}, "row 61, .* stands twice"),
        (rates().head(2), {}, "three ages or more"),
        (rates(), {"families": ["gomperz"]}, "Did you mean 'gompertz'"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ModelError, match=message):
        estimate_hazard(data, **options)

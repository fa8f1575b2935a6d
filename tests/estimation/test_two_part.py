import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxsim
from calibration import estimate_two_part
from jaxsim import ModelError


def parts(age, obese, smokes):
    return expit(-1 + 0.03 * age + 0.5 * obese), np.exp(5 + 0.02 * age + 0.3 * obese + 0.4 * smokes)


@pytest.fixture(scope="module")
def people():
    random = np.random.default_rng(6)
    age, obese, smokes = random.integers(20, 60, 6000), *(random.random((2, 6000)) < 0.3)
    chance, size = parts(age, obese, smokes)
    cost = (random.random(6000) < chance) * random.gamma(2, size / 2)
    columns = {"age": age, "state": np.where(obese, "obese", "lean"), "smokes": smokes * 1}
    return pd.DataFrame(columns).assign(cost=cost, weight=random.uniform(1, 4, 6000))


def estimate(data, **options):
    return estimate_two_part(data, **{"value": "cost", "states": ["lean", "obese"]} | options)


def test_the_truth_is_recovered_averaged_over_covariates(people):
    means = estimate(people, factors=["smokes"]).means
    smokers = np.average(people.smokes, weights=people.weight)
    true = sum(
        share * np.multiply(*parts(means.age.astype(int), means.state == "obese", smokes))
        for smokes, share in ((0, 1 - smokers), (1, smokers))
    )
    assert (np.abs(means["value"] - true) < 3 * means.se).all()
    assert (means.se < 0.06 * true).all()


@pytest.mark.filterwarnings("ignore")
def test_both_parts_agree_with_statsmodels(people):
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    people = people.assign(id=people.index // 3, any=(people.cost > 0) * 1)
    actual = estimate(people, covariates=["smokes"], degree=2).coefficients
    order = ["Intercept", "age", "I(age ** 2)", "state[T.obese]", "smokes"]
    for part, outcome, sample, family in (
        ("logistic", "any", people, sm.families.Binomial()),
        ("gamma", "cost", people[people.cost > 0], sm.families.Gamma(sm.families.links.Log())),
    ):
        formula = f"{outcome} ~ age + I(age ** 2) + state + smokes"
        expected = smf.glm(formula, sample, family=family, var_weights=sample.weight).fit(
            cov_type="cluster", cov_kwds={"groups": sample.id, "use_correction": False}, tol=1e-12
        )
        ours = actual[actual.part == part]
        np.testing.assert_allclose(ours.value, expected.params[order], rtol=1e-5)
        np.testing.assert_allclose(ours.se, expected.bse[order], rtol=1e-5)


def test_a_saturated_model_gives_each_weighted_mean_and_its_error(people):
    people = people.assign(sex=np.where(people.index % 2, "F", "M"))
    means = estimate(people, age_bands=[20, 60]).means
    assert len(means) == 4
    for row in means.itertuples():
        members = people[(people.sex == row.sex) & (people.state == row.state)]
        share = members.weight / members.weight.sum()
        assert row.value == pytest.approx(share @ members.cost)
        assert row.se == pytest.approx(np.linalg.norm(share * (members.cost - row.value)))


def test_a_utility_is_one_less_a_two_part_shortfall(people):
    costs = estimate(people).means
    result = estimate(people.assign(u=1 - people.cost / 5000), value="u", kind="utility")
    means = result.means
    np.testing.assert_allclose(means["value"], 1 - costs["value"] / 5000)
    np.testing.assert_allclose(means.se, costs.se / 5000)
    expected = means.groupby("state")["value"].sum() @ result.start.share.to_numpy()
    qaly = jaxsim.run(result.model).outcomes.query("outcome == 'qaly'").value
    np.testing.assert_allclose(qaly, expected)


def test_draws_carry_the_error_of_the_mean(people):
    result = estimate(people.query("state == 'lean'"), states=["lean"], age_bands=[20, 60])
    [mean] = result.means.itertuples()
    drawn = jaxsim.run(result.model, draws=2000).outcomes.query("outcome == 'cost'").iloc[0]
    assert drawn.value == pytest.approx(40 * mean.value, rel=0.005)
    assert drawn.se == pytest.approx(40 * mean.se, rel=0.06)


def test_costs_without_zeros_and_records_left_out(people):
    people = people.assign(cost=people.cost.where(people.cost > 0))
    with pytest.warns(jaxsim.ModelWarning, match="If an empty cell means no cost"):
        result = estimate(people, ages=[30, 50])
    np.testing.assert_allclose(result.means.p_any, 1)
    assert result.means.age.nunique() == 21
    assert f"{people.cost.isna().sum():,} of 6,000 records lack a value" in result.notes[1]
    assert "are of other ages" in result.notes[2]
    assert "no zero amounts" in result.notes[3]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"cost": -1}, {}, "row 1, column 'cost': '-1' is negative"),
        ({"cost": 2}, {"kind": "utility"}, "a utility cannot be"),
        ({"cost": 0}, {}, "0 records have an amount above 0"),
        ({"state": "lean"}, {}, "'state = obese' cannot be estimated"),
        ({"state": "thin"}, {}, "unknown level 'thin'"),
        ({}, {"covariates": ["age"]}, "'age' cannot be estimated"),
        ({}, {"ages": [70, 80]}, "no record is left"),
    ],
)
def test_bad_input_is_refused(people, change, options, message):
    with pytest.raises(ModelError, match=message):
        estimate(people.head(200).assign(**change), **options)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim
from jaxsim.model import open_model
from jaxsim.results.statistic import Tails
from jaxsim.runner.inputs import draw_inputs
from jaxsim.sampling import quantiles
from tests.models import illness, pick, row, simple, value

Z = stats.norm.ppf(0.975)


def drawn(count=20_000, **sections):
    scenarios = open_model(simple(**sections)).in_cycles.values()
    return draw_inputs(scenarios, 1, np.arange(1, count + 1))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"dist": "normal", "se": 0.1}, stats.norm(0.4, 0.1)),
        ({"dist": "normal", "ci": [0.2, 0.6]}, stats.norm(0.4, 0.2 / Z)),
        ({"dist": "lognormal", "sdlog": 0.5}, stats.lognorm(0.5, scale=0.4)),
        ({"dist": "lognormal", "ci": [0.2, 0.8]}, stats.lognorm(np.log(2) / Z, scale=0.4)),
        ({"dist": "gamma", "se": 0.2}, stats.gamma(4, scale=0.1)),
        ({"dist": "gamma", "shape": 0.5, "scale": 0.8}, stats.gamma(0.5, scale=0.8)),
        ({"dist": "beta", "se": 0.2}, stats.beta(2, 3)),
        ({"dist": "beta", "alpha": 40, "beta": 60}, stats.beta(40, 60)),
        ({"dist": "uniform", "range": [0, 2]}, stats.uniform(0, 2)),
        ({"dist": "triangular", "range": [0, 2]}, stats.triang(0.2, 0, 2)),
    ],
)
def test_distributions_equal_scipys(given, expected):
    _, kept = drawn(parameters={"x": {"value": 0.4, **given}})
    assert stats.kstest(kept["x"], expected.cdf).pvalue > 0.001


@pytest.mark.parametrize("shape", [0.02, 0.7, 5, 3e4])
def test_fast_quantiles_are_as_exact_as_scipys(shape):
    z = np.linspace(-5, 5, 401)[None]
    shapes, other = np.array([shape]), np.array([3.0])
    expected = stats.gamma(shape, scale=3).ppf(stats.norm.cdf(z))
    np.testing.assert_allclose(
        quantiles.build_gamma(shapes, other)(z), expected, rtol=1e-8, atol=1e-300
    )
    expected = stats.beta(shape, 3).ppf(stats.norm.cdf(z))
    np.testing.assert_allclose(
        quantiles.build_beta(shapes, other)(z), expected, rtol=1e-8, atol=1e-300
    )


def test_dirichlet_parameters_and_rows():
    parameters = {
        n: {"value": c / 10, "dist": "dirichlet", "count": c, "set": "s"}
        for n, c in zip("abc", (2, 3, 5), strict=True)
    }
    rows = pd.DataFrame({"state": "Alive", "to": ["Alive", "Dead"], "p": [0.9, 0.1], "n": [18, 2]})
    uncertain = [{"column": "p", "dist": "dirichlet", "count": "n"}]
    tables = {"t": {"data": rows, "keys": ["state", "to"], "uncertain": uncertain}}
    _, kept = drawn(parameters=parameters, tables=tables)
    np.testing.assert_allclose(kept["a"] + kept["b"] + kept["c"], 1)
    assert stats.kstest(kept["b"], stats.beta(3, 7).cdf).pvalue > 0.001
    assert stats.kstest(kept["t.p[Alive, Dead]"], stats.beta(2, 18).cdf).pvalue > 0.001


def test_table_rows_alone_together_and_jointly():
    rows = pd.DataFrame(
        {"age": [0, 1, 2], "a": [1, 2, 3], "b": 5.0, "se": [0.1, 0.3, 0], "c": 0.01}
    )

    def columns(**uncertain):
        table = {"data": rows, "keys": ["age"], "uncertain": [{"dist": "normal", **uncertain}]}
        return drawn(tables={"t": table})[0]["base"]

    alone = columns(column="a", se="se")["t.a"]
    assert abs(np.corrcoef(alone[:2])[0, 1]) < 0.03
    assert (alone[2] == 3).all()
    together = columns(column="a", se="se", together=True)["t.a"]
    np.testing.assert_allclose((together[0] - 1) * 3, together[1] - 2, atol=1e-12)
    joint = columns(columns=["a", "b"], cov=[[0.04, "c"], ["c", 0.01]])
    np.testing.assert_allclose(
        np.cov(joint["t.a"][1], joint["t.b"][1]), [[0.04, 0.01], [0.01, 0.01]], rtol=0.06
    )


UNCERTAIN = simple(
    parameters={"p": {"value": 0.2, "dist": "beta", "se": 0.05}, "half": "p / 2"},
    transitions={"Alive -> Dead": "2 * half"},
    time={"cycles": 10, "count": "all"},
    scenarios={"same": {}, "fixed": {"parameters": {"p": 0.1}}},
)


def test_each_draws_outcome_follows_from_its_parameters():
    result = jaxsim.run(UNCERTAIN, draws=3000)
    p = result.parameters.p.to_numpy()
    years = (1 - (1 - p) ** 11) / p
    np.testing.assert_allclose(
        pick(result.draws, scenario="base", discounted="no").life_years, years
    )
    summary = row(result.outcomes, "life_years")[["value", "se", "lower", "upper"]]
    expected = [years.mean(), years.std(ddof=1), *np.quantile(years, [0.025, 0.975])]
    assert list(summary) == pytest.approx(expected)
    assert row(result.differences, "life_years", "same").se == 0
    assert row(result.outcomes, "life_years", "fixed").se == 0
    alive = pick(result.trace, scenario="base", state="Alive", cycle=3).people.item()
    assert alive == pytest.approx(((1 - p) ** 3).mean())
    fewer = jaxsim.run(UNCERTAIN, draws=10)
    pd.testing.assert_frame_equal(fewer.parameters, result.parameters[:10])


def test_a_set_parameter_is_fixed_in_every_draw():
    with pytest.warns(jaxsim.ModelWarning) as caught:
        result = jaxsim.run(jaxsim.load(UNCERTAIN).with_parameters({"p": 0.5}), draws=5)
    assert "keeps its own value" in str(caught[0].message)
    assert "every draw is the same" in str(caught[-1].message)
    assert value(result, "life_years") == pytest.approx(2 - 0.5**10)


def test_trace_bounds_are_percentiles_of_the_first_5000_draws():
    model = illness(parameters=UNCERTAIN["parameters"], transitions={"Well -> Sick": "p"})
    result = jaxsim.run(model, draws=6000)
    actual = pick(result.trace, state="Well", cycle=2).iloc[0]
    expected = np.quantile((1 - result.parameters.p[:5000]) ** 2, [0.025, 0.975])
    assert [actual.lower, actual.upper] == pytest.approx(expected, rel=1e-12)


def test_tails_skip_draws_without_a_value():
    values = np.random.default_rng(0).normal(size=(3, 900))
    values[1, ::3] = values[2] = np.nan
    tails = Tails(900)
    for part in np.array_split(values, 7, axis=1):
        tails.add(part)
    np.testing.assert_allclose(
        tails.compute_bounds()[:, :2], np.nanquantile(values[:2], [0.025, 0.975], axis=1)
    )
    assert np.isnan(tails.compute_bounds()[:, 2]).all()


def test_invalid_draws_leave_every_scenario_and_too_many_fail():
    def model(se):
        return simple(
            parameters={"p": {"value": 0.25, "dist": "normal", "se": se}},
            time={"cycles": 2, "start_age": 40},
            scenarios={"drawn": {"transitions": {"Alive -> Dead": "p"}}},
        )

    with pytest.warns(jaxsim.ModelWarning, match="Alive -> Dead at age 40"):
        result = jaxsim.run(model(0.095), draws=4000)
    assert 5 < len(result.dropped) < 40
    assert set(result.dropped.scenario) == {"drawn"}
    assert result.parameters.p.min() >= 0
    kept = set(range(1, 4001)) - set(result.dropped.draw)
    assert set(pick(result.draws, scenario="base").draw) == kept
    with pytest.raises(jaxsim.ModelError, match=r"scenario 'drawn': over 1% .* outside 0 to 1"):
        jaxsim.run(model(0.13), draws=4000)


@pytest.mark.parametrize("batch", [1, 7, 500])
def test_percentiles_from_the_extremes_alone_equal_numpys(batch):
    draws = np.random.default_rng(1).normal(size=(4, 500))
    draws[1, ::3], draws[2, 1:], draws[3] = np.nan, np.nan, draws[3].round()
    tails = Tails(most=500)
    for first in range(0, 500, batch):
        tails.add(draws[:, first : first + batch])
    np.testing.assert_allclose(
        tails.compute_bounds(), np.nanquantile(draws, [0.025, 0.975], axis=1)
    )


def test_a_draw_that_only_the_last_scenario_drops_leaves_the_means_of_those_before():
    model = simple(
        parameters={"p": {"value": 0.25, "dist": "normal", "se": 0.095}},
        transitions={"Alive -> Dead": "abs(p)"},
        time={"cycles": 2},
        scenarios={
            "half": {"transitions": {"Alive -> Dead": "abs(p) / 2"}},
            "signed": {"transitions": {"Alive -> Dead": "p"}},
        },
    )
    with pytest.warns(jaxsim.ModelWarning, match="dropped from every scenario"):
        result = jaxsim.run(model, draws=5000)
    p, dead = result.parameters.p.mean(), pick(result.trace, state="Dead", cycle=1)
    assert list(dead.scenario) == ["base", "half", "signed"]
    assert list(dead.people) == pytest.approx([p, p / 2, p], rel=1e-12)

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxsim
from jaxsim.analysis.decision.regression import Regression
from tests.decision.options import by_scenario, normal, options
from tests.models import pick


def normal_loss(mean, sd):
    """The value of learning a normal incremental net benefit."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


@pytest.fixture(scope="module")
def model():
    """At a threshold of 100, the extra net benefit is normal with mean 10."""
    parameters = {"e": normal(1, 0.4), "c": normal(50, 30), "d": normal(40, 20), "z": normal(5, 9)}
    comparison = {"thresholds": [100], "groups": {"costs": ["c", "d"], "all": ["e", "c", "d"]}}
    return jaxsim.load(options(parameters, comparison, base=("z", 0), a=("z + c + d", "e")))


@pytest.fixture(scope="module")
def result(model):
    return jaxsim.run(model, draws=20_000)


def test_evpi_is_that_of_a_normal_net_benefit_at_every_threshold(result):
    table = result.evpi[result.evpi.threshold > 30]
    exact = normal_loss(table.threshold - 90, np.sqrt((0.4 * table.threshold) ** 2 + 1300))
    assert (abs(table.value - exact) < 3 * table.se).all()
    assert pick(table, threshold=100).se.item() < 0.015 * normal_loss(10, np.sqrt(2900))


@pytest.mark.parametrize(
    ("name", "variance"), [("e", 1600), ("c", 900), ("d", 400), ("costs", 1300), ("all", 2900)]
)
def test_evppi_is_that_of_a_normal_net_benefit(result, name, variance):
    actual, exact = pick(result.evppi, input=name).iloc[0], normal_loss(10, np.sqrt(variance))
    assert abs(actual.value - exact) < 3 * actual.se < 0.2 * exact
    assert abs(actual.bias) < actual.se


def test_an_input_that_cannot_change_the_choice_is_worth_nothing(result):
    assert pick(result.evppi, input="z").value.item() == 0


def test_acceptability_is_the_normal_chance_and_its_frontier_turns_at_the_icer(result):
    table = pick(result.acceptability, scenario="a")
    spread = np.sqrt((0.4 * table.threshold) ** 2 + 1300)
    exact = stats.norm.cdf((table.threshold - 90) / spread)
    assert list(table.probability) == pytest.approx(exact, abs=0.012)
    above = table.threshold - result.comparison.icer[1]
    assert (abs(above) < 1e-9).sum() == 1  # the ICER itself, where the two tie
    assert list(table.best == "yes") == list(above > 1e-9)
    assert pick(result.net_benefit, scenario="a").probability.item() == pytest.approx(
        pick(table, threshold=100).probability.item()
    )


def test_the_frontier_follows_the_mean_and_not_the_chance():
    skewed = {"e": {"value": 1, "dist": "lognormal", "sdlog": 1}}
    table = jaxsim.run(options(skewed, base=(0, 0), a=(120, "e")), draws=2000).acceptability
    actual = pick(table, scenario="a", threshold=100).iloc[0]
    assert actual.probability < 0.5 and actual.best == "yes"


def test_identical_scenarios_share_their_chance_and_need_no_more_draws():
    model = options({"e": normal(1, 1)}, base=(0, "e"), a=(0, "e"))
    result = jaxsim.run(model, draws=200)
    assert by_scenario(result.net_benefit, "probability") == {"base": 0.5, "a": 0.5}
    assert (result.evpi.value == 0).all()
    assert list(result.convergence.enough) == ["yes"]


def test_whether_the_draws_suffice(model, result):
    chance = stats.norm.cdf(10 / np.sqrt(2900))
    actual = result.convergence.iloc[0]
    assert actual.lead_se == pytest.approx(np.sqrt(2900 / 20_000), rel=0.03)
    assert actual.draws_needed == pytest.approx(
        chance * (1 - chance) * (1.96 / 0.02) ** 2, rel=0.01
    )
    assert actual.enough == "yes"
    for count in (1, 50):
        few = jaxsim.run(model, draws=count)
        assert list(few.convergence.enough) == ["no"]
        assert few.evppi.value.isna().all()


def test_draws_are_exported_as_a_matrix_of_draws_by_scenarios(model, tmp_path):
    result = jaxsim.run(model, draws=30)
    result.save(tmp_path, report=False)
    cost, effect, inputs = (
        pd.read_csv(tmp_path / f"{name}.csv")
        for name in ("cost_draws", "effect_draws", "parameters")
    )
    assert list(cost.columns) == list(effect.columns) == ["base", "a"]
    assert list(cost.a) == pytest.approx(list(inputs.z + inputs.c + inputs.d))
    assert list(effect.a) == pytest.approx(list(inputs.e))


def value_of_fit(inputs, benefit):
    fitted, _ = Regression(inputs, len(inputs) // 20).fit(benefit[:, None])
    return np.maximum(fitted, 0).mean() - max(benefit.mean(), 0)


def test_the_regression_finds_a_curve_and_an_interaction():
    x, y, noise = np.random.default_rng(1).normal(size=(3, 20_000))
    curve = integrate.quad(lambda t: 2 * (t * t - 1) * stats.norm.pdf(t), 1, 9)[0]
    assert value_of_fit(x[:, None], x**2 - 1 + noise) == pytest.approx(curve, rel=0.05)
    assert value_of_fit(np.c_[x, y], x * y + noise) == pytest.approx(1 / np.pi, rel=0.05)
    assert value_of_fit(x[:, None], x * y + noise) == pytest.approx(0, abs=1e-12)


def test_the_regression_takes_inputs_that_repeat_each_other_or_never_vary():
    x, noise = np.random.default_rng(2).normal(size=(2, 5_000))
    inputs = np.c_[x, 1 - x, np.ones_like(x), x > 0]
    assert value_of_fit(inputs, x + noise) == pytest.approx(normal_loss(0, 1), rel=0.08)


def test_the_rival_is_the_runner_up_though_another_lead_is_less_sure():
    model = options({"e": normal(0, 5)}, base=(0, 1), near=(0, 0.99), far=(0, "e"))
    [actual] = jaxsim.run(model, draws=400).convergence.itertuples()
    assert (actual.best, actual.rival, actual.lead) == ("base", "near", pytest.approx(1))


def test_a_group_says_what_it_leaves_out():
    comparison = {"groups": {"g": ["e", "c"]}}
    model = options({"e": normal(1, 1), "c": 1}, comparison, base=(0, 0), a=("c", "e"))
    with pytest.warns(jaxsim.ModelWarning, match="group 'g' leaves out .*: c$"):
        jaxsim.run(model, draws=10)

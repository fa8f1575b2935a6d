"""A reference other than `base`."""

import math

import pytest

import jaxsim
from jaxsim.report import tables
from jaxsim.result import open_result
from tests.decision.options import by_scenario, normal, options
from tests.models import row

POLICY = """
format = 1
states = ["Alive"]
time = { start_year = 2030, start_age = 50, cycles = 1 }
population.size = 1000000
start = { Alive = 1 }
parameters.obese = 0.30
attributes.weight = { levels = ["normal", "obese"], share = { normal = "rest", obese = "obese" } }
conditions.diabetes = { onset = 0.01, ratio = "if(weight == 'obese', 3, 1)" }
outcomes.cost.state.Alive = 0
outcomes.qaly.state.Alive = "1 - 0.1 * diabetes"
scenarios.trend.parameters.obese = 0.40
scenarios.tax.parameters.obese = 0.35
comparison = { scenarios = ["trend", "tax"], reference = "trend" }
"""
# Five in a hundred move from three times the rate of normal weight, 0.01 / 1.6, to that rate.
PREVENTED = 0.05e6 * (math.exp(-0.01 / 1.6) - math.exp(-0.03 / 1.6))


@pytest.fixture
def policy(tmp_path):
    (tmp_path / "model.toml").write_text(POLICY)
    return tmp_path / "model.toml"


def cases(table):
    return row(table, "first_diabetes", "tax")


def test_increments_are_against_the_reference_and_differences_against_base(policy, tmp_path):
    result = jaxsim.run(policy)
    assert cases(result.increments).total == pytest.approx(-PREVENTED)
    assert cases(result.differences).total == pytest.approx(PREVENTED)
    assert list(result.increments) == list(result.differences)
    assert set(result.increments.scenario) == {"base", "tax"}
    assert tmp_path / "out" / "increments.csv" in result.save(tmp_path / "out", report=False)
    shown = tables.tabulate_outcomes(open_result(result))
    first = shown.index[shown.Outcome == "first_diabetes"][0]
    assert list(shown["From trend"][first : first + 3]) == ["-0.001234", "", "-0.000617"]


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_a_simulated_increment_has_a_paired_interval(policy, engine):
    result = jaxsim.run(policy, engine=engine, people=100_000)
    tax = cases(result.increments)
    assert abs(tax.total + PREVENTED) < 3.5 * tax.total_se
    assert tax.total_se < cases(result.totals).se / 2
    if engine == "event":
        table = result.conditions.query("condition == 'diabetes' and ages == weight == 'all'")
        avoided = by_scenario(table, "avoided")
        assert avoided["trend"] == 0 and avoided["tax"] == pytest.approx(-tax.total)


def test_increments_are_paired_over_draws():
    points = {"base": (0, 0), "a": ("c", 1), "b": ("c + 5", 2)}
    model = options({"c": normal(100, 30)}, {"reference": "a"}, **points)
    table = jaxsim.run(model, draws=50).increments
    extra = row(table, "cost", "b")
    assert [extra.value, extra.lower, extra.upper] == pytest.approx([5, 5, 5])


def test_there_are_no_increments_where_base_is_the_reference():
    assert jaxsim.run(options(base=(0, 0), a=(1, 1))).increments is None


def test_a_run_without_the_reference_says_so(policy):
    with pytest.warns(jaxsim.ModelWarning, match="reference 'trend' is not .* against 'base'"):
        assert jaxsim.run(policy, scenarios="tax").increments is None

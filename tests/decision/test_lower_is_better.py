"""An effect such as DALYs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsim
from jaxsim.report import tables, words
from jaxsim.result import open_result
from jaxsim.spec.comparison import ComparisonSpec, warn_of_effect
from tests.decision.options import by_scenario, normal
from tests.models import pick, simple


def drug(averted=0.2, **sections):
    """It costs 1,000."""
    return {
        "states": ["Alive"],
        "start": {"Alive": 1},
        "time": {"cycles": 1},
        "parameters": {"treated": 0, "averted": averted},
        "outcomes": {
            "cost": {"start": "treated * 1000"},
            "daly": {"state": {"Alive": "0.5 - averted * treated"}},
        },
        "scenarios": {"drug": {"parameters": {"treated": 1}}},
        "comparison": {"effect": "daly", "lower_is_better": True, "thresholds": [10_000]},
        **sections,
    }


@pytest.mark.parametrize("engine", ["cohort", "micro", "event"])
def test_the_icer_is_per_daly_averted(engine):
    result = jaxsim.run(drug(), engine=engine, people=None if engine == "cohort" else 100)
    row = result.comparison.iloc[1]
    assert (row.status, row.vs_reference) == ("frontier", "costs more, gains more")
    assert [row.effect, row.incremental_effect, row.icer] == pytest.approx([0.3, 0.2, 5000])
    assert row.nmb_10000 == pytest.approx(-4000)
    assert by_scenario(result.net_benefit, "value") == pytest.approx({"base": 0, "drug": 1000})
    assert list(result.prices.value) == pytest.approx([1000])
    assert (
        "At 10,000 per DALY averted, drug is the best choice"
        in words.describe_findings(open_result(result))[0]
    )
    assert list(tables.tabulate_comparison(open_result(result))["Effect averted"]) == ["", "0.2000"]


def test_a_drug_that_adds_dalys_is_dominated():
    assert list(jaxsim.run(drug(-0.1)).comparison.status) == ["frontier", "dominated"]


def test_the_value_of_information_is_that_of_a_normal_net_benefit():
    result = jaxsim.run(drug(normal(0.2, 0.1)), draws=4000)  # 1,000 with a deviation of 1,000
    exact = 1000 * (stats.norm.pdf(1) - stats.norm.sf(1))
    evpi = pick(result.evpi, threshold=10_000).iloc[0]
    assert abs(evpi.value - exact) < 3 * evpi.se
    assert result.evppi.value.item() == pytest.approx(evpi.value)
    for table in (result.acceptability, result.net_benefit):
        chance = pick(table, scenario="drug", threshold=10_000).probability.item()
        assert chance == pytest.approx(stats.norm.cdf(1), abs=0.02)
    assert np.allclose(result.effect_draws["base"], -0.5)
    [panel] = result.figures()["plane"].axes
    assert panel.get_xlabel() == "daly averted per person"


@pytest.mark.parametrize(("outcome", "ends"), [("nmb", [-500, 3000]), ("icer", [20_000, 2500])])
def test_sensitivity(outcome, ends):
    vary = {"averted": (0.05, 0.4)}
    result = jaxsim.sensitivity(drug(), vary=vary, outcome=outcome, elasticities=False)
    assert [*result.tornado.at_low, *result.tornado.at_high] == pytest.approx(ends)
    [flip] = result.flips.itertuples()
    assert (flip.flip, flip.best, flip.then_best) == (pytest.approx(0.1), "drug", "base")


def test_a_harm_ranks_as_its_negative_does():
    def run(sign, **comparison):
        points = {"a": (10, 3), "b": (30, 2.5), "c": (35, 1), "d": (50, 2)}
        outcomes = {
            name: {"outcomes": {"cost": {"start": cost}, "qaly": {"start": sign * harm}}}
            for name, (cost, harm) in {"base": (0, 5), **points}.items()
        }
        model = simple(**outcomes.pop("base"), scenarios=outcomes, comparison=comparison)
        return jaxsim.run(model).comparison

    harm, gain = run(1, lower_is_better=True), run(-1)
    assert list(harm.status) == ["frontier", "frontier", "extended", "frontier", "dominated"]
    pd.testing.assert_frame_equal(harm.assign(effect=-harm.effect), gain)


@pytest.mark.parametrize(
    "name",
    ["daly", "DALYs", "yll", "yld", "deaths", "cases", "first_stroke", "deaths_chd", "qalys_lost"],
)
def test_a_name_that_suggests_a_harm_gives_a_warning_until_the_file_says(name):
    [warning] = warn_of_effect(ComparisonSpec(effect=name), [name])
    assert f"'{name}'" in warning and "lower_is_better" in warning
    for said in (True, False):
        assert not list(warn_of_effect(ComparisonSpec(effect=name, lower_is_better=said), [name]))


@pytest.mark.parametrize(
    "name",
    ["qaly", "life_years", "dalys_averted", "casesDetected", "event_free_years", "weight_lost"],
)
def test_other_names_give_none(name):
    assert not list(warn_of_effect(ComparisonSpec(effect=name), [name]))

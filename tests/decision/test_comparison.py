import itertools
import tomllib
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim import examples
from jaxsim.analysis.decision.frontier import rank
from tests.decision.options import by_scenario, normal, options
from tests.models import pick, simple


def compared(**points):
    return jaxsim.run(options(**points)).comparison.set_index("scenario")


def icers(table):
    return table.icer.dropna().to_dict()


@pytest.mark.parametrize(
    ("name", "settings", "published"),
    [
        ("sick-sicker", {}, {"B": 72988, "AB": 125764}),
        ("sick-sicker-age", {}, {"B": 65288, "AB": 104461}),
        ("sick-sicker-age", {"by_time_sick": 1}, {"B": 75678, "AB": 88668}),
    ],
)
def test_published_icers(shared, name, settings, published):
    model = jaxsim.load(shared / "models" / name).with_parameters(settings)
    table = jaxsim.run(model).comparison.set_index("scenario")
    assert icers(table) == pytest.approx(published, abs=0.5)
    assert table.status["A"] == "dominated"


def by_brute_force(points):
    """Straight from the definitions, in exact arithmetic."""
    statuses = []
    for c, e in points:
        rivals = [(rc, re) for rc, re in points if (rc, re) != (c, e)]
        mixes = (
            c1 + Fraction(e - e1, e2 - e1) * (c2 - c1)
            for (c1, e1), (c2, e2) in itertools.permutations(rivals, 2)
            if e1 < e < e2
        )
        if any(rc <= c and re >= e for rc, re in rivals):
            statuses.append("dominated")
        else:
            statuses.append("extended" if any(mix < c for mix in mixes) else "frontier")
    return statuses


@pytest.mark.parametrize("span", [3, 8, 1000])
def test_the_frontier_is_that_of_brute_force(span):
    rng = np.random.default_rng(span)
    for _ in range(300):
        points = rng.integers(-span, span, (rng.integers(1, 10), 2))
        if rng.random() < 0.5:  # so that few are simply dominated
            points = rng.permutation(np.sort(points, axis=0))
        cost, effect = points.T * np.array([[0.1], [0.7]])
        status, versus, icer = rank(cost, effect)
        assert status == by_brute_force(list(map(tuple, points.tolist())))
        for n in np.flatnonzero(versus >= 0):
            assert (icer[n] * effect - cost)[[n, versus[n]]] == pytest.approx(
                max(icer[n] * effect - cost)
            )


def test_a_tie_in_cost_or_effect_goes_to_the_better_on_the_other():
    table = compared(base=(10, 1), more=(10, 2), dear=(50, 3), dearer=(60, 3))
    assert list(table.status) == ["dominated", "frontier", "frontier", "dominated"]
    assert icers(table) == {"dear": 40}


def test_identical_scenarios_share_their_place_despite_rounding():
    table = compared(base=(0, 0), a=(0.3, 0.3), b=("0.1 + 0.2", 0.3), c=(0.3, "0.1 + 0.2"))
    assert set(table.status) == {"frontier"}
    assert icers(table) == pytest.approx({"a": 1, "b": 1, "c": 1})
    assert compared(base=(0.3, 1), a=("0.1 + 0.2", 1)).vs_reference["a"] == "same"


def test_the_cheapest_may_dominate_all():
    table = compared(base=(1, 9), a=(2, 8), b=(3, 9))
    assert list(table.status) == ["frontier", "dominated", "dominated"]
    assert table.icer.isna().all() and table.icer_vs_reference.isna().all()


def test_extended_dominance_that_shows_only_after_another_removal():
    # The ICERs in order are 20, 30 and 1: `a` falls only once `b` has.
    table = compared(base=(0, 0), a=(20, 1), b=(50, 2), c=(53, 5))
    assert list(table.status) == ["frontier", "extended", "extended", "frontier"]
    assert icers(table) == pytest.approx({"c": 10.6})
    assert table.versus["c"] == "base"


def test_less_of_both_is_not_taken_for_a_gain():
    result = jaxsim.run(options(base=(500, 5), less=(400, 3)))
    table = result.comparison.set_index("scenario")
    assert icers(table) == {"base": 50}
    assert table.vs_reference["less"] == "costs less, gains less"
    assert table.icer_vs_reference["less"] == 50
    assert by_scenario(result.net_benefit, "best") == {"base": "yes", "less": "no"}


def test_a_single_scenario_is_its_own_frontier():
    result = jaxsim.run(options(base=(5, 2)))
    assert list(result.comparison.status) == ["frontier"]
    assert result.comparison.icer.isna().all()
    assert result.prices is result.budget_impact is result.life_years is None


def test_the_reference_need_not_be_the_cheapest():
    table = compared(base=(100, 2), cheap=(10, 1), better=(90, 3))
    assert table.status["base"] == "dominated"
    assert icers(table) == {"better": 40}
    assert table.vs_reference["better"] == "dominant"
    assert list(table.cost_vs_reference) == [0, -90, -10]


def test_net_benefit_at_each_threshold():
    model = options({"wtp": 30}, {"thresholds": ["2 * wtp", 0]}, base=(10, 1), a=(40, 2))
    result = jaxsim.run(model)
    assert list(result.comparison.nmb_60) == [50, 80]
    assert list(result.comparison.nhb_60) == pytest.approx([1 - 10 / 60, 2 - 40 / 60])
    assert result.comparison.nhb_0.isna().all()
    rows = pick(result.net_benefit, scenario="a")
    assert rows[["threshold", "value", "best"]].to_numpy().tolist() == [
        [0, -30, "no"],
        [60, 30, "yes"],
    ]


def test_each_stratum_has_its_own_frontier_even_one_named_status():
    model = options(base=(0, 1), a=(10, "if(status == 'smoker', 3, 0.5)"))
    model |= {"strata": {"status": ["smoker", "never"]}}
    model |= {"population": {"size": "if(status == 'smoker', 1, 3)"}}
    table = pick(jaxsim.run(model).comparison, scenario="a").set_index("stratum_status")
    assert table.status.to_dict() == {"smoker": "frontier", "never": "dominated", "all": "frontier"}
    assert icers(table) == pytest.approx({"smoker": 5, "all": 80})


def test_under_draws_an_icer_is_a_ratio_of_means():
    result = jaxsim.run(options({"e": normal(1, 2)}, base=(0, 0), a=(50, "e")), draws=500)
    assert result.comparison.icer[1] == pytest.approx(50 / result.parameters.e.mean())


def test_moon_from_age_30_is_not_ranked_with_the_rest(monkeypatch):
    monkeypatch.chdir(examples.get_path("moon").parent)
    model = tomllib.loads(examples.get_path("moon").read_text("utf-8"))
    result = jaxsim.run(model | {"comparison": {"effect": "life_years"}})
    assert set(result.comparison.scenario) == {"base", "no_OB2", "no_obesity"}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"time": {"start_age": 30}}, "follows other people than base (by age)"),
        ({"population": {"size": 5}}, "follows other people than base (by number)"),
        ({"strata": {"sex": ["f", "m"]}}, "follows other people than base (by strata)"),
        ({"time": {"cycles": 2}}, "has another time horizon than base"),
        ({"outcomes": {"cost": {"discount": 0.1}}}, "has another discount rate than base"),
    ],
)
def test_a_scenario_that_is_no_option_is_kept_out_and_named(change, reason):
    model = options(base=(1, 1), a=(2, 2))
    model["scenarios"]["odd"] = change
    result = jaxsim.run(model)
    assert list(result.comparison.scenario) == ["base", "a"]
    assert f"{reason}: odd" in result._repr_html_()


def test_a_model_says_who_competes_and_against_whom():
    chosen = {"scenarios": ["a", "b"], "reference": "b"}
    result = jaxsim.run(options(None, chosen, base=(0, 9), a=(10, 1), b=(30, 2)))
    assert by_scenario(result.comparison, "cost_vs_reference") == {"b": 0, "a": -20}
    assert icers(result.comparison.set_index("scenario")) == {"b": 20}


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"cost": "costs"}, "comparison.cost: unknown outcome 'costs'. Did you mean 'cost'"),
        ({"effect": "cost"}, "both the cost and the effect"),
        ({"thresholds": [1, -1]}, r"thresholds\[2\]: a threshold cannot be negative"),
        ({"thresholds": ["age"]}, r"thresholds\[1\]: 'age' has no value here"),
        ({"scenarios": ["base", "bb"]}, "comparison.scenarios: unknown scenario 'bb'"),
        ({"scenarios": ["base", "old"]}, "'old' follows other people"),
        ({"scenarios": ["a"], "reference": "base"}, "is not among"),
        ({"groups": {"g": ["nothing"]}}, "comparison.groups.g: unknown input"),
    ],
)
def test_a_bad_comparison_is_refused(section, message):
    model = options(None, section, base=(1, 1), a=(2, 2))
    model["scenarios"]["old"] = {"time": {"start_age": 30}}
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.check(model)


def test_a_model_without_cost_or_effect_is_not_ranked():
    result = jaxsim.run(simple(scenarios={"a": {"transitions": {"Alive -> Dead": 0}}}))
    assert result.comparison is result.prices is result.budget_impact is None
    assert isinstance(result.life_years, pd.DataFrame)

"""Input that is surely not meant gets a warning, and what was meant gives the right number."""

import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim import ModelError, ModelWarning, examples
from tests.models import illness, pick, simple, value

MONTHS = {"cycles": 120, "cycle_years": "1/12"}


def warns(model, message):
    with pytest.warns(ModelWarning, match=message):
        return jaxsim.check(model)


@pytest.mark.parametrize("name", examples.list_names())
def test_no_bundled_model_warns(name):
    assert jaxsim.load(name).name


@pytest.mark.parametrize("name", ["moon", "relative-survival", "sick-sicker", "sick-sicker-age"])
def test_no_reference_model_warns(shared, name):
    assert jaxsim.check(shared / "models" / name).name


@pytest.mark.parametrize(
    ("curve", "advance"),
    [
        ("weibull(time * 12, 1.3, 14)", "1"),
        ("weibull(cycle, 1.3, 14)", "1"),
        ("gompertz(months, 0.01, 0.02)", "1"),
        ("lognormal(time_in_state * 52, 3, 1)", "4.33333"),
        ("loglogistic((age + 1) / 10, 2, 3)", "0.00833333"),
    ],
)
def test_a_curve_whose_time_is_not_in_years(curve, advance):
    model = simple(time=MONTHS, formulas={"months": "12 * time"})
    warns(model | {"transitions": {"Alive -> Dead": curve}}, f"advances by {advance} in a cycle")


@pytest.mark.parametrize("t", ["time", "age + 3", "max(0, time - 2)", "min(time, 5)", "2"])
def test_a_curve_may_start_late_or_stand_still(t):
    model = simple(time=MONTHS, transitions={"Alive -> Dead": f"weibull({t}, 1.3, 14 / 12)"})
    years = value(jaxsim.run(model), "life_years")
    if t == "time":
        assert years == pytest.approx(stats.weibull_min(1.3, scale=14 / 12).mean(), abs=1e-3)


@pytest.mark.parametrize("name", ["Dead", "death", "Died of cancer", "CVDDeath", "D", "Tod"])
def test_a_state_that_looks_like_death(name):
    model = simple(states=["Alive", name], transitions={f"Alive -> {name}": 0.5})
    del model["dead"]
    warns(model, f"nobody leaves '{name}', but it is not listed here")
    assert value(jaxsim.run(model | {"dead": []}), "life_years") == 10
    assert value(jaxsim.run(model | {"dead": [name]}), "life_years") == pytest.approx(1.499, 1e-3)


@pytest.mark.parametrize("section", ["transitions", "rates"])
def test_a_living_state_from_which_nobody_can_die(section):
    model = {key: given for key, given in illness().items() if key != "transitions"}
    moves = {"Well -> Sick": 0.02, "Well -> Dead": 0.01}
    warns(model | {section: moves}, f"{section}: nobody can ever die from Sick")
    for way_out in ({"Sick -> Dead": 0}, {"Sick -> Well": 0.01}):
        jaxsim.check(model | {section: moves | way_out})


def arms(**more):
    response = {"value": 0.4, "dist": "beta", "se": 0.05}
    return simple(
        time={"cycles": 1},
        transitions={"Alive -> Dead": 0},
        parameters={"response": response},
        outcomes={"qaly": {"state": {"Alive": "response"}}, "cost": {"start": 0}},
        scenarios={"drug": {"parameters": {"response": response | {"value": 0.5} | more}}},
    )


def test_two_arms_own_estimates_are_drawn_together_unless_told():
    warns(arms(), "scenario 'drug'.* same quantile.* together = false")
    assert jaxsim.run(arms(together=True), draws=200).evpi.value.max() == 0

    result = jaxsim.run(arms(together=False), draws=20_000)
    grid = (np.arange(2000) + 0.5) / 2000
    gain = np.subtract.outer(stats.beta(49.5, 49.5).ppf(grid), stats.beta(38, 57).ppf(grid))
    chance = pick(result.net_benefit, scenario="drug", threshold=50_000).probability.item()
    evpi = pick(result.evpi, threshold=50_000).iloc[0]
    assert chance == pytest.approx((gain > 0).mean(), abs=0.006)  # 92%
    assert evpi.value == pytest.approx(50_000 * np.maximum(-gain, 0).mean(), abs=3 * evpi.se)


def test_together_belongs_in_a_scenario():
    with pytest.raises(ModelError, match="belongs in a scenario"):
        jaxsim.load(simple(parameters={"p": {"value": 1, "together": False}}))


def test_a_rate_that_stands_for_a_stopping_rule():
    model = {
        "states": ["On", "Off", "Dead"],
        "dead": ["Dead"],
        "time": {"cycles": 40, "cycle_years": 0.25},
        "start": {"Off": 1},
        "rates": {"On -> Off": "if(time >= 1, 1e6, 0)", "* -> Dead": 0.05},
        "outcomes": {"years_on": {"state": {"On": 1}}},
        "scenarios": {"drug": {"start": {"On": 1}}},
    }
    warns(model, r"scenario 'drug': the rate of On -> Off is so high.*\[forced\]")
    result = jaxsim.run(model, engine="event", people=20_000)
    assert value(result, "years_on", "drug") == pytest.approx(-np.expm1(-0.05) / 0.05, abs=0.003)


def discounted(discount, **time):
    outcomes = {
        name: {"discount": discount, "state": {"Alive": amount}}
        for name, amount in {"every_year": 1, "year_31": "time == 31"}.items()
    }
    time = {"cycles": 60, "count": "start", **time}
    return simple(time=time, transitions={"Alive -> Dead": 0}, outcomes=outcomes)


def test_a_falling_discount_rate_is_chained_by_a_schedule():
    warns(discounted("if(time <= 30, 0.035, 0.03)"), r'spot rate.*"0-30" = 0.035')
    result = jaxsim.run(discounted({"31+": 0.03, "0-30": 0.035}))
    factors = np.cumprod([1, *[1 / 1.035] * 30, *[1 / 1.03] * 29])
    assert value(result, "year_31", discounted="yes") == pytest.approx(factors[31])  # 0.34590
    assert value(result, "every_year", discounted="yes") == pytest.approx(factors.sum())  # 26.22848


def test_a_scenario_replaces_a_schedule_whole():
    overlay = {"outcomes": {"every_year": {"discount": {"1": 0, "2+": 0.25}}}}
    model = discounted({"0-30": 0.035, "31+": 0.03}, cycles=3) | {"scenarios": {"s": overlay}}
    assert value(jaxsim.run(model), "every_year", "s", "yes") == pytest.approx(2.8)


@pytest.mark.parametrize("bands", [["0-30"], ["0-30", "30+"], ["0-30", "32+"], ["5+"], ["soon"]])
def test_a_schedule_covers_every_year_once(bands):
    with pytest.raises(ModelError, match=r'outcomes.every_year.discount: .*"31\+" = 0.03'):
        jaxsim.load(discounted(dict.fromkeys(bands, 0.03)))


def test_a_percentage_in_a_schedule():
    warns(discounted({"0-30": 3.5, "31+": 3}), "a rate of 3.5 is 350% a year")


TAX = {"kind": "transitions", "ratio": {"Alive -> Dead": 0.9}}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"interventions": {"tax": TAX}}, "does nothing until a scenario has apply"),
        (
            {"interventions": {"tax": TAX | {"period": [2030, 2040]}}, "apply": ["tax"]},
            "lies outside the model's years",
        ),
        (
            {
                "interventions": {"tax": TAX | {"period": [1, 1]}},
                "apply": ["tax"],
                "time": {"cycles": 5, "cycle_years": 2},
            },
            "holds no date at which a cycle starts",
        ),
        (
            {"parameters": {"x": 1}, "scenarios": {"s": {"parameters": {"x": 2}}}},
            "parameters.x: nothing uses it",
        ),
    ],
)
def test_keys_without_effect(sections, message):
    warns(simple(**sections), message)


def test_entries_tie_only_on_a_move_that_the_model_has():
    model = {
        "states": ["Op", "Well", "Complex"],
        "time": {"cycles": 2},
        "start": {"Op": 1},
        "transitions": {"Op -> Well": 1, "Well -> Complex": 0.5},
        "outcomes": {"x": {"move": {"Op -> *": 1, "* -> Complex": 2}}},
    }
    assert value(jaxsim.run(model), "x") == 2
    model["transitions"] |= {"Op -> Well": 0.9, "Op -> Complex": 0.1}
    with pytest.raises(ModelError, match="tie: both cover Op -> Complex"):
        jaxsim.load(model)

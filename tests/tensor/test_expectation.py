"""The tensor cohort against closed forms, and against the two engines that simulate."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxsim
from jaxsim.model import open_model
from jaxsim.passes.tensor.planning import plan_tensor

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")


def build(conditions, cycles=10, moves="several", **sections):
    lives = {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "start": {"Alive": 1},
        "conditions": conditions,
    }
    return (
        lives | sections | {"time": {"cycles": cycles, "moves": moves, **sections.get("time", {})}}
    )


def run(model, **options):
    return (
        jaxsim.run(model, **{"engine": "cohort"} | options)
        .outcomes.query("discounted == 'no'")
        .set_index("outcome")
    )


def plan(model):
    return plan_tensor(open_model(model).declared["base"], frozenset())


def test_thirty_independent_diseases_are_thirty_chains_with_their_closed_forms():
    rates = 0.01 * np.arange(1, 31)
    conditions = {
        f"c{n}": {"onset": rate, "disutility": rate} for n, rate in enumerate(rates.tolist())
    }
    outcomes = {
        kind: {"state": {"Alive": f"disutility_{kind}"}, "count": "start"}
        for kind in ("sum", "product", "max")
    }
    model = build(conditions, rates={"Alive -> Dead": 0.05}, outcomes=outcomes)
    assert plan(model).cells < 100
    t = np.arange(10)[:, None]
    alive, held = np.exp(-0.05 * t[:, 0]), 1 - np.exp(-rates * t)
    none_worse = np.cumprod((1 - held)[:, ::-1], axis=1)[:, ::-1] / (1 - held)
    found = run(model).value
    assert found["sum"] == pytest.approx(alive @ held @ rates, rel=1e-12)
    assert found["product"] == pytest.approx(
        alive @ (1 - (1 - held * rates).prod(axis=1)), rel=1e-12
    )
    assert found["max"] == pytest.approx(alive @ (held * none_worse) @ rates, rel=1e-12)


def test_the_earliest_of_rival_deaths_wins():
    conditions = {
        "a": {"onset": 0.4, "fatality": 0.5},
        "b": {"start": 1, "onset": 0, "mortality": 0.3},
    }
    found = run(build(conditions, cycles=1, rates={"Alive -> Dead": 0.2})).value
    assert found["deaths_a"] == pytest.approx(
        quad(lambda t: 0.2 * np.exp(-0.9 * t), 0, 1)[0], rel=1e-6
    )
    assert found["deaths_b"] == pytest.approx(
        quad(lambda t: 0.15 * (1 + np.exp(-0.4 * t)) * np.exp(-0.5 * t), 0, 1)[0], rel=1e-6
    )


@pytest.mark.parametrize(("other", "own", "share"), [("rate(1)", 0.3, 0), (0.2, "rate(1)", 1)])
def test_a_certain_death_comes_first(other, own, share):
    model = build(
        {"b": {"start": 1, "onset": 0, "mortality": own}}, cycles=1, rates={"Alive -> Dead": other}
    )
    assert run(model).value["deaths_b"] == pytest.approx(share, abs=1e-6)


def test_a_clock_and_a_count_are_followed_only_as_far_as_they_are_read():
    recurrence = "0.1 * min(count_a, 3) * if(time_since_a < 2, 2, 1)"
    assert (
        plan(build({"a": {"onset": 0.1, "recurrence": recurrence}}, cycles=50)).axes[1].size
        == 1 + 3 * 3
    )
    model = build(
        {"a": {"start": 1, "onset": 0, "recurrence": 0.5}},
        outcomes={"count": {"state": {"Alive": "count_a"}, "count": "start"}},
    )
    assert run(model).value["count"] == pytest.approx(10 + 45 * (1 - np.exp(-0.5)))


def test_a_warm_up_gives_the_history_of_those_who_live_to_enter():
    conditions = {"a": {"start": 0.2, "onset": 0.03, "mortality": 0.1}}
    model = build(
        conditions,
        cycles=1,
        time={"start_age": 20, "warm_up_from": 0},
        outcomes={"held": {"start": "a"}},
    )
    well, ill = np.linalg.matrix_power([[np.exp(-0.03), 1 - np.exp(-0.03)], [0, np.exp(-0.1)]], 20)[
        0
    ]
    assert run(model).value["held"] == pytest.approx(0.2 + 0.8 * ill / (well + ill))


def draw_model(random, moves):
    def rate(most):
        return round(random.uniform(most / 4, most), 3)

    names = ["a", "b", "c"]
    conditions = {
        name: {
            "start": rate(0.3),
            "onset": f"{rate(0.3)} * if({random.choice([n for n in names if n != name])}, 2, 1)",
            "recurrence": f"{rate(0.4)} * (1 + min(count_{name}, 3))"
            f" * exp(-min(time_since_{name}, 3) / 2)",
            "fatality": rate(0.4),
            "mortality": f"{rate(0.15)} * if(state == 'Ill', 2, 1)",
            "event_cost": f"100 + 50 * min(count_{name}, 2)",
            "disutility": rate(0.3),
        }
        for name in names
    }
    conditions["a"]["remission"] = rate(0.5)
    rates = {
        "Well -> Ill": f"{rate(0.3)} * if(a, 2, 1) * if(class == 'low', 2, 1)",
        "Ill -> Well": "0.3 / (1 + min(time_in_state, 2))",
        "* -> Dead": rate(0.1),
    }
    surgery = {
        "kind": "procedure",
        "eligible": "b and not had_surgery",
        "uptake": 0.5,
        "success": 0.7,
        "capacity": 40,
        "ratio": {"c": 0.3},
        "lasts": 2,
        "cost": 900,
    }
    outcomes = {
        "cost": {"move": {"Well -> Ill": "50 + 100 * c", "* -> Dead": "300 * b"}},
        "qaly": {"state": {"*": "1 - disutility_max"}},
    }
    sections = {
        "states": ["Well", "Ill", "Dead"],
        "start": {"Well": 0.8, "Ill": 0.2},
        "population": {"size": 1000},
        "rates": rates,
        "outcomes": outcomes,
    }
    sections |= {
        "attributes": {"class": {"levels": ["low", "high"], "share": 0.5}},
        "interventions": {"surgery": surgery},
        "apply": ["surgery"],
    }
    return build(conditions, cycles=5, moves=moves, **sections)


@pytest.mark.parametrize(("seed", "moves"), [(1, "several"), (2, "one")])
def test_it_is_the_expectation_of_the_microsimulation(seed, moves, quick_compiling):
    model = draw_model(np.random.default_rng(seed), moves)
    simulated = run(model, engine="micro", people=200_000)
    assert ((simulated.value - run(model).value).abs() <= 4 * simulated.se + 1e-4).all()


def test_it_approaches_the_event_engine_as_the_cycle_shortens():
    conditions = {
        "a": {"onset": 0.3, "mortality": 0.2},
        "b": {
            "onset": "0.2 * if(a, 3, 1)",
            "recurrence": "if(time_since_b < 1, 1, 0.2)",
            "fatality": 0.3,
        },
    }

    def build_with(cycle):
        time = {"cycle_years": cycle, "start_age": 2, "warm_up_from": 0}
        return build(conditions, cycles=4 / cycle, time=time, rates={"Alive -> Dead": 0.1})

    exact = run(build_with(1), engine="event", people=400_000).value
    gaps = [(run(build_with(cycle)).value / exact - 1).abs().max() for cycle in (1, 1 / 4, 1 / 32)]
    assert gaps[0] > 2 * gaps[1] > 4 * gaps[2] and gaps[2] < 0.015


def test_its_gradient_is_that_of_finite_differences(quick_compiling):
    conditions = {
        "a": {"onset": "k", "mortality": 0.2, "ratio": "bmi"},
        "b": {"onset": "0.1 * if(a, 3, 1)", "fatality": 0.3},
    }
    bmi = {"groups": ["any"], "bounds": [20, 40], "share": {"any": 1}, "bins": 3}
    model = jaxsim.load(
        build(
            conditions,
            parameters={"k": 0.1},
            risk_factors={"bmi": bmi},
            rates={"Alive -> Dead": "0.5 - modelled_mortality"},
        )
    )
    function = jaxsim.cohort_function(model)
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda k: function({"k": k}).undiscounted["deaths_b"]))(0.1)
    low, high = (run(model.with_parameters({"k": k})).value["deaths_b"] for k in (0.0999, 0.1001))
    assert slope == pytest.approx((high - low) / 0.0002, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"onset": "0.1 - 0.04 * time"},
            r"conditions.a.onset, for people with no a, at age 3, cycle 3: -0.02 is below 0",
        ),
        ({"fatality": 1.5}, r"conditions.a.fatality, .*1.5 is outside 0 to 1"),
        (
            {"recurrence": "ln(2 - time_since_a)"},
            r"conditions.a.recurrence, for people with a, time_since_a 2.*cycle 3",
        ),
    ],
)
def test_a_wrong_value_names_its_key_and_its_people(change, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        run(build({"a": {"onset": 0.1} | change}))


def test_too_many_linked_diseases_are_refused_with_a_remedy():
    conditions = {f"c{n}": {"onset": 0.01} for n in range(40)}
    with pytest.raises(
        jaxsim.ModelError, match=r'too many .* time.moves = "several". Use --engine micro'
    ):
        run(build(conditions, moves="one"))

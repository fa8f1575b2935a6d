import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from tests.models import by_hand, illness, pick, random_model, simple, value


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_random_models_equal_a_count_by_hand(seed, timed):
    model, arrays = random_model(seed, timed=timed)
    result = jaxsim.run(model)
    totals = []
    for stratum, level in enumerate("ab"):
        trace, total = by_hand(arrays, stratum)
        people = pick(result.trace, group=level).people.to_numpy().reshape(trace.shape)
        np.testing.assert_allclose(people, trace * arrays["size"][stratum], atol=1e-11)
        np.testing.assert_allclose(people.sum(axis=1), arrays["size"][stratum], rtol=1e-13)
        assert value(result, "x", "base", "yes", group=level) == pytest.approx(total, rel=1e-12)
        totals.append(total)
    pooled = np.average(totals, weights=arrays["size"])
    assert value(result, "x", "base", "yes") == pytest.approx(pooled, rel=1e-12)


@pytest.mark.parametrize("timed", [False, True])
def test_compiled_engine_equals_the_count_by_hand(timed):
    model, arrays = random_model(3, timed=timed)
    with jax.enable_x64(True):
        actual = jax.jit(jaxsim.cohort_function(model))({})
    expected = np.average([by_hand(arrays, n)[1] for n in (0, 1)], weights=arrays["size"])
    assert float(actual.discounted["x"]) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("count", "weights"),
    [
        ("half-cycle", [0.5, 1, 1, 1, 0.5]),
        ("start", [1, 1, 1, 1, 0]),
        ("end", [0, 1, 1, 1, 1]),
        ("all", [1, 1, 1, 1, 1]),
        ("simpson", np.array([1, 4, 2, 4, 1]) / 3),
    ],
)
def test_counting_rules(count, weights):
    outcomes = {"life_years": {"discount": 0.05}, "once": {"start": 7, "move": {"* -> Dead": 1}}}
    result = jaxsim.run(
        simple(time={"cycles": 4, "cycle_years": 0.5, "count": count}, outcomes=outcomes)
    )
    t = np.arange(5)
    assert value(result, "life_years") == pytest.approx(0.5 * np.dot(weights, 0.9**t))
    discounted = 0.5 * np.dot(weights, 0.9**t * 1.05 ** (-t / 2))
    assert value(result, "life_years", "base", "yes") == pytest.approx(discounted)
    assert value(result, "once") == pytest.approx(7 + 1 - 0.9**4)


def test_time_in_state_gives_the_weibull_survival_curve():
    model = simple(
        time={"cycles": 24, "cycle_years": "1/12"},
        transitions={"Alive -> Dead": "weibull(time_in_state, 1.7, 1.5)"},
    )
    alive = pick(jaxsim.run(model).trace, state="Alive")
    np.testing.assert_allclose(alive.people, np.exp(-((alive.age / 1.5) ** 1.7)), rtol=1e-12)


def test_strata_may_start_and_end_at_their_own_ages():
    time = {"start_age": "if(sex == 'f', 60, 63)", "end_age": 65, "count": "all"}
    result = jaxsim.run(simple(strata={"sex": ["f", "m"]}, time=time))
    assert list(pick(result.trace, sex="m", state="Alive").age) == [63, 64, 65]
    assert value(result, "life_years", sex="m") == pytest.approx(1 + 0.9 + 0.81)
    assert value(result, "life_years", sex="f") == pytest.approx(sum(0.9**t for t in range(6)))


def test_a_model_needs_neither_moves_nor_deaths():
    model = {"states": ["Only"], "time": {"cycles": 3}, "start": {"Only": 1}}
    for options in ({}, {"engine": "micro", "people": 10}):
        assert value(jaxsim.run(model, **options), "life_years") == 3


def test_gradients_equal_the_closed_form_and_vectorise():
    model = simple(
        parameters={"p": 0.1},
        transitions={"Alive -> Dead": "p"},
        time={"cycles": 9, "count": "all"},
    )
    function = jaxsim.cohort_function(model)
    t = np.arange(1, 10)
    with jax.enable_x64(True):
        years = jax.value_and_grad(lambda p: function({"p": p}).undiscounted["life_years"])
        values, slopes = jax.jit(jax.vmap(years))(jnp.array([0.0, 0.3, 1.0, 1.2]))
    np.testing.assert_allclose(slopes[:3], [-(t * (1 - p) ** (t - 1)).sum() for p in (0, 0.3, 1)])
    assert np.isnan(np.asarray(values)[3])


def test_gradients_ignore_the_branch_not_taken():
    formula = (
        "if(p > 0.5, ln(p - 0.5), weibull(time_in_state, 1 + p, 9)) + gompertz(age, p - 0.25, 0.01)"
    )
    model = illness(parameters={"p": 0.25}, transitions={"Well -> Sick": formula})
    outcome = {"outcomes": {"sick": {"state": {"Sick": 1}}}}
    function = jaxsim.cohort_function(model | outcome)
    with jax.enable_x64(True):
        slope = float(jax.jit(jax.grad(lambda p: function({"p": p}).discounted["sick"]))(0.25))
    loaded = jaxsim.load(model | outcome)
    low, high = (
        value(jaxsim.run(loaded.with_parameters({"p": 0.25 + h})), "sick") for h in (-1e-6, 1e-6)
    )
    assert slope == pytest.approx((high - low) / 2e-6, rel=1e-6)


def test_the_function_refuses_32_bits_and_what_shapes_the_trace():
    function = jaxsim.cohort_function(simple(parameters={"n": 4}, time={"cycles": "n"}))
    with pytest.raises(jaxsim.ModelError, match="64 bits"):
        function({})
    with jax.enable_x64(True), pytest.raises(jaxsim.ModelError, match="shapes the trace"):
        function({"n": 5})


MEMORY = """
import resource, jax, jaxsim
def model(cycles):
    curve = "weibull(time_in_state, 1.2, k)"
    return dict(
        states=list("ABCDE"), dead=["E"], time={"cycles": cycles}, start={"A": 1},
        transitions={f"{a} -> {b}": curve for a in "ABCD" for b in "ABCDE" if a != b},
        parameters={"k": {"value": 400, "dist": "normal", "se": 1}},
    )
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
jaxsim.run(model(2), draws=2)
before = peak()
jaxsim.run(model(500), draws=2)
print(peak() - before, jax.config.jax_enable_x64)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory as Linux reports it")
def test_500_cycles_of_time_in_state_fit_in_200_mb_and_no_setting_changes():
    printed = subprocess.run(
        [sys.executable, "-c", MEMORY], capture_output=True, text=True, check=True
    )
    megabytes, is_64_bit = printed.stdout.split()
    assert float(megabytes) < 200
    assert is_64_bit == "False"

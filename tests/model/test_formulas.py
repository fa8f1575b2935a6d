import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim.formula.curves import lognormal
from jaxsim.formula.derivatives import make_differentiable
from tests.models import evaluated, illness, pick, simple, value


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("1 - 2 - 3 + 12 / 2 / 3 * 4", 4),
        ("1 < 2 and not 2 <= 1 or 0", 1),
        ("not 1 == 2", 1),
        ("(3 != 3) + (3 >= 3) + (4 > 3)", 2),
        ("mod(-7, 3) + 10 * mod(7, -3)", -18),
        ("floor(-1.5) + abs(-3) + sqrt(16)", 5),
        ("min(3, 1, 2) + max(3, 9, 2)", 10),
        ("expit(logit(0.3)) + ln(exp(2))", 2.3),
        ("if(1, 5, ln(-1)) + if(0, 1 / 0, 1e1)", 15),
        ("switch(2, 1, 10, 2, 20) + switch('b', 'a', 1, 3)", 23),
        ("prob(rate(0.3))", 0.3),
        ("rate(0.75, 2)", math.log(2)),
        ("(state == 'Alive') + (state != 'Dead') + (state == '*')", 3),
        ("within(0.5, 0, 1)", 0.5),
    ],
)
def test_values(formula, expected):
    assert evaluated(formula) == pytest.approx(expected, rel=1e-14)


CURVES = {
    "exponential(t, 0.3)": stats.expon(scale=1 / 0.3),
    "weibull(t, 0.7, 4)": stats.weibull_min(0.7, scale=4),
    "weibull_ph(t, 2, 0.01)": stats.weibull_min(2, scale=10),
    "gompertz(t, 0.01, 0.02)": stats.gompertz(2, scale=100),
    "gompertz(t, 0, 0.3)": stats.expon(scale=1 / 0.3),
    "lognormal(t, 1, 0.1)": stats.lognorm(0.1, scale=math.e),
    "loglogistic(t, 1.5, 4)": stats.fisk(1.5, scale=4),
    "gamma(t, 2.5, 0.8)": stats.gamma(2.5, scale=1.25),
}


@pytest.mark.parametrize("formula", CURVES)
def test_curves_equal_scipys_from_zero_to_far_in_the_tail(formula):
    for t in (0, 0.5, 7, 400):
        expected = -np.expm1(CURVES[formula].logsf(t + 0.25) - CURVES[formula].logsf(t))
        actual = evaluated(formula, parameters={"t": t}, time={"cycles": 1, "cycle_years": 0.25})
        assert actual == pytest.approx(expected, rel=1e-9)


def test_the_lognormal_and_its_slope_hold_on_both_sides_of_each_seam():
    t = np.array([0, 1e-3, 0.5, 1, 3, 7.3, 7.5, 40, 1e4])[:, None]
    meanlog, sdlog = np.array([[-5.0, 0, 0.2, 2]]), np.array([[0.1, 0.1, 1, 0.3]])

    def scipys(meanlog):
        survival = stats.lognorm(sdlog, scale=np.exp(meanlog)).logsf
        return -np.expm1(survival(t + 0.01) - survival(t))

    def ours(meanlog):
        return lognormal.CURVE.in_parts(
            lambda part, *operands: make_differentiable(part)(*operands), t, meanlog, sdlog, 0.01
        )

    with jax.enable_x64(True):
        actual, slope = jax.jit(lambda m: jax.jvp(ours, [m], [np.ones((1, 4))]))(meanlog)
    np.testing.assert_allclose(actual, scipys(meanlog), rtol=1e-7, atol=1e-300)
    change = (scipys(meanlog + 1e-5) - scipys(meanlog - 1e-5)) / 2e-5
    np.testing.assert_allclose(slope, change, rtol=1e-4, atol=1e-7)


def test_a_named_formula_sees_the_place_where_it_is_used():
    model = illness(
        groups={"ill": ["Sick"]},
        formulas={"p": "if(to == 'Dead', risk, 0.5)", "risk": "if(state == 'ill', 0.3, 0.1)"},
        transitions={"Well -> Sick": "p", "* -> Dead": "p"},
    )
    assert pick(jaxsim.run(model).trace, cycle=2, state="Sick").people.item() == pytest.approx(
        0.5 * 0.7 + 0.4 * 0.5
    )


def test_months_reach_a_birthday_on_time():
    time = {
        "cycles": 121,
        "cycle_years": "1/12",
        "start_age": 55,
        "start_year": 2000,
        "count": "all",
    }
    outcomes = {"old": {"state": {"*": "12 * (age >= 65 and year >= 2010 and time >= 10)"}}}
    assert value(
        jaxsim.run(simple(time=time, outcomes=outcomes, transitions={})), "old"
    ) == pytest.approx(2)


def test_rate_of_a_probability_per_cycle_warns():
    with pytest.warns(jaxsim.ModelWarning, match=r"rate\(p, cycle_years\)"):
        evaluated("rate(weibull(1, 1, 2))")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 +", "unexpected end"),
        ("2 ** 3", r"write \^ for a power"),
        ("age = 3", "compare with =="),
        ("1 < age < 3", "join two comparisons"),
        ("0,5", "decimals with a point"),
        ("agee", "Did you mean 'age'"),
        ("log(2)", "'ln'"),
        ("weibul(1, 2, 3)", "Did you mean 'weibull'"),
        ("exp(1, 2)", "given 2 arguments"),
        ("state == 'Alvie'", "Did you mean 'Alive'"),
        ("state == Alive", "put it in quotes"),
        ("state + 1", "needs a number"),
        ("year", "start_year"),
        ("to == 'Dead'", "'to' has no value here"),
        ("__import__('os')", "unknown function"),
        ("ln(-1)", r"ln\(-1\) is undefined"),
        ("1 / 0", "1 / 0 is infinite"),
        ("min(sqrt(-1), 1) > 0", r"sqrt\(-1\) is undefined"),
        ("switch(3, 1, 2)", "no case for 3"),
        ("weibull(1, -1, 2)", "negative or zero"),
        ("(" * 600 + "1" + ")" * 600, "nested too deeply"),
        ("1" + "+1" * 30_000, "too many characters"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_name_the_key_and_the_cause(formula, message):
    with pytest.raises(jaxsim.ModelError, match=rf"outcomes\.x\.start.*{message}"):
        evaluated(formula)


def test_a_circle_is_printed():
    with pytest.raises(jaxsim.ModelError, match="a -> b -> c -> a"):
        jaxsim.load(simple(formulas={"a": "b + 1", "b": "c", "c": "2 * a"}))


def test_formulas_that_double_at_each_level_stay_cheap():
    formulas = {"f0": "age + 1"} | {f"f{n + 1}": f"(f{n} + f{n}) / 2" for n in range(100)}
    assert evaluated("f100", formulas=formulas) == 1

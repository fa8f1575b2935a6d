"""Long and deep formulas run within Python's own recursion limit, and huge ones are refused."""

import sys

import pytest

import cohort_xlsx
import jaxsim
from tests.models import evaluated, simple, value

LONG = {
    "sum": ({}, " + ".join(["a"] * 600), 600),
    "sum in state": ({}, " + ".join(["(a + 0 * time_in_state)"] * 600), 600),
    "brackets": ({}, "abs(" * 490 + "a" + ")" * 490, 1),
    "signs": ({}, "-" * 400 + "a", 1),
    "else if": ({}, "".join(f"if(age == {n + 50}, 0, " for n in range(400)) + "a" + ")" * 400, 1),
    "chain": ({"p0": "a"} | {f"p{n + 1}": f"p{n} + 1" for n in range(600)}, "p600", 601),
    "chain upwards": ({f"p{n}": f"p{n + 1} + 1" for n in range(600)} | {"p600": "a"}, "p0", 601),
}


def model_of(name):
    parameters, formula, _ = LONG[name]
    return simple(
        time={"cycles": 1, "count": "start"},
        transitions={},
        rates={"Alive -> Dead": 0},
        parameters={"a": 1, **parameters},
        outcomes={"x": {"state": {"Alive": formula}}},
    )


@pytest.mark.parametrize("name", LONG)
def test_long_formulas_run(name, tmp_path):
    limit, model = sys.getrecursionlimit(), jaxsim.load(model_of(name))
    assert value(jaxsim.run(model), "x") == LONG[name][2]
    assert value(jaxsim.run(model, engine="event", people=2), "x") == pytest.approx(LONG[name][2])
    assert cohort_xlsx.write(model, tmp_path / "a.xlsx").exists()  # which checks its values
    assert sys.getrecursionlimit() == limit


def test_the_longest_sum_runs():
    assert evaluated("+".join(["1"] * 25_000)) == 25_000


def test_a_fault_at_the_end_of_a_chain_is_found():
    formulas = {"f0": "ln(age - 1)"} | {f"f{n + 1}": f"f{n} + 1" for n in range(600)}
    with pytest.raises(jaxsim.ModelError, match=r"in 'f0', ln\(-1\) is undefined"):
        evaluated("f600", formulas=formulas)


@pytest.mark.parametrize("order", [list, reversed])
def test_a_chain_past_the_limit_is_refused(order):
    formulas = {f"f{n + 1}": f"f{n}" for n in order(range(2100))} | {"f0": 1}
    with pytest.raises(jaxsim.ModelError, match=r"too many names .* the limit is 2,000"):
        jaxsim.load(simple(formulas=formulas))


@pytest.mark.parametrize(("years", "levels"), [(5, 9), (100, 4), (2, 40)])
def test_a_formula_is_refused_as_it_expands(years, levels):
    formula = "compound(" * levels + "0.001 + 0 * age" + ")" * levels
    model = simple(time={"cycles": 5, "cycle_years": years}, transitions={"* -> Dead": formula})
    with pytest.raises(jaxsim.ModelError, match=r"Dead\": too many steps in a formula"):
        jaxsim.load(model)

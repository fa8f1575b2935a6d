"""Tests on clocks hold for the cycles that counting gives, on every engine."""

import pytest

import jaxsim
from tests.models import evaluated, value

# Each condition, and the months of 24 in which it holds.
MONTHS = {
    "time < 5/12": 5,
    "5/12 > time": 5,
    "time <= 7/12 - cycle_years": 7,
    "time >= 5/12": 19,
    "time_in_state * 12 < 7": 7,
    "age - 60 < 7/12": 7,
    "year + 0 < 2030 + 10/12": 10,
    "cycle * cycle_years < 5/12": 5,
    "months < 7": 7,
    "mod(time * 12, 2) == 0": 12,
    "not mod(floor(time * 12), 7)": 4,
    "mod(time, 1/4) == 0": 8,
    "time == 10/12": 1,
    "time != 10/12": 23,
    "time_in_state == 0": 1,
    "floor(age) == 61": 12,
    "floor(time * 12) == 7": 1,
    "switch(months, 7, 1, 14, 1, 0)": 2,
}


def monthly(conditions):
    return {
        "states": ["Treated", "Dead"],
        "dead": ["Dead"],
        "start": {"Treated": 1},
        "time": {
            "cycles": 24,
            "cycle_years": "1/12",
            "count": "start",
            "start_age": 60,
            "start_year": 2030,
        },
        "parameters": {"price": {"value": 12, "dist": "uniform", "range": [12, 12 + 1e-12]}},
        "formulas": {"months": "time * 12"},
        "rates": {"Treated -> Dead": 0},
        "outcomes": {c: {"state": {"Treated": f"if({c}, price, 0)"}} for c in conditions},
    }


@pytest.mark.parametrize(
    "options",
    [{}, {"draws": 2}, {"engine": "micro", "people": 2}, {"engine": "event", "people": 2}],
    ids=str,
)
def test_months_are_counted(options):
    # In continuous time, "up to the start of the seventh month" is six months.
    expected = MONTHS | {"time <= 7/12 - cycle_years": 7 - (options.get("engine") == "event")}
    result = jaxsim.run(monthly(MONTHS), **options)
    assert {c: value(result, c) for c in MONTHS} == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("per_year", [10, 52, 365.25])
def test_any_number_of_short_cycles(per_year):
    counts = range(1, 40)
    model = monthly([f"time_in_state < {n} * cycle_years" for n in counts])
    model["time"] |= {"cycles": 40, "cycle_years": f"1/{per_year}"}
    paid = jaxsim.run(model).outcomes.query("discounted == 'no'").value[1:]
    assert list(paid * per_year / 12) == pytest.approx(list(counts))


def test_a_year_of_age_lasts_a_year_in_continuous_time():
    model = monthly(["age == 65", "floor(age) == 65"])
    model["time"] = {"cycles": 10, "start_age": 60}
    result = jaxsim.run(model, engine="event", people=2)
    assert value(result, "age == 65") == value(result, "floor(age) == 65") == pytest.approx(12)


@pytest.mark.parametrize(
    "formula",
    ["1e-10 > 0", "0.1 + 0.2 != 0.3", "if(age < 99, 1e-10, 0) > 0", "1 + floor(-1e-10) < 1"],
)
def test_other_numbers_are_compared_exactly(formula):
    assert evaluated(formula) == 1

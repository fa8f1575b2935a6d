"""Counting, run-ins, "rest", forced moves and the time in a group, against sums by hand."""

import math

import numpy as np
import pytest

import cohort_xlsx
import jaxsim
from tests.models import pick, row, simple, value
from tests.patients.cases import ENGINES, alive, assert_near, mortal, run

COURSE = alive(outcomes={"cost": {"state": {"Alive": "1000 * (time < 2)"}}})
DOSES = "100 * (mod(cycle, 3) == 0 and cycle < 12)"
WEEKS = {"cycles": 52, "cycle_years": "1/52"}
STOPPING = mortal(
    states=["On", "Off", "Dead"],
    time={"cycles": 40, "cycle_years": 0.25},
    start={"Off": 1},
    rates={"* -> Dead": 0.05},
    forced={"On -> Off": "time >= 1"},
    outcomes={
        "years_on": {"state": {"On": 1}},
        "stops": {"discount": 0.1, "move": {"On -> Off": 1}},
    },
    scenarios={"drug": {"start": {"On": 1}}},
)
REGAIN = mortal(
    states=["Off", "Diabetes", "Dead"],
    groups={"stopped": ["Off", "Diabetes"]},
    time={"cycles": 30},
    start={"Off": 1},
    transitions={"Off -> Diabetes": 0.03, "* -> Dead": 0.02},
    outcomes={"qaly": {"state": {"*": "0.03 * max(0, 1 - time_in(stopped) / 3)"}}},
)


@pytest.mark.parametrize(
    "model", [COURSE, alive(time=WEEKS, outcomes={"c": {"state": {"*": DOSES}}})]
)
def test_a_payment_that_a_clock_stops_is_warned_of(model):
    with pytest.warns(jaxsim.ModelWarning, match="each_cycle.*life-table"):
        jaxsim.load(model)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_course_and_doses_are_paid_in_full(engine):
    outcomes = {
        "course": {"count": "life-table", "state": {"Alive": "1000 * (time < 0.5)"}},
        "doses": {"each_cycle": {"Alive": DOSES}},
        "every_cycle": {"each_cycle": {"Alive": 1}},
    }
    result = run(alive(time=WEEKS, outcomes=outcomes), engine, 64)
    assert [value(result, name) for name in outcomes] == pytest.approx([500, 400, 52])


@pytest.mark.parametrize("engine", ["cohort", "micro"])
def test_life_table_counting_takes_the_values_and_discount_of_the_first_row(engine):
    outcome = {"discount": 0.05, "state": {"Alive": "1 + time", "Dead": "0.5 * time_in_state"}}
    result = run(simple(time={"cycles": 4, "count": "life-table"}, outcomes={"x": outcome}), engine)
    living, t = 0.9 ** np.arange(5), np.arange(4)
    dead = np.array([sum(0.1 * living[k] * 0.5 * (n - k - 1) for k in range(n)) for n in range(5)])
    expected = ((1 + t) * (living[:-1] + living[1:]) + dead[:-1] + dead[1:]) / 2 @ 1.05**-t
    assert_near(result.outcomes, expected, "x", "base", "yes")


def test_whoever_takes_no_other_move_takes_the_rest():
    model = mortal(
        states=["Acute", "After", "Dead"],
        start={"Acute": 1},
        transitions={"Acute -> After": "rest", "* -> Dead": 0.2},
        interventions={"care": {"kind": "transitions", "ratio": {"Acute -> Dead": 0.5}}},
        scenarios={"care": {"apply": ["care"]}},
    )
    first = pick(jaxsim.run(model).trace, cycle=1)
    assert list(first.people) == pytest.approx([0, 0.8, 0.2, 0, 0.9, 0.1])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stopping_rule_gains_no_life(engine):
    result = run(STOPPING, engine)
    assert row(result.differences, "life_years", "drug").value == pytest.approx(0, abs=1e-9)
    on = np.exp(-0.05 * np.arange(4) / 4) @ [0.125, 0.25, 0.25, 0.25]
    assert_near(
        result.outcomes, 0.97541151 if engine == "event" else on, "years_on", "drug", rel=1e-8
    )
    assert_near(result.outcomes, math.exp(-0.05) / 1.1, "stops", "drug", "yes")
    assert pick(result.trace, scenario="drug", cycle=4, state="On").people.item() == 0


@pytest.mark.parametrize("engine", ["cohort", "micro"])
def test_one_forced_move_a_row_from_row_0_and_the_first_in_the_file(engine):
    model = alive(
        states=["A", "B", "C"], start={"A": 1}, forced={"A -> B": 1, "A -> C": 1, "B -> C": 1}
    )
    trace = run(model, engine, 64).trace
    assert list(trace[trace.people > 0].state) == list("BCCCCC")


def test_in_continuous_time_a_forced_move_falls_within_a_cycle():
    model = alive(
        states=["A", "B", "C"],
        start={"A": 1},
        time={"cycles": 30},
        rates={"A -> B": 1},
        forced={"B -> C": "time_in_state >= 0.3"},
        outcomes={"in_b": {"state": {"B": 1}}},
    )
    assert value(run(model, "event", 200), "in_b") == pytest.approx(0.3, abs=1e-7)


def test_a_probability_is_no_condition():
    with pytest.raises(jaxsim.ModelError, match=r"forced.*a condition is 1 or 0.*0\.3"):
        jaxsim.run({**STOPPING, "forced": {"On -> Off": 0.3}})


@pytest.mark.parametrize("engine", ["cohort", "micro"])
@pytest.mark.parametrize("beside", [False, True], ids=["alone", "beside time_in_state"])
def test_the_time_in_a_group_runs_on_within_it(engine, beside):
    other = {"years": {"state": {"Diabetes": "time_in_state"}}} if beside else {}
    result = run({**REGAIN, "outcomes": REGAIN["outcomes"] | other}, engine)
    assert_near(result.outcomes, 0.03 * (0.5 + 0.98 * 2 / 3 + 0.98**2 / 3), "qaly")
    if beside:
        assert_near(
            result.outcomes, value(jaxsim.run({**REGAIN, "outcomes": other}), "years"), "years"
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_outcomes_and_discounting_begin_at_report_from(engine):
    model = mortal(
        time={"start_year": 1993, "cycles": 40, "report_from": 2026, "count": "start"},
        population={"size": 1000},
        rates={"Alive -> Dead": 0.01},
        outcomes={"fee": {"discount": 0.035, "start": 9, "each_cycle": {"Alive": "year <= 2027"}}},
    )
    result = run(model, engine)
    fee = 1 + math.exp(-0.01) / 1.035
    assert_near(result.outcomes, fee, "fee", "base", "yes")
    assert_near(result.totals, 1000 * math.exp(-0.33) * fee, "fee", "base", "yes")
    assert pick(result.trace, cycle=0, state="Alive").people.item() == 1000


def test_a_chained_discount_in_continuous_time():
    outcome = {"discount": {"0-3": 0.1, "4+": 0.02}, "state": {"Alive": 1}}
    first, later = math.log(1.1), math.log(1.02)
    expected = -math.expm1(-3 * first) / first - 1.1**-3 * math.expm1(-2 * later) / later
    assert_near(
        run(alive(outcomes={"x": outcome}), "event", 500).outcomes,
        expected,
        "x",
        "base",
        "yes",
        rel=1e-6,
    )


@pytest.mark.parametrize("model", [STOPPING, REGAIN], ids=["forced", "time_in"])
def test_the_workbook_repeats_them(model, tmp_path):
    """Writing compares every outcome of the formulas with the engine's."""
    life_table = {**model, "time": model["time"] | {"count": "life-table", "report_from": 1}}
    for number, variant in enumerate([model, life_table]):
        assert cohort_xlsx.write(variant, tmp_path / f"{number}.xlsx").exists()

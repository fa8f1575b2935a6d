"""Procedures beside diseases, with capacity, priority and lasting effects, and migration."""

import math

import pytest

import cohort_xlsx
import jaxsim
from tests.models import pick, row, value
from tests.patients.cases import ENGINES, alive, assert_near, mortal, run
from tests.patients.test_risk_factors import FORTY


def with_drug(model, **procedure):
    drug = {"kind": "procedure", "eligible": "not had_drug", **procedure}
    return {**model, "interventions": {"drug": drug}, "scenarios": {"drug": {"apply": ["drug"]}}}


DIABETES = alive(
    population={"size": 1000},
    risk_factors={"bmi": FORTY},
    conditions={"diabetes": {"onset": 0.02, "ratio": "2.16 ^ (bmi / 5)"}},
)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("lasts", "cases"),
    [pytest.param({}, 78.423, marks=pytest.mark.slow), ({"lasts": 2}, 85.227)],
    ids=["for good", "two years"],
)
def test_a_capacity_beside_a_disease(engine, lasts, cases, tmp_path):
    model = with_drug(DIABETES, capacity=100, ratio={"bmi": 0.85}, **lasts)
    result = run(model, engine)
    assert row(result.totals, "treated_drug", "drug").value == pytest.approx(500)
    assert_near(result.totals, 95.163, "first_diabetes", rel=1e-5)
    assert_near(result.differences, (cases - 95.163) / 1000, "first_diabetes", "drug", rel=1e-4)
    assert engine != "cohort" or cohort_xlsx.write(model, tmp_path / "model.xlsx").exists()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_procedure_that_only_changes_the_state_prevents_nothing(engine):
    model = with_drug(DIABETES, capacity=100, to="Treated", like="Alive", lasts=2, then="Alive")
    model["outcomes"] = {"ill": {"state": {"*": "diabetes"}}}
    result = run(model, engine)
    assert row(result.differences, "ill", "drug").value == pytest.approx(0, abs=1e-9)
    treated = pick(result.trace, scenario="drug", cycle=4)
    in_state = treated.people[treated.state.str.startswith("Treated")].sum()
    assert in_state == pytest.approx(100 if engine == "event" else 200)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_highest_priority_goes_first_and_ties_share(engine):
    model = alive(
        time={"cycles": 1},
        strata={"need": ["low", "middle", "equal", "high"]},
        population={"size": "if(need == 'equal', 300, 100)"},
        conditions={"ill": {"onset": 0.1}},
    )
    priority = "switch(need, 'low', -2, 'high', 1, -0.5)"
    result = run(
        with_drug(model, capacity=300, priority=priority, ratio={"ill": 0}), engine, 60_000
    )
    for need, share in {"low": 0, "middle": 0.5, "equal": 0.5, "high": 1}.items():
        assert_near(result.outcomes, share, "treated_drug", "drug", need=need)
    assert row(result.totals, "treated_drug", "drug").value == pytest.approx(300)


@pytest.mark.slow
def test_histories_under_a_capacity_are_of_those_whom_the_run_treated():
    model = alive(
        time={"cycles": 2},
        population={"size": 100},
        variables={"bmi": {"start": "random_uniform(30, 40)"}},
    )
    model = with_drug(model, capacity=10, priority="bmi", set={"bmi": 25})
    lives = run(model, people=20_000, histories=300).histories
    before, after = (
        pick(lives, scenario=name, cycle=1).bmi.to_numpy() for name in ("base", "drug")
    )
    assert before[after == 25].min() > 37.9
    assert before[after != 25].max() < 38.1


def test_a_variable_that_was_set_goes_back_to_its_own_course():
    model = alive(variables={"bmi": {"start": 40, "next": "bmi + 1"}})
    lives = run(
        with_drug(model, period=[1, 1], set={"bmi": "bmi - 10"}, lasts=2), people=4, histories=1
    ).histories
    assert list(pick(lives, scenario="drug").bmi) == [40, 31, 32, 43, 44, 45]


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_patients_migrate_and_are_born(engine):
    population = {"ages": [0, 3], "size": 1000, "migration": "50 - 40 * age", "fertility": 0.3}
    model = mortal(
        population=population, rates={"Alive -> Dead": 0.1}, outcomes={"x": {"start": 1}}
    )
    exact = jaxsim.run(model)
    result = run({**model, "variables": {"unused": {"start": 0}}}, engine, 100_000)
    babies = [pick(r.trace, cycle=1, age=0, state="Alive").people.item() for r in (result, exact)]
    # In continuous time, those who die in a year bear children for only a part of it.
    lived = 1 if engine == "micro" else -math.expm1(-0.1) / 0.1
    assert babies[0] - 50 == pytest.approx((babies[1] - 50) * lived, rel=0.005)
    older = pick(result.trace, cycle=1, age=2, state="Alive").people.item()
    assert older == pytest.approx(1000 * math.exp(-0.1) - 30, rel=0.01)
    assert value(result, "x") == pytest.approx(1)

"""Parallel conditions, counts, remission and rebalancing, against closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import cohort_xlsx
import jaxsim
from tests.models import pick, row, value
from tests.patients.cases import ENGINES, alive, assert_near, mortal, run

WEIGHT = {"weight": {"levels": ["normal", "obese"], "share": {"normal": "rest", "obese": 0.3}}}
TRIPLE = "if(weight == 'obese', 3, 1)"


def prob(rate):
    return -math.expm1(-rate)


def test_several_events_are_counted_for_everyone_alive_and_deaths_are_shared():
    model = mortal(
        states=["Alive", "Moved", "Dead"],
        time={"cycles": 1, "moves": "several", "count": "end"},
        transitions={"Alive -> Moved": 0.5, "* -> Dead": prob(0.2)},
        conditions={"a": {"onset": 0.7}, "b": {"onset": 0, "start": 1, "mortality": 0.6}},
        outcomes={"moved": {"state": {"Moved": 1}}, "x": {"discount": 0.1, "event": {"a": 1}}},
    )
    outcomes = run(model, "micro", people=100_000).outcomes
    assert_near(outcomes, prob(0.7), "first_a")
    assert_near(outcomes, prob(0.7) / 1.1, "x", "base", "yes")
    assert_near(outcomes, 0.75 * prob(0.8), "deaths_b")
    assert_near(outcomes, 0.5 * math.exp(-0.6), "moved")


@pytest.mark.parametrize(
    ("engine", "moves", "each"),
    [("micro", "several", prob(0.4)), ("micro", "one", prob(0.4)), ("event", "one", 0.4)],
)
def test_the_count_of_events_includes_the_first(engine, moves, each):
    model = alive(
        time={"cycles": 6, "moves": moves},
        conditions={"fit": {"onset": 0, "start": 1, "recurrence": 0.4}},
        outcomes={"at_five": {"each_cycle": {"*": "count_fit * (cycle == 5)"}}},
    )
    assert_near(run(model, engine).outcomes, 1 + 5 * each, "at_five")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_condition_that_is_lost_begins_again_as_a_recurrence(engine):
    model = alive(
        time={"cycles": 500, "cycle_years": 0.01},
        conditions={"pain": {"onset": 0.5, "remission": 0.8}},
        outcomes={"in_pain": {"state": {"*": "pain"}}},
    )
    result = run(model, engine, 10_000)
    years = 0.5 / 1.3 * (5 - prob(6.5) / 1.3)
    assert_near(result.outcomes, years, "in_pain", rel=0.005)
    assert_near(result.outcomes, prob(2.5), "first_pain")
    assert_near(result.outcomes, 0.5 * (5 - years) - prob(2.5), "recurrent_pain", rel=0.015)
    overall = pick(result.conditions, ages="all", condition="pain")
    assert overall.recurrent.item() == pytest.approx(value(result, "recurrent_pain"))


@pytest.mark.parametrize("engine", ENGINES)
def test_start_ratio_keeps_the_share_who_start_with_it(engine, tmp_path):
    model = alive(
        attributes=WEIGHT,
        conditions={"diabetes": {"onset": 0.01, "start": 0.1, "start_ratio": TRIPLE}},
        outcomes={"has": {"start": "diabetes"}},
    )
    rows = pick(run(model, engine).subgroups, outcome="has", discounted="no")
    assert (abs(rows.value - [0.0625, 0.1875]) < 4 * rows.se.fillna(1e-9)).all()
    assert engine != "cohort" or cohort_xlsx.write(model, tmp_path / "model.xlsx").exists()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("year", [2020, 2023])
def test_after_onset_year_incidence_follows_the_risk_factor(engine, year):
    model = alive(
        time={"cycles": 6, "start_year": 2020},
        conditions={"ill": {"onset": 0.02, "ratio": "1 + floor(year) - 2020", "onset_year": year}},
    )
    assert_near(run(model, engine).outcomes, prob(0.02 * 21 / (year - 2019)), "first_ill")


def test_onset_year_in_a_population_holds_each_age():
    model = alive(
        time={"cycles": 4, "start_year": 2020},
        population={"ages": [40, 45], "entrants": 1},
        attributes=WEIGHT,
        conditions={
            "ill": {"onset": 0.001, "ratio": f"{TRIPLE} * age * 1.1 ^ time", "onset_year": 2022}
        },
    )
    rows = pick(jaxsim.run(model).conditions, ages="all", weight="all", condition="ill")
    assert list(rows.incidence[1:]) == pytest.approx(
        list(0.001 * 1.1 ** np.arange(-2, 2)), rel=2e-3
    )


def test_patients_rebalance_a_ratio_and_other_causes():
    model = mortal(
        time={"cycles": 10, "moves": "several"},
        variables={"bmi": {"start": "random_normal(28, 4)"}},
        conditions={"ill": {"onset": 0.03, "ratio": "2 ^ (bmi / 5)", "mortality": 0.1}},
        rates={"Alive -> Dead": "0.05 - modelled_mortality"},
    )
    result = run(model, "event")
    assert_near(result.outcomes, prob(0.5) / 0.05, "life_years")
    overall = pick(result.conditions, ages="all", condition="ill").iloc[0]
    assert overall.incidence == pytest.approx(0.03, rel=0.04)


def test_in_continuous_time_patients_follow_the_matrix_exponential_and_a_curve():
    model = mortal(
        states=["Well", "Ill", "Dead"],
        start={"Well": 1},
        variables={"unused": {"start": 0}},
        rates={"Well -> Ill": 0.9, "Ill -> Well": 2, "Ill -> Dead": 0.5},
        conditions={"other": {"onset": "rate(weibull(time, 0.5, 0.1), cycle_years)"}},
        outcomes={"early": {"event": {"other": "time < 0.01"}}},
    )
    result = run(model, "event", histories=50)
    rates = np.array([[-0.9, 0.9], [2, -2.5]])
    assert_near(
        result.outcomes, np.linalg.solve(rates, expm(5 * rates) - np.eye(2))[0].sum(), "life_years"
    )
    assert_near(result.outcomes, prob(0.1**0.5), "early")
    events = result.events
    assert set(events.event) == {"start", "move", "first other"}
    assert list(events.groupby("person").state.last()) == list(
        pick(result.histories, cycle=5).state
    )
    assert row(result.outcomes, "life_years").se > 0

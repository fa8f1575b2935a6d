"""Conditions, attributes and risk factors on the event engine, and beside the cohort engine."""

import numpy as np
import pandas as pd
import pytest

import jaxsim
from tests.diseases.cases import assert_near, comorbid, rated, simulate
from tests.models import pick, row, value

DIET = {
    "interventions": {"diet": {"kind": "transitions", "add": {"bmi": -1}, "eligible": "bmi > 25"}},
    "scenarios": {"diet": {"apply": ["diet"]}, "same": {}},
}


@pytest.fixture(scope="module")
def result():
    return simulate(comorbid(**DIET), 130_000)


def test_the_cohort_engine_agrees_when_its_cycles_are_short(result):
    time = {"cycles": 240, "cycle_years": "1/12", "start_age": 50}
    cohort = jaxsim.run(comorbid(**DIET, time=time), scenarios="diet")
    for exact_row in cohort.outcomes[cohort.outcomes.value > 0].itertuples():
        assert_near(
            result, exact_row.outcome, exact_row.value, exact_row.scenario, exact_row.discounted
        )
    avoided = row(cohort.differences, "first_diabetes", "diet").value
    assert_near(result, "first_diabetes", avoided, "diet", table="differences", precision=0.05)


def test_base_keeps_the_incidence_and_the_life_table(result):
    table = pick(result.conditions, scenario="base", **{"class": "all"})
    for name, rate in (("diabetes", 0.03), ("stroke", 0.02)):
        rows = pick(table, condition=name)
        assert len(rows) == 21
        assert (np.abs(rows.incidence / rate - 1) < 4 / np.sqrt(rows.simulated)).all()
    assert pick(table, condition="all causes", ages="all").mortality.item() == pytest.approx(
        0.06, 0.01
    )
    assert_near(result, "life_years", (1 - np.exp(-1.2)) / 0.06)


def test_results_by_class(result):
    ratios = pick(result.hazard_ratios, scenario="base", event="stroke").set_index("class").ratio
    assert ratios["all"] == pytest.approx(1)
    assert ratios["low"] / ratios["high"] == pytest.approx(2, abs=0.1)
    groups = pick(result.subgroups, scenario="base", outcome="qaly", discounted="no")
    assert groups.people.to_numpy() == pytest.approx([0.3, 0.7], abs=0.005)
    assert groups.people @ groups.value == pytest.approx(value(result, "qaly"))
    assert groups.upper.iloc[0] < groups.lower.iloc[1]


def test_scenarios_clone_their_people(result):
    assert not pick(result.differences, scenario="same").value.any()
    gain = row(result.differences, "life_years", "diet")
    assert 0 < gain.se < row(result.outcomes, "life_years").se / 10
    cell = pick(
        result.conditions, scenario="diet", condition="diabetes", ages="all", **{"class": "all"}
    )
    assert cell.avoided.item() == pytest.approx(
        -row(result.differences, "first_diabetes", "diet").value
    )


def test_a_shift_of_bmi_acts_where_nobody_changes_group():
    bmi = {"groups": ["slim", "heavy"], "bounds": [20, 25, 40], "share": {"slim": 1}}
    model = rated(
        {},
        1,
        risk_factors={"bmi": bmi},
        conditions={"c": {"onset": 0.2, "ratio": "1.2 ^ bmi"}},
        interventions={
            "diet": {"kind": "transitions", "add": {"bmi": -2}},
            "pill": {"kind": "transitions", "ratio": {"c": 1.2**-2}},
        },
        scenarios={"diet": {"apply": ["diet"]}, "pill": {"apply": ["pill"]}},
    )
    actual = simulate(model)
    slim = pick(actual.risk_factors, ages="all", group="slim")
    assert slim.prevalence.to_numpy() == pytest.approx(1)
    assert slim["mean"].to_numpy() == pytest.approx([22.5, 20.5, 22.5], abs=0.01)
    assert pick(actual.hazard_ratios, scenario="diet", event="c").ratio.item() == pytest.approx(
        1.2**-2, 0.025
    )
    assert value(actual, "first_c", "diet") == pytest.approx(value(actual, "first_c", "pill"))


def test_bmi_groups_follow_their_projection_though_the_heavy_die_sooner():
    years = np.arange(2020, 2031)
    heavy = 0.213 + 0.031 * (years - 2020)
    trend = pd.DataFrame({"year": years, "heavy": heavy})
    model = rated(
        {"Alive -> Dead": "0.02 * 1.15 ^ (bmi - 20)"},
        time={"cycles": 10, "start_year": 2020},
        population={"ages": [60, 79]},
        tables={"trend": {"data": trend, "keys": ["year"]}},
        risk_factors={
            "bmi": {
                "groups": ["slim", "heavy"],
                "bounds": [20, 25, 40],
                "share": {"slim": "rest", "heavy": "trend.heavy"},
            }
        },
        outcomes={"heavy": {"state": {"*": "bmi_group == 'heavy'"}}},
    )
    actual = simulate(model, 20_000)
    table = pick(actual.risk_factors, group="heavy", ages="all").iloc[1:]
    assert table.prevalence.to_numpy() == pytest.approx(heavy[:10], abs=0.002)
    lived = actual.outcomes_by_cycle.pivot(index="year", columns="outcome", values="total")
    assert (lived.heavy / lived.life_years).to_numpy()[:10] == pytest.approx(heavy[:10], abs=0.005)


def test_attributes_are_drawn_in_sequence():
    attributes = {
        "class": {"levels": ["low", "high"], "share": "if(class == 'low', 0.25, 0.75)"},
        "weight": {
            "levels": ["a", "b", "c"],
            "logit": {"b": "ln(2)", "c": "if(class == 'low', ln(5), 0)"},
        },
    }
    model = rated(years=2, attributes=attributes, outcomes={"c": {"start": "weight == 'c'"}})
    model["scenarios"] = {"none": {"attributes": {"weight": {"share": {"a": 1}}}}}
    exact = 0.25 * 5 / 8 + 0.75 / 4
    assert value(jaxsim.run(model), "c") == pytest.approx(exact)
    actual = simulate(model)
    assert_near(actual, "c", exact)
    assert value(actual, "c", "none") == 0


@pytest.mark.parametrize(("rule", "loss"), [("max", 0.3), ("sum", 0.5), ("product", 0.44)])
def test_disutilities_combine(rule, loss):
    conditions = {
        name: {"onset": 0, "start": 1, "disutility": d} for name, d in (("a", 0.2), ("b", 0.3))
    }
    model = rated(
        {}, 1, conditions=conditions, outcomes={"x": {"state": {"*": f"disutility_{rule}"}}}
    )
    for actual in (jaxsim.run(model), simulate(model, 10)):
        assert value(actual, "x") == pytest.approx(loss)


def test_many_conditions_need_no_table_of_their_combinations():
    conditions = {f"c{n}": {"onset": 0.02, "cost": 1, "disutility": 0.1} for n in range(22)}
    outcomes = {"cost": {}, "loss": {"state": {"*": "disutility_max"}}}
    model = rated({}, 10, conditions=conditions, outcomes=outcomes)
    actual = simulate(model, 10_000)
    assert_near(actual, "cost", 22 * (10 - (1 - np.exp(-0.2)) / 0.02))
    assert_near(actual, "loss", 0.1 * (10 - (1 - np.exp(-4.4)) / 0.44))


def test_a_population_with_births_and_entrants():
    def model(per_year):
        return rated(
            {"Alive -> Dead": "0.01 * (1 + age)"},
            time={"cycles": 8 * per_year, "cycle_years": 1 / per_year, "start_year": 2020},
            strata={"sex": ["f", "m"]},
            population={
                "ages": [0, 5],
                "size": 100,
                "entrants": 10,
                "fertility": "0.4 * (sex == 'f')",
            },
            outcomes={
                "cost": {"discount": 0.05, "start": 2, "state": {"*": "age"}},
                "by_age": {"state": {"*": "age >= 0"}},
            },
        )

    actual, exact = simulate(model(1)), jaxsim.run(model(100))
    assert value(actual, "by_age") == pytest.approx(value(actual, "life_years"), rel=1e-12)
    for outcome in ("life_years", "cost"):
        total = row(exact.totals, outcome, "base", "yes").value
        assert row(actual.totals, outcome, "base", "yes").value == pytest.approx(total, rel=0.01)
    people = [
        pick(run.population, sex="all", ages="all", year=2028).people.item()
        for run in (actual, exact)
    ]
    assert people[0] == pytest.approx(people[1], rel=0.01)


def test_draws_carry_both_orders_of_uncertainty():
    model = rated(
        {"Alive -> Dead": "r"},
        parameters={"r": {"value": 0.2, "dist": "lognormal", "sdlog": 0.1}},
        conditions={"c": {"onset": "t.x", "cost": 1}},
        tables={
            "t": {
                "data": pd.DataFrame({"x": [0.1], "se": [0.02]}),
                "uncertain": [{"column": "x", "dist": "gamma", "se": "se"}],
            }
        },
        outcomes={"cost": {}},
        years=80,
    )
    actual = simulate(model, 1_000, draws=60, histories=3)
    drawn = pick(actual.draws, discounted="no").merge(actual.parameters, on="draw")
    noise = (drawn.life_years * drawn.r - 1) * 1000**0.5
    assert abs(noise.mean()) < 0.5 and noise.std() == pytest.approx(1, abs=0.3)
    onset = actual.parameters.iloc[:, -1]
    assert np.corrcoef(drawn.first_c, onset / (onset + drawn.r))[0, 1] > 0.9
    split = row(actual.uncertainty, "life_years")
    assert split.first_order == pytest.approx(5 / 1000**0.5, rel=0.15)
    assert split.second_order == pytest.approx((1 / drawn.r).std(), rel=0.15)


def test_replications_and_seeds():
    first, again, other = (simulate(rated(), 500, replications=8, seed=seed) for seed in (1, 1, 2))
    assert first.outcomes.equals(again.outcomes) and not first.outcomes.equals(other.outcomes)
    each = pick(first.replications, discounted="no").life_years
    assert each.nunique() == 8 and each.mean() == pytest.approx(value(first, "life_years"))


def test_the_cap_on_events_is_reported():
    model = rated({}, 10, conditions={"cough": {"onset": 500, "recurrence": 500}})
    with pytest.warns(jaxsim.ModelWarning, match="20 lives reached the cap of 1,000 events"):
        assert value(simulate(model, 20), "recurrent_cough") == 999


def test_values_add_up_to_what_the_log_of_events_says():
    """Tables along age, along time and along a clock, in an open population with a warm-up."""
    formulas = {
        "floor(age) * c": lambda age, time, since: np.floor(age) * (since >= 0),
        "age + year": lambda age, time, since: age + 2000 + time,
        "sqrt(time_since_c) * floor(age)": lambda age, _, since: since.clip(0) ** 0.5 * (age // 1),
    }
    model = rated(
        time={"cycles": 6, "cycle_years": 0.5, "start_year": 2000, "warm_up_from": 1},
        population={"ages": [3, 6], "entrants": 1},
        conditions={"c": {"onset": 0.2}},
        outcomes={f"x{n}": {"discount": 0.1, "state": {"*": f}} for n, f in enumerate(formulas)},
    )
    actual, time = simulate(model, 70, histories=70), (np.arange(30_000) + 0.5) / 10_000
    totals = np.zeros(len(formulas))
    for _, life in actual.events.groupby("person"):
        age = time + (life.age - life.time).iloc[0]
        onset, death = (min([*life.time[life.event == e], np.inf]) for e in ("first c", "move"))
        weight = ((age >= 3) & (age < 7) & (time < death)) * 1.1**-time / 10_000
        totals += [weight @ formula(age, time, time - onset) for formula in formulas.values()]
    simulated = [value(actual, f"x{n}", "base", "yes") for n in range(len(formulas))]
    np.testing.assert_allclose(simulated, totals / 70, rtol=1e-4)

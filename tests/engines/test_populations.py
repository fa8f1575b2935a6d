import numpy as np
import pandas as pd
import pytest

import jaxsim
from jaxsim.model import open_model
from tests.models import illness, pick, row, simple, value


def people(result, **keys):
    return (
        pick(result.trace, **{"scenario": "base", "state": "Alive", **keys}).set_index("age").people
    )


def test_two_year_cycles_by_hand():
    result = jaxsim.run(
        simple(
            time={"cycles": 2, "cycle_years": 2, "start_year": 2010, "count": "all"},
            population={"ages": [18, 21], "size": "age", "entrants": "100 * (year - 2010) + age"},
            outcomes={"x": {"start": 1, "discount": 0.1}, "deaths": {"move": {"* -> Dead": 1}}},
        )
    )
    assert people(result, year=2012).to_dict() == pytest.approx(
        {18: 218, 19: 219, 20: 16.2, 21: 17.1}
    )
    assert people(result, year=2014).to_dict() == pytest.approx(
        {18: 418, 19: 419, 20: 196.2, 21: 197.1}
    )
    ever = 78 + 437 + 837
    assert value(result, "x") == pytest.approx(1)
    assert value(result, "x", "base", "yes") == pytest.approx(
        (78 + 437 / 1.1**2 + 837 / 1.1**4) / ever
    )
    # Those about to pass the last age take their moves first.
    assert row(result.totals, "deaths").value == pytest.approx(7.8 + 47.03)
    assert list(pick(result.outcomes_by_cycle, outcome="deaths").total) == pytest.approx(
        [7.8, 47.03, 0]
    )
    assert value(result, "life_years") == pytest.approx(2 * (78 + 470.3 + 1230.3) / ever)


def test_quarterly_cycles_take_entrants_once_a_year():
    population = {"ages": [0, 1], "size": 10, "entrants": 7}
    result = jaxsim.run(simple(time={"cycles": 5, "cycle_years": 0.25}, population=population))
    assert people(result, cycle=3).to_dict() == pytest.approx({0.75: 7.29, 1.75: 7.29})
    assert people(result, cycle=5).to_dict() == pytest.approx({0.25: 6.3, 1.25: 5.9049})


def test_an_entrants_time_in_state_starts_at_entry():
    model = simple(
        population={"ages": [0, 3], "size": 0, "entrants": 100},
        transitions={"Alive -> Dead": "time_in_state == 1"},
    )
    for options in ({}, {"engine": "micro", "people": 100}):
        assert list(people(jaxsim.run(model, **options), cycle=6)) == [100, 100, 0, 0]


def test_births_and_migration_equal_a_leslie_matrix():
    population = {
        "ages": [0, 3],
        "size": 100,
        "fertility": "(sex == 'f') * 0.7 * age",
        "birth_share": "if(sex == 'f', 0.49, 0.51)",
        "migration": "switch(age, 1, 20, 2, -5, 0)",
    }
    model = simple(
        strata={"sex": ["f", "m"]}, population=population, outcomes={"one": {"start": 1}}
    )
    result = jaxsim.run(model)
    leslie = np.diag([0.9] * 3, -1) + np.outer([0.49, 0, 0, 0], 0.7 * np.arange(4))
    women = [np.full(4, 100.0)]
    for _ in range(10):
        women.append(leslie @ women[-1] + [0, 20, -5, 0])
    np.testing.assert_allclose(people(result, sex="f", cycle=10), women[10])
    assert people(result, sex="m", cycle=10)[0] == pytest.approx(women[10][0] * 51 / 49)
    dead = people(result, sex="f", cycle=10, state="Dead")[3]
    assert dead == pytest.approx(0.1 * (women[7][0] + women[8][1] + women[9][2]))
    assert value(result, "one") == pytest.approx(1)
    actual = row(jaxsim.run(model, engine="micro", people=50_000).outcomes, "life_years")
    assert abs(actual.value - value(result, "life_years")) < 4 * actual.se


FERTILITY = "(sex == 'female') * if(age >= 10 and age < 55, mothers.asfr(age_group = age), 0)"


def test_canada_returns_the_uns_population_with_migration_as_the_residual(shared):
    def table(name):
        rows = pd.read_csv(shared / "data" / name)
        return rows[rows.iso3 == "CAN"] if "iso3" in rows else rows

    keys = ["sex", "year", "age"]
    un = table("population_wpp_1990_2023.csv").query("2000 <= year <= 2019 and age < 100")
    life, fertility = table("lifetable_canada_1996_2019.csv"), table("fertility_wpp_1990_2023.csv")
    start = un.merge(life, on=keys)
    survivors = start.assign(
        year=start.year + 1, age=start.age + 1, had=start.population * (1 - start.qx)
    )
    women = start.query("sex == 'female' and 10 <= age < 55")
    first_age = fertility.age_group.str[:2].astype(int)
    mothers = women.assign(first=women.age // 5 * 5).merge(
        fertility.assign(first=first_age), on=["year", "first"]
    )
    births = (mothers.population * mothers.asfr).groupby(mothers.year + 1).sum()
    born = [
        pd.DataFrame({"sex": sex, "year": births.index, "age": 0, "had": share * births.to_numpy()})
        for sex, share in (("female", 0.487), ("male", 0.513))
    ]
    both = un.merge(pd.concat([survivors[[*keys, "had"]], *born]), on=keys)
    model = simple(
        strata={"sex": ["female", "male"]},
        time={"cycles": 19, "start_year": 2000},
        tables={
            "un": {"data": un, "keys": keys},
            "life": {"file": shared / "data/lifetable_canada_1996_2019.csv", "keys": keys},
            "mothers": {"data": fertility, "keys": ["year", "age_group"]},
            "residual": {"data": both.assign(net=both.population - both.had), "keys": keys},
        },
        population={
            "ages": [0, 99],
            "size": "un.population",
            "fertility": FERTILITY,
            "birth_share": "if(sex == 'male', 0.513, 0.487)",
            "migration": "residual.net",
        },
        transitions={"Alive -> Dead": "life.qx"},
    )
    actual = pick(jaxsim.run(model).trace, state="Alive").merge(un, on=keys, validate="1:1")
    assert len(actual) == 2 * 20 * 100
    np.testing.assert_allclose(actual.people, actual.population, rtol=1e-11)
    # The births themselves owe nothing to the residual.
    reported = table("births_tfr_e0_wpp_1990_2023.csv").set_index("year").births
    np.testing.assert_allclose(births[:-1], reported[births.index[:-1] - 1], rtol=0.015)


SPREAD = illness(
    population={"ages": [50, 60], "size": 1000, "entrants": 900},
    parameters={"ratio": {"value": 3, "dist": "lognormal", "sdlog": 0.2}},
    formulas={"qx": "0.001 * age", "rr": "if(state == 'Sick', ratio, 1)"},
    transitions={"Well -> Sick": 0.2, "* -> Dead": "qx * rr / average(rr)"},
    outcomes={"deaths": {"move": {"* -> Dead": 1}}},
    scenarios={"less": {"transitions": {"Well -> Sick": 0.1}}, "same": {}},
)


def test_average_keeps_the_life_tables_deaths_in_base_alone():
    result = jaxsim.run(SPREAD, draws=20)
    plain = jaxsim.run(SPREAD | {"transitions": {"* -> Dead": "qx"}})
    deaths = {name: rows.deaths for name, rows in result.draws.groupby("scenario")}
    np.testing.assert_allclose(deaths["base"], value(plain, "deaths"), rtol=1e-12)
    assert (deaths["less"] < 0.99 * value(plain, "deaths")).all()
    assert not pick(result.differences, scenario="same")[["value", "se", "total"]].to_numpy().any()


def test_average_reads_the_formulas_and_parameters_of_base():
    model = illness(
        start={"Well": 0.75, "Sick": 0.25},
        parameters={"k": 4},
        outcomes={"x": {"state": {"*": "(cycle == 0) * 2 * average(if(state == 'Sick', k, 0))"}}},
        scenarios={"s": {"parameters": {"k": 100}, "start": {"Sick": 1}}},
    )
    assert value(jaxsim.run(model), "x", "s") == pytest.approx(1)
    with pytest.raises(jaxsim.ModelError, match=r"scenario 's'.* age 11.* base has no row"):
        jaxsim.check(model | {"scenarios": {"s": {"time": {"cycles": 12}}}})


def test_a_formula_may_be_an_average_and_nothing_else():
    model = jaxsim.load(illness(transitions={"* -> Dead": "average(0.1)"}))
    assert "average()" in open_model(model).in_cycles["base"].uses
    assert people(jaxsim.run(model), state="Well")[2] == pytest.approx(0.81)


def test_us_adults_die_as_its_life_table_says():
    trace = jaxsim.run("us-adults", scenarios=[]).trace
    law = pd.read_csv(
        jaxsim.examples.get_path("us-adults").with_name("mortality_law.csv")
    ).set_index("sex")
    alive = trace[trace.state != "Dead"].groupby(["sex", "year", "age"]).people.sum()
    for sex, year, age in (("female", 2002, 20), ("male", 2011, 62), ("female", 2039, 83)):
        b = law.loc[sex]
        rate = np.exp(
            np.polyval([b.b3, b.b2, b.b1, b.b0], (age - 50) / 30)
            + b.trend * (min(year, 2019) - 2010)
        )
        assert alive[sex, year + 1, age + 1] / alive[sex, year, age] == pytest.approx(
            np.exp(-rate), rel=1e-12
        )


def test_compound_multiplies_each_years_survival():
    model = simple(
        time={"cycles": 1, "cycle_years": 3, "start_age": 10},
        transitions={"* -> Dead": "compound(age / 100)"},
    )
    assert people(jaxsim.run(model))[13] == pytest.approx(0.9 * 0.89 * 0.88)


def test_prevalence_crude_by_band_and_standardised():
    population = {
        "ages": [0, 3],
        "size": "1 + age",
        "entrants": 5,
        "age_bands": [0, 2],
        "standard": 1,
    }
    model = illness(
        population=population, start={"Well": "rest", "Sick": "age / 10"}, transitions={}
    )
    sick = pick(jaxsim.run(model).population, cycle=0, state="Sick").set_index("ages")
    expected = {"all": 2 / 10, "[0,2)": 0.2 / 3, "[2,4)": 1.8 / 7, "standardised": 0.15}
    assert sick.prevalence.to_dict() == pytest.approx(expected)
    assert sick.people["all"] == pytest.approx(2)
    del population["entrants"], population["standard"]
    closed = pick(jaxsim.run(model).population, ages="standardised", state="Sick").prevalence
    assert closed.iloc[0] == pytest.approx(0.2)
    assert closed.iloc[1:].isna().all()


def test_a_start_from_weighted_records():
    records = pd.DataFrame(
        {
            "age": [20, 21, 21, 22, 23],
            "bmi": [22, 31, None, 35, 40],
            "w": [3, 1, 2, 4, 6],
            "pregnant": [0, 0, 0, 0, 1],
        }
    )
    reading = {
        "state": "if(bmi < 30, 'Well', 'Sick')",
        "weight": "w",
        "leave_out": {"pregnant": 1},
        "age_bands": [20, 22, 24],
    }
    model = illness(
        tables={"survey": {"data": records, "keys": ["age"], "records": reading}},
        population={"ages": [20, 23], "size": "survey.people"},
        start={"Well": "survey.Well", "Sick": "survey.Sick"},
    )
    with pytest.warns(jaxsim.ModelWarning, match="1 of 5 records have no state"):
        assert list(people(jaxsim.run(model), cycle=0, state="Sick")) == [0.75, 0.75, 5, 5]


@pytest.mark.parametrize(
    ("population", "time", "message"),
    [
        ({"entrants": 1}, {}, "needs population.ages"),
        ({"ages": [5, 9], "fertility": 1}, {}, "births enter at age 0"),
        ({"ages": [0, 9]}, {"cycle_years": 1.5}, "whole number or one over"),
        ({"ages": [0, 9]}, {"start_age": 3}, "their own age"),
        (
            {"ages": [0, 9], "entrants": "3 - cycle"},
            {},
            "entrants, at age 0, cycle 4: the size is -1",
        ),
        ({"ages": [0, 9], "migration": -0.6}, {}, "migration, at age 2, cycle 2: 0.6 people leave"),
        ({"ages": [0, 9], "fertility": -1}, {}, "fertility.*below 0"),
    ],
)
def test_faults(population, time, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.check(simple(population=population, time={"cycles": 5, **time}))

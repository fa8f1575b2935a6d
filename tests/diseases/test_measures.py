"""Population measures, against closed forms."""

import re

import numpy as np
import pytest

import jaxsim
from tests.models import pick

PEOPLE = 60_000
LIVES = {"states": ["Alive", "Dead"], "dead": ["Dead"], "start": {"Alive": 1}}
ILLNESS = LIVES | {
    "parameters": {"k": 1},
    "conditions": {"ill": {"onset": "0.02 * k", "mortality": 0.04, "disutility": 0.2}},
    "rates": {"Alive -> Dead": 0.01},
    "scenarios": {"half": {"parameters": {"k": 0.5}}},
}


def run(model, engine, **options):
    people = {} if engine == "cohort" else {"people": PEOPLE}
    return jaxsim.run(model, engine=engine, **people, **options).measures


def assert_near(table, expected, relative, **keys):
    found = pick(table, **keys)
    assert (
        len(found)
        and (abs(found.value - expected) <= 4 * found.se.fillna(0) + relative * abs(expected)).all()
    ), found


@pytest.mark.parametrize(("engine", "cycle"), [("event", 10), ("cohort", 0.25), ("micro", 1)])
def test_dalys_and_life_expectancy_of_a_cohort(engine, cycle):
    measures = {"daly": {"years_lost": 30}, "life_expectancy": {"at": [0, 65]}}
    table = run(
        ILLNESS | {"time": {"cycles": 600 / cycle, "cycle_years": cycle}, "measures": measures},
        engine,
    )
    error = 0 if engine == "event" else 0.03 * cycle  # one move a cycle errs by half a cycle's rate
    exact = {"life_expectancy": (140 / 3, 60), "healthy_life_expectancy": (100 / 3, 50)}
    exact |= {"yld": (8 / 3, 2), "yll": (16, 12), "daly": (56 / 3, 14)}
    first = table[table.age != 65]
    for measure, (base, half) in exact.items():
        assert_near(first, base, error, scenario="base", measure=measure)
        assert_near(first, half, error, scenario="half", measure=measure)
    well = np.exp(-0.03 * 65)
    ill = well - np.exp(-0.05 * 65)
    assert_near(
        table,
        (well * 140 / 3 + ill * 20) / (well + ill),
        error,
        scenario="base",
        measure="life_expectancy",
        age=65,
    )
    gain = pick(table, scenario="half", measure="daly")
    assert gain.difference.item() == pytest.approx(
        gain.value.item() - pick(table, scenario="base", measure="daly").value.item()
    )
    assert engine == "cohort" or 0 < gain.difference_se.item() < gain.se.item()


@pytest.mark.parametrize("engine", ["cohort", "micro", "event"])
def test_period_life_expectancy_follows_each_years_rates(engine):
    model = LIVES | {
        "time": {"cycles": 2, "start_year": 2020, "moves": "several"},
        "population": {"ages": [0, 59], "size": "1000 - 10 * age", "entrants": 900},
        "conditions": {"ill": {"start": 0.25, "onset": 0.01, "remission": 0.03}},
        "rates": {"Alive -> Dead": "if(year < 2021, 0.1, 0.05)"},
        "measures": {"life_expectancy": {"at": [0]}, "standard": "ESP2013"},
    }
    table = run(model, engine)
    for year, rate in ((2020, 0.1), (2021, 0.05)):
        assert_near(table, 1 / rate, 0.002, measure="life_expectancy", year=year, age=0)
        assert_near(table, 0.75 / rate, 0.002, measure="healthy_life_expectancy", year=year)
        assert_near(table, rate, 0.002, measure="standardised_mortality", year=year)
    assert_near(table, 0.01, 0.06, measure="standardised_incidence_ill", year=2020)


@pytest.mark.parametrize(
    ("standard", "old"), [("ESP2013", 0.195), ("WHO", 8.235 / 100.035), ("own", 0.25)]
)
def test_a_standardised_rate_weights_the_ages_as_the_standard_does(standard, old, tmp_path):
    (tmp_path / "own.csv").write_text("age,people\n0-64,30\n65+,10\n")
    model = LIVES | {
        "time": {"cycles": 1},
        "population": {"ages": [0, 104], "size": "1 + age"},
        "rates": {"Alive -> Dead": "if(age < 65, 0.001, 0.02)"},
        "measures": {"standard": standard},
    }
    model |= (
        {"tables": {"own": {"file": tmp_path / "own.csv", "keys": ["age"]}}}
        if standard == "own"
        else {}
    )
    assert_near(
        run(model, "cohort"), 0.001 * (1 - old) + 0.02 * old, 1e-4, measure="standardised_mortality"
    )


@pytest.mark.parametrize("engine", ["cohort", "micro", "event"])
def test_an_attributable_fraction_is_levins(engine):
    model = LIVES | {
        "time": {"cycles": 1},
        "attributes": {"smoker": {"levels": ["no", "yes"], "share": {"no": 0.7, "yes": 0.3}}},
        "conditions": {"ill": {"onset": 0.02, "ratio": "if(smoker == 'yes', 3, 1)"}},
        "measures": {"attributable": {"smoker": "no"}},
    }
    assert_near(run(model, engine), 0.375, 0.015, measure="attributable_ill")


def test_a_risk_factor_is_held_whatever_an_intervention_does():
    model = LIVES | {
        "time": {"cycles": 1},
        "risk_factors": {"bmi": {"groups": ["any"], "bounds": [20, 40], "share": {"any": 1}}},
        "conditions": {"ill": {"onset": "1e-6 * bmi"}},
        "interventions": {"diet": {"kind": "transitions", "add": {"bmi": -5}}},
        "scenarios": {"diet": {"apply": ["diet"]}},
        "measures": {"attributable": {"bmi": 22}},
    }
    table = run(model, "cohort")
    assert list(pick(table, measure="attributable_ill").value) == pytest.approx(
        [8 / 30, 3 / 25], rel=1e-3
    )


@pytest.mark.parametrize("section", ["attributes", "strata"])
def test_gains_of_five_to_one_in_equal_fifths_have_a_slope_of_minus_five(section):
    levels = list("abcde")
    model = LIVES | {
        section: {"imd": {"levels": levels, "share": 0.2} if section == "attributes" else levels},
        "time": {"cycles": 1},
        "parameters": {"on": 0, "k": {"value": 1, "dist": "normal", "se": 0.1}},
        "outcomes": {
            "qaly": {"start": "10 + on * k * switch(imd, 'a', 5, 'b', 4, 'c', 3, 'd', 2, 1)"}
        },
        "scenarios": {"policy": {"parameters": {"on": 1}}},
        "measures": {"inequality": {"by": "imd"}},
    }
    table = pick(run(model, "cohort"), scenario="policy").set_index("measure")
    assert table.difference["slope_index_qaly"] == pytest.approx(-5)
    assert table.value["relative_index_qaly"] == pytest.approx(-5 / 13)
    drawn = pick(run(model, "cohort", draws=2000), scenario="policy", measure="slope_index_qaly")
    assert drawn.se.item() == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (
            {"life_expectancy": {"at": [65]}},
            "life_expectancy.at: the model follows people from 0 to 10",
        ),
        ({"standard": "ESP"}, "measures.standard: unknown standard or table 'ESP'"),
        ({"attributable": {"bmi": 22}}, "measures.attributable.bmi: unknown risk factor"),
        ({"inequality": {"by": "imd"}}, "measures.inequality.by: unknown attribute"),
    ],
)
def test_what_the_model_lacks_is_refused(measures, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.load(ILLNESS | {"time": {"cycles": 10}, "measures": measures})


def test_a_life_expectancy_that_is_cut_short_says_so():
    with pytest.warns(jaxsim.ModelWarning, match="are alive as the model ends"):
        run(
            LIVES | {"time": {"cycles": 10}, "measures": {"life_expectancy": {"at": [0]}}},
            "cohort",
        )


def test_the_report_has_the_measures_and_plots_no_deaths_as_a_yearly_rate(tmp_path):
    model = ILLNESS | {"time": {"cycles": 20}, "measures": {"daly": {"years_lost": 30}}}
    result = jaxsim.run(model | {"outcomes": {"qaly": {"state": {"Alive": 0.8}}}})
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    shown = page[page.index("Population measures</h2>") :]
    assert f"{pick(result.measures, scenario='base', measure='yll').value.item():.4g}" in shown
    assert re.search("having one-off values: [^.]*daly", page)

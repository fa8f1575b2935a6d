"""The event engine against mathematics."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.integrate import quad

import jaxsim
from tests.diseases.cases import assert_near, illness_death, rated, simulate
from tests.models import pick, row, value


def test_competing_exponentials():
    model = rated(
        {"Alive -> A": 0.1, "Alive -> B": 0.3},
        states=["Alive", "A", "B"],
        dead=["A", "B"],
        outcomes={"a": {"move": {"Alive -> A": 1}}, "in_b": {"state": {"B": 1}}},
    )
    result = simulate(model)
    assert_near(result, "life_years", 1 / 0.4)
    assert_near(result, "a", 0.25)
    assert_near(result, "in_b", 0.75 * (200 - 2.5))
    assert row(result.outcomes, "life_years").se == pytest.approx(2.5 / 60_000**0.5, rel=0.15)
    alive = pick(result.trace, state="Alive").people.to_numpy()[:10]
    assert alive == pytest.approx(np.exp(-0.4 * np.arange(10)), abs=0.008)


@pytest.mark.parametrize(
    ("rate", "distribution"),
    [
        ("rate(weibull(age, 2.5, 10), cycle_years)", stats.weibull_min(2.5, scale=10)),
        ("0.5 / 2 * (time / 2) ^ -0.5", stats.weibull_min(0.5, scale=2)),
        ("rate(weibull(time_in_state, 0.4, 0.5), cycle_years)", stats.weibull_min(0.4, scale=0.5)),
        (
            "rate(gompertz(age, 0.09, 1e-4), cycle_years)",
            stats.gompertz(1e-4 / 0.09, scale=1 / 0.09),
        ),
        ("rate(lognormal(time, 1, 0.6), cycle_years)", stats.lognorm(0.6, scale=np.e)),
        ("rate(gamma(time, 3, 0.5), cycle_years)", stats.gamma(3, scale=2)),
    ],
)
def test_times_to_death_have_their_distribution(rate, distribution):
    log = simulate(rated({"Alive -> Dead": rate}, years=300), 30_000, histories=30_000).events
    times = (
        pick(log, state="Dead").set_index("person").time.reindex(range(1, 30_001), fill_value=300)
    )
    assert stats.kstest(times, distribution.cdf).pvalue > 0.001


def test_a_step_in_a_hazard_is_found_between_cycles():
    model = rated({"Alive -> Dead": "if(time < 30 / 365, 6, if(age < 42.3, 0, 0.5))"})
    model["time"] = {"cycles": 20, "cycle_years": 5, "start_age": 40.5}
    spared = np.exp(-6 * 30 / 365)
    assert_near(simulate(model), "life_years", (1 - spared) / 6 + spared * (1.8 - 30 / 365 + 2))


def test_discounted_illness_death():
    cost = {"discount": 0.035, "start": 7, "state": {"Sick": 100}, "move": {"Well -> Sick": 50}}
    result, rho = simulate(illness_death(outcomes={"cost": cost})), np.log(1.035)
    falls_ill = 0.2 / (0.25 + rho)
    assert_near(result, "cost", 7 + falls_ill * (50 + 100 / (0.3 + rho)), "base", "yes")
    assert_near(result, "cost", 7 + 0.8 * (50 + 100 / 0.3))
    by_cycle = pick(result.outcomes_by_cycle, outcome="cost").total
    assert by_cycle.sum() == pytest.approx(value(result, "cost"), rel=1e-10)


@pytest.mark.parametrize(("formula", "slope"), [("2 + time", 1), ("2", 0)])
def test_discounting_is_exact_for_each_life(formula, slope):
    outcomes = {"x": {"discount": 0.07, "state": {"*": formula}}}
    result = simulate(rated(years=30, outcomes=outcomes), 50, histories=50)
    ends = pick(result.events, state="Dead").time.tolist()
    ends += [30] * (50 - len(ends))
    exact = np.mean([quad(lambda t: (2 + slope * t) * 1.07**-t, 0, end)[0] for end in ends])
    assert value(result, "x", "base", "yes") == pytest.approx(exact, rel=1e-11)


def test_recurrences_are_poisson():
    model = rated({}, 10, conditions={"fall": {"onset": 0.3, "recurrence": 0.3}})
    result = simulate(model, 20_000, histories=20_000)
    assert_near(result, "first_fall", 1 - np.exp(-3))
    assert_near(result, "recurrent_fall", 2 + np.exp(-3))
    counts = np.minimum(result.events.groupby("person").size() - 1, 9)
    chances = np.append(stats.poisson.pmf(range(9), 3), stats.poisson.sf(8, 3))
    assert stats.chisquare(np.bincount(counts), 20_000 * chances).pvalue > 0.001


def test_the_clock_of_a_condition_starts_again_at_each_event():
    """Gaps that are gamma(2, 1) make a renewal process whose mean count is known."""
    recurrence = "rate(gamma(time_since_fall, 2, 1), cycle_years)"
    fall = {"onset": 0, "start": 1, "recurrence": recurrence, "cost": "time_since_fall < 0.25"}
    result = simulate(rated({}, 10, conditions={"fall": fall}, outcomes={"cost": {}}))
    assert_near(result, "recurrent_fall", 5 - 1 / 4 + np.exp(-20) / 4)
    within = quad(lambda u: stats.gamma.sf(u, 2) * (1 + (10 - u) / 2 - 1 / 4), 0, 0.25)[0]
    assert_near(result, "cost", within)


def test_a_hazard_may_read_age_and_time_in_state_together():
    model = illness_death(60)
    model["rates"] = {"Well -> Sick": 0.2, "Sick -> Dead": "if(age < 5, 0.1, 0.4) * time_in_state"}

    def years_sick(onset):
        def alive(u):
            young = min(u, max(5 - onset, 0))
            return np.exp(-0.05 * young**2 - 0.2 * (u**2 - young**2))

        return quad(alive, 0, 30, points=[max(5 - onset, 0)])[0]

    sick = quad(lambda t: 0.2 * np.exp(-0.2 * t) * years_sick(t), 0, 60, points=[5])[0]
    model["outcomes"] = {
        "sick": {"state": {"Sick": 1}},
        "late": {"state": {"Sick": "age * 0 + time_in_state ^ 0"}},
    }
    result = simulate(model)
    assert_near(result, "sick", sick)
    assert value(result, "late") == pytest.approx(value(result, "sick"), rel=1e-9)


def test_deaths_at_the_event_and_afterwards():
    stroke = {
        "onset": 0.2,
        "fatality": "if(stroke, 0.5, 0.25)",
        "recurrence": 0.2,
        "mortality": 0.1,
    }
    result = simulate(rated(conditions={"stroke": stroke}))
    assert_near(result, "first_stroke", 2 / 3)
    assert_near(result, "recurrent_stroke", 0.5 * 0.2 / 0.3)
    assert_near(result, "deaths_stroke", 2 / 3 * 0.25 + 0.5 * 2 / 3)
    assert_near(result, "life_years", 1 / 0.3 + 0.5 / 0.3)
    deaths = pick(result.conditions, ages="all").set_index("condition").deaths
    assert deaths["stroke"] == pytest.approx(value(result, "deaths_stroke"))
    assert deaths["stroke"] + deaths["other causes"] == pytest.approx(deaths["all causes"])
    assert deaths["all causes"] == pytest.approx(1)


def test_a_table_of_rates_plugs_in():
    rows = [("Well", "Sick", 0.02), ("Sick", "Well", 0.06)]
    table = {"data": pd.DataFrame(rows, columns=["state", "to", "r"]), "keys": ["state", "to"]}
    model = illness_death(50, rates={"* -> *": "t.r"}, tables={"t": table})
    model["outcomes"] = {"sick": {"state": {"Sick": 1}}}
    exact = 0.25 * (50 - (1 - np.exp(-4)) / 0.08)
    assert_near(simulate(model), "sick", exact)
    assert jaxsim.run(model).outcomes.value.iloc[-1] == pytest.approx(exact, rel=0.02)


def test_a_rate_follows_each_persons_attribute_and_first_state():
    model = illness_death(
        rates={"Well -> Dead": "if(class == 'low', 0.4, 0.1)", "Sick -> Dead": 0.5},
        start={"Well": 0.5, "Sick": 0.5},
        attributes={"class": {"levels": ["low", "high"], "share": 0.5}},
    )
    result = simulate(model, 20_000)
    for level, years in (("low", 2.5), ("high", 10)):
        actual = pick(result.subgroups, level=level, discounted="no")
        assert actual.value.item() == pytest.approx((years + 2) / 2, abs=4 * actual.se.item())


def test_rates_of_a_million_a_year_compete_late_in_life():
    """This is what times and cumulative hazards need 64 bits for."""
    model = illness_death(
        rates={"Well -> Sick": 0.05, "Sick -> A": 1e6, "Sick -> B": 2.5e5},
        states=["Well", "Sick", "A", "B"],
        dead=["A", "B"],
        outcomes={"a": {"move": {"Sick -> A": 1}}, "sick": {"state": {"Sick": 1}}},
    )
    result = simulate(model, 20_000)
    assert_near(result, "a", 0.8)
    assert_near(result, "sick", 1 / 1.25e6)


def test_someone_who_moves_at_the_instant_of_entering_is_counted_once():
    population = {"ages": [0, 1], "entrants": 1}
    result = simulate(illness_death(3, rates={"Well -> Sick": 1e30}, population=population), 100)
    assert pick(result.trace, cycle=3).people.sum() == pytest.approx(2)
    assert row(result.totals, "life_years").value == pytest.approx(2 * 3)


def test_the_cohort_engine_converges_on_the_event_engine():
    def model(per_year):
        rates = {"Well -> Sick": "0.05 * exp(0.1 * time)", "Sick -> Well": 0.1}
        rates |= {"Well -> Dead": 0.02, "Sick -> Dead": 0.3}
        time = {"cycles": 16 * per_year, "cycle_years": 1 / per_year}
        return illness_death(rates=rates, time=time, outcomes={"x": {"state": {"Well": 1}}})

    event = row(simulate(model(1), 400_000).outcomes, "life_years")
    with pytest.warns(jaxsim.ModelWarning, match="the cycle is too long for .rates."):
        yearly = value(jaxsim.run(model(1)), "life_years")
    shorter = [value(jaxsim.run(model(per_year)), "life_years") for per_year in (4, 64)]
    gaps = np.abs(np.array([yearly, *shorter]) - event.value)
    assert gaps[0] > 3 * gaps[1] > 20 * event.se
    assert gaps[2] < 4 * event.se


@pytest.mark.parametrize("sex", ["male", "female"])
def test_spains_life_expectancy(shared, sex):
    """With a disease that takes its deaths out of the life table."""
    life = pick(pd.read_csv(shared / "data" / "lifetable_spain_2013.csv"), sex=sex)
    heart = {"onset": "if(age < 40, 0, 1e-4 * exp(0.06 * age))", "fatality": 0.1, "mortality": 0.02}
    model = rated(
        {"Alive -> Dead": "rate(life.qx) - modelled_mortality"},
        years=101,
        tables={"life": {"data": life, "keys": ["age"]}},
        conditions={"heart": heart},
    )
    result = simulate(model, 400_000)
    assert value(result, "deaths_heart") > 0.05
    assert value(result, "life_years") == pytest.approx(
        {"male": 79.91, "female": 85.47}[sex], abs=0.1
    )


def test_a_warm_up_brings_people_in_with_their_history():
    model = rated(
        {"Alive -> Dead": 0.01},
        time={"cycles": 5, "start_age": 50, "warm_up_from": 0},
        conditions={"c": {"onset": 0.02, "mortality": "0.05 + 0 * age * time_since_c"}},
        outcomes={"ill": {"start": "c"}, "since": {"start": "time_since_c"}},
    )
    result = simulate(model, histories=200)
    free, held = np.exp(-1.0), quad(lambda u: 0.02 * np.exp(-0.02 * (50 - u) - 0.05 * u), 0, 50)[0]
    assert_near(result, "ill", held / (held + free))
    since = 0.02 * free * special.gammainc(2, 1.5) / 0.03**2
    assert_near(result, "since", since / (held + free))
    assert pick(result.trace, cycle=0, state="Alive").people.item() == pytest.approx(1)
    log = result.events
    assert (pick(log, event="start").age == 0).all() and (pick(log, state="Dead").time > 0).all()
    assert (pick(log, event="first c").time < 0).any()


def test_a_fatality_that_reads_a_clock_and_age_is_read_at_the_event():
    condition = {"onset": 0, "start": 1, "recurrence": 0.2}
    condition["fatality"] = "(age >= 5) * (time_since_c >= 0)"
    assert_near(simulate(rated({}, 10, conditions={"c": condition})), "deaths_c", 1 - np.exp(-1))


def test_the_clock_of_a_condition_that_nobody_has_is_0_in_every_rate():
    never = {name: {"onset": 0} for name in "abc"}
    rate = "0.1 + if(a, time_since_a, if(b, time_since_b, time_since_c))"
    assert_near(simulate(rated({"Alive -> Dead": rate}, conditions=never)), "life_years", 10)
    population = {"ages": [0, 9], "size": 10, "fertility": "0.1 * exp(-time_since_c)"}
    trace = simulate(rated({}, 1, population=population, conditions=never), 200).trace
    # Those aged 9 leave as the year ends.
    assert pick(trace, cycle=1, age=0, state="Alive").people.item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("formula", "time", "exact"),
    [
        ("if(time < 1/12, 300, if(time < 0.75, 200, 100))", {"cycles": 1}, 50 + 400 / 3),
        (
            "time_in_state >= 2.1 and time_in_state < 2.3",
            {"cycles": 156, "cycle_years": "1/52"},
            0.2,
        ),
    ],
)
def test_equal_steps_and_a_late_pulse_are_found(formula, time, exact):
    model = rated({}, time=time, outcomes={"x": {"state": {"*": formula}}})
    assert row(simulate(model, 10).outcomes, "x").value == pytest.approx(exact, rel=1e-5)


def test_a_value_that_grows_past_all_precision_keeps_its_early_digits():
    outcomes = {"x": {"discount": -0.5, "state": {"*": 1}}, "y": {"state": {"*": "exp(time / 2)"}}}
    result = simulate(rated({"Alive -> Dead": 3}, 110, outcomes=outcomes))
    assert_near(result, "x", 1 / (3 + np.log(0.5)), "base", "yes")
    assert_near(result, "y", 1 / 2.5)


def test_entrants_are_not_treated_in_their_warm_up():
    model = rated(
        {},
        time={"cycles": 10, "warm_up_from": 10},
        population={"ages": [18, 19], "size": 1, "entrants": 1},
        conditions={"c": {"onset": 0.1}},
        outcomes={"ill_at_entry": {"start": "c"}},
        interventions={"i": {"kind": "transitions", "ratio": {"c": 0}}},
        scenarios={"s": {"apply": ["i"]}},
    )
    result = simulate(model, 5000)
    assert row(result.differences, "ill_at_entry", "s").value == 0
    assert row(result.outcomes, "first_c", "s").value == 0


def test_a_warmed_up_population_may_empty_before_the_end():
    model = rated(
        {},
        time={"cycles": 10, "warm_up_from": 0},
        population={"ages": [20, 30], "size": "100 * (age >= 28)"},
        conditions={"c": {"onset": 0.1}},
    )
    actual = pick(simulate(model, 1000).conditions, ages="all", condition="c")
    assert list(actual.person_years) == pytest.approx([600, 300, 200, 100])

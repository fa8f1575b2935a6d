"""The tables of conditions, hazard ratios, risk factors and subgroups, on every engine."""

import numpy as np
import pytest
from scipy import stats

import jaxsim
from tests.models import pick

ONSET, RECURRENCE, FATALITY, EXCESS, OTHER, YEARS = 0.04, 0.1, 0.2, 0.07, 0.02, 10
ENGINES = {
    "cohort": {},
    "micro": {"engine": "micro", "people": 200_000},
    "event": {"engine": "event", "people": 200_000},
}
EVERYONE = {"scenario": "base", "ages": "all"}


def stroke(**sections):
    condition = {"onset": "onset", "recurrence": RECURRENCE, "fatality": FATALITY}
    return {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "time": {"start_age": 50, "cycles": 24 * YEARS, "cycle_years": "1/24"},
        "start": {"Alive": 1},
        "population": {"size": 1000},
        "parameters": {"onset": ONSET},
        "rates": {"Alive -> Dead": OTHER},
        "conditions": {"stroke": condition | {"mortality": EXCESS}},
    } | sections


def years_free_and_ill(onset=ONSET):
    """Of one person, in the illness-death model."""
    leaving, dying = onset + OTHER, OTHER + EXCESS + RECURRENCE * FATALITY
    free, ill = (-np.expm1(-rate * YEARS) / rate for rate in (leaving, dying))
    return free, onset * (1 - FATALITY) * (free - ill) / (dying - leaving)


def by_class(**sections):
    return stroke(
        attributes={"class": {"levels": ["low", "high"], "share": {"low": 0.25, "high": "rest"}}},
        formulas={"rate": "onset * if(class == 'low', 2, 1)"},
        conditions={"stroke": stroke()["conditions"]["stroke"] | {"onset": "rate"}},
        **sections,
    )


def tolerance(engine):
    return 0.005 if engine == "cohort" else 0.025


@pytest.mark.parametrize("engine", ENGINES)
def test_conditions_follow_the_illness_death_model(engine):
    result, (free, ill) = jaxsim.run(stroke(), **ENGINES[engine]), years_free_and_ill()
    row = pick(result.conditions, **EVERYONE, condition="stroke").iloc[0]
    deaths = ONSET * FATALITY * free + (EXCESS + RECURRENCE * FATALITY) * ill
    expected = {
        "person_years": 1000 * (free + ill),
        "first": 1000 * ONSET * free,
        "deaths": 1000 * deaths,
        "incidence": ONSET,
        "recurrence": RECURRENCE,
        "prevalence": ill / (free + ill),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=tolerance(engine))
    other = pick(result.conditions, **EVERYONE, condition="other causes").mortality.item()
    assert other == pytest.approx(OTHER, rel=tolerance(engine))
    totals = pick(result.totals, discounted="no").set_index("outcome").value
    assert [row["first"], row.deaths] == pytest.approx(
        list(totals[["first_stroke", "deaths_stroke"]])
    )
    assert np.isnan([row.simulated, row.incidence_lower]).all() == (engine == "cohort")


@pytest.mark.parametrize("engine", ENGINES)
def test_subgroups_and_hazard_ratios_follow_each_level(engine):
    result = jaxsim.run(by_class(), **ENGINES[engine])
    for level, share, onset in (("low", 0.25, 2 * ONSET), ("high", 0.75, ONSET)):
        rows = pick(result.subgroups, level=level, discounted="no").set_index("outcome")
        free, ill = years_free_and_ill(onset)
        actual = rows.people["life_years"], rows.value["life_years"], rows.value["first_stroke"]
        assert actual == pytest.approx((1000 * share, free + ill, onset * free), tolerance(engine))
    ratios = pick(result.hazard_ratios, event="stroke").set_index("class").ratio
    assert ratios["low"] / ratios["high"] == pytest.approx(2, rel=2 * tolerance(engine))
    assert ratios["all"] == pytest.approx(1)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("bins", "error"), [(10, 0), (8, 1 / (24 * 8))])
def test_a_risk_factor_has_the_shares_and_the_mean_that_it_was_given(engine, bins, error):
    """With 8 bins the cut lies inside one, and the manual gives the error of that."""
    factor = {"groups": ["normal", "obese"], "bounds": [20, 30, 40], "bins": bins}
    factor["share"] = {"obese": 0.3, "normal": 0.7}
    model = stroke(conditions={}, risk_factors={"bmi": factor})
    rows = pick(jaxsim.run(model, **ENGINES[engine]).risk_factors, **EVERYONE)
    noise = 1e-4 if engine == "cohort" else 4 * np.sqrt(0.7 * 0.3 / 200_000)
    assert list(rows.prevalence) == pytest.approx([0.7, 0.3], abs=error + noise)
    assert list(rows["mean"]) == pytest.approx([0.7 * 25 + 0.3 * 35] * 2, abs=0.05)


@pytest.mark.parametrize("cycle_years", [1, 5, "1/2"])
def test_a_population_has_its_years_and_ages_in_any_cycle(cycle_years):
    cycles = round(10 / {"1/2": 0.5}.get(cycle_years, cycle_years))
    model = stroke(
        time={"start_year": 2030, "cycles": cycles, "cycle_years": cycle_years},
        population={"ages": [40, 99], "size": "10 * (age < 60)", "age_bands": [40, 60]},
        rates={"Alive -> Dead": 0},
        conditions={"stroke": {"onset": 0.01}},
    )
    rows = pick(jaxsim.run(model).conditions, condition="stroke")
    years = rows.pivot(index="year", columns="ages", values="person_years").fillna(0).drop("all")
    assert list(years.index) == [str(year) for year in range(2030, 2040)]
    assert list(years["[60,100)"]) == pytest.approx(10 * np.arange(10))
    assert list(years["all"]) == pytest.approx([200] * 10)
    cases = pick(rows, year="all", ages="all")["first"].item()
    assert cases == pytest.approx(200 * -np.expm1(-0.1))


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_intervals_of_monte_carlo_error_cover_the_truth(engine):
    """Each of 100 strata is a run of its own, with weights that differ between them."""
    strata = {"area": [f"a{number}" for number in range(100)]}
    model = by_class(strata=strata, time={"start_age": 50, "cycles": 60, "cycle_years": "1/6"})
    result, exact = jaxsim.run(model, engine=engine, people=100_000), jaxsim.run(model)

    def coverage(table, column, ends, **keys):
        rows, truth = (pick(getattr(r, table), **keys)[:100] for r in (result, exact))
        return truth[column].between(rows[ends[0]].to_numpy(), rows[ends[1]].to_numpy()).mean()

    keys = {"ages": "all", "class": "all", "condition": "stroke"}
    for column in ("incidence", "mortality", "prevalence"):
        share = coverage("conditions", column, (f"{column}_lower", f"{column}_upper"), **keys)
        assert 0.88 <= share <= (1 if column == "prevalence" else 0.99)
    ends = "ratio_lower", "ratio_upper"
    assert coverage("hazard_ratios", "ratio", ends, event="stroke", **{"class": "low"}) >= 0.88
    both = result.subgroups.merge(exact.subgroups, on=["level", "outcome", "discounted"])
    assert (abs(both.value_x - both.value_y) < 4 * both.se_x + 0.005 * both.value_y).all()


def test_the_interval_of_a_rate_is_that_of_a_poisson_count():
    rows = jaxsim.run(stroke(), engine="micro", people=500).conditions
    row = pick(rows, **EVERYONE, condition="stroke").iloc[0]
    exact = stats.gamma.ppf([0.025, 0.975], [row.simulated, row.simulated + 1]) / row.simulated
    assert [row.incidence_lower, row.incidence_upper] == pytest.approx(row.incidence * exact, 1e-3)


@pytest.mark.parametrize(
    ("engine", "people"), [("cohort", None), ("micro", 20_000), ("event", 20_000)]
)
def test_under_draws_the_intervals_are_their_percentiles(engine, people):
    model = by_class(
        parameters={"onset": {"value": ONSET, "dist": "uniform", "range": [0.02, 0.06]}},
        scenarios={"none": {"parameters": {"onset": 0}}},
    )
    result = jaxsim.run(model, engine=engine, people=people, draws=20)
    rows = pick(result.conditions, ages="all", condition="stroke").set_index(["scenario", "class"])
    onsets = np.quantile(result.parameters.onset, [0.025, 0.975])
    ends = rows.loc["base", "high"][["incidence_lower", "incidence_upper"]]
    assert list(ends) == pytest.approx(onsets, rel=2 * tolerance(engine))
    cases = 1000 * pick(result.draws, scenario="base", discounted="no").first_stroke
    avoided = rows.loc["none", "all"][["avoided_lower", "avoided", "avoided_upper"]]
    assert list(avoided) == pytest.approx(
        [cases.quantile(0.025), cases.mean(), cases.quantile(0.975)]
    )
    lived = pick(result.subgroups, scenario="base", level="high", outcome="life_years").iloc[0]
    years = [sum(years_free_and_ill(onset)) for onset in result.parameters.onset]
    assert [lived.value, lived.lower] == pytest.approx(
        [np.mean(years), np.quantile(years, 0.025)], 0.01
    )
    assert (result.uncertainty is None) == (engine == "cohort")


def test_the_microsimulation_splits_its_uncertainty():
    model = stroke(parameters={"onset": {"value": ONSET, "dist": "uniform", "range": [0.02, 0.06]}})
    result = jaxsim.run(model, engine="micro", people=1000, draws=300)
    row = pick(result.uncertainty, outcome="first_stroke", discounted="no").iloc[0]
    risks = np.array([onset * years_free_and_ill(onset)[0] for onset in result.parameters.onset])
    assert row.first_order == pytest.approx(np.sqrt(np.mean(risks * (1 - risks)) / 1000), rel=0.12)
    assert row.second_order == pytest.approx(risks.std(), rel=0.05)


def test_time_dead_has_no_subgroup_in_cycles():
    rows = jaxsim.run(by_class(outcomes={"lost": {"state": {"Dead": 1}}})).subgroups
    assert set(rows.outcome[rows.value.isna()]) == {"lost"}


def test_subgroups_that_would_not_fit_are_left_out_with_a_warning(monkeypatch):
    monkeypatch.setattr("jaxsim.limits.CELLS", 7_000)
    with pytest.warns(jaxsim.ModelWarning, match="too large for subgroups.csv"):
        result = jaxsim.run(by_class())
    assert result.subgroups is None and result.conditions is not None

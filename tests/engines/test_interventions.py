import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim.engines.micro import gathered
from tests.models import illness, pick, row, tally, value

SCHOOL = {"kind": "entrants", "shift": {"Sick -> Well": 0.2}, "uptake": 0.5, "cost": 10}
SURGERY = {
    "kind": "procedure",
    "eligible": "state == 'Sick' and age < 6",
    "capacity": 100,
    "success": 0.7,
    "to": "Cured",
    "like": "Well",
    "cost": 1000,
}
PREVENTION = {"kind": "transitions", "ratio": {"Well -> Sick": 0.5}, "cost": 2}


def model(*applied, **interventions):
    return illness(
        time={"cycles": 6, "start_year": 2020, "count": "start"},
        population={"ages": [0, 7], "size": 1000, "entrants": 1000},
        start={"Well": 0.6, "Sick": 0.4},
        outcomes={
            "cost": {"discount": 0.05},
            "sick": {"state": {"Sick": 1}},
            "deaths": {"move": {"* -> Dead": 1}},
        },
        interventions=interventions,
        scenarios={"s": {"apply": list(applied or interventions)}},
    )


def people(result, state, year, age):
    return pick(result.trace, scenario="s", state=state, year=year, age=age).people.item()


def by_year(result, outcome):
    return list(pick(result.outcomes_by_cycle, scenario="s", outcome=outcome).total)


def test_a_shift_reaches_entrants_in_its_period():
    result = jaxsim.run(model(x=SCHOOL | {"period": [2020, 2022]}))
    assert [people(result, "Sick", year, 0) for year in range(2020, 2024)] == pytest.approx(
        [400, 300, 300, 400]
    )
    assert by_year(result, "treated_x") == pytest.approx([0, 500, 500, 0, 0, 0, 0])
    assert row(result.totals, "cost", "s", "yes").value == pytest.approx(
        5000 / 1.05 + 5000 / 1.05**2
    )


def test_changed_transitions_by_ratio_and_points_with_waning():
    points = {
        "kind": "transitions",
        "add": {"Well -> Sick": -0.04},
        "waning": 0.5,
        "period": [2021, 2030],
    }
    result = jaxsim.run(
        model(ratio=PREVENTION | {"uptake": 0.4, "eligible": "age == 0"}, points=points)
    )
    for year, chance in ((2020, 0.16), (2021, 0.12), (2023, 0.15)):
        assert people(result, "Sick", year + 1, 1) == pytest.approx(400 * 0.85 + 600 * chance)
    assert by_year(result, "cost")[0] == pytest.approx(1000 * 0.4 * 2)


def test_a_capacity_is_shared_and_the_cured_stay_for_a_time():
    result = jaxsim.run(model(x=SURGERY | {"period": [2020, 2020], "lasts": 3, "then": "Sick"}))
    assert by_year(result, "treated_x") == pytest.approx([100, 0, 0, 0, 0, 0, 0])
    cured = [people(result, "Cured", 2020 + n, n) for n in range(6)]
    assert cured == pytest.approx([0, *(70 / 6 * 0.95 ** np.arange(1, 4)), 0, 0])
    assert row(result.differences, "deaths", "s").total == pytest.approx(0, abs=1e-9)


def test_a_capacity_above_the_demand_treats_those_who_come():
    result = jaxsim.run(model(x=SURGERY | {"capacity": 1e6, "uptake": 0.25}))
    assert by_year(result, "treated_x")[0] == pytest.approx(6 * 400 * 0.25)


CASES = {
    "school": {"x": SCHOOL},
    "prevention": {"x": PREVENTION | {"waning": 0.2}},
    "surgery": {"x": SURGERY},
    "surgery for a time": {
        "x": SURGERY | {"lasts": 2, "then": "Sick", "uptake": 0.3, "capacity": 400}
    },
    "all": {
        "x": SURGERY,
        "y": SCHOOL,
        "z": PREVENTION,
        "w": {"kind": "procedure", "to": "Well", "uptake": 0.1},
    },
}


@pytest.mark.parametrize("case", CASES)
def test_the_engines_agree(case):
    loaded = jaxsim.load(model(**CASES[case]))
    exact, actual = (
        jaxsim.run(loaded),
        jaxsim.run(loaded, engine="micro", people=28_000, replications=20),
    )
    for table in ("outcomes", "totals", "differences"):
        truth, simulated = getattr(exact, table), getattr(actual, table)
        assert (
            np.abs(simulated.value - truth.value)
            <= 4 * simulated.se + 1e-9 * (1 + truth.value.abs())
        ).all()
    inside = exact.population.prevalence.between(actual.population.lower, actual.population.upper)
    assert inside.mean() > 0.88


@pytest.mark.parametrize("sample", [14_000, 280_000])
def test_a_capacity_holds_exactly_and_scales_with_the_sample(sample):
    result = jaxsim.run(model(x=SURGERY), engine="micro", people=sample)
    assert by_year(result, "treated_x") == pytest.approx([100] * 6 + [0], rel=1e-12)


def test_both_kernels_treat_the_same_people():
    sections = model(**CASES["all"]) | {"apply": list(CASES["all"]), "scenarios": {}}
    usual, other = (tally(sections, [1500] * 14, **choice) for choice in ({}, {"kernel": gathered}))
    np.testing.assert_array_equal(usual.counts, other.counts)
    np.testing.assert_allclose(usual.totals, other.totals, rtol=1e-11)


def test_differences_are_t_intervals_over_replications():
    result = jaxsim.run(model(x=PREVENTION), engine="micro", people=5000, replications=8)
    base, other = (
        pick(result.replications, scenario=n, discounted="no").sick for n in ("base", "s")
    )
    expected = stats.ttest_rel(other.to_numpy(), base.to_numpy()).confidence_interval()
    actual = row(result.differences, "sick", "s")
    assert (actual.lower, actual.upper) == pytest.approx(tuple(expected))
    assert actual.total_lower == pytest.approx(14_000 * actual.lower)


def test_draws_reach_interventions_on_both_engines():
    uncertain = {"parameters": {"n": {"value": 100, "dist": "uniform", "range": [50, 150]}}}
    sections = model(x=SURGERY | {"capacity": "n"}) | uncertain
    for options, within in (({}, 1e-9), ({"engine": "micro", "people": 28_000}, 6 * 0.5)):
        result = jaxsim.run(sections, draws=5, **options)
        treated = 14_000 * pick(result.draws, scenario="s", discounted="no").treated_x
        np.testing.assert_allclose(treated, 6 * result.parameters.n, atol=within)
    assert value(result, "treated_x") == 0


@pytest.mark.parametrize(
    ("intervention", "message"),
    [
        (SCHOOL | {"capacity": 5}, "not a key of the kind 'entrants'"),
        (SCHOOL | {"shift": {"Sick -> Well": 0.9}}, "shift.*year 2021.*outside 0 to 1"),
        (PREVENTION | {"add": {"Well -> Sick": -0.3}}, r"interventions\.x\.add.*outside 0 to 1"),
        (PREVENTION | {"ratio": {"Well -> Dead": -1}}, "-1 is below 0"),
        (PREVENTION | {"uptake": 1.5}, r"interventions\.x.*1.5 is outside 0 to 1"),
        (PREVENTION | {"period": [2030, 2020]}, "ends before it starts"),
        (SURGERY | {"success": 2}, "2 is outside 0 to 1"),
        (SURGERY | {"capacity": -1}, "-1 is below 0"),
        (SURGERY | {"capacity": "age"}, "'age' has no value here"),
        (SURGERY | {"lasts": 2}, "'lasts' and 'then' go together"),
    ],
)
def test_faults(intervention, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.check(model(x=intervention))

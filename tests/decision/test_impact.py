import numpy as np
import pytest

import jaxsim
from tests.decision.options import normal
from tests.models import illness, pick, row, simple

PROGRAMMES = {
    "entrants": {"shift": {"Sick -> Well": 0.1}, "uptake": 0.5},
    "procedure": {"eligible": "state == 'Sick'", "uptake": 0.3, "to": "Well", "period": [2, 6]},
    "transitions": {"ratio": {"Well -> Sick": 0.5}, "uptake": 0.4, "period": [3, 6]},
}


def programme(kind, price=70):
    return illness(
        start={"Well": 0.7, "Sick": 0.3},
        population={"size": 1000},
        parameters={"price": price},
        outcomes={
            "cost": {"state": {"Sick": 20}, "discount": 0.06},
            "qaly": {"state": {"Well": 1, "Sick": 0.5}, "discount": 0.02},
        },
        interventions={"help": {"kind": kind, "cost": "price", **PROGRAMMES[kind]}},
        scenarios={"s": {"apply": ["help"]}},
        comparison={"thresholds": [500]},
    )


@pytest.mark.parametrize("kind", PROGRAMMES)
def test_at_the_most_that_it_may_cost_the_icer_is_the_threshold(kind):
    result = jaxsim.run(programme(kind))
    [price] = result.prices.value
    assert jaxsim.run(programme(kind, price)).comparison.icer[1] == pytest.approx(500)
    assert set(result.outcomes.outcome) == {"life_years", "cost", "qaly", "treated_help"}


def test_without_costs_the_price_is_the_thesis_s_threshold_times_qalys_over_people():
    model = programme("entrants")
    del model["outcomes"]["cost"], model["interventions"]["help"]["cost"]
    result = jaxsim.run(model)
    qalys = row(result.differences, "qaly", "s", "yes").total
    assert list(result.prices.value) == pytest.approx([500 * qalys / 500])
    assert list(result.prices.per) == ["person treated"]


def test_the_interval_of_a_price_leaves_out_doubt_about_the_price_itself():
    model = programme("entrants", normal(70, 20))
    model["parameters"]["sick_cost"] = normal(20, 4)
    model["outcomes"]["cost"]["state"]["Sick"] = "sick_cost"
    result = jaxsim.run(model, draws=400)
    ends = np.quantile(result.parameters.sick_cost, [0.025, 0.975])
    at_ends = [jaxsim.run(jaxsim.load(model).with_parameters({"sick_cost": x})) for x in ends]
    actual = result.prices.iloc[0]
    assert [actual.lower, actual.upper] == pytest.approx(
        [at_end.prices.value[0] for at_end in at_ends]
    )


def test_a_simulated_price_has_a_monte_carlo_error_that_fits():
    model = jaxsim.load(programme("procedure"))
    exact = jaxsim.run(model).prices.value[0]
    runs = [jaxsim.run(model, engine="micro", people=20_000, seed=seed) for seed in range(12)]
    gaps = np.array([(run.prices.value[0] - exact) / run.prices.se[0] for run in runs])
    assert 0.5 < np.sqrt((gaps**2).mean()) < 1.6
    assert runs[0].agreement.z_score.abs().max() < 4


def test_moon_s_years_of_life_lost(shared):
    table = jaxsim.run(shared / "models" / "moon").life_years.set_index(["scenario", "sex"])
    gained = table.value["no_obesity"]
    assert [gained["female"], gained["male"]] == pytest.approx([1.31, 1.08], abs=0.01)
    lost = table.loc["OB2_at_30", "female"]
    assert (lost.versus, lost.value) == ("NW_at_30", pytest.approx(79.23 - 83.31, abs=0.02))
    assert lost.total == pytest.approx(26458 * lost.value)


def budget(time, cost, **sections):
    """A hundred people who never die, and a scenario with this cost."""
    return simple(
        time=time,
        population={"size": 100},
        transitions={},
        outcomes={"cost": {"discount": 0.5}},
        scenarios={"s": {"outcomes": {"cost": cost}}},
        **sections,
    )


@pytest.mark.parametrize(
    "time",
    [
        *({"cycles": 4, "count": count} for count in ("half-cycle", "start", "end", "simpson")),
        {"cycles": 48, "cycle_years": "1/12"},
        {"cycles": 2, "cycle_years": 2},
    ],
)
def test_a_steady_cost_is_the_same_every_year_however_cycles_are_counted(time):
    table = jaxsim.run(budget(time, {"state": {"*": 3}})).budget_impact
    assert list(table.year) == [1, 2, 3, 4]
    assert list(table.value) == pytest.approx([300] * 4)


def test_a_one_off_cost_falls_in_its_own_year():
    model = budget({"cycles": 3, "start_year": 2030}, {"start": 10, "state": {"*": "time"}})
    table = jaxsim.run(model).budget_impact
    assert list(table.year) == [2030, 2031, 2032]
    assert list(table.value) == pytest.approx([1000 + 50, 150, 250])


@pytest.mark.parametrize("kind", PROGRAMMES)
def test_a_programme_costs_only_in_its_period_and_the_years_sum_to_the_outcome(kind):
    model = programme(kind)
    result = jaxsim.run(model)
    total = row(result.differences, "cost", "s").total
    assert result.budget_impact.cumulative.iloc[-1] == pytest.approx(total)
    model["outcomes"]["cost"]["state"] = {}
    table = jaxsim.run(model).budget_impact
    first, last = PROGRAMMES[kind].get("period", [0, 0])
    assert list(table.year[table.value > 1e-6] - 1) == list(range(first, last + 1))


def test_yearly_bands_are_percentiles_of_the_first_thousand_draws():
    model = budget({"cycles": 2}, {"state": {"*": "c + 1"}}, parameters={"c": normal(3, 1)})
    model["outcomes"]["cost"]["state"] = {"*": "c / 2"}
    result = jaxsim.run(model, draws=2500)
    assert list(result.parameters.columns) == ["draw", "c"]
    ends = np.quantile(result.parameters.c[:1000], [0.025, 0.975])
    assert list(result.budget_impact.loc[0, ["lower", "upper"]]) == pytest.approx(50 * ends + 100)
    cycle = pick(result.outcomes_by_cycle, scenario="base", outcome="cost", cycle=1).iloc[0]
    assert [cycle.lower, cycle.upper] == pytest.approx(50 * ends)


def test_a_programme_is_not_credited_with_the_scenarios_other_changes():
    model = programme("transitions")
    model["parameters"]["bonus"], model["outcomes"]["qaly"]["start"] = 0, "bonus"
    model["scenarios"] |= {
        "dearer": {"apply": ["help"], "parameters": {"price": 80}},
        "both": {"apply": ["help"], "parameters": {"bonus": 1}},
    }
    result = jaxsim.run(model)
    alone, dearer, both = result.prices.itertuples()
    assert (dearer.programme, dearer.value) == ("help", pytest.approx(alone.value))
    assert (both.programme, both.per) == ("help, other changes", "person in the model")
    free = jaxsim.run(programme("transitions", price=0))
    assert both.value == pytest.approx(500 + pick(free.net_benefit, scenario="s").value.item())

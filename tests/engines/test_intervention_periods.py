"""An intervention is paid for in the cycles in which it acts, however the rows are counted."""

import pytest

import jaxsim
from tests.models import pick, simple, value


def drug(period, section="transitions", **time):
    model = simple(time={"cycles": 6, **time}, outcomes={"cost": {"state": {"Alive": 0}}})
    del model["transitions"]
    intervention = {"kind": "transitions", "ratio": {"Alive -> Dead": 0.9}, "cost": 1000}
    return model | {
        section: {"Alive -> Dead": 0},
        "interventions": {"drug": intervention | {"period": period}},
        "scenarios": {"drug": {"apply": ["drug"]}},
    }


@pytest.mark.parametrize("first", [0, 2, 4])
@pytest.mark.parametrize(
    "time",
    [
        *({"count": count} for count in ("half-cycle", "start", "end", "simpson")),
        {"cycles": 72, "cycle_years": "1/12"},
        {"weights": "if(cycle == 0 or cycle == 6, 0.5, 1)"},
    ],
    ids=str,
)
def test_two_years_at_1000_cost_2000_and_are_booked_to_those_years(first, time):
    result = jaxsim.run(drug([first, first + 1], **time))
    assert value(result, "cost", "drug") == pytest.approx(2000)
    assert value(result, "treated_drug", "drug") == pytest.approx(2)
    budget = pick(result.budget_impact, scenario="drug").value
    assert list(budget[budget.abs() > 1e-9]) == pytest.approx([1000, 1000])
    assert budget.to_numpy().argmax() in (first, first + 1)


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_the_simulations_pay_the_same(engine):
    result = jaxsim.run(drug([0, 1], "rates"), engine=engine, people=100)
    assert value(result, "cost", "drug") == pytest.approx(2000)
    assert list(pick(result.budget_impact, scenario="drug").value[:3]) == pytest.approx(
        [1000, 1000, 0], abs=1e-6
    )


def test_those_who_die_are_paid_for_by_the_trapezium_rule():
    model = drug([1, 2]) | {"transitions": {"Alive -> Dead": 0.5}}
    alive = [0.5, 0.5 * 0.55, 0.5 * 0.55**2]
    expected = 1000 * (alive[0] / 2 + alive[1] + alive[2] / 2)
    assert value(jaxsim.run(model), "cost", "drug") == pytest.approx(expected)

"""Variables, against their expansion into states and the independent reading of `weight-drug`."""

import numpy as np
import pytest

import jaxsim
from tests.models import pick, row, value
from tests.patients.cases import alive, assert_near, mortal, run

# From a compiled loop that was written apart, with 10 million people: the value and its error.
IN_BASE = {"life_years": (30.1914, 0.0036), "qaly": (14.2317, 0.0012), "cost": (9900.8, 4.0)}
IN_BASE |= {"first_diabetes": (0.41869, 0.00016), "first_stroke": (0.29144, 0.00014)}
IN_BASE |= {"first_infarct": (0.42916, 0.00016), "recurrent_infarct": (0.19115, 0.0002)}
DIFFERENCES = {"life_years": (0.12699, 0.00055), "qaly": (0.13516, 0.00021), "cost": (2292.0, 1.0)}


def test_weight_drug_gives_the_results_of_an_independent_program():
    result = jaxsim.run("weight-drug", people=400_000)
    assert result.record["options"]["engine"] == "micro"
    for table, scenario, known in (
        (result.outcomes, "base", IN_BASE),
        (result.differences, "drug", DIFFERENCES),
    ):
        for outcome, (expected, error) in known.items():
            actual = row(table, outcome, scenario, "yes")
            assert abs(actual.value - expected) < 4 * np.hypot(actual.se, error), outcome


@pytest.mark.parametrize("seed", range(3))
def test_a_discrete_variable_equals_its_expansion_into_states(seed):
    rng, states, levels = np.random.default_rng(seed), ["A", "B"], range(3)
    moves = rng.dirichlet([6, 2, 1], (2, 3)).round(3)  # to stay, to change and to die
    rises, worth = rng.uniform(0.1, 0.6, (2, 3)).round(2), rng.uniform(0, 9, (2, 3)).round(1)

    def by_level(values):
        return f"switch(level, 0, {values[0]}, 1, {values[1]}, {values[2]})"

    time = {"cycles": 8, "count": ["half-cycle", "life-table", "simpson"][seed]}
    rise = f"if(to == 'A', {by_level(rises[0])}, {by_level(rises[1])})"
    with_variable = mortal(
        states=[*states, "Dead"],
        start={"A": 1},
        time=time,
        variables={
            "level": {"start": "random_event(0.3)", "next": f"mod(level + random_event({rise}), 3)"}
        },
        transitions={
            f"{state} -> {to}": by_level(moves[s, :, k])
            for s, state in enumerate(states)
            for k, to in ((1, states[1 - s]), (2, "Dead"))
        },
        outcomes={
            "x": {
                "discount": 0.04,
                "state": dict(zip(states, map(by_level, worth), strict=True)),
                "move": {"* -> Dead": "level"},
            }
        },
    )
    transitions = {f"{states[s]}{n} -> Dead": moves[s, n, 2] for s in (0, 1) for n in levels}
    for s, n, to, step in np.ndindex(2, 3, 2, 2):
        chance = moves[s, n, 1] if to != s else 1 - moves[s, n, 1:].sum()
        if (to, step) != (s, 0):
            transitions[f"{states[s]}{n} -> {states[to]}{(n + step) % 3}"] = chance * (
                rises[to, n] if step else 1 - rises[to, n]
            )
    names = [f"{state}{n}" for state in states for n in levels]
    outcome = {"discount": 0.04, "state": dict(zip(names, worth.ravel(), strict=True))}
    outcome["move"] = {f"{name} -> Dead": int(name[1]) for name in names}
    expanded = mortal(
        states=[*names, "Dead"],
        start={"A0": 0.7, "A1": 0.3},
        time=time,
        transitions=transitions,
        outcomes={"x": outcome},
    )
    simulated, exact = run(with_variable, people=100_000), jaxsim.run(expanded)
    for keys in (("life_years",), ("x", "base", "yes")):
        assert_near(simulated.outcomes, value(exact, *keys), *keys)


@pytest.mark.parametrize("engine", ["micro", "event"])
def test_starts_in_any_order_updates_together_and_the_dead_keep_theirs(engine):
    variables = {"a": {"start": "b + 1", "next": "b"}, "b": {"start": 1, "next": "a + b"}}
    model = mortal(variables=variables, forced={"Alive -> Dead": "cycle >= 3"})
    lives = run(model, engine, 10, histories=1).histories
    assert (list(lives.a), list(lives.b)) == ([2, 1, 3, 4, 4, 4], [1, 3, 4, 7, 7, 7])


def test_starts_in_a_circle_are_refused():
    with pytest.raises(jaxsim.ModelError, match=r"variables.\w.start: circular.*a -> b"):
        jaxsim.load(alive(variables={"a": {"start": "b"}, "b": {"start": "a"}}))


def test_a_clock_in_a_variable_stays_exact_in_32_bits():
    model = alive(
        time={"cycles": 30, "cycle_years": "1/12", "start_year": 2026, "count": "start"},
        variables={"began": {"start": 0, "next": "if(cycle == 4, year, began)"}},
        outcomes={"months": {"each_cycle": {"Alive": "began > 0 and year - began < 7 / 12"}}},
    )
    assert value(run(model, people=250_000), "months") == pytest.approx(6)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"transitions": {"Alive -> Dead": "if(time < 2, 0, bmi / 40)"}},
            r'transitions."Alive -> Dead", at cycle 2.*person \d+'
            r".*bmi = 4\d.*probability is 1\.\d+, outside",
        ),
        (
            {"outcomes": {"cost": {"state": {"Alive": "ln(bmi - 21)"}}}},
            r"outcomes.cost.state.Alive, at cycle 0.*bmi = 20.*ln\(-0\.\d+\) is undefined",
        ),
        ({"rates": {"Alive -> Dead": "(30 - bmi) / 100"}}, r"rates.*bmi = [34]\d.*below 0"),
    ],
)
def test_a_wrong_value_names_the_key_the_row_and_the_person(sections, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.check(mortal(variables={"bmi": {"start": "random_uniform(20, 45)"}}, **sections))


FRAIL = mortal(
    time={"cycles": 5, "count": "end"},
    parameters={"risk": {"value": 0.1, "dist": "gamma", "se": 0.02}, "ratio": 1},
    variables={"frailty": {"start": "random_gamma(2, 2)"}},
    rates={"Alive -> Dead": "ratio * risk * frailty"},
    outcomes={"qaly": {"state": {"Alive": 1}}, "cost": {"start": "2000 * (ratio < 1)"}},
    scenarios={"drug": {"parameters": {"ratio": 0.8}}},
)


def years_lived(risk):
    """A gamma frailty's Laplace transform."""
    return sum((1 + risk * t / 2) ** -2 for t in range(1, 6))


def test_each_draw_has_its_own_inputs_and_people():
    result = run(FRAIL, people=5_000, draws=70)
    lived = pick(result.draws, scenario="base", discounted="no").life_years.to_numpy()
    errors = lived - years_lived(result.parameters.risk.to_numpy())
    first_order = row(result.uncertainty, "life_years").first_order
    assert abs(errors.mean()) < 4 * first_order / 70**0.5
    assert errors.std() == pytest.approx(first_order, rel=0.3)


def test_sensitivity_shares_its_luck_and_shows_its_error():
    result = jaxsim.sensitivity(FRAIL, vary={"risk": (0.09, 0.11)}, outcome="life_years")
    bar = result.tornado.query("scenario == 'base'").iloc[0]
    assert abs(bar.at_low - years_lived(0.09)) < 4 * bar.se_low
    assert (
        abs(bar.at_high - bar.at_low - years_lived(0.11) + years_lived(0.09))
        < 4 * bar.se_difference
    )
    assert bar.se_difference < bar.se_low / 2
    assert result.one_way.query("scenario == 'base'").value.iloc[2] == pytest.approx(bar.value)


def test_the_errors_are_those_between_replications():
    result = run(FRAIL, people=2_000, replications=60)
    spread = pick(result.replications, scenario="base", discounted="no").life_years.sem()
    assert row(result.outcomes, "life_years").se == pytest.approx(spread, rel=0.3)


def test_a_models_own_names_win():
    model = alive(
        parameters={"count_stroke": 7, "had_drug": 2},
        conditions={"stroke": {"onset": 0.1}},
        interventions={"drug": {"kind": "procedure", "ratio": {"stroke": 0.5}}},
        apply=["drug"],
        outcomes={"x": {"start": "count_stroke * had_drug"}},
    )
    assert value(jaxsim.run(model), "x") == pytest.approx(14)

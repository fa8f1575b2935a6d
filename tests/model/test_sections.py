import pandas as pd
import pytest

import jaxsim
from tests.models import illness, pick, simple, value

GAMMA = {"value": 1, "dist": "gamma", "shape": 10, "scale": 0.1}


def test_the_more_specific_entry_wins():
    model = simple(
        states=["A", "B", "C", "Dead"],
        groups={"late": ["B", "C"]},
        start={"A": "rest", "B": 0.3, "C": 0.2},
        transitions={"C -> Dead": 0.3, "* -> Dead": 0.1, "late -> Dead": 0.2},
        outcomes={"x": {"state": {"C": 100, "late": 10, "*": 1}}},
        time={"cycles": 1, "count": "end"},
    )
    assert value(jaxsim.run(model), "x") == pytest.approx(0.45 + 2.4 + 14)


def test_a_scenario_merges_keys_and_replaces_the_start():
    scenario = {"start": {"Sick": 1}, "transitions": {"Sick->Well": 0.5}, "time": {"end_age": 1}}
    trace = pick(jaxsim.run(illness(scenarios={"s": scenario})).trace, scenario="s")
    assert list(trace.people) == pytest.approx([0, 1, 0, 0.5, 0.45, 0.05])


def test_scenarios_may_add_strata_and_outcomes():
    scenario = {"strata": {"sex": ["f", "m"]}, "outcomes": {"x": {"start": 1}}}
    result = jaxsim.run(simple(scenarios={"split": scenario}))
    assert set(pick(result.outcomes, scenario="base").sex) == {"all"}
    assert list(result.differences.value) == [0, 0]


def test_a_scenarios_entry_that_loses_warns():
    model = illness(
        transitions={"Well -> Dead": 0.1}, scenarios={"s": {"transitions": {"* -> Dead": 0}}}
    )
    with pytest.warns(jaxsim.ModelWarning, match=r"scenario 's'.*loses to the more specific"):
        jaxsim.load(model)


def test_columns_are_the_contracts():
    result = jaxsim.run(simple(strata={"sex": ["f", "m"]}, time={"cycles": 1, "start_year": 2020}))
    assert " ".join(result.outcomes) == "scenario sex outcome discounted value se lower upper"
    assert (
        " ".join(result.trace) == "scenario sex cycle age year state people prevalence lower upper"
    )
    assert result.outcomes[["se", "lower", "upper"]].isna().all(axis=None)
    assert set(result.trace.sex) == {"f", "m"}


def test_a_table_of_transitions():
    rows = pd.DataFrame({"state": ["Well", "Sick"], "to": "Sick", "p": [0.2, 1]})

    def model(table):
        return illness(
            tables={"t": {"data": table, "keys": ["state", "to"]}}, transitions={"* -> *": "t.p"}
        )

    assert pick(
        jaxsim.run(model(rows)).trace, cycle=2, state="Sick"
    ).people.item() == pytest.approx(0.36)
    with pytest.raises(jaxsim.ModelError, match="has no row for state = 'Sick'"):
        jaxsim.check(model(rows[:1]))
    with pytest.raises(jaxsim.ModelError, match="unknown state 'Sik'"):
        jaxsim.check(model(rows.assign(to="Sik")))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transitons": {}}, "unknown key 'transitons'. Did you mean 'transitions'"),
        ({"format": 2}, "reads format 1, not 2"),
        ({"time": {"cycles": 3, "end_age": 9}}, "either 'cycles' or 'end_age'"),
        ({"time": {"cycles": 3, "count": "simpson"}}, "even number"),
        ({"time": {"end_age": 2.5}}, "2.5 cycles"),
        ({"time": {"cycles": 1, "cycle_years": 1e300}}, "at most 1,000"),
        ({"states": [10**400]}, "unknown state"),
        ({"time": {"cycles": 1e9}}, "too many cycles"),
        ({"states": [f"S{n}" for n in range(1001)]}, "too many states"),
        ({"states": ["Well", "well"]}, "differ only by case"),
        ({"parameters": {"a": 1}, "formulas": {"A": 1}}, "differ only by case"),
        ({"parameters": {"age": 1}}, "reserved"),
        ({"parameters": {"a": {"value": 1, "dist": "gamma"}}}, "given by 'se', or by 'shape'"),
        ({"parameters": {"a": {"value": 0.5, "dist": "beta", "se": 0.6}}}, "too large"),
        ({"parameters": {"a": {"value": 1, "dist": "gamma", "se": 1e-300}}}, "all proportion"),
        ({"strata": {"sex": ["all", "f"]}}, "'all' is reserved"),
        ({"start": {"Well": 0.9}}, "sum to 0.9, not 1"),
        ({"start": {"Well": "rest", "Sick": 1.2}}, "share is 1.2"),
        ({"population": {"size": -1}}, "size is -1"),
        ({"population": {"size": 0}}, "0 in every stratum"),
        ({"transitions": {"Wel -> Sick": 0.1}}, "Did you mean 'Well'"),
        ({"transitions": {"Dead -> Well": 0.1}}, "nobody leaves 'Dead'"),
        ({"transitions": {"Well -> Well": 0.1}}, "staying is not a move"),
        (
            {
                "groups": {"a": ["Well"], "b": ["Well"]},
                "transitions": {"a -> Dead": 0, "b -> Dead": 0},
            },
            "tie",
        ),
        (
            {"scenarios": {"s": {"transitions": {"Well -> Sick": "age / 5"}}}},
            "scenario 's': transitions, in state Well at age 5, cycle 5: the exits sum to 1.05",
        ),
        (
            {"strata": {"sex": ["f", "m"]}, "transitions": {"Well -> Sick": "0.1 - (sex == 'm')"}},
            'transitions."Well -> Sick", for Well -> Sick at age 0, cycle 0, sex = m: .* -0.9',
        ),
        ({"transitions": {"* -> Dead": "time_in_state / 2"}}, "time_in_state 3: .* 1.5"),
        (
            {"parameters": {"a": GAMMA}, "scenarios": {"s": {"parameters": {"a": {"value": 2}}}}},
            "only 'value'",
        ),
        (
            {"parameters": {"price": 1}, "scenarios": {"s": {"parameters": {"prize": 2}}}},
            "Did you mean 'price'",
        ),
        ({"parameters": {"a": 1}, "scenarios": {"s": {"a": 2}}}, "write parameters.a = "),
        ({"parameters": {"a": {"value": 1, "dist": "gamma", "sd": 1}}}, "Did you mean 'se'"),
        ({"scenarios": {"base": {}}}, "Choose another name"),
        ({"parameters": {"n": GAMMA}, "time": {"cycles": "n"}}, "cannot have a distribution"),
    ],
)
def test_faults(sections, message):
    with pytest.raises(jaxsim.ModelError, match=f"^the model.*{message}"):
        jaxsim.check(illness(**sections))


def test_exits_may_pass_one_by_rounding_alone():
    def model(excess):
        return illness(transitions={"Well -> Sick": 0.7, "* -> Dead": 0.3 + excess})

    assert jaxsim.run(model(5e-13)).trace.people.min() == 0
    with pytest.raises(jaxsim.ModelError, match="more than 1"):
        jaxsim.check(model(1e-11))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"outcomes": {"x": {"start": 1, "discount": "7 / 2"}}}, "350% a year. For 3.5%, .* 0.035"),
        ({"outcomes": {"qaly": {"state": {"Well": 1}}}}, "no value for Sick"),
        *(
            (
                {
                    "time": {"cycles": 10, "start_year": 2020},
                    "interventions": {"x": {"kind": "procedure", "to": "Well", "period": period}},
                    "apply": ["x"],
                },
                "outside the model's years, 2020 to 2030",
            )
            for period in ([2, 2019], [2031, "2031 + 1"])
        ),
    ],
)
def test_likely_slips_are_warned_of(sections, message):
    with pytest.warns(jaxsim.ModelWarning, match=message):
        jaxsim.load(illness(**sections))

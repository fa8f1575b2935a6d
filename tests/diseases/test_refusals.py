"""Bad input, and models that one engine cannot run."""

import pytest

import jaxsim
from tests.diseases.cases import comorbid, rated, simulate
from tests.models import simple

ATTRIBUTE = {"levels": ["a", "b"], "share": 0.5}
BMI = {"groups": ["slim", "heavy"], "bounds": [20, 25, 40], "share": 0.5, "bins": 2}


def ill(**keys):
    return rated(years=5, conditions={"c": {"onset": 0.1, **keys}})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rated(transitions={"Alive -> Dead": 0.1}), r"\[transitions\] or \[rates\], not both"),
        (simple(conditions={"c": {"onset": 1}}), r"need \[rates\]"),
        (rated({"Alive -> Dead": "weibull(age, 2, 9)"}), "a yearly rate is needed"),
        (rated({"Alive -> Dead": "0.1 - age / 100"}), r'rates."Alive -> Dead".*age 11.*below 0'),
        (ill(fatalty=1), "Did you mean 'fatality'"),
        (ill(fatality=1.5), r"in conditions.c.fatality, 1\.5 is outside 0 to 1"),
        (ill(cost=5), r"needs \[outcomes.cost\]"),
        (ill(start="c"), "'c' has no value yet"),
        (ill(mortality=0.1, death="Alive"), "not listed under 'dead'"),
        (ill() | {"outcomes": {"x": {"event": {"d": 1}}}}, "unknown condition 'd'"),
        (ill() | {"outcomes": {"x": {"state": {"Dead": "c"}}}}, "'c' has no value here"),
        (ill() | {"population": {"size": "1 + c"}}, "population.size: 'c' has no value here"),
        (ill() | {"parameters": {"time_since_c": 1}}, "reserved"),
        (ill() | {"scenarios": {"s": {"conditions": {"d": {"onset": 1}}}}}, "base has no 'd'"),
        (
            rated(attributes={"x": ATTRIBUTE | {"share": 0.4}}),
            "attributes.x.share.*sum to 0.8, not 1",
        ),
        (rated(attributes={"x": ATTRIBUTE | {"share": {"c": 1}}}), "unknown level 'c'"),
        (rated(attributes={"x": ATTRIBUTE | {"logit": 1}}), "either 'share' or 'logit'"),
        (
            rated(attributes={"x": ATTRIBUTE | {"share": "y == 'a'"}, "y": ATTRIBUTE}),
            "no value yet",
        ),
        (rated(risk_factors={"bmi": BMI | {"bounds": [25, 30]}}), "expected 3 rising numbers"),
        (rated(risk_factors={"bmi": BMI | {"bins": 1e9}}), "from 2 to 1,000"),
        (rated({"* -> Dead": "bmi_group == 'hevy'"}, risk_factors={"bmi": BMI}), "mean 'heavy'"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.check(model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (simple(), r"needs yearly \[rates\]. Use --engine cohort or --engine micro"),
        (rated({"Alive -> Dead": "0.1 - age / 100"}), r"at age 10\.?\d*: the rate is -.*below 0"),
        (rated({"Alive -> Dead": "ln(5 - age) ^ 2"}), r"at age 5: ln\(-.*undefined"),
        (rated({"Alive -> Dead": "rate(1 - (1 - weibull(age, 2, 9)), cycle_years)"}), "no cycles"),
        (ill(fatality=1.5), r"conditions.c.fatality.*1\.5, outside 0 to 1"),
        (rated(start={"Alive": 0.9}), "the shares sum to 0.9, not 1"),
        (
            comorbid() | {"rates": {"* -> Dead": "0.001 - modelled_mortality"}},
            r'rates."\* -> Dead".*below 0',
        ),
        (
            rated({"Alive -> Dead": 5}, time={"cycles": 1, "start_age": 50, "warm_up_from": 0}),
            "never lived to the age of 50",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*spot rate")
def test_what_the_event_engine_refuses(model, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        simulate(model, 20)


def test_the_microsimulation_names_the_engines_that_have_a_warm_up():
    model = rated(time={"cycles": 1, "start_age": 5, "warm_up_from": 0})
    with pytest.raises(jaxsim.ModelError, match=r"lives before the start.*--engine cohort"):
        jaxsim.run(jaxsim.check(model), engine="micro")


def test_a_disutility_that_nothing_counts_is_doubted():
    with pytest.warns(jaxsim.ModelWarning, match="disutility: no outcome counts it"):
        jaxsim.load(ill(disutility=0.1))

"""Validation on the event engine, against closed forms and the cohort engine."""

import numpy as np
import pandas as pd
import pytest

import calibration
from jaxsim import ModelError

PEOPLE = 40_000


def gout(**changes):
    return {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "time": {"start_age": 50, "cycles": 10},
        "start": {"Alive": 1},
        "rates": {"Alive -> Dead": 0.02},
        "attributes": {"class": {"levels": ["low", "high"], "share": {"low": 0.4, "high": 0.6}}},
        "conditions": {"gout": {"onset": "if(class == 'low', 0.04, 0.01)"}},
        **changes,
    }


def targets_of(*rows, **columns):
    return pd.DataFrame(rows, columns=["measure", "state", "among"]).assign(value=0.5, **columns)


def predict(model, targets, engine="event"):
    people = None if engine == "cohort" else PEOPLE
    result = calibration.validate(model, targets, engine=engine, people=people)
    return result.validation.predicted.to_numpy()


@pytest.mark.parametrize("years_before", [0, 10])
def test_conditions_and_attributes_have_their_closed_forms(years_before):
    model = gout()
    model["time"] |= {"warm_up_from": 40} if years_before else {}
    low, high = -np.expm1(-np.array([0.04, 0.01]) * (10 + years_before))
    share = 0.4 * low + 0.6 * high
    expected = {
        ("survival", "", ""): np.exp(-0.2),
        ("survival", "gout", ""): np.exp(-0.2) * share,
        ("prevalence", "gout", ""): share,
        ("prevalence", "gout", "class low"): low,
        ("prevalence", "class low", "gout"): 0.4 * low / share,
    }
    predicted = predict(model, targets_of(*expected, cycle=10))
    assert predicted == pytest.approx(list(expected.values()), abs=0.016)  # 3 of the widest se


def test_first_events_and_causes_of_death_have_their_closed_forms():
    model = gout(conditions={"gout": {"onset": 0.1, "fatality": 0.3}})
    first = 0.1 / 0.12 * -np.expm1(-0.12)  # in a year, among those who start it without
    killed = 0.03 / 0.12 * -np.expm1(-1.2)
    expected = {
        ("incidence", "gout", ""): first,
        ("deaths", "Dead (gout)", ""): killed,
        ("first_gout", "", ""): killed / 0.3,
    }
    model["population"] = {"size": 1}
    assert predict(model, targets_of(*expected)) == pytest.approx(list(expected.values()), rel=0.04)


@pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")
def test_a_population_agrees_with_the_cohort_engine():
    model = gout(
        strata={"sex": ["f", "m"]},
        time={"start_year": 2000, "cycles": 72, "cycle_years": "1/12"},
        population={"ages": [50, 59], "size": "10 * age", "entrants": 700},
        conditions={"gout": {"onset": 0.1, "start": 0.2, "fatality": 0.2, "mortality": 0.1}},
        scenarios={"worse": {"conditions": {"gout": {"onset": 0.2}}}},
    )
    rows = [
        ("prevalence", "gout", ""),
        ("prevalence", "Alive (class high, gout)", ""),
        ("prevalence", "Dead (gout)", "Dead"),
        ("incidence", "gout", "class high"),
        ("incidence", "Dead", "gout"),
        ("deaths", "", ""),
        ("deaths", "gout", ""),
    ]
    targets = pd.concat(
        targets_of(*rows, scenario=name, year="2001-2005", age="52-59")
        for name in ("base", "worse")
    )
    assert predict(model, targets) == pytest.approx(predict(model, targets, "cohort"), rel=0.06)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (("prevalence", "gut", ""), "Did you mean 'gout'"),
        (("prevalence", "Dead", ""), "not among the living"),
        (("prevalence", "class low", "class high"), "nobody in 'class high' can be in"),
        (("incidence", "class low", ""), "no transition makes such a move"),
    ],
)
@pytest.mark.parametrize("engine", ["cohort", "event"])
def test_every_engine_refuses_the_same_targets(target, message, engine):
    with pytest.raises(ModelError, match=message):
        predict(gout(), targets_of(target, cycle=1), engine)


def test_an_attribute_is_no_stratum():
    targets = targets_of(("prevalence", "gout", ""), cycle=1, **{"class": "low"})
    with pytest.raises(ModelError, match="in the column 'among', as in 'class low'"):
        predict(gout(), targets)

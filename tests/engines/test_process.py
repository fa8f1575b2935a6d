"""The engines and the workbook read nothing but the process."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import jaxsim
from cohort_xlsx import export
from cohort_xlsx.sheets.results import Runs
from jaxsim.location import key_path
from jaxsim.model import open_model
from jaxsim.process.events import Event
from tests.models import value

ONSET, REMISSION, EXCESS, YEARS = 0.2, 0.3, 0.1, 5
MODEL = {
    "states": ["Alive", "Dead"],
    "dead": ["Dead"],
    "time": {"cycles": 48 * YEARS, "cycle_years": "1/48"},
    "start": {"Alive": 1},
    "conditions": {"pain": {"onset": ONSET, "mortality": EXCESS}},
    "outcomes": {"in_pain": {"state": {"Alive": "pain"}}},
}


@pytest.fixture(scope="module")
def remitting():
    """No key of the file gives this event, and no engine has a word for it."""
    model = open_model(MODEL)
    base = model.declared["base"]
    rate = base.scope.formula(REMISSION, key_path("remission"))
    event = Event(
        "rate", rate, guard={"pain": 1}, assignments={"pain": 0}, cause="pain", stream="r"
    )
    return replace(model, declared={"base": replace(base, events=[*base.events, event])})


def years_in_pain():
    rates = np.array([[-ONSET, ONSET], [REMISSION, -REMISSION - EXCESS]])
    return np.linalg.solve(rates, expm(rates * YEARS) - np.eye(2))[0, 1]


@pytest.mark.parametrize("engine", ["cohort", "micro", "event"])
def test_a_new_kind_of_event_runs_on_every_engine(remitting, engine):
    result = jaxsim.run(remitting, engine=engine, people=None if engine == "cohort" else 200_000)
    assert value(result, "in_pain") == pytest.approx(years_in_pain(), rel=0.01)
    assert value(result, "deaths_pain") == pytest.approx(EXCESS * years_in_pain(), rel=0.02)


def test_and_in_the_workbook(remitting):
    book = export.build(Runs(jaxsim.run(remitting), {}))
    [years] = {b.values.item() for key, b in book.results.values.items() if "in_pain" in key}
    assert years == pytest.approx(years_in_pain(), rel=0.01)

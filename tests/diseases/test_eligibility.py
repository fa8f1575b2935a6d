"""An intervention that changes a risk factor reads it untreated, however the formula gets there."""

import pandas as pd
import pytest

import jaxsim
from tests.models import value


def diet(engine="cohort", base=None, **keys):
    model = {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "time": {"start_age": 50, "cycles": 3},
        "start": {"Alive": 1},
        "rates": {"Alive -> Dead": "0.01 * bmi / 25"},
        "formulas": {"heavy": "bmi >= 30", "heavier": "heavy and bmi_group != 'lean'"},
        "tables": {
            "offer": {"data": pd.DataFrame({"bmi": ["<30", "30+"], "x": [0, 1]}), "keys": ["bmi"]}
        },
        "risk_factors": {
            "bmi": {
                "groups": ["lean", "obese"],
                "bounds": [20, 30, 40],
                "share": {"lean": 0.7, "obese": 0.3},
                "bins": 10,
            }
        },
        "outcomes": {"bmi": {"start": "bmi"}, "heavy": {"start": "heavy"}},
        "interventions": {"diet": {"kind": "transitions", "add": {"bmi": -3}, **keys}},
        **(base or {"scenarios": {"diet": {"apply": ["diet"]}}}),
    }
    return jaxsim.run(model, engine=engine, people=None if engine == "cohort" else 5000)


@pytest.mark.parametrize(
    "keys",
    [
        {"eligible": "bmi >= 30"},
        {"eligible": "bmi_group == 'obese'"},
        {"eligible": "heavier"},
        {"eligible": "offer.x"},
        {"uptake": "heavy"},
        {"add": {"bmi": "-3 * heavy"}},
        {"eligible": "heavy", "waning": "1 - heavy"},
    ],
    ids=str,
)
def test_the_three_heaviest_tenths_lose_weight(keys):
    result = diet(**keys)
    assert value(result, "bmi", "diet") == pytest.approx(0.7 * 25 + 0.3 * 35 - 0.3 * 3)
    assert value(result, "heavy", "diet") == pytest.approx(0.2)  # elsewhere it reads the treated


def test_on_the_event_engine():
    by_group, inline = (diet("event", eligible=x) for x in ("bmi_group == 'obese'", "bmi >= 30"))
    pd.testing.assert_frame_equal(by_group.outcomes, inline.outcomes)
    assert value(inline, "bmi", "diet") == pytest.approx(27.1, abs=0.3)


def test_an_average_in_base_reads_it_untreated():
    result = diet(eligible="bmi > average(bmi) + 2", base={"apply": ["diet"]})
    assert value(result, "bmi") == pytest.approx(27.1)


def test_a_misspelt_group_is_refused():
    with pytest.raises(jaxsim.ModelError, match="Did you mean 'obese'"):
        diet(eligible="bmi_group == 'obeese'")

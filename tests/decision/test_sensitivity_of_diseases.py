"""Sensitivity analysis of models with rates, conditions, attributes and risk factors."""

import numpy as np
import pandas as pd
import pytest

import jaxsim

PLAIN = {
    "states": ["Alive", "Dead"],
    "dead": ["Dead"],
    "time": {"cycles": 10},
    "start": {"Alive": 1},
    "parameters": {"r": 0.02},
    "rates": {"Alive -> Dead": "r"},
}


def disease(**changes):
    table = pd.DataFrame({"smoker": ["yes", "no"], "ratio": [2.0, 1.0]})
    return {
        **PLAIN,
        "time": {"cycles": 4},
        "parameters": {"r": 0.02, "smoke": 0.3, "heavy": 0.25, "onset": 0.05, "excess": 0.1},
        "tables": {"risk": {"data": table, "keys": ["smoker"]}},
        "attributes": {
            "smoker": {"levels": ["yes", "no"], "share": "if(smoker == 'yes', smoke, 1 - smoke)"}
        },
        "risk_factors": {
            "bmi": {
                "groups": ["lean", "obese"],
                "bounds": [18, 30, 45],
                "bins": 4,
                "share": "if(bmi_group == 'obese', heavy, 1 - heavy)",
            }
        },
        "conditions": {
            "diabetes": {"onset": "onset * risk.ratio * bmi / 25", "mortality": "excess"}
        },
    } | changes


def life_years(model):
    outcomes = jaxsim.run(model).outcomes
    return outcomes[outcomes["outcome"] == "life_years"]["value"].iloc[0]


def test_a_rate_varies():
    def trapezium(rate):
        return np.trapezoid(np.exp(-rate * np.arange(11)))

    result = jaxsim.sensitivity(PLAIN)
    [bar] = result.tornado.itertuples()
    assert (bar.at_low, bar.at_high) == pytest.approx((trapezium(0.016), trapezium(0.024)))
    slope = np.trapezoid(-np.arange(11) * np.exp(-0.02 * np.arange(11)))
    assert result.elasticities["derivative"].item() == pytest.approx(slope)


def test_the_inputs_of_attributes_risk_factors_and_conditions_vary_as_if_they_were_set():
    model = jaxsim.load(disease())
    result = jaxsim.sensitivity(model)
    assert set(result.tornado["input"]) == set(model.parameters)
    slopes = result.elasticities.query("row.isna()").set_index("input")["derivative"]
    assert set(slopes.index) == {*model.parameters, "risk.ratio"}
    for bar in result.tornado.itertuples():
        assert bar.at_high == pytest.approx(
            life_years(model.with_parameters({bar.input: bar.high}))
        )
        nearby = life_years(model.with_parameters({bar.input: bar.setting + 1e-7}))
        assert slopes[bar.input] == pytest.approx((nearby - bar.value) / 1e-7, rel=1e-4)


def test_an_engine_that_cannot_run_the_model_is_refused():
    model = disease(variables={"frailty": {"start": "random_uniform()"}})
    with pytest.raises(jaxsim.ModelError, match=r"cohort engine cannot.*Use --engine micro"):
        jaxsim.sensitivity(model, engine="cohort")

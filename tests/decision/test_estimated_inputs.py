"""Fitted and estimated inputs go by their own names, however they are drawn."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import calibration
import jaxsim

SAMPLES = stats.beta(21, 81).ppf((np.arange(200) + 0.5) / 200)
INDEX = {"value": 0, "dist": "uniform", "range": [0, 200]}


def insurance(risk, **sections):
    """Paying 2,000 buys off a loss of 10,000."""
    loss = {"Well -> Ill": "(1 - insured) * 10000"}
    return {
        "states": ["Well", "Ill"],
        "start": {"Well": 1},
        "time": {"cycles": 1},
        "transitions": {"Well -> Ill": risk},
        "outcomes": {"cost": {"start": "insured * 2000", "move": loss}, "qaly": {"start": 1}},
        "scenarios": {"insured": {"parameters": {"insured": 1}}},
        **sections,
        "parameters": {"insured": 0, **sections.get("parameters", {})},
    }


def evppi_and_evpi(result):
    evppi = result.evppi[result.evppi.threshold == result.evppi.threshold[0]]
    evpi = result.evpi.set_index("threshold").value[evppi.threshold[0]]
    return evppi.set_index("input").value.to_dict(), evpi


def resampled(**sections):
    samples = pd.DataFrame({"resample": range(200), "state": "Well", "p": SAMPLES})
    tables = {
        "moves": {"data": pd.DataFrame({"state": ["Well"], "p": 0.2}), "keys": ["state"]},
        "others": {"data": samples, "keys": ["resample", "state"]},
    }
    risk = "if(resample == 0, moves.p, others.p)"
    return insurance(risk, parameters={"resample": INDEX}, tables=tables, **sections)


def test_resamples_go_by_the_name_of_the_estimate_in_the_tornado():
    result = jaxsim.sensitivity(resampled())
    [bar] = result.tornado.itertuples()
    assert (bar.input, bar.basis, bar.value) == ("moves.p", "95% interval", pytest.approx(0))
    ends = 10000 * np.quantile(SAMPLES, [0.025, 0.975]) - 2000
    assert (bar.at_low, bar.at_high) == pytest.approx(ends, abs=25)
    assert set(result.elasticities.input) == {"moves.p", "insured", "insured in insured"}
    with pytest.raises(jaxsim.ModelError, match=r"no quantity.*moves\.p"):
        jaxsim.sensitivity(resampled(), vary="resample")


def test_resampled_shares_still_sum_to_one():
    rows = [(n, s, x) for n, p in enumerate(SAMPLES) for s, x in (("Ill", p), ("Well", 1 - p))]
    table = {"data": pd.DataFrame(rows, columns=["n", "state", "share"]), "keys": ["n", "state"]}
    model = insurance(
        0,
        parameters={"n": INDEX | {"value": 100}},
        tables={"first": table},
        start={"Well": "first.share", "Ill": "first.share"},
        outcomes={"ill": {"start": "state == 'Ill'"}},
        scenarios={},
    )
    [bar] = jaxsim.sensitivity(model, outcome="ill", elasticities=False).tornado.itertuples()
    assert (bar.at_low, bar.at_high) == pytest.approx(stats.beta(21, 81).interval(0.95), abs=0.003)


@pytest.mark.parametrize(
    ("risk", "name"), [("p", "p"), ("samples.x", "samples.x"), ("samples.x + 0 * row", "row")]
)
def test_a_parameter_is_an_index_only_if_it_does_nothing_but_pick_rows(risk, name):
    samples = {"data": pd.DataFrame({"row": range(200), "x": SAMPLES}), "keys": ["row"]}
    samples["extend"] = True
    parameters = {"row": INDEX} | ({"p": "samples.x"} if risk == "p" else {})
    model = insurance(risk, parameters=parameters, tables={"samples": samples})
    assert list(jaxsim.sensitivity(model, elasticities=False).tornado.input) == [name]


@pytest.fixture(scope="module", params=["parameter", "curve", "column"])
def fitted(request):
    table = {"data": pd.DataFrame({"state": ["Well"], "p": 0.1}), "keys": ["state"]}
    name, sections = {
        "parameter": ("p", {"free": {"p": [0, 1]}}),
        "curve": ("p", {"curves": {"p": {"over": "time", "bounds": [0, 1], "knots": 1}}}),
        "column": ("moves.p", {"columns": {"moves.p": [0, 1]}}),
    }[request.param]
    given = {"tables": {"moves": table}} if "." in name else {"parameters": {"p": 0.1}}
    targets = pd.DataFrame({"cycle": [1], "state": "Ill", "value": 0.2, "n": 400})
    model = insurance(name, calibration=sections, **given)
    return name, calibration.calibrate(model, targets, starts=1).model


def test_a_fitted_input_is_varied_over_its_interval(fitted):
    name, model = fitted
    result = jaxsim.sensitivity(model)
    [bar] = result.tornado.itertuples()
    assert (bar.input, bar.basis) == (name, "95% interval")
    assert (bar.at_low, bar.at_high) == pytest.approx((-392, 392), abs=35)  # 1.96 errors of 0.02
    slopes = result.elasticities.query("row.isna()").set_index("input")
    assert set(slopes.index) == {name, "insured", "insured in insured"}
    assert (slopes.derivative * slopes.setting)[name] == pytest.approx(2000, rel=0.01)


def test_a_fitted_input_is_drawn_under_its_name(fitted):
    name, model = fitted
    result = jaxsim.run(model, draws=500)
    [label] = result.parameters.columns[1:]
    assert label.partition("[")[0] == name
    assert 10000 * result.parameters[label].to_numpy() == pytest.approx(result.cost_draws["base"])
    evppi, evpi = evppi_and_evpi(result)
    assert evppi == {name.partition(".")[0]: pytest.approx(evpi)}


def test_the_only_resampled_input_is_worth_the_evpi():
    groups = {"table": ["moves"], "index": ["resample"]}
    result = jaxsim.run(resampled(comparison={"groups": groups}), draws=2000)
    assert list(result.parameters) == ["draw", "moves.p[Well]"]
    evppi, evpi = evppi_and_evpi(result)
    assert evppi == pytest.approx(dict.fromkeys(["moves", *groups], evpi))
    assert evpi == pytest.approx(130.2, rel=0.15)  # by quadrature


def test_many_cells_that_move_together_need_few_draws():
    rows = [(n, age, p * (1 + age / 100)) for n, p in enumerate(SAMPLES) for age in range(60)]
    table = {"data": pd.DataFrame(rows, columns=["n", "k", "p"]), "keys": ["n", "k"]}
    model = insurance("risks.p(k = 0)", parameters={"n": INDEX}, tables={"risks": table})
    evppi, evpi = evppi_and_evpi(jaxsim.run(model, draws=200))
    assert evppi == {"risks": pytest.approx(evpi)}

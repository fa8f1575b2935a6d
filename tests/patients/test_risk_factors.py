"""Shapes, thresholds, correlated risk factors and true uptake."""

import math

import numpy as np
import pytest
from scipy import stats

import cohort_xlsx
import jaxsim
from tests.models import row, value
from tests.patients.cases import ENGINES, alive, assert_near, mortal, run

EVEN = {"groups": ["a", "b", "c", "d"], "bounds": [19, 25, 30, 40, 48]}
EVEN["share"] = {"a": "rest", "b": 0.3505, "c": 0.2541, "d": 0.0345}
LOGNORMAL = {"shape": "lognormal", "groups": ["a", "b", "c"], "cuts": [25, 30]}
LOGNORMAL["share"] = {"a": "rest", "b": 0.3505, "c": 0.2886}
FORTY = {
    "groups": ["a", "b"],
    "bounds": [39.999, 40, 40.001],
    "share": {"a": 0.5, "b": 0.5},
    "bins": 2,
}


def taxed(bmi, **sections):
    return alive(
        time={"cycles": 1},
        risk_factors={"bmi": bmi},
        outcomes={f"over_{cut}": {"state": {"*": f"bmi >= {cut}"}} for cut in (25, 30, 35, 40)},
        interventions={"tax": {"kind": "transitions", "add": {"bmi": -0.2}}},
        scenarios={"tax": {"apply": ["tax"]}},
        **sections,
    )


@pytest.mark.parametrize(
    ("engine", "bins"), [("cohort", 2), ("cohort", 100), ("event", 7), ("micro", 100)]
)
def test_a_small_change_moves_its_share_across_a_threshold(engine, bins):
    result = run(taxed(EVEN | {"bins": bins}), engine)
    assert_near(result.outcomes, 0.2886, "over_30")
    assert_near(result.differences, -0.02 * 0.2541, "over_30", "tax")


def test_and_in_a_rate_and_the_workbook(tmp_path):
    model = taxed(EVEN | {"bins": 5}, conditions={"ill": {"onset": "1e-4 * (bmi_group == 'd')"}})
    assert row(jaxsim.run(model).differences, "first_ill", "tax").value == pytest.approx(
        -1e-4 * 0.0345 / 40, rel=1e-3
    )
    assert cohort_xlsx.write(model, tmp_path / "model.xlsx").exists()


@pytest.mark.parametrize("engine", ENGINES)
def test_the_lognormal_shape_is_scipys(engine):
    low, high = stats.norm.ppf([0.3609, 0.7114])
    sigma = math.log(30 / 25) / (high - low)
    bmi = stats.lognorm(sigma, scale=25 * math.exp(-sigma * low))
    result = run(taxed(LOGNORMAL | {"bins": 20}), engine)
    assert_near(result.outcomes, bmi.sf(35), "over_35")
    assert_near(result.differences, bmi.sf(30.2) - bmi.sf(30), "over_30", "tax")


@pytest.mark.parametrize(
    "limits", [{}, {"bounds": None, "cuts": [25, 30, 40]}], ids=["bounds", "cuts"]
)
def test_the_smooth_shape_keeps_every_share(limits):
    model = taxed(EVEN | {"shape": "smooth", "bins": 10} | limits)
    exact = jaxsim.run(model)
    assert [value(exact, f"over_{cut}") for cut in (25, 30, 40)] == pytest.approx(
        [0.6391, 0.2886, 0.0345]
    )
    patients = run({**model, "variables": {"unused": {"start": 0}}})
    assert_near(patients.outcomes, value(exact, "over_35", "tax"), "over_35", "tax")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_share_of_people_get_the_whole_change(engine):
    model = alive(
        time={"cycles": 1},
        population={"size": 1e6},
        risk_factors={"bmi": FORTY},
        conditions={
            "diabetes": {"onset": 0.01 if engine == "cohort" else 0.5, "ratio": "2.16 ^ (bmi / 5)"}
        },
        interventions={"drug": {"kind": "transitions", "uptake": 0.03, "ratio": {"bmi": 0.85}}},
        scenarios={"drug": {"apply": ["drug"]}},
    )
    onset = model["conditions"]["diabetes"]["onset"]
    prevented = 0.03 * (math.exp(-onset * 2.16**-1.2) - math.exp(-onset))
    assert_near(
        run(model, engine, 400_000).differences, -prevented, "first_diabetes", "drug", rel=1e-5
    )


def test_an_uptake_that_rises_keeps_those_who_have_taken_it_up():
    model = taxed(FORTY)
    model |= {"time": {"cycles": 3}, "outcomes": {}}
    model["interventions"]["tax"]["uptake"] = "0.2 + 0.2 * time"
    lives = run(model, people=4_000, histories=4_000).histories.query("scenario == 'tax'")
    takes = lives.pivot(index="person", columns="cycle", values="bmi") < 39.9
    assert list(takes.mean()) == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=0.03)
    assert (np.diff(takes.astype(int)) >= 0).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_a_risk_factor_reads_the_one_before(engine):
    factors = {"bmi": {"groups": ["a"], "bounds": [30, 50], "share": 1, "bins": 20}}
    share = {"low": "rest", "high": "0.3 + 0.015 * (bmi - 30)"}
    factors["sbp"] = {
        "groups": ["low", "high"],
        "bounds": [100, 130, 170],
        "share": share,
        "bins": 10,
    }
    model = alive(
        time={"cycles": 1},
        risk_factors=factors,
        outcomes={"x": {"state": {"*": "bmi * (sbp >= 130)"}}},
    )
    assert_near(run(model, engine).outcomes, 0.45 * 40 + 0.015 * 400 / 12, "x", rel=1e-4)
    with pytest.raises(jaxsim.ModelError, match=r"sbp\.share: 'bmi' has no value yet"):
        jaxsim.load({**model, "risk_factors": dict(reversed(factors.items()))})


@pytest.mark.parametrize("engine", ["auto", "event"])
def test_one_equation_in_many_risk_factors(engine):
    factors = {f"x{n}": {"groups": ["a"], "bounds": [0, 1], "share": 1} for n in range(8)}
    model = mortal(
        time={"cycles": 1},
        risk_factors=factors,
        rates={"Alive -> Dead": f"0.01 * ({' + '.join(factors)})"},
    )
    model["outcomes"] = {"deaths": {"move": {"* -> Dead": 1}}}
    assert_near(
        run(model, engine).outcomes, 1 - (-math.expm1(-0.01) / 0.01) ** 8, "deaths", rel=1e-3
    )

"""The reference cases, with the keys that each needs, against the values that come with them."""

import tomllib

import pytest

import jaxsim
from tests.manual.reader import merge_sections
from tests.models import value
from tests.patients.cases import assert_near, run

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.ModelWarning")


@pytest.fixture
def case(shared):
    def read(name, changes=""):
        text = (shared / "cases" / name / "model.toml").read_text("utf-8")
        return merge_sections(tomllib.loads(text), tomllib.loads(changes))

    return read


@pytest.mark.parametrize("engine", ["cohort", "event"])
def test_stop_rule_with_rates(case, engine):
    model = case("stop-rule-with-rates", "forced = { 'On -> Off' = 'time >= 1' }")
    del model["rates"]["On -> Off"]
    result = run(model, engine)
    assert_near(result.differences, 0, "life_years", "drug")
    if engine == "event":
        assert_near(result.outcomes, 0.9754, "years_on", "drug", rel=1e-4)


def test_treatment_cap_and_doses(case):
    capped = jaxsim.run(case("treatment-cap-half-cycle", "time.count = 'life-table'"))
    assert value(capped, "below_two") == pytest.approx(2000)
    doses = case("doses-half-cycle")
    doses["outcomes"] = {"cost": {"each_cycle": {"*": "100 * (mod(cycle, 3) == 0 and cycle < 12)"}}}
    assert value(jaxsim.run(doses), "cost") == pytest.approx(400)


def test_uptake_dilution(case):
    differences = jaxsim.run(case("uptake-dilution")).differences
    assert_near(differences, -179.678e-6, "first_diabetes", "drug", rel=1e-4)
    assert_near(differences, -251.289e-6, "first_diabetes", "surgery", rel=1e-4)


def test_tax_on_prevalence(case):
    model = case("tax-on-prevalence")
    assert_near(run(model, "event").differences, -0.0051, "obese", "tax", rel=0.01)
    shares = {"healthy": "rest", "overweight": 0.3505, "obese": 0.2886}
    model["risk_factors"] = {
        "bmi": {"shape": "lognormal", "cuts": [25, 30], "groups": list(shares), "share": shares}
    }
    result = jaxsim.run(model)
    assert_near(result.differences, -0.0113, "obese", "tax", rel=0.005)
    assert_near(result.outcomes, 0.0918, "bmi_35", rel=0.001)


def test_discount_base_year(case):
    model = case("discount-base-year")
    for name in ("green_book", "year_31"):
        model["outcomes"][name]["discount"] = {"0-30": 0.035, "31+": 0.03}
    result = jaxsim.run(model)
    assert_near(result.outcomes, 26.22848, "green_book", discounted="yes", rel=1e-6)
    assert_near(result.outcomes, 0.34590, "year_31", discounted="yes", rel=2e-5)
    changes = "time.report_from = 2059\noutcomes.after_run_in.discount = 0.035"
    result = jaxsim.run(case("discount-base-year", changes))
    assert_near(result.outcomes, 0.96618, "after_run_in", discounted="yes", rel=1e-5)


def test_regain_clock_restarts(case):
    changes = """
    groups.off_drug = ["Off", "Off_diabetes"]
    outcomes.qaly_from_weight.state."*" = "0.03 * max(0, 1 - time_in(off_drug) / 3)"
    """
    result = jaxsim.run(case("regain-clock-restarts", changes))
    assert value(result, "qaly_from_weight") == pytest.approx(0.044204, abs=1e-6)


@pytest.mark.parametrize(("lasts", "cases"), [({}, 78.423), ({"lasts": 2}, 85.227)])
def test_capacity_with_disease(case, lasts, cases):
    model = case("capacity-with-disease")
    effect = {"ratio": {"bmi": 0.85}, "eligible": "not had_drug"}
    model["interventions"]["drug"] = {"kind": "procedure", "capacity": 100, **effect, **lasts}
    totals = jaxsim.run(model).totals
    assert_near(totals, 500, "treated_drug", "drug")
    assert_near(totals, 95.163, "first_diabetes", rel=1e-5)
    assert_near(totals, cases, "first_diabetes", "drug", rel=1e-5)


@pytest.mark.parametrize("engine", ["auto", "event"])
def test_risk_factors_that_are_correlated_or_many(case, engine):
    assert 4.5 < value(run(case("correlated-risk-factors"), engine), "life_years") < 4.6
    assert 4.98 < value(run(case("risk-equation-too-many-cells"), engine), "life_years") < 5

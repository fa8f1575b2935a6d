import numpy as np
import pandas as pd
import pytest

from calibration import estimate_prevalence
from calibration.targets.reading import read_targets
from jaxsim import ModelError, examples

DESIGN = {"weight": "w", "stratum": "area", "cluster": "town"}
BMI = {"value": "bmi", "cuts": [25, 30], "states": ["NW", "OW", "OB"], "by": [], "cluster": ""}


def estimate(records, **options):
    return estimate_prevalence(records, **BMI | options).targets


@pytest.fixture
def records():
    random = np.random.default_rng(1)
    area, town = random.integers(5, size=600), random.integers(3, size=600)
    bmi = 27 + 3 * random.normal(size=600) + 2 * random.normal(size=(5, 3))[area, town]
    sex = np.where((town == 0) & (area == 0), "M", random.choice(["F", "M"], 600))
    age, w = random.integers(20, 60, 600), random.uniform(1, 5, 600)
    return pd.DataFrame({"area": area, "town": town, "sex": sex, "age": age, "w": w, "bmi": bmi})


def test_clusters_give_the_sandwich_error_of_statsmodels(records):
    from statsmodels.api import WLS

    records["place"] = 3 * records.area + records.town
    actual = estimate(records, weight="w", cluster="place").iloc[2]
    oracle = WLS(1.0 * (records.bmi >= 30), np.ones(600), records.w).fit(
        cov_type="cluster", cov_kwds={"groups": records.place}
    )
    assert (actual.value, actual.se) == pytest.approx((oracle.params.iloc[0], oracle.bse.iloc[0]))


def test_a_subgroup_keeps_the_whole_design(records):
    """Against the derivative of the share by each cluster's weight. One has no women."""

    def share(weights):
        women = records.sex == "F"
        return np.average(records.bmi[women] < 25, weights=weights[women])

    def pull(area, town):
        is_member = (records.area == area) & (records.town == town)
        return (share(records.w * (1 + 1e-6 * is_member)) - share(records.w)) / 1e-6

    variance = sum(3 * np.var([pull(area, town) for town in range(3)], ddof=1) for area in range(5))
    actual = estimate(records, by=["sex"], rename={"F": "female"}, **DESIGN)
    actual = actual.query("sex == 'female' and state == 'NW'").iloc[0]
    assert (actual.value, actual.se) == pytest.approx(
        (share(records.w), np.sqrt(variance)), rel=1e-5
    )


def test_without_a_design_the_error_is_binomial(records):
    actual = estimate(records, age_bands=[20, 40, 60], year=2010)
    assert list(actual.age.unique()) == ["20-39", "40-59"]
    assert list(actual.se) == pytest.approx(
        list(np.sqrt(actual.value * (1 - actual.value) / actual.n * 600 / 599))
    )


def test_bmi_is_the_same_in_either_system_of_units(records):
    records["m"] = np.linspace(1.5, 1.9, 600)
    records["kg"] = records.bmi * records.m**2
    records = records.assign(
        cm=100 * records.m, inch=records.m / 0.0254, lb=records.kg / 0.45359237
    )
    for height, mass, units in [
        ("m", "kg", "metric"),
        ("cm", "kg", "metric"),
        ("inch", "lb", "imperial"),
    ]:
        actual = estimate(records, value=None, height=height, body_weight=mass, units=units)
        pd.testing.assert_frame_equal(actual, estimate(records))
    for height, mass, units in [
        ("inch", "lb", "metric"),
        ("cm", "kg", "imperial"),
        ("cm", "lb", "metric"),
    ]:
        with pytest.raises(ModelError, match="no likely BMI"):
            estimate(records, value=None, height=height, body_weight=mass, units=units)


def test_children_take_their_cuts_from_a_table():
    people = pd.DataFrame({"age": [10, 10, 11, 18], "sex": list("FMFF"), "bmi": [20, 20, 25, 25]})
    cuts = pd.DataFrame(
        {
            "age": [10, 10, 11, 11],
            "sex": list("FMFM"),
            "OW": [20, 21, 22, 22],
            "OB": [24, 24, 25, 25],
        }
    )
    assert list(estimate(people, child_cuts=cuts).value) == [0.25, 0.5, 0.25]
    halves = pd.concat([cuts, cuts.assign(age=cuts.age + 0.5, OW=cuts.OW + 0.5)])
    assert list(estimate(people, child_cuts=halves).value) == [0.5, 0.25, 0.25]
    with pytest.raises(ModelError, match="adult cut-offs do not hold"):
        estimate(people)
    for age in (9, 12):
        with pytest.raises(ModelError, match=f"no cut-offs for age {age} and sex 'F'"):
            estimate(people.assign(age=age), child_cuts=cuts)


def test_records_that_cannot_count_are_told(records):
    records.loc[:2, "bmi"], records.loc[3, "bmi"], records.loc[4, "w"] = np.nan, 9999, np.nan
    records.loc[5:9, "age"], records.loc[10:15, "age"] = 70, 85
    chosen = {"age_bands": [20, 60], "leave_out": {"age": "80+", "sex": "X"}}
    actual = estimate_prevalence(records, **BMI | DESIGN | chosen)
    assert set(actual.targets.n) == {584}
    assert actual.notes == (
        "'w' is the survey weight",
        "no record has sex = X, which 'leave_out' names",
        "6 of 600 records have age = 80+: left out",
        "1 of 600 records have no weight: left out",
        "5 of 600 records are of other ages: left out",
        "3 of 600 records have no value: left out",
        "1 of 600 records have an impossible BMI: left out",
    )


def test_the_usual_columns_count_and_a_level_is_the_same_in_every_file():
    first = pd.DataFrame({"sex": "F", "year": 2000, "weight": [1, 3], "smokes": ["no", "yes"]})
    files = [first, first.assign(sex="f", smokes="NO"), first.assign(year=2001)]
    actual = estimate_prevalence(files, value="smokes").targets
    assert actual[["sex", "year", "state", "value"]].to_numpy().tolist() == [
        ["F", 2000, "no", 5 / 8],
        ["F", 2000, "yes", 3 / 8],
        ["F", 2001, "no", 1 / 4],
        ["F", 2001, "yes", 3 / 4],
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cuts": [30, 25]}, "rising"),
        ({"cuts": [25]}, "make 2 states, but 3 are named"),
        ({"weight": "weights"}, "has no column 'weights'"),
        ({"value": "sex"}, "row 1, column 'sex': '.' is not a number"),
        ({"age_bands": [70, 80]}, "no record is left"),
        ({"height": "age"}, "either 'value', or both"),
    ],
)
def test_bad_options_are_refused(records, options, message):
    with pytest.raises(ModelError, match=message):
        estimate(records, **options)


def test_the_command_gives_the_published_prevalence_and_the_bundled_targets(shared, command):
    survey = shared / "data/nhanes_2013_2014.csv"
    options = [
        "estimate",
        "prevalence",
        survey,
        "--value",
        "bmi",
        "--no-report",
        "--leave-out",
        "pregnant=1",
    ]
    options += ["--weight", "wt_mec", "--stratum", "stratum", "--cluster", "psu", "--out", "p"]
    options += ["--rename", "F=female", "--rename", "M=male", "--year", "cycle_start + 1"]
    assert command(*options, "--age-bands", "20,81", "--cuts", "30", "--states", "less,OB")[0] == 0
    obese = read_targets("p/targets.csv").table.query("state == 'OB'")
    # Flegal et al., JAMA 2016;315:2284-91, for women and men. Their shares are age-adjusted.
    assert list(obese.n) == [2817, 2638]
    assert list(obese.value) == pytest.approx([0.404, 0.350], abs=0.003)

    more = ["--age-bands=20,30,40,50,60,70,80", "--cuts=25,30,35", "--states=NW,OW,OB1,OB2"]
    assert command(*options, *more)[0] == 0
    bundled = pd.read_csv(examples.get_path("us-adults").with_name("targets.csv")).query(
        "year == 2014"
    )
    pd.testing.assert_frame_equal(
        pd.read_csv("p/targets.csv")[list(bundled)], bundled.reset_index(drop=True)
    )

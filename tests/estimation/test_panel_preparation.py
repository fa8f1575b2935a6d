import numpy as np
import pandas as pd
import pytest

from calibration import estimate_panel
from jaxsim import ModelError, ModelWarning

# Two people who stay put, so that both states have a pair.
STEADY = [(98, 20, 20), (98, 21, 20), (99, 20, 30), (99, 21, 30)]


def panel(rows, columns=("id", "age", "bmi")):
    return pd.DataFrame([dict(zip(columns, row, strict=False)) for row in [*rows, *STEADY]])


def estimate(data, **options):
    usual = {"value": "bmi", "cuts": [25], "states": ["low", "high"], "resamples": 0}
    return estimate_panel(data, compare=False, **usual | options)


def rising(result):
    return result.transitions.query("state == 'low' and to == 'high'").set_index("age")


def test_every_dropped_record_is_counted(log):
    rows = [
        *[(1, 20, 22, 0), (1, 20, 22, 0), (1, 21, 26, 0), (1, 21, 24, 0)],  # duplicates
        *[(2, 20, 22, 0), (2, 21, 27, 1), (2, 22, 22, 0)],  # a pregnancy leaves a gap
        *[(3, 20, None, 0), (3, 21, 99, 0), (3, 22, 22, None), (None, 20, 22, 0)],
    ]
    result = estimate(panel(rows, ["id", "age", "bmi", "pregnant"]), valid=[12, 70])
    counts = log(result)
    assert counts["records with no value"] == counts["records in pregnancy"] == 1
    assert counts["records with no id, age or stratum"] == 1
    assert counts["records with a value outside 12 to 70"] == 1
    assert counts["records that repeat another"] == counts["further records at one age"] == 1
    assert counts["people with one record, and so no pair"] == 1
    assert counts["pairs not one 1-year step apart"] == 1
    table = result.preparation
    records = table[table.what.str.contains("records") & ~table.what.str.startswith("pairs")]
    totals = records.groupby("action")["count"].sum()
    assert (totals["read"], totals["dropped"], totals["kept"]) == (15, 6, 9)
    assert rising(result).p[20] == 0.5


def test_a_value_on_a_cut_is_in_the_upper_state():
    assert rising(estimate(panel([(1, 20, 24.99), (1, 21, 25)]))).p[20] == 0.5


def test_a_value_that_rounding_leaves_just_under_a_cut_is_on_it():
    assert -0.3 + 1.15 * 22 < 25
    assert rising(estimate(panel([(1, 20, 20), (1, 21, 22)]), correct=(-0.3, 1.15))).p[20] == 0.5


def test_a_spike_is_mended_and_a_lasting_jump_is_dropped(log):
    rows = [(1, 20, 22), (1, 21, 44), (1, 22, 23), (2, 20, 22), (2, 21, 44), (2, 22, 45)]
    with pytest.warns(ModelWarning, match="1 of 1 moves are dropped as implausible"):
        result = estimate(panel(rows), max_change=10)
    assert log(result)["values that jump away and back"] == 1
    assert log(result)["pairs with an implausible jump"] == 1
    assert rising(result).p.tolist() == [0, 0]


def test_a_leap_over_a_state_can_be_implausible(log):
    rows = [(1, 20, 20), (1, 21, 31), (2, 20, 26), (2, 21, 31)]
    with pytest.warns(ModelWarning, match="1 of 2 moves are dropped as implausible"):
        result = estimate(panel(rows), cuts=[25, 30], states=None, max_states=1)
    assert log(result)["pairs with an implausible jump"] == 1


def test_interpolation_places_the_move_where_the_line_crosses(log):
    result = estimate(panel([(1, 20, 22), (1, 30, 32)]), step=1, interpolate=10)
    assert log(result)["records between distant waves"] == 9
    assert rising(result).p.loc[20:22].tolist() == [0, 0, 1]


def test_ages_can_follow_the_waves(log):
    data = panel([(1, 20, 22), (1, 22, 26)]).assign(year=[2000, 2001] * 3)
    assert log(estimate(data))["pairs"] == 2
    aligned = log(estimate(data, align_ages=True))
    assert (aligned["ages out of step with the waves"], aligned["pairs"]) == (1, 3)


def test_a_given_correction_is_applied_by_sex():
    one = panel([(1, 20, 22), (1, 21, 24)])
    data = pd.concat([one.assign(sex="F"), one.assign(sex="M", id=one.id + 100)])
    result = estimate(data, correct={"f": (-1.08, 1.1), "M": (0, 1)})
    assert rising(result).set_index("sex").p.to_dict() == {"F": 0.5, "M": 0}


def test_a_fitted_correction_is_weighted_least_squares(log):
    import statsmodels.api as sm

    random = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(400) // 2, "age": 20 + np.arange(400) % 2})
    data = data.assign(bmi=random.uniform(18, 35, 400), weight=random.uniform(1, 5, 400))
    data["real"] = (-1 + 1.08 * data.bmi + random.normal(0, 0.5, 400)).where(data.id < 50)
    result, both = estimate(data, measured="real"), data.dropna()
    expected = sm.WLS(both.real, sm.add_constant(both.bmi), both.weight).fit().params
    np.testing.assert_allclose(result.correction.iloc[0], [*expected, 100])
    assert log(result)["self-reports, by a line"] == 300


@pytest.mark.parametrize("ages", [{"age": 20}, {"age2000": 20, "age2002": 22}])
def test_the_wide_layout_gives_the_same_as_the_long(ages):
    wide = pd.DataFrame(
        {"id": [1, 2, 3], **ages, "BMI 2000": [22, 22, 30], "bmi_2002": [26, 23, 31]}
    )
    long = pd.DataFrame({"id": [1, 2, 3] * 2, "age": [20] * 3 + [22] * 3})
    long["bmi"] = [22, 22, 30, 26, 23, 31]
    pd.testing.assert_frame_equal(estimate(wide).transitions, estimate(long).transitions)
    assert estimate(wide).transitions.years.eq(2).all()


def test_the_order_of_rows_does_not_matter(markov_panel):
    data = markov_panel(lambda *_: [[0.7, 0.3], [0.2, 0.8]], people=200)
    options = {"value": "state", "cuts": None, "states": ["A", "B"], "by": []}
    first, second = (
        estimate(records_given, **options)
        for records_given in (data, data.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(first.transitions, second.transitions)


def test_doubtful_panels_get_a_warning():
    with pytest.warns(ModelWarning, match="1 values are negative"):
        estimate(panel([(1, 20, 22), (1, 21, -4)]))
    with pytest.warns(ModelWarning, match="50% of the pairs are not a 1-year step apart"):
        estimate(panel([(1, 20, 22), (1, 25, 22), (1, 28, 22)]))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (panel([(1, 20, "heavy")]), {}, "row 1, column 'bmi': 'heavy' is not a number"),
        (panel([(1, 999, 22)]), {}, "row 1, column 'age': '999' is not an age"),
        (panel([]).assign(weight=-1), {}, "a weight cannot be"),
        (panel([]).assign(pregnant=2), {}, "'2' is neither yes"),
        (panel([]).assign(sex=list("FMFF")), {}, "row 2, column 'id': '98' is in another stratum"),
        (panel([]).assign(sex="all"), {}, "'all' is reserved"),
        (panel([]).assign(id=range(4)), {}, "this is not a panel"),
        (panel([]), {"value": "bim"}, "Did you mean 'bmi'"),
        (panel([]), {"cuts": [30, 25]}, "rising numbers"),
        (panel([]), {"cuts": [25, 30]}, "make 3 states, but 2 are named"),
        (panel([]), {"cuts": [50]}, "nobody has a pair of records that starts in high"),
        (panel([]), {"method": "loess"}, "Did you mean 'lowess'"),
        (panel([]), {"cuts": None, "states": None, "max_states": 1}, "need the states in order"),
        (panel([]), {"step": 5}, "no pair of records is left"),
        (panel([]), {"correct": {"F": (0, 1)}}, "correct: unknown level 'F'"),
        (panel([]), {"resamples": 10**9}, "resamples: expected a whole number"),
        (panel([]).rename(columns={"bmi": "bmi_1"}), {}, "there is no age for 'bmi_1'"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ModelError, match=message):
        estimate(data, **options)

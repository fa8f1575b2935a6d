import numpy as np
import pandas as pd
import pytest

import jaxsim
from calibration import by_variable, estimate_cross_sections
from calibration.estimators.cross_sections.figures import plot_lives
from jaxsim import ModelError

# Gentleman, Robertson and Tomiak (1990), Table 2A: men aged 30-34 and 35-39.
SMOKING = ["never", "light", "heavy", "former"]
MARGINS = np.array([[155_652, 147_131, 161_514, 222_417], [152_389, 114_343, 185_904, 234_078]])
SQUARED = [
    [152_389, 3263, 0, 0],
    [0, 111_080, 36_051, 0],
    [0, 0, 149_853, 11_661],
    [0, 0, 0, 222_417],
]
ABSOLUTE = [
    [152_389, 0, 3263, 0],
    [0, 114_343, 32_788, 0],
    [0, 0, 149_853, 11_661],
    [0, 0, 0, 222_417],
]


def targets(shares, states="ABC", ages=None, **more):
    ages = ages or [f"{20 + 5 * n}-{24 + 5 * n}" for n in range(len(shares))]
    rows = [(ages[age], states[state], share) for (age, state), share in np.ndenumerate(shares)]
    return pd.DataFrame(rows, columns=["age", "state", "value"]).assign(**more)


def gentleman(**options):
    data = targets(MARGINS / 686_714, SMOKING, ["30-34", "35-39"])
    return estimate_cross_sections(data, forbid=["* -> never", "never -> former"], **options)


def matrices(result, column="p"):
    table = result.transitions
    return table[column].to_numpy().reshape(-1, *[table.state.nunique()] * 2)


def prevalence(result, **options):
    trace = jaxsim.run(result.model, **options).trace.dropna(subset="prevalence")
    return trace.pivot(index="age", columns="state", values="prevalence")


@pytest.fixture(scope="module")
def survey():
    random = np.random.default_rng(5)
    age = random.integers(20, 50, 3000)
    bmi = random.normal(22 + age / 8, 4)
    smoking = (random.random(3000) < (age - 10) / 60) * random.integers(1, 3, 3000)
    columns = {"sex": random.choice(["F", "M"], 3000), "age": age, "bmi": bmi, "smoking": smoking}
    return pd.DataFrame(columns).assign(weight=random.uniform(1, 3, 3000))


JOINT = {"bmi": [25, 30], "smoking": {0: "never", 2: "current", 1: "former"}}


@pytest.mark.parametrize(
    ("distance", "objective", "published"),
    [("squared", "z", SQUARED), ("absolute", "z-prime", ABSOLUTE), ("squared", "z-prime", SQUARED)],
)
def test_table_2_cell_by_cell(distance, objective, published):
    result = gentleman(distance=distance, objective=objective)
    np.testing.assert_allclose(matrices(result, "flow")[0] * 686_714, published, atol=1e-6)
    np.testing.assert_allclose(matrices(result)[0], published / MARGINS[0][:, None], atol=1e-12)


def test_table_2_where_the_optimum_is_tied():
    assert gentleman(distance="absolute").steps.objective[0] * 686_714 == pytest.approx(50_975)


@pytest.mark.parametrize("seed", range(5))
def test_squared_distance_keeps_everyone_at_their_percentile(seed):
    """In one dimension this is the known optimum, and so a truth that must be recovered."""
    shares = np.random.default_rng(seed).dirichlet(np.ones(6), 2)
    top, bottom = shares.cumsum(axis=1), shares.cumsum(axis=1) - shares
    overlap = np.minimum.outer(*top) - np.maximum.outer(*bottom)
    actual = matrices(estimate_cross_sections(targets(shares, "ABCDEF")), "flow")[0]
    np.testing.assert_allclose(actual, np.maximum(overlap, 0), atol=1e-12)


def test_bounds_and_side_constraints_hold():
    quit_less = "p(light -> former) + p(heavy -> former) <= 2 * p(former -> *)"
    result = gentleman(require=["p(light -> light) <= 0.6", "p(heavy->light) = 5e-2", quit_less])
    [p] = matrices(result)
    assert (p[1, 1], p[2, 1]) == pytest.approx((0.6, 0.05))
    assert p[1, 3] + p[2, 3] == pytest.approx(2 * p[3, :3].sum())
    np.testing.assert_allclose(MARGINS[0] @ p, MARGINS[1])


def test_the_requirement_that_conflicts_is_named():
    with pytest.raises(
        ModelError, match=r"30-34 to 35-39: no moves .* meet 'p\(never -> \*\) >= 0.5'\n"
    ):
        gentleman(require=["p(light -> heavy) <= 0.9", "p(never -> *) >= 0.5"])


def test_states_that_cannot_be_filled_are_named():
    data = targets([[0.8, 0.1, 0.1], [0.4, 0.2, 0.4]])
    with pytest.raises(ModelError, match=r"20-24 to 25-29: 'A' holds 80.00%, but .* only 60.00%"):
        estimate_cross_sections(data, forbid=["A -> C"])
    data = targets([[0.3, 0.3, 0.2, 0.2], [0.2, 0.2, 0.3, 0.3]], "ABCD")
    with pytest.raises(ModelError, match=r"'C', 'D' together must hold 60.00%, but only 40.00%"):
        estimate_cross_sections(data, forbid=["A -> C", "A -> D", "B -> C", "B -> D"])


def test_a_rising_share_is_named_and_repaired_by_a_log_linear_curve():
    line = 0.6 * np.exp(-0.02 * 5 * np.arange(6))
    never = np.where(np.arange(6) == 3, 0.55, line)
    data = targets(np.column_stack([never, 0.25 * (1 - never), 0.75 * (1 - never)]))
    with pytest.raises(
        ModelError, match=r"(?s)30-34 to 35-39: 'A' rises from 49.12% to 55.00%.*--repair"
    ):
        estimate_cross_sections(data, forbid=["* -> A"])
    result = estimate_cross_sections(data, forbid=["* -> A"], repair=["A"], repair_without=[35])
    expected = np.column_stack([line, 0.25 * (1 - line), 0.75 * (1 - line)])
    np.testing.assert_allclose(prevalence(result), expected)
    assert any("'A' is repaired in 1 age groups" in note for note in result.notes)


def test_a_share_that_rises_throughout_is_held_level_and_said_so():
    data = targets([[0.4, 0.6], [0.5, 0.5], [0.625, 0.375]])
    result = estimate_cross_sections(data, forbid=["B -> A"], repair=["A"])
    np.testing.assert_allclose(prevalence(result).A, 0.5)
    assert any("held level" in note for note in result.notes)


def test_mortality_alone_can_explain_a_change():
    """Equation 10: if B shrinks only because its people die, nobody has moved."""
    deaths = pd.DataFrame({"age": "0+", "state": ["A", "B"], "qx": [0.01, 0.05]})
    alive = 0.5 * (1 - deaths.qx.to_numpy()) ** np.array([[0], [5], [15]])
    shares = alive / alive.sum(axis=1, keepdims=True)
    data = targets(shares, ages=["20-24", "25-34", "35+"])
    assert matrices(estimate_cross_sections(data))[0, 1, 0] > 0.05
    result = estimate_cross_sections(data, mortality=deaths)
    np.testing.assert_allclose(matrices(result), [np.eye(2)] * 2, atol=1e-12)
    people = jaxsim.run(result.model).trace.query("age == 35").people
    np.testing.assert_allclose(people, [*alive[2], 1 - alive[2].sum()])


def test_uneven_age_groups_are_each_reproduced_throughout():
    shares = np.array([[0.7, 0.3], [0.5, 0.5], [0.6, 0.4]])
    result = estimate_cross_sections(targets(shares, ages=["16-24", "25-34", "35+"]))
    np.testing.assert_allclose(prevalence(result).A, [0.7] * 9 + [0.5] * 10 + [0.6])


@pytest.mark.parametrize(
    ("rule", "row"), [("nearest", [0, 1, 0]), ("marginal", [0, 0.6, 0.4]), ("stay", [1, 0, 0])]
)
def test_an_unobserved_state_gets_a_flagged_row(rule, row):
    result = estimate_cross_sections(targets([[0, 0.5, 0.5], [0, 0.6, 0.4]]), unobserved=rule)
    np.testing.assert_allclose(matrices(result)[0, 0], row)
    assert matrices(result, "filled")[0, :, 0].tolist() == ["yes", "no", "no"]


def test_draws_give_back_the_sampling_error_of_each_cross_section():
    result = estimate_cross_sections(
        targets([[0.7, 0.3], [0.5, 0.5], [0.4, 0.6]], n=400), resamples=600
    )
    trace = jaxsim.run(result.model, draws=3000).trace.query("state == 'A'")
    p = np.array([0.7, 0.5, 0.4])
    np.testing.assert_allclose(
        trace.upper - trace.lower, 3.92 * np.sqrt(p * (1 - p) / 400), rtol=0.12
    )


def test_resamples_obey_the_rules():
    data = targets([[0.5, 0.5], [0.49, 0.51]], n=100)
    result = estimate_cross_sections(data, forbid=["B -> A"], require=["p(A -> B) <= 0.9"])
    assert result.resamples.query("state == 'B' and to == 'A'").empty
    assert "resamples conflict with the rules" in result.notes[0]


def test_joint_states_run_on_both_engines_and_are_read_by_variable(survey):
    options = {"age_bands": [20, 30, 40, 50], "forbid": ["* -> smoking = never"], "resamples": 0}
    result = estimate_cross_sections(survey, variables=JOINT, **options)
    assert len(result.transitions) < 2 * 2 * 2 * 9
    grouped = survey.assign(age=survey.age // 10 * 10, obese=survey.weight * (survey.bmi >= 30))
    sums = grouped.groupby(["sex", "age"])[["obese", "weight"]].sum()
    for engine, error in (({}, 1e-12), ({"engine": "micro", "people": 100_000}, 0.008)):
        run = jaxsim.run(result.model, **engine)
        obese = by_variable(run).query("variable == 'bmi' and level == '30+'")
        actual = obese.set_index(["sex", "age"]).prevalence[sums.index]
        np.testing.assert_allclose(actual, sums.obese / sums.weight, atol=error)


def test_a_band_is_left_out_and_an_order_by_chance_is_noted(survey):
    options = {"age_bands": [20, 35, 50], "leave_out": {"bmi": "30+"}, "resamples": 0}
    notes = estimate_cross_sections(survey, variables={"smoking": None}, **options).notes
    assert f"{(survey.bmi >= 30).sum()} of 3,000 records have bmi = 30+: left out" in notes
    assert "in the order in which they first appear" in notes[0]


def test_counts_give_the_same_as_records(survey):
    survey = survey.assign(age=survey.age // 10 * 10).drop(columns="weight")
    counts = survey.groupby(["sex", "age", "smoking"]).size().reset_index(name="people")
    options = {"variables": {"smoking": JOINT["smoking"]}, "by": [], "resamples": 10}
    first = estimate_cross_sections(survey, **options)
    second = estimate_cross_sections(counts, count="people", **options)
    pd.testing.assert_frame_equal(first.transitions, second.transitions)


def test_smooth_and_independent_lives_share_their_cross_sections():
    shares, p = MARGINS / 686_714, matrices(gentleman())
    smooth, independent = plot_lives(shares, p, 50_000, seed=1)
    for life in (smooth, independent):
        np.testing.assert_allclose(np.bincount(life[1]) / 50_000, shares[1], atol=0.008)
    assert set(smooth[1] - smooth[0]) == {0, 1}
    assert (independent[1] != independent[0]).mean() > 0.7


EVEN = [[0.5, 0.5], [0.5, 0.5]]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (targets([[0.5, 0.2], [0.5, 0.5]]), {}, "row 1: the shares of this sample sum to 0.7"),
        (targets(EVEN[:1]), {}, "transitions need two"),
        (targets(EVEN, ages=["20-29", "25-34"]), {}, "overlap"),
        (pd.concat([targets(EVEN, year=2000), targets(EVEN, year=2001)]), {}, "Keep one year"),
        (targets(EVEN), {"forbid": ["A -> Z"]}, "forbid 'A -> Z': unknown level 'Z'"),
        (targets(EVEN), {"forbid": ["A"]}, "write a move as"),
        (targets(EVEN), {"require": ["p(A -> B) < 1"]}, "write it as"),
        (targets(EVEN), {"require": ["0 <= p(A -> B) <= 1"]}, "write it as"),
        (targets(EVEN), {"resamples": 10}, "resamples need 'n' or 'se'"),
        (targets(EVEN), {"repair_without": [20]}, "is for a share that is named in 'repair'"),
        (targets(EVEN), {"weight": "w"}, "is for records"),
        (
            targets(EVEN),
            {"mortality": pd.DataFrame({"age": [20], "qx": [0.1]})},
            "rows are lacking",
        ),
        (targets(EVEN), {"variables": {"value": range(1000)}}, "too many joint states"),
        (
            targets(EVEN),
            {"variables": {"state": ["A"]}},
            "row 2, column 'state': unknown level 'B'",
        ),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ModelError, match=message):
        estimate_cross_sections(data, **options)

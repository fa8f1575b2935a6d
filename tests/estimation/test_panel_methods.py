import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import jaxsim
from calibration.estimators.panel import methods
from calibration.estimators.panel.estimate import METHODS, estimate_panel

KEYS = ["sex", "age", "state", "to"]


def truth(age, female):
    drift = np.array([0, 0.03, 0.05]) * (age - 30) + np.array([0, -0.3, 0.2]) * female
    return softmax(np.array([[0, -1.5, -3.5], [0, 1.8, 0], [0, 1.5, 3.5]]) + drift, axis=1)


def estimate(data, **options):
    usual = {"value": "state", "states": list("ABC"), "resamples": 0, "compare": False}
    return estimate_panel(data, **usual | options)


def pairs_of(data):
    data = data.sort_values(["id", "age"])
    return data.assign(to=data.groupby("id").state.shift(-1)).dropna()


@pytest.fixture(scope="module")
def data(markov_panel):
    return markov_panel(truth)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_recovers_the_truth_within_its_errors(data, method):
    table = estimate(data, method=method, resamples=100).transitions
    table = table[table.age.between(23, 35)]
    true = [
        truth(row.age, row.sex == "F")["ABC".index(row.state), "ABC".index(row.to)]
        for row in table.itertuples()
    ]
    assert np.abs(table.p - true).mean() < {"empirical": 0.02}.get(method, 0.01)
    assert ((table.lower <= true) & (true <= table.upper)).mean() > 0.85
    np.testing.assert_allclose(table.groupby(KEYS[:3]).p.sum(), 1, atol=1e-14)


def test_empirical_is_the_weighted_share(data):
    data = data.assign(weight=1 + data.id % 7)
    sums = pairs_of(data).groupby(KEYS).weight.sum()
    expected = sums / sums.groupby(KEYS[:3]).transform("sum")
    actual = estimate(data).transitions.set_index(KEYS).p
    np.testing.assert_allclose(actual[expected.index], expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_weight_of_two_is_two_people(markov_panel, method):
    data = markov_panel(lambda *_: 0.1 + 0.7 * np.eye(3), people=600, waves=4)
    twice = data[data.id % 3 == 0]
    repeated = pd.concat([data, twice.assign(id=-1 - twice.id)])
    weighted = data.assign(weight=1000 * (1 + (data.id % 3 == 0)))
    first, second = (
        estimate(given, method=method, families=["gompertz"]).transitions.p
        for given in (repeated, weighted)
    )
    np.testing.assert_allclose(first, second, atol=1e-7)


def test_an_empty_cell_is_filled_from_the_previous_age_and_flagged(data):
    result = estimate(data[~(data.age.isin([20, 30]) & (data.state == "C"))])
    table = result.transitions.query("sex == 'F' and state == 'C'").set_index("age")
    assert table.p[30].tolist() == table.p[29].tolist()
    assert table.p[20].tolist() == table.p[21].tolist()
    assert set(table.index[table.filled == "yes"]) == {20, 30}
    assert "4 of 114 rows of transitions have no pair" in result.notes[0]


def test_lowess_is_a_tricube_local_quadratic():
    counts = np.random.default_rng(2).uniform(1, 9, (1, 30, 1, 2))
    observed, ages = methods.compute_shares(counts)[0, :, 0, 0], np.arange(30)
    smooth = methods.smooth_lowess(counts, span=2 / 3)[0, :, 0, 0]
    for age in ages:
        distance = np.abs(ages - age)
        weight = np.maximum(1 - (distance / np.sort(distance)[19]) ** 3, 0) ** 3
        line = np.polyfit(ages, observed, 2, w=np.sqrt(weight))
        assert smooth[age] == pytest.approx(np.polyval(line, age))


def test_lowess_is_bounded_and_says_so(markov_panel):
    def late(age, _):
        return [[0.5, 0.5], [0.5, 0.5]] if age > 30 else np.eye(2)

    result = estimate(markov_panel(late, people=600), states=["A", "B"], method="lowess")
    table = result.transitions
    assert table.p.between(0, 1).all()
    assert table[table.bounded == "yes"].p.isin([0, 1]).all()
    assert "bounded and renormalised" in result.notes[0]


def test_multinomial_agrees_with_statsmodels(data):
    import statsmodels.api as sm

    pairs = pairs_of(data)
    terms = [pairs.age * 0 + 1, pairs.age, pairs.age**2, pairs.sex == "F"]
    design = np.column_stack([*terms, pairs.state == "B", pairs.state == "C"]).astype(float)
    expected = sm.MNLogit(pd.Categorical(pairs.to).codes, design).fit(disp=False)
    actual = estimate(data, method="multinomial", resamples=200).coefficients
    np.testing.assert_allclose(actual.value, expected.params.ravel(), rtol=1e-6)
    np.testing.assert_allclose(actual.se, expected.bse.ravel(), rtol=0.2)


def test_multinomial_takes_a_move_that_is_never_made(markov_panel):
    data = markov_panel(lambda *_: [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]], people=500)
    result = estimate(data, method="multinomial", resamples=20)
    assert result.transitions.query("state == 'A' and to == 'C'").upper.max() < 1e-9
    assert "2 moves are never made" in result.notes[0]


@pytest.mark.parametrize("method", METHODS)
def test_a_state_that_ends_the_follow_up_is_never_left(markov_panel, method):
    data = markov_panel(lambda *_: [[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0, 0, 1]], people=600)
    result = estimate(data[data.groupby("id").state.shift() != "C"], method=method, resamples=5)
    assert result.transitions.query("state == to == 'C'").lower.eq(1).all()
    assert "nobody has a record after one in 'C'" in result.notes[0]


def test_the_bootstrap_is_over_people():
    """Half always switch and half never do, so ten pairs tell no more than one does."""
    person, wave = np.indices((400, 21)).reshape(2, -1)
    state = np.where((wave % 2 == 1) & (person % 2 == 1), "B", "A")
    data = pd.DataFrame({"id": person, "age": 20 + wave / 24, "state": state})
    result = estimate(data, states=["A", "B"], step=1 / 24, resamples=400)
    [row] = result.transitions.query("state == 'A' and to == 'B'").itertuples()
    # With a share s of switchers, p = s / (2 - s).
    assert row.p == pytest.approx(1 / 3)
    assert row.se == pytest.approx(2 / 1.5**2 * np.sqrt(0.25 / 400), rel=0.12)


def test_no_shown_cell_has_fewer_than_five_people(markov_panel):
    data = markov_panel(truth, people=500, seed=3)
    result = estimate(data, min_people=5)
    table, pairs = result.transitions, pairs_of(data)
    assert (table.pooled == "yes").any()
    for (sex, state), cell_rows in table.groupby(["sex", "state"]):
        rows = cell_rows.pivot(index="age", columns="to", values="p")
        for _, pool in rows.groupby(rows.diff().ne(0).any(axis=1).cumsum()):
            inside = pairs[(pairs.sex == sex) & (pairs.state == state) & pairs.age.isin(pool.index)]
            people = inside.groupby("to").id.nunique()
            assert all(people[to] >= 5 for to in pool if pool[to].iloc[0] > 0)


def test_a_move_of_too_few_people_is_withheld():
    moves = ["AA"] * 6 + ["AB"] * 4 + ["BB"] * 5
    data = pd.DataFrame([(n, 20 + w, move[w]) for n, move in enumerate(moves) for w in (0, 1)])
    data = data.set_axis(["id", "age", "state"], axis=1)
    with pytest.warns(jaxsim.ModelWarning, match="4 pairs are left out"):
        result = estimate(data, states=["A", "B"], min_people=5)
    assert result.transitions.p.tolist() == [1, 0, 0, 1]


def test_validation_is_exact_for_one_complete_cohort(markov_panel):
    result = estimate(markov_panel(truth, first_ages=(20, 21)), compare=True)
    errors = result.errors.set_index(["method", "state"])
    assert list(errors.index.unique("method")) == list(METHODS)
    np.testing.assert_allclose(errors.mean_absolute_percentage_error["empirical"], 0, atol=1e-10)
    assert 0 < errors.mean_absolute_percentage_error["multinomial"].max() < 5


def test_the_percentage_error_by_hand():
    """Only the third person, who skips a wave, is simulated wrongly: in B by half, not wholly."""
    lives = [(1, "AAA"), (2, "ABB"), (3, "A B"), (4, "BBB")]
    rows = [
        (n, 20 + age, letter)
        for n, life in lives
        for age, letter in enumerate(life)
        if letter != " "
    ]
    result = estimate(pd.DataFrame(rows, columns=["id", "age", "state"]), states=["A", "B"])
    expected = [(0 + 100 * (1.5 / 1 - 1)) / 2, (0 + 100 * (2.5 / 3 - 1)) / 2]
    np.testing.assert_allclose(result.errors.mean_percentage_error, expected)


def test_draws_keep_the_errors_of_a_smooth_curve_together(markov_panel):
    result = estimate(
        markov_panel(truth, 600, 4, (20, 26)), method="multinomial", by=[], resamples=20
    )
    drawn = jaxsim.run(result.model, draws=400)
    resamples, ages = result.resamples, range(20, 28)
    start = result.start.share.to_numpy()
    ends = []
    for _, sample in resamples.groupby("resample"):
        p = (
            sample.set_index(["age", "state", "to"])
            .p.unstack(fill_value=0)
            .to_numpy()
            .reshape(-1, 3, 3)
        )
        p = p + np.eye(3) * (1 - p.sum(axis=2, keepdims=True))
        ends.append(np.linalg.multi_dot([start, *p[: len(ages)]])[2])
    [last] = drawn.trace.query("age == 28 and state == 'C'").itertuples()
    assert last.upper - last.lower == pytest.approx(np.ptp(ends), rel=0.15)


def test_a_longer_cycle_multiplies_successive_ages(data):
    yearly, longer = (
        estimate(data, cycle_years=years).transitions.p.to_numpy().reshape(2, -1, 3, 3)
        for years in (1, 2)
    )
    np.testing.assert_allclose(longer[:, :-1], yearly[:, :-1] @ yearly[:, 1:])


def test_a_longer_cycle_moves_on_in_age_from_steps_within_a_year(markov_panel):
    data = markov_panel(truth, people=600).eval("age = age / 2")
    halves, longer = (
        estimate(data, by=[], cycle_years=years).transitions.p.to_numpy().reshape(-1, 3, 3)
        for years in (0.5, 2)
    )
    yearly = halves @ halves
    np.testing.assert_allclose(longer[:-1], yearly[:-1] @ yearly[1:])


def test_a_shorter_cycle_gives_the_same_trace(data):
    results = (estimate(data, method="multinomial", cycle_years=years) for years in (1, 0.5))
    yearly, halves = (jaxsim.run(result.model).trace.query("age == 39") for result in results)
    np.testing.assert_allclose(halves.people, yearly.people)

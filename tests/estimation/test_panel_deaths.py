"""Panels with deaths, simulated from known probabilities."""

import numpy as np
import pandas as pd
import pytest

import jaxsim
from calibration import estimate_panel
from jaxsim import ModelError, ModelWarning
from tests.models import value

METHODS = ["empirical", "lowess", "multinomial", "survival"]
STATES = ["well", "ill", "dead of cancer", "dead of other"]
MOVES = np.array([[0.7, 0.2, 0.04, 0.06], [0.15, 0.6, 0.15, 0.1], [0, 0, 1, 0], [0, 0, 0, 1]])


def simulate(step=1, waves=4, people=12000, missed=0.0, jitter=0.0, dated=True, after_last=False):
    """Every death is on record. One that is `dated` falls anywhere in its step."""
    random = np.random.default_rng(1)
    state, frames = random.integers(2, size=people), []
    was_alive = np.ones(people, bool)
    for wave in range(waves + after_last):
        is_alive = state < 2
        offset = random.uniform(-jitter, jitter, people)
        before = random.random(people) * (1 - jitter)
        time = step * (wave + np.where(is_alive | (not dated), offset, -before))
        answers = ((random.random(people) >= missed) | (wave == 0)) & (wave < waves)
        frame = pd.DataFrame({"id": range(people), "age": 60.2 + time, "year": 2000 + wave * step})
        frame["state"] = np.array(STATES)[state]
        frames.append(frame[np.where(is_alive, answers, was_alive)])
        was_alive = is_alive
        state = (random.random((people, 1)) > MOVES.cumsum(axis=1)[state, :-1]).sum(axis=1)
    return pd.concat(frames, ignore_index=True)


def estimate(data, **options):
    usual = {"value": "state", "states": STATES, "resamples": 0, "compare": False}
    return estimate_panel(data, **usual | options)


def assert_recovered(result, within=0.012):
    table = result.transitions.assign(moves=lambda rows: rows.p * rows.n)
    sums = table.groupby(["state", "to"], sort=False)[["moves", "n"]].sum()
    p = (sums.moves / sums.n).to_numpy().reshape(4, 4)
    np.testing.assert_allclose(p[:2], MOVES[:2], atol=within)


def assert_validated(result):
    table = result.validation
    assert table.year.nunique() == 4
    np.testing.assert_allclose(table.observed, table.predicted, atol=0.012)


def forty(*more, dead="dead"):
    """Eight of forty die within the year."""
    ends = [(age, dead) for age in (60.1, 60.2, 60.3, 60.4, 60.5, 60.6, 60.7, 60.9)]
    rows = [(n, *end) for n, end in enumerate([*ends, *[(61, "alive")] * 32])]
    rows += [(n, 60, "alive") for n in range(40)]
    return pd.DataFrame([*rows, *more], columns=["id", "age", "state"])


def risk(data, dead="dead", **options):
    table = estimate(data, states=["alive", dead], **options).transitions
    return table[(table.state == "alive") & (table.to == dead)].p.item()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dead", ["dead", "4"])
def test_eight_of_forty_die(method, dead):
    assert risk(forty(dead=dead), dead, method=method) == pytest.approx(0.2)


def test_exact_times_give_deaths_over_person_years():
    expected = -np.expm1(-8 / (32 + 3.7))
    assert risk(forty(), method="survival", exact_times=True) == pytest.approx(expected)


def test_resamples_have_the_binomial_error_and_the_model_has_deaths():
    result = estimate(forty(), states=["alive", "dead"], resamples=400)
    assert result.transitions.se[1] == pytest.approx(np.sqrt(0.2 * 0.8 / 40), rel=0.1)
    assert value(jaxsim.run(result.model), "life_years") == pytest.approx(0.9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "design",
    [{"step": 2}, {"after_last": True}, {"missed": 0.25}, {"missed": 0.25, "dated": False}],
    ids=str,
)
def test_known_probabilities_are_recovered(method, design):
    result = estimate(simulate(**design), method=method, all_deaths=True, families=["exponential"])
    assert_recovered(result)
    assert_validated(result)


@pytest.mark.parametrize("dated", [True, False])
def test_waves_that_are_not_punctual(dated):
    assert_recovered(estimate(simulate(jitter=0.1, dated=dated).drop(columns="year")))


def test_deaths_after_the_last_wave_are_counted_and_dropped(log):
    data = forty((39, 61.5, "dead"))
    assert risk(data) == 0.2
    counts = log(estimate(data, states=None))
    assert counts["pairs that start at the last wave, and so can only end in death"] == 1


def test_a_death_after_a_missed_wave_is_a_survivor_of_that_step():
    assert risk(forty((40, 60, "alive"), (40, 61.5, "dead"))) == pytest.approx(8 / 41)


def test_a_register_of_deaths_is_recognised_and_said():
    with pytest.warns(ModelWarning, match="leave before the last wave .* count as survivors"):
        assert_recovered(estimate(simulate(missed=0.25)))


def test_people_who_are_lost_with_their_deaths_are_censored():
    data = simulate(people=20000)
    data = data[data.year <= 2000 + data.id % 5]
    with pytest.warns(ModelWarning, match="have no record a step later, and are dropped"):
        assert_recovered(estimate(data))
    assert_validated(estimate(data, all_deaths=False))


def test_ages_in_completed_years_keep_a_death_at_the_age_of_the_last_wave():
    data = simulate(step=2)
    assert_recovered(estimate(data.assign(age=np.floor(data.age + 0.3))))


def test_a_death_needs_no_weight_sex_or_answer_about_pregnancy():
    data = forty()
    is_alive = data.state == "alive"
    data["weight"] = np.where(data.id < 8, 2, 1) * is_alive
    data = data.assign(sex=np.where(is_alive, "F", ""), pregnant=1 * ~is_alive)
    assert risk(data) == pytest.approx(16 / 48)


def test_a_move_to_a_state_without_weights_is_kept():
    data = forty(dead="care").assign(age=lambda rows: np.ceil(rows.age))
    assert risk(data.assign(weight=1 * (data.state == "alive")), "care") == 0.2


def test_the_wide_layout_with_no_age_for_the_dead():
    wide = pd.DataFrame({"id": range(5), "age_1": 60, "state_1": "alive"})
    wide = wide.assign(age_2=[61, 61, 61, 61, None], state_2=[*["alive"] * 4, "dead"])
    with pytest.warns(ModelWarning, match="1 deaths have no age or year"):
        assert risk(wide) == 0.2


@pytest.mark.parametrize(("marker", "dead"), [("Died", None), ("999", ["999"])])
def test_a_measured_value_with_a_marker_for_death(marker, dead):
    data = forty((40, 60, "35"), (40, 61, "35"), dead=marker).replace("alive", "22")
    options = {"cuts": [30], "valid": [12, 70], "max_change": 5, "correct": (0, 1.1)}
    result = estimate(data, states=["lean", "obese"], dead=dead, **options)
    assert result.transitions.query("state == 'lean'").p.tolist() == [0.8, 0, 0.2]


def test_interpolation_gives_the_dead_their_years_too():
    rows = [(n, 60, 22) for n in range(10)] + [(n, 64, 22) for n in range(2, 10)]
    rows += [(0, 60.5, "dead"), (1, 62.5, "dead"), (10, 60, 35), (10, 64, 35)]
    data = pd.DataFrame(rows, columns=["id", "age", "state"])
    result = estimate(data, cuts=[30], states=["lean", "obese"], step=1, interpolate=4)
    deaths = result.transitions.query("state == 'lean' and to == 'dead'")
    assert deaths.p.tolist() == pytest.approx([1 / 10, 0, 1 / 9, 0])


def test_deaths_are_no_leaps():
    result = estimate(simulate(), method="survival", neighbours=True, max_states=1)
    assert_recovered(result)


@pytest.mark.parametrize("method", ["empirical", "survival"])
def test_visits_at_any_time(method):
    random, people = np.random.default_rng(2), 6000
    visits = np.cumsum(random.uniform(0.3, 1.7, (people, 12)), axis=1)
    visits[:, 0], visits[:, -1] = 0, 4
    death = random.exponential(1 / 0.15, people)
    person, visit = np.nonzero((visits <= 4) & (visits < death[:, None]))
    alive = pd.DataFrame({"id": person, "age": 60 + visits[person, visit], "state": "alive"})
    dead = pd.DataFrame({"id": range(people), "age": 60 + death, "state": "dead"})[death < 6]
    with pytest.warns(ModelWarning) if method == "empirical" else np.errstate():
        result = estimate(pd.concat([alive, dead]), states=None, method=method, step=1)
    deaths = result.transitions.query("state == 'alive' and to == 'dead'")
    assert np.average(deaths.p, weights=deaths.n) == pytest.approx(-np.expm1(-0.15), abs=0.006)


def test_a_dated_diagnosis_does_not_hide_the_pair_around_it():
    data = forty(*[(n, 61, "ill") for n in range(8)], (40, 60, "ill"), (40, 61, "ill"), dead="ill")
    assert risk(data, "ill") == 0.2


def test_dated_moves_that_cannot_be_paired_get_a_warning():
    with pytest.warns(ModelWarning, match="7 moves seem to be dated between waves"):
        risk(forty((40, 60, "ill"), (40, 61, "ill"), dead="ill"), "ill")


def test_life_after_death_is_refused():
    with pytest.raises(ModelError, match=r"row 81.*'alive' comes after this person's death"):
        risk(forty((0, 61, "alive")))

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
from jax.extend.random import threefry_2x32

import jaxsim
from jaxsim.engines.micro import gathered
from jaxsim.sampling.streams import threefry
from tests.models import illness, pick, random_model, row, simple, tally, value


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # Random123's known answers for threefry2x32 with 20 rounds
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_generator_gives_the_known_answers(counter, key, expected):
    words = threefry(*(np.array(words, np.uint32)[:, None] for words in (key, counter)))
    assert tuple(np.concatenate(words)) == expected


def test_generator_equals_jaxs():
    words = np.random.default_rng(0).integers(2**32, size=2002, dtype=np.uint32)
    ours = threefry((words[:1], words[1:2]), (words[2:1002], words[1002:]))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(words[:2], words[2:]))


@pytest.mark.parametrize("timed", [False, True])
def test_block_size_changes_nothing(timed):
    model, _ = random_model(1, timed=timed)
    usual, small = (tally(model, [5000, 40_001], chunk_tiles=size) for size in (0, 3))
    assert (usual.counts.sum(axis=3)[:, 0].T == [10_000, 80_002]).all()
    np.testing.assert_array_equal(usual.counts, small.counts)
    for one, other in zip(astuple(usual), astuple(small), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)  # XLA orders a sum by its shape


def test_both_kernels_live_the_same_lives():
    model, _ = random_model(1)
    fast, general = tally(model, [5000, 777]), tally(model, [5000, 777], kernel=gathered)
    np.testing.assert_array_equal(fast.counts, general.counts)
    np.testing.assert_allclose(fast.totals, general.totals, rtol=1e-11)
    np.testing.assert_allclose(fast.accrued, general.accrued, rtol=1e-11)


def test_intervals_cover_the_cohorts_results_95_times_in_100():
    scores, covered, in_trace = [], [], []
    for seed, timed in ((1, False), (4, False), (1, True)):
        model = jaxsim.load(random_model(seed, timed=timed)[0])
        exact = jaxsim.run(model)
        for run in range(60):
            actual = jaxsim.run(
                model, engine="micro", people=3000, seed=100 * seed + run + timed * 7000
            )
            simulated, truth = (pick(r.outcomes, discounted="yes") for r in (actual, exact))
            scores += list((simulated.value - truth.value) / simulated.se)
            covered += list(truth.value.between(simulated.lower, simulated.upper))
            inside = exact.trace.prevalence.between(actual.trace.lower, actual.trace.upper)
            in_trace += list(inside[actual.trace.prevalence.notna()])
            np.testing.assert_allclose(
                actual.trace.groupby(["group", "cycle"]).people.sum(),
                exact.trace.groupby(["group", "cycle"]).people.sum(),
            )
    assert 0.925 < np.mean(covered) < 0.975
    assert 0.925 < np.mean(in_trace) < 0.975
    assert np.std(scores) == pytest.approx(1, abs=0.08)


def test_standard_error_equals_the_binomial():
    model = simple(outcomes={"deaths": {"move": {"* -> Dead": 1}}})
    result = jaxsim.run(model, engine="micro", people=20_000, replications=5)
    p = 1 - 0.9**10
    assert row(result.outcomes, "deaths").se == pytest.approx(np.sqrt(p * (1 - p) / 1e5), rel=0.15)
    each = pick(result.replications, discounted="no").deaths
    assert each.nunique() == 5
    assert each.mean() == pytest.approx(value(result, "deaths"))


@pytest.mark.slow
def test_one_in_ten_million_is_kept_and_counts_pass_two_to_the_32():
    model = simple(time={"cycles": 2}, transitions={"Alive -> Dead": 1e-7})
    actual = tally(model, [1_000_000_000], replications=1).counts[0, 0]
    assert (actual.sum(axis=1) == 1_000_000_000).all()
    assert abs(actual[2, 1] - 200) < 4 * np.sqrt(200)
    assert actual.dtype == np.int64


def test_certain_and_impossible_moves_are_exact():
    model = illness(
        transitions={"Well -> Sick": 1, "Sick -> Well": 0, "Sick -> Dead": "cycle == 5"}
    )
    actual = jaxsim.run(model, engine="micro", people=50_000)
    assert list(actual.trace.people) == list(jaxsim.run(model).trace.people)


def test_scenarios_share_random_numbers_and_seeds_do_not():
    scenarios = {"same": {}, "better": {"transitions": {"* -> Dead": 0.04}}}
    options = {"engine": "micro", "people": 2000, "histories": 2000}
    result = jaxsim.run(illness(scenarios=scenarios), **options)
    same = pick(result.differences, scenario="same")
    assert not same[["value", "se", "lower", "upper"]].to_numpy().any()
    dead = {
        name: rows.state.to_numpy() == "Dead" for name, rows in result.histories.groupby("scenario")
    }
    assert (dead["better"] <= dead["base"]).all()
    assert dead["better"].sum() < dead["base"].sum()
    pd.testing.assert_frame_equal(result.outcomes, jaxsim.run(result.model, **options).outcomes)
    other = jaxsim.run(result.model, seed=2, **options)
    assert value(other, "life_years") != value(result, "life_years")


def test_histories_are_the_lives_that_were_counted():
    result = jaxsim.run(random_model(1)[0], engine="micro", people=1500, histories=1500)
    keys = ["group", "cycle", "state"]
    shares = result.histories.groupby(keys[:2]).state.value_counts(normalize=True)
    people = result.trace.set_index(keys).people
    expected = people / people.groupby(keys[:2]).transform("sum")
    np.testing.assert_allclose(shares.reindex(expected.index, fill_value=0), expected)
    assert result.histories.person.nunique() == 1500


@pytest.mark.parametrize("timed", ["", " * 0.9 ^ time_in_state"])
def test_draws_use_the_cohort_engines_parameters(timed):
    parameters = {"p": {"value": 0.2, "dist": "uniform", "range": [0.05, 0.5]}}
    model = simple(parameters=parameters, transitions={"Alive -> Dead": "p" + timed})
    exact = jaxsim.run(model, draws=30)
    actual = jaxsim.run(model, draws=30, engine="micro", people=4000, replications=2, histories=2)
    pd.testing.assert_frame_equal(actual.parameters, exact.parameters)
    errors = actual.draws.life_years - exact.draws.life_years
    assert 0 < errors.abs().max() < 4 * 4 / np.sqrt(8000)  # a life's sd is below 4 years
    assert abs(errors.mean()) < 4 * 4 / np.sqrt(8000 * 30)


def test_a_large_model_agrees_with_the_cohort():
    names = [f"S{n}" for n in range(60)]
    moves = {
        f"S{n} -> S{(n + step) % 60}": 0.02 * (1 + n % 3) for n in range(60) for step in (1, 7, 30)
    }
    model = simple(
        states=[*names, "Dead"],
        start=dict.fromkeys(names[:40], 0.025),
        transitions=moves | {"* -> Dead": 0.03},
        outcomes={"x": {"state": {name: n for n, name in enumerate(names)}}},
    )
    actual = row(jaxsim.run(model, engine="micro", people=30_000).outcomes, "x")
    assert abs(actual.value - value(jaxsim.run(model), "x")) < 4 * actual.se


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"people": 1}, "too few"),
        ({"people": 2.5}, "people: expected a whole number"),
        ({"people": 10**12}, "people: expected a whole number from 1 to 4,000,000,000"),
        ({"replications": 0}, "replications: expected"),
        ({"draws": -1}, "draws: expected"),
        ({"people": 10, "histories": 11}, "only 10 people"),
        ({"engine": "mikro"}, "Did you mean 'micro'"),
        ({"scenarios": ["x"]}, "unknown scenario 'x'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jaxsim.ModelError, match=message):
        jaxsim.run(simple(), **{"engine": "micro", **options})

"""The random functions against SciPy's distributions, and their generator on its real counters."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim.sampling.personal import derive_stream, mix
from jaxsim.sampling.streams import threefry
from tests.patients.cases import alive

PEOPLE = 20_000
DISTRIBUTIONS = {
    "random_uniform()": stats.uniform(),
    "random_uniform(2, 5)": stats.uniform(2, 3),
    "random_normal(3, 2)": stats.norm(3, 2),
    "random_lognormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "random_gamma(3, 2)": stats.gamma(3, scale=0.5),
    "random_gamma(0.2, 1)": stats.gamma(0.2),
    "random_beta(2, 5)": stats.beta(2, 5),
    "random_beta(0.5, 0.5)": stats.beta(0.5, 0.5),
}
VARIABLES = {f"x{n}": {"start": call, "next": call} for n, call in enumerate(DISTRIBUTIONS)} | {
    "event": {"start": "random_event(0.3)", "next": "random_event(0.3)"},
    "twice": {"start": "random_normal(0, 1) - random_normal(0, 1)"},
}


def follow(variables, people=PEOPLE, **options):
    model = alive(time={"cycles": 2}, variables=variables)
    return jaxsim.run(model, people=people, histories=people, **options)


@pytest.fixture(scope="module")
def result():
    return follow(VARIABLES)


@pytest.mark.parametrize(("number", "call"), list(enumerate(DISTRIBUTIONS)))
def test_each_function_has_its_distribution(result, number, call):
    assert stats.kstest(result.histories[f"x{number}"], DISTRIBUTIONS[call].cdf).pvalue > 1e-3


def test_an_event_has_its_chance_and_each_call_its_stream(result):
    lives = result.histories
    assert stats.binomtest(int(lives.event.sum()), len(lives), 0.3).pvalue > 1e-3
    assert stats.kstest(lives.twice[::3], stats.norm(0, 2**0.5).cdf).pvalue > 1e-3


def test_people_rows_and_variables_are_independent(result):
    wide = result.histories.pivot(index="person", columns="cycle", values=list(VARIABLES)[:-1])
    ranks = np.column_stack([wide.rank()[:-1], wide.rank()[1:]])
    correlations = np.corrcoef(ranks.T)[np.triu_indices(ranks.shape[1], 1)]
    assert np.abs(correlations).max() < 4.7 / PEOPLE**0.5


def test_variables_csv_has_the_means_and_percentiles(result):
    table, lives = result.variables.query("variable == 'x2'"), result.histories.groupby("cycle").x2
    assert list(table["mean"]) == pytest.approx(list(lives.mean()))
    assert list(table["p97.5"]) == pytest.approx(list(lives.quantile(0.975)), abs=0.01)


def test_another_variable_changes_nobodys_numbers_and_another_seed_does(result):
    alone = {"first": {"start": "random_uniform()"}, "x2": VARIABLES["x2"]}
    assert list(follow(alone).histories.x2) == pytest.approx(list(result.histories.x2), rel=1e-6)
    assert abs(np.corrcoef(follow(alone, seed=2).histories.x2, result.histories.x2)[0, 1]) < 0.02


def test_the_generator_fills_pairs_and_triples_evenly():
    """For neighbouring people, rows and streams, in its highest and its lowest bits."""
    with jax.enable_x64(True):
        people = np.arange(2**20, dtype=np.uint32)
        key = threefry((np.uint32([1]), np.uint32([2])), (people, np.zeros_like(people)))
    streams = [derive_stream(f"_x next, call {n}") for n in (1, 2)]
    words = [mix(key, stream, np.uint32([row])) for stream in streams for row in (0, 1, 2, 64)]
    words.append(np.roll(words[0], 1))
    chances = []
    for size, bits in ((2, 6), (3, 4)):
        for shift in (32 - bits, 1):
            parts = [(word >> shift) % 2**bits for word in words]
            for some in itertools.combinations(parts, size):
                cells = sum(part << bits * n for n, part in enumerate(some))
                chances.append(stats.chisquare(np.bincount(cells, minlength=2**12)).pvalue)
    assert min(chances) > 1e-3 / len(chances)
    assert stats.kstest(chances, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    "sections",
    [
        {"formulas": {"f": "random_normal(0, 1)"}},
        {"outcomes": {"c": {"start": "random_event(0.5)"}}},
    ],
)
def test_a_random_function_outside_a_variable_is_refused(sections):
    with pytest.raises(jaxsim.ModelError, match=r"belongs in the 'start' or 'next'.*\[variables\]"):
        jaxsim.load(alive(**sections))

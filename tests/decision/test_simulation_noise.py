"""A simulation's own noise is not uncertainty that research could remove."""

import numpy as np
import pytest
from scipy import stats

import jaxsim
from jaxsim.report import words
from jaxsim.result import open_result
from tests.models import pick, simple


def trial(price, sdlog=0.01, **moves):
    return {
        **{key: value for key, value in simple().items() if key != "transitions"},
        "time": {"cycles": 20},
        "parameters": {"t": 0, "hr": {"value": 0.9, "dist": "lognormal", "sdlog": sdlog}},
        "outcomes": {"cost": {"start": f"t * {price}"}, "qaly": {"state": {"Alive": 1}}},
        "scenarios": {"new": {"parameters": {"t": 1}}},
        "comparison": {"thresholds": [20_000]},
        **(moves or {"rates": {"Alive -> Dead": "0.1 * if(t, hr, 1)"}}),
    }


def extra_years(ratio):
    """By the trapezium rule, as the half-cycle correction counts."""
    alive = np.exp(-0.1 * np.multiply.outer(np.append(1, ratio), np.arange(21)))
    years = np.trapezoid(alive)
    return years[1:] - years[0]


def test_the_microsimulations_evpi_is_that_of_the_inputs_alone():
    ratios = 0.9 * np.exp(0.01 * stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000))
    benefit = 20_000 * extra_years(ratios) - 11_500
    model = trial(11_500, transitions={"Alive -> Dead": "prob(0.1 * if(t, hr, 1))"})
    result = jaxsim.run(model, engine="micro", people=100, draws=3000)
    evpi = pick(result.evpi, threshold=20_000).iloc[0]
    assert evpi.se < 7 and abs(evpi.value - np.maximum(-benefit, 0).mean()) < 3 * evpi.se
    for table in (result.acceptability, result.net_benefit):
        chance = pick(table, scenario="new", threshold=20_000).probability.item()
        assert chance == pytest.approx((benefit > 0).mean(), abs=0.025)
    assert result.convergence.enough.item() == "yes"


def test_a_choice_that_the_noise_has_made_gives_a_warning():
    """The two prices lie just either side of a tie, so the same noise overturns one choice."""
    tie = 20_000 * extra_years(0.9).item()
    with pytest.warns(jaxsim.ModelWarning, match="best only by the simulation's own noise") as seen:
        for price in (tie - 1, tie + 1):
            jaxsim.run(trial(price, sdlog=1e-9), engine="micro", people=100, draws=20)
    assert len(seen) == 1


@pytest.mark.slow
def test_the_event_engine_says_how_many_people_are_needed():
    # A life of T years in base lasts min(T / 0.9, 20) with the drug.
    lives = stats.expon.ppf((np.arange(10_000) + 0.5) / 10_000, scale=10)
    gains = [np.minimum(lives / ratio, 20) - np.minimum(lives, 20) for ratio in (0.9, 0.909)]
    noise, inputs = gains[0].var(), (gains[0].mean() - gains[1].mean()) ** 2
    with pytest.warns(jaxsim.ModelWarning, match="100 people are too few for each draw"):
        result = jaxsim.run(trial(12_000), engine="event", people=100, draws=100)
    shortfall = open_result(result).shortfall
    assert shortfall.noise_share == pytest.approx(noise / (noise + 100 * inputs), abs=0.2)
    assert 1 < shortfall.people_needed / (noise / inputs / 0.05) < 4
    assert result.convergence.draws_needed.isna().all()
    assert "people in each draw are too few" in words.describe_enough_draws(open_result(result))


@pytest.mark.slow
@pytest.mark.parametrize("model", [trial(12_000, sdlog=0.2), trial(0)])
def test_noise_that_is_small_or_cannot_change_the_choice_gives_no_warning(model):
    result = jaxsim.run(model, engine="event", people=100, draws=20)
    assert "20 draws are too few" in words.describe_enough_draws(open_result(result))

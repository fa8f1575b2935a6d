"""Whether each draw has enough simulated people for what the draws say of the decision.

The variance of net benefit over the draws is that of the inputs plus that of the simulation, and
only the second falls with the people in a draw (O'Hagan, Stevenson and Madan 2007).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxsim.analysis.decision import frontier
from jaxsim.analysis.decision.comparison import compute_net_monetary_benefits
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.arrays import Floats, Integers
from jaxsim.process.process import BASE
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.runner.driver import Driver, PsaResult
from jaxsim.sampling.distributions import Z95

NOISE_RATIO = 0.05  # the most variance that the simulation may add, as a share of the inputs'
REPEAT_ONE_IN = 20  # draws, to measure the simulation's variance


@dataclass(frozen=True)
class Shortfall:
    """Too few people in each draw. The figures are for the worst of the `thresholds`."""

    people: int
    people_needed: int
    is_lower_bound: bool  # where the noise hides the inputs' variance altogether
    noise_share: float  # of the variance over the draws
    thresholds: tuple[float, ...]

    @property
    def advice(self) -> str:
        return f"{'at least' if self.is_lower_bound else 'about'} {self.people_needed:,} people"

    def describe(self) -> str:
        return (
            f"{self.people:,} people are too few for each draw: the simulation's own noise is "
            f"about {self.noise_share:.0%} of the variance in incremental net benefit, so the EVPI "
            f"is overstated and the chances of being best are too even. Simulate {self.advice}"
        )


def find_shortfall(
    settings: ComparisonSettings, driver: Driver, drawn: PsaResult
) -> Shortfall | None:
    """Judge the lead of the best scenario over each rival that beats it in some draw."""
    repeated = drawn.numbers[: len(drawn.numbers) // REPEAT_ONE_IN].tolist()
    is_simulated = drawn.results[BASE].first_order is not None and not drawn.results[BASE].expected
    if not (settings.can_decide and is_simulated and repeated):
        return None
    benefit = _stack_benefit_by_draw(settings, drawn.results)
    best = frontier.find_best(benefit.mean(axis=-1))
    leads = _subtract_from_best(benefit, best)
    is_contested = leads.min(axis=-1) < -frontier.TIE * np.abs(benefit).max()
    if not is_contested.any():
        return None
    errors = [_subtract_from_best(_simulate_errors(settings, driver, n), best) for n in repeated]
    noise = np.mean([(error**2).sum(axis=-1) for error in errors], axis=0)
    total = np.where(is_contested, leads.var(axis=-1, ddof=1), np.inf)
    # The inputs' variance is a difference of two estimates, and is not known below their error.
    batches = sum(error.shape[-1] for error in errors)
    resolution = Z95 * noise * math.sqrt(2 / leads.shape[-1] + 2 / batches)
    factor = noise / (NOISE_RATIO * np.maximum(total - noise, resolution))
    if factor.max() <= 1:
        return None
    worst = np.unravel_index(factor.argmax(), factor.shape)
    people = driver.sampling.people
    return Shortfall(
        people,
        _round_up(2 * people * factor[worst]),  # with a margin, as the factor is an estimate
        bool((total - noise)[worst] < resolution[worst]),
        min(1.0, float(noise[worst] / total[worst])),
        tuple(np.array(settings.thresholds)[(factor > 1).any(axis=0)].tolist()),
    )


def warn_of_noisy_choice(
    settings: ComparisonSettings, drawn: PsaResult, people: int
) -> Iterator[str]:
    """Warn where a microsimulation's noise makes another scenario best than is expected to be."""
    exact = {name: result.expected for name, result in drawn.results.items() if result.expected}
    if not (settings.can_decide and exact and len(drawn.numbers) >= REPEAT_ONE_IN):
        return
    column = settings.thresholds.index(settings.threshold)
    simulated, expected = (
        _stack_benefit_by_draw(settings, results)[:, column] for results in (drawn.results, exact)
    )
    seen, best = (frontier.find_best(benefit.mean(axis=-1)) for benefit in (simulated, expected))
    lead = expected[best] - expected[seen]
    if lead.mean() > frontier.TIE * np.abs(expected).max():
        noise = simulated[best] - simulated[seen] - lead
        factor = max(2.0, noise.var(ddof=1) / len(noise) * (Z95 / lead.mean()) ** 2)
        yield (
            f"'{settings.scenarios[seen]}' comes out best only by the simulation's own noise, and "
            f"'{settings.scenarios[best]}' has the higher expected net benefit. Simulate about "
            f"{_round_up(people * factor):,} people, or use the cohort engine"
        )


def _stack_benefit_by_draw(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> Floats:
    """[scenario, threshold, draw], over all strata."""
    benefits = compute_net_monetary_benefits(settings, results)
    return np.stack([benefit.draws[-1] for benefit in benefits if benefit.draws is not None])


def _simulate_errors(settings: ComparisonSettings, driver: Driver, draw: int) -> Floats:
    """[scenario, threshold, batch]: the Monte Carlo errors of net benefit in one draw."""
    benefits = compute_net_monetary_benefits(settings, driver.run_one(draw))
    return np.stack([benefit.errors[-1] for benefit in benefits if benefit.errors is not None])


def _subtract_from_best(values: Floats, best: Integers) -> Floats:
    """For [scenario, threshold, any], with the position of the `best` at each threshold."""
    return values[best, np.arange(len(best))] - values


def _round_up(count: float) -> int:
    """To two significant digits."""
    step = 10 ** max(0, math.floor(math.log10(count)) - 1)
    return int(math.ceil(count / step) * step)

"""Fits a model that has no cohort, by descending on a smooth estimate of its simulation.

Each round simulates the same people at one point, with the slope of every amount in each free
number. Optax finds the best point of that estimate nearby, and the next round starts there.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibration.fitting.curvature import Basin
from calibration.fitting.objective import (
    FreeModel,
    Loss,
    ObjectiveData,
    differentiate,
    split_inputs,
    sum_run,
    weigh_amounts,
)
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.search import SearchResult, search
from calibration.targets.sums import stack_amounts
from jaxsim import ModelError
from jaxsim.toolkit import Array, Floats, Mask
from jaxsim.toolkit.runs import Batch, InvalidDraws, Sampling, choose_engine, ignore_progress

MOST_ROUNDS = 30
_SETTLED = 0.5  # the log-likelihood that the last round may gain: a step of one standard error
_OTHER_SAMPLES = 8  # of people, whose spread is the Monte Carlo error
_HALVINGS = 5


class SimulatedAmounts:
    """Counts the lives that it simulates."""

    def __init__(self, problem: CalibrationProblem, sampling: Sampling) -> None:
        self.space, self.free, self.lives = (
            problem.space,
            FreeModel(problem.model, problem.space, problem.measures),
            0,
        )
        engine, self.people = choose_engine(problem.engine, self.free.scenarios), sampling.people
        self.simulator = engine.plan(
            engine.prepare(self.free.scenarios), self.free.varying, sampling
        )

    def simulate(
        self, point: Floats, sample: int = 0, towards: Floats | None = None
    ) -> Floats | None:
        """[window, amount], or None where a number is invalid. A `sample` has its own people.

        With `towards`, the lives at `point` are weighted to stand for those there, to first order.
        """
        free, batch, parts = self.free, self._build_batch(point, sample, towards), []
        runs = self.simulator.simulate(batch, ignore_progress)
        for (_, run), sums, outcomes in zip(runs, free.sums, free.outcomes, strict=False):
            self.lives += self.people
            if isinstance(run, InvalidDraws):
                return None
            parts += (
                [] if sums is None else [sum_run(np, sums, run, outcomes, None, is_observed=True)]
            )
        amounts: Floats = stack_amounts(np, parts)[..., 0]
        return amounts if np.isfinite(amounts).all() else None

    def explain_invalid(self, point: Floats) -> str | None:
        batch = self._build_batch(point, 0, None)
        for name, run in self.simulator.simulate(batch, ignore_progress):
            if isinstance(run, InvalidDraws):
                return self.simulator.explain(name, batch)[0]
        return None

    def find_smooth(self) -> Mask:
        """The numbers whose slopes likelihood ratios give."""
        smooth: frozenset[str] = getattr(self.simulator, "smooth_inputs", frozenset())
        quantities = zip(self.free.inputs, self.space.quantities, strict=True)
        return np.array(
            [name in smooth for (name, _), quantity in quantities for _ in quantity.labels]
        )

    def _build_batch(self, point: Floats, sample: int, towards: Floats | None) -> Batch:
        def read(numbers: Floats) -> dict[str, Floats]:
            values = self.space.values
            return split_inputs(
                np, self.free.inputs, values.evaluate(np, numbers[:, None]) + values.held[:, None]
            )

        inputs, there = read(point), read(point if towards is None else towards)
        changes = {name: np.nan_to_num(there[name] - inputs[name]) for name in inputs}
        by_scenario = [
            {s: {n: x[n] for n in names} for s, names in self.free.varying.items()}
            for x in (inputs, changes)
        ]
        return Batch(
            np.array([max(sample, 1)]),
            by_scenario[0],
            np.ones(1, bool),
            shares_luck=not sample,
            changes=by_scenario[1] if self.find_smooth().any() else None,
        )


class _Estimate(NamedTuple):
    """Of the amounts near a point. Those above 0 change in proportion, and so stay above."""

    point: Floats
    amounts: Floats  # [window, amount]
    slopes: Floats  # [window, amount, number], of the logarithm where `is_positive`
    is_positive: Mask
    reach: Floats  # [number]: how far it is trusted


@jax.jit
def _evaluate(data: ObjectiveData, estimate: _Estimate, points: Array) -> tuple[Array, ...]:
    def compute_losses(numbers: Array) -> tuple[Array, tuple[Array, ...]]:
        away = numbers - estimate.point[:, None]
        change, here = estimate.slopes @ away, estimate.amounts[..., None]
        is_positive = estimate.is_positive[..., None]
        amounts = jnp.where(is_positive, here * jnp.exp(is_positive * change), here + change)
        loss, parts = weigh_amounts(data, numbers, amounts, jnp.ones(len(points), bool))
        return loss + ((away / estimate.reach[:, None]) ** 2).sum(axis=0) / 2, parts

    return differentiate(compute_losses, points)


class EstimatedLoss(Loss):
    def __init__(self, problem: CalibrationProblem, estimate: _Estimate) -> None:
        self.space, self.width, self.likelihood, self.estimate = (
            problem.space,
            1,
            problem.likelihood,
            estimate,
        )
        self.data = ObjectiveData(
            (), self.space.values, (), problem.measures.ratios, self.likelihood
        )

    def explain_invalid(self, point: Floats) -> str | None:
        return None

    def _evaluate(self, points: Floats) -> tuple[Array, ...]:
        evaluation: tuple[Array, ...] = _evaluate(self.data, self.estimate, points)
        return evaluation


class SimulatedFit(NamedTuple):
    loss: EstimatedLoss
    arrival: SearchResult
    is_idle: Mask
    lives: int
    monte_carlo_share: float  # the most, of the variance of any number


def fit_by_simulation(
    problem: CalibrationProblem,
    sampling: Sampling,
    method: str,
    iterations: int,
    progress: Callable[[float], None],
) -> SimulatedFit:
    space, simulation = problem.space, SimulatedAmounts(problem, sampling)
    point = space.draw_starts(2, np.random.default_rng(0))[0]
    if (amounts := simulation.simulate(point)) is None:
        raise ModelError(
            f"{problem.measures.scenario.origin}: at the start, {simulation.explain_invalid(point)}"
        )
    steps, anywhere = space.unit / 6, np.full(len(point), np.inf)
    for rounds in range(1, min(iterations, MOST_ROUNDS) + 1):
        estimate = _estimate(simulation, point, amounts, steps)
        loss = EstimatedLoss(problem, estimate)
        here = loss(point[None])
        problem.targets.refuse_undefined(here.defined[0], ". More --people may find some")
        if (is_idle := here.gradient[0] == 0).all():
            raise ModelError(
                f"{problem.measures.scenario.origin}: no target responds to anything that is free"
            )
        [arrival] = search(loss, point[None], method, iterations, lambda _: None)
        gain = float(here.loss[0]) - arrival.basin.loss
        progress(1 - 0.8**rounds)
        if gain < _SETTLED or not (
            step := _step(problem, simulation, estimate, arrival.basin.point, method, iterations)
        ):
            break
        (point, amounts), steps = (
            step,
            np.clip(2 * arrival.basin.se, space.unit / 100, space.unit / 3),
        )
    loss, basin, share = _add_monte_carlo_error(
        problem, simulation, estimate._replace(reach=anywhere), method, iterations
    )
    # What is left after a round that could not gain lies within the noise of the simulation.
    is_settled = gain < _SETTLED + len(point) * share * _OTHER_SAMPLES
    basin = basin if is_settled else replace(basin, left=gain)
    return SimulatedFit(loss, SearchResult(basin, rounds), is_idle, simulation.lives, share)


def _estimate(
    simulation: SimulatedAmounts, point: Floats, amounts: Floats, steps: Floats
) -> _Estimate:
    """A slope is by likelihood ratios where it can be, or else from a step with shared luck."""
    space, moved, is_smooth = simulation.space, [], simulation.find_smooth()
    steps = np.where(point + steps > space.most, -steps, steps)
    for number, step in enumerate(np.diag(steps)):
        if (
            is_smooth[number]
            and (there := simulation.simulate(point, 0, point + step / 1000)) is not None
        ):
            steps[number] /= 1000
        elif (there := simulation.simulate(point + step)) is None:
            there, steps[number] = simulation.simulate(point - step), -steps[number]
        moved.append(amounts if there is None else there)
    others = np.stack(moved, axis=-1)
    is_positive = (amounts > 0) & (others > 0).all(axis=-1)
    ratios = np.where(
        is_positive[..., None], others / np.where(is_positive, amounts, 1)[..., None], 1
    )
    slopes = np.where(is_positive[..., None], np.log(ratios), others - amounts[..., None]) / steps
    return _Estimate(point, amounts, slopes, is_positive, np.full(len(point), np.inf))


def _step(
    problem: CalibrationProblem,
    simulation: SimulatedAmounts,
    estimate: _Estimate,
    best: Floats,
    method: str,
    iterations: int,
) -> tuple[Floats, Floats] | None:
    """A better point and its amounts. Where the estimate misleads, it is trusted less far."""

    def measure(point: Floats, amounts: Floats) -> float:
        return float(
            EstimatedLoss(problem, estimate._replace(point=point, amounts=amounts))(
                point[None]
            ).loss[0]
        )

    unit, before = problem.space.unit, measure(estimate.point, estimate.amounts)
    for _ in range(_HALVINGS):
        if (amounts := simulation.simulate(best)) is not None and measure(best, amounts) < before:
            return best, amounts
        gain = before - float(EstimatedLoss(problem, estimate)(best[None]).loss[0])
        reach = unit * np.linalg.norm((best - estimate.point) / unit) / np.sqrt(4 * max(gain, 1e-9))
        nearer = EstimatedLoss(problem, estimate._replace(reach=reach))
        best = search(nearer, estimate.point[None], method, iterations, lambda _: None)[
            0
        ].basin.point
    return None


def _add_monte_carlo_error(
    problem: CalibrationProblem,
    simulation: SimulatedAmounts,
    estimate: _Estimate,
    method: str,
    iterations: int,
) -> tuple[EstimatedLoss, Basin, float]:
    """Other people give the amounts anew. The fit is to their mean, and each pulls it some way."""
    others = (
        simulation.simulate(estimate.point, sample) for sample in range(1, 1 + _OTHER_SAMPLES)
    )
    samples = [estimate.amounts, *(amounts for amounts in others if amounts is not None)]
    loss = EstimatedLoss(problem, estimate._replace(amounts=np.mean(samples, axis=0)))
    basin = search(loss, estimate.point[None], method, iterations, lambda _: None)[0].basin
    pulls = np.array(
        [
            EstimatedLoss(problem, estimate._replace(amounts=x))(basin.point[None]).gradient[0]
            for x in samples
        ]
    )
    shifts = (
        (pulls - pulls.mean(axis=0))
        @ basin.factor
        @ basin.factor.T
        / np.sqrt(len(samples) * max(len(samples) - 1, 1))
    )
    factor = np.linalg.qr(np.vstack([basin.factor.T, shifts])).R.T
    share = float(((shifts**2).sum(axis=0) / (factor**2).sum(axis=1)).max())
    return loss, replace(basin, factor=factor * np.sign(factor.diagonal())), share

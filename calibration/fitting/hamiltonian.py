"""A short run of Hamiltonian Monte Carlo, for a fit that the normal approximation does not suit.

Many chains move in step through the objective that the descent compiled, for a fixed number of its
calls. The No-U-Turn sampler of `posterior` is more thorough, but takes too long to run unasked.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from calibration.fitting.curvature import Basin
from calibration.fitting.descent import Progress
from calibration.fitting.objective import Objective
from jaxsim.toolkit import Floats

_TUNING_CALLS = (100, 200, 300, 400, 200)  # the metric is estimated anew between these windows
_SAMPLING_CALLS = 2_400
_FEWEST_CHAINS, _MOST_CHAINS, _CELLS_PER_CALL = 8, 128, 20_000
_MOST_STEPS = 64  # of one trajectory
_ACCEPTANCE = 0.85


class _State(NamedTuple):
    """Each has the chains on its first axis."""

    position: Floats  # in logits, where a number has bounds
    energy: Floats
    gradient: Floats
    point: Floats


def sample_briefly(
    objective: Objective, basin: Basin, random: np.random.Generator, progress: Progress
) -> Floats:
    """[chain, sample, number], from chains that start at the optimum."""
    chains = _Chains(objective, basin, random)
    total, done = sum(_TUNING_CALLS) + _SAMPLING_CALLS, 0
    for window, calls in enumerate(_TUNING_CALLS, start=1):
        states = chains.run(calls, is_tuning=True)
        if window < len(_TUNING_CALLS):
            chains.fit_metric(states)
        progress((done := done + calls) / total)
    states = []
    for _ in range(8):
        states += chains.run(_SAMPLING_CALLS // 8, is_tuning=False)
        progress((done := done + _SAMPLING_CALLS // 8) / total)
    return np.stack([state.point for state in states], axis=1)


class _Chains:
    def __init__(self, objective: Objective, basin: Basin, random: np.random.Generator) -> None:
        count = int(np.clip(_CELLS_PER_CALL // objective.cells, _FEWEST_CHAINS, _MOST_CHAINS))
        self.objective, self.space, self.random = copy.copy(objective), objective.space, random
        self.objective.width = count
        # Just inside the bounds, where the model is as valid as at the optimum itself.
        start = self.space.to_logits(basin.point, basin.se / 100)
        self.state = self._evaluate(np.tile(start, (count, 1)))
        slope = self.space.compute_logit_slope(self.space.to_logits(basin.point, basin.se))
        self.factor = basin.factor / slope[:, None]  # times its transpose, the inverse metric
        self.step, self.length = 0.1, 1.0

    def run(self, calls: int, *, is_tuning: bool) -> list[_State]:
        states = []
        while calls > 0:
            most = min(_MOST_STEPS, self.length / self.step)
            steps = int(np.ceil(most * self.random.uniform(0.5, 1)))
            acceptance = self._move(steps)
            if is_tuning:
                self.step *= np.exp(acceptance - _ACCEPTANCE)
            states.append(self.state)
            calls -= steps
        return states

    def fit_metric(self, states: list[_State]) -> None:
        """The geometric mean of the positions' covariance and the inverse of the gradients'.

        The gradients show the narrow directions, which turn as a ridge bends.
        """
        positions = np.concatenate([state.position for state in states])
        gradients = np.concatenate([state.gradient for state in states]) @ self.factor
        positions = np.linalg.solve(self.factor, (positions - positions.mean(axis=0)).T).T
        # Few samples of many numbers say little, so the metric so far counts for some too.
        count, size = positions.shape
        spread, stiffness = (
            (sample.T @ sample + size * np.eye(size)) / (count + size)
            for sample in (positions, gradients)
        )
        root = _raise_to_power(stiffness, -0.5)
        change = _raise_to_power(
            root @ _raise_to_power(_compute_sandwich(spread, stiffness), 0.5) @ root, 0.5
        )
        self.factor = self.factor @ change
        widest = np.linalg.eigvalsh(np.linalg.solve(change, np.linalg.solve(change, spread).T))[-1]
        self.length = 2 * np.sqrt(widest)

    def _move(self, steps: int) -> float:
        """One trajectory of every chain, and the mean chance of its acceptance."""
        first = state = self.state
        # Steps of several sizes let a chain leave a place that is narrower than the rest.
        step = self.step * np.exp(self.random.uniform(-1, 0.3, (len(first.energy), 1)))
        initial = momentum = self.random.normal(size=first.position.shape)
        is_valid = np.ones(len(first.energy), bool)
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum - step / 2 * (state.gradient @ self.factor)
                state = self._evaluate(state.position + step * momentum @ self.factor.T)
                momentum = momentum - step / 2 * (state.gradient @ self.factor)
                is_valid &= np.isfinite(state.energy)
            gain = first.energy - state.energy + (initial**2 - momentum**2).sum(axis=1) / 2
            chance = np.where(is_valid, np.nan_to_num(np.exp(np.minimum(gain, 0))), 0.0)
        accepted = self.random.random(len(chance)) < chance
        pairs = zip(state, first, strict=True)
        self.state = _State(*(np.where(accepted, new.T, old.T).T for new, old in pairs))
        return float(chance.mean())

    def _evaluate(self, position: Floats) -> _State:
        space, share = self.space, expit(position)
        point = np.where(space.is_bounded, space.lower + space.width * share, position)
        evaluated = self.objective(point)
        stretch = space.is_bounded * (log_expit(position) + log_expit(-position))
        gradient = evaluated.gradient * space.compute_logit_slope(position)
        gradient = gradient + space.is_bounded * (2 * share - 1)
        gradient = np.where(np.isfinite(evaluated.loss)[:, None], gradient, 0.0)
        return _State(position, evaluated.loss - stretch.sum(axis=1), gradient, point)


def _compute_sandwich(filling: Floats, outer: Floats) -> Floats:
    root = _raise_to_power(outer, 0.5)
    return root @ filling @ root


def _raise_to_power(matrix: Floats, exponent: float) -> Floats:
    """Of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent) @ vectors.T

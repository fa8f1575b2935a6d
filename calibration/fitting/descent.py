"""Many descents at once, with Optax's L-BFGS or Adam under `vmap`.

Optax gives the directions. The line search is our own, because Optax's would compile the engine
again for each place that calls it and make every start wait for the slowest. Here each evaluation
moves every start on, and a point at which a probability is invalid is simply a step too long.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsim.toolkit import Array, Floats, Integers

# From points [start, number] to their losses and gradients.
LossFunction: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
Progress: TypeAlias = Callable[[float], None]

_SETTLED = 1e-7  # a gain in log-likelihood that is none
_CALM_STEPS = 4
_MEMORY = 100
_ARMIJO, _WOLFE = 1e-4, 0.9
_FAIR_TRIALS, _MOST_TRIALS = 10, 30
_ADAM_RATE, _ADAM_PATIENCE = 0.05, 50


class DescentResult(NamedTuple):
    points: Floats
    losses: Floats
    steps: Integers


def _build_transformation(method: str, size: int) -> Any:
    if method == "adam":
        return optax.scale_by_adam(b2=0.99)
    return optax.scale_by_lbfgs(min(_MEMORY, 2 * size + 5))


@partial(jax.jit, static_argnums=0)
def _build_blank(method: str, points: Array) -> Any:
    return jax.vmap(_build_transformation(method, points.shape[1]).init)(points)


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def _compute_directions(
    method: str, state: Any, points: Array, gradients: Array, moved: Array, forget: Array
) -> tuple[Array, Any]:
    """Only the starts that have `moved` learn from their gradient."""
    transformation = _build_transformation(method, points.shape[1])

    def one(old: Any, point: Array, gradient: Array, moved: Array, forget: Array) -> Any:
        old = jax.tree.map(partial(jnp.where, forget), transformation.init(point), old)
        uphill, new = transformation.update(gradient, old, point)
        return -uphill, jax.tree.map(partial(jnp.where, moved), new, old)

    return jax.vmap(one)(state, points, gradients, moved, forget)


def run_lbfgs(
    loss_of: LossFunction, points: Floats, iterations: int, progress: Progress
) -> DescentResult:
    """Each step meets the weak Wolfe conditions, which bisection finds."""
    count = len(points)
    state, (losses, gradients) = _build_blank("lbfgs", points), loss_of(points)
    moved, forget, running = np.ones(count, bool), np.zeros(count, bool), np.isfinite(losses)
    steps, trials, calm = np.zeros((3, count), int)
    length, short, long = np.zeros((3, count))
    directions = np.zeros_like(points)
    while running.any():
        if moved.any():
            new, state = _compute_directions("lbfgs", state, points, gradients, moved, forget)
            directions[moved] = np.nan_to_num(np.asarray(new)[moved], posinf=0, neginf=0)
            length[moved] = 1 / np.maximum(1, np.abs(directions[moved]).max(axis=1))
            short[moved], long[moved], trials[moved] = 0, np.inf, 0
        tried = points + (running * length)[:, None] * directions
        new_losses, new_gradients = loss_of(tried)
        slope = (directions * gradients).sum(axis=1)
        is_lower = new_losses <= losses + _ARMIJO * length * np.minimum(slope, 0)
        is_flatter = (directions * new_gradients).sum(axis=1) >= _WOLFE * slope
        moved = running & is_lower & (is_flatter | (trials >= _FAIR_TRIALS))
        forget = moved & ~is_flatter  # such a step would spoil the estimate of curvature

        calm[moved] = (calm[moved] + 1) * (losses[moved] - new_losses[moved] < _SETTLED)
        points = np.where(moved[:, None], tried, points)
        gradients = np.where(moved[:, None], new_gradients, gradients)
        losses = np.where(moved, new_losses, losses)
        steps, trials = steps + moved, trials + ~moved
        running &= (calm < _CALM_STEPS) & (trials < _MOST_TRIALS) & (steps < iterations)

        short, long = np.where(is_lower, length, short), np.where(is_lower, long, length)
        between = np.where(short > 0, (short + long) / 2, long / 4)
        length = running * np.where(np.isinf(long), 4 * length, between)
        progress(float(np.where(running, steps / (steps + 200), 1).mean()))
    return DescentResult(points, losses, steps)


def run_adam(
    loss_of: LossFunction, points: Floats, iterations: int, progress: Progress
) -> DescentResult:
    """The rate halves at an invalid point, and whenever the loss stops falling."""
    count = len(points)
    state, (losses, gradients) = _build_blank("adam", points), loss_of(points)
    best = DescentResult(points.copy(), losses.copy(), np.zeros(count, int))
    running, rate, earlier = np.isfinite(losses), np.full(count, _ADAM_RATE), losses
    for step in range(1, iterations + 1):
        directions, state = _compute_directions("adam", state, points, gradients, running, ~running)
        tried = points + rate[:, None] * np.where(running[:, None], directions, 0.0)
        losses, new_gradients = loss_of(tried)
        is_valid, is_best = np.isfinite(losses), losses < best.losses
        points = np.where(is_valid[:, None], tried, points)
        gradients = np.where(is_valid[:, None], new_gradients, gradients)
        best.points[is_best], best.losses[is_best] = tried[is_best], losses[is_best]
        best.steps[running] = step
        rate[~is_valid] /= 2
        if step % _ADAM_PATIENCE == 0:
            rate[best.losses >= earlier - _ADAM_PATIENCE * _SETTLED] /= 2
            running, earlier = running & (rate > _ADAM_RATE / 1000), best.losses.copy()
        progress(float(np.where(running, step / iterations, 1).mean()))
        if not running.any():
            break
    return best


METHODS = {"lbfgs": run_lbfgs, "adam": run_adam}

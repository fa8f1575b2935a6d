"""Samples the posterior with BlackJAX's No-U-Turn sampler."""

from collections.abc import Sequence
from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from scipy.special import ndtri
from scipy.stats import rankdata

from calibration.fitting.curvature import Basin
from calibration.fitting.descent import Progress
from calibration.fitting.objective import Objective, ObjectiveData, compute_losses
from jaxsim.toolkit import Array, Floats

CHAINS = 4
_ACCEPTANCE = 0.9
_RIVAL = 5.0  # the most log-likelihood by which an optimum may trail, for chains to start at it


class Posterior(NamedTuple):
    points: Floats  # [sample, number], chain after chain
    r_hat: Floats
    ess: Floats
    divergences: int


def sample(
    objective: Objective,
    optima: Sequence[Basin],
    samples: int,
    random: np.random.Generator,
    progress: Progress,
) -> Posterior:
    """`samples` in each chain, after as many to tune it. Chains start at the rival optima in turn.

    They move in logits, decorrelated by the Laplace covariance, so a diagonal metric will do.
    """
    space, best = objective.space, optima[0]

    centre = space.to_logits(best.point, best.se)
    factor = best.factor / space.compute_logit_slope(centre)[:, None]

    def point_of(position: Array) -> tuple[Array, Array]:
        """And the log of the Jacobian."""
        free = centre + factor @ position
        bounded = space.lower + space.width * jax.nn.sigmoid(free)
        stretch = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return jnp.where(space.is_bounded, bounded, free), (space.is_bounded * stretch).sum()

    @jax.jit
    def chain(data: ObjectiveData, key: Array, first: Array) -> tuple[Array, Array]:
        @jax.jit  # so that the engine is traced once
        def log_density(position: Array) -> Array:
            point, stretch = point_of(position)
            loss, (valid, *_) = compute_losses(objective.shape, data, point[:, None])
            return jnp.where(valid[0], stretch - loss[0], -jnp.inf)

        tuning_key, key = jax.random.split(key)
        tuning = blackjax.window_adaptation(
            blackjax.nuts,
            log_density,
            target_acceptance_rate=_ACCEPTANCE,
            adaptation_info_fn=get_filter_adapt_info_fn(),
        )
        (state, tuned), _ = tuning.run(tuning_key, first, min(samples, 1000))
        kernel = blackjax.nuts(log_density, **tuned)

        def step(state: Array, key: Array) -> Array:
            state, info = kernel.step(key, state)
            return state, (point_of(state.position)[0], info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(key, samples))[1]

    rivals = [basin for basin in optima if basin.loss < best.loss + _RIVAL]
    chains, divergences = [], 0
    for number in range(CHAINS):
        rival = rivals[number % len(rivals)]
        first = np.linalg.solve(factor, space.to_logits(rival.point, rival.se) - centre)
        moved = first + random.normal(size=len(centre)) / 2
        if np.isfinite(objective(np.asarray(point_of(moved)[0])[None]).loss[0]):
            first = moved
        points, diverged = chain(objective.data, jax.random.key(random.integers(2**31)), first)
        chains.append(np.asarray(points))
        divergences += int(np.sum(np.asarray(diverged)))
        progress((number + 1) / CHAINS)
    return Posterior(np.concatenate(chains), *measure_mixing(np.array(chains)), divergences)


def measure_mixing(chains: Floats) -> tuple[Floats, Floats]:
    """R-hat and the effective sample size of [chain, sample, number], by ranks in split chains."""
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    ranks = rankdata(halves.reshape(-1, halves.shape[2]), axis=0)
    scores = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    measures = blackjax.diagnostics.potential_scale_reduction, blackjax.ess
    r_hat, ess = (np.asarray(jax.jit(measure)(scores)).reshape(-1) for measure in measures)
    return np.nan_to_num(r_hat, nan=np.inf), np.nan_to_num(ess)

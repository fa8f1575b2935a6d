"""What happens to a cohort as a row begins, and takes no time: forced moves and procedures.

Arrays are [cohort, state or move, time in state, draw].
"""

import numpy as np

from jaxsim.arrays import Array, Namespace
from jaxsim.engines.cohort.sums import sum_by
from jaxsim.passes.layout import ForcedFields, ProcedureFields, RowReader


def force_moves(
    xp: Namespace, shares: Array, forced: ForcedFields, row: RowReader
) -> tuple[Array, Array]:
    """The shares afterwards, and the flow along each move."""
    (sources, targets), (_, states, times, _) = np.array(forced.moves).T, shares.shape
    flows = shares[:, sources] * row[forced.holds]
    is_new = (np.arange(times) == 0)[None, None, :, None]
    keeps_clock = np.array(forced.keeps_clock)[None, :, None, None]
    arriving = xp.where(keeps_clock, flows, flows.sum(axis=2, keepdims=True) * is_new)
    return shares - sum_by(sources, states, flows) + sum_by(targets, states, arriving), flows


def apply_results(
    shares: Array, treated: Array, successes: Array, procedure: ProcedureFields
) -> Array:
    failed, succeeded = (
        sum_by(targets, shares.shape[1], flows)
        for targets, flows in zip(procedure.targets, (treated - successes, successes), strict=True)
    )
    return shares - treated + failed + succeeded


def find_share_served(
    xp: Namespace, demand: Array, weight: Array, capacity: Array, priority: Array | None
) -> Array:
    """Of the shares in `demand`. The highest priority goes first, and those who tie share."""

    def count(shares: Array) -> Array:
        return (weight * shares.sum(axis=(1, 2))).sum(axis=0)

    def serve(places: Array, people: Array) -> Array:
        is_enough = places >= people
        return xp.where(is_enough, 1.0, places / xp.where(is_enough, 1.0, people))[None, None, None]

    if priority is None:
        return serve(capacity, count(demand))
    draws = demand.shape[-1]
    flat = xp.broadcast_to(priority, demand.shape).reshape(-1, draws)
    order = xp.argsort(-flat, axis=0)
    queue = xp.take_along_axis((demand * weight[:, None, None]).reshape(-1, draws), order, axis=0)
    served = (xp.cumsum(queue, axis=0) <= capacity[None]).sum(axis=0, keepdims=True)
    marginal = xp.take_along_axis(order, xp.minimum(served, len(flat) - 1), axis=0)
    lowest = xp.take_along_axis(flat, marginal, axis=0)[None, None]
    is_before, is_tied = priority > lowest, priority == lowest
    left = xp.maximum(capacity - count(demand * is_before), 0.0)
    return is_before + is_tied * serve(left, count(demand * is_tied)) + 0 * priority

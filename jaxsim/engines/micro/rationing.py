"""Shares a capacity among everyone in a replication who comes forward.

It is systematic sampling. Lanes stand in a queue, and one random offset gives each lane a whole
number of places, so that the total is the capacity to within one simulated person. A lane's places
go to consecutive people from a random one on. Everyone has the same chance.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.micro.tiles import DEPTH, LANES, Tiles
from jaxsim.sampling.streams import Purpose

_DEPTH = np.arange(DEPTH, dtype=np.uint32)[None, :, None]


def allocate_capacity(
    is_demanding: Array,
    capacity: Array,
    sampling_weight: Array,
    tiles: Tiles,
    row: Array,
    procedure: int,
) -> Array:
    """Who of `is_demanding` [tile, position] is treated. `tiles` is one whole replication."""
    bits = is_demanding.astype(jnp.uint32).reshape(-1, DEPTH, LANES) << _DEPTH
    queue = bits.sum(axis=1, dtype=jnp.uint32)
    demand = (_count(queue).sum(axis=1) * sampling_weight).sum()

    def rationed() -> Array:
        turn, offset = tiles.draw_uniforms(Purpose.QUEUE + 2 * procedure, row, LANES)
        return _choose_from_queue(queue, capacity / demand, turn, (offset[0, 0] + 0.5) / 2**31)

    chosen = jax.lax.cond(capacity >= demand, lambda: queue, rationed)
    return ((chosen[:, None] >> _DEPTH) & 1 == 1).reshape(is_demanding.shape)


def _choose_from_queue(queue: Array, probability: Array, turn: Array, offset: Array) -> Array:
    """`queue` and the result have a bit for each person of each [tile, lane]."""
    waiting = _count(queue)
    within = jnp.cumsum(waiting, axis=1)
    ends = within + (jnp.cumsum(within[:, -1]) - within[:, -1])[:, None]
    before, after = (
        jnp.floor(probability * position + offset).astype(jnp.int32)
        for position in (ends - waiting, ends)
    )
    first = (turn * (waiting / 2**31)).astype(jnp.int32)
    last = first + after - before

    def among_first(count: Array) -> Array:
        width = jnp.zeros_like(queue)
        for step in (16, 8, 4, 2, 1):  # a binary search
            ahead = _count(queue & ((1 << (width + step)) - 1))
            width = jnp.where(ahead <= count, width + step, width)
        return queue & ((1 << width) - 1)

    return (among_first(last) ^ among_first(first)) | among_first(last - waiting)


def _count(bits: Array) -> Array:
    return jax.lax.population_count(bits).astype(jnp.int32)

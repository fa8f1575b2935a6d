"""Counts people by adding words in which each state, or other column, has five bits."""

import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.micro.tiles import DEPTH, GROUPS, LANES

BITS, PER_WORD = 5, 6
MOST_COLUMNS = 24
NOBODY = np.uint32(255)
_EVERY_OTHER = np.uint32(0b11111_00000_11111_00000_11111)


def encode_column(column: Array) -> Array:
    """A person's code is the shift that counts them."""
    return np.uint32(BITS) * (np.uint32(column) if isinstance(column, int) else column)


def sum_by_lane(values: Array) -> Array:
    """Sum [tile, position] to [tile, lane]."""
    return values.reshape(-1, DEPTH, LANES).sum(axis=1, dtype=values.dtype)


def sum_by_group(lanes: Array) -> Array:
    """Sum [..., lane] to [..., group]."""
    return lanes.reshape(*lanes.shape[:-1], GROUPS, -1).sum(axis=-1, dtype=lanes.dtype)


def tally(code: Array, columns: int) -> Array:
    """[word, tile, lane]. A shift past the word gives 0, or sets a spare top bit."""
    shifts = (code - encode_column(first) for first in range(0, columns, PER_WORD))
    return jnp.stack([sum_by_lane(np.uint32(1) << shift) for shift in shifts])


def unpack_counts(words: Array, columns: int) -> Array:
    """Tallies [..., word, tile, lane] to counts [..., column, tile, group]."""
    # With a free field on its left, a count has room for the sum of a group.
    halves = [sum_by_group((words >> np.uint32(BITS * odd)) & _EVERY_OTHER) for odd in (0, 1)]
    counts = []
    for column in range(columns):
        word, field = divmod(column, PER_WORD)
        counts.append(halves[field % 2][..., word, :, :] >> encode_column(field - field % 2))
    return jnp.stack(counts, axis=-3).astype(jnp.uint8)

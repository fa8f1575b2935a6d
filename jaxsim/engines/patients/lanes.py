"""Sums down the lanes of a tile. Each takes a pass over the people, so counts share passes."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import jax
import jax.numpy as jnp

from jaxsim.arrays import Array

_BITS, _PER_WORD = 8, 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaneSums:
    """They are unpacked only after the last row, as XLA is slow to join small arrays."""

    reals: list[Array]
    words: list[Array]
    is_count: tuple[bool, ...] = field(metadata={"static": True})

    def unpack(self) -> Array:
        """[row, value, tile, lane]."""
        reals = iter(self.reals)
        counts = ((word >> _BITS * n) & 0xFF for word in self.words for n in range(_PER_WORD))
        return jnp.stack(
            [next(counts if c else reals).astype(float) for c in self.is_count], axis=1
        )


def sum_lanes(values: Sequence[Array]) -> LaneSums:
    """Truths and whole numbers are counts, which are 3 at most."""
    is_count = tuple(not jnp.issubdtype(value.dtype, jnp.floating) for value in values)
    counts = [value.astype(jnp.uint32) for value in itertools.compress(values, is_count)]
    words = [
        reduce(
            operator.or_, (count << _BITS * n for n, count in enumerate(counts[first:][:_PER_WORD]))
        )
        for first in range(0, len(counts), _PER_WORD)
    ]
    reals = [value.sum(axis=1) for value, c in zip(values, is_count, strict=True) if not c]
    return LaneSums(reals, [word.sum(axis=1, dtype=jnp.uint32) for word in words], is_count)

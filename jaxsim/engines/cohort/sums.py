"""Sums over states and moves, for arrays [cohort, entry, ..., draw].

XLA runs slices, selects and additions along the draws, and fuses them with their neighbours. It
takes gathers, scatters and reductions one number at a time, so those are left to large models.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Integers

Positions: TypeAlias = Sequence[int] | Integers
_MOST_UNROLLED = 64


def sum_by(groups: Positions, count: int, values: Array) -> Array:
    """Entry n of `values` is added to group `groups[n]`, of `count`."""
    if _is_unrolled(values, count):
        return _sum_by_selecting(groups, count, lambda n: _take_entry(values, n))
    shape = (len(values), count, *values.shape[2:])
    if isinstance(values, np.ndarray):
        np.add.at((sums := np.zeros(shape)).swapaxes(0, 1), np.array(groups), values.swapaxes(0, 1))
        return sums
    return jnp.zeros(shape).at[:, np.array(groups)].add(values)


def sum_products_by(
    groups: Positions, count: int, factors: Array, shares: Array, subjects: Positions
) -> Array:
    """As `sum_by`, of entry n of `factors` times entry `subjects[n]` of `shares`, over all times.

    Both are [cohort, entry, times in state, draw], and the result lacks the times.
    """
    if factors.shape[2] == 1:
        shares = shares.sum(axis=2, keepdims=True)
    if shares.shape[2] == 1 and _is_unrolled(factors, count):
        if each := _find_common_subjects(groups, count, subjects):
            grid = factors.reshape(len(factors), count, len(each), -1)
            return reduce(jnp.add, (shares[:, s] * grid[:, :, n] for n, s in enumerate(each)))
        sums = _sum_by_selecting(
            groups, count, lambda n: _take_entry(shares, subjects[n]) * _take_entry(factors, n)
        )
        return sums[:, :, 0]
    return sum_by(groups, count, (shares[:, np.array(subjects)] * factors).sum(axis=2))


def find_least(values: Array) -> Array:
    """[cohort, draw], from [cohort, entry, times in state, draw]. NaN wins."""
    if values.shape[2] == 1 and _is_unrolled(values):
        return reduce(jnp.minimum, (_take_entry(values, n) for n in range(values.shape[1])))[
            :, 0, 0
        ]
    return values.min(axis=(1, 2))


def _is_unrolled(values: Array, count: int = 0) -> bool:
    return not isinstance(values, np.ndarray) and max(values.shape[1], count) <= _MOST_UNROLLED


def _find_common_subjects(groups: Positions, count: int, subjects: Positions) -> list[int]:
    """Those that each group has in turn, if so. A select would work out every group for each."""
    each = list(subjects[: len(subjects) // count])
    grid = [(group, subject) for group in range(count) for subject in each]
    return each if grid == list(zip(groups, subjects, strict=True)) else []


def _take_entry(values: Array, position: int) -> Array:
    return jax.lax.slice_in_dim(values, position, position + 1, axis=1)


def _sum_by_selecting(groups: Positions, count: int, entry: Callable[[int], Array]) -> Array:
    sums: Array = 0.0
    for group in sorted(set(groups)):
        total = reduce(jnp.add, (entry(n) for n, its in enumerate(groups) if its == group))
        sums = jnp.where(
            (np.arange(count) == group).reshape(-1, *[1] * (total.ndim - 2)), total, sums
        )
    return sums

"""Arrays whose axes have numbers, and the moves of a cohort along them.

The engine runs this on numbers, and the workbook on formulas.
"""

import operator
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from jaxsim.arrays import Array, Namespace
from jaxsim.passes.tensor.model import Passage, Transition

_MOST_UNROLLED = 12  # levels. XLA fuses slices and additions, but not reductions or scatters
_BRANCHES = -1000  # from here down, the axes that hold the branch taken in a deferred transition


@dataclass(eq=False, slots=True)
class Tensor:
    """`values` has its `axes` in rising order, and then the cohorts and the draws."""

    axes: tuple[int, ...]
    values: Array

    def __mul__(self, other: "Tensor") -> "Tensor":
        return combine(operator.mul, self, other)

    def __add__(self, other: "Tensor") -> "Tensor":
        return combine(operator.add, self, other)

    def __sub__(self, other: "Tensor") -> "Tensor":
        return combine(operator.sub, self, other)

    def align(self, axes: tuple[int, ...]) -> Array:
        """The values, with length 1 on those of the axes that it lacks."""
        return self.values if axes == self.axes else self.values[_index_new_axes(self.axes, axes)]

    def take(self, axis: int, level: int) -> "Tensor":
        if axis not in self.axes:
            return self
        position = self.axes.index(axis)
        values = self.values[(*[slice(None)] * position, level)]
        return Tensor(self.axes[:position] + self.axes[position + 1 :], values)

    def sum(self, axes: Collection[int]) -> "Tensor":
        """Over those of the axes that it has."""
        tensor = self
        for axis in [axis for axis in self.axes if axis in axes]:
            position = tensor.axes.index(axis)
            size = tensor.values.shape[position]
            if size <= (1 if isinstance(tensor.values, np.ndarray) else _MOST_UNROLLED):
                tensor = add_up(tensor.take(axis, level) for level in range(size))
            else:
                tensor = Tensor(
                    tensor.axes[:position] + tensor.axes[position + 1 :],
                    tensor.values.sum(axis=position),
                )
        return tensor


def combine(function: Callable[..., Array], *tensors: Tensor) -> Tensor:
    axes = _unite(*[tensor.axes for tensor in tensors])
    return Tensor(axes, function(*[tensor.align(axes) for tensor in tensors]))


@lru_cache(4096)
def _unite(*axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(sorted(set().union(*axes)))


@lru_cache(4096)
def _index_new_axes(own: tuple[int, ...], axes: tuple[int, ...]) -> tuple[slice | None, ...]:
    return tuple(slice(None) if axis in own else None for axis in axes)


def add_up(tensors: Iterable[Tensor]) -> Tensor:
    return reduce(operator.add, tensors)


def multiply(tensors: Iterable[Tensor]) -> Tensor:
    """The smallest first."""
    return reduce(operator.mul, sorted(tensors, key=lambda tensor: tensor.values.size))


def stack(xp: Namespace, axis: int, levels: Sequence[Tensor]) -> Tensor:
    others = _unite(*(level.axes for level in levels))
    axes = tuple(sorted((*others, axis)))
    parts = xp.broadcast_arrays(*(level.align(others) for level in levels))
    return Tensor(axes, xp.stack(parts, axis=axes.index(axis)))


class Mover:
    """`read` gives a factor, and `keep` hears of the shares after the transition along an axis."""

    def __init__(
        self,
        xp: Namespace,
        zero: Tensor,
        read: Callable[[int], Tensor],
        keep: Callable[[int, Tensor], Tensor],
    ) -> None:
        self.xp, self.zero, self.read, self.keep = xp, zero, read, keep

    def follow(self, shares: Tensor, passage: Passage) -> Tensor:
        shares = self._scale(shares, passage.chance)
        for transition in passage.transitions:
            axis, branches, is_deferred = transition
            if is_deferred:
                taken = [self._scale(shares, chance) for _, chance in branches]
                shares = stack(self.xp, _BRANCHES - axis, taken)
            else:
                shares = self.keep(axis, self.move(shares, transition))
        for axis, branches, _ in (t for t in passage.transitions if t.is_deferred):
            parts = [
                (shares.take(_BRANCHES - axis, n), to, None) for n, (to, _) in enumerate(branches)
            ]
            shares = self.keep(axis, self._gather(axis, parts))
        return shares

    def move(self, shares: Tensor, transition: Transition) -> Tensor:
        chances = [(to, None if x is None else self.read(x)) for to, x in transition.branches]
        return self._gather(transition.axis, [(shares, *branch) for branch in chances])

    def _scale(self, shares: Tensor, factor: int | None) -> Tensor:
        return shares if factor is None else shares * self.read(factor)

    def _gather(
        self, axis: int, branches: Sequence[tuple[Tensor, tuple[int, ...], Tensor | None]]
    ) -> Tensor:
        size = len(branches[0][1])
        if size > _MOST_UNROLLED and self.zero.values.dtype != object:
            return add_up(
                self._scatter(axis, x * chance if chance else x, np.array(to))
                for x, to, chance in branches
            )
        arriving: list[list[Tensor]] = [[] for _ in range(size)]
        for shares, targets, chance in branches:
            for level, target in enumerate(targets):
                if target >= 0:
                    flow = shares.take(axis, level)
                    arriving[target].append(flow * chance.take(axis, level) if chance else flow)
        return stack(self.xp, axis, [add_up(flows or [self.zero]) for flows in arriving])

    def _scatter(self, axis: int, flows: Tensor, targets: np.ndarray) -> Tensor:
        xp, position = self.xp, flows.axes.index(axis)
        sources = np.flatnonzero(targets >= 0)
        sources = sources[np.argsort(targets[sources], kind="stable")]
        moving = xp.moveaxis(flows.values, position, 0)
        arrived = xp.zeros(moving.shape)
        if xp is not np:
            arrived = arrived.at[targets[sources]].add(moving[sources], indices_are_sorted=True)
        elif len(sources):
            reached, firsts = np.unique(targets[sources], return_index=True)
            is_distinct = len(reached) == len(sources)
            arrived[reached] = (
                moving[sources] if is_distinct else np.add.reduceat(moving[sources], firsts)
            )
        return Tensor(flows.axes, xp.moveaxis(arrived, 0, position))

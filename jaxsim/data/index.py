"""Turns the key columns of a table into the row for every combination of keys."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import ModelError
from jaxsim.formula.sources import RowIndex

_CELLS_AT_ONCE = 1_000_000


class NumericKey(NamedTuple):
    """The band of each row."""

    lower: Floats
    upper: Floats
    is_plain_number: Mask


class TextKey(NamedTuple):
    """Row n covers the levels `choices[codes[n]]`."""

    choices: Sequence[tuple[str, ...]]
    codes: Integers


class _AxisCoverage(NamedTuple):
    """On one axis, row n covers `lengths[n]` of the `positions`, from `starts[n]` on."""

    positions: Integers
    starts: Integers
    lengths: Integers


Key: TypeAlias = NumericKey | TextKey
Axis: TypeAlias = Floats | Mapping[str, int]


class OverlapError(ModelError):
    def __init__(self, first: int, second: int) -> None:
        super().__init__("two rows overlap")
        self.rows = first, second


def extend_steps(keys: Sequence[Key]) -> list[Key]:
    """Let each plain number run up to the next key among the rows that share the other keys."""
    stepped = list(keys)
    for position, key in enumerate(keys):
        if isinstance(key, NumericKey):
            group = _group_rows([other for other in keys if other is not key], len(key.lower))
            lowers, rank = np.unique(key.lower, return_inverse=True)
            pairs, pair = np.unique(group * len(lowers) + rank, return_inverse=True)
            next_group, next_rank = np.divmod(np.append(pairs[1:], -1)[pair], len(lowers))
            following = np.where(next_group == group, lowers[next_rank], np.inf)
            upper = np.where(key.is_plain_number, following, key.upper)
            stepped[position] = key._replace(upper=upper)
    return stepped


def _group_rows(keys: Sequence[Key], rows: int) -> Integers:
    """A number for each row, which it shares with the rows that have the same keys."""
    group = np.zeros(rows, np.int64)
    for key in keys:
        for column in key if isinstance(key, NumericKey) else [key.codes]:
            codes, distinct = pd.factorize(column)
            group = pd.factorize(group * len(distinct) + codes)[0].astype(np.int64)
    return group


def build_index(keys: Sequence[Key], rows: int, *, extend: bool, sparse: int | None) -> RowIndex:
    """`sparse` is the key along which lacking rows are 0, as long as one row is there."""
    axes, covered = [], []
    for key in keys:
        axis, positions = _build_axis(key)
        axes.append(axis)
        covered.append(positions)
    gap = rows + 1
    grid = _fill_rows([len(axis) + 1 for axis in axes], covered, rows)
    if sparse is not None:
        grid[(grid == gap) & (grid != gap).any(axis=sparse, keepdims=True)] = rows
    if extend:
        for position, edges in enumerate(axes):
            if isinstance(edges, np.ndarray):
                axes[position], grid = _extend(edges, grid, position, gap)
    return RowIndex(tuple(axes), grid)


def _build_axis(key: Key) -> tuple[Axis, _AxisCoverage]:
    """A key's axis, and the positions on it that each row covers."""
    if isinstance(key, TextKey):
        texts = [level for choice in key.choices for level in choice]
        levels = {text: position for position, text in enumerate(dict.fromkeys(texts), start=1)}
        lengths = np.array([len(choice) for choice in key.choices])
        starts = np.cumsum(lengths) - lengths
        positions = np.array([levels[text] for text in texts])
        return levels, _AxisCoverage(positions, starts[key.codes], lengths[key.codes])
    # Rounded, so that the end of one band and the start of the next are the same edge.
    ends = np.stack([key.lower, key.upper])
    ends = np.where(np.abs(ends) < 1e4, np.round(np.clip(ends, -1e4, 1e4), 11), ends)
    edges = np.unique(ends)
    first, last = np.searchsorted(edges, ends)
    return edges, _AxisCoverage(np.arange(1, len(edges) + 1), first, last - first)


def _fill_rows(shape: list[int], covered: list[_AxisCoverage], rows: int) -> Integers:
    limits.refuse_above(limits.CELLS, math.prod(shape), "combinations of keys")
    grid = np.full(math.prod(shape), rows + 1, np.int32)
    for row, cell in _expand_rows(shape, covered, rows):
        np.minimum.at(grid, cell, row)
        if (overlaps := grid[cell] < row).any():
            second = row[overlaps].min()
            raise OverlapError(int(grid[cell[row == second]].min()), int(second))
    return grid.reshape(shape)


def _expand_rows(
    shape: list[int], covered: list[_AxisCoverage], rows: int
) -> Iterator[tuple[Integers, Integers]]:
    """Each row with each cell of the flat grid that it covers, in batches of whole rows."""
    sizes = math.prod((axis.lengths for axis in covered), start=np.ones(rows, np.int64))
    batches = np.flatnonzero(np.diff(np.cumsum(sizes) // _CELLS_AT_ONCE)) + 1
    for row in np.split(np.arange(rows, dtype=np.int32), batches):
        cell = np.zeros_like(row)
        for size, axis in zip(shape, covered, strict=True):
            lengths = axis.lengths[row]
            offset = np.repeat(axis.starts[row] - (np.cumsum(lengths) - lengths), lengths)
            offset += np.arange(len(offset))
            cell = np.repeat(cell * size, lengths) + axis.positions[offset]
            row = np.repeat(row, lengths)
        yield row, cell


def _extend(edges: Floats, grid: Integers, axis: int, gap: int) -> tuple[Floats, Integers]:
    """Fill the gaps along one axis with the nearest row. Between two rows, they meet halfway."""
    grid = np.moveaxis(grid, axis, -1)
    positions = np.arange(grid.shape[-1])
    before = np.maximum.accumulate(np.where(grid != gap, positions, 0), axis=-1)
    after = np.where(grid != gap, positions, positions[-1])
    after = np.minimum.accumulate(after[..., ::-1], axis=-1)[..., ::-1]
    has_before = np.take_along_axis(grid, before, -1) != gap
    has_after = np.take_along_axis(grid, after, -1) != gap
    bounds = np.concatenate([[-np.inf], edges, [np.inf]])
    between = has_before & has_after & (grid == gap)
    halfway = np.where(has_before, np.inf, -np.inf)
    halfway[between] = (bounds[before[between] + 1] + bounds[after[between]]) / 2
    finer = np.union1d(edges, halfway[between])
    limits.refuse_above(limits.CELLS, grid[..., 0].size * len(finer), "combinations of keys")
    starts = np.concatenate([[-np.inf], finer])
    old = np.concatenate([[0], np.searchsorted(edges, finer, side="right")])
    use_before = has_before[..., old] & ((starts < halfway[..., old]) | ~has_after[..., old])
    nearest = np.where(use_before, before[..., old], after[..., old])
    return finer, np.moveaxis(np.take_along_axis(grid, nearest, -1), -1, axis)

"""The tables of all hazards end to end, and how the kernel reads them."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, at, compute_once

HALVINGS_IN_A_TURN = 3  # of a binary search; a turn of a loop has a cost of its own
# A bucket is a float's exponent and its first 7 bits, from 2^-54 to 2^10 years.
BUCKETS, _DROPPED_BITS, _LOWEST = 2**13, 52 - 7, (1023 - 54) << 7


@jax.tree_util.register_static
class Unrolled(int):
    """A count that is compiled in. On a GPU, each branch or loop would wait for its condition."""


class Axes(NamedTuple):
    """Where the edges of each table lie in `HazardTables`."""

    start: Array  # the first edge itself
    first_edge: Array
    cells: Array
    first_bucket: Array


class HazardTables(NamedTuple):
    """At a share f of a cell, the integral has grown by `mass * f + bend * f * (f - 1)`."""

    edges: Array
    guide: Array  # for each axis and bucket, the first cell that reaches into it
    integral: Array  # at each edge of each row. The row at 0 is all zeros
    bend: Array
    halvings: Array | Unrolled  # that find a cell within any bucket
    turns: Array | Unrolled  # that find one within any row


def find_bucket(years: Array) -> Array:
    """Buckets narrow towards 0 as cells do at a pole, so that most hold one cell."""
    return ((years.view(np.int64) >> _DROPPED_BITS) - _LOWEST).clip(0, BUCKETS - 1).astype(np.int32)


def find_cell(tables: HazardTables, axes: Axes, x: Array) -> Array:
    """A value beyond either end belongs to the cell at that end."""
    cell = at(tables.guide, fusion_barrier(tables, axes.first_bucket + find_bucket(x - axes.start)))
    return _search(tables.edges, axes.first_edge, axes.cells, x, cell, tables.halvings, 1)


def integrate_rows(tables: HazardTables, axes: Axes, x: Array, *rows: Array) -> list[Array]:
    """Of each row, up to `x`."""
    cell = find_cell(tables, axes, x)
    left, width = _read_span(tables, axes, cell)
    share = jnp.clip((x - left) / width, 0.0, 1.0)
    pieces = (_read_piece(tables, row + cell) for row in rows)
    return [before + share * (mass + bend * (share - 1)) for before, mass, bend in pieces]


def invert_integral(tables: HazardTables, axes: Axes, row: Array, target: Array) -> Array:
    """Where a row's integral reaches `target`, or infinity."""
    first = jnp.zeros_like(row)
    cell = _search(
        tables.integral, row, axes.cells, target, first, tables.turns, HALVINGS_IN_A_TURN
    )
    (left, width), (before, mass, bend) = (
        _read_span(tables, axes, cell),
        _read_piece(tables, row + cell),
    )
    rest, slope = target - before, mass - bend
    root = slope + jnp.sqrt(jnp.maximum(slope * slope + 4 * bend * rest, 0.0))
    return jnp.where(rest < mass, left + width * 2 * rest / jnp.maximum(root, 1e-300), jnp.inf)


def read_value(tables: HazardTables, axes: Axes, row: Array, x: Array) -> Array:
    cell = find_cell(tables, axes, x)
    (left, width), (_, mass, bend) = _read_span(tables, axes, cell), _read_piece(tables, row + cell)
    return (mass + bend * (2 * (x - left) / width - 1)) / width


def fusion_barrier(tables: HazardTables, values: Array) -> Array:
    """Keeps XLA from fusing across this point.

    On a CPU, a loop with a gather or a reduction in it is not vectorised, however long the rest.
    """
    if isinstance(tables.turns, Unrolled):
        return values
    return compute_once(values, always=tables.turns >= 0)


def _read_span(tables: HazardTables, axes: Axes, cell: Array) -> tuple[Array, Array]:
    left = at(tables.edges, axes.first_edge + cell)
    return left, at(tables.edges, axes.first_edge + cell + 1) - left


def _read_piece(tables: HazardTables, place: Array) -> tuple[Array, Array, Array]:
    before = at(tables.integral, place)
    return before, at(tables.integral, place + 1) - before, at(tables.bend, place)


def _search(
    rising: Array,
    first: Array,
    count: Array,
    target: Array,
    position: Array,
    turns: Array,
    each: int,
) -> Array:
    """The last of `count` entries from `first` that is at most `target`, from `position` on."""

    def turn(number: Array, position: Array) -> Array:
        for halving in reversed(range(each)):
            step = jnp.int32(1) << ((turns - 1 - number) * each + halving)
            trial = jnp.minimum(position + step, count - 1)
            position = jnp.where(at(rising, first + trial) <= target, trial, position)
        return position

    if isinstance(turns, Unrolled):
        return reduce(lambda position, number: turn(number, position), range(turns), position)
    return jax.lax.fori_loop(jnp.int32(0), turns, turn, position)

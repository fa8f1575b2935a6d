"""The tables of all hazards end to end, and how the kernel reads them."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, at, computed_once

HALVINGS_IN_A_TURN = 3  # of a binary search; a turn of a loop has a cost of its own
# A bucket is a float's exponent and its first 7 bits, from 2^-54 to 2^10 years.
BUCKETS, _DROPPED_BITS, _LOWEST = 2**13, 52 - 7, (1023 - 54) << 7


@jax.tree_util.register_static
class Unrolled(int):
    """A count that is compiled in. On a GPU, each branch or loop would wait for its condition."""


class Axes(NamedTuple):
    """Where the edges of each table lie in `Tables`."""

    start: Array  # the first edge itself
    first_edge: Array
    cells: Array
    first_bucket: Array


class Tables(NamedTuple):
    """At a share f of a cell, the integral has grown by `mass * f + bend * f * (f - 1)`."""

    edges: Array
    guide: Array  # for each axis and bucket, the first cell that reaches into it
    integral: Array  # at each edge of each row. The row at 0 is all zeros
    bend: Array
    halvings: Array | Unrolled  # that find a cell within any bucket
    turns: Array | Unrolled  # that find one within any row


def bucket(years: Array) -> Array:
    """Buckets narrow towards 0 as cells do at a pole, so that most hold one cell."""
    return ((years.view(np.int64) >> _DROPPED_BITS) - _LOWEST).clip(0, BUCKETS - 1).astype(np.int32)


def cell_at(tables: Tables, axes: Axes, x: Array) -> Array:
    """A value beyond either end belongs to the cell at that end."""
    cell = at(tables.guide, apart(tables, axes.first_bucket + bucket(x - axes.start)))
    return _search(tables.edges, axes.first_edge, axes.cells, x, cell, tables.halvings, 1)


def integrals(tables: Tables, axes: Axes, x: Array, *rows: Array) -> list[Array]:
    """Of each row, up to `x`."""
    cell = cell_at(tables, axes, x)
    left, width = _span(tables, axes, cell)
    share = jnp.clip((x - left) / width, 0.0, 1.0)
    pieces = (_piece(tables, row + cell) for row in rows)
    return [before + share * (mass + bend * (share - 1)) for before, mass, bend in pieces]


def inverse(tables: Tables, axes: Axes, row: Array, goal: Array) -> Array:
    """Where a row's integral reaches `goal`, or infinity."""
    first = jnp.zeros_like(row)
    cell = _search(tables.integral, row, axes.cells, goal, first, tables.turns, HALVINGS_IN_A_TURN)
    (left, width), (before, mass, bend) = _span(tables, axes, cell), _piece(tables, row + cell)
    rest, slope = goal - before, mass - bend
    root = slope + jnp.sqrt(jnp.maximum(slope * slope + 4 * bend * rest, 0.0))
    return jnp.where(rest < mass, left + width * 2 * rest / jnp.maximum(root, 1e-300), jnp.inf)


def value(tables: Tables, axes: Axes, row: Array, x: Array) -> Array:
    cell = cell_at(tables, axes, x)
    (left, width), (_, mass, bend) = _span(tables, axes, cell), _piece(tables, row + cell)
    return (mass + bend * (2 * (x - left) / width - 1)) / width


def apart(tables: Tables, values: Array) -> Array:
    """Keeps XLA from fusing across this point.

    On a CPU, a loop with a gather or a reduction in it is not vectorised, however long the rest.
    """
    if isinstance(tables.turns, Unrolled):
        return values
    return computed_once(values, always=tables.turns >= 0)


def _span(tables: Tables, axes: Axes, cell: Array) -> tuple[Array, Array]:
    left = at(tables.edges, axes.first_edge + cell)
    return left, at(tables.edges, axes.first_edge + cell + 1) - left


def _piece(tables: Tables, place: Array) -> tuple[Array, Array, Array]:
    before = at(tables.integral, place)
    return before, at(tables.integral, place + 1) - before, at(tables.bend, place)


def _search(
    rising: Array, first: Array, count: Array, goal: Array, found: Array, turns: Array, each: int
) -> Array:
    """The last of `count` entries from `first` that is at most `goal`, from `found` on."""

    def turn(number: Array, found: Array) -> Array:
        for halving in reversed(range(each)):
            step = jnp.int32(1) << ((turns - 1 - number) * each + halving)
            trial = jnp.minimum(found + step, count - 1)
            found = jnp.where(at(rising, first + trial) <= goal, trial, found)
        return found

    if isinstance(turns, Unrolled):
        return reduce(lambda found, number: turn(number, found), range(turns), found)
    return jax.lax.fori_loop(jnp.int32(0), turns, turn, found)

"""How people are laid out for the kernels.

A tile is up to 31 x 32 people of one cohort, replication and draw. The 31 people of a column, a
lane, are counted together in five bits. Eight lanes make a group, which joins one of the batches
from which standard errors come. A block is as many tiles as suit the device.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Integers, Namespace, compute_once
from jaxsim.passes.layout import Layout
from jaxsim.sampling.streams import Purpose, Words, derive_replication_keys, draw_uniforms

DEPTH, LANES, GROUPS = 31, 32, 4
TILE = DEPTH * LANES
# Who stands at each position. People are dealt to the groups in turn, so that none stays empty.
PERSON = np.arange(TILE, dtype=np.uint32).reshape(DEPTH, -1, GROUPS).swapaxes(1, 2).ravel()


class Tiles(NamedTuple):
    """Arrays over tiles. Tiles of no people pad the last block."""

    key: Words
    cohort: Array
    column: Array  # of the draw, among those that the tables hold
    first_person: Array
    people: Array

    def find_occupied(self) -> Array:
        """[tile, position]."""
        return self.people[:, None] > PERSON[None]

    def compute_once(self, values: Array) -> Array:
        return compute_once(values, always=self.people[0] > 0)

    def draw_uniforms(self, decision: int, cycle_pair: Array, width: int = TILE) -> Words:
        """[tile, position], for the first `width` positions."""
        key = self.key[0][:, None], self.key[1][:, None]
        persons = self.first_person[:, None] + PERSON[None, :width]
        return draw_uniforms(key, persons, decision, jnp.uint32(cycle_pair))

    def draw_uniform(self, decision: int, row: Array) -> Array:
        return jnp.where(row % 2 == 0, *self.draw_uniforms(decision, row // 2))


class TileBlock(NamedTuple):
    tiles: Tiles
    replication: Integers  # of each tile
    number: Integers  # of each tile among those of its cohort and draw, over all replications

    def list_runs(self) -> list[slice]:
        """The stretches of tiles that have one cohort and draw."""
        used = np.count_nonzero(self.tiles.people)
        changes = np.diff(self.tiles.cohort[:used]) | np.diff(self.tiles.column[:used])
        edges = [0, *(np.flatnonzero(changes) + 1).tolist(), used]
        return list(map(slice, edges, edges[1:]))


class BlockSums(NamedTuple):
    """What a block adds up to. In a population, outcomes count with their cohort's weight."""

    counts: Array  # [run, row, each state and then each counted move]
    accrued: Array  # [run, row, outcome], undiscounted
    totals: Array  # [tile, group, outcome, undiscounted and discounted], without the padding


class Exposure(NamedTuple):
    """[row, cohort, draw], from the cohort engine."""

    weight: Array  # by which a row's values count
    new_entrants: Array  # by which `start` values count
    sampling_weight: Array  # the real people that one simulated person stands for


class SampleLayout(NamedTuple):
    """Arrays over cohorts."""

    people: Integers
    per_tile: Integers
    streams: Words

    @property
    def tiles(self) -> Integers:
        return -(-self.people // self.per_tile)

    def list_blocks(self, draws: Integers, replications: range, size: int) -> Iterator[TileBlock]:
        """By draw, cohort and replication."""
        per_cohort = self.tiles
        ends = np.cumsum(per_cohort * len(replications))
        starts, total = ends - per_cohort * len(replications), int(ends[-1]) * len(draws)
        for first in range(0, total, size):
            position = np.arange(first, first + size)
            column, within = np.divmod(np.minimum(position, total - 1), ends[-1])
            cohort = np.searchsorted(ends, within, side="right")
            number = within - starts[cohort] + replications.start * per_cohort[cohort]
            replication, tile = np.divmod(number, per_cohort[cohort])
            first_person = tile * self.per_tile[cohort]
            people = np.minimum(self.people[cohort] - first_person, self.per_tile[cohort])
            streams = self.streams[0][cohort], self.streams[1][cohort]
            key = derive_replication_keys(streams, draws[column], replication)
            numbers = (cohort, column, first_person, people * (position < total))
            yield TileBlock(
                Tiles(key, *(number.astype(np.uint32) for number in numbers)), replication, number
            )


def compute_thresholds(xp: Namespace, cumulative: Array) -> Array:
    """A uniform below the threshold has the given probability, to within 2^-32."""
    return xp.round(xp.clip(cumulative, 0.0, 1.0) * 2.0**31).astype(xp.uint32)


def compute_exit_thresholds(xp: Namespace, probability: Array, layout: Layout) -> Array:
    """From probabilities [..., move]: each move's own, plus those before it from its state."""
    rank = np.arange(len(layout.moves)) - np.searchsorted(layout.sources, layout.sources)
    cumulative = xp.array(probability)
    for position in range(1, rank.max() + 1):
        if xp is np:
            moves = np.flatnonzero(rank == position)
            cumulative[..., moves] += cumulative[..., moves - 1]
        else:
            cumulative += xp.where(rank == position, xp.roll(cumulative, 1, axis=-1), 0.0)
    return compute_thresholds(xp, cumulative)


def draw_start_states(edges: Array, tiles: Tiles) -> Array:
    """[tile, position] from the thresholds [tile, state] of the cumulative shares."""
    uniform, _ = tiles.draw_uniforms(Purpose.START, 0)
    if edges.shape[1] > 32:
        search = partial(jnp.searchsorted, side="right")
        return jax.vmap(search)(edges[:, :-1], uniform).astype(jnp.uint32)
    passed = (uniform >= edges[:, n, None] for n in range(edges.shape[1] - 1))
    return sum(passed, jnp.zeros_like(uniform))

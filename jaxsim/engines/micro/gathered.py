"""The kernel for any model: each person's thresholds and values are looked up.

It uses the same random numbers in the same way as the packed kernel, so both give the same lives.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Floats, at
from jaxsim.engines.layout import Arrays, Layout, Row, Values, start_shares
from jaxsim.engines.micro import counting
from jaxsim.engines.micro import tiles as tiling
from jaxsim.engines.micro.rationing import given_places
from jaxsim.engines.micro.tiles import GROUPS, PERSON, Block, Exposure, Sums, Tiles
from jaxsim.engines.plan import Plan
from jaxsim.engines.random import Decision
from jaxsim.formula.program import Evaluation


class Tables(NamedTuple):
    arrays: Arrays
    inputs: Mapping[str, Array]
    exposure: Exposure
    exits: Array  # thresholds [row or 1, cohort, draw, move], unless they depend on time in state


def shape_of(layout: Layout) -> Layout:
    return layout


def prepare(plan: Plan, inputs: Mapping[str, Floats], exposure: Exposure) -> tuple[Tables, None]:
    own, field, exits = {name: inputs[name] for name in plan.inputs}, plan.layout.probability, None
    if not field.late:
        exits = tiling.exit_thresholds(
            np, plan.evaluate(own).whole(field).swapaxes(2, 3), plan.layout
        )
    return Tables(plan.arrays, own, exposure, exits), None


def simulate(layout: Layout, tables: Tables, tiles: Tiles) -> Sums:
    """The sums of each tile."""
    return _Lives(layout, tables, tiles).run()[0]


def summed(layout: Layout, by_tile: Sums, _: None, block: Block) -> Sums:
    runs = block.runs()
    return Sums(
        np.array([by_tile.states[run].sum(axis=0, dtype=np.int64) for run in runs]),
        np.array([by_tile.accrued[run].sum(axis=0) for run in runs]),
        by_tile.totals[: runs[-1].stop],
    )


def histories(layout: Layout, tables: Tables, tiles: Tiles) -> Array:
    """Everyone's state [row, tile, person]."""
    return _Lives(layout, tables, tiles).run()[1][..., np.argsort(PERSON)]


class _People(NamedTuple):
    """[tile, position]."""

    state: Array
    since: Array  # cycles in the state


class _Lives:
    """Whatever a caller does not use, XLA does not compute."""

    def __init__(self, layout: Layout, tables: Tables, tiles: Tiles) -> None:
        self.layout, self.tiles = layout, tiles
        self.arrays, self.exits = tables.arrays, tables.exits
        self.evaluation = Evaluation(jnp, layout.steps, self.arrays.constants, tables.inputs)
        self.cohort, self.column = tiles.cohort.astype(jnp.int32), tiles.column.astype(jnp.int32)
        self.exposure = Exposure(*(own[:, self.cohort, self.column] for own in tables.exposure))
        self.stay = len(layout.moves)  # the number of the move that is none

    def run(self) -> tuple[Sums, Array]:
        layout, tiles = self.layout, self.tiles
        shares = self._of_tiles(start_shares(self.evaluation, layout))
        edges = tiling.thresholds(jnp, jnp.cumsum(shares, axis=1))
        state = tiling.start_states(edges, tiles).astype(jnp.int32)
        totals = jnp.zeros((len(state), layout.outcomes, 2, GROUPS))
        carry = (_People(state, jnp.zeros_like(state)), totals)
        (_, totals), (counts, accrued, states) = jax.lax.scan(
            self._cycle, carry, jnp.arange(layout.rows)
        )
        totals = totals.transpose(0, 3, 1, 2)
        return Sums(counts.swapaxes(0, 1), accrued.swapaxes(0, 1), totals), states

    def _cycle(self, carry: Array, number: Array) -> tuple[Array, Array]:
        layout, (people, before) = self.layout, carry
        row = self._row(number)
        weight, joining, _ = (own[row.number, :, None, None] for own in self.exposure)
        cure, now = self._treat(people, row)
        years = self._of_tiles(row[layout.years])
        now = weight * (now + years * self._summed(layout.state_values, row, people.state, people))
        if layout.start_values:
            now += joining * self._summed(layout.start_values, row, people.state, people)
        totals = before + self._both_ways(now, row)

        move = self._choose(people, row)
        is_fatal = jnp.asarray([*~layout.is_living[layout.targets], False])
        if layout.treatments:
            cure = jnp.where(at(is_fatal, move), -1, cure)
            move = jnp.where(cure >= 0, self.stay, move)
        if layout.move_values:
            moved = weight * self._summed(layout.move_values, row, move, people)
            totals, now = totals + self._both_ways(moved, self._row(number + 1)), now + moved

        target = jnp.maximum(at(jnp.asarray([*layout.targets, -1], jnp.int32), move), cure)
        has_entered = (self.arrays.first_row[self.cohort] <= number)[:, None]
        following = _People(
            jnp.where(target < 0, people.state, target),
            jnp.where(
                (target < 0) & has_entered & (layout.times_in_state > 1), people.since + 1, 0
            ),
        )
        counts = self._count(people.state, self.tiles.occupied(), layout.states).sum(1, jnp.uint16)
        return (following, totals), (counts, now.sum(axis=2), people.state)

    def _treat(self, people: _People, row: Row) -> tuple[Array, Array]:
        """The state that a procedure takes each person to, or -1, and what the procedures add."""
        cure = jnp.full_like(people.state, -1)
        worth = jnp.zeros((len(cure), self.layout.outcomes, GROUPS))
        for n, treatment in enumerate(self.layout.treatments):
            uniform = self.tiles.uniform(Decision.TREATMENT + 2 * n, row.number)
            uniform = self.tiles.once(uniform)
            demand = row[treatment.demand]
            forward, works = (
                uniform < self._of_people(tiling.thresholds(jnp, chance), people.state, people)
                for chance in (demand, demand * row[treatment.success])
            )
            treated = forward & (cure < 0) & self.tiles.occupied()
            if treatment.capacity:
                capacity = self._of_tiles(row[treatment.capacity].max(axis=0)[None])[0, 0, 0]
                stands_for = self.exposure.stands_for[row.number]
                treated = given_places(treated, capacity, stands_for, self.tiles, row.number, n)
            cure = jnp.where(treated & works, treatment.to, cure)
            worth += self._summed(treatment.values, row, people.state, people, treated)
        return cure, worth

    def _choose(self, people: _People, row: Row) -> Array:
        """The move that each person makes: the first whose threshold is above their uniform."""
        layout = self.layout
        if self.exits is None:
            chance = jnp.moveaxis(row[layout.probability], 1, -1)
            limits = jnp.moveaxis(tiling.exit_thresholds(jnp, chance, layout), -1, 1)
        else:
            limits = self.exits[row.number % len(self.exits)].swapaxes(1, 2)[:, :, None]
        edges = jnp.asarray(np.searchsorted(layout.sources, range(layout.states + 1)), jnp.int32)
        move, end = at(edges, people.state), at(edges, people.state + 1)
        uniform = self.tiles.uniform(Decision.MOVE, row.number)
        bits = int(np.bincount(layout.sources).max()).bit_length()

        def search(step: Array, move: Array) -> Array:
            trial = move + (np.int32(1 << bits - 1) >> step.astype(jnp.int32))
            limit = self._of_people(limits, jnp.minimum(trial, self.stay) - 1, people)
            return jnp.where((trial <= end) & (uniform >= limit), trial, move)

        move = jax.lax.fori_loop(0, bits, search, move)
        return jnp.where(move < end, move, self.stay)

    def _summed(
        self, values: Values, row: Row, subject: Array, people: _People, among: Array = True
    ) -> Array:
        """[tile, outcome, group]: the sum of the values of each person's state or move."""
        given, counted = row[values.field], self.tiles.occupied() & among
        cohorts, _, times, draws = given.shape
        width = self.stay if values is self.layout.move_values else self.layout.states
        table = jnp.zeros((cohorts, self.layout.outcomes, width + 1, times, draws))
        table = table.at[:, np.array(values.outcomes), np.array(values.subjects)].set(given)
        if times == 1:
            counted &= subject < width if values is self.layout.move_values else True
            counts = self._count(subject, counted, width).astype(float)
            return (self._of_tiles(table)[:, :, None, :-1, 0] * counts[:, None]).sum(axis=-1)
        sums = []
        for outcome in range(self.layout.outcomes):
            own = self._of_people(table[:, outcome], subject, people)
            own = jnp.where(counted & (outcome in values.outcomes), own, 0.0)
            sums.append(counting.by_group(counting.by_lane(own)))
        return jnp.stack(sums, axis=1)

    def _count(self, column: Array, counted: Array, columns: int) -> Array:
        """[tile, group, column]."""
        if columns <= counting.MOST_COLUMNS:
            code = jnp.where(counted, counting.code_of(column.astype(jnp.uint32)), counting.NOBODY)
            return jnp.moveaxis(counting.unpacked(counting.tally(code, columns), columns), 0, -1)
        tile = jnp.arange(len(column), dtype=jnp.int32)[:, None]
        group = tile * GROUPS + np.int32(PERSON[None] % GROUPS)
        cell = group * (columns + 1) + jnp.where(counted, column, columns)
        counts = jnp.zeros(len(column) * GROUPS * (columns + 1), jnp.uint32)
        counts = counts.at[cell.ravel()].add(
            1, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return counts.reshape(len(column), GROUPS, -1)[..., :-1]

    def _of_people(self, table: Array, entry: Array, people: _People) -> Array:
        """Each person's cell of [cohort, entry, time in state or 1, draw or 1]."""
        _, entries, times, draws = table.shape
        first = (self.cohort * draws + jnp.minimum(self.column, draws - 1)) * times * entries
        cell = first[:, None] + (people.since * entries if times > 1 else 0) + entry
        return at(table.transpose(0, 3, 2, 1).ravel(), cell)

    def _of_tiles(self, table: Array) -> Array:
        """[cohort or 1, ..., draw or 1] to [tile, ...]."""
        cohort, column = (
            jnp.minimum(own, n - 1)
            for own, n in ((self.cohort, len(table)), (self.column, table.shape[-1]))
        )
        return jnp.moveaxis(table, -1, 1)[cohort, column]

    def _row(self, number: Array) -> Row:
        return Row(self.evaluation, self.arrays, jnp.minimum(number, self.layout.rows - 1))

    def _both_ways(self, sums: Array, row: Row) -> Array:
        return jnp.stack([sums, sums * self._of_tiles(row[self.layout.discount])], axis=2)

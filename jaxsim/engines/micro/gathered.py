"""The kernel for any model: each person's thresholds and values are looked up.

It uses the same random numbers in the same way as the packed kernel, so both give the same lives.
"""

from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Floats, at
from jaxsim.engines.micro import counting
from jaxsim.engines.micro import tiles as tiling
from jaxsim.engines.micro.rationing import allocate_capacity
from jaxsim.engines.micro.tiles import GROUPS, PERSON, BlockSums, Exposure, TileBlock, Tiles
from jaxsim.formula.program import Evaluation
from jaxsim.passes.folding import Plan
from jaxsim.passes.layout import Layout, PlanArrays, RowReader, ValueField, evaluate_start_shares
from jaxsim.sampling.streams import Purpose


class GatheredTables(NamedTuple):
    arrays: PlanArrays
    inputs: Mapping[str, Array]
    exposure: Exposure
    exits: Array  # thresholds [row or 1, cohort, draw, move], unless they depend on time in state


def find_shape(layout: Layout) -> Layout:
    return layout


def prepare(
    plan: Plan, inputs: Mapping[str, Floats], exposure: Exposure
) -> tuple[GatheredTables, None]:
    used, field, exits = {name: inputs[name] for name in plan.inputs}, plan.layout.probability, None
    if not field.late:
        exits = tiling.compute_exit_thresholds(
            np, plan.evaluate(used).read_whole(field).swapaxes(2, 3), plan.layout
        )
    return GatheredTables(plan.arrays, used, exposure, exits), None


def simulate(layout: Layout, tables: GatheredTables, tiles: Tiles) -> BlockSums:
    """The sums of each tile."""
    return _GatheredKernel(layout, tables, tiles).run()[0]


def sum_block(layout: Layout, by_tile: BlockSums, _: None, block: TileBlock) -> BlockSums:
    runs = block.list_runs()
    return BlockSums(
        np.array([by_tile.counts[run].sum(axis=0, dtype=np.int64) for run in runs]),
        np.array([by_tile.accrued[run].sum(axis=0) for run in runs]),
        by_tile.totals[: runs[-1].stop],
    )


def replay_histories(layout: Layout, tables: GatheredTables, tiles: Tiles) -> Array:
    """Everyone's state [row, tile, person]."""
    return _GatheredKernel(layout, tables, tiles).run()[1][..., np.argsort(PERSON)]


class _PeopleState(NamedTuple):
    """[tile, position]."""

    state: Array
    since: Array  # cycles in the state


class _GatheredKernel:
    """Whatever a caller does not use, XLA does not compute."""

    def __init__(self, layout: Layout, tables: GatheredTables, tiles: Tiles) -> None:
        self.layout, self.tiles = layout, tiles
        self.arrays, self.exits = tables.arrays, tables.exits
        self.evaluation = Evaluation(jnp, layout.steps, self.arrays.constants, tables.inputs)
        self.cohort, self.column = tiles.cohort.astype(jnp.int32), tiles.column.astype(jnp.int32)
        self.exposure = Exposure(
            *(by_row[:, self.cohort, self.column] for by_row in tables.exposure)
        )
        self.stay = len(layout.moves)  # the number of the move that is none

    def run(self) -> tuple[BlockSums, Array]:
        layout, tiles = self.layout, self.tiles
        shares = self._gather_by_tile(evaluate_start_shares(self.evaluation, layout))
        edges = tiling.compute_thresholds(jnp, jnp.cumsum(shares, axis=1))
        state = tiling.draw_start_states(edges, tiles).astype(jnp.int32)
        totals = jnp.zeros((len(state), layout.outcomes, 2, GROUPS))
        carry = (_PeopleState(state, jnp.zeros_like(state)), totals)
        (_, totals), (counts, accrued, states) = jax.lax.scan(
            self._run_cycle, carry, jnp.arange(layout.rows)
        )
        totals = totals.transpose(0, 3, 1, 2)
        return BlockSums(counts.swapaxes(0, 1), accrued.swapaxes(0, 1), totals), states

    def _run_cycle(self, carry: Array, number: Array) -> tuple[Array, Array]:
        layout, (people, before) = self.layout, carry
        row = self._read_row(number)
        weight, new_entrants, _ = (by_row[row.number, :, None, None] for by_row in self.exposure)
        cure, now = self._treat(people, row)
        years = self._gather_by_tile(row[layout.years])
        now = weight * (
            now + years * self._sum_values(layout.state_values, row, people.state, people)
        )
        if layout.start_values:
            now += new_entrants * self._sum_values(layout.start_values, row, people.state, people)
        totals = before + self._add_discounted(now, row)

        move = self._choose(people, row)
        is_fatal = jnp.asarray([*~layout.is_living[layout.targets], False])
        if layout.procedures:
            cure = jnp.where(at(is_fatal, move), -1, cure)
            move = jnp.where(cure >= 0, self.stay, move)
        if layout.move_values:
            moved = weight * self._sum_values(layout.move_values, row, move, people)
            totals, now = (
                totals + self._add_discounted(moved, self._read_row(number + 1)),
                now + moved,
            )

        target = jnp.maximum(at(jnp.asarray([*layout.targets, -1], jnp.int32), move), cure)
        has_entered = (self.arrays.first_row[self.cohort] <= number)[:, None]
        following = _PeopleState(
            jnp.where(target < 0, people.state, target),
            jnp.where(
                (target < 0) & has_entered & (layout.times_in_state > 1), people.since + 1, 0
            ),
        )
        counts = self._count(people.state, self.tiles.find_occupied(), layout.states).sum(
            1, jnp.uint16
        )
        if layout.counted_moves:
            made = self._count(move, self.tiles.find_occupied() & (move < self.stay), self.stay)
            made = made.sum(1, jnp.uint16)[:, np.array(layout.counted_moves)]
            counts = jnp.concatenate([counts, made], axis=1)
        return (following, totals), (counts, now.sum(axis=2), people.state)

    def _treat(self, people: _PeopleState, row: RowReader) -> tuple[Array, Array]:
        """The state that a procedure takes each person to, or -1, and what the procedures add."""
        cure = jnp.full_like(people.state, -1)
        rewards = jnp.zeros((len(cure), self.layout.outcomes, GROUPS))
        for n, procedure in enumerate(self.layout.procedures):
            uniform = self.tiles.draw_uniform(Purpose.TREATMENT + 2 * n, row.number)
            uniform = self.tiles.compute_once(uniform)
            demand = row[procedure.demand]
            is_demanding, works = (
                uniform
                < self._gather_by_person(
                    tiling.compute_thresholds(jnp, probability), people.state, people
                )
                for probability in (demand, demand * row[procedure.success])
            )
            treated = is_demanding & (cure < 0) & self.tiles.find_occupied()
            if procedure.capacity:
                capacity = self._gather_by_tile(row[procedure.capacity].max(axis=0)[None])[0, 0, 0]
                sampling_weight = self.exposure.sampling_weight[row.number]
                treated = allocate_capacity(
                    treated, capacity, sampling_weight, self.tiles, row.number, n
                )
            cure = jnp.where(treated & works, cast(int, procedure.to), cure)
            rewards += self._sum_values(procedure.values, row, people.state, people, treated)
        return cure, rewards

    def _choose(self, people: _PeopleState, row: RowReader) -> Array:
        """The move that each person makes: the first whose threshold is above their uniform."""
        layout = self.layout
        if self.exits is None:
            probability = jnp.moveaxis(row[layout.probability], 1, -1)
            limits = jnp.moveaxis(tiling.compute_exit_thresholds(jnp, probability, layout), -1, 1)
        else:
            limits = self.exits[row.number % len(self.exits)].swapaxes(1, 2)[:, :, None]
        edges = jnp.asarray(np.searchsorted(layout.sources, range(layout.states + 1)), jnp.int32)
        move, end = at(edges, people.state), at(edges, people.state + 1)
        uniform = self.tiles.draw_uniform(Purpose.MOVE, row.number)
        bits = int(np.bincount(layout.sources).max()).bit_length()

        def search(step: Array, move: Array) -> Array:
            trial = move + (np.int32(1 << bits - 1) >> step.astype(jnp.int32))
            limit = self._gather_by_person(limits, jnp.minimum(trial, self.stay) - 1, people)
            return jnp.where((trial <= end) & (uniform >= limit), trial, move)

        move = jax.lax.fori_loop(0, bits, search, move)
        return jnp.where(move < end, move, self.stay)

    def _sum_values(
        self,
        values: ValueField,
        row: RowReader,
        subject: Array,
        people: _PeopleState,
        among: Array = True,
    ) -> Array:
        """[tile, outcome, group]: the sum of the values of each person's state or move."""
        given, counted = row[values.field], self.tiles.find_occupied() & among
        cohorts, _, times, draws = given.shape
        width = self.stay if values is self.layout.move_values else self.layout.states
        table = jnp.zeros((cohorts, self.layout.outcomes, width + 1, times, draws))
        table = table.at[:, np.array(values.outcomes), np.array(values.subjects)].set(given)
        if times == 1:
            counted &= subject < width if values is self.layout.move_values else True
            counts = self._count(subject, counted, width).astype(float)
            return (self._gather_by_tile(table)[:, :, None, :-1, 0] * counts[:, None]).sum(axis=-1)
        sums = []
        for outcome in range(self.layout.outcomes):
            by_person = self._gather_by_person(table[:, outcome], subject, people)
            by_person = jnp.where(counted & (outcome in values.outcomes), by_person, 0.0)
            sums.append(counting.sum_by_group(counting.sum_by_lane(by_person)))
        return jnp.stack(sums, axis=1)

    def _count(self, column: Array, counted: Array, columns: int) -> Array:
        """[tile, group, column]."""
        if columns <= counting.MOST_COLUMNS:
            code = jnp.where(
                counted, counting.encode_column(column.astype(jnp.uint32)), counting.NOBODY
            )
            return jnp.moveaxis(
                counting.unpack_counts(counting.tally(code, columns), columns), 0, -1
            )
        tile = jnp.arange(len(column), dtype=jnp.int32)[:, None]
        group = tile * GROUPS + np.int32(PERSON[None] % GROUPS)
        cell = group * (columns + 1) + jnp.where(counted, column, columns)
        counts = jnp.zeros(len(column) * GROUPS * (columns + 1), jnp.uint32)
        counts = counts.at[cell.ravel()].add(
            1, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return counts.reshape(len(column), GROUPS, -1)[..., :-1]

    def _gather_by_person(self, table: Array, entry: Array, people: _PeopleState) -> Array:
        """Each person's cell of [cohort, entry, time in state or 1, draw or 1]."""
        _, entries, times, draws = table.shape
        first = (self.cohort * draws + jnp.minimum(self.column, draws - 1)) * times * entries
        cell = first[:, None] + (people.since * entries if times > 1 else 0) + entry
        return at(table.transpose(0, 3, 2, 1).ravel(), cell)

    def _gather_by_tile(self, table: Array) -> Array:
        """[cohort or 1, ..., draw or 1] to [tile, ...]."""
        cohort, column = (
            jnp.minimum(index, n - 1)
            for index, n in ((self.cohort, len(table)), (self.column, table.shape[-1]))
        )
        return jnp.moveaxis(table, -1, 1)[cohort, column]

    def _read_row(self, number: Array) -> RowReader:
        return RowReader(self.evaluation, self.arrays, jnp.minimum(number, self.layout.rows - 1))

    def _add_discounted(self, sums: Array, row: RowReader) -> Array:
        return jnp.stack([sums, sums * self._gather_by_tile(row[self.layout.discount])], axis=2)

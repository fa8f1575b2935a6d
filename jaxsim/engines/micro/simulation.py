"""Runs the kernels block by block and adds up what they count, in 64 bits on the host."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.micro import gathered, packed
from jaxsim.engines.micro.tiles import (
    GROUPS,
    LANES,
    TILE,
    BlockSums,
    Exposure,
    SampleLayout,
    TileBlock,
    Tiles,
)
from jaxsim.engines.totals import Totals, take_draws
from jaxsim.parallel import checkpoints, devices
from jaxsim.passes.folding import Plan
from jaxsim.sampling.streams import derive_cohort_streams

_CPU_TILES, _GPU_TILES = 32, 4096  # a CPU's chunk stays in cache; a GPU needs millions of people
_ROWS_PER_CHUNK = 2**12  # of a tile, past which a chunk has fewer tiles
_BATCHES = 256  # of people, from whose spread standard errors come
_CYCLES_PER_BLOCK = 800  # chunks times rows: enough to hide the cost of a call
_TABLE_CELLS = 2**21


@dataclass(frozen=True)
class MicroTally:
    """Sums over people and replications."""

    counts: Integers  # [cohort, draw, row, each state and then each counted move]
    accrued: Floats  # [cohort, draw, row, outcome]
    totals: Floats  # [cohort, draw, batch, outcome, 2]
    people: Integers  # [cohort, batch], of one draw
    replications: Floats  # [replication, stratum, outcome, 2], each cohort's mean; without draws


class _Task(NamedTuple):
    first_draw: int
    tables: Array
    rewards: Array
    blocks: list[TileBlock]  # one for each device


class Microsimulation:
    """One scenario's people, with `people` in each cohort. `chunk_tiles` changes no count."""

    def __init__(
        self, plan: Plan, people: Integers, replications: int, seed: int, chunk_tiles: int = 0
    ) -> None:
        self.plan, self.people, self.replications = plan, people, replications
        layout, timeline = plan.layout, plan.process.timeline
        self.kernel: Any = packed if packed.can_run(layout) else gathered
        # A small sample is spread thin, so that each stratum has people in every batch.
        wanted = _BATCHES // GROUPS * layout.strata / (timeline.cohorts * replications)
        per_tile = np.clip(np.ceil(people / wanted), GROUPS, TILE).astype(int)
        is_thin = not plan.varying and timeline.cohorts <= _BATCHES
        streams = derive_cohort_streams(seed, "people", timeline.cohort_names)
        self.sample_layout = SampleLayout(people, np.where(is_thin, per_tile, TILE), streams)
        tiles = int(self.sample_layout.tiles.sum())
        columns = layout.states * (1 + len(layout.procedures)) + len(layout.moves)
        if devices.is_on_cpu():
            self.chunk = _CPU_TILES // -(-layout.rows // _ROWS_PER_CHUNK)
            self.chunks = max(1, min(32, _CYCLES_PER_BLOCK // layout.rows))
        else:
            bytes_per_tile = 64 * TILE + 8 * layout.rows * (LANES + columns + layout.outcomes)
            self.chunk, self.chunks = devices.batch_size_for_memory(bytes_per_tile, _GPU_TILES), 1
        if layout.is_rationed:
            what = "people in a replication that shares a capacity"
            limits.refuse_above(limits.PEOPLE_WITH_CAPACITY, int(people.sum()), what)
            self.chunk, self.chunks = -(-tiles // _CPU_TILES) * _CPU_TILES, 1
        elif chunk_tiles:
            self.chunk, self.chunks = chunk_tiles, 1
        cells = layout.rows * timeline.cohorts * columns * layout.outcomes
        fitting = self.chunk * self.chunks // (tiles * replications)
        self.draws_together = max(1, min(fitting, _TABLE_CELLS // cells))
        if layout.is_rationed or layout.times_in_state > 1:
            self.draws_together = 1

    def run(
        self,
        inputs: Mapping[str, Floats],
        expected: Totals,
        draws: Integers,
        advance: Callable[[int], None] = lambda _: None,
    ) -> MicroTally:
        """`inputs` and the cohort engine's `expected` have a column for each of `draws`.

        A run without draws is draw 0. `advance` hears of the people done.
        """
        layout, cohorts, is_point = self.plan.layout, len(self.people), not draws.any()
        batches = min(_BATCHES, GROUPS * -(-(2**16) // cohorts)) if is_point else GROUPS
        tally = MicroTally(
            np.zeros(
                (cohorts, len(draws), layout.rows, layout.states + len(layout.counted_moves)),
                np.int64,
            ),
            np.zeros((cohorts, len(draws), layout.rows, layout.outcomes)),
            np.zeros((cohorts, len(draws), batches, layout.outcomes, 2)),
            np.zeros((cohorts, batches), np.int64),
            np.zeros((self.replications * is_point, layout.strata, layout.outcomes, 2)),
        )
        shape = self.kernel.find_shape(layout)

        static = (self.kernel.simulate, shape, self.chunk)

        def work(task: _Task) -> list[tuple[int, TileBlock, BlockSums]]:
            idle = len(devices.get_devices()) - len(task.blocks)
            first = task.blocks[0].tiles
            parts = [block.tiles for block in task.blocks] + [
                first._replace(people=0 * first.people)
            ] * idle
            tiles = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
            counts = devices.run_sharded(
                _simulate_block,
                static,
                task.tables,
                tiles,
                axis=0,
                may_halve=not layout.is_rationed,
            )
            sums = []
            for number, block in enumerate(task.blocks):
                block_counts = jax.tree.map(
                    lambda whole, n=number: np.split(whole, len(parts))[n], counts
                )
                sums.append(
                    (
                        task.first_draw,
                        block,
                        self.kernel.sum_block(shape, block_counts, task.rewards, block),
                    )
                )
            return sums

        def add(tally: MicroTally, answers: list[tuple[int, TileBlock, BlockSums]]) -> int:
            for answer in answers:
                self._add(tally, *answer)
            return sum(int(block.tiles.people.sum()) for _, block, _ in answers)

        return checkpoints.accumulate(
            work, self._list_tasks(inputs, expected, draws), tally, add, advance
        )

    def replay(
        self, inputs: Mapping[str, Floats], expected: Totals, draw: int, sample: Integers
    ) -> list[Integers]:
        """The states [row, person] of each cohort's first people in the first replication."""
        layout = self.plan.layout
        tables, _ = gathered.prepare(self.plan, inputs, self._build_exposure(expected))
        sample_layout, size = self.sample_layout._replace(people=sample), 8
        if layout.is_rationed:
            sample_layout, size = self.sample_layout, self.chunk

        def work(block: TileBlock) -> tuple[Tiles, Integers]:
            states = devices.compile_static(gathered.replay_histories)(layout, tables, block.tiles)
            return block.tiles, np.asarray(states)

        states_by_cohort: list[list[Integers]] = [[np.zeros((layout.rows, 0), int)] for _ in sample]
        tasks = sample_layout.list_blocks(np.array([draw]), range(1), size)
        for tiles, states in devices.run_in_parallel(work, tasks):
            wanted = np.minimum(tiles.people, sample[tiles.cohort] - tiles.first_person)
            for tile in np.flatnonzero(wanted > 0):
                states_by_cohort[tiles.cohort[tile]].append(states[:, tile, : wanted[tile]])
        return [np.concatenate(parts, axis=1) for parts in states_by_cohort]

    def _build_exposure(self, expected: Totals) -> Exposure:
        layout = self.plan.layout
        weight, new_entrants = expected.weight, expected.new_entrants
        if not layout.is_population:
            weight, new_entrants = np.ones(1), (np.arange(layout.rows) == 0)[:, None, None] * 1.0
        grid = (layout.rows, *expected.weight.shape[1:])
        parts = (weight, new_entrants, expected.weight / self.people[:, None])
        return Exposure(*(np.broadcast_to(part, grid) for part in parts))

    def _list_tasks(
        self, inputs: Mapping[str, Floats], expected: Totals, draws: Integers
    ) -> Iterator[_Task]:
        together = self.draws_together if draws.any() else 1
        step = 1 if self.plan.layout.is_rationed else self.replications
        varying = (
            {name: inputs[name] for name in self.plan.inputs},
            self._build_exposure(expected),
        )
        for first in range(0, len(draws), together):
            columns = np.minimum(np.arange(first, first + together), len(draws) - 1)
            tables, rewards = self.kernel.prepare(self.plan, *take_draws(varying, columns))
            tables, numbers = devices.put_on_every_device(tables), draws[first : first + together]
            blocks = (
                block
                for start in range(0, self.replications, step)
                for block in self.sample_layout.list_blocks(
                    numbers, range(start, start + step), self.chunk * self.chunks
                )
            )
            while one_each := list(islice(blocks, len(devices.get_devices()))):
                yield _Task(first, tables, rewards, one_each)

    def _add(self, tally: MicroTally, first_draw: int, block: TileBlock, sums: BlockSums) -> None:
        (cohort, column, _, people), replication, number = jax.tree.map(
            lambda array: array[: len(sums.totals)].astype(int), (block.tiles[1:], *block[1:])
        )
        draw, starts = first_draw + column, [run.start for run in block.list_runs()]
        tally.counts[cohort[starts], draw[starts]] += sums.counts
        tally.accrued[cohort[starts], draw[starts]] += sums.accrued
        _, draws, batches = tally.totals.shape[:3]
        turns = batches // GROUPS
        turn = (number + 9 * cohort) % turns  # small cohorts fill different batches
        _add_rows(tally.totals, (cohort * draws + draw) * turns + turn, sums.totals)
        if len(tally.replications):
            in_groups = (people[:, None] + np.arange(GROUPS)[::-1]) // GROUPS
            _add_rows(tally.people, cohort * turns + turn, in_groups)
            strata = tally.replications.shape[1]
            stratum = replication * strata + cohort // (len(self.people) // strata)
            means = sums.totals.sum(axis=1) / self.people[cohort, None, None]
            _add_rows(tally.replications, stratum, means)


def _add_rows(total: np.ndarray, rows: Integers, values: np.ndarray) -> None:
    """One by one and in order, so that the size of a block does not change the rounding."""
    width = values[0].size
    np.add.at(total.reshape(-1), (rows[:, None] * width + np.arange(width)).ravel(), values.ravel())


def _simulate_block(shape: tuple[Any, Any, int], tables: Array, tiles: Tiles) -> Array:
    kernel, layout, chunk = shape
    simulate = partial(kernel, layout, tables)
    if len(tiles.people) % chunk or len(tiles.people) == chunk:
        return simulate(tiles)
    chunks = jax.tree.map(lambda array: array.reshape(-1, chunk), tiles)
    first = jax.tree.map(lambda array: array[0], chunks)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(simulate, first))
    counts = jax.lax.map(
        lambda t: jax.lax.cond(t.people[0] > 0, simulate, lambda _: nothing, t), chunks
    )
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), counts)

"""Runs the patient kernel block by block, and adds up its sums in 64 bits."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import jax
import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.patients.chunk import DrawArrays, ModelArrays, RecordArrays, TimelineArrays
from jaxsim.engines.patients.kernel import simulate_block
from jaxsim.engines.patients.people import FAULT
from jaxsim.engines.patients.planning import PatientPlan
from jaxsim.engines.patients.program import KernelTask
from jaxsim.engines.patients.sample import (
    LANES,
    PatientBlock,
    PatientSample,
    PatientTiles,
)
from jaxsim.engines.protocol import Advance, Sampling, ignore_progress
from jaxsim.parallel import checkpoints, devices
from jaxsim.sampling.streams import derive_cohort_streams

_TURNS = 8  # among which a cohort's tiles are dealt, for more batches than there are lanes
_ROWS_PER_BLOCK = 1600  # chunks times rows: enough to hide the cost of a call
_CPU_PEOPLE, _GPU_PEOPLE = 2**11, 2**21  # in a chunk
# Past so many people, their Monte Carlo error is all that limits a model with variables.
_MOST_IN_64_BITS = 200_000


@dataclass(frozen=True)
class PatientTally:
    """Sums over people and replications. Outcomes end with the people who count."""

    rows: dict[str, Floats]  # each [cohort, draw, row, ...]
    batches: dict[str, Floats]  # each [cohort, draw, batch, ...], or [draw, batch, ...] by subgroup
    replications: dict[str, Floats]  # [replication, cohort, outcome, 2]
    faults: Mask  # [draw]


class _FaultError(Exception):
    """Ends a run without draws at its first wrong value."""


class PatientSimulation:
    """One scenario's people, with `people` in each cohort and replication."""

    def __init__(self, plan: PatientPlan, people: Integers, sampling: Sampling) -> None:
        self.plan, self.sampling, program, timeline = (
            plan,
            sampling,
            plan.program,
            plan.process.timeline,
        )
        streams = derive_cohort_streams(sampling.seed, "patients", timeline.cohort_names)
        self.sample = PatientSample.arrange(people, streams)
        if program.is_rationed:
            what = "people in a replication that shares a capacity"
            limits.refuse_above(limits.PATIENTS_WITH_CAPACITY, int(people.sum()), what)
        is_large = sampling.people * sampling.replications > _MOST_IN_64_BITS
        has_64_bits = program.is_continuous or not (is_large and program.shown)
        self.task = KernelTask(
            program, "totals", self.sample.depth, has_64_bits, sampling.takes_census
        )
        self.arrays = devices.put_on_every_device(_gather_arrays(plan))

    def run(
        self,
        arrays: DrawArrays,
        draws: Mapping[int, int],
        advance: Advance = ignore_progress,
        pilot: Integers | None = None,
    ) -> PatientTally:
        """`draws` has the number that keys the luck of each column that is wanted.

        A `pilot` follows so many people of each cohort once, for averages and weights alone.
        """
        sample = self.sample if pilot is None else self.sample._replace(people=pilot)
        task = (
            self.task if pilot is None else self.task._replace(output="pilot", takes_census=False)
        )
        replications = self.sampling.replications if pilot is None else 1
        width = arrays.weight.shape[-1]
        common = self.arrays, devices.put_on_every_device(arrays)
        chunk, blocks = self.list_blocks(sample, draws, replications)

        def work(some: list[PatientBlock]) -> list[tuple[PatientBlock, dict[str, Array]]]:
            padding = [some[0].tiles._replace(people=0 * some[0].tiles.people)] * (
                len(devices.get_devices()) - len(some)
            )
            parts = [block.tiles for block in some] + padding
            tiles = jax.tree.map(lambda *values: np.concatenate(values), *parts)
            may_halve = not task.program.is_rationed
            sums = devices.run_sharded(
                simulate_block, (task, chunk), common, tiles, axis=0, may_halve=may_halve
            )
            split = (
                jax.tree.map(lambda whole, n=n: np.split(whole, len(parts))[n], sums)
                for n in range(len(some))
            )
            return [_condense(block, part) for block, part in zip(some, split, strict=True)]

        def add(tally: PatientTally, answers: list[tuple[PatientBlock, dict[str, Array]]]) -> int:
            for block, sums in answers:
                self._add(tally, block, sums, arrays)
            if width == 1 and tally.faults[0]:
                raise _FaultError
            return sum(int(block.tiles.people.sum()) for block, _ in answers)

        tally = PatientTally({}, {}, {}, np.zeros(width, bool))
        tasks = iter(lambda: list(islice(blocks, len(devices.get_devices()))), [])
        try:
            return checkpoints.accumulate(work, tasks, tally, add, advance)
        except _FaultError:
            return replace(tally, faults=np.ones(1, bool))

    def list_blocks(
        self, sample: PatientSample, draws: Mapping[int, int], replications: int
    ) -> tuple[int, Iterator[PatientBlock]]:
        """The tiles in a chunk, and the blocks. With a capacity, each is a whole replication."""
        program = self.plan.program
        if program.is_rationed:
            size = int(sample.tiles.sum())
            pairs = itertools.product(draws.items(), range(replications))
            return size, (
                b for d, r in pairs for b in sample.list_blocks(dict([d]), range(r, r + 1), size)
            )
        chunk, chunks = self.choose_chunks()
        return chunk, sample.list_blocks(draws, range(replications), chunk * chunks)

    def choose_chunks(self) -> tuple[int, int]:
        """The tiles in a chunk, and the chunks in a block."""
        program, tile = self.plan.program, self.sample.depth * LANES
        if devices.is_on_cpu():
            cost = program.rows * (16 if program.is_continuous else 1)
            return _CPU_PEOPLE // tile, max(1, min(16, _ROWS_PER_BLOCK // cost))
        sums = len(program.rewards) + len(program.shown) + 4 * len(program.conditions) + 8
        tile_bytes = 8 * (tile * (len(program.steps) + sums) + program.rows * LANES * sums)
        return devices.batch_size_for_memory(tile_bytes, _GPU_PEOPLE // tile), 1

    def run_block(
        self, task: KernelTask, chunk: int, arrays: DrawArrays, block: PatientBlock
    ) -> dict[str, Array]:
        """On this host's first device."""
        with devices.use_devices(devices.get_devices()[:1]), jax.enable_x64(True):
            common = jax.device_put((self.arrays, arrays), devices.get_devices()[0])
            return dict(
                devices.run_sharded(
                    simulate_block, (task, chunk), common, block.tiles, axis=0, may_halve=False
                )
            )

    def _add(
        self, tally: PatientTally, block: PatientBlock, sums: dict[str, Array], arrays: DrawArrays
    ) -> None:
        """Tile by tile, so that the devices change no rounding."""
        tiles, cohorts, width = block.tiles, len(self.sample.people), len(tally.faults)
        starts = _find_runs(tiles)
        for name, by_run in sums["rows"].items():
            total = _get_zeros(tally.rows, name, cohorts, width, *by_run.shape[1:])
            total[tiles.cohort[starts], tiles.column[starts]] += by_run
        if "totals" not in sums:
            return
        np.logical_or.at(tally.faults, tiles.column, sums[FAULT])
        batches = LANES * (_TURNS if width == 1 else 1)
        # Small cohorts fill different batches.
        batch = ((block.number * LANES + 9 * tiles.cohort)[:, None] + np.arange(LANES)) % batches
        people = (tiles.people[:, None] + np.arange(LANES)[::-1]) // LANES
        cell = tiles.cohort[:, None], tiles.column[:, None], batch
        for name, values in (("totals", sums["totals"]), ("people", people)):
            np.add.at(
                _get_zeros(tally.batches, name, cohorts, width, batches, *values.shape[2:]),
                cell,
                values,
            )
        if (subgroups := sums.get("subgroups")) is not None:
            # Outcomes are weighted already in a population, and by nothing yet in a closed cohort.
            cell = 0, tiles.cohort, tiles.column
            scale = (
                1 / self.sample.people[tiles.cohort]
                if self.plan.process.timeline.ages
                else arrays.sampling_weight[cell]
            )
            total = _get_zeros(tally.batches, "subgroups", width, LANES, *subgroups.shape[2:])
            np.add.at(
                total,
                (tiles.column[:, None], batch % LANES),
                subgroups * scale.reshape(-1, 1, 1, 1, 1),
            )
        if width == 1 and self.sampling.replications > 1:
            by_tile = sums["totals"].sum(axis=1)
            total = _get_zeros(
                tally.replications,
                "totals",
                self.sampling.replications,
                cohorts,
                *by_tile.shape[1:],
            )
            np.add.at(total, (block.replication, tiles.cohort), by_tile)


def _get_zeros(sums: dict[str, Floats], name: str, *shape: int) -> Floats:
    """The sum so far, which starts at 0."""
    if name not in sums:
        sums[name] = np.zeros(shape)
    return sums[name]


def _condense(block: PatientBlock, sums: dict[str, Array]) -> tuple[PatientBlock, dict[str, Array]]:
    """Without the tiles that pad it, and with the rows summed over each cohort and draw."""
    used = np.count_nonzero(block.tiles.people)
    block, sums = jax.tree.map(lambda values: values[:used], (block, sums))
    starts = _find_runs(block.tiles)
    return block, sums | {"rows": {n: np.add.reduceat(x, starts) for n, x in sums["rows"].items()}}


def _find_runs(tiles: PatientTiles) -> Integers:
    return np.flatnonzero(np.diff(tiles.cohort, prepend=-1) | np.diff(tiles.column, prepend=-1))


def _gather_arrays(plan: PatientPlan) -> ModelArrays:
    timeline, records = plan.process.timeline, plan.process.population.records
    rows = (np.asarray(values, np.int32) for values in (timeline.first_row, timeline.last_cycle))
    cohorts = TimelineArrays(
        timeline.present, next(rows), next(rows), timeline.start_age, timeline.end_age
    )
    of_records = None
    if records:
        levels = {
            name: split.level.astype(np.int32) for name, split in records.subgroupings.items()
        }
        of_records = RecordArrays(
            dict(records.columns), records.age, records.ends, records.group, levels
        )
    return ModelArrays(plan.constants, dict(plan.codes), cohorts, of_records)

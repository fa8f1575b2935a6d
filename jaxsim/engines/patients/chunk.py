"""What stays the same while some tiles of people are followed."""

import itertools
import operator
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, at, compute_once
from jaxsim.engines.patients.program import KernelTask
from jaxsim.engines.patients.sample import LANES, PatientTiles
from jaxsim.formula.program import Evaluation, Operand
from jaxsim.sampling.personal import PersonalGenerator, Stream, derive_stream
from jaxsim.sampling.streams import threefry


class TimelineArrays(NamedTuple):
    present: Array  # [row, cohort]
    first_row: Array
    last_cycle: Array
    start_age: Array
    end_age: Array | None


class RecordArrays(NamedTuple):
    columns: Mapping[str, Array]
    age: Array | None
    ends: Array
    group: Array
    levels: Mapping[str, Array]  # of each column that makes subgroups


class ModelArrays(NamedTuple):
    constants: tuple[Array, ...]
    codes: Mapping[str, Array]
    cohorts: TimelineArrays
    records: RecordArrays | None


class DrawArrays(NamedTuple):
    """The last axis of each runs over draws."""

    inputs: Mapping[str, Array]  # with the averages
    ranks: Mapping[str, Array]  # [row, cohort, edge of a bin]: the share of survivors below it
    weight: Array  # [row, cohort]: by which outcomes count
    joining: Array  # the part of that weight which is new in the row
    sampling_weight: Array  # the real people for whom one simulated person stands
    cutoffs: Array | None = None  # [row, treatment, 2] of an earlier run, in place of a capacity
    changes: Mapping[str, Array] | None = None  # of the inputs, for which lives are weighted


class Chunk:
    """Arrays over people are [tile, depth, lane], or broadcast to that."""

    def __init__(
        self, task: KernelTask, model: ModelArrays, draws: DrawArrays, tiles: PatientTiles
    ) -> None:
        self.task, self.program = task, task.program
        self.model, self.draws, self.tiles = model, draws, tiles
        self.real = jnp.float64 if task.has_64_bits else jnp.float32
        self.shape = (len(tiles.people), task.depth, LANES)
        self.cohort, self.column = per_tile(tiles.cohort), per_tile(tiles.column)
        position = jnp.arange(task.depth * LANES, dtype=jnp.int32).reshape(1, -1, LANES)
        self.occupied = position < per_tile(tiles.people)
        self.person = jnp.floor(per_tile(tiles.first) + per_tile(tiles.stride) * position)
        self.sample_key = per_tile(tiles.key[0]), per_tile(tiles.key[1])
        self.key = self.compute_once(
            threefry(self.sample_key, (self.person.astype(jnp.uint32), np.uint32(0)))
        )
        self.luck: dict[str, Array] = {}  # of the row in hand, where lives are detailed
        self.early = Evaluation(jnp, self.program.steps, model.constants, draws.inputs).values
        self._operands = {operand: self._gather(operand) for operand in self.program.operands}

    def compute_once(self, values: Array) -> Array:
        return compute_once(values, always=self.tiles.people[0] >= 0)

    def read_operand(self, operand: Operand, row: Array, dtype: Any) -> Array:
        by_row = self._operands[operand][np.dtype(dtype).name]
        if len(by_row) == 1:
            return by_row[0]
        row = jnp.minimum(row, len(by_row) - 1)
        if jnp.ndim(row):  # each tile's own, as it enters
            return at(by_row[..., 0, 0], (row, per_tile(jnp.arange(by_row.shape[1]))))
        return jax.lax.dynamic_index_in_dim(by_row, row, keepdims=False)

    def read_cell(self, by_row: Array, row: Array) -> Array:
        """From [row, cohort, draw]."""
        return at(by_row, (row, self.cohort, self.column))

    def draw(self, stream: str | Stream, counter: Array = 0) -> PersonalGenerator:
        return PersonalGenerator(
            self.key, derive_stream(stream) if isinstance(stream, str) else stream, counter
        )

    def note_luck(self, name: str, values: Array) -> None:
        if self.task.is_detailed:
            self.luck.setdefault(name, self.fill(values, float))

    def fill(self, value: Array, dtype: Any = None) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype or self.real), self.shape)

    def _gather(self, operand: Operand) -> dict[str, Array]:
        """[row or 1, tile or 1, 1, 1], in either precision."""
        assert operand.gather is not None
        values, index = self.early[operand.step], self.model.constants[operand.gather][..., 0]
        index = index if index.shape[1] == 1 else index[:, self.tiles.cohort]
        column = 0 if values.shape[1] == 1 else self.tiles.column[None]
        by_row = at(values, (index, column))[..., None, None]
        return {name: by_row.astype(name) for name in ("float32", "float64")}


def per_tile(values: Array) -> Array:
    return values[:, None, None]


def is_among(number: Array, members: Collection[int], count: int) -> Array:
    """Whether each whole number below `count` is one of some members."""
    runs = [
        list(run) for _, run in itertools.groupby(enumerate(sorted(members)), lambda x: x[1] - x[0])
    ]
    if len(runs) > 8:
        return at(jnp.asarray(np.isin(np.arange(count), list(members))), number)
    tests = (
        (number >= run[0][1]) & (number <= run[-1][1]) if run[1:] else number == run[0][1]
        for run in runs
    )
    return reduce(operator.or_, tests, jnp.zeros_like(number, bool))


def look_up(table: Sequence[int], state: Array) -> Array:
    """`table[state]`, by a few selects if it mostly gives one value, or the state itself."""
    commonest = Counter(table).most_common(1)[0][0]
    defaults = [
        (state, list(range(len(table)))),
        (jnp.full_like(state, commonest), [commonest] * len(table)),
    ]
    result, usual = min(defaults, key=lambda default: sum(map(operator.ne, table, default[1])))
    exceptions = [n for n, value in enumerate(table) if value != usual[n]]
    if len(exceptions) > 12:
        return at(jnp.asarray(table, state.dtype), state)
    for number in exceptions:
        result = jnp.where(state == number, table[number], result)
    return result

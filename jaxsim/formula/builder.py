"""Writes a program, computing at once whatever does not vary.

Every value stands for a grid [row, cohort, entry], with length 1 on axes that it does not depend
on. `needed` marks the cells whose value matters: a step is written for the distinct values among
those alone, so each survival curve is evaluated only at its own ages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.formula.program import Field, Operand, Step, compute


@dataclass(frozen=True, eq=False)
class PerDraw:
    """Differs between draws. Each cell holds a row of the step's result."""

    step: int
    index: Integers
    rows: int


@dataclass(frozen=True)
class PerCycle:
    """Known only as each row of the trace is reached."""

    step: int


@dataclass(frozen=True, eq=False)
class TableOperand:
    """A table's column or edges, handed to an operation in one piece."""

    source: Floats | PerDraw


Value: TypeAlias = Floats | PerDraw | PerCycle


def fill_grid(value: float) -> Floats:
    return np.full((1, 1, 1), value, dtype=float)


class Builder:
    def __init__(self) -> None:
        self.constants: list[Array] = []
        self.numbers_per_draw = 0
        self._steps: dict[Step, int] = {}
        self._stacks: dict[int, list[tuple[int, int]]] = {}  # each one's steps and their rows
        self._indexes: dict[tuple[tuple[int, ...], bytes], int] = {}

    @property
    def steps(self) -> tuple[Step, ...]:
        return tuple(self._steps)

    def add_input(self, name: str, rows: int = 1) -> PerDraw:
        step = self._step(Step("input", argument=name), rows)
        return PerDraw(step, np.zeros((1, 1, 1), int), rows)

    def add_late_input(self, name: str) -> PerCycle:
        return PerCycle(self._step(Step("input", argument=name, late=True)))

    def apply(
        self, operation: str, operands: Sequence[Value | TableOperand], needed: Mask
    ) -> Value:
        plain = [o.source if isinstance(o, TableOperand) else o for o in operands]
        if all(isinstance(o, np.ndarray) for o in plain):
            return self._compute(operation, operands)
        if any(isinstance(o, PerCycle) for o in operands):
            late = tuple(self.build_late_operand(operand) for operand in operands)
            return PerCycle(self._step(Step(operation, late, late=True)))
        cells = [o for o in operands if not isinstance(o, TableOperand)]
        index, examples = _number_distinct([_get_index(o) for o in cells], needed)
        early = tuple(
            self._build_early_operand(operand, index.shape, examples) for operand in operands
        )
        return PerDraw(self._step(Step(operation, early), len(examples)), index, len(examples))

    def select(self, masks: Sequence[Mask], values: Sequence[Value], needed: Mask) -> Value:
        """In each cell the value whose mask is true, which is known already; NaN if none is."""
        if any(isinstance(value, PerCycle) for value in values):
            cases = [x for m, v in zip(masks, values, strict=True) for x in (m.astype(float), v)]
            return self.apply("choose", [*cases, fill_grid(np.nan)], needed)
        arrays = [value for value in values if isinstance(value, np.ndarray)]
        if len(arrays) == len(values):
            return np.select(list(masks), arrays, np.nan)
        step, indexes, rows = self._stack([fill_grid(np.nan), *values])
        return PerDraw(step, np.select(list(masks), indexes[1:], 0), rows)

    def build_field(
        self,
        shape: tuple[int, int, int],
        parts: Sequence[tuple[Integers, Value]],
        rows_that_count: slice = slice(None),
    ) -> Field:
        """Join values for some entries each into one field. Other entries are 0."""
        dense = np.zeros(shape)
        late, varying = [], []
        for entries, value in parts:
            if isinstance(value, PerCycle):
                late.append((value.step, self._store_index(entries)))
            elif isinstance(value, PerDraw):
                varying.append((entries, value))
            else:
                dense[:, :, entries] = value
        if not varying:
            return Field(self.build_late_operand(dense), tuple(late))
        # Keep only the fixed values that occur, since each is copied for every draw.
        steady = [(entries, v) for entries, v in parts if isinstance(v, np.ndarray)] + varying
        step, indexes, _ = self._stack([fill_grid(0.0), *(value for _, value in steady)])
        index = np.zeros(shape, int)
        for (entries, _), part in zip(steady, indexes[1:], strict=True):
            index[:, :, entries] = part
        if (index[rows_that_count] == index[0]).all():  # it is then looked up once for all rows
            index = index[:1]
        return Field(Operand(step, self._store_index(index)), tuple(late))

    def _compute(self, operation: str, operands: Sequence[Array]) -> Floats:
        arrays = [
            np.asarray(o.source if isinstance(o, TableOperand) else o)[..., None] for o in operands
        ]
        result: Floats = compute(operation, *arrays)[..., 0]
        return result

    def _stack(self, values: Sequence[Value]) -> tuple[int, list[Integers], int]:
        """One step that holds the rows of all values, each value's index into it, and its size."""
        offsets: dict[int, int] = {}
        indexes: list[Integers] = []
        rows = 0
        for value in values:
            assert not isinstance(value, PerCycle)
            step = self._find_source(value)
            size = value.rows if isinstance(value, PerDraw) else value.size
            places = []
            # A stack's own parts stand in for it, which saves a copy of them for every draw.
            for part, length in self._stacks.get(step, [(step, size)]):
                if part not in offsets:
                    offsets[part], rows = rows, rows + length
                places.append(offsets[part] + np.arange(length))
            indexes.append(np.concatenate(places)[_get_index(value)])
        step = self._step(Step("stack", tuple(map(Operand, offsets))), rows)
        self._stacks[step] = list(zip(offsets, np.diff([*offsets.values(), rows]), strict=True))
        return step, indexes, rows

    def _build_early_operand(
        self, value: Value | TableOperand, shape: tuple[int, ...], cells: Array
    ) -> Operand:
        if isinstance(value, TableOperand):
            return Operand(self._find_source(value.source))
        assert not isinstance(value, PerCycle)
        rows = np.broadcast_to(_get_index(value), shape).flat[cells]
        if isinstance(value, np.ndarray):
            return Operand(self._find_source(value if value.size == 1 else value.flat[rows]))
        if value.rows == 1 or np.array_equal(rows, np.arange(value.rows)):
            return Operand(value.step)
        return Operand(value.step, self._store_index(rows))

    def build_late_operand(self, value: Value | TableOperand) -> Operand:
        if isinstance(value, PerCycle):
            return Operand(value.step)
        if isinstance(value, TableOperand):
            return Operand(self._find_source(value.source))
        return Operand(self._find_source(value), self._store_index(_get_index(value)))

    def _find_source(self, value: Floats | PerDraw) -> int:
        if isinstance(value, PerDraw):
            return value.step
        self.constants.append(value.reshape(-1, 1))
        return self._step(Step("constant", argument=len(self.constants) - 1))

    def _store_index(self, index: Integers) -> int:
        index = np.ascontiguousarray(index, dtype=np.int32)
        key = (index.shape, index.tobytes())
        if key not in self._indexes:
            self._indexes[key] = len(self.constants)
            self.constants.append(index)
        return self._indexes[key]

    def _step(self, step: Step, rows: int = 0) -> int:
        self.numbers_per_draw += rows * (step not in self._steps)
        return self._steps.setdefault(step, len(self._steps))


def _get_index(value: Value) -> Integers:
    # By position, never by value, so that other numbers give the same program.
    assert not isinstance(value, PerCycle)
    return value.index if isinstance(value, PerDraw) else np.arange(value.size).reshape(value.shape)


def _number_distinct(indexes: list[Integers], needed: Mask) -> tuple[Integers, Integers]:
    """Number the combinations of indexes in the needed cells, and give one cell for each."""
    shape = np.broadcast_shapes(*(index.shape for index in indexes))
    spare_axes = tuple(axis for axis, length in enumerate(shape) if length == 1)
    cells = np.flatnonzero(np.broadcast_to(needed.any(axis=spare_axes, keepdims=True), shape))
    numbers = np.zeros(len(cells), int)
    first = np.zeros(1, int)
    for index in indexes:
        if index.size > 1:
            pairs = numbers * (int(index.max()) + 1) + np.broadcast_to(index, shape).flat[cells]
            _, first, numbers = np.unique(pairs, return_index=True, return_inverse=True)
    numbered = np.zeros(shape, int)
    numbered.flat[cells] = numbers
    return numbered, cells[first]

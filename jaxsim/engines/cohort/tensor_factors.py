"""Works out the factors of a tensor cohort in one row, on NumPy or JAX."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.cohort.tensor_plan import Ranking, TensorArrays, TensorLayout
from jaxsim.formula.operations import OPERATIONS
from jaxsim.formula.program import Evaluation, Operand
from jaxsim.passes.tensor.algebra import Tensor, combine, multiply


class FactorReader:
    """For some cohorts, each in its `row`. `late` takes whatever is found as the row is run."""

    def __init__(
        self,
        layout: TensorLayout,
        arrays: TensorArrays,
        evaluation: Evaluation,
        row: Array,
        cohort: Array,
        is_filled: Array,
    ) -> None:
        self.layout, self.arrays, self.evaluation, self.xp = (
            layout,
            arrays,
            evaluation,
            evaluation.xp,
        )
        self.row, self.cohort, self.is_filled = row, cohort, Tensor((), is_filled[:, None])
        self.zero, self.one = (Tensor((), self.xp.full((1, 1), value)) for value in (0.0, 1.0))
        self.late = {
            name: Tensor((axis,), arrays.levels[name][:, None, None])
            for name, axis in layout.axis_of
        }
        self.factors: dict[int, Tensor] = {}
        self._steps: dict[int, Tensor] = {}
        self._early: dict[Operand, Tensor] = {}
        self._rows: dict[Operand | None, Tensor] = {}

    def read(self, factor: int) -> Tensor:
        """It need have no value outside its rows, nor at a level that nobody can have reached."""
        if factor not in self.factors:
            xp, value = self.xp, self._read_operand(self.layout.operands[factor])
            is_needed = self._find_rows(self.layout.conditions[factor])
            if axes := [axis for axis in value.axes if axis in self.arrays.earliest]:
                is_reached = multiply(map(self._find_reached, axes))
                is_needed = combine(
                    lambda a, b, x: a & (b | xp.isfinite(x)), is_needed, is_reached, value
                )
            self.factors[factor] = combine(xp.where, is_needed, value, self.zero)
        return self.factors[factor]

    def divide(self, part: Tensor, whole: Tensor) -> Tensor:
        is_empty = self.xp.abs(whole.values) < 1e-150
        return part * Tensor(
            whole.axes, self.xp.where(is_empty, 0.0, 1 / self.xp.where(is_empty, 1.0, whole.values))
        )

    def keep(
        self, tensor: Tensor, label: str, chain: int | None, factors: Sequence[int] = ()
    ) -> Tensor:
        return tensor

    def rank(self, ranking: Ranking, below: Array) -> None:
        """From the share below each edge between bins, [edge, cohort, draw]."""
        self.late[ranking.percentile] = Tensor((ranking.axis,), (below[1:] + below[:-1]) / 2)
        self.late[ranking.half_width] = Tensor((ranking.axis,), (below[1:] - below[:-1]) / 2)

    def forget(self, but: Sequence[int | None]) -> None:
        """For when the averages have new values."""
        self.factors, self._steps = {n: x for n, x in self.factors.items() if n in but}, {}

    def _find_rows(self, when: Operand | None) -> Tensor:
        if when not in self._rows:
            self._rows[when] = self.is_filled
            if when:
                self._rows[when] = combine(
                    lambda a, b: a & (b != 0), self.is_filled, self._read_operand(when)
                )
        return self._rows[when]

    def _find_reached(self, axis: int) -> Tensor:
        """The life-table rule values those who end the cycle, too."""
        ahead = any(reward.yearly_at_end for reward in self.layout.sums.rewards)
        cycles = self.row - self.arrays.first_row[self.cohort] + ahead
        return Tensor((axis,), (self.arrays.earliest[axis][:, None] <= cycles[None])[..., None])

    def _read_operand(self, operand: Operand) -> Tensor:
        if operand.gather is None:
            return self._run(operand.step)
        if operand not in self._early:
            index = self.evaluation.constants[operand.gather]
            cell = [
                n if size > 1 else 0
                for n, size in zip((self.row, self.cohort), index.shape, strict=False)
            ]
            self._early[operand] = Tensor(
                (), self.evaluation.values[operand.step][self.xp.atleast_1d(index[(*cell, 0)])]
            )
        return self._early[operand]

    def _run(self, last: int) -> Tensor:
        steps, pending = self.layout.steps, [last]
        while pending:
            if (number := pending.pop()) in self._steps:
                continue
            operation, operands, name, _ = steps[number]
            if missing := [
                o.step for o in operands if steps[o.step].late and o.step not in self._steps
            ]:
                pending += [number, *missing]
            elif operation == "input":
                self._steps[number] = self.late[name]
            elif operation in ("take", "band"):
                self._steps[number] = self._search(
                    operation,
                    self.evaluation.values[operands[0].step],
                    self._read_operand(operands[1]),
                )
            else:
                self._steps[number] = combine(
                    partial(self._apply, operation), *map(self._read_operand, operands)
                )
        return self._steps[last]

    def _apply(self, operation: str, *operands: Array) -> Array:
        if self.xp is np:  # whose warnings the caller has silenced
            return OPERATIONS[operation](np, *operands)
        return self.evaluation.apply(operation, list(operands))

    def _search(self, operation: str, table: Array, key: Tensor) -> Tensor:
        flat = self._apply(operation, table, key.values.reshape(-1, key.values.shape[-1]))
        return Tensor(key.axes, flat.reshape(*key.values.shape[:-1], -1))

"""What is left of a model's formulas once everything fixed is folded away, and how to run it.

A program is a list of steps with no numbers in it. The numbers arrive as `constants` and `inputs`,
so one compiled engine serves every model with the same steps. An early step gives an array
[distinct values, draws], once. A late step is run afresh for each row of the trace: it depends on
the trace itself, or on time in state, and no array may have both that axis and one for cycles.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsim.arrays import Array, Namespace, at, compute_once
from jaxsim.formula.operations import OPERATIONS

_MANY_DRAWS = 64


class Operand(NamedTuple):
    step: int
    gather: int | None = None  # the constant that picks the step's rows


class Step(NamedTuple):
    operation: str
    operands: tuple[Operand, ...] = ()
    argument: Any = None  # the number of a constant, or the name of an input or a late variable
    late: bool = False


class Field(NamedTuple):
    """A quantity for every [row, cohort, entry]; an entry is a state, a move or the like."""

    early: Operand
    late: tuple[tuple[int, int], ...] = ()  # a late step, and the constant that lists its entries


class Evaluation:
    """A program run on one batch of inputs, each [rows, draws]."""

    def __init__(
        self,
        xp: Namespace,
        steps: Sequence[Step],
        constants: Sequence[Array],
        inputs: Mapping[str, Array],
    ) -> None:
        self.xp = xp
        self.steps = steps
        self.constants = constants
        self.draws: int = max((values.shape[1] for values in inputs.values()), default=1)
        self.values: list[Array] = []
        for step in steps:
            self.values.append(None if step.late else self._run_early(step, inputs))

    def read_whole(self, field: Field) -> Array:
        """[row or 1, cohort, entry, draws or 1] of a field that has no late steps."""
        assert not field.late
        return self._gather(field.early)

    def read_row(self, field: Field, row: Array, late: Mapping[str, Array]) -> Array:
        """[cohort, entry, times in state or 1, draws or 1] in one row, as is each of `late`."""
        result = self._gather_row(field.early, row)
        known: dict[int, Array] = {}
        for step, entries in field.late:
            value = self._run_late(step, row, late, known)
            shape = (*result.shape[:2], *np.broadcast_shapes(result.shape[2:], value.shape[2:]))
            result = self.xp.array(self.xp.broadcast_to(result, shape))
            if self.xp is np:
                result[:, self.constants[entries]] = value
            else:
                result = result.at[:, self.constants[entries]].set(value)
        return result

    def _run_early(self, step: Step, inputs: Mapping[str, Array]) -> Array:
        if step.operation == "constant":
            return self.constants[step.argument]
        if step.operation == "input":
            return inputs[step.argument]
        operands = [self._gather(operand) for operand in step.operands]
        if step.operation == "stack":
            return self._stack(operands)
        return self.apply(step.operation, operands)

    def _stack(self, parts: list[Array]) -> Array:
        xp, draws = self.xp, max(part.shape[1] for part in parts)
        parts = [xp.broadcast_to(part, (len(part), draws)) for part in parts]
        if xp is np or draws < _MANY_DRAWS:
            return xp.concatenate(parts)
        # XLA vectorises nothing that it fuses with a concatenation.
        one = parts[-1][0, 0]
        return compute_once(parts, always=xp.isnan(one) | (one == one), then=xp.concatenate)

    def _run_late(
        self, number: int, row: Array, late: Mapping[str, Array], known: dict[int, Array]
    ) -> Array:
        pending = [number]
        while pending:
            step = self.steps[current := pending.pop()]
            if current in known:
                continue
            needs = [operand.step for operand in step.operands if self.steps[operand.step].late]
            if step.operation == "input":
                known[current] = late[step.argument]
            elif missing := [need for need in needs if need not in known]:
                pending += [current, *reversed(missing)]
            else:
                operands = [
                    known[operand.step] if operand.step in needs else self._gather_row(operand, row)
                    for operand in step.operands
                ]
                known[current] = self.apply(step.operation, operands)
        return known[number]

    def _gather(self, operand: Operand) -> Array:
        values = self.values[operand.step]
        return values if operand.gather is None else self._pick(values, self._get_index(operand))

    def _gather_row(self, operand: Operand, row: Array) -> Array:
        values = self.values[operand.step]
        if operand.gather is None:
            return values
        index = self._get_index(operand)
        return self._pick(values, index[row if len(index) > 1 else 0])[:, :, None, :]

    def _get_index(self, operand: Operand) -> Array:
        assert operand.gather is not None
        return self.constants[operand.gather]

    def _pick(self, values: Array, index: Array) -> Array:
        return values[index] if self.xp is np else at(values, index)

    def apply(self, operation: str, operands: list[Array]) -> Array:
        if self.xp is np:
            return compute(operation, *operands)
        from jaxsim.formula.derivatives import make_differentiable

        return make_differentiable(operation)(*operands)


def compute(operation: str, *operands: Array) -> Array:
    """An operation on NumPy arrays. NaN is reported later, with its cause, if it is ever used."""
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[operation](np, *operands))

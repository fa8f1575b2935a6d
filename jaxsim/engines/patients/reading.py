"""Runs the steps of formulas for each person."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp

from jaxsim.arrays import Array, at
from jaxsim.engines.patients.chunk import Chunk
from jaxsim.formula.operations import EDGE_TOLERANCE, OPERATIONS, TESTS
from jaxsim.formula.program import Operand
from jaxsim.formula.random_functions import RANDOM_FUNCTIONS


class FormulaReader:
    """For people as they are at one moment. `find_input` gives each of their variables."""

    def __init__(self, chunk: Chunk, row: Array, find_input: Callable[[str], Array]) -> None:
        self.chunk, self.row, self.find_input = chunk, row, find_input
        self.steps, self._known = chunk.program.steps, dict[int, Array]()

    def read(self, operand: Operand, dtype: Any) -> Array:
        if operand.gather is not None:
            return self.chunk.read_operand(operand, self.row, dtype)
        pending = [operand.step]
        while pending:
            if (number := pending.pop()) not in self._known:
                needs = [o.step for o in self.steps[number].operands if self.steps[o.step].late]
                if missing := [need for need in needs if need not in self._known]:
                    pending += [number, *missing]
                else:
                    self._known[number] = self._run(number)
        return self._known[operand.step].astype(dtype)

    def _run(self, number: int) -> Array:
        chunk, (operation, operands, name, _) = self.chunk, self.steps[number]
        dtype = jnp.float64 if number in chunk.program.exact_steps else chunk.real
        if operation == "input":
            is_stream = name in chunk.program.streams
            return chunk.draw(name, self.row) if is_stream else self.find_input(name).astype(dtype)
        if operation in ("take", "band"):
            return self._search(
                operation, chunk.early[operands[0].step], self.read(operands[1], dtype)
            )
        if function := RANDOM_FUNCTIONS.get(operation):
            assert function.array
            arguments = [self.read(operand, dtype) for operand in operands[1:]]
            generator, stream = self._known[operands[0].step], self.steps[operands[0].step].argument
            drawn = function.draw(jnp, generator, *arguments).astype(dtype)
            if chunk.task.is_detailed:
                chunk.note_luck(
                    stream, function.draw_standard(generator) if function.draw_standard else drawn
                )
            return jnp.where(jnp.isnan(function.array(jnp, None, *arguments)), jnp.nan, drawn)
        values = [self.read(operand, dtype) for operand in operands]
        is_defined = [operand.step in chunk.program.defined_steps for operand in operands]
        if operation in TESTS and all(is_defined):  # so that there is no NaN to pass on
            return TESTS[operation](*values)
        if operation == "choose" and all(is_defined[:-1:2]):
            cases = zip(values[-3::-2], values[-2::-2], strict=True)
            return reduce(
                lambda other, case: jnp.where(case[0] != 0, case[1], other), cases, values[-1]
            )
        return OPERATIONS[operation](jnp, *values)

    def _search(self, operation: str, table: Array, key: Array) -> Array:
        is_undefined = jnp.isnan(key)
        if operation == "take":
            column = 0 if table.shape[1] == 1 else self.chunk.column
            value = at(table, (jnp.where(is_undefined, 0, key).astype(jnp.int32), column))
        else:
            method = "compare_all" if len(table) <= 8 else "scan_unrolled"
            value = jnp.searchsorted(table[:, 0], key + EDGE_TOLERANCE, side="right", method=method)
        return jnp.where(is_undefined, jnp.nan, value.astype(key.dtype))

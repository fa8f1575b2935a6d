"""The variables of a chunk's people in one row, and formulas as those people see them."""

import operator
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.patients.chunk import Chunk, is_among, look_up
from jaxsim.engines.patients.program import (
    ByState,
    CheckedFormula,
    Factor,
    QuantityKind,
    name_stepped,
)
from jaxsim.engines.patients.reading import FormulaReader
from jaxsim.passes.layout import TOLERANCE
from jaxsim.process.variables import STATE, TIME_IN_STATE

# The entries beside the model's own variables.
FAULT, SEEN = "first fault", "variables at the fault"
ELAPSED, START_AGE, RECORD = "part of the cycle", "age on entry", "number of the record"
NO_FAULT = np.int32(2**31 - 1)
_ROUNDING = 1e-6  # by which a probability in 32 bits may pass 1


class MoveResult(NamedTuple):
    to: Array  # the state
    moves: Array  # whether it is a move that has a value
    cause: Array  # of death: 0 for none or another, or else the condition's position from 1


class Patients:
    """Clocks are held in cycles. A fault is its row times the number of checks, plus its check."""

    def __init__(self, chunk: Chunk, row: Array, values: Mapping[str, Array]) -> None:
        self.chunk, self.program, self.row, self.values = chunk, chunk.program, row, dict(values)
        self._clocks = dict(self.program.clocks)
        self._stepped = {
            name_stepped(name): name for name in (*self._clocks, "time", "age", "year")
        }

    def __getitem__(self, name: str) -> Array:
        return self.values[name]

    def copy(self) -> "Patients":
        return Patients(self.chunk, self.row, self.values)

    def assign(self, name: str | None, where: Array, value: Array) -> None:
        """Nothing happens to a variable that the program does without."""
        if name in self.values:
            old = self.values[name]
            self.values[name] = jnp.where(where, jnp.asarray(value).astype(old.dtype), old)

    def is_in(self, states: Collection[int], state: Array = None) -> Array:
        state = self[STATE] if state is None else state
        return is_among(state, states, len(self.program.state_codes))

    @property
    def is_alive(self) -> Array:
        return self.is_in(self.program.living)

    def let_time_pass(self, cycles: Array) -> None:
        for name in (*self._clocks, *[ELAPSED] * (ELAPSED in self.values)):
            self.values[name] = self[name] + jnp.asarray(cycles).astype(self[name].dtype)

    def move(self, where: Array, to: Array) -> None:
        for clock, group in self.program.group_clocks:
            self.assign(clock, where & ~(self.is_in(group) & self.is_in(group, to)), 0)
        self.assign(TIME_IN_STATE, where, 0)
        self.assign(STATE, where, to)

    def view(self, *, ahead: Array = None, rows: int = 0, **states: Array) -> "PatientView":
        """As they are, or `ahead` by a part of a cycle, or `rows` on. `states` may give `to`."""
        return PatientView(self, ahead, self.row + rows, {STATE: self[STATE], **states})

    def find_input(self, values: Mapping[str, Array], name: str, row: Array, ahead: Array) -> Array:
        clock, program = self._stepped.get(name, name), self.program
        if clock not in ("time", "age", "year", *self._clocks):
            return values[name]
        cycles = (
            values[clock].astype(float) if clock in self._clocks else row + values.get(ELAPSED, 0.0)
        )
        cycles = cycles if ahead is None else cycles + ahead
        years = (cycles if clock == name else jnp.floor(cycles + 1e-9)) * program.cycle_years
        if owner := self._clocks.get(clock):
            return jnp.where(values[owner] == 1, years, 0.0)
        return years + {"age": values[START_AGE], "year": program.start_year}.get(clock, 0.0)


class PatientView:
    """Reads formulas, and notes who has a wrong value. Later changes to the people do not show."""

    def __init__(
        self, people: Patients, ahead: Array, row: Array, states: Mapping[str, Array]
    ) -> None:
        self.people, self.chunk, self.states = people, people.chunk, states
        self._values = dict(people.values)
        self._values |= {name: look_up(people.program.state_codes, s) for name, s in states.items()}
        self._find_input = cache(partial(people.find_input, self._values, row=row, ahead=ahead))
        self._reader = FormulaReader(self.chunk, row, self._find_input)

    def read(self, quantity: CheckedFormula, where: Array, dtype: Any = None) -> Array:
        """It is 0 outside `where`."""
        value = self.peek(quantity, dtype)
        self.require(quantity.check, where & ~_is_valid(quantity.kind, value), value)
        return jnp.where(where, value, 0)

    def read_summed(self, quantity: CheckedFormula, where: Array, dtype: Any = None) -> Array:
        """For a value that ends in a sum. A wrong one then shows there as NaN, at no cost."""
        if self.chunk.task.output != "totals":
            return self.read(quantity, where, dtype)
        value = self.peek(quantity, dtype)
        if quantity.kind != "value":
            value = jnp.where(_is_valid(quantity.kind, value), value, jnp.nan)
        return jnp.where(where, value, 0)

    def peek(self, quantity: CheckedFormula, dtype: Any = None) -> Array:
        """Without a check."""
        return self._reader.read(quantity.operand, dtype or self.chunk.real)

    def read_by_state(self, cases: ByState, where: Array, *, is_summed: bool = True) -> Array:
        read = self.read_summed if is_summed else self.read
        parts = (read(x, where & self.people.is_in(s, self.states[STATE])) for s, x in cases)
        return reduce(operator.add, parts, jnp.zeros((1, 1, 1), self.chunk.real))

    def require(self, check: int, is_wrong: Array, value: Array) -> None:
        people, task = self.people, self.chunk.task
        if FAULT not in people.values:
            return
        code = (people.row * task.program.checks + check).astype(jnp.int32)
        if check == task.watched:
            is_first, seen = is_wrong & (code < people[FAULT]), {"": value}
            for name in people[SEEN].keys() - seen.keys():
                with suppress(KeyError):  # it has no value yet, or none here
                    seen[name] = self._find_input(name)
            people.values[SEEN] = {
                name: jnp.where(is_first, seen.get(name, jnp.nan), old)
                for name, old in people[SEEN].items()
            }
        people.values[FAULT] = jnp.minimum(people[FAULT], jnp.where(is_wrong, code, NO_FAULT))


def find_tolerance(value: Array) -> float:
    return TOLERANCE if value.dtype == jnp.float64 else _ROUNDING


def _is_valid(kind: QuantityKind, value: Array) -> Array:
    match kind:
        case "value":
            return jnp.abs(value) < jnp.inf
        case "probability":
            return jnp.abs(value - 0.5) <= 0.5 + find_tolerance(value)
        case "rate":
            return (value >= 0) & (value < jnp.inf)
        case "rate of death":
            return value >= 0
    return value > -jnp.inf


def name_rank(factor: str) -> str:
    return f"rank in {factor}"


def find_bin(people: Patients, factor: Factor) -> Array:
    place = people[name_rank(factor.name)] * factor.bins
    return jnp.minimum(place.astype(jnp.int32), factor.bins - 1)

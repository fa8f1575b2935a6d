"""The shape of a scenario, as the engines are compiled for it."""

from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Integers
from jaxsim.formula.program import Evaluation, Field, Step
from jaxsim.process.states import Move
from jaxsim.process.variables import TIME_IN_STATE

TOLERANCE = 1e-12  # by which probabilities may miss 0 or 1


class ValueField(NamedTuple):
    """What states or moves add to outcomes. Entry n is of `outcomes[n]` and `subjects[n]`."""

    field: Field
    outcomes: tuple[int, ...]
    subjects: tuple[int, ...]


class ProcedureFields(NamedTuple):
    """A procedure. Its fields and values run over states."""

    to: int | None
    demand: Field
    success: Field
    capacity: Field | None
    values: ValueField
    priority: Field | None
    targets: tuple[tuple[int, ...], ...]  # without `to`: each state's after failure, and success


class ForcedFields(NamedTuple):
    """The moves that take no time. Its field and values run over them."""

    moves: tuple[Move, ...]
    holds: Field
    keeps_clock: tuple[bool, ...]
    values: ValueField | None


class Layout(NamedTuple):
    """All that compiled code depends on, besides the shapes of arrays."""

    steps: tuple[Step, ...]
    rows: int
    strata: int
    states: int
    living: tuple[int, ...]
    outcomes: int
    moves: tuple[Move, ...]  # by source; deaths first, so that scenarios share the most deaths
    counted_moves: tuple[int, ...]  # among those, the ones whose flows are wanted
    rest: int | None
    times_in_state: int  # 1 if no formula asks
    is_population: bool
    size: Field  # one row: each cohort's first
    entrants: Field  # likewise
    start: Field  # likewise, over states
    probability: Field  # over moves
    years: Field  # that a row counts for; over outcomes, if they are counted differently
    discount: Field  # over outcomes
    start_values: ValueField | None
    state_values: ValueField
    move_values: ValueField | None
    migration: Field | None
    fertility: Field | None  # over states
    procedures: tuple[ProcedureFields, ...]
    averaged: tuple[tuple[str, Field], ...]  # over states, where averages are found as it runs
    forced: ForcedFields | None
    cycle_values: ValueField | None  # for starting a cycle
    life_tables: tuple[int, ...]  # the outcomes that also value those who end each cycle
    keeps_clock: tuple[bool, ...]  # of each move, if any does
    report_row: int

    @property
    def is_living(self) -> Array:
        return np.isin(np.arange(self.states), self.living)

    @property
    def migrating(self) -> Array | None:
        return self.is_living if self.migration else None

    @property
    def sources(self) -> Integers:
        return np.array([source for source, _ in self.moves])

    @property
    def targets(self) -> Integers:
        return np.array([target for _, target in self.moves])

    @property
    def is_rationed(self) -> bool:
        return any(procedure.capacity for procedure in self.procedures)


class PlanArrays(NamedTuple):
    constants: tuple[Array, ...]
    time_in_state: Array  # [times in state]
    first_row: Array  # [cohort]
    present: Array  # [row, cohort]
    birth_share: Array  # [cohort]: of the births since people last entered


def evaluate_start_shares(evaluation: Evaluation, layout: Layout) -> Array:
    """[cohort, state, draws or 1]."""
    shares = evaluation.read_whole(layout.start)[0]
    if layout.rest is None:
        return shares
    is_rest = (np.arange(layout.states) == layout.rest)[:, None]
    return evaluation.xp.where(is_rest, 1 - shares.sum(axis=1, keepdims=True), shares)


class RowReader:
    """Reads fields in one row of the trace, as [cohort, entry, times in state or 1, draws or 1]."""

    def __init__(
        self, evaluation: Evaluation, arrays: PlanArrays, number: Array, ahead: int = 0
    ) -> None:
        """It reads the times in state that people have reached so many cycles `ahead`."""
        self.evaluation, self.number = evaluation, number
        self.late = {TIME_IN_STATE: arrays.time_in_state[None, None, :, None]}
        longest = evaluation.xp.maximum(number - arrays.first_row, 0) + ahead
        times = np.arange(len(arrays.time_in_state))
        self._reached = (times[None] <= longest[:, None])[:, None, :, None]

    def __getitem__(self, field: Field) -> Array:
        values = self.evaluation.read_row(field, self.number, self.late)
        # A table need not cover times in state that nobody can have reached yet.
        is_timed = values.shape[2] > 1
        return self.evaluation.xp.where(self._reached, values, 0.0) if is_timed else values

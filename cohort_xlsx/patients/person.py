"""A patient's variables as columns, one row per cycle, and formulas as the patient sees them."""

from collections.abc import Collection, Iterator, Mapping
from typing import cast

import numpy as np

from cohort_xlsx.cells.expression import (
    ANYWHERE,
    CYCLE,
    ONE,
    ZERO,
    Apply,
    Block,
    Expr,
    Offset,
    as_number,
    choose,
    wrap_operand,
)
from cohort_xlsx.patients.stored import StoredSheet
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.operators import compare, join_tests
from cohort_xlsx.translate.translation import Subject, Translator
from jaxsim.process.variables import STATE, TIME_IN_STATE
from jaxsim.toolkit.models import Scenario
from jaxsim.toolkit.patients import ByState, CheckedFormula

TIME, PATIENT, LUCK = "Time", "The patient", "Pasted random numbers and averages"


def both(*tests: Expr) -> Expr:
    return as_number(join_tests("AND", tests))


def either(*tests: Expr) -> Expr:
    return as_number(join_tests("OR", tests))


class LifePage:
    """The columns of one scenario."""

    def __init__(self, stored: StoredSheet, inputs: WorkbookInputs) -> None:
        self.stored, self.lives, self.inputs = stored, stored.lives, inputs
        self.scenario, self.program = (
            cast(Scenario, self.lives.plan.process),
            self.lives.plan.program,
        )
        self.blocks: list[Block] = []
        self._kept: dict[tuple[str, Expr], Block] = {}
        self.first_row = np.arange(self.program.rows)[:, None, None] == 0
        self.cycle = self.add_column(TIME, "Cycle", always=True)
        self.cycle.define(ZERO, self.first_row).define(read_previous(self.cycle) + 1)
        self.cycle.values = np.arange(self.program.rows, dtype=float)[:, None, None]
        self.fixed = dict(self._read_fixed())

    def add_column(
        self, section: str, label: str, *, always: bool = False, is_single: bool = False
    ) -> Block:
        domain = ANYWHERE if is_single else np.ones((self.program.rows, 1, 1), bool)
        self.blocks.append(
            block := Block(label, () if is_single else {CYCLE}, domain, always=always)
        )
        block.section = section
        return block

    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        if not isinstance(formula, Apply):
            return formula
        if (label, formula) not in self._kept:
            block = self._kept[label, formula] = self.add_column(
                section, label, is_single=not formula.axes
            )
            block.define(as_number(formula)).note = note
        return self._kept[label, formula]

    def read_luck(self, name: str, row: Expr | None = None) -> Expr:
        average = self.scenario.scope.averages.get(name)
        label = f"average({quote_source(average)})" if average else name.lstrip("_")
        return self.keep(
            LUCK,
            label,
            self.stored.read(label, self.lives.luck[name], self.cycle if row is None else row),
        )

    def read_on_entry(self, name: str) -> Expr:
        label = f"{name.lstrip('_')}, on entry"
        return self.keep(LUCK, label, self.stored.read(label, self.lives.on_entry[name]))

    def _read_fixed(self) -> Iterator[tuple[str, Expr]]:
        timeline, lives, records = (
            self.scenario.timeline,
            self.lives,
            self.scenario.population.records,
        )
        last_cycle = timeline.last_cycle[lives.cohort]
        if timeline.end_age is not None and timeline.has_own_ages:
            last_cycle = np.round(
                (timeline.end_age[lives.cohort] - lives.start_age) / timeline.cycle_years
            )
        given = {
            "_age on entry": lives.start_age,
            "_last_cycle": last_cycle,
            "_last row": (lives.history[STATE] >= 0).sum(axis=1) - 1,
        }
        given |= dict(
            zip(timeline.strata, np.array(timeline.levels, object)[lives.cohort].T, strict=True)
        )
        for name, column in records.columns.items() if records else ():
            levels, values = self.scenario.scope.variables[name], column[lives.record]
            given[name] = np.array(list(levels), object)[values.astype(int)] if levels else values
        for name, values in given.items():
            label = name.lstrip("_").replace("last_", "last ")
            yield name, self.keep(PATIENT, label, self.stored.read(label, values))


class Person(Translator):
    """At one moment of a row. `values` has the state as its position, and clocks in cycles."""

    def __init__(
        self,
        page: LifePage,
        values: Mapping[str, Expr],
        moment: str = "",
        *,
        ahead: int = 0,
        is_entering: bool = False,
    ) -> None:
        super().__init__(page.scenario, page.inputs)
        self.page, self.program, self.values, self.moment = page, page.program, dict(values), moment
        self.cycle, self.is_entering = ZERO if is_entering else page.cycle + ahead, is_entering

    def __getitem__(self, name: str) -> Expr:
        return self.values[name]

    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        return self.page.keep(section, ", ".join(filter(None, [label, self.moment])), formula, note)

    def change(self, section: str, moment: str, changes: Mapping[str | None, Expr]) -> "Person":
        """Nothing happens to a variable that the program does without."""
        kept = {
            n: self.page.keep(section, f"{describe(n)}, {moment}", x)
            for n, x in changes.items()
            if n and n in self.values
        }
        return Person(self.page, self.values | kept, moment) if kept else self

    def is_in(self, states: Collection[int], state: Expr | None = None) -> Expr:
        if len(states) == len(self.program.state_codes):
            return ONE
        return either(*(compare(state or self[STATE], "==", position + 1) for position in states))

    def move(self, where: Expr, to: Expr) -> dict[str | None, Expr]:
        """The changes of those who do."""
        changes: dict[str | None, Expr] = {STATE: choose(where, to, self[STATE])}
        for clock, group in self.program.group_clocks:
            changes[clock] = choose(
                both(where, 1 - both(self.is_in(group), self.is_in(group, to))), 0, self[clock]
            )
        return changes | {TIME_IN_STATE: choose(where, 0, self.values.get(TIME_IN_STATE, ZERO))}

    def read(
        self,
        quantity: CheckedFormula,
        where: Expr = ONE,
        state: int | None = None,
        to: int | None = None,
    ) -> Expr:
        """It is 0 outside `where`."""
        state_name, to_name = (
            None if n is None else self.scenario.states.get_formula_name(n) for n in (state, to)
        )
        return choose(
            where,
            self.translate(
                self.page.lives.plan.checked[quantity.check][0], Subject(state_name, to_name)
            ),
            0,
        )

    def read_by_state(self, cases: ByState, where: Expr, targets: tuple[int, ...] = ()) -> Expr:
        if targets:
            return self.add_up(
                [
                    self.read(x, both(where, self.is_in([s])), s, targets[s])
                    for states, x in cases
                    for s in states
                ]
            )
        return self.add_up(
            [
                self.read(
                    x, both(where, self.is_in(states)), states[0] if len(states) == 1 else None
                )
                for states, x in cases
            ]
        )

    def name_state(self, position: Expr, *, is_alias: bool = True) -> Expr:
        states = self.scenario.states
        names = [
            states.get_formula_name(n) if is_alias else name for n, name in enumerate(states.names)
        ]
        cases = [
            (compare(position, "==", n), wrap_operand(name))
            for n, name in enumerate(names[:-1], start=1)
        ]
        return self.choose_first_true(cases, wrap_operand(names[-1]))

    def read_variable(self, name: str) -> Expr | None:
        page, years, clocks = self.page, self.program.cycle_years, dict(self.program.clocks)
        if name in (STATE, "to"):
            return self.keep(PATIENT, f"Name of {name}", self.name_state(self[name]))
        if name in clocks:
            return self.keep(
                TIME,
                f"{name.lstrip('_')}, in years",
                self[name] * years * self.values.get(clocks[name] or "", ONE),
            )
        if self.is_entering and name in page.lives.on_entry:
            return page.read_on_entry(name)
        if name in page.lives.luck:
            return page.read_luck(name, ZERO if self.is_entering else None)
        since = {
            "time": ZERO,
            "age": page.fixed["_age on entry"],
            "year": wrap_operand(self.program.start_year),
        }
        if name in since:
            later = ", a cycle on" * (not self.is_entering and self.cycle is not page.cycle)
            return page.keep(TIME, name.capitalize() + later, since[name] + self.cycle * years)
        return {"cycle": self.cycle, "_first_cycle": ZERO, **page.fixed, **self.values}.get(name)


def describe(name: str) -> str:
    return "State's number" if name == STATE else name.lstrip("_")


def read_previous(formula: Expr) -> Expr:
    return (
        Offset(formula, lambda cells: (cells[0] - 1, *cells[1:]), looks_back=True)
        if formula.axes
        else formula
    )

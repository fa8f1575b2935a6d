"""A scenario as arrays: what every engine starts from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.engines.layout import TIME_IN_STATE, Arrays, Layout, Treatment, Values
from jaxsim.errors import located
from jaxsim.formula.builder import Value, Varying, fixed
from jaxsim.formula.compiler import Compiler, Place
from jaxsim.formula.program import Evaluation, Field
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Lookup, Name, Node, Number
from jaxsim.model.mirror import refuse_without_cycles
from jaxsim.model.scenario import Procedure, Scenario
from jaxsim.model.states import Move

Kind: TypeAlias = Literal["value", "share", "probability", "size", "rate"]


class Entry(NamedTuple):
    """One entry of a field: its formula, and the states that the formula sees."""

    formula: Formula
    state: int | None = None
    to: int | None = None


class Source(NamedTuple):
    """Where a field comes from, to say where a fault lies."""

    field: Field
    entries: Mapping[int, Entry]
    kind: Kind
    at_entry: bool  # it has one row, which is each cohort's first


@dataclass(frozen=True, eq=False)
class Plan:
    scenario: Scenario
    varying: frozenset[str]
    layout: Layout
    arrays: Arrays
    inputs: frozenset[str]  # those of `varying` that it reads, and the averages
    sources: Sequence[Source]
    numbers_per_draw: int  # that the formulas work out before the trace starts

    def evaluate(self, inputs: Mapping[str, Floats]) -> Evaluation:
        return Evaluation(np, self.layout.steps, self.arrays.constants, inputs)

    def given_averages(self) -> "Plan":
        """The same plan, with averages as inputs."""
        return make_plan(self.scenario, self.varying) if self.layout.averaged else self


def make_plan(
    scenario: Scenario, varying: Set[str] = frozenset(), *, finds_averages: bool = False
) -> Plan:
    """Fold everything but the parameters and `table.column`s in `varying`.

    `base` finds the averages as it runs. Otherwise each is an input [cell of base, draw].
    """
    with located(scenario.origin):
        refuse_without_cycles(scenario)
        return _Planner(scenario, varying, finds_averages).plan()


def state_variables(
    compiler: Compiler, scenario: Scenario, entries: Sequence[Entry]
) -> dict[str, Floats]:
    variables = {}
    for name in ("state", "to"):
        positions = [getattr(entry, name) for entry in entries]
        if positions[0] is not None:
            variables[name] = compiler.codes([scenario.seen_as(p) for p in positions])[None, None]
    return variables


class _Planner:
    def __init__(self, scenario: Scenario, varying: Set[str], finds_averages: bool) -> None:
        self.scenario, self.timeline = scenario, scenario.timeline
        self.compiler = Compiler(scenario.scope, varying)
        self.builder = self.compiler.builder
        self.averages = scenario.scope.averages
        self.finds_averages = finds_averages
        self.variables: dict[str, Value] = {**self.timeline.variables(self.compiler)}
        self.variables |= self._average_variables()
        self.present = self.timeline.present[..., None]
        self.moving = self.timeline.moving[..., None]
        self.sources: list[Source] = []
        self.is_timed = False

    def plan(self) -> Plan:
        layout = self._layout()
        timeline = self.timeline
        is_entrant = timeline.first_row > 0
        birth_share = self.scenario.population.birth_share[timeline.stratum]
        arrays = Arrays(
            constants=tuple(self.builder.constants),
            time_in_state=timeline.years(np.arange(layout.times_in_state)),
            first_row=timeline.first_row,
            present=timeline.present,
            birth_share=is_entrant * birth_share / max(1.0, timeline.cycle_years),
        )
        inputs = {s.argument for s in layout.steps if s.operation == "input" and not s.late}
        varying = frozenset(self.compiler.varying)
        numbers = self.builder.numbers_per_draw
        return Plan(
            self.scenario, varying, layout, arrays, frozenset(inputs), self.sources, numbers
        )

    def _layout(self) -> Layout:
        scenario, timeline, population = self.scenario, self.timeline, self.scenario.population
        states, outcomes = len(scenario.states.names), scenario.outcomes.values()
        present, moving = self.present, self.moving
        is_entrant = (timeline.first_row > 0)[None, :, None]
        moves = self._possible_moves()
        chances = {n: Entry(scenario.transitions[move], *move) for n, move in enumerate(moves)}
        shares = {state: Entry(formula, state) for state, formula in scenario.start.items()}
        years = self._per_cycle(timeline.weights)
        discounts = {n: Entry(_discount_factor(o.discount)) for n, o in enumerate(outcomes)}
        reached = present | np.roll(moving, 1, axis=0)  # those who age out make a last move
        migrating = present & (timeline.cycle > 0)[..., None]
        migration, fertility = (
            own and self._per_cycle(own) for own in (population.migration, population.fertility)
        )
        state_values = [
            (number, state, Entry(formula, state))
            for number, outcome in enumerate(outcomes)
            for state, formula in outcome.state.items()
        ]
        return Layout(
            size=self._at_entry({0: Entry(population.size)}, 1, ~is_entrant, "size"),
            entrants=self._at_entry(_only(population.entrants), 1, is_entrant, "size"),
            start=self._at_entry(shares, states, np.ones_like(is_entrant), "share"),
            probability=self._field(chances, max(1, len(moves)), moving, "probability"),
            years=self._field(_only(years), 1, present),
            discount=self._field(discounts, len(outcomes), reached),
            start_values=self._start_values(migrating),
            state_values=self._valued(state_values, self._counted()),
            move_values=self._move_values(moves),
            migration=self._field(_only(migration), 1, migrating) if migration else None,
            fertility=self._by_state(fertility, moving, "rate") if fertility else None,
            treatments=tuple(map(self._treatment, scenario.procedures)),
            averaged=self._averaged(),
            # The rest comes last, as the fields above add to it.
            steps=self.builder.steps,
            times_in_state=timeline.rows if self.is_timed else 1,
            rows=timeline.rows,
            strata=len(timeline.combinations),
            states=states,
            living=tuple(scenario.states.living),
            outcomes=len(outcomes),
            moves=tuple(moves) or ((0, 0),),  # of chance 0, so that no array is empty
            rest=scenario.rest,
            is_population=timeline.ages is not None,
        )

    def _average_variables(self) -> Mapping[str, Value]:
        if self.finds_averages or not self.averages:
            return {name: self.builder.late_input(name) for name in self.averages}
        base = (self.scenario.base or self.scenario).timeline
        rows = base.rows * base.cohorts + 1  # the last is NaN
        index = self.timeline.cells_in(base)[..., None] % rows
        return {n: replace(self.builder.input(n, rows), index=index) for n in self.averages}

    def _averaged(self) -> tuple[tuple[str, Field], ...]:
        wanted = self.averages if self.finds_averages else {}
        return tuple((name, self._by_state(f, self.present)) for name, f in wanted.items())

    def _start_values(self, migrating: Mask) -> Values | None:
        scenario = self.scenario
        states = {*scenario.start, scenario.rest}
        nothing = Formula(Number(0.0))  # so that scenarios that start elsewhere share their code
        needed = self.timeline.entering[..., None]
        if scenario.population.migration:
            states, needed = {*scenario.states.living}, needed | migrating
        entries = [
            (number, state, Entry(outcome.start if state in states else nothing, state))
            for number, outcome in enumerate(scenario.outcomes.values())
            for state in range(len(scenario.states.names))
            if outcome.start
        ]
        return self._valued(entries, needed) if entries else None

    def _move_values(self, moves: Sequence[Move]) -> Values | None:
        entries = [
            (number, position, Entry(outcome.move[move], *move))
            for number, outcome in enumerate(self.scenario.outcomes.values())
            for position, move in enumerate(moves)
            if move in outcome.move
        ]
        return self._valued(entries, self.moving) if entries else None

    def _treatment(self, procedure: Procedure) -> Treatment:
        entries = [
            (number, state, Entry(procedure.values[name], state))
            for number, name in enumerate(self.scenario.outcomes)
            for state in self.scenario.states.living
            if name in procedure.values
        ]
        capacity = procedure.capacity
        return Treatment(
            to=procedure.to,
            demand=self._by_state(procedure.demand, self.moving),
            success=self._by_state(procedure.success, self.moving),
            capacity=self._field(_only(capacity), 1, self.moving) if capacity else None,
            values=self._valued(entries, self.moving),
        )

    def _possible_moves(self) -> list[Move]:
        """The transitions, less those of a `*` that are 0 throughout."""
        transitions = self.scenario.transitions
        spread = [move for move, formula in transitions.items() if formula.place.endswith('*"')]
        moves = set(transitions)
        if spread:
            self._refuse_size(len(spread))
            trial = _Planner(self.scenario, frozenset(), self.finds_averages)
            entries = {n: Entry(transitions[move], *move) for n, move in enumerate(spread)}
            for positions, value in trial._parts(entries, self.moving, trial.variables):
                if isinstance(value, np.ndarray):
                    zero = np.broadcast_to((value == 0).all(axis=(0, 1)), len(positions))
                    if entries[positions[0]].formula.uses & self.compiler.varying:
                        zero = zero & self._lacking([entries[n] for n in positions])
                    moves -= {spread[n] for n in positions[zero]}
        living = set(self.scenario.states.living)
        return sorted(moves, key=lambda move: (move[0], move[1] in living, move[1]))

    def _lacking(self, entries: list[Entry]) -> Mask:
        """For a formula that is one look-up, the entries that the table never has a row for."""
        tree = entries[0].formula.tree
        if isinstance(tree, Lookup):
            row = self._place(entries, self.variables).row_of(tree, self.moving)
            if isinstance(row, np.ndarray):
                lacking = (row == len(self.scenario.tables[tree.table].sheet)) | ~self.moving
                return np.broadcast_to(lacking.all(axis=(0, 1)), len(entries))
        return np.zeros(len(entries), bool)

    def _counted(self) -> Mask:
        """A row with no weight needs no values, so a table may stop short of it."""
        weights = self.timeline.weights
        if weights.uses & self.compiler.varying:
            return self.present
        with located(weights.place):
            values = Place(self.compiler, self.variables).evaluate(weights.tree, self.present)
        return np.asarray(self.present & (values != 0))

    def _per_cycle(self, yearly: Formula) -> Formula:
        return replace(yearly, tree=Call("*", (yearly.tree, Name("cycle_years"))))

    def _valued(self, entries: Sequence[tuple[int, int, Entry]], needed: Mask) -> Values:
        outcomes, subjects, formulas = zip(*entries, strict=True)
        field = self._field(dict(enumerate(formulas)), len(formulas), needed)
        return Values(field, outcomes, subjects)

    def _by_state(self, formula: Formula, needed: Mask, kind: Kind = "value") -> Field:
        states = self.scenario.states
        entries = {state: Entry(formula, state) for state in states.living}
        return self._field(entries, len(states.names), needed, kind)

    def _field(
        self, entries: Mapping[int, Entry], width: int, needed: Mask, kind: Kind = "value"
    ) -> Field:
        self._refuse_size(width)
        self.is_timed |= any(TIME_IN_STATE in entry.formula.uses for entry in entries.values())
        shape = (self.timeline.rows, self.timeline.cohorts, width)
        rows = slice(-1 if kind == "probability" else None)  # nothing follows the last row
        field = self.builder.field(shape, self._parts(entries, needed, self.variables), rows)
        self.sources.append(Source(field, entries, kind, at_entry=False))
        return field

    def _at_entry(
        self, entries: Mapping[int, Entry], width: int, needed: Mask, kind: Kind
    ) -> Field:
        variables = {name: self._first_row(value) for name, value in self.variables.items()}
        parts = self._parts(entries, needed, variables | {TIME_IN_STATE: fixed(0.0)})
        field = self.builder.field((1, self.timeline.cohorts, width), parts)
        self.sources.append(Source(field, entries, kind, at_entry=True))
        return field

    def _first_row(self, value: Value) -> Value:
        def first(grid: np.ndarray) -> np.ndarray:
            rows = self.timeline.first_row
            if len(grid) == 1 or not rows.any():
                return grid[:1]
            return np.take_along_axis(grid, rows[None, :, None], axis=0)

        if isinstance(value, Varying):
            return replace(value, index=first(value.index))
        return first(value) if isinstance(value, np.ndarray) else value

    def _parts(
        self, entries: Mapping[int, Entry], needed: Mask, variables: Mapping[str, Value]
    ) -> list[tuple[Integers, Value]]:
        """Entries that share a formula are evaluated in one go."""
        alike: dict[Node, list[int]] = defaultdict(list)
        for position, entry in entries.items():
            alike[entry.formula.tree].append(position)
        parts = []
        for tree, positions in alike.items():
            place = self._place([entries[position] for position in positions], variables)
            with located(entries[positions[0]].formula.place):
                parts.append((np.array(positions), place.only_where(needed, tree)))
        return parts

    def _place(self, entries: list[Entry], variables: Mapping[str, Value]) -> Place:
        timed = {TIME_IN_STATE: self.builder.late_input(TIME_IN_STATE)}
        states = state_variables(self.compiler, self.scenario, entries)
        return Place(self.compiler, {**timed, **variables, **states})

    def _refuse_size(self, width: int) -> None:
        cells = self.timeline.rows * self.timeline.cohorts * width
        limits.refuse_above(limits.CELLS, cells, "cells (cycles x cohorts x moves or values)")


def _only(formula: Formula | None) -> dict[int, Entry]:
    return {0: Entry(formula)} if formula else {}


def _discount_factor(rate: Formula) -> Formula:
    growth = Call("+", (Number(1.0), rate.tree))
    return replace(rate, tree=Call("^", (growth, Call("negate", (Name("time"),)))))

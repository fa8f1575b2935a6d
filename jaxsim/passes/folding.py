"""A scenario as arrays: what every engine starts from."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import locate_errors
from jaxsim.formula.builder import Builder, PerDraw, Value, fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.program import Evaluation, Field
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Lookup, Name, Node, Number
from jaxsim.passes.layout import ForcedFields, Layout, PlanArrays, ProcedureFields, ValueField
from jaxsim.process.events import Procedure
from jaxsim.process.process import Process
from jaxsim.process.states import Move
from jaxsim.process.timeline import Counting, Timeline
from jaxsim.process.variables import TIME_IN_STATE

Kind: TypeAlias = Literal["value", "share", "probability", "size", "rate"]
Needed: TypeAlias = Mask | list[Mask]  # the cells that matter: in all entries, or in each


class FieldEntry(NamedTuple):
    """One entry of a field: its formula, and the states that the formula sees."""

    formula: Formula
    state: int | None = None
    to: int | None = None


class FieldSource(NamedTuple):
    """Where a field comes from, to say where a fault lies."""

    field: Field
    entries: Mapping[int, FieldEntry]
    kind: Kind
    at_entry: bool  # it has one row, which is each cohort's first


@dataclass(frozen=True, eq=False)
class Plan:
    process: Process
    varying: frozenset[str]
    layout: Layout
    arrays: PlanArrays
    inputs: frozenset[str]  # those of `varying` that it reads, and the averages
    sources: Sequence[FieldSource]
    numbers_per_draw: int  # that the formulas work out before the trace starts

    @property
    def cells(self) -> int:
        """That one draw goes through."""
        layout, cohorts = self.layout, len(self.arrays.first_row)
        return layout.rows * cohorts * (layout.states + len(layout.moves)) * layout.times_in_state

    def evaluate(self, inputs: Mapping[str, Floats]) -> Evaluation:
        return Evaluation(np, self.layout.steps, self.arrays.constants, inputs)

    def take_averages_as_inputs(self) -> "Plan":
        """The same plan, with averages as inputs."""
        if not self.layout.averaged:
            return self
        return make_plan(self.process, self.varying, counts_flows=bool(self.layout.counted_moves))


def make_plan(
    process: Process,
    varying: Set[str] = frozenset(),
    *,
    finds_averages: bool = False,
    counts_flows: bool = False,
) -> Plan:
    """Fold everything but the parameters and `table.column`s in `varying`.

    `base` finds the averages as it runs. Otherwise each is an input [cell of base, draw].
    """
    with locate_errors(process.origin):
        return _Planner(process, varying, finds_averages).plan(counts_flows)


def fold_state_values(
    process: Process, varying: Set[str], formulas: Sequence[Formula]
) -> Callable[[Mapping[str, Floats]], list[Floats]]:
    """A function from inputs and averages to each formula, [row, cohort, state, draw].

    A value is 0 for the dead and where nobody moves, and NaN if it reads the time in state.
    """
    planner = _Planner(process, varying, finds_averages=False)
    planner.variables[TIME_IN_STATE] = fill_grid(np.nan)
    fields = [planner.fold_by_state(formula, planner.moving) for formula in formulas]

    def evaluate(inputs: Mapping[str, Floats]) -> list[Floats]:
        evaluation = Evaluation(np, planner.builder.steps, planner.builder.constants, inputs)
        return list(map(evaluation.read_whole, fields))

    return evaluate


def encode_states(
    compiler: Compiler, process: Process, entries: Sequence[FieldEntry]
) -> dict[str, Floats]:
    variables = {}
    for name in ("state", "to"):
        positions = [getattr(entry, name) for entry in entries]
        if positions[0] is not None:
            variables[name] = compiler.encode(
                [process.states.get_formula_name(p) for p in positions]
            )[None, None]
    return variables


class _Planner:
    def __init__(self, process: Process, varying: Set[str], finds_averages: bool) -> None:
        self.process, self.timeline = process, process.timeline
        self.compiler = Compiler(process.scope, varying)
        self.builder = self.compiler.builder
        self.averages = process.scope.averages
        self.finds_averages = finds_averages
        self.variables: dict[str, Value] = {**self.timeline.list_variables(self.compiler)}
        self.variables |= self._list_average_variables()
        self.present = self.timeline.present[..., None]
        self.moving = self.timeline.moving[..., None]
        self.sources: list[FieldSource] = []
        self.is_timed = False

    def plan(self, counts_flows: bool) -> Plan:
        layout = self._build_layout(counts_flows)
        timeline = self.timeline
        is_entrant = timeline.first_row > 0
        birth_share = self.process.population.birth_share[timeline.stratum]
        arrays = PlanArrays(
            constants=tuple(self.builder.constants),
            time_in_state=timeline.convert_to_years(np.arange(layout.times_in_state)),
            first_row=timeline.first_row,
            present=timeline.present,
            birth_share=is_entrant * birth_share / max(1.0, timeline.cycle_years),
        )
        inputs = {s.argument for s in layout.steps if s.operation == "input" and not s.late}
        varying = frozenset(self.compiler.varying)
        numbers = self.builder.numbers_per_draw
        return Plan(self.process, varying, layout, arrays, frozenset(inputs), self.sources, numbers)

    def _build_layout(self, counts_flows: bool) -> Layout:
        process, timeline, population = self.process, self.timeline, self.process.population
        states, outcomes = len(process.states.names), process.rewards.values()
        present, moving = self.present, self.moving
        is_entrant = (timeline.first_row > 0)[None, :, None]
        moves = self._list_possible_moves()
        probabilities = {
            n: FieldEntry(process.transitions[move], *move) for n, move in enumerate(moves)
        }
        shares = {state: FieldEntry(formula, state) for state, formula in process.start.items()}
        countings = [process.get_counting(outcome) for outcome in outcomes]
        distinct = countings if len(set(countings)) > 1 else countings[:1]
        years = {n: FieldEntry(self._scale_per_cycle(c.weights)) for n, c in enumerate(distinct)}
        discounts = {
            n: FieldEntry(build_discount_factor(o.discount, timeline))
            for n, o in enumerate(outcomes)
        }
        reached = present | np.roll(moving, 1, axis=0)  # those who age out make a last move
        migrating = present & (timeline.cycle > 0)[..., None]
        migration, fertility = (
            yearly and self._scale_per_cycle(yearly)
            for yearly in (population.migration, population.fertility)
        )
        keeps_clock = tuple(map(process.states.keeps_clock, moves))
        return Layout(
            size=self._fold_at_entry({0: FieldEntry(population.size)}, 1, ~is_entrant, "size"),
            entrants=self._fold_at_entry(_wrap_entry(population.entrants), 1, is_entrant, "size"),
            start=self._fold_at_entry(shares, states, np.ones_like(is_entrant), "share"),
            probability=self._fold_field(probabilities, max(1, len(moves)), moving, "probability"),
            years=self._fold_field(years, len(years), present),
            discount=self._fold_field(discounts, len(outcomes), reached),
            start_values=self._fold_start_values(migrating),
            state_values=self._fold_state_values(countings),
            move_values=self._fold_move_values(moves, moving),
            migration=self._fold_field(_wrap_entry(migration), 1, migrating) if migration else None,
            fertility=self.fold_by_state(fertility, moving, "rate") if fertility else None,
            procedures=tuple(map(self._fold_procedure, process.procedures)),
            averaged=self._fold_averages(),
            forced=self._fold_forced(),
            cycle_values=self._fold_cycle_values(),
            # The rest comes last, as the fields above add to it.
            steps=self.builder.steps,
            times_in_state=timeline.rows if self.is_timed else 1,
            rows=timeline.rows,
            strata=len(timeline.combinations),
            states=states,
            living=tuple(process.states.living),
            outcomes=len(outcomes),
            moves=tuple(moves) or ((0, 0),),  # of chance 0, so that no array is empty
            counted_moves=tuple(
                n
                for n, move in enumerate(moves)
                if counts_flows and process.declared.conditions and self._is_counted(move)
            ),
            life_tables=tuple(n for n, c in enumerate(countings) if c.is_life_table),
            keeps_clock=keeps_clock if self.is_timed and any(keeps_clock) else (),
            report_row=timeline.report_row,
            rest=process.rest,
            is_population=timeline.ages is not None,
        )

    def _list_average_variables(self) -> Mapping[str, Value]:
        """Those that are taken in a set row are inputs even where they are found."""
        dated = self.process.scope.average_rows
        late = [name for name in self.averages if self.finds_averages and name not in dated]
        variables: dict[str, Value] = {name: self.builder.add_late_input(name) for name in late}
        given = [name for name in self.averages if name not in variables]
        return variables | add_average_inputs(self.process, self.builder, given)

    def _fold_state_values(self, countings: Sequence[Counting]) -> ValueField:
        entries = [
            (number, state, FieldEntry(formula, state))
            for number, outcome in enumerate(self.process.rewards.values())
            for state, formula in outcome.state.items()
        ]
        rows = {counting: self._find_counted_rows(counting.weights) for counting in set(countings)}
        return self._fold_values(entries, [rows[countings[number]] for number, _, _ in entries])

    def _fold_cycle_values(self) -> ValueField | None:
        entries = [
            (number, state, FieldEntry(formula, state))
            for number, outcome in enumerate(self.process.rewards.values())
            for state, formula in outcome.each_cycle.items()
        ]
        return self._fold_values(entries, self.moving) if entries else None

    def _fold_forced(self) -> ForcedFields | None:
        if not (forced := self.process.forced):
            return None
        entries = {n: FieldEntry(holds, *move) for n, (move, holds) in enumerate(forced.items())}
        return ForcedFields(
            tuple(forced),
            self._fold_field(entries, len(entries), self.present, "share"),
            tuple(map(self.process.states.keeps_clock, forced)),
            self._fold_move_values(list(forced), self.present),
        )

    def _fold_averages(self) -> tuple[tuple[str, Field], ...]:
        wanted = self.averages if self.finds_averages else {}
        return tuple((name, self.fold_by_state(f, self.present)) for name, f in wanted.items())

    def _fold_start_values(self, migrating: Mask) -> ValueField | None:
        process = self.process
        states = {*process.start, process.rest}
        nothing = Formula(Number(0.0))  # so that scenarios that start elsewhere share their code
        needed = self.timeline.entering[..., None]
        states |= {to for _, to in process.forced}
        if process.population.migration:
            states, needed = {*process.states.living}, needed | migrating
        entries = [
            (number, state, FieldEntry(outcome.start if state in states else nothing, state))
            for number, outcome in enumerate(process.rewards.values())
            for state in range(len(process.states.names))
            if outcome.start
        ]
        return self._fold_values(entries, needed) if entries else None

    def _fold_move_values(self, moves: Sequence[Move], needed: Mask) -> ValueField | None:
        entries = [
            (number, position, FieldEntry(outcome.move[move], *move))
            for number, outcome in enumerate(self.process.rewards.values())
            for position, move in enumerate(moves)
            if move in outcome.move
        ]
        return self._fold_values(entries, needed) if entries else None

    def _fold_procedure(self, procedure: Procedure) -> ProcedureFields:
        entries = [
            (number, state, FieldEntry(outcome.procedure[procedure.name], state))
            for number, outcome in enumerate(self.process.rewards.values())
            for state in self.process.states.living
            if procedure.name in outcome.procedure
        ]
        capacity, priority, targets = procedure.capacity, procedure.priority, procedure.targets
        states = range(len(self.process.states.names))
        demand = {s: FieldEntry(procedure.demand, s) for s in targets or self.process.states.living}
        return ProcedureFields(
            to=procedure.to,
            demand=self._fold_field(demand, len(states), self.moving),
            success=self.fold_by_state(procedure.success, self.moving),
            capacity=self._fold_field(_wrap_entry(capacity), 1, self.moving) if capacity else None,
            values=self._fold_values(entries, self.moving),
            priority=self.fold_by_state(priority, self.moving) if priority else None,
            targets=tuple(zip(*(targets.get(s, (s, s)) for s in states if targets), strict=True)),
        )

    def _list_possible_moves(self) -> list[Move]:
        """The transitions, less those of a `*` that are 0 throughout."""
        transitions = self.process.transitions
        spread = [move for move, event in self.process.moves.items() if "to" in event.wildcards]
        moves = set(transitions)
        if spread:
            self._refuse_size(len(spread))
            trial = _Planner(self.process, frozenset(), self.finds_averages)
            entries = {n: FieldEntry(transitions[move], *move) for n, move in enumerate(spread)}
            for positions, value in trial.evaluate_entries(entries, self.moving, trial.variables):
                if isinstance(value, np.ndarray):
                    zero = np.broadcast_to((value == 0).all(axis=(0, 1)), len(positions))
                    if entries[positions[0]].formula.uses & self.compiler.varying:
                        zero = zero & self._find_lacking([entries[n] for n in positions])
                    moves -= {spread[n] for n in positions[zero]}
        living = set(self.process.states.living)
        return sorted(moves, key=lambda move: (move[0], move[1] in living, move[1]))

    def _is_counted(self, move: Move) -> bool:
        return self.process.moves[move].is_onset or move[1] not in self.process.states.living

    def _find_lacking(self, entries: list[FieldEntry]) -> Mask:
        """For a formula that is one look-up, the entries that the table never has a row for."""
        tree = entries[0].formula.tree
        if isinstance(tree, Lookup):
            row = self._build_context(entries, self.variables).find_row(tree, self.moving)
            if isinstance(row, np.ndarray):
                lacking = (row == len(self.process.scope.tables[tree.table])) | ~self.moving
                return np.broadcast_to(lacking.all(axis=(0, 1)), len(entries))
        return np.zeros(len(entries), bool)

    def _find_counted_rows(self, weights: Formula) -> Mask:
        """A row with no weight needs no values, so a table may stop short of it."""
        if weights.uses & self.compiler.varying:
            return self.present
        with locate_errors(weights.location):
            values = EvaluationContext(self.compiler, self.variables).evaluate(
                weights.tree, self.present
            )
        return np.asarray(self.present & (values != 0))

    def _scale_per_cycle(self, yearly: Formula) -> Formula:
        return replace(yearly, tree=Call("*", (yearly.tree, Name("cycle_years"))))

    def _fold_values(
        self, entries: Sequence[tuple[int, int, FieldEntry]], needed: Needed
    ) -> ValueField:
        outcomes, subjects, formulas = zip(*entries, strict=True)
        field = self._fold_field(dict(enumerate(formulas)), len(formulas), needed)
        return ValueField(field, outcomes, subjects)

    def fold_by_state(self, formula: Formula, needed: Mask, kind: Kind = "value") -> Field:
        states = self.process.states
        entries = {state: FieldEntry(formula, state) for state in states.living}
        return self._fold_field(entries, len(states.names), needed, kind)

    def _fold_field(
        self, entries: Mapping[int, FieldEntry], width: int, needed: Needed, kind: Kind = "value"
    ) -> Field:
        self._refuse_size(width)
        self.is_timed |= any(TIME_IN_STATE in entry.formula.uses for entry in entries.values())
        shape = (self.timeline.rows, self.timeline.cohorts, width)
        rows = slice(-1 if kind == "probability" else None)  # nothing follows the last row
        field = self.builder.build_field(
            shape, self.evaluate_entries(entries, needed, self.variables), rows
        )
        self.sources.append(FieldSource(field, entries, kind, at_entry=False))
        return field

    def _fold_at_entry(
        self, entries: Mapping[int, FieldEntry], width: int, needed: Mask, kind: Kind
    ) -> Field:
        variables = {name: self._take_first_row(value) for name, value in self.variables.items()}
        parts = self.evaluate_entries(entries, needed, variables | {TIME_IN_STATE: fill_grid(0.0)})
        field = self.builder.build_field((1, self.timeline.cohorts, width), parts)
        self.sources.append(FieldSource(field, entries, kind, at_entry=True))
        return field

    def _take_first_row(self, value: Value) -> Value:
        def first(grid: np.ndarray) -> np.ndarray:
            rows = self.timeline.first_row
            if len(grid) == 1 or not rows.any():
                return grid[:1]
            return np.take_along_axis(grid, rows[None, :, None], axis=0)

        if isinstance(value, PerDraw):
            return replace(value, index=first(value.index))
        return first(value) if isinstance(value, np.ndarray) else value

    def evaluate_entries(
        self, entries: Mapping[int, FieldEntry], needed: Needed, variables: Mapping[str, Value]
    ) -> list[tuple[Integers, Value]]:
        """Entries that share a formula are evaluated in one go."""
        masks = needed if isinstance(needed, list) else [needed] * (max(entries, default=0) + 1)
        alike: dict[tuple[Node, int], list[int]] = defaultdict(list)
        for position, entry in entries.items():
            alike[entry.formula.tree, id(masks[position])].append(position)
        parts = []
        for (tree, _), positions in alike.items():
            context = self._build_context([entries[position] for position in positions], variables)
            with locate_errors(entries[positions[0]].formula.location):
                value = context.evaluate_where(masks[positions[0]], tree)
            parts.append((np.array(positions), value))
        return parts

    def _build_context(
        self, entries: list[FieldEntry], variables: Mapping[str, Value]
    ) -> EvaluationContext:
        timed = {TIME_IN_STATE: self.builder.add_late_input(TIME_IN_STATE)}
        states = encode_states(self.compiler, self.process, entries)
        return EvaluationContext(self.compiler, {**timed, **variables, **states})

    def _refuse_size(self, width: int) -> None:
        cells = self.timeline.rows * self.timeline.cohorts * width
        limits.refuse_above(limits.CELLS, cells, "cells (cycles x cohorts x moves or values)")


def _wrap_entry(formula: Formula | None) -> dict[int, FieldEntry]:
    return {0: FieldEntry(formula)} if formula else {}


def build_discount_factor(rate: Formula, timeline: Timeline) -> Formula:
    growth, time = Call("+", (Number(1.0), rate.tree)), Name("time")
    years = Call("-", (time, Number(timeline.report_time))) if timeline.report_row else time
    tree = Call("^", (growth, Call("negate", (years,))))
    return replace(rate, tree=tree, uses=rate.uses | {"time"})


def add_average_inputs(
    process: Process, builder: Builder, names: Collection[str]
) -> dict[str, Value]:
    """Each is [cell of base and then one NaN, draw]."""
    if not names:
        return {}
    base = (process.base or process).timeline
    rows = base.rows * base.cohorts + 1
    index = process.timeline.find_cells_in(base)[..., None] % rows
    return {name: replace(builder.add_input(name, rows), index=index) for name in names}

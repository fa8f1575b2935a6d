"""From a process to the patient kernel's program and arrays."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cache, partial

from jaxsim.arrays import Array, Floats
from jaxsim.engines.census import list_margins
from jaxsim.engines.patients.formulas import FormulaCompiler
from jaxsim.engines.patients.hazards import HazardPlanner
from jaxsim.engines.patients.program import (
    CategoryStart,
    Condition,
    Factor,
    NumberStart,
    Program,
    QuantityKind,
    Reward,
    SetMove,
    Treatment,
)
from jaxsim.errors import locate_errors
from jaxsim.formula.curves import CURVES
from jaxsim.formula.scope import Formula, add_formula
from jaxsim.formula.tree import Call, Name, Node, Number
from jaxsim.formula.walking import walk
from jaxsim.location import key_path
from jaxsim.passes.folding import build_discount_factor
from jaxsim.passes.probabilities import build_time_is_up, list_recurrent_values
from jaxsim.process.entry import order_starts
from jaxsim.process.events import Procedure
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import Process
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.states import Move
from jaxsim.process.variables import STATE, RiskFactor, Variable


@dataclass(frozen=True, eq=False)
class PatientPlan:
    process: Process
    program: Program
    constants: tuple[Array, ...]
    codes: Mapping[str, Floats]  # of the levels of each variable that is text
    inputs: frozenset[str]
    checked: Sequence[tuple[Formula, QuantityKind]]
    moves: Sequence[Move]


def plan_patients(process: Process, varying: Set[str], *, is_continuous: bool) -> PatientPlan:
    with locate_errors(process.origin):
        return _PatientPlanner(process, varying, is_continuous).plan()


class _PatientPlanner:
    """Checks are numbered in the order that a row makes them, so the first to fail is the cause."""

    def __init__(self, process: Process, varying: Set[str], is_continuous: bool) -> None:
        self.process, self.scope, self.is_continuous = process, process.scope, is_continuous
        self.formulas = FormulaCompiler(process, varying, is_continuous=is_continuous)
        self.has_one_move = not (is_continuous or process.timeline.has_several_moves)
        self.causes = list(process.conditions)

    def plan(self) -> PatientPlan:
        process, timeline, formulas = self.process, self.process.timeline, self.formulas
        starts = tuple(filter(None, map(self._plan_start, order_starts(process))))
        factors = tuple(map(self._plan_factor, process.risk_factors))
        forced, fixed_times = self._plan_set_moves()
        treatments = tuple(map(self._plan_treatment, process.procedures))
        hazards = tuple(
            HazardPlanner(
                process, formulas, has_one_move=self.has_one_move, is_continuous=self.is_continuous
            ).list_hazards()
        )
        exits = formulas.add_check(
            self.scope.formula(0.0, key_path("rates" if self.is_continuous else "transitions")),
            "value",
        )
        rewards = tuple(map(self._plan_reward, process.rewards.values()))
        recurrences = (
            e for e in process.events if self.has_one_move and e.is_recurrence and e.is_possible
        )
        counted = tuple(
            (self.causes.index(str(e.cause)), formulas.compile(e.formula, "rate"))
            for e in recurrences
        )
        fertility = formulas.compile_optional(process.population.fertility, "rate")
        averages = tuple(
            map(formulas.compile, () if process.base else self.scope.averages.values())
        )
        updates = tuple(
            (name, formulas.compile(variable.next), "to" in variable.next.uses)
            for name, variable in process.numbers.items()
            if variable.next
        )
        observers = tuple((o, formulas.compile_optional(o.value)) for o in process.observers)
        assigned = [(s.name, s.value) for s in starts if isinstance(s, NumberStart)]
        assigned += [(name, value) for name, value, _ in updates]
        exact_steps, exact_variables = formulas.find_exact(
            [*assigned, *(x for t in treatments for x in t.sets)]
        )
        steps, states = formulas.builder.steps, process.states
        program = Program(
            rows=timeline.rows,
            report_row=timeline.report_row,
            cycle_years=timeline.cycle_years,
            start_year=timeline.start_year or 0.0,
            is_continuous=self.is_continuous,
            has_probabilities=any(event.timing == "probability" for event in process.events),
            counts_recurrence_rates=self.has_one_move,
            has_poles=self.is_continuous and self._has_poles(),
            state_codes=tuple(states.aliases.get(n, n) for n in range(len(states.names))),
            living=tuple(states.living),
            starts=starts,
            updates=updates,
            factors=factors,
            conditions=tuple(map(self._plan_condition, process.conditions.values())),
            clocks=self._list_clocks(),
            group_clocks=tuple(
                (name, tuple(group)) for name, group in process.group_clocks.items()
            ),
            forced=forced,
            treatments=treatments,
            rewards=rewards,
            hazards=hazards,
            fixed_times=fixed_times,
            recurrences=counted,
            fertility=fertility,
            averages=averages,
            exits=exits,
            checks=len(formulas.checked),
            margins=self._list_margins(),
            subgroups=tuple((name, len(levels)) for name, levels in process.subgroups.items()),
            shown=tuple(name for name, variable in process.numbers.items() if variable.is_shown),
            observers=observers,
            steps=steps,
            operands=formulas.list_operands(),
            streams=frozenset(self.scope.streams),
            exact_steps=exact_steps,
            exact_variables=exact_variables,
            defined_steps=formulas.find_defined(),
        )
        inputs = frozenset(s.argument for s in steps if s.operation == "input" and not s.late)
        constants, moves = tuple(formulas.builder.constants), sorted(find_possible_moves(process))
        return PatientPlan(
            process, program, constants, formulas.codes, inputs, formulas.checked, moves
        )

    def _plan_start(self, name: str) -> CategoryStart | NumberStart | None:
        if number := self.process.numbers.get(name):
            return NumberStart(name, self.formulas.compile(number.start))
        if (variable := self.process.variables[name]).kind == "bin":
            return None
        given = {n: x for n, x in variable.start.items() if variable.kind == "state" or n}
        shares = tuple((n, self.formulas.compile(x, "probability")) for n, x in given.items())
        total = self.formulas.add_check(self.scope.formula(0.0, key_path("start")), "value")
        return CategoryStart(name, shares, variable.rest if variable.kind == "state" else 0, total)

    def _plan_factor(self, factor: RiskFactor) -> Factor:
        value = self.formulas.compile(
            self.scope.formula(factor.name, key_path("risk_factors", factor.name))
        )
        return Factor(
            factor.name,
            factor.bin,
            factor.bins,
            factor.percentile,
            value,
            tuple(factor.bounds[1:-1]),
        )

    def _plan_condition(self, variable: Variable) -> Condition:
        clock = variable.clock if variable.clock in self.process.clocks else None
        count = variable.count if variable.count in self.process.counts else None
        return Condition(variable.name, clock, count, variable.lost)

    def _plan_set_moves(self) -> tuple[tuple[SetMove, ...], tuple[SetMove, ...]]:
        """In continuous time, a move at the end of a fixed time is forced too."""
        forced = [
            SetMove(*move, self.formulas.compile(x)) for move, x in self.process.forced.items()
        ]
        fixed_times = []
        for event in self.process.events:
            if event.timing == "years" and event.move:
                is_up = build_time_is_up(self.scope, event)
                if self.is_continuous:
                    template, years = "time_in_state > within(x, 0) - 1e-9", event.formula
                    is_up = self.scope.from_template(template, years.location, x=years)
                fixed_times.append(SetMove(*event.move, self.formulas.compile(is_up)))
        return (
            ((*forced, *fixed_times), ())
            if self.is_continuous
            else (tuple(forced), tuple(fixed_times))
        )

    def _plan_treatment(self, procedure: Procedure) -> Treatment:
        formulas, succeeded = self.formulas, procedure.succeeded
        clock = self.process.variables[succeeded].clock if succeeded else None
        return Treatment(
            stream=f"procedure {procedure.name}",
            to=procedure.to,
            demand=formulas.compile(procedure.demand),
            capacity=formulas.compile_optional(procedure.capacity),
            priority=formulas.compile_optional(procedure.priority),
            success=formulas.compile(procedure.success),
            tried=procedure.tried,
            succeeded=succeeded,
            clock=clock if clock in self.process.clocks else None,
            sets=tuple((name, formulas.compile(value)) for name, value in procedure.sets.items()),
        )

    def _plan_reward(self, outcome: Outcome) -> Reward:
        process, formulas, yearly = self.process, self.formulas, outcome.state
        for value in list_recurrent_values(process, outcome) if self.has_one_move else ():
            sums = cache(partial(lambda new, old: add_formula(old, new), value))
            yearly = {
                **yearly,
                **{state: sums(yearly.get(state)) for state in process.states.living},
            }
        counting, rate = process.get_counting(outcome), outcome.discount
        is_discounted = not (isinstance(rate.tree, Number) and rate.tree.value == 0)
        procedures = [procedure.name for procedure in process.procedures]
        return Reward(
            weights=formulas.compile(counting.weights),
            is_life_table=counting.is_life_table,
            discount=formulas.compile(build_discount_factor(rate, process.timeline))
            if is_discounted
            else None,
            start=formulas.compile_optional(outcome.start),
            state=formulas.compile_by(yearly),
            each_cycle=formulas.compile_by(outcome.each_cycle),
            move=formulas.compile_by(
                {m: x for m, x in outcome.move.items() if m in process.all_moves}
            ),
            event=tuple(
                (self.causes.index(n), formulas.compile(x)) for n, x in outcome.event.items()
            ),
            procedure=tuple(
                (procedures.index(n), formulas.compile(x)) for n, x in outcome.procedure.items()
            ),
            death=tuple(
                (self.causes.index(n), formulas.compile(x)) for n, x in outcome.death.items()
            ),
            is_count=len(outcome.event) == 1
            and all(self._is_truth(x.tree) for x in outcome.event.values()),
        )

    def _is_truth(self, tree: Node) -> bool:
        match tree:
            case Call("-", (Number(1.0), other)):
                return self._is_truth(other)
            case Name(name):
                return name in self.process.conditions
        return False

    def _list_clocks(self) -> tuple[tuple[str, str | None], ...]:
        process = self.process
        owners = {v.clock: None if name == STATE else name for name, v in process.variables.items()}
        return (
            *((c, owners[c]) for c in process.clocks),
            *((c, None) for c in process.group_clocks),
        )

    def _list_margins(self) -> tuple[tuple[str, int], ...]:
        levels = {name: variable.levels for name, variable in self.process.variables.items()}
        levels[STATE] = self.process.states.names
        return tuple(
            (name, levels[name].index(level)) for name, level in list_margins(self.process)
        )

    def _has_poles(self) -> bool:
        clocks = {*self.process.clocks, "time"}
        trees = [event.formula.tree for event in self.process.events if event.formula.uses & clocks]
        steep = {*CURVES, "^", "sqrt", "ln"}
        return any(isinstance(n, Call) and n.function in steep for n in walk(self.scope, trees))

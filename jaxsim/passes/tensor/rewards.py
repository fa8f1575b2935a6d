"""A process's outcomes, as sums over the people of a tensor cohort."""

from collections.abc import Iterator, Mapping
from functools import cache

from jaxsim.errors import ModelError
from jaxsim.formula.scope import Formula, add_formula
from jaxsim.formula.tree import Node, Text
from jaxsim.passes.joint_space import BOUND_FOR
from jaxsim.passes.probabilities import list_recurrent_values, settle_target
from jaxsim.passes.tensor.dynamics import DynamicsPlanner
from jaxsim.passes.tensor.factors import multiply_terms, read_hidden
from jaxsim.passes.tensor.model import (
    ARRIVING,
    DYING,
    ENDED,
    PRESENT,
    TREATED,
    CohortSum,
    Dynamics,
    RewardSums,
    Terms,
    name_dead,
    name_offered,
)
from jaxsim.process.outcomes import Outcome
from jaxsim.process.variables import STATE


class RewardPlanner:
    def __init__(self, planner: DynamicsPlanner, dynamics: Dynamics) -> None:
        self.planner, self.process, self.factors = planner, planner.process, planner.factors
        self.deaths, self.scope = dynamics.deaths, planner.scope
        reported = f"cycle >= max(_first_cycle, {self.process.timeline.report_row})"
        self.reported, self.starting = map(
            self.scope.formula, (reported, f"{reported} and cycle < _last_cycle")
        )
        self.find_counted_rows = cache(self._find_counted_rows)

    def plan(self, outcome: Outcome) -> RewardSums:
        process, yearly = self.process, dict(outcome.state)
        for value in (
            list_recurrent_values(process, outcome) if self.planner.risks.has_one_move else ()
        ):
            add = cache(lambda old, new=value: add_formula(old, new))
            yearly |= {state: add(yearly.get(state)) for state in process.states.living}
        counting = process.get_counting(outcome)
        counted = self.find_counted_rows(counting.weights)
        now = [*self._value_procedures(outcome), *self._value_forced_moves(outcome)]
        now += self._value_states(outcome.each_cycle, TREATED, self.starting)
        return RewardSums(
            yearly=self._value_states(yearly, TREATED, counted),
            yearly_at_end=self._value_states(yearly, ENDED, counted)
            if counting.is_life_table
            else (),
            on_entry=self._value_entry(outcome.start) if outcome.start else (),
            now=tuple(now),
            later=(
                *self._value_moves(outcome),
                *self._value_events(outcome),
                *self._value_deaths(outcome),
            ),
        )

    def weigh_move(self, to: int) -> Terms:
        """The chance of a move to a living state that neither a death nor a procedure overrides."""
        planner, chance = self.planner, self.planner.moves[to]
        if any(procedure.to is not None for procedure in self.process.procedures):
            chance = planner.write(
                "if(b, 0, x)", chance.location, b=read_hidden(BOUND_FOR), x=chance
            )
        return (
            (
                planner.add_chance(chance, f"Moves to {self.process.states.names[to]}"),
                *planner.survival,
            ),
        )

    def weigh_event(self, name: str) -> Terms:
        return (
            (self.planner.add_chance(self.planner.risks.events[name], f"Has an event of {name}"),),
        )

    def _find_counted_rows(self, weights: Formula) -> Formula:
        """A row with no weight needs no values, so a table may stop short of it."""
        return self.planner.write("if(a, w != 0, 0)", weights.location, a=self.reported, w=weights)

    def _value_states(self, values: Mapping[int, Formula], moment: str, when: Formula) -> CohortSum:
        living = {state: x for state, x in values.items() if state in self.process.states.living}
        parts = [(moment, self.factors.separate(self.factors.select_by_state(living), "", when))]
        for cause, death in enumerate(self.deaths):
            if value := values.get(death.state):
                terms = self.factors.separate(self._read_as_dead(value, death.state), "", when)
                parts.append((name_dead(cause, ENDED if moment == ENDED else PRESENT), terms))
        return tuple(part for part in parts if part[1])

    def _read_as_dead(self, value: Formula, state: int) -> Formula:
        changes: dict[str, Node] = {STATE: Text(self.process.states.names[state])}
        value = self.scope.substitute(value, changes)
        if self.factors.find_axes(value.tree) & self.factors.changing:
            raise ModelError(f"{value.location} reads a clock or a condition of the dead")
        return value

    def _value_entry(self, value: Formula) -> CohortSum:
        """Migrants join the living alone."""
        is_new = self.scope.formula("cycle == _first_cycle")
        first = self.planner.write("if(a, x, 0)", value.location, a=is_new, x=value)
        values = {death.state: first for death in self.deaths if death.forced}
        when = self.reported
        if not self.process.population.migration:
            when = self.planner.write("a and b", value.location, a=when, b=is_new)
        return self._value_states(
            values | dict.fromkeys(self.process.states.living, value), PRESENT, when
        )

    def _value_procedures(self, outcome: Outcome) -> Iterator[tuple[str, Terms]]:
        for number, procedure in enumerate(self.process.procedures):
            if value := outcome.procedure.get(procedure.name):
                terms = self.factors.separate(value, "", self.starting)
                yield (
                    name_offered(number),
                    multiply_terms(terms, ((self.planner.treated[number],),)),
                )

    def _value_arrivals(self, outcome: Outcome, to: int, when: Formula) -> Terms:
        values = {
            a: settle_target(self.process, x, to) for (a, b), x in outcome.move.items() if b == to
        }
        return self.factors.separate(self.factors.select_by_state(values), "", when)

    def _value_forced_moves(self, outcome: Outcome) -> Iterator[tuple[str, Terms]]:
        for to, holds in self.planner.forced.items():
            if terms := self._value_arrivals(outcome, to, self.reported):
                yield ARRIVING, multiply_terms(terms, ((holds,),))

    def _value_moves(self, outcome: Outcome) -> Iterator[tuple[str, Terms]]:
        for to in self.planner.moves:
            if terms := self._value_arrivals(outcome, to, self.starting):
                yield TREATED, multiply_terms(terms, self.weigh_move(to))

    def _value_events(self, outcome: Outcome) -> Iterator[tuple[str, Terms]]:
        for name, value in outcome.event.items():
            yield (
                TREATED,
                multiply_terms(
                    self.factors.separate(value, "", self.starting), self.weigh_event(name)
                ),
            )

    def _value_deaths(self, outcome: Outcome) -> Iterator[tuple[str, Terms]]:
        for death in self.deaths:
            terms = self._value_arrivals(outcome, death.state, self.starting)
            if value := outcome.death.get(death.condition or ""):
                terms += self.factors.separate(value, "", self.starting)
            if terms and death.terms:
                yield DYING, multiply_terms(terms, death.terms)

"""A process with several variables, as one whose states are all their combinations.

The cohort engine, the microsimulation, the workbook and calibration then need know nothing of
conditions. A joint state is named like "Alive (class low, diabetes)", and each main state and
condition becomes a group.
"""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.scope import Formula, add_formula
from jaxsim.formula.tree import Text
from jaxsim.location import key_path
from jaxsim.passes.joint_scope import Cases, JointScope
from jaxsim.passes.joint_space import (
    BOUND_FOR,
    JointSpace,
    add_destinations,
    identify,
    list_dead_by_cause,
    name_joint_state,
)
from jaxsim.passes.probabilities import (
    build_time_is_up,
    convert_rate,
    convert_rates,
    define_exposure,
    list_recurrent_values,
    settle_target,
    subtract_from_one,
)
from jaxsim.process.events import NO_EVENT, Event, Procedure
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import AnyProcess, JointState, JointStates, Process
from jaxsim.process.states import Move, States
from jaxsim.process.variables import STATE, TIME_IN_STATE, Variable


class _Hazard(NamedTuple):
    """A way in which a condition's events lead out of a joint state."""

    rate: Formula
    event: Event
    is_fatal: bool


def expand_joint_states(process: AnyProcess) -> AnyProcess:
    """Its base has been expanded already."""
    process = add_destinations(process)
    return _Expansion(process).build(process)


class _Expansion:
    def __init__(self, process: Process) -> None:
        self.process, self.space = process, JointSpace(process)
        self.members = self.space.living + list_dead_by_cause(process)
        self.joints = {name_joint_state(process, joint): joint for joint in self.members}
        self._numbers = {identify(joint): number for number, joint in enumerate(self.members)}
        dead = [name for name, joint in self.joints.items() if not joint.values]
        self.states = States(list(self.joints), dead, self._list_groups(), spans=self._list_spans())
        self.scope = JointScope(
            process, self._list_cases(), process.base.scope if process.base else None
        )
        # Joint states that share a formula are evaluated together.
        self._settle_target = cache(partial(settle_target, process))
        self._subtract_from_one = cache(partial(subtract_from_one, process.scope))
        self.events: dict[Move, Event] = {}
        for event in self._list_events():
            move = cast(Move, event.move)
            if other := self.events.get(move):  # a fixed time may end in a move that exists
                event = other._replace(formula=add_formula(other.formula, event.formula))
            self.events[move] = event
        self.forced = {event.move: event for event in self._list_forced() if event.move}

    def build(self, process: AnyProcess) -> AnyProcess:
        translate, population = self.scope.translate, process.population
        added = process.states.aliases  # which formulas take for other states
        later = [trait.name for trait in process.traits if trait.starts_at_zero]
        starting = (
            number
            for number, joint in enumerate(self.space.living)
            if joint.state not in added and not any(joint.values[name] for name in later)
        )
        start = dict.fromkeys(starting, translate(self._build_start()))
        state = Variable(STATE, "state", len(self.members), start, clock=TIME_IN_STATE)
        fertility = population.fertility and translate(population.fertility)
        expanded = replace(
            process.map_outcomes(self._expand_outcome),
            scope=self.scope,
            states=self.states,
            population=replace(population, fertility=fertility),
            variables={STATE: state},
            risk_factors=(),
            events=[
                event._replace(formula=translate(event.formula))
                for event in (*self.events.values(), *self.forced.values())
            ],
            procedures=list(map(self._expand_procedure, range(len(process.procedures)))),
            joint=JointStates(self.members, translate),
        )
        self.scope.definitions = {**process.scope.definitions, **self.scope.definitions}
        return expanded

    def _select(self, variable: str, value: int) -> list[str]:
        return [
            name
            for name, joint in self.joints.items()
            if {STATE: joint.state, **joint.values}.get(variable) == value
        ]

    def _list_spans(self) -> dict[int, int]:
        """Only a move to another main state starts the time in state again."""
        firsts: dict[Hashable, int] = {}
        spans = self.process.states.spans
        return {
            number: firsts.setdefault(
                (spans.get(joint.state, joint.state), joint.values.get(BOUND_FOR, 0)), number
            )
            for number, joint in enumerate(self.members)
        }

    def _list_cases(self) -> dict[str, Cases]:
        states, timeline = self.process.states, self.process.timeline
        cases: dict[str, Cases] = {
            STATE: [
                (states.get_formula_name(n), members)
                for n in range(len(states.names))
                if (members := self._select(STATE, n))
            ]
        }
        for trait in self.process.traits:
            cycles = np.arange(trait.size)
            numbers = timeline.convert_to_years(cycles) if trait.kind == "tunnel" else cycles
            values: list[float | str] = [*(trait.levels or map(float, numbers))]
            members_by_value = (self._select(trait.name, n) for n in range(trait.size))
            pairs = zip(values, members_by_value, strict=True)
            cases[trait.name] = [pair for n, pair in enumerate(pairs) if pair[1] or not n]
        return cases

    def _list_groups(self) -> dict[str, list[str]]:
        states = self.process.states
        groups = {
            name: [joint for s in members for joint in self._select(STATE, states.get_position(s))]
            for name, members in states.members.items()
            if name != "*"
        }
        for trait in self.process.attributes:
            for value, level in enumerate(trait.levels):
                groups[f"{trait.name} {level}"] = self._select(trait.name, value)
        for condition in self.process.conditions:
            groups[condition] = self._select(condition, 1)
            killed = [name for name, joint in self.joints.items() if joint.cause == condition]
            groups[f"{condition} or its death"] = groups[condition] + killed
        return groups

    def _list_events(self) -> Iterator[Event]:
        """The moves between joint states, with formulas that are yet to be translated."""
        process, scope = self.process, self.process.scope
        by_condition = {name: self._list_hazards(name) for name in process.conditions}
        hazards = list(itertools.chain(*by_condition.values()))
        totals = list(itertools.starmap(self._sum_hazards, by_condition.items()))
        for state in process.states.living:
            exits = {to: p for (source, to), p in process.transitions.items() if source == state}
            probabilities = []
            if process.has_rates:
                years = define_exposure(process, state, totals)
                exits = convert_rates(process, state, years)
                probabilities = [convert_rate(scope, hazard.rate, years) for hazard in hazards]
            for joint in self.space.living:
                if joint.state == state:
                    chances = zip(hazards, probabilities, strict=True)
                    possible = [
                        (h, p) for h, p in chances if h.event.guard.items() <= joint.values.items()
                    ]
                    yield from self._list_exits(joint, exits, possible)

    def _list_exits(
        self,
        joint: JointState,
        exits: Mapping[int, Formula],
        hazards: Sequence[tuple[_Hazard, Formula]],
    ) -> Iterator[Event]:
        process, space = self.process, self.space
        destination, taken = space.get_destination(joint), []
        for to, probability in exits.items():
            if destination is None or to not in process.states.living:
                yield self._link(
                    process.moves[joint.state, to], probability, joint, space.follow(joint, to)
                )
                taken.append(self._settle_target(probability, to))
        for (_, event, is_fatal), probability in hazards:
            if not is_fatal:
                yield from self._end_cycle(event, probability, joint)
            elif event.to is not None:
                yield self._link(event, probability, joint, JointState(event.to, {}, event.cause))
            taken.append(probability)
        has_fixed_time = any(e.timing == "years" and e.state == joint.state for e in process.events)
        if has_fixed_time or space.follow(joint, joint.state) != joint:
            staying = self._subtract_from_one(*taken)
            yield from self._end_cycle(
                Event("probability", staying, label=NO_EVENT), staying, joint
            )

    def _end_cycle(self, event: Event, probability: Formula, joint: JointState) -> Iterator[Event]:
        """For those who survive an event, or have none. A procedure or fixed time may move them."""
        scope, destination = self.process.scope, self.space.get_destination(joint)
        ends = {joint.state if destination is None else destination: probability}
        for fixed in self.process.events if destination is None else ():
            if fixed.timing == "years" and fixed.state == joint.state and fixed.to is not None:
                parts = {"up": build_time_is_up(scope, fixed), "p": ends[joint.state]}
                ends[fixed.to] = scope.from_template("up * p", probability.location, **parts)
                ends[joint.state] = scope.from_template(
                    "(1 - up) * p", probability.location, **parts
                )
        for state, share in ends.items():
            if (target := self.space.follow(joint, state, event.assignments)) != joint:
                yield self._link(event, share, joint, target)

    def _list_forced(self) -> Iterator[Event]:
        for joint in self.space.living:
            for (state, to), condition in self.process.forced.items():
                if state == joint.state and self.space.get_destination(joint) is None:
                    target = self.space.follow(joint, to, is_instant=True)
                    yield Event("forced", condition, self._find(joint), self._find(target))

    def _expand_procedure(self, number: int) -> Procedure:
        procedure, translate = self.process.procedures[number], self.scope.translate
        targets = {
            self._find(joint): (self._find(pair[0]), self._find(pair[1]))
            for joint in self.space.living
            if (pair := self.space.treat(joint, number))
        }
        demand, success = translate(procedure.demand), translate(procedure.success)
        priority = procedure.priority and translate(procedure.priority)
        return replace(
            procedure, to=None, demand=demand, success=success, priority=priority, targets=targets
        )

    def _find(self, joint: JointState) -> int:
        return self._numbers[identify(joint)]

    def _link(
        self, event: Event, probability: Formula, source: JointState, target: JointState
    ) -> Event:
        state, to = self._find(source), self._find(target)
        return event._replace(
            timing="probability", formula=probability, state=state, to=to, guard={}, fatality=None
        )

    def _list_hazards(self, condition: str) -> list[_Hazard]:
        """All deaths among those who have it, or among those who have not, are one hazard."""
        scope, hazards = self.process.scope, []
        events = [event for event in self.process.events if event.cause == condition]
        deaths: dict[int, _Hazard] = {}
        for event in sorted(events, key=lambda event: event.can_be_survived):
            fatal = event.formula
            fatal = scope.define_check("within(x, 0)", fatal) if event.is_possible else fatal
            changes = not event.assignments.items() <= event.guard.items()
            if event.can_be_survived:
                parts = {"r": fatal, "p": scope.formula(0.0)}
                if event.fatality:
                    parts["p"] = scope.define_check("within(x, 0, 1)", event.fatality)
                survived = scope.from_template("r * (1 - p)", fatal.location, **parts)
                fatal = scope.from_template("r * p", fatal.location, **parts)
                hazards += [_Hazard(survived, event, is_fatal=False)] * changes
            death = _Hazard(fatal, event if changes else event._replace(assignments={}), True)
            if other := deaths.get(held := event.guard[condition]):
                rate = scope.add_up([other.rate, fatal], other.rate.location)
                death = (death if other.event.to is None else other)._replace(rate=rate)
            deaths[held] = death
        return [*hazards, *deaths.values()]

    def _sum_hazards(self, condition: str, hazards: Sequence[_Hazard]) -> Formula:
        scope, location = self.process.scope, hazards[0].rate.location
        free, held = (
            scope.add_up([h.rate for h in hazards if h.event.guard[condition] == value], location)
            for value in (0, 1)
        )
        template = f"if({condition}, _held, _free)"
        return scope.from_template(template, location, _held=held, _free=free)

    def _build_start(self) -> Formula:
        """The product of the shares of a joint state's main state and of each other variable."""
        process, scope = self.process, self.process.scope
        names, location = process.states.names, key_path("start")
        shares = {
            names[state]: scope.substitute_value(share, STATE, Text(names[state]))
            for state, share in process.start.items()
        }
        if process.rest is not None:
            others = scope.add_up(list(shares.values()), location)
            shares[names[process.rest]] = scope.from_template("1 - x", location, x=others)
        start = scope.switch(STATE, dict(shares.items()), location)
        for trait in (trait for trait in process.traits if not trait.starts_at_zero):
            cases = {trait.levels[n] if trait.levels else n: x for n, x in trait.start.items()}
            share = scope.switch(trait.name, cases, location)
            start = scope.from_template("a * b", location, a=start, b=share)
        for factor in process.risk_factors:  # nobody has died yet
            middle = scope.formula(f"({factor.bin} + 0.5) / {factor.bins}", location)
            start = scope.substitute_value(start, factor.percentile, middle.tree)
        return start

    def _expand_outcome(self, outcome: Outcome) -> Outcome:
        scope, translate = self.process.scope, self.scope.translate

        @cache
        def add_up(*parts: Formula) -> Formula:
            return translate(scope.add_up(parts, parts[0].location))

        recurrent = list_recurrent_values(self.process, outcome)
        state: dict[int, Formula] = {}
        for number, joint in enumerate(self.members):
            yearly = [outcome.state[joint.state]] if joint.state in outcome.state else []
            if parts := yearly + recurrent * bool(joint.values):
                state[number] = add_up(*parts)
        by_move: dict[Move, list[Formula]] = {}
        for move, event in (self.forced | self.events).items():
            source, target = (self.members[number] for number in move)
            is_cured = target.values and self.space.get_destination(source) is not None
            values = (
                None if is_cured else outcome.move.get((source.state, target.state)),
                outcome.event.get(str(event.cause)) if event.is_onset else None,
                outcome.death.get(target.cause or ""),
            )
            by_move[move] = [value for value in values if value]
        for key, value in outcome.joint_move.items():
            with locate_errors(value.location):
                moves = by_move.keys() & self.states.read_move_entry(key, to_groups=True).cells
                if not moves:
                    raise ModelError("no transition makes this move")
            for move in moves:
                by_move[move].append(value)
        values_of_moves = {move: add_up(*parts) for move, parts in by_move.items() if parts}
        start = outcome.start and translate(outcome.start)
        doses = {n: outcome.each_cycle.get(joint.state) for n, joint in enumerate(self.members)}
        return replace(
            outcome.drop_values(),
            state=state,
            move=values_of_moves,
            start=start,
            procedure={name: translate(value) for name, value in outcome.procedure.items()},
            each_cycle={number: add_up(dose) for number, dose in doses.items() if dose},
        )

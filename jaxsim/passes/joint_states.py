"""A process with several variables, as one whose states are all their combinations.

The cohort engine, the microsimulation, the workbook and calibration then need know nothing of
conditions. A joint state is named like "Alive (class low, diabetes)", and each main state and
condition becomes a group.
"""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Text
from jaxsim.location import key_path
from jaxsim.passes.joint_scope import Cases, JointScope
from jaxsim.passes.probabilities import (
    convert_rate,
    convert_rates,
    convert_to_probabilities,
    define_exposure,
)
from jaxsim.process.events import Event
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
    return _Expansion(process).build(process)


def list_joint_states(process: Process) -> list[JointState]:
    names = [trait.name for trait in process.traits]
    combinations = list(itertools.product(*(range(trait.size) for trait in process.traits)))
    living = [
        JointState(state, dict(zip(names, values, strict=True)))
        for state in process.states.living
        for values in combinations
    ]
    return living + list_dead_by_cause(process)


def list_dead_by_cause(process: Process) -> list[JointState]:
    return [
        JointState(state, {}, cause)
        for state in map(process.states.get_position, process.states.dead)
        for cause in dict.fromkeys([None, *(e.cause for e in process.events if e.to == state)])
    ]


def name_joint_state(process: Process, joint: JointState) -> str:
    parts = [joint.cause] if joint.cause else []
    factors = {factor.bin: factor.name for factor in process.risk_factors}
    for name, value in joint.values.items():
        if levels := process.variables[name].levels:
            parts.append(f"{name} {levels[value]}")
        elif name in factors:
            parts.append(f"{factors[name]} bin {value + 1}")
        elif value:
            parts.append(name)
    nothing = "no condition" if joint.values else "other causes"
    return f"{process.states.names[joint.state]} ({', '.join(parts) or nothing})"


class _Expansion:
    def __init__(self, process: Process) -> None:
        self.process, self.members = process, list_joint_states(process)
        self.joints = {name_joint_state(process, joint): joint for joint in self.members}
        self._numbers = {_identify(joint): number for number, joint in enumerate(self.members)}
        dead = [name for name, joint in self.joints.items() if not joint.values]
        self.states = States(
            [name_joint_state(process, joint) for joint in self.members], dead, self._list_groups()
        )
        self.scope = JointScope(
            process, self._list_cases(), process.base.scope if process.base else None
        )
        self.events = {event.move: event for event in self._list_events() if event.move}

    def build(self, process: AnyProcess) -> AnyProcess:
        translate, population = self.scope.translate, process.population
        start = dict.fromkeys(self.states.living, translate(self._build_start()))
        state = Variable(STATE, "state", len(self.members), start, clock=TIME_IN_STATE)
        fertility = population.fertility and translate(population.fertility)
        expanded = replace(
            process.map_outcomes(self._expand_outcome),
            scope=self.scope,
            states=self.states,
            population=replace(population, fertility=fertility),
            variables={STATE: state},
            risk_factors=(),
            events=[e._replace(formula=translate(e.formula)) for e in self.events.values()],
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

    def _list_cases(self) -> dict[str, Cases]:
        names = self.process.states.names
        cases: dict[str, Cases] = {
            STATE: [(s, self._select(STATE, n)) for n, s in enumerate(names)]
        }
        for trait in self.process.traits:
            values: list[float | str] = [*(trait.levels or map(float, range(trait.size)))]
            cases[trait.name] = [(v, self._select(trait.name, n)) for n, v in enumerate(values)]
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
        moves = process.moves if hazards else convert_to_probabilities(process).moves
        for state in process.states.living:
            exits = {to: move.formula for (source, to), move in moves.items() if source == state}
            probabilities = []
            if hazards:
                years = define_exposure(process, state, totals)
                exits = convert_rates(process, state, years)
                probabilities = [convert_rate(scope, hazard.rate, years) for hazard in hazards]
            for number, joint in enumerate(self.members):
                if joint.state != state:
                    continue
                for to, probability in exits.items():
                    target = JointState(to, joint.values if to in process.states.living else {})
                    yield self._link(moves[state, to], probability, number, target)
                for (_, event, is_fatal), probability in zip(hazards, probabilities, strict=True):
                    if not event.guard.items() <= joint.values.items():
                        continue
                    if not is_fatal:
                        target = JointState(state, {**joint.values, **event.assignments})
                        yield self._link(event, probability, number, target)
                    elif event.to is not None:
                        target = JointState(event.to, {}, event.cause)
                        yield self._link(event, probability, number, target)

    def _link(self, event: Event, probability: Formula, source: int, target: JointState) -> Event:
        to = self._numbers[_identify(target)]
        return event._replace(
            timing="probability", formula=probability, state=source, to=to, guard={}, fatality=None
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
        for trait in process.traits:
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

        # A recurrence changes no state, so it counts at its rate.
        rates = {
            e.cause: e.formula for e in self.process.events if e.is_recurrence and e.is_possible
        }
        recurrent = [
            scope.from_template(f"if({name}, _r * _x, 0)", value.location, _r=rates[name], _x=value)
            for name, value in outcome.event.items()
            if name in rates
        ]
        state: dict[int, Formula] = {}
        for number, joint in enumerate(self.members):
            yearly = [outcome.state[joint.state]] if joint.state in outcome.state else []
            if parts := yearly + recurrent * bool(joint.values):
                state[number] = add_up(*parts)
        one = scope.formula(1.0, key_path("conditions"))
        by_move: dict[Move, list[Formula]] = {}
        for move, event in self.events.items():
            source, target = (self.members[number] for number in move)
            values = (
                outcome.move.get((source.state, target.state)),
                outcome.event.get(str(event.cause)) if event.is_onset else None,
                one if target.cause and target.cause == outcome.cause else None,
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
        return Outcome(outcome.discount, state, values_of_moves, start)


def _identify(joint: JointState) -> Hashable:
    return joint.state, tuple(joint.values.values()), joint.cause

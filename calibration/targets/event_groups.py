"""Which of the event engine's people are in each state or group that a target may name.

The names are those of the joint states and their groups, which the engines with cycles run on.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from calibration.targets.definitions import LIVING, OR_ITS_DEATH, Membership
from jaxsim.arrays import Integers, Mask
from jaxsim.engines.event.terms import STATE, Hazard, sizes_of
from jaxsim.model.scenario import Scenario

_CAUSE = "cause of death"  # 0 for none or another, and else the condition's position from 1

# The value for each of some people of their state, a trait or `_CAUSE`.
Values = Callable[[str], Integers]


class _Profile(NamedTuple):
    """People in one of some states who have all of some values."""

    states: Sequence[int]
    values: Mapping[str, int]


class EventGroups:
    def __init__(self, scenario: Scenario, hazards: Sequence[Hazard], joint_states: Sequence[str]):
        """`joint_states` are named only if the model is small enough to have them."""
        self.scenario, self.hazards = scenario, hazards
        self._causes = [None, *scenario.health.conditions]
        self.profiles = self._name_profiles(joint_states)

    def membership(self, values: Values) -> Membership:
        values = cache(values)

        @cache
        def is_in(name: str) -> Mask:
            members = np.zeros(len(values(STATE)), bool)
            for profile in self.profiles[name]:
                matches = np.isin(values(STATE), profile.states)
                for trait, value in profile.values.items():
                    matches &= values(trait) == value
                members |= matches
            return members

        return is_in

    def before(self, traits: Values) -> Values:
        """The living, and those who start dead, have no cause of death."""
        return lambda name: np.zeros_like(traits(STATE)) if name == _CAUSE else traits(name)

    def after(self, traits: Values, hazard: Integers, state: Integers) -> Values:
        """Once each person's `hazard` has fired, and left them in `state`."""
        cause = np.array([self._causes.index(h.condition) for h in self.hazards], int)[hazard]

        def values(name: str) -> Integers:
            if name in self._causes:  # no hazard of a condition leaves a survivor without it
                return np.where(cause == self._causes.index(name), 1, traits(name))
            return state if name == STATE else cause if name == _CAUSE else traits(name)

        return values

    def every_person(self, names: Iterable[str]) -> Membership:
        """Of one person of each kind that some groups tell apart."""
        return self.membership(self._combinations(names).__getitem__)

    def every_move(self, names: Iterable[str]) -> tuple[Membership, Membership]:
        """Before and after each hazard, for one person of each such kind."""
        people = self._combinations(names)
        moves = [
            (person, number, to)
            for number, hazard in enumerate(self.hazards)
            for person, state in enumerate(people[STATE].tolist())
            if state in hazard.rate.formulas and not people[_CAUSE][person]
            for to in (hazard.to, state if hazard.is_event else None)
            if to is not None
        ]
        chosen, fired, states = np.array(moves, int).reshape(-1, 3).T
        before = {name: values[chosen] for name, values in people.items()}.__getitem__
        return self.membership(before), self.membership(self.after(before, fired, states))

    def _combinations(self, names: Iterable[str]) -> dict[str, Integers]:
        sizes = sizes_of(self.scenario) | {_CAUSE: len(self._causes)}
        profiles = [profile for name in names if name for profile in self.profiles[name]]
        used = list({STATE, _CAUSE}.union(*(profile.values for profile in profiles)))
        grid = np.indices([sizes[name] for name in used]).reshape(len(used), -1)
        return dict(zip(used, grid, strict=True))

    def _name_profiles(self, joint_states: Sequence[str]) -> dict[str, list[_Profile]]:
        states, health = self.scenario.states, self.scenario.health
        living = states.state_entry(LIVING).cells
        named = {name: [_Profile(states.state_entry(name).cells, {})] for name in states.members}
        for trait in health.attributes:
            for value, level in enumerate(trait.levels or ()):
                named[f"{trait.name} {level}"] = [_Profile(living, {trait.name: value})]
        for state in states.dead if health.traits else ():
            named[f"{state} (other causes)"] = [_Profile([states.position(state)], {_CAUSE: 0})]
        for name, condition in health.conditions.items():
            named[name] = named[name + OR_ITS_DEATH] = [_Profile(living, {name: 1})]
            if condition.death is not None:
                killed = _Profile([condition.death], {_CAUSE: self._causes.index(name)})
                named[f"{states.names[condition.death]} ({name})"] = [killed]
                named[name + OR_ITS_DEATH] = [*named[name], killed]
        traits = [trait.name for trait in health.traits]
        combinations = itertools.product(living, *(range(len(t.shares)) for t in health.traits))
        for name, (position, *values) in zip(joint_states, combinations, strict=False):
            named[name] = [_Profile([position], dict(zip(traits, values, strict=True)))]
        return named

"""Which people are in each state or group that a target may name.

The names are those of the joint states and their groups, which the engines with cycles run on.
"""

import operator
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from calibration.targets.definitions import OR_ITS_DEATH, Membership
from jaxsim.passes.cycles import fits_joint_states
from jaxsim.passes.joint_space import list_dead_by_cause, list_joint_states, name_joint_state
from jaxsim.process.observers import CAUSE_OF_DEATH, PersonValues, apply_events
from jaxsim.process.variables import STATE
from jaxsim.toolkit import Integers, Mask
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import Scenario


class _Profile(NamedTuple):
    """People in one of some states who have all of some values."""

    states: Sequence[int]
    values: Mapping[str, int]


class TargetGroups:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self._causes = scenario, [None, *scenario.conditions]
        self.factors = {f"group of {factor.name}": factor for factor in scenario.risk_factors}
        self.profiles = self._name_profiles()

    def list_variables(self, *names: str) -> frozenset[str]:
        """Those that some groups read, beside the state. A risk factor's group counts as one."""
        return frozenset(v for name in names if name for p in self.profiles[name] for v in p.values)

    def build_membership(self, values: PersonValues) -> Membership:
        values = cache(values)

        @cache
        def is_in(name: str) -> Mask:
            members = nobody = values(STATE) < 0  # by operators alone, which JAX can trace
            for profile in self.profiles[name]:
                matches = reduce(operator.or_, (values(STATE) == s for s in profile.states), nobody)
                for trait, value in profile.values.items():
                    matches &= values(trait) == value
                members = members | matches
            return members

        return is_in

    def enumerate_people(self, names: Iterable[str]) -> Membership:
        """Of one person of each kind that some groups tell apart."""
        return self.build_membership(self.list_combinations(names).__getitem__)

    def enumerate_moves(self, names: Iterable[str]) -> tuple[Membership, Membership]:
        """Before and after each event, for one person of each such kind."""
        scenario, people = self.scenario, self.list_combinations(names)
        moves = [
            (person, number, to)
            for number, event in enumerate(scenario.events)
            for person, state in enumerate(people[STATE].tolist())
            if event.state in (state, None) and state in scenario.states.living
            if event.is_possible and not people[CAUSE_OF_DEATH][person]
            for to in (event.to, state if event.can_be_survived else None)
            if to is not None
        ]
        chosen, fired, states = np.array(moves, int).reshape(-1, 3).T
        before = {name: values[chosen] for name, values in people.items()}
        after = apply_events(
            before.__getitem__, scenario.events, scenario.conditions, fired, states
        )
        return self.build_membership(before.__getitem__), self.build_membership(after)

    def list_combinations(self, names: Iterable[str]) -> dict[str, Integers]:
        sizes = self.scenario.sizes | {CAUSE_OF_DEATH: len(self._causes)}
        sizes |= {name: len(factor.groups) for name, factor in self.factors.items()}
        used = sorted({STATE, CAUSE_OF_DEATH} | self.list_variables(*names))
        grid = np.indices([sizes[name] for name in used]).reshape(len(used), -1)
        return dict(zip(used, grid, strict=True))

    def _name_profiles(self) -> dict[str, list[_Profile]]:
        scenario, states = self.scenario, self.scenario.states
        named = {
            name: [_Profile(states.read_state_entry(name).cells, {})] for name in states.members
        }
        for trait in scenario.attributes:
            for value, level in enumerate(trait.levels):
                named[f"{trait.name} {level}"] = [_Profile(states.living, {trait.name: value})]
        for name in scenario.conditions:
            named[name] = [_Profile(states.living, {name: 1})]
            # Whoever dies of something else in the same cycle has had the event too.
            named[name + OR_ITS_DEATH] = [_Profile(range(len(states.names)), {name: 1})]
        # The living are named in their combinations only if the model is small enough to have them.
        has_history = any(trait.kind == "history" for trait in scenario.traits)
        list_joints = (
            list_dead_by_cause
            if has_history or not fits_joint_states(scenario)
            else list_joint_states
        )
        for joint in list_joints(scenario) if scenario.traits else ():
            values = joint.values or {CAUSE_OF_DEATH: self._causes.index(joint.cause)}
            profile = named[name_joint_state(scenario, joint)] = [_Profile([joint.state], values)]
            if joint.cause:
                named[joint.cause + OR_ITS_DEATH] = named[joint.cause + OR_ITS_DEATH] + profile
        groups = [
            (key, f.name, n, group)
            for key, f in self.factors.items()
            for n, group in enumerate(f.groups)
        ]
        taken = Counter(map(normalise_label, [*named, *(group for *_, group in groups)]))
        for key, factor, number, group in groups:
            names = [f"{factor} {group}", *[group] * (taken[normalise_label(group)] == 1)]
            named |= {name: [_Profile(states.living, {key: number})] for name in names}
        return named

"""Counts of chosen people and events, which an engine keeps beside the trace."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim.arrays import Integers, Mask
from jaxsim.formula.scope import Formula
from jaxsim.process.events import Event
from jaxsim.process.variables import STATE

CAUSE_OF_DEATH = "cause of death"  # 0 for none or another, or else the condition's position from 1

# The value for each of some people of a variable, or of `CAUSE_OF_DEATH`.
PersonValues: TypeAlias = Callable[[str], Integers]


class PeopleCount(NamedTuple):
    """Of those whom it includes, as each cycle starts."""

    includes: Callable[[PersonValues], Mask]
    value: Formula | None = None  # what each of the living counts for, if not for 1


class EventCount(NamedTuple):
    """Of the events in each cycle that it includes, by the person before and after."""

    includes: Callable[[PersonValues, PersonValues], Mask]
    value: Formula | None = None  # of the person before


Observer: TypeAlias = PeopleCount | EventCount


def add_no_cause(values: PersonValues) -> PersonValues:
    """The living, and those who start dead, have no cause of death."""
    return lambda name: np.zeros_like(values(STATE)) if name == CAUSE_OF_DEATH else values(name)


def apply_events(
    before: PersonValues,
    events: Sequence[Event],
    conditions: Iterable[str],
    fired: Integers,
    state: Integers,
) -> PersonValues:
    """Each person once the event at their position in `fired` has left them in `state`."""
    causes = [None, *conditions]

    def after(name: str) -> Integers:
        if name == STATE:
            return state
        if name == CAUSE_OF_DEATH:
            return np.array([causes.index(event.cause) for event in events], int)[fired]
        assigned = np.array([event.assignments.get(name, -1) for event in events], int)[fired]
        return np.where(assigned < 0, before(name), assigned)

    return after

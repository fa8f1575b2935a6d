"""What can happen to a person."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Literal, NamedTuple, cast

from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Number
from jaxsim.process.states import Move

# A life table ends with qx = 1, whose rate is infinite. This one kills within a minute.
CERTAIN_DEATH = 1e6
NO_EVENT = "no event"  # the label of a move between joint states that only the passing cycle makes
_NONE: Mapping[str, int] = MappingProxyType({})


class Event(NamedTuple):
    """It competes with all others that can happen to the same person.

    Its `formula` is a yearly rate, a probability per cycle, the years in a state after which it
    happens to whoever is still there, or 1 where it is forced and takes no time. A move has `state`
    and `to`, and no more.
    """

    timing: Literal["rate", "probability", "years", "forced"]
    formula: Formula
    state: int | None = None  # in which it can happen; otherwise in any living one
    to: int | None = None  # the state that it leads to
    guard: Mapping[str, int] = _NONE  # the value that its condition must have
    assignments: Mapping[str, int] = _NONE  # the value that it then has
    fatality: Formula | None = None  # the chance that it leads to `to`, if that is not certain
    cause: str | None = None  # the condition to which it is booked
    label: str = "move"  # in a log of events
    stream: str = ""  # of its random numbers in continuous time, unless it is a move
    wildcards: frozenset[str] = frozenset()  # of "state" and "to", those that the file gives as `*`
    is_rest: bool = False  # whoever takes no other move takes this one

    @property
    def move(self) -> Move | None:
        is_move = self.state is not None and self.to is not None and not self.guard
        return cast(Move, (self.state, self.to)) if is_move else None

    @property
    def is_onset(self) -> bool:
        """Whether it is an event of its condition: the first, or a recurrence."""
        return self.assignments.get(self.cause or "") == 1

    @property
    def is_recurrence(self) -> bool:
        return self.is_onset and self.assignments == self.guard

    @property
    def can_be_survived(self) -> bool:
        """Whether it may happen without leading to `to`."""
        return self.to is None or self.fatality is not None

    @property
    def is_possible(self) -> bool:
        return not (isinstance(self.formula.tree, Number) and self.formula.tree.value == 0)


@dataclass(frozen=True, eq=False)
class Procedure:
    """Offered as a cycle starts, and what it assigns holds from that moment.

    If it succeeds, the person ends the cycle in `to`, or dead.
    """

    name: str
    to: int | None
    demand: Formula  # the chance that a person comes forward in a cycle
    success: Formula
    capacity: Formula | None  # in a cycle, for everyone together
    priority: Formula | None = None
    can_fail: bool = True
    tried: str | None = None  # the history that it sets to 1
    succeeded: str | None = None  # likewise, on success
    lasts: Formula | None = None  # the years after which the clock of `succeeded` has no effect
    sets: Mapping[str, Formula] = field(default_factory=dict)  # numeric variables, on success
    # Among joint states, for each in which it is offered: those after a failure and a success.
    targets: Mapping[int, tuple[int, int]] = field(default_factory=dict)

    @property
    def formulas(self) -> list[Formula]:
        optional = filter(None, [self.capacity, self.priority])
        return [self.demand, self.success, *optional, *self.sets.values()]

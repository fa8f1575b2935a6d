"""What time and events are worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from jaxsim.formula.scope import Formula, add_formula
from jaxsim.process.states import Move

Key = TypeVar("Key")


class RunningValue(NamedTuple):
    """What an intervention adds for a year of it, in any living state."""

    formula: Formula
    has_period: bool
    # Where a row stands for time on both sides of it: in the cycle that starts or ends there.
    cycles: tuple[Literal["starting", "ending"], ...] = ("starting", "ending")


@dataclass(frozen=True, eq=False)
class Outcome:
    discount: Formula
    state: Mapping[int, Formula] = field(default_factory=dict)  # for a year
    move: Mapping[Move, Formula] = field(default_factory=dict)
    start: Formula | None = None
    running: Sequence[RunningValue] = ()
    procedure: Mapping[str, Formula] = field(default_factory=dict)  # for each one carried out
    event: Mapping[str, Formula] = field(default_factory=dict)  # at each event of a condition
    cause: str | None = None  # the condition whose deaths it counts
    joint_move: Mapping[str, Formula] = field(default_factory=dict)  # by the names of joint states

    @property
    def formulas(self) -> list[Formula]:
        mappings = (self.state, self.move, self.procedure, self.event, self.joint_move)
        formulas = [formula for mapping in mappings for formula in mapping.values()]
        formulas += [value.formula for value in self.running]
        return [*formulas, *filter(None, [self.start]), self.discount]

    def add(self, other: "Outcome") -> "Outcome":
        """With the values of another, at this one's discount rate."""
        return replace(
            self,
            state=add_by_key(self.state, other.state),
            move=add_by_key(self.move, other.move),
            start=add_formula(self.start, other.start) if other.start else self.start,
            running=(*self.running, *other.running),
            procedure=add_by_key(self.procedure, other.procedure),
            event=add_by_key(self.event, other.event),
        )


def add_by_key(old: Mapping[Key, Formula], new: Mapping[Key, Formula]) -> dict[Key, Formula]:
    return {**old, **{key: add_formula(old.get(key), formula) for key, formula in new.items()}}

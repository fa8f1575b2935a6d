"""What time and events are worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, TypeVar

from jaxsim.formula.scope import Formula, Scope, add_formula
from jaxsim.process.states import Move
from jaxsim.process.timeline import Counting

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
    death: Mapping[str, Formula] = field(default_factory=dict)  # at each death of a condition
    joint_move: Mapping[str, Formula] = field(default_factory=dict)  # by the names of joint states
    each_cycle: Mapping[int, Formula] = field(default_factory=dict)  # to whoever starts one there
    counting: Counting | None = None  # in place of the timeline's

    @property
    def formulas(self) -> list[Formula]:
        mappings = (
            self.state,
            self.move,
            self.procedure,
            self.event,
            self.death,
            self.joint_move,
            self.each_cycle,
        )
        formulas = [formula for mapping in mappings for formula in mapping.values()]
        formulas += [value.formula for value in self.running]
        return [*formulas, *filter(None, [self.start]), self.discount]

    def add(self, other: "Outcome") -> "Outcome":
        """With the values of another, at this one's discount rate and counting."""
        return replace(
            self,
            state=add_by_key(self.state, other.state),
            move=add_by_key(self.move, other.move),
            start=add_formula(self.start, other.start) if other.start else self.start,
            running=(*self.running, *other.running),
            procedure=add_by_key(self.procedure, other.procedure),
            event=add_by_key(self.event, other.event),
            death=add_by_key(self.death, other.death),
            each_cycle=add_by_key(self.each_cycle, other.each_cycle),
        )

    def drop_values(self) -> "Outcome":
        """One that is discounted and counted alike, and is worth nothing."""
        return Outcome(self.discount, counting=self.counting)


def add_by_key(old: Mapping[Key, Formula], new: Mapping[Key, Formula]) -> dict[Key, Formula]:
    return {**old, **{key: add_formula(old.get(key), formula) for key, formula in new.items()}}


def skip_run_in(scope: Scope, value: Formula, report_row: int) -> Formula:
    """0 in the rows before that one."""
    if not report_row:
        return value
    return scope.from_template(f"if(cycle >= {report_row}, x, 0)", value.location, x=value)

"""What a person carries: the main state, attributes, risk factors, conditions and numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxsim.formula.scope import Formula, Scope

STATE, TIME_IN_STATE = "state", "time_in_state"
# Where a risk factor is read within a bin. The very ends belong to groups that nobody may be in.
BIN_POSITIONS = np.linspace(1e-7, 1 - 1e-7, 7)


@dataclass(frozen=True, eq=False)
class Variable:
    """It has one of `size` values, counted from 0, which each person draws on entry.

    An "uptake" says whether they take up an intervention. A "history" starts at 0, and records
    what has happened to them. A "tunnel" is a clock that a pass has made into a count of cycles.
    """

    name: str
    kind: Literal["state", "attribute", "bin", "uptake", "condition", "history", "tunnel"]
    size: int
    start: Mapping[int, Formula]  # the share of each value
    rest: int | None = None  # the value of whoever `start` leaves over
    levels: Sequence[str] = ()  # what formulas read, if that is text
    clock: str | None = None  # the name of the years since an event last assigned it
    label: str = ""  # in the name of a joint state, where its own name is hidden
    count: str | None = None  # of a condition: the name of the number of its events
    lost: str | None = None  # of a condition: the history that is 1 after a remission

    @property
    def starts_at_zero(self) -> bool:
        return self.kind in ("history", "tunnel")


@dataclass(frozen=True, eq=False)
class NumericVariable:
    """`next` reads the row that is being left."""

    start: Formula
    next: Formula | None = None
    is_shown: bool = True  # in results; the others serve an intervention


@dataclass(frozen=True, eq=False)
class RiskFactor:
    """A number that follows from a person's rank in their birth cohort."""

    name: str
    groups: Sequence[str]
    bounds: Sequence[float]
    bins: int
    bin: str  # the variable that holds the rank
    percentile: str  # from 0 to 1 among the survivors, which engines work out from the rank
    untreated: str  # the formula of its value without interventions
    half_width: str  # of a person's bin, as a percentile
    share_below: Formula  # the percentile at which it has the value `untreated`
    is_even: bool  # within each group
    is_changed: bool  # by any of the model's interventions


def build_history(
    name: str, scope: Scope, label: str, size: int = 2, clock: str | None = None
) -> Variable:
    return Variable(name, "history", size, {0: scope.formula(1.0)}, clock=clock, label=label)

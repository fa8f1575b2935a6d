"""What a person carries: the main state, attributes, risk factors and conditions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from jaxsim.formula.scope import Formula

STATE, TIME_IN_STATE = "state", "time_in_state"


@dataclass(frozen=True, eq=False)
class Variable:
    """It has one of `size` values, counted from 0, which each person draws on entry."""

    name: str
    kind: Literal["state", "attribute", "bin", "condition"]
    size: int
    start: Mapping[int, Formula]  # the share of each value
    rest: int | None = None  # the value of whoever `start` leaves over
    levels: Sequence[str] = ()  # what formulas read, if that is text
    clock: str | None = None  # the name of the years since an event last assigned it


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

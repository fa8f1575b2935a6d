"""What an entry in the registry of functions holds: each form that a back end needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from jaxsim.arrays import Array
from jaxsim.formula.family import Family

SheetFormula: TypeAlias = Any  # it has Python's arithmetic operators
Apply: TypeAlias = Callable[..., Any]  # applies a named operation to its operands

INFINITE = 1e99  # in a spreadsheet, which has no infinity


class Spreadsheet(Protocol):
    """Writes formulas in functions that every version of Excel has."""

    @property
    def overflow_safe(self) -> bool:
        """Whether long forms are wanted, which cope with infinities and with far tails."""

    def call(self, function: str, *arguments: SheetFormula) -> SheetFormula: ...

    def choose(
        self, test: SheetFormula, then: SheetFormula, otherwise: SheetFormula
    ) -> SheetFormula: ...

    def compare(self, left: SheetFormula, relation: str, right: SheetFormula) -> SheetFormula: ...

    def combine(self, function: str, items: Sequence[SheetFormula]) -> SheetFormula:
        """AND, MIN or MAX of any number of items."""

    def keep(self, label: str, formula: SheetFormula) -> SheetFormula:
        """Give a working a cell of its own."""


@dataclass(frozen=True)
class Function:
    """Without any form, it is one that a scope rewrites in terms of others."""

    arguments: str  # as messages show them
    array: Callable[..., Array] | None = None  # of NumPy or jax.numpy, and the arguments
    sheet: Callable[..., SheetFormula] | None = None  # of a `Spreadsheet`, and the arguments
    counts: tuple[int, float] | None = None  # the fewest and most arguments, if they may differ
    is_linear: bool = False  # its derivatives are finite everywhere
    is_per_cycle: bool = False  # it takes the length of a cycle as a last, unwritten argument
    repeats_arguments: bool = False  # in its spreadsheet form, so long ones get cells of their own

    def accepts(self, count: int) -> bool:
        fewest, most = self.counts or (self.arguments.count(",") + 1,) * 2
        return fewest <= count <= most


@dataclass(frozen=True, kw_only=True)
class Curve(Function):
    """A survival curve, as the probability 1 - S(t + step) / S(t), with flexsurv's S.

    On arrays it is made of parts, which `in_parts(apply, t, ..., step)` applies. What depends on
    time alone is then worked out once for all draws, and what depends on the parameters alone once
    for all times.
    """

    in_parts: Callable[..., Any]
    fit: Family | None = None
    is_per_cycle: bool = True
    repeats_arguments: bool = True


def write_exp(xl: Spreadsheet, x: SheetFormula) -> SheetFormula:
    return xl.call("EXP", xl.call("MIN", x, 500) if xl.overflow_safe else x)


class Generator(Protocol):
    """Each person's random numbers for one call of a random function."""

    def draw_uniform(self) -> Array: ...

    def draw_normal(self) -> Array: ...

    def draw_log_gamma(self, shape: Array, part: int = 0) -> Array:
        """The logarithm of a gamma variate with rate 1. Each `part` is independent."""


@dataclass(frozen=True, kw_only=True)
class RandomFunction(Function):
    """Its first, unwritten argument is its stream. Its `array` is a typical value, or NaN."""

    draw: Callable[..., Array]  # of jax.numpy, a `Generator` and the written arguments
    # The number that its `sheet` form starts from. Without one, that is its own value.
    draw_standard: Callable[[Generator], Array] | None = None

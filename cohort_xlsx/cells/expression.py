"""Spreadsheet formulas as trees, each standing for a whole block of cells.

A block has up to three axes: the cycle, the age in a population, and the cycles spent in a state.
A formula that mentions a block reads the cell in the same position, as one filled down would.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from jaxsim.toolkit import Array, Integers, Mask

CYCLE, AGE, TIME_IN_STATE_AXIS = range(3)
Axes: TypeAlias = frozenset[int]
Cells: TypeAlias = tuple[Integers, ...]  # for each axis, the position of every cell
Operand: TypeAlias = "Expr | float | str"
ANYWHERE = np.ones((1, 1, 1), bool)
COMPARISONS = ("=", "<>", "<", "<=", ">", ">=")
_LOGICAL = (*COMPARISONS, "AND", "OR", "NOT")


class Expr:
    """The operators leave out what a modeller would: `0 + x`, `1 * x` and `0 * x`."""

    @property
    def parts(self) -> tuple["Expr", ...]:
        return ()

    @cached_property
    def axes(self) -> Axes:
        return frozenset().union(*(part.axes for part in self.parts))

    @cached_property
    def size(self) -> int:
        """Roughly, its length in characters."""
        return 8

    @cached_property
    def depth(self) -> int:
        """How deeply its functions are nested."""
        return max((part.depth for part in self.parts), default=0)

    def __add__(self, other: Operand) -> "Expr":
        other = wrap_operand(other)
        return other if self == ZERO else self if other == ZERO else call("+", self, other)

    def __sub__(self, other: Operand) -> "Expr":
        other = wrap_operand(other)
        if self == other == ONE:
            return ZERO
        return self if other == ZERO else -other if self == ZERO else call("-", self, other)

    def __mul__(self, other: Operand) -> "Expr":
        other = wrap_operand(other)
        if ZERO in (self, other):
            return ZERO
        return other if self == ONE else self if other == ONE else call("*", self, other)

    def __truediv__(self, other: Operand) -> "Expr":
        return self if wrap_operand(other) == ONE else call("/", self, other)

    def __radd__(self, other: float) -> "Expr":
        return wrap_operand(other) + self

    def __rsub__(self, other: float) -> "Expr":
        return wrap_operand(other) - self

    def __rtruediv__(self, other: float) -> "Expr":
        return wrap_operand(other) / self

    def __pow__(self, other: Operand) -> "Expr":
        return self if ONE in (self, wrap_operand(other)) else call("^", self, other)

    def __neg__(self) -> "Expr":
        if isinstance(self, Literal) and not isinstance(self.value, str):
            return Literal(0.0 - self.value)
        return call("negate", self)


@dataclass(frozen=True)
class Literal(Expr):
    value: float | str

    @cached_property
    def size(self) -> int:
        return len(str(self.value))


ZERO: Expr = Literal(0.0)
ONE: Expr = Literal(1.0)


@dataclass(frozen=True)
class Apply(Expr):
    """An operator or a function, under the name that Excel gives it."""

    function: str
    arguments: tuple[Expr, ...]

    @property
    def parts(self) -> tuple[Expr, ...]:
        return self.arguments

    @cached_property
    def size(self) -> int:
        return len(self.function) + sum(part.size + 1 for part in self.arguments)

    @cached_property
    def depth(self) -> int:
        return self.function.isupper() + max((part.depth for part in self.parts), default=0)


class Block(Expr):
    """A labelled cell, column, row or grid.

    Of its `domain`, the `cells` that something reads are written, or all if it is `always` wanted.
    The others are empty, and count as 0.
    """

    def __init__(
        self,
        label: str = "",
        axes: Iterable[int] = (),
        domain: Mask = ANYWHERE,
        *,
        always: bool = True,
        values: Array = None,
    ) -> None:
        self.label, self.axes, self.domain = label, frozenset(axes), domain
        self.cells = domain if always else np.zeros(domain.shape, bool)
        self.is_read = False  # if only outside its domain, it has no cells but needs a place
        self.pieces: list[tuple[Mask, Expr]] = []
        self.values = values  # given where they need not be calculated
        self.section = self.note = self.number_format = ""
        self.name = ""  # a defined name, which formulas use in place of the address
        self.sheet = ""
        self.rows = self.columns = np.zeros((1, 1, 1), int)
        self.corners = (0, 0, 0, 0)  # top, left, bottom and right

    @property
    def is_needed(self) -> bool:
        return self.is_read or bool(self.cells.any())

    def define(self, formula: Expr, where: Mask = ANYWHERE) -> "Block":
        """Give a formula to the cells in `where` that have none yet."""
        self.pieces.append((where, formula))
        return self

    def list_formulas(self) -> Iterator[tuple[Cells, Expr]]:
        """Each formula with its cells, in the order of the cycles."""
        left = self.cells
        for where, formula in self.pieces:
            if (covered := left & where).any():
                yield np.nonzero(covered), formula
                left = left & ~covered

    def at(self, cells: Cells) -> Cells:
        """The cells of this block that those of another read."""
        return tuple(cell if axis in self.axes else 0 * cell for axis, cell in enumerate(cells))


@dataclass(frozen=True)
class Span(Expr):
    """The range of a block along some axes, or along a `part` of one."""

    block: Block
    along: Axes
    part: range | None = None

    @cached_property
    def axes(self) -> Axes:
        return self.block.axes - self.along

    @cached_property
    def size(self) -> int:
        return 20

    def list_lines(self, grid: Array, cells: Cells) -> Array:
        """[cell, position in the range], from an array in the shape of the block."""
        kept, at = sorted(self.axes), self.block.at(cells)
        grid = grid.transpose(kept + [axis for axis in range(3) if axis not in kept])
        lines = grid[tuple(at[axis] for axis in kept)].reshape(len(at[0]) if kept else 1, -1)
        return lines if self.part is None else lines[:, self.part.start : self.part.stop]


@dataclass(frozen=True)
class CellRange(Expr):
    """The range that some neighbouring single cells make up."""

    blocks: tuple[Block, ...]

    @property
    def parts(self) -> tuple[Expr, ...]:
        return self.blocks


@dataclass(frozen=True)
class TableCell(Expr):
    """One row of a table's column."""

    block: Block
    row: int


@dataclass(frozen=True)
class Offset(Expr):
    """A formula as it stands in other cells, such as those of the cycle before."""

    formula: Expr
    to: Callable[[Cells], Cells]
    looks_back: bool = False

    @property
    def parts(self) -> tuple[Expr, ...]:
        return (self.formula,)

    @cached_property
    def size(self) -> int:
        return self.formula.size

    @classmethod
    def fix_row(cls, formula: Expr, row: int) -> "Offset":
        """The formula as it stands in that row, whichever row reads it."""
        return cls(formula, lambda cells: (0 * cells[CYCLE] + row, *cells[1:]))


def wrap_operand(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    return Literal(value if isinstance(value, str) else float(value))


def call(function: str, *arguments: Operand) -> Expr:
    return Apply(function, tuple(map(wrap_operand, arguments)))


def span_block(block: Block) -> Expr:
    return Span(block, block.axes) if block.axes else block


def choose(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    then, otherwise = wrap_operand(then), wrap_operand(otherwise)
    if isinstance(condition, Literal):
        return then if condition.value else otherwise
    return then if then == otherwise else call("IF", condition, then, otherwise)


def as_number(formula: Expr) -> Expr:
    """To Excel, TRUE is not equal to 1, and SUM and MIN pass over it."""
    is_logical = isinstance(formula, Apply) and formula.function in _LOGICAL
    return call("IF", formula, 1, 0) if is_logical else formula


def anywhere_along(mask: Mask, *axes: int) -> Mask:
    return np.asarray(mask.any(axis=axes, keepdims=True))


def build_cell(formula: Operand, label: str = "") -> Block:
    return Block(label).define(wrap_operand(formula))


def build_constant(value: float, label: str = "") -> Block:
    return Block(label, values=np.full((1, 1, 1), value))


UNDEFINED = call("NA")

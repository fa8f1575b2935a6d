"""Formulas as the text that Excel reads."""

from collections.abc import Iterator

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from cohort_xlsx.expression import (
    AGE,
    COMPARISONS,
    CYCLE,
    Apply,
    Block,
    Cells,
    Entry,
    Expr,
    Literal,
    Moved,
    Span,
    Stretch,
)
from jaxsim import limits
from jaxsim.arrays import Array, Integers
from jaxsim.errors import ModelError, quoted

MOST_CHARACTERS = 8192
_JOINED, _PRODUCT, _POWER, _ATOM = 2, 4, 5, 6
_BINDING = {
    **dict.fromkeys(COMPARISONS, 1),
    "+": 3,
    "-": 3,
    "*": _PRODUCT,
    "/": _PRODUCT,
    "^": _POWER,
}
LETTERS = np.array([xl_col_to_name(column) for column in range(16_384)], object)


def formulas(block: Block) -> Iterator[tuple[int, int, str, Array]]:
    """The row, column, formula and value of each of a block's cells."""
    for cells, formula in block.formulas():
        speller = _Speller(block)
        template = "=" + speller.spelled(formula, cells)[0]
        rows, columns = (own.tolist() for own in _positions(block, cells))
        fillings = zip(*speller.fillings, strict=True) if speller.fillings else [()] * len(rows)
        texts = [template % filling for filling in fillings]
        limits.refuse_above(MOST_CHARACTERS, len(texts[-1]), f"characters in {quoted(block.label)}")
        yield from zip(rows, columns, texts, block.values[cells].tolist(), strict=True)


def address(block: Block) -> str:
    """Of the whole block, with its sheet."""
    top, left, bottom, right = block.corners
    first, last = f"${LETTERS[left]}${top + 1}", f"${LETTERS[right]}${bottom + 1}"
    return prefix(block.sheet) + (first if first == last else f"{first}:{last}")


def prefix(sheet: str) -> str:
    return f"'{sheet}'!"


def _positions(block: Block, cells: Cells) -> tuple[Integers, Integers]:
    at = block.at(cells)
    return block.rows[at], block.columns[at]


class _Speller:
    """Makes one template for all the cells of a formula, and the addresses that fill it."""

    def __init__(self, home: Block) -> None:
        self.home = home
        self.fillings: list[list[object]] = []

    def spelled(self, formula: Expr, cells: Cells) -> tuple[str, int]:
        """The text, and how tightly it binds."""
        match formula:
            case Literal(str(text)):
                return _text(text)
            case Literal(number):
                digits = repr(number).removesuffix(".0").upper()
                return digits, _PRODUCT if digits.startswith("-") else _ATOM
            case Moved(inner, to):
                return self.spelled(inner, to(cells))
            case Apply("negate", (operand,)):
                # Excel negates before it raises to a power, and reads powers from the left.
                return "-" + self._operand(operand, cells, _ATOM), _PRODUCT
            case Apply(sign, (left, right)) if sign in _BINDING:
                binding = _BINDING[sign]
                first = self._operand(left, cells, binding + (sign == "^" or sign in COMPARISONS))
                second = self._operand(right, cells, binding + 1)
                return first + sign + (f"({second})" if second[0] == "-" else second), binding
            case Apply(function, arguments):
                return (
                    f"{function}({','.join(self.spelled(a, cells)[0] for a in arguments)})",
                    _ATOM,
                )
        return self._reference(formula, cells), _ATOM

    def _operand(self, formula: Expr, cells: Cells, least: int) -> str:
        text, binding = self.spelled(formula, cells)
        return text if binding >= least else f"({text})"

    def _reference(self, formula: Expr, cells: Cells) -> str:
        match formula:
            case Block(name=name) | Span(Block(name=name)) if name:
                return name
            case Block() if not formula.axes:
                row, column = formula.rows.item(), formula.columns.item()
                return f"{self._sheet(formula)}${LETTERS[column]}${row + 1}"
            case Block() if formula.axes == {CYCLE}:
                self.fillings.append((formula.rows[cells[CYCLE], 0, 0] + 1).tolist())
                fixed = "$" * bool(self.home.axes - {CYCLE})
                return f"{self._sheet(formula)}{fixed}{LETTERS[formula.columns.item(0)]}%d"
            case Block():
                corner = self._corner(*_positions(formula, cells), CYCLE not in formula.axes, False)
                return self._sheet(formula) + corner
            case Span(block):
                rows, columns = (formula.lines(grid, cells) for grid in (block.rows, block.columns))
                each = np.zeros(len(cells[0]), int)
                fixed_row, fixed_column = CYCLE not in formula.axes, AGE not in formula.axes
                corners = (
                    self._corner(
                        each + end(rows, axis=1),
                        each + end(columns, axis=1),
                        fixed_row,
                        fixed_column,
                    )
                    for end in (np.min, np.max)
                )
                return self._sheet(block) + ":".join(corners)
            case Stretch(blocks):
                ends = (self._corner(*_positions(blocks[n], cells), True, True) for n in (0, -1))
                return self._sheet(blocks[0]) + ":".join(ends)
            case Entry(block, row):
                at = (np.full(len(cells[0]), row), *cells[1:])
                return self._sheet(block) + self._corner(*_positions(block, at), True, True)
        raise AssertionError(formula)

    def _sheet(self, block: Block) -> str:
        assert block.sheet, f"'{block.label}' is on no sheet"
        return "" if block.sheet == self.home.sheet else prefix(block.sheet).replace("%", "%%")

    def _corner(
        self, rows: Integers, columns: Integers, fixed_row: bool, fixed_column: bool
    ) -> str:
        self.fillings += [LETTERS[columns].tolist(), (rows + 1).tolist()]
        return f"{'$' * fixed_column}%s{'$' * fixed_row}%d"


def _text(text: str) -> tuple[str, int]:
    """In pieces, since Excel takes at most 255 characters between quotes."""
    if any(letter < " " for letter in text):
        raise ModelError(
            f"the text {quoted(text)} has a tab or a line break, which a formula cannot"
        )
    pieces = [text[n : n + 120] for n in range(0, len(text), 120)]
    spelled = "&".join(
        '"' + own.replace('"', '""').replace("%", "%%") + '"' for own in pieces or [""]
    )
    return spelled, _JOINED if len(pieces) > 1 else _ATOM

"""Formulas as the text that Excel reads."""

from collections.abc import Iterator

import numpy as np
from xlsxwriter.utility import xl_col_to_name

from cohort_xlsx.cells.expression import (
    AGE,
    COMPARISONS,
    CYCLE,
    Apply,
    Block,
    CellRange,
    Cells,
    Expr,
    Literal,
    Offset,
    Span,
    TableCell,
)
from jaxsim import ModelError
from jaxsim.toolkit import Array, Integers, limits, quote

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


def render_formulas(block: Block) -> Iterator[tuple[int, int, str, Array]]:
    """The row, column, formula and value of each of a block's cells."""
    for cells, formula in block.list_formulas():
        speller = _Renderer(block)
        template = "=" + speller.render(formula, cells)[0]
        rows, columns = (positions.tolist() for positions in _find_positions(block, cells))
        fillings = zip(*speller.fillings, strict=True) if speller.fillings else [()] * len(rows)
        texts = [template % filling for filling in fillings]
        limits.refuse_above(MOST_CHARACTERS, len(texts[-1]), f"characters in {quote(block.label)}")
        yield from zip(rows, columns, texts, block.values[cells].tolist(), strict=True)


def render_address(block: Block) -> str:
    """Of the whole block, with its sheet."""
    top, left, bottom, right = block.corners
    first, last = f"${LETTERS[left]}${top + 1}", f"${LETTERS[right]}${bottom + 1}"
    return render_prefix(block.sheet) + (first if first == last else f"{first}:{last}")


def render_prefix(sheet: str) -> str:
    return f"'{sheet}'!"


def _find_positions(block: Block, cells: Cells) -> tuple[Integers, Integers]:
    at = block.at(cells)
    return block.rows[at], block.columns[at]


class _Renderer:
    """Makes one template for all the cells of a formula, and the addresses that fill it."""

    def __init__(self, home: Block) -> None:
        self.home = home
        self.fillings: list[list[object]] = []

    def render(self, formula: Expr, cells: Cells) -> tuple[str, int]:
        """The text, and how tightly it binds."""
        match formula:
            case Literal(str(text)):
                return _render_text(text)
            case Literal(number):
                digits = repr(number).removesuffix(".0").upper()
                return digits, _PRODUCT if digits.startswith("-") else _ATOM
            case Offset(inner, to):
                return self.render(inner, to(cells))
            case Apply("negate", (operand,)):
                # Excel negates before it raises to a power, and reads powers from the left.
                return "-" + self._render_operand(operand, cells, _ATOM), _PRODUCT
            case Apply(sign, (left, right)) if sign in _BINDING:
                binding = _BINDING[sign]
                first = self._render_operand(
                    left, cells, binding + (sign == "^" or sign in COMPARISONS)
                )
                second = self._render_operand(right, cells, binding + 1)
                return first + sign + (f"({second})" if second[0] == "-" else second), binding
            case Apply(function, arguments):
                return (
                    f"{function}({','.join(self.render(a, cells)[0] for a in arguments)})",
                    _ATOM,
                )
        return self._render_reference(formula, cells), _ATOM

    def _render_operand(self, formula: Expr, cells: Cells, least: int) -> str:
        text, binding = self.render(formula, cells)
        return text if binding >= least else f"({text})"

    def _render_reference(self, formula: Expr, cells: Cells) -> str:
        match formula:
            case Block(name=name) | Span(Block(name=name)) if name:
                return name
            case Block() if not formula.axes:
                row, column = formula.rows.item(), formula.columns.item()
                return f"{self._render_sheet(formula)}${LETTERS[column]}${row + 1}"
            case Block() if formula.axes == {CYCLE}:
                self.fillings.append((formula.rows[cells[CYCLE], 0, 0] + 1).tolist())
                fixed = "$" * bool(self.home.axes - {CYCLE})
                return f"{self._render_sheet(formula)}{fixed}{LETTERS[formula.columns.item(0)]}%d"
            case Block():
                corner = self._render_corner(
                    *_find_positions(formula, cells), CYCLE not in formula.axes, False
                )
                return self._render_sheet(formula) + corner
            case Span(block):
                rows, columns = (
                    formula.list_lines(grid, cells) for grid in (block.rows, block.columns)
                )
                each = np.zeros(len(cells[0]), int)
                fixed_row, fixed_column = CYCLE not in formula.axes, AGE not in formula.axes
                corners = (
                    self._render_corner(
                        each + end(rows, axis=1),
                        each + end(columns, axis=1),
                        fixed_row,
                        fixed_column,
                    )
                    for end in (np.min, np.max)
                )
                return self._render_sheet(block) + ":".join(corners)
            case CellRange(blocks):
                ends = (
                    self._render_corner(*_find_positions(blocks[n], cells), True, True)
                    for n in (0, -1)
                )
                return self._render_sheet(blocks[0]) + ":".join(ends)
            case TableCell(block, row):
                at = (np.full(len(cells[0]), row), *cells[1:])
                return self._render_sheet(block) + self._render_corner(
                    *_find_positions(block, at), True, True
                )
        raise AssertionError(formula)

    def _render_sheet(self, block: Block) -> str:
        assert block.sheet, f"'{block.label}' is on no sheet"
        return (
            "" if block.sheet == self.home.sheet else render_prefix(block.sheet).replace("%", "%%")
        )

    def _render_corner(
        self, rows: Integers, columns: Integers, fixed_row: bool, fixed_column: bool
    ) -> str:
        self.fillings += [LETTERS[columns].tolist(), (rows + 1).tolist()]
        return f"{'$' * fixed_column}%s{'$' * fixed_row}%d"


def _render_text(text: str) -> tuple[str, int]:
    """In pieces, since Excel takes at most 255 characters between quotes."""
    if any(letter < " " for letter in text):
        raise ModelError(
            f"the text {quote(text)} has a tab or a line break, which a formula cannot"
        )
    pieces = [text[n : n + 120] for n in range(0, len(text), 120)]
    spelled = "&".join(
        '"' + piece.replace('"', '""').replace("%", "%%") + '"' for piece in pieces or [""]
    )
    return spelled, _JOINED if len(pieces) > 1 else _ATOM

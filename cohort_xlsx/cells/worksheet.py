"""XlsxWriter's worksheet, with a short way for formulas.

`write_formula` searches each formula for new functions, and builds each tag from a list. Ours have
no such functions and come by the hundred thousand, and without that work they take half as long.
"""

from collections import namedtuple
from collections.abc import Iterable
from typing import Any

from xlsxwriter.worksheet import Worksheet

from cohort_xlsx.cells.rendering import LETTERS

_LETTERS = LETTERS.tolist()


# XlsxWriter's charts find the value to store with a line by this name of the type.
_ChartFormula = namedtuple("Formula", ["formula", "style", "value"])  # type: ignore[name-match]


class FormulaSheet(Worksheet):  # type: ignore[misc]
    def write_formulas(
        self, cells: Iterable[tuple[int, int, str, Any]], corners: tuple[int, ...], look: Any
    ) -> None:
        """Each cell is a row, a column, a formula and its value, which is NaN for an error."""
        outside = self._check_dimensions(*corners[:2]) or self._check_dimensions(*corners[2:])
        assert not outside
        style, table = look._get_xf_index(), self.table  # noqa: SLF001
        for row, column, formula, value in cells:
            table[row][column] = _ChartFormula(formula, style, value if value == value else "#N/A")

    def _calculate_spans(self) -> None:
        """They are an optional hint, for which XlsxWriter goes through every cell."""

    def _write_cell(self, row: int, column: int, cell: Any) -> None:
        if type(cell) is not _ChartFormula:
            super()._write_cell(row, column, cell)
            return
        formula, style, value = cell
        kind = ""
        if isinstance(value, str):
            kind, value = ' t="e"' if value == "#N/A" else ' t="str"', _escape(value)
        self.fh.write(
            f'<c r="{_LETTERS[column]}{row + 1}" s="{style}"{kind}>'
            f"<f>{_escape(formula[1:])}</f><v>{value}</v></c>"
        )


def _escape(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

"""Finds the row of a table for keys that are live.

The table reader has settled bands, groups, `steps` and `extend` already. The sheet of look-ups
lists what it found, so that a formula needs nothing but a search in a sorted list.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cohort_xlsx.cells.expression import (
    AGE,
    CYCLE,
    ONE,
    Block,
    Expr,
    Literal,
    build_constant,
    call,
    span_block,
    wrap_operand,
)
from cohort_xlsx.cells.sheet import HEADER_ROW, Names, Sheet, count_down
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import Translator
from jaxsim.toolkit import Floats, Integers
from jaxsim.toolkit.data import Table
from jaxsim.toolkit.formulas import EDGE_TOLERANCE, RowIndex, normalise_label

LOOKUPS = "Look-ups"
_LOWEST = -1e300
_TOP = HEADER_ROW + 4


class Lookups:
    def __init__(self, names: Names) -> None:
        self.names = names
        self.lists: dict[tuple[object, ...], tuple[Block, Sequence[str]]] = {}
        self.tolerance = build_constant(EDGE_TOLERANCE)
        self.tolerance.name, self.tolerance.number_format = (
            names.name_range("edge", "tolerance"),
            "General",
        )

    def find_row(
        self, page: Translator, table: Table, index: RowIndex, keys: Sequence[Expr]
    ) -> tuple[int | Expr, dict[str, str]]:
        """The row, from 0, or a formula for it that counts from 1; and the settled keys."""
        settled: dict[str, str] = {}
        live: list[tuple[str, Floats | Mapping[str, int], Expr]] = []
        where: list[int | slice] = []
        for name, axis, key in zip(table.keys, index.axes, keys, strict=True):
            if isinstance(key, Literal):
                settled[name] = key.value if isinstance(key.value, str) else f"{key.value:g}"
                where.append(_write_position(axis, key.value))
            else:
                live.append((name, axis, key))
                where.append(slice(None))
        rows, lacking = np.asarray(index.rows[tuple(where)]), len(table.sheet)
        if rows.min() >= lacking or not live:
            return int(rows.min()), settled
        numbers = np.where(rows > lacking, np.nan, rows + 1.0)
        words = [table.name, *settled.values()]
        match live:
            case [(name, np.ndarray() as edges, key)]:
                starts, kept = _list_starts(edges)
                kept = kept[np.diff(rows[kept], prepend=lacking + 1) != 0]
                pairs = np.stack([starts[kept], numbers[kept]], axis=1)
                listed = self._list(["rows", *words], pairs, [f"from {name}", "row"])
                return call("VLOOKUP", key + self.tolerance, span_block(listed), 2), settled
        return self._find_in_grid(page, words, live, numbers), settled

    def build_sheet(self) -> Sheet:
        purpose = "Which row of a table holds for which keys. Locked, as the keys are."
        sheet = Sheet(LOOKUPS, purpose, is_protected=True, widths=(11,), frozen=(_TOP, 0))
        sheet.put_heading("Look-ups")
        sheet.place(self.tolerance, HEADER_ROW, 0, "locked")
        sheet.put(
            HEADER_ROW,
            1,
            f"{self.tolerance.name}: a key this close below a band's edge is in the band",
        )
        left = 0
        for block, headers in self.lists.values():
            for column, header in enumerate(headers, start=left):
                sheet.put(_TOP - 2, column, block.name if column == left else "", "section")
                sheet.put(_TOP - 1, column, header, "label")
            sheet.place(
                block, count_down(block, _TOP), left + np.arange(len(headers))[None, :, None], ""
            )
            for (row, column, _), value in np.ndenumerate(block.values):
                sheet.put(
                    _TOP + row, left + column, "no row" if np.isnan(value) else value, "locked"
                )
            left += len(headers) + 1
        return sheet

    def _find_in_grid(
        self,
        page: Translator,
        words: list[str],
        live: Sequence[tuple[str, Floats | Mapping[str, int], Expr]],
        numbers: Floats,
    ) -> Expr:
        """The first key picks a line of the grid, and the others together a column."""
        positions, labels = [], []
        for number, (name, axis, key) in enumerate(live):
            if isinstance(axis, np.ndarray):
                starts, kept = _list_starts(axis)
                numbers = numbers.take(kept, axis=number)
                edges = self._list(["edges", words[0], name], starts[kept, None], [f"from {name}"])
                positions.append(call("MATCH", key + self.tolerance, span_block(edges), 1))
                labels.append(
                    [
                        f"{name} from {start:g}" if start > _LOWEST else f"lowest {name}"
                        for start in starts[kept]
                    ]
                )
            else:
                cases = [
                    (compare(key, "==", level), wrap_operand(n + 1)) for level, n in axis.items()
                ]
                positions.append(page.shorten(page.choose_first_true(cases, ONE)))
                labels.append([f"other {name}", *axis])
        column, headers = ONE, [""]
        for position, axis_labels in zip(positions[1:], labels[1:], strict=True):
            column = (column - 1) * len(axis_labels) + position
            headers = [f"{header} {label}".strip() for header in headers for label in axis_labels]
        headers = [header or f"by {live[0][0]}" for header in headers]
        grid = self._list(["rows", *words], numbers.reshape(len(numbers), -1), headers)
        return call("INDEX", span_block(grid), positions[0], column)

    def _list(self, words: Sequence[str], values: Floats, headers: Sequence[str]) -> Block:
        key = (*words, *headers, values.tobytes())
        if key not in self.lists:
            block = Block(
                "", {CYCLE, AGE}, np.ones((*values.shape, 1), bool), values=values[..., None]
            )
            block.name = self.names.name_range(*words)
            self.lists[key] = block, headers
        return self.lists[key][0]


def _write_position(axis: Floats | Mapping[str, int], key: float | str) -> int:
    if isinstance(axis, np.ndarray):
        return int(np.searchsorted(axis, float(key) + EDGE_TOLERANCE, side="right"))
    return axis.get(normalise_label(str(key)), 0)


def _list_starts(edges: Floats) -> tuple[Floats, Integers]:
    """Where each position on an axis starts, and the positions that a number can be in."""
    starts, ends = np.append(-np.inf, edges), np.append(edges, np.inf)
    return np.maximum(starts, _LOWEST), np.flatnonzero(starts < ends)

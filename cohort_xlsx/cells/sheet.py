"""A workbook before it is written: sheets of constants and blocks, and the names of both."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cohort_xlsx.cells.expression import Block, Operand, build_cell
from jaxsim.toolkit import Integers

HEADER_ROW = 2  # below a title and a line of explanation


class Chart(NamedTuple):
    row: int
    column: int
    title: str
    y_title: str
    series: Sequence[tuple[str, Block, Block]]  # a name, x and y
    y_format: str = "0%"


@dataclass(eq=False)
class Sheet:
    """Rows and columns count from 0. A style is a key of `styles.STYLES`."""

    name: str
    purpose: str
    kind: str = "calculation"  # which gives its tab a colour
    constants: dict[tuple[int, int], tuple[float | str, str]] = field(default_factory=dict)
    blocks: list[tuple[Block, str]] = field(default_factory=list)
    widths: Sequence[float] = ()  # the last holds for all further columns
    heights: dict[int, float] = field(default_factory=dict)
    frozen: tuple[int, int] = (0, 0)
    is_protected: bool = False
    links: dict[tuple[int, int], str] = field(default_factory=dict)  # to the sheet of that name
    editable: list[tuple[Block, Block]] = field(default_factory=list)  # each beside its original
    locked: list[tuple[Block, Block]] = field(default_factory=list)  # of those, what shapes sheets
    choices: list[tuple[Block, Sequence[object]]] = field(default_factory=list)  # cells with a list
    charts: list[Chart] = field(default_factory=list)

    def put(self, row: int, column: int, value: float | str, style: str = "text") -> None:
        self.constants[row, column] = value, style

    def put_row(self, row: int, values: Sequence[float | str], style: str = "text") -> None:
        for column, value in enumerate(values):
            self.put(row, column, value, style)

    def fit_row(self, row: int, texts: Sequence[str]) -> None:
        """Give a row of wrapped text its height, which a preview does not work out for itself."""
        pairs = zip(texts, self.widths, strict=False)
        lines = max(1 + int(len(text) // (width + 1)) for text, width in pairs)
        self.heights[row] = min(409, 3 + 13 * lines)

    def put_heading(
        self, title: str, headers: Sequence[str] = (), numbers: range = range(0)
    ) -> None:
        """The headers in `numbers` stand to the right, as their columns do."""
        self.put(0, 0, title, "title")
        self.put(1, 0, self.purpose, "remark")
        self.heights[0] = 24
        if headers:
            self.put_headers(HEADER_ROW, headers, numbers)
            self.frozen = (HEADER_ROW + 1, 0)

    def put_headers(self, row: int, headers: Sequence[str], numbers: range = range(0)) -> None:
        for column, header in enumerate(headers):
            self.put(row, column, header, "number header" if column in numbers else "header")

    def place(
        self, block: Block, rows: Integers | int, columns: Integers | int, style: str = "formula"
    ) -> Block:
        block.sheet = self.name
        block.rows, block.columns = (
            np.broadcast_to(positions, block.domain.shape) for positions in (rows, columns)
        )
        block.corners = (*_find_corner(np.min, rows, columns), *_find_corner(np.max, rows, columns))
        self.blocks.append((block, style))
        return block

    def put_formula(
        self,
        row: int,
        column: int,
        formula: Operand,
        style: str = "formula",
        number_format: str = "",
    ) -> Block:
        block = self.place(build_cell(formula, f"a cell of {self.name}"), row, column, style)
        block.number_format = number_format
        return block


class Names:
    """Hands out names that Excel accepts and that differ in more than case."""

    def __init__(self, reserved: Sequence[str]) -> None:
        self._sheets = {name.casefold() for name in (*reserved, "History")}
        self._defined: set[str] = set()

    def name_sheet(self, *words: str) -> str:
        """The first words are cut before the last, which tell related sheets apart."""
        first, *rest = (re.sub(r"[\[\]:*?/\\'!\"]|[^\0-\uffff]", "_", word) for word in words)
        ending = "".join(f" {word}" for word in rest)[-20:]
        return _make_unique(first[: 31 - len(ending)] + ending, 31, " ", self._sheets)

    def name_range(self, *words: str) -> str:
        """With a word and `_` in front, a name such as R1 or c is not taken for a cell."""
        letters = (
            character if character.isalpha() or character.isdecimal() else "_"
            for character in "_".join(words)
        )
        return _make_unique("".join(letters), 255, "_", self._defined)


def _find_corner(
    end: Callable[..., Any], rows: Integers | int, columns: Integers | int
) -> tuple[int, int]:
    row, column = (
        positions if isinstance(positions, int) else int(end(positions))
        for positions in (rows, columns)
    )
    return row, column


def _make_unique(name: str, longest: int, joint: str, taken: set[str]) -> str:
    candidate, number = name[:longest].strip(), 1
    while candidate.casefold() in taken:
        number += 1
        candidate = f"{name[: longest - len(str(number)) - 1].strip()}{joint}{number}"
    taken.add(candidate.casefold())
    return candidate


def count_down(block: Block, top: int) -> Integers:
    """The rows of a block that starts in row `top`."""
    return top + np.arange(len(block.domain))[:, None, None]

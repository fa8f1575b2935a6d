"""Finds the table in a file or a DataFrame, and reads its columns as numbers, bands or text."""

import hashlib
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, listed, located, quoted, suggestion
from jaxsim.tables import cells, files
from jaxsim.tables.cells import Band
from jaxsim.tables.files import Cell, Reading

T = TypeVar("T")
_HEADER_WITHIN = 100  # rows


def column_name(header: Cell) -> str:
    """A header as formulas spell it: `Cost mean (EUR)` is `cost_mean_eur`."""
    return "_".join(re.findall(r"\w+", cells.text_of(header).casefold()))


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table as it was written, with the place of every cell for messages."""

    origin: str
    columns: Mapping[str, Sequence[Cell]]
    lines: Sequence[int]
    digest: str
    path: Path | None = None
    decimal: str | None = None
    delimiter: str = ""
    repeated: frozenset[str] = frozenset()
    notes: Sequence[str] = ()
    # For a column gathered from several, the one that each cell came from.
    gathered: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def cells(self, name: str) -> Sequence[Cell]:
        name = column_name(name)
        if name in self.repeated:
            raise ModelError(f"{self.origin} has two columns called '{name}'")
        if name not in self.columns:
            hint = suggestion(name, self.columns)
            raise ModelError(f"{self.origin} has no column {quoted(name)}. {hint}")
        return self.columns[name]

    def line(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def place(self, row: int, column: str) -> str:
        column = self.gathered[column][row] if column in self.gathered else column
        return f"{self.origin}, {self.line(row)}, column '{column}'"

    def texts(self, name: str) -> list[str]:
        return self._parsed(name, cells.text_of)

    def bands(self, name: str) -> list[Band]:
        return self._parsed(name, lambda cell: cells.band_of(cell, self._decimals))

    def numbers(self, name: str) -> Floats:
        """NaN where a cell is not a number; `number` says why."""

        def or_nan(cell: Cell) -> float:
            try:
                return cells.number_of(cell, self._decimals)
            except ModelError:
                return np.nan

        return np.array(self._parsed(name, or_nan))

    def number(self, row: int, name: str) -> float:
        with located(self.place(row, column_name(name))):
            return cells.number_of(self.cells(name)[row], self._decimals)

    def holds_text(self, name: str) -> bool:
        texts = set(self.texts(name)) - {""}
        return bool(texts) and not any(
            cells.readings_of(text) or cells.is_date(text) or text.casefold() in ("true", "false")
            for text in texts
        )

    def to_long(self, key: str, value: str, levels: Mapping[str, str]) -> "Sheet":
        """Gather one column per level, named in `levels`, into a key column and a value column."""
        for name in (key, value):
            if name in self.columns and name not in levels:
                raise ModelError(f"{self.origin} already has a column '{name}'")
        kept = {n: list(c) * len(levels) for n, c in self.columns.items() if n not in levels}
        kept[key] = [level for level in levels.values() for _ in self.lines]
        kept[value] = [cell for name in levels for cell in self.cells(name)]
        sources = [name for name in levels for _ in self.lines]
        lines = list(self.lines) * len(levels)
        return replace(self, columns=kept, lines=lines, gathered={value: sources})

    def _parsed(self, name: str, parse: Callable[[Cell], T]) -> list[T]:
        column = self.cells(name)
        known: dict[Cell, T] = {}
        for cell in dict.fromkeys(column):
            try:
                known[cell] = parse(cell)
            except ModelError as error:
                place = self.place(column.index(cell), column_name(name))
                raise ModelError(f"{place}: {error}") from None
        return list(map(known.__getitem__, column))

    def _decimals(self, written: str) -> str | None:
        if self.decimal:
            return self.decimal
        certain, groups_thousands = self._decimal_evidence
        if certain == {written} or (len(certain) == 1 and groups_thousands):
            return min(certain)
        return "." if written == "." and not certain and self.delimiter != ";" else None

    @cached_property
    def _decimal_evidence(self) -> tuple[set[str], bool]:
        """The decimal marks that some cell can only be read with, and whether one has both."""
        texts = {c for column in self.columns.values() for c in column if isinstance(c, str)}
        certain, groups_thousands = set(), False
        for text in texts:
            if len(values := cells.readings_of(text)) == 1:
                [mark] = values
                certain.add(mark)
                groups_thousands |= ".,".replace(mark, "") in text
        return certain, groups_thousands


def read_table(
    source: Path | pd.DataFrame,
    *,
    wanted: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    words: Iterable[str] = (),
    advice: str = "Rename the column that is meant",
) -> Sheet:
    """Read a table whose header has the columns `wanted`, and whose cells may hold `words`."""
    names = [column_name(name) for name in wanted]
    if isinstance(source, pd.DataFrame):
        return replace(_from_frame(source, names), decimal=decimal)
    with located(str(source)):
        data = files.read_bytes(source, limits.TABLE_BYTES)
        options = files.readings(data, sheet=sheet, encoding=encoding, words=[*words, *wanted])
        reading, line = _find_header(options, names, advice)
        origin = f"{source}, sheet '{reading.sheet}'" if reading.sheet else str(source)
        table = _from_rows(reading, line, origin, hashlib.sha256(data).hexdigest())
    return replace(table, path=source, decimal=decimal)


def _from_frame(frame: pd.DataFrame, wanted: list[str]) -> Sheet:
    limits.refuse_above(limits.TABLE_ROWS, len(frame), "rows in a table")
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    plain = [[c if c is None or isinstance(c, numbers.Real) else str(c) for c in r] for r in values]
    rows: list[tuple[int, Sequence[Cell]]] = [(0, list(frame.columns)), *enumerate(plain, start=1)]
    digest = hashlib.sha256(repr(rows).encode()).hexdigest()
    table = _from_rows(Reading(lambda: iter(rows)), 0, "the DataFrame", digest)
    for name in wanted:
        table.cells(name)
    return table


def _find_header(options: list[Reading], wanted: list[str], advice: str) -> tuple[Reading, int]:
    """The first row with all the wanted names and more; a title may come before it."""
    best = []
    for reading in options:
        scored = []
        for line, row in islice(reading.rows(), _HEADER_WITHIN):
            names = [name for name in map(column_name, row[: limits.TABLE_COLUMNS]) if name]
            found = sum(name in names for name in wanted)
            width = min(len(names), len(wanted) + 1) if wanted else len(names)
            scored.append(((found, width), -line, names))
        if scored:
            best.append((*max(scored), reading))
    if not best or not max(entry[0][1] for entry in best):
        raise ModelError("the file is empty")
    score, line, names, reading = max(best, key=lambda entry: entry[:2])
    if missing := [name for name in wanted if name not in names]:
        raise ModelError(
            f"no header has a column '{missing[0]}'; the likeliest has {listed(names)}. {advice}"
        )
    sheets = [e[3].sheet for e in best if e[3].sheet and (e[0] == score or not wanted)]
    if len(sheets) > 1:
        raise ModelError(f"the table could be on any of the sheets {listed(sheets)}. Give 'sheet'")
    return reading, -line


def _from_rows(reading: Reading, header_line: int, origin: str, digest: str) -> Sheet:
    rows = ((line, row) for line, row in reading.rows() if line >= header_line)
    names = [column_name(cell) for cell in next(rows)[1]]
    while names and not names[-1]:
        names.pop()
    limits.refuse_above(limits.TABLE_COLUMNS, len(names), "columns in a table")
    # Tuples of text drop out of the garbage collector's rounds, and lists do not.
    body = [(line, tuple(row)) for line, row in rows if any(map(_is_filled, row))]
    notes = []
    while len(body) > 1 and len(names) > 1 and (note := _footnote(body[-1][1])):
        notes.append(f"{origin}: line {body.pop()[0]} is read as a note: {quoted(note)}")
    if not body:
        raise ModelError("the table has no rows below its header")
    for line, row in body:
        if len(row) > len(names):
            _refuse_stray_numbers(row[len(names) :], line, reading.delimiter)
    blank = (None,) * len(names)
    flat = list(chain.from_iterable((row + blank)[: len(names)] for _, row in body))
    columns = {name: flat[position :: len(names)] for position, name in enumerate(names) if name}
    return Sheet(
        origin,
        columns,
        [line for line, _ in body],
        digest,
        delimiter=reading.delimiter,
        repeated=frozenset(name for name in names if names.count(name) > 1),
        notes=notes[::-1],
    )


def _is_filled(cell: Cell) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _footnote(row: Sequence[Cell]) -> str:
    """The text of a row that holds nothing but a sentence, such as `Source: ONS`."""
    filled = [cell for cell in row if _is_filled(cell)]
    text = filled[0].strip() if len(filled) == 1 and isinstance(filled[0], str) else ""
    return text if re.match(r"[#*]|[^\W\d].*(:| .* )", text) else ""


def _refuse_stray_numbers(extra: Sequence[Cell], line: int, delimiter: str) -> None:
    if delimiter and any(cells.readings_of(cell) for cell in extra if cell):
        advice = ". A number or band with a comma in it needs quotes" if delimiter == "," else ""
        raise ModelError(f"line {line} has more cells than the header{advice}")

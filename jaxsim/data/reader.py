"""Finds the table in a file or a DataFrame, and reads its columns as numbers, bands or text."""

import hashlib
import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import count, islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.data import cells, files
from jaxsim.data.cells import Band
from jaxsim.data.files import Cell, FileLayout
from jaxsim.data.index import NumericKey
from jaxsim.errors import ModelError, join_names, locate_errors, quote, suggest_name

T = TypeVar("T")
_HEADER_WITHIN = 100  # rows
_BOOLEANS = ("true", "false")


def normalise_header(header: Cell) -> str:
    """A header as formulas spell it: `Cost mean (EUR)` is `cost_mean_eur`."""
    return "_".join(re.findall(r"\w+", cells.read_text(header).casefold()))


def factorize(column: Sequence[T]) -> tuple[list[T], Integers]:
    """The distinct values in order of appearance, and each row's place among them."""
    places = dict(zip(dict.fromkeys(column), count(), strict=False))
    return list(places), np.fromiter(map(places.__getitem__, column), np.intp, len(column))


@dataclass(frozen=True, eq=False)
class DataSheet:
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
        name = normalise_header(name)
        if name in self.repeated:
            raise ModelError(f"{self.origin} has two columns called '{name}'")
        if name not in self.columns:
            hint = suggest_name(name, self.columns)
            raise ModelError(f"{self.origin} has no column {quote(name)}. {hint}")
        return self.columns[name]

    def line(self, row: int) -> str:
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def place(self, row: int, column: str) -> str:
        column = self.gathered[column][row] if column in self.gathered else column
        return f"{self.origin}, {self.line(row)}, column '{column}'"

    def texts(self, name: str) -> list[str]:
        return self._parse_column(name, cells.read_text)

    def bands(self, name: str) -> list[Band]:
        return self._parse_column(name, self._read_band)

    def numeric_key(self, name: str) -> NumericKey:
        """`bands` as arrays, without an object for each of a million numbers."""
        column = self.cells(name)
        lower = cells.read_plain_numbers(column, self._find_decimals)
        bands = np.stack([lower, lower + 1, np.ones_like(lower)])
        if len(others := np.flatnonzero(~(lower < lower + 1))):
            distinct, codes = factorize([column[row] for row in others.tolist()])
            parsed = [self._parse(name, cell, self._read_band) for cell in distinct]
            bands[:, others] = np.array(parsed)[codes].T
        return NumericKey(bands[0], bands[1], bands[2] == 1)

    def numbers(self, name: str) -> Floats:
        """NaN where a cell is not a number; `number` says why."""

        @cache
        def or_nan(cell: Cell) -> float:
            try:
                return cells.read_number(cell, self._find_decimals)
            except ModelError:
                return np.nan

        column = self.cells(name)
        values = cells.read_plain_numbers(column, self._find_decimals)
        others = np.flatnonzero(~np.isfinite(values))
        values[others] = [or_nan(column[row]) for row in others.tolist()]
        return values

    def number(self, row: int, name: str) -> float:
        with locate_errors(self.place(row, normalise_header(name))):
            return cells.read_number(self.cells(name)[row], self._find_decimals)

    def holds_text(self, name: str) -> bool:
        has_text = False
        for text in filter(None, map(cells.read_text, cells.skip_repeats(self.cells(name)))):
            if cells.list_readings(text) or cells.is_date(text) or text.casefold() in _BOOLEANS:
                return False
            has_text = True
        return has_text

    def to_long(self, key: str, value: str, levels: Mapping[str, str]) -> "DataSheet":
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

    def _parse_column(self, name: str, parse: Callable[[Cell], T]) -> list[T]:
        column = self.cells(name)
        known = {cell: self._parse(name, cell, parse) for cell in dict.fromkeys(column)}
        return list(map(known.__getitem__, column))

    def _parse(self, name: str, cell: Cell, parse: Callable[[Cell], T]) -> T:
        try:
            return parse(cell)
        except ModelError as error:
            place = self.place(self.cells(name).index(cell), normalise_header(name))
            raise ModelError(f"{place}: {error}") from None

    def _read_band(self, cell: Cell) -> Band:
        return cells.read_band(cell, self._find_decimals)

    def _find_decimals(self, written: str) -> str | None:
        if self.decimal:
            return self.decimal
        certain, groups_thousands = self._decimal_evidence
        if certain == {written} or (len(certain) == 1 and groups_thousands):
            return min(certain)
        return "." if written == "." and not certain and self.delimiter != ";" else None

    @cached_property
    def _decimal_evidence(self) -> tuple[set[str], bool]:
        return cells.find_decimal_marks(self.columns.values())


def read_table(
    source: Path | pd.DataFrame,
    *,
    wanted: Iterable[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    words: Iterable[str] = (),
    advice: str = "Rename the column that is meant",
    is_of_records: bool = False,
) -> DataSheet:
    """Read a table whose header has the columns `wanted`, and whose cells may hold `words`."""
    names = [normalise_header(name) for name in wanted]
    most_rows = limits.RECORDS if is_of_records else limits.TABLE_ROWS
    if isinstance(source, pd.DataFrame):
        limits.refuse_above(most_rows, len(source), "rows in a table")
        table = _read_frame(source, names)
        given = {"sheet": sheet, "encoding": encoding}
        notes = [f"'{key}' does not apply to a DataFrame" for key in given if given[key]]
        return replace(table, decimal=decimal, notes=[*table.notes, *notes])
    with locate_errors(str(source)):
        data = files.read_bytes(
            source, limits.RECORD_BYTES if is_of_records else limits.TABLE_BYTES
        )
        options = files.list_layouts(
            data, sheet=sheet, encoding=encoding, words=[*words, *wanted], most_rows=most_rows
        )
        reading, line = _find_header(options, names, advice)
        origin = f"{source}, sheet '{reading.sheet}'" if reading.sheet else str(source)
        table = _read_rows(reading, line, origin, hashlib.sha256(data).hexdigest())
    notes = list(table.notes)
    if encoding and (reason := files.explain_unused_encoding(data, encoding)):
        notes.append(f"{source}: encoding = {quote(encoding)} is not used, since {reason}")
    return replace(table, path=source, decimal=decimal, notes=notes)


def _read_frame(frame: pd.DataFrame, wanted: list[str]) -> DataSheet:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    values = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    kept = (float, int, type(None), numbers.Real)  # the last is slow to test for
    plain = [[c if type(c) is str or isinstance(c, kept) else str(c) for c in r] for r in values]
    rows: list[tuple[int, Sequence[Cell]]] = [(0, list(frame.columns)), *enumerate(plain, start=1)]
    digest = hashlib.sha256(repr(rows).encode()).hexdigest()
    table = _read_rows(FileLayout(lambda: iter(rows)), 0, "the DataFrame", digest)
    for name in wanted:
        table.cells(name)
    return table


def _find_header(
    options: list[FileLayout], wanted: list[str], advice: str
) -> tuple[FileLayout, int]:
    """The first row with all the wanted names and more; a title may come before it."""
    best = []
    for reading in options:
        scored = []
        for line, row in islice(reading.rows(), _HEADER_WITHIN):
            names = [name for name in map(normalise_header, row[: limits.TABLE_COLUMNS]) if name]
            count = sum(name in names for name in wanted)
            width = min(len(names), len(wanted) + 1) if wanted else len(names)
            scored.append(((count, width), -line, names))
        if scored:
            best.append((*max(scored), reading))
    if not best or not max(entry[0][1] for entry in best):
        raise ModelError("the file is empty")
    score, line, names, reading = max(best, key=lambda entry: entry[:2])
    if missing := [name for name in wanted if name not in names]:
        raise ModelError(
            f"no header has a column '{missing[0]}'; the likeliest has {join_names(names)}. "
            f"{advice}"
        )
    sheets = [e[3].sheet for e in best if e[3].sheet and (e[0] == score or not wanted)]
    if len(sheets) > 1:
        raise ModelError(
            f"the table could be on any of the sheets {join_names(sheets)}. Give 'sheet'"
        )
    return reading, -line


def _read_rows(reading: FileLayout, header_line: int, origin: str, digest: str) -> DataSheet:
    rows = reading.rows()
    names = [
        normalise_header(cell) for cell in next(row for line, row in rows if line >= header_line)
    ]
    while names and not names[-1]:
        names.pop()
    width = len(names)
    limits.refuse_above(limits.TABLE_COLUMNS, width, "columns in a table")
    lines: list[int] = []
    flat: list[Cell] = []
    beyond: dict[int, Sequence[Cell]] = {}  # by line, what stands to the right of the header
    for line, row in rows:
        if row and (_is_filled(row[0]) or any(map(_is_filled, row))):
            lines.append(line)
            if len(row) != width:
                if any(map(_is_filled, row[width:])):
                    beyond[line] = row[width:]
                row = [*row[:width], *[None] * (width - len(row))]
            flat += row
    notes = []
    while len(lines) > 1 and width > 1:
        if not (note := _find_footnote([*flat[-width:], *beyond.get(lines[-1], ())])):
            break
        notes.append(f"{origin}: line {lines.pop()} is read as a note: {quote(note)}")
        del flat[-width:]
    if not lines:
        raise ModelError("the table has no rows below its header")
    for line, extra in beyond.items():
        _refuse_stray_numbers(extra, line, reading.delimiter)
    columns = {name: flat[position::width] for position, name in enumerate(names) if name}
    return DataSheet(
        origin,
        columns,
        lines,
        digest,
        delimiter=reading.delimiter,
        repeated=frozenset(name for name in names if names.count(name) > 1),
        notes=notes[::-1],
    )


def _is_filled(cell: Cell) -> bool:
    return bool(cell.strip()) if isinstance(cell, str) else cell is not None


def _find_footnote(row: Sequence[Cell]) -> str:
    """The text of a row that holds nothing but a sentence, such as `Source: ONS`."""
    filled = [cell for cell in row if _is_filled(cell)]
    text = filled[0].strip() if len(filled) == 1 and isinstance(filled[0], str) else ""
    return text if re.match(r"[#*]|[^\W\d].*(:| .* )", text) else ""


def _refuse_stray_numbers(extra: Sequence[Cell], line: int, delimiter: str) -> None:
    if delimiter and any(cells.list_readings(cell) for cell in extra if cell):
        advice = ". A number or band with a comma in it needs quotes" if delimiter == "," else ""
        raise ModelError(f"line {line} has more cells than the header{advice}")

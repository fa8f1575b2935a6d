"""Survey records from one or several tables, as columns of numbers and of levels."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calibration.estimation import options
from calibration.estimation.strata import Strata
from calibration.targets.reading import matching
from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import ModelError, listed, located, quoted, unknown
from jaxsim.formula.functions import EDGE_TOLERANCE
from jaxsim.formula.tree import fold
from jaxsim.tables.reader import Sheet, column_name, read_table

# A mapping has `file` and, to say how it is read, any of `sheet`, `decimal` and `encoding`.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
Data: TypeAlias = Source | Sequence[Source]

MISSING = -1
_MISSING_MARKS = frozenset(("", ".", "na", "n/a", "nan", "#n/a"))
_READING = ("file", "sheet", "decimal", "encoding")


@dataclass(frozen=True, eq=False)
class Part:
    """A sheet, or one wave of a wide sheet."""

    sheet: Sheet
    aliases: Mapping[str, str] = field(default_factory=dict)

    def column(self, name: str) -> str:
        return self.aliases.get(column_name(name), column_name(name))


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of all parts, one after another."""

    parts: Sequence[Part]
    used: set[str] = field(default_factory=set)  # the columns read so far

    def __len__(self) -> int:
        return sum(len(part.sheet) for part in self.parts)

    @property
    def sheets(self) -> list[Sheet]:
        return list(dict.fromkeys(part.sheet for part in self.parts))

    @property
    def origin(self) -> str:
        return listed(dict.fromkeys(sheet.origin for sheet in self.sheets), most=3)

    def has(self, name: str) -> bool:
        """Whether any part has the column. Reading it is an error unless all do."""
        return any(part.column(name) in part.sheet.columns for part in self.parts)

    def unread_columns(self) -> dict[str, int]:
        """Those that hold something and were not read, with their number of distinct values."""
        values: dict[str, set[Any]] = {}
        for sheet in self.sheets:
            for name, cells in sheet.columns.items():
                if name and name not in self.used:
                    values.setdefault(name, set()).update(cells)
        return {name: len(cells) for name, cells in values.items() if cells - {None, ""}}

    def optional(self, given: str | None, usual: str) -> str | None:
        """The column that was asked for, else the usual one if it is there. "" asks for none."""
        return (usual if self.has(usual) else None) if given is None else given or None

    def place(self, row: int, name: str) -> str:
        for part in self.parts:
            if row < len(part.sheet):
                break
            row -= len(part.sheet)
        return part.sheet.place(row, part.column(name))

    def refuse(self, faulty: Mask, name: str, cause: str) -> None:
        for row in np.flatnonzero(faulty)[:1].tolist():
            raise ModelError(f"{self.place(row, name)}: {quoted(self._texts(name)[row])} {cause}")

    def numbers(self, name: str, words: Iterable[str] = ()) -> Floats:
        """NaN where a cell is empty, or has a usual mark for that or one of the `words`."""
        columns, marks = [], _MISSING_MARKS | set(map(fold, words))
        for part in self.parts:
            sheet, column = part.sheet, self._use(part, name)
            numbers, cells = sheet.numbers(column), sheet.cells(column)
            for row in np.flatnonzero(np.isnan(numbers)).tolist():
                if cells[row] is not None and fold(str(cells[row])) not in marks:
                    sheet.number(row, column)
            columns.append(numbers)
        return np.concatenate(columns)

    def ages(self, name: str = "age") -> Floats:
        age = self.numbers(name)
        self.refuse((age < 0) | (age > limits.AGE), name, f"is not an age from 0 to {limits.AGE}")
        return age

    def weights(self, name: str | None) -> Floats:
        """1 without a column, and NaN for a record that carries no weight."""
        if name is None:
            return np.ones(len(self))
        weight = self.numbers(name)
        self.refuse(weight < 0, name, "is negative, and a weight cannot be")
        return np.where(weight > 0, weight, np.nan)

    def survey_weights(self, given: str | None, taken: Iterable[str], notes: list[str]) -> Floats:
        """From the column `weight`, unless another is given or it is `taken` for body weight."""
        if given is None and "weight" in map(column_name, taken):
            given = ""
        if name := self.optional(given, "weight"):
            notes.append(f"'{name}' is the survey weight")
        return self.weights(name)

    def unwanted(self, leave_out: Mapping[str, Any] | None, notes: list[str]) -> dict[str, Mask]:
        """For `remaining`: those with a word, a number or a band that is named for a column."""
        found = {}
        for name, words in (leave_out or {}).items():
            for word in map(str, words if isinstance(words, list | tuple) else [words]):
                parts = [matching(part.sheet, self._use(part, name), [word]) for part in self.parts]
                found[f"have {name} = {word}"] = np.concatenate(parts)
                if not any(own.any() for own in parts):
                    notes.append(f"no record has {name} = {word}, which 'leave_out' names")
        return found

    def bands(self, name: str) -> tuple[Floats, Floats]:
        bands = [
            band[:2] for part in self.parts for band in part.sheet.bands(self._use(part, name))
        ]
        lower, upper = np.array(bands).T
        return lower, upper

    def levels(
        self, name: str, *, exact: bool = False, rename: Mapping[Any, str] | None = None
    ) -> tuple[Integers, list[str]]:
        """Each record's level by number, or MISSING, and the levels in their first spelling."""
        codes, written = pd.factorize(np.array(self._texts(name), dtype=object))
        new = {_level_key(str(old)): level for old, level in (rename or {}).items()}
        texts = [new.get(_level_key(text), text) for text in written] if new else written
        keys = [text if exact else fold(text) for text in texts]
        spellings: dict[str, str] = {}
        for key, text in zip(keys, texts, strict=True):
            if fold(text) not in _MISSING_MARKS:
                spellings.setdefault(key, text)
        numbers = {key: number for number, key in enumerate(spellings)}
        return np.array([numbers.get(key, MISSING) for key in keys])[codes], [*spellings.values()]

    def among(self, name: str, known: Sequence[str]) -> Integers:
        """Each record's position in a list of levels, or MISSING."""
        codes, found = self.levels(name)
        positions = {_level_key(level): position for position, level in enumerate(known)}
        for code, level in enumerate(found):
            if _level_key(level) not in positions:
                with located(self.place(int(np.argmax(codes == code)), name)):
                    raise unknown("level", level, known)
        return np.array([*(positions[_level_key(level)] for level in found), MISSING])[codes]

    def holds(self, name: str, level: str) -> Mask:
        codes, found = self.levels(name)
        return np.array([*(_level_key(own) == _level_key(level) for own in found), False])[codes]

    def states(
        self, name: str, cuts: Sequence[float] | None, names: Sequence[str] | None, most: int
    ) -> tuple[Integers, list[str]]:
        """Each record's state, or MISSING: by `cuts`, or else as the column names it."""
        if cuts is not None:
            names = options.named_classes(name, cuts, names)
            limits.refuse_above(most, len(names), "states")
            return classes(self.numbers(name), cuts), names
        names = list(names or self.levels(name)[1])
        with located(f"{self.origin}, column '{name}' (a measured value needs 'cuts')"):
            limits.refuse_above(most, len(names), "states")
        return self.among(name, names), names

    def strata(
        self, by: Sequence[str] | str | None, rename: Mapping[Any, str] | None = None
    ) -> tuple[Integers, Strata]:
        """Each record's stratum, or MISSING. Unless told, the strata are `sex` if it is there."""
        by = ["sex"] * self.has("sex") if by is None else options.listed_once(by)
        stratum, missing, levels = np.zeros(len(self), int), np.zeros(len(self), bool), {}
        for name in dict.fromkeys(map(column_name, by)):
            codes, levels[name] = self.levels(name, rename=rename)
            if not levels[name]:
                raise ModelError(f"{self.origin}: the column '{name}' is empty")
            with located(self.origin):
                limits.refuse_above(limits.STRATA, len(Strata(levels)), "strata")
            stratum, missing = stratum * len(levels[name]) + codes, missing | (codes == MISSING)
        return np.where(missing, MISSING, stratum), Strata(levels)

    def _texts(self, name: str) -> list[str]:
        return [text for part in self.parts for text in part.sheet.texts(self._use(part, name))]

    def _use(self, part: Part, name: str) -> str:
        self.used.add(part.column(name))
        return part.column(name)


def read_records(data: Data, wanted: Iterable[str]) -> Records:
    sources = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not sources:
        raise ModelError("give at least one table")
    records = Records([Part(_sheet(source, list(wanted))) for source in sources])
    digests = [sheet.digest for sheet in records.sheets if sheet.path]
    if len(set(digests)) < len(digests):
        raise ModelError(f"{records.origin}: the same file is given twice")
    return records


def _sheet(source: Source, wanted: list[str]) -> Sheet:
    reading = dict(source) if isinstance(source, Mapping) else {"file": source}
    for key in sorted(reading.keys() - _READING):
        raise unknown("key", key, _READING)
    if reading.get("decimal") not in (None, ".", ","):
        raise ModelError(f"decimal: expected . or , and not {quoted(reading['decimal'])}")
    if (file := reading.pop("file", None)) is None:
        raise ModelError("give the table as 'file'")
    table = file if isinstance(file, pd.DataFrame) else Path(file)
    return read_table(table, wanted=wanted, **reading)


def _level_key(level: str) -> str | float:
    """A code is the same whether it is saved as 1 or as 1.0."""
    try:
        return number if math.isfinite(number := float(level)) else fold(level)
    except ValueError:
        return fold(level)


def classes(values: Floats, cuts: Sequence[float]) -> Integers:
    """The class of each value, or MISSING. A value on a cut belongs to the class above it."""
    above = np.searchsorted(cuts, values + EDGE_TOLERANCE, side="right")
    return np.where(np.isnan(values), MISSING, above)


def remaining(reasons: Mapping[str, Any], notes: list[str]) -> Mask:
    """The records that no mask in `reasons` drops. A note counts each under its first reason."""
    kept: Any = True
    told = len(notes)
    for reason, dropped in reasons.items():
        if count := (kept & np.asarray(dropped)).sum():
            notes.append(f"{count:,} of {len(dropped):,} records {reason}: left out")
        kept = kept & ~np.asarray(dropped)
    if not kept.any():
        raise ModelError(f"no record is left: {'; '.join(notes[told:])}")
    return kept

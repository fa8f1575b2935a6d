"""Survey records from one or several tables, as columns of numbers and of levels."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.strata import Strata
from calibration.targets.reading import match_cells
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, Mask, join_names, limits, locate_errors, quote, unknown
from jaxsim.toolkit.data import DataSheet, normalise_header, read_table
from jaxsim.toolkit.formulas import EDGE_TOLERANCE, normalise_label

# A mapping has `file` and, to say how it is read, any of `sheet`, `decimal` and `encoding`.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]
Data: TypeAlias = Source | Sequence[Source]

MISSING = -1
_MISSING_MARKS = frozenset(("", ".", "na", "n/a", "nan", "#n/a"))
_READING = ("file", "sheet", "decimal", "encoding")


@dataclass(frozen=True, eq=False)
class SheetPart:
    """A sheet, or one wave of a wide sheet."""

    sheet: DataSheet
    aliases: Mapping[str, str] = field(default_factory=dict)

    def column(self, name: str) -> str:
        return self.aliases.get(normalise_header(name), normalise_header(name))


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of all parts, one after another."""

    parts: Sequence[SheetPart]
    used: set[str] = field(default_factory=set)  # the columns read so far

    def __len__(self) -> int:
        return sum(len(part.sheet) for part in self.parts)

    @property
    def sheets(self) -> list[DataSheet]:
        return list(dict.fromkeys(part.sheet for part in self.parts))

    @property
    def origin(self) -> str:
        return join_names(dict.fromkeys(sheet.origin for sheet in self.sheets), most=3)

    def has(self, name: str) -> bool:
        """Whether any part has the column. Reading it is an error unless all do."""
        return any(part.column(name) in part.sheet.columns for part in self.parts)

    def list_unread_columns(self) -> dict[str, int]:
        """Those that hold something and were not read, with their number of distinct values."""
        values: dict[str, set[Any]] = {}
        for sheet in self.sheets:
            for name, cells in sheet.columns.items():
                if name and name not in self.used:
                    values.setdefault(name, set()).update(cells)
        return {name: len(cells) for name, cells in values.items() if cells - {None, ""}}

    def read_optional(self, given: str | None, usual: str) -> str | None:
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
            raise ModelError(
                f"{self.place(row, name)}: {quote(self._read_texts(name)[row])} {cause}"
            )

    def read_numbers(self, name: str, words: Iterable[str] = ()) -> Floats:
        """NaN where a cell is empty, or has a usual mark for that or one of the `words`."""
        columns, marks = [], _MISSING_MARKS | set(map(normalise_label, words))
        for part in self.parts:
            sheet, column = part.sheet, self._use(part, name)
            numbers, cells = sheet.numbers(column), sheet.cells(column)
            for row in np.flatnonzero(np.isnan(numbers)).tolist():
                if cells[row] is not None and normalise_label(str(cells[row])) not in marks:
                    sheet.number(row, column)
            columns.append(numbers)
        return np.concatenate(columns)

    def read_ages(self, name: str = "age") -> Floats:
        age = self.read_numbers(name)
        self.refuse((age < 0) | (age > limits.AGE), name, f"is not an age from 0 to {limits.AGE}")
        return age

    def read_weights(self, name: str | None) -> Floats:
        """1 without a column, and NaN for a record that carries no weight."""
        if name is None:
            return np.ones(len(self))
        weight = self.read_numbers(name)
        self.refuse(weight < 0, name, "is negative, and a weight cannot be")
        return np.where(weight > 0, weight, np.nan)

    def read_survey_weights(
        self, given: str | None, taken: Iterable[str], notes: list[str]
    ) -> Floats:
        """From the column `weight`, unless another is given or it is `taken` for body weight."""
        if given is None and "weight" in map(normalise_header, taken):
            given = ""
        if name := self.read_optional(given, "weight"):
            notes.append(f"'{name}' is the survey weight")
        return self.read_weights(name)

    def find_unwanted(
        self, leave_out: Mapping[str, Any] | None, notes: list[str]
    ) -> dict[str, Mask]:
        """The records with a word, a number or a band that is named for a column."""
        unwanted = {}
        for name, words in (leave_out or {}).items():
            for word in map(str, words if isinstance(words, list | tuple) else [words]):
                parts = [
                    match_cells(part.sheet, self._use(part, name), [word]) for part in self.parts
                ]
                unwanted[f"have {name} = {word}"] = np.concatenate(parts)
                if not any(part.any() for part in parts):
                    notes.append(f"no record has {name} = {word}, which 'leave_out' names")
        return unwanted

    def read_bands(self, name: str) -> tuple[Floats, Floats]:
        bands = [
            band[:2] for part in self.parts for band in part.sheet.bands(self._use(part, name))
        ]
        lower, upper = np.array(bands).T
        return lower, upper

    def read_levels(
        self, name: str, *, exact: bool = False, rename: Mapping[Any, str] | None = None
    ) -> tuple[Integers, list[str]]:
        """Each record's level by number, or MISSING, and the levels in their first spelling."""
        codes, written = pd.factorize(np.array(self._read_texts(name), dtype=object))
        new = {_build_level_key(str(old)): level for old, level in (rename or {}).items()}
        texts = [new.get(_build_level_key(text), text) for text in written] if new else written
        keys = [text if exact else normalise_label(text) for text in texts]
        spellings: dict[str, str] = {}
        for key, text in zip(keys, texts, strict=True):
            if normalise_label(text) not in _MISSING_MARKS:
                spellings.setdefault(key, text)
        numbers = {key: number for number, key in enumerate(spellings)}
        return np.array([numbers.get(key, MISSING) for key in keys])[codes], [*spellings.values()]

    def find_among(self, name: str, known: Sequence[str]) -> Integers:
        """Each record's position in a list of levels, or MISSING."""
        codes, present = self.read_levels(name)
        positions = {_build_level_key(level): position for position, level in enumerate(known)}
        for code, level in enumerate(present):
            if _build_level_key(level) not in positions:
                with locate_errors(self.place(int(np.argmax(codes == code)), name)):
                    raise unknown("level", level, known)
        return np.array([*(positions[_build_level_key(level)] for level in present), MISSING])[
            codes
        ]

    def holds(self, name: str, level: str) -> Mask:
        codes, present = self.read_levels(name)
        return np.array(
            [*(_build_level_key(text) == _build_level_key(level) for text in present), False]
        )[codes]

    def read_states(
        self, name: str, cuts: Sequence[float] | None, names: Sequence[str] | None, most: int
    ) -> tuple[Integers, list[str]]:
        """Each record's state, or MISSING: by `cuts`, or else as the column names it."""
        if cuts is not None:
            names = options.read_named_classes(name, cuts, names)
            limits.refuse_above(most, len(names), "states")
            return assign_classes(self.read_numbers(name), cuts), names
        names = list(names or self.read_levels(name)[1])
        with locate_errors(f"{self.origin}, column '{name}' (a measured value needs 'cuts')"):
            limits.refuse_above(most, len(names), "states")
        return self.find_among(name, names), names

    def read_strata(
        self, by: Sequence[str] | str | None, rename: Mapping[Any, str] | None = None
    ) -> tuple[Integers, Strata]:
        """Each record's stratum, or MISSING. Unless told, the strata are `sex` if it is there."""
        by = ["sex"] * self.has("sex") if by is None else options.require_listed_once(by)
        stratum, missing, levels = np.zeros(len(self), int), np.zeros(len(self), bool), {}
        for name in dict.fromkeys(map(normalise_header, by)):
            codes, levels[name] = self.read_levels(name, rename=rename)
            if not levels[name]:
                raise ModelError(f"{self.origin}: the column '{name}' is empty")
            with locate_errors(self.origin):
                limits.refuse_above(limits.STRATA, len(Strata(levels)), "strata")
            stratum, missing = stratum * len(levels[name]) + codes, missing | (codes == MISSING)
        return np.where(missing, MISSING, stratum), Strata(levels)

    def _read_texts(self, name: str) -> list[str]:
        return [text for part in self.parts for text in part.sheet.texts(self._use(part, name))]

    def _use(self, part: SheetPart, name: str) -> str:
        self.used.add(part.column(name))
        return part.column(name)


def read_records(data: Data, wanted: Iterable[str]) -> Records:
    sources = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if not sources:
        raise ModelError("give at least one table")
    records = Records([SheetPart(_read_sheet(source, list(wanted))) for source in sources])
    digests = [sheet.digest for sheet in records.sheets if sheet.path]
    if len(set(digests)) < len(digests):
        raise ModelError(f"{records.origin}: the same file is given twice")
    return records


def _read_sheet(source: Source, wanted: list[str]) -> DataSheet:
    reading = dict(source) if isinstance(source, Mapping) else {"file": source}
    for key in sorted(reading.keys() - _READING):
        raise unknown("key", key, _READING)
    if reading.get("decimal") not in (None, ".", ","):
        raise ModelError(f"decimal: expected . or , and not {quote(reading['decimal'])}")
    if (file := reading.pop("file", None)) is None:
        raise ModelError("give the table as 'file'")
    table = file if isinstance(file, pd.DataFrame) else Path(file)
    return read_table(table, wanted=wanted, **reading)


def _build_level_key(level: str) -> str | float:
    """A code is the same whether it is saved as 1 or as 1.0."""
    try:
        return number if math.isfinite(number := float(level)) else normalise_label(level)
    except ValueError:
        return normalise_label(level)


def assign_classes(values: Floats, cuts: Sequence[float]) -> Integers:
    """The class of each value, or MISSING. A value on a cut belongs to the class above it."""
    above = np.searchsorted(cuts, values + EDGE_TOLERANCE, side="right")
    return np.where(np.isnan(values), MISSING, above)


def require_remaining(reasons: Mapping[str, Any], notes: list[str]) -> Mask:
    """The records that no mask in `reasons` drops. A note counts each under its first reason."""
    kept: Any = True
    earlier = len(notes)
    for reason, dropped in reasons.items():
        if count := (kept & np.asarray(dropped)).sum():
            notes.append(f"{count:,} of {len(dropped):,} records {reason}: left out")
        kept = kept & ~np.asarray(dropped)
    if not kept.any():
        raise ModelError(f"no record is left: {'; '.join(notes[earlier:])}")
    return kept

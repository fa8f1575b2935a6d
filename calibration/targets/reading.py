"""Reads a targets file, or a published table with a declaration. Needs no model."""

import hashlib
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calibration.targets.table import ALL, CLOCKS, COLUMNS, SHARES, Targets, refuse_invalid
from calibration.targets.unread import report_unread, unread_columns
from jaxsim import limits
from jaxsim.arrays import Floats, Mask
from jaxsim.errors import ModelError, located, unknown
from jaxsim.formula.tree import fold
from jaxsim.model.calibration import Declaration
from jaxsim.model.scenario import BASE
from jaxsim.model.schema import validated
from jaxsim.tables.cells import band_of
from jaxsim.tables.files import decode, read_bytes
from jaxsim.tables.reader import Sheet, column_name, read_table

TargetSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]

MOST_TARGETS = 100_000
_NEVER_STRATA = (*COLUMNS, "sample", "lower", "upper", "note", "source", "comment")
_OF_WORDS = ("scenario", "survey", "measure", "state", "among")


def read_targets(
    source: TargetSource,
    declaration: Declaration | None = None,
    strata: Sequence[str] | None = None,
    words: Sequence[str] = (),
) -> Targets:
    """Read a table, or the one that a declaration (a `.toml` file or a dict) names as `file`.

    The strata are those declared, else those of `strata` that the table has, else every column
    that means nothing else (in a wide table, every such column of text). The `words` that it may
    hold settle an old code page. The caller passes on the `notes` and `warnings`, and either
    honours the `qualifiers` or refuses them.
    """
    table, declared, sources = _declared(source, declaration or Declaration())
    wide = [name for names in declared.states.values() for name in names]
    sheet = read_table(
        table,
        wanted=wide or [declared.columns.get("value", "value")],
        sheet=declared.sheet,
        encoding=declared.encoding,
        decimal=declared.decimal,
        words=words,
        advice="Rename the column that is meant, or declare it under 'columns' or 'states'",
    )
    sheet = _renamed(sheet, declared.columns)
    notes = list(sheet.notes)
    sheet = _chosen_rows(sheet, declared, notes)
    with located(sheet.origin):
        limits.refuse_above(MOST_TARGETS, len(sheet) * max(len(declared.states), 1), "targets")
    names = _strata(sheet, declared, strata)
    rows = _keys(sheet, names, declared)
    if "among" not in names:
        everyone = {ALL, "*"} - set(map(fold, words))  # unless a group is so called
        groups = _words(sheet, "among", declared, "")
        rows["among"] = ["" if fold(group) in everyone else group for group in groups]
    rows = _gathered(sheet, rows, declared, notes) if wide else _long(sheet, rows, declared)
    keys = [*names, *(f"{c}_{end}" for c in CLOCKS for end in ("lower", "upper"))]
    keys += [name for name in _OF_WORDS if name not in ("state", *names)]
    rows["sample"] = rows.groupby(keys, sort=False, dropna=False).ngroup()
    targets = Targets(rows, tuple(names), sheet, tuple(notes), (*sources, sheet))
    refuse_invalid(targets)
    targets = replace(targets, unread=unread_columns(targets, declared))
    warnings, remarks = report_unread(targets, declared)
    return replace(targets, warnings=tuple(warnings), notes=(*notes, *remarks))


def is_long(source: TargetSource, declaration: Declaration) -> bool:
    """Whether a table has the columns of a targets file, and none that are declared wide."""
    try:
        columns = read_table(_declared(source, declaration)[0], wanted=["value"]).columns
    except ModelError:
        return False
    return not any(
        column_name(n) in columns for names in declaration.states.values() for n in names
    )


def _declared(
    source: TargetSource, declared: Declaration
) -> tuple[Path | pd.DataFrame, Declaration, list[Sheet]]:
    """The table, how to read it, and the file that says so, as a sheet without cells."""
    if isinstance(source, pd.DataFrame):
        return source, declared, []
    if isinstance(source, Mapping):
        origin, folder, keys, read = "the declaration of targets", Path(), dict(source), []
    elif (path := Path(source)).suffix.casefold() == ".toml":
        origin, folder = str(path), path.parent
        with located(origin):
            keys = _toml(data := read_bytes(path, limits.MODEL_BYTES))
        read = [Sheet(origin, {}, [], hashlib.sha256(data).hexdigest(), path)]
    else:
        return path, declared, []
    with located(origin):
        frame = keys.pop("file") if isinstance(keys.get("file"), pd.DataFrame) else None
        declared = validated(Declaration, keys)
        if frame is not None:
            return frame, declared, read
        if declared.file is None:
            raise ModelError("give the table that this declares as 'file'")
    return folder / str(declared.file).replace("\\", "/"), declared, read


def _toml(data: bytes) -> dict[str, Any]:
    text = decode(data)
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"this is not valid TOML: {error}") from None


def _renamed(sheet: Sheet, names: Mapping[str, str]) -> Sheet:
    """A renamed column keeps its own name too, for `keep` and `leave_out`."""
    columns = {column_name(ours): sheet.cells(theirs) for ours, theirs in names.items()}
    return replace(sheet, columns={**sheet.columns, **columns})


def matching(sheet: Sheet, column: str, wanted: Iterable[str]) -> Mask:
    """The rows that hold one of some words, or a number within one of some bands."""
    texts = np.array([fold(text) for text in sheet.texts(column)])
    numbers, found = sheet.numbers(column), np.zeros(len(sheet), bool)
    for word in wanted:
        found |= texts == fold(word)
        try:
            band = band_of(word, lambda _: ".")
        except ModelError:
            continue
        inside = (numbers >= band.lower) & (numbers < band.upper)
        found |= numbers == band.lower if band.is_plain_number else inside
    return found


def _chosen_rows(sheet: Sheet, declared: Declaration, notes: list[str]) -> Sheet:
    kept = np.ones(len(sheet), bool)
    for column, words in declared.keep.items():
        kept &= matching(sheet, column, words)
    for column, words in declared.leave_out.items():
        kept &= ~matching(sheet, column, words)
    notes += [
        f"{sheet.origin}: no row has {column} = {word}, which '{key}' names"
        for key, chosen in (("keep", declared.keep), ("leave_out", declared.leave_out))
        for column, words in chosen.items()
        for word in words
        if not matching(sheet, column, [word]).any()
    ]
    if kept.all():
        return sheet
    if not kept.any():
        raise ModelError(f"{sheet.origin}: 'keep' and 'leave_out' leave no row")
    notes.append(f"{sheet.origin}: {(~kept).sum()} of {len(kept)} rows are left out as declared")
    rows = np.flatnonzero(kept).tolist()
    columns = {name: [cells[row] for row in rows] for name, cells in sheet.columns.items()}
    return replace(sheet, columns=columns, lines=[sheet.lines[row] for row in rows])


def _strata(sheet: Sheet, declared: Declaration, known: Sequence[str] | None) -> list[str]:
    if declared.strata is not None:
        for name in declared.strata:
            sheet.cells(name)
        return declared.strata
    if known is not None:
        return [name for name in known if column_name(name) in sheet.columns]
    used = [*declared.columns.values(), *(n for names in declared.states.values() for n in names)]
    taken = {*_NEVER_STRATA, *map(column_name, used)}
    others = [name for name in sheet.columns if name not in taken]
    return [name for name in others if not declared.states or sheet.holds_text(name)]


def _keys(sheet: Sheet, strata: Sequence[str], declared: Declaration) -> pd.DataFrame:
    """Whom and when each row of the sheet is about, and the size of its sample."""
    with located(f"{sheet.origin}: levels"):
        for name in declared.levels.keys() - {*strata, *_OF_WORDS}:
            raise unknown("column", name, [*strata, *_OF_WORDS])
    keys: dict[str, Any] = {name: _words(sheet, name, declared, ALL) for name in strata}
    for clock in CLOCKS:
        keys[clock] = sheet.texts(clock) if clock in sheet.columns else [""] * len(sheet)
        given = np.array(keys[clock]) != ""
        ends = np.full((len(sheet), 2), np.nan)
        if given.any():
            cells = [c if own else 0 for c, own in zip(sheet.cells(clock), given, strict=True)]
            bands = replace(sheet, columns={**sheet.columns, clock: cells}).bands(clock)
            ends[given] = np.array(bands)[given, :2]
        keys[f"{clock}_lower"], keys[f"{clock}_upper"] = ends.T
    scenarios = _words(sheet, "scenario", declared, BASE)
    keys["scenario"] = [BASE if fold(name) == BASE else name for name in scenarios]
    keys["survey"] = _words(sheet, "survey", declared, "")
    keys["measure"] = _words(sheet, "measure", declared, "prevalence")
    keys["measure"] = [fold(m) if fold(m) in SHARES else m for m in keys["measure"]]
    effects = _numbers(sheet, "design_effect")
    keys["n"] = _numbers(sheet, "n")
    keys["design_effect"] = np.where(np.isnan(effects), declared.design_effect, effects)
    return pd.DataFrame({**keys, "row": np.arange(len(sheet))})


def _words(sheet: Sheet, column: str, declared: Declaration, default: str) -> list[str]:
    """Each word in its first spelling, as case and outer spaces do not count."""
    if column_name(column) not in sheet.columns:
        return [default] * len(sheet)
    spelt = {fold(theirs): ours for theirs, ours in declared.levels.get(column, {}).items()}
    return [spelt.setdefault(fold(text), text) or default for text in sheet.texts(column)]


def _numbers(sheet: Sheet, column: str, *, percent: bool = False) -> Floats:
    """NaN only where a cell is empty, or says so as R does."""
    if column_name(column) not in sheet.columns:
        return np.full(len(sheet), np.nan)
    numbers, texts = sheet.numbers(column), sheet.texts(column)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        if texts[row] not in ("", "NA"):
            sheet.number(row, column)
    # A cell that is written with its sign is a share already.
    return numbers / np.array([100 if percent and "%" not in text else 1 for text in texts])


def _long(sheet: Sheet, rows: pd.DataFrame, declared: Declaration) -> pd.DataFrame:
    value, se = (_numbers(sheet, name, percent=declared.percent) for name in ("value", "se"))
    return rows.assign(state=_words(sheet, "state", declared, ""), value=value, se=se)


def _gathered(
    sheet: Sheet, rows: pd.DataFrame, declared: Declaration, notes: list[str]
) -> pd.DataFrame:
    parts = []
    for state, columns in declared.states.items():
        cells = np.array([_numbers(sheet, name, percent=declared.percent) for name in columns])
        given = ~np.isnan(cells).all(axis=0)
        for name, empty in zip(columns, np.isnan(cells) & given, strict=True):
            if empty.any():
                notes.append(f"{sheet.origin}: {empty.sum()} empty cells of '{name}' count as 0")
        if not given.all():
            notes.append(f"{sheet.origin}: {(~given).sum()} rows give no value for '{state}'")
        parts.append(rows.assign(state=state, value=np.nansum(cells, axis=0), se=np.nan)[given])
    return pd.concat(parts).sort_values("row", kind="stable").reset_index(drop=True)

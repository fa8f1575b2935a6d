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
from calibration.targets.unread import report_unread, warn_of_unread_columns
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import Floats, Mask, limits, locate_errors, unknown
from jaxsim.toolkit.data import (
    DataSheet,
    decode,
    normalise_header,
    read_band,
    read_bytes,
    read_table,
)
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import TargetsSpec, validate_section

TargetSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]

MOST_TARGETS = 100_000
_NEVER_STRATA = (*COLUMNS, "sample", "lower", "upper", "note", "source", "comment")
_OF_WORDS = ("scenario", "survey", "measure", "state", "among")


def read_targets(
    source: TargetSource,
    declaration: TargetsSpec | None = None,
    strata: Sequence[str] | None = None,
    words: Sequence[str] = (),
) -> Targets:
    """Read a table, or the one that a declaration (a `.toml` file or a dict) names as `file`.

    The strata are those declared, else those of `strata` that the table has, else every column
    that means nothing else (in a wide table, every such column of text). The `words` that it may
    hold settle an old code page. The caller passes on the `notes` and `warnings`, and either
    honours the `qualifiers` or refuses them.
    """
    table, declared, sources = _apply_declaration(source, declaration or TargetsSpec())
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
    sheet = _rename_columns(sheet, declared.columns)
    notes = list(sheet.notes)
    sheet = _select_rows(sheet, declared, notes)
    with locate_errors(sheet.origin):
        limits.refuse_above(MOST_TARGETS, len(sheet) * max(len(declared.states), 1), "targets")
    names = _read_strata(sheet, declared, strata)
    rows = _read_keys(sheet, names, declared)
    if "among" not in names:
        everyone = {ALL, "*"} - set(map(normalise_label, words))  # unless a group is so called
        groups = _read_words(sheet, "among", declared, "")
        rows["among"] = ["" if normalise_label(group) in everyone else group for group in groups]
    rows = _gather_wide(sheet, rows, declared, notes) if wide else _read_long(sheet, rows, declared)
    keys = [*names, *(f"{c}_{end}" for c in CLOCKS for end in ("lower", "upper"))]
    keys += [name for name in _OF_WORDS if name not in ("state", *names)]
    rows["sample"] = rows.groupby(keys, sort=False, dropna=False).ngroup()
    targets = Targets(rows, tuple(names), sheet, tuple(notes), (*sources, sheet))
    refuse_invalid(targets)
    targets = replace(targets, unread=warn_of_unread_columns(targets, declared))
    warnings, remarks = report_unread(targets, declared)
    return replace(targets, warnings=tuple(warnings), notes=(*notes, *remarks))


def is_long(source: TargetSource, declaration: TargetsSpec) -> bool:
    """Whether a table has the columns of a targets file, and none that are declared wide."""
    try:
        columns = read_table(_apply_declaration(source, declaration)[0], wanted=["value"]).columns
    except ModelError:
        return False
    return not any(
        normalise_header(n) in columns for names in declaration.states.values() for n in names
    )


def _apply_declaration(
    source: TargetSource, declared: TargetsSpec
) -> tuple[Path | pd.DataFrame, TargetsSpec, list[DataSheet]]:
    """The table, how to read it, and the file that says so, as a sheet without cells."""
    if isinstance(source, pd.DataFrame):
        return source, declared, []
    if isinstance(source, Mapping):
        origin, folder, keys, read = "the declaration of targets", Path(), dict(source), []
    elif (path := Path(source)).suffix.casefold() == ".toml":
        origin, folder = str(path), path.parent
        with locate_errors(origin):
            keys = _format_toml(data := read_bytes(path, limits.MODEL_BYTES))
        read = [DataSheet(origin, {}, [], hashlib.sha256(data).hexdigest(), path)]
    else:
        return path, declared, []
    with locate_errors(origin):
        frame = keys.pop("file") if isinstance(keys.get("file"), pd.DataFrame) else None
        declared = validate_section(TargetsSpec, keys)
        if frame is not None:
            return frame, declared, read
        if declared.file is None:
            raise ModelError("give the table that this declares as 'file'")
    return folder / str(declared.file).replace("\\", "/"), declared, read


def _format_toml(data: bytes) -> dict[str, Any]:
    text = decode(data)
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"this is not valid TOML: {error}") from None


def _rename_columns(sheet: DataSheet, names: Mapping[str, str]) -> DataSheet:
    """A renamed column keeps its own name too, for `keep` and `leave_out`."""
    columns = {normalise_header(ours): sheet.cells(theirs) for ours, theirs in names.items()}
    return replace(sheet, columns={**sheet.columns, **columns})


def match_cells(sheet: DataSheet, column: str, wanted: Iterable[str]) -> Mask:
    """The rows that hold one of some words, or a number within one of some bands."""
    texts = np.array([normalise_label(text) for text in sheet.texts(column)])
    numbers, is_marked = sheet.numbers(column), np.zeros(len(sheet), bool)
    for word in wanted:
        is_marked |= texts == normalise_label(word)
        try:
            band = read_band(word, lambda _: ".")
        except ModelError:
            continue
        inside = (numbers >= band.lower) & (numbers < band.upper)
        is_marked |= numbers == band.lower if band.is_plain_number else inside
    return is_marked


def _select_rows(sheet: DataSheet, declared: TargetsSpec, notes: list[str]) -> DataSheet:
    kept = np.ones(len(sheet), bool)
    for column, words in declared.keep.items():
        kept &= match_cells(sheet, column, words)
    for column, words in declared.leave_out.items():
        kept &= ~match_cells(sheet, column, words)
    notes += [
        f"{sheet.origin}: no row has {column} = {word}, which '{key}' names"
        for key, chosen in (("keep", declared.keep), ("leave_out", declared.leave_out))
        for column, words in chosen.items()
        for word in words
        if not match_cells(sheet, column, [word]).any()
    ]
    if kept.all():
        return sheet
    if not kept.any():
        raise ModelError(f"{sheet.origin}: 'keep' and 'leave_out' leave no row")
    notes.append(f"{sheet.origin}: {(~kept).sum()} of {len(kept)} rows are left out as declared")
    rows = np.flatnonzero(kept).tolist()
    columns = {name: [cells[row] for row in rows] for name, cells in sheet.columns.items()}
    return replace(sheet, columns=columns, lines=[sheet.lines[row] for row in rows])


def _read_strata(sheet: DataSheet, declared: TargetsSpec, known: Sequence[str] | None) -> list[str]:
    if declared.strata is not None:
        for name in declared.strata:
            sheet.cells(name)
        return declared.strata
    if known is not None:
        return [name for name in known if normalise_header(name) in sheet.columns]
    used = [*declared.columns.values(), *(n for names in declared.states.values() for n in names)]
    taken = {*_NEVER_STRATA, *map(normalise_header, used)}
    others = [name for name in sheet.columns if name not in taken]
    return [name for name in others if not declared.states or sheet.holds_text(name)]


def _read_keys(sheet: DataSheet, strata: Sequence[str], declared: TargetsSpec) -> pd.DataFrame:
    """Whom and when each row of the sheet is about, and the size of its sample."""
    with locate_errors(f"{sheet.origin}: levels"):
        for name in declared.levels.keys() - {*strata, *_OF_WORDS}:
            raise unknown("column", name, [*strata, *_OF_WORDS])
    keys: dict[str, Any] = {name: _read_words(sheet, name, declared, ALL) for name in strata}
    for clock in CLOCKS:
        keys[clock] = sheet.texts(clock) if clock in sheet.columns else [""] * len(sheet)
        given = np.array(keys[clock]) != ""
        ends = np.full((len(sheet), 2), np.nan)
        if given.any():
            cells = [
                c if is_given else 0 for c, is_given in zip(sheet.cells(clock), given, strict=True)
            ]
            bands = replace(sheet, columns={**sheet.columns, clock: cells}).bands(clock)
            ends[given] = np.array(bands)[given, :2]
        keys[f"{clock}_lower"], keys[f"{clock}_upper"] = ends.T
    scenarios = _read_words(sheet, "scenario", declared, BASE)
    keys["scenario"] = [BASE if normalise_label(name) == BASE else name for name in scenarios]
    keys["survey"] = _read_words(sheet, "survey", declared, "")
    keys["measure"] = _read_words(sheet, "measure", declared, "prevalence")
    keys["measure"] = [
        normalise_label(m) if normalise_label(m) in SHARES else m for m in keys["measure"]
    ]
    effects = _read_numbers(sheet, "design_effect")
    keys["n"] = _read_numbers(sheet, "n")
    keys["design_effect"] = np.where(np.isnan(effects), declared.design_effect, effects)
    return pd.DataFrame({**keys, "row": np.arange(len(sheet))})


def _read_words(sheet: DataSheet, column: str, declared: TargetsSpec, default: str) -> list[str]:
    """Each word in its first spelling, as case and outer spaces do not count."""
    if normalise_header(column) not in sheet.columns:
        return [default] * len(sheet)
    spelt = {
        normalise_label(theirs): ours for theirs, ours in declared.levels.get(column, {}).items()
    }
    return [
        spelt.setdefault(normalise_label(text), text) or default for text in sheet.texts(column)
    ]


def _read_numbers(sheet: DataSheet, column: str, *, percent: bool = False) -> Floats:
    """NaN only where a cell is empty, or says so as R does."""
    if normalise_header(column) not in sheet.columns:
        return np.full(len(sheet), np.nan)
    numbers, texts = sheet.numbers(column), sheet.texts(column)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        if texts[row] not in ("", "NA"):
            sheet.number(row, column)
    # A cell that is written with its sign is a share already.
    return numbers / np.array([100 if percent and "%" not in text else 1 for text in texts])


def _read_long(sheet: DataSheet, rows: pd.DataFrame, declared: TargetsSpec) -> pd.DataFrame:
    value, se = (_read_numbers(sheet, name, percent=declared.percent) for name in ("value", "se"))
    return rows.assign(state=_read_words(sheet, "state", declared, ""), value=value, se=se)


def _gather_wide(
    sheet: DataSheet, rows: pd.DataFrame, declared: TargetsSpec, notes: list[str]
) -> pd.DataFrame:
    parts = []
    for state, columns in declared.states.items():
        cells = np.array([_read_numbers(sheet, name, percent=declared.percent) for name in columns])
        given = ~np.isnan(cells).all(axis=0)
        for name, empty in zip(columns, np.isnan(cells) & given, strict=True):
            if empty.any():
                notes.append(f"{sheet.origin}: {empty.sum()} empty cells of '{name}' count as 0")
        if not given.all():
            notes.append(f"{sheet.origin}: {(~given).sum()} rows give no value for '{state}'")
        parts.append(rows.assign(state=state, value=np.nansum(cells, axis=0), se=np.nan)[given])
    return pd.concat(parts).sort_values("row", kind="stable").reset_index(drop=True)

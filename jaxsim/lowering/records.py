"""Weighted survey records, summed into a table of people and of the share in each state."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsim.arrays import Floats, Mask
from jaxsim.data.reader import DataSheet, normalise_header
from jaxsim.errors import ModelError, join_names, locate_errors, quote, unknown
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import normalise_label
from jaxsim.location import NOWHERE
from jaxsim.process.states import States
from jaxsim.spec import schema


def summarise_records(
    sheet: DataSheet, keys: tuple[str, ...], spec: schema.RecordsSpec, states: States
) -> DataSheet:
    """One row for each combination of keys, with `people` and a column for each living state."""
    names = [states.names[state] for state in states.living]
    if clashes := {*keys, "people"} & set(map(normalise_header, names)):
        raise ModelError(f"records: the state '{min(clashes)}' has the name of another column")
    weight = np.ones(len(sheet)) if spec.weight is None else read_amounts(sheet, spec.weight)
    with locate_errors("records.state"):
        state = _classify_states(sheet, spec.state, names)
    notes = list(sheet.notes)
    left_out = np.zeros(len(sheet), bool)
    for column, value in spec.leave_out.items():
        left_out |= (matches := _match_records(sheet, column, value))
        if not matches.any():
            notes.append(
                f"{sheet.origin}: records.leave_out leaves nobody out for {column} = "
                f"{quote(value)}. The column has {join_names(dict.fromkeys(sheet.texts(column)))}"
            )
    columns = {key: [normalise_label(text) for text in sheet.texts(key)] for key in keys}
    years, inside = np.ones(len(sheet)), np.ones(len(sheet), bool)
    if "age" in keys:
        columns["age"], years, inside = _assign_age_bands(
            read_amounts(sheet, "age"), spec.age_bands
        )
    elif spec.age_bands:
        raise ModelError("records.age_bands: this needs 'age' among the keys")
    amounts = {"people": weight / years}
    amounts |= {normalise_header(name): weight * (state == name) * ~left_out for name in names}
    records = pd.DataFrame({**columns, **amounts})[inside]
    if records.empty:
        raise ModelError("records.age_bands: no record has an age in these bands")
    sums = records.groupby(list(keys) or np.zeros(len(records)), sort=False).sum()
    shares = sums.columns.drop("people")
    sums[shares] = sums[shares].div(sums[shares].sum(axis=1), axis=0)
    table = sums.reset_index(drop=not keys)
    if spec.age_bands is None and (too_old := int((~inside).sum())):
        notes.append(
            f"{sheet.origin}: {too_old:,} of {len(sheet):,} records are left out, since their age "
            "is over 200"
        )
    if stateless := int((inside & ~left_out & (state == "")).sum()):
        notes.append(
            f"{sheet.origin}: {stateless:,} of {len(records):,} records have no state, for lack "
            "of a value. They count as people, and the shares come from the others"
        )
    return replace(
        sheet,
        origin=f"the sums of {sheet.origin}",
        columns={str(name): table[name].tolist() for name in table},
        lines=range(1, len(table) + 1),
        delimiter="",
        notes=notes,
    )


def read_amounts(sheet: DataSheet, column: str) -> Floats:
    numbers = sheet.numbers(column)
    for row in np.flatnonzero(~(numbers >= 0))[:1].tolist():
        value = sheet.number(row, column)
        raise ModelError(f"{sheet.place(row, normalise_header(column))}: {value:g} is negative")
    return numbers


def _classify_states(sheet: DataSheet, source: str, names: list[str]) -> np.ndarray:
    """Each record's state from a formula of the columns, or "" where it has none."""
    levels = {
        c: set(sheet.texts(c)) if sheet.holds_text(c) else None
        for c in _list_named_columns(sheet, source)
    }
    scope = Scope(dict.fromkeys(sheet.columns) | levels, {"_state": (NOWHERE, source)}, {}, {})
    formula = scope.definition("_state")
    if formula.texts is None:
        raise ModelError("this must give a state, as in \"if(bmi < 30, 'Normal', 'Obese')\"")
    spelling = {normalise_label(name): name for name in names} | {"": ""}
    for text in sorted(formula.texts):
        if normalise_label(text) not in spelling:
            raise unknown("living state", text, names)
    compiler = Compiler(scope)
    variables = {}
    for column in formula.uses:
        if levels[column] is None:
            variables[column] = _read_numbers_or_blanks(sheet, column)[None, :, None]
        else:
            variables[column] = compiler.encode(sheet.texts(column))[None, :, None]
    codes = np.broadcast_to(
        np.asarray(EvaluationContext(compiler, variables).evaluate(formula.tree)),
        (1, len(sheet), 1),
    )
    texts = ["" if np.isnan(code) else compiler.decode(code) for code in codes.ravel()]
    return np.array([spelling[normalise_label(text)] for text in texts])


def _list_named_columns(sheet: DataSheet, source: str) -> list[str]:
    return [column for column in sheet.columns if column in source]


def _read_numbers_or_blanks(sheet: DataSheet, column: str) -> Floats:
    """Text that is neither a number nor a usual mark for a missing one is refused."""
    numbers, texts = sheet.numbers(column), sheet.texts(column)
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        if normalise_label(texts[row]) not in ("", ".", "na", "n/a", "nan", "#n/a"):
            sheet.number(row, column)
    return numbers


def _match_records(sheet: DataSheet, column: str, value: str) -> Mask:
    matches = np.array(
        [normalise_label(text) == normalise_label(value) for text in sheet.texts(column)]
    )
    if not np.isnan(number := pd.to_numeric(value, errors="coerce")):
        matches |= sheet.numbers(column) == number
    return matches


def _assign_age_bands(age: Floats, edges: list[int] | None) -> tuple[list[str], Floats, Mask]:
    """Each record's band, the years in it, and whether the record is in a band at all."""
    if edges is None:
        edges = list(range(int(min(age.max(), 200)) + 2))
    if len(edges) < 2 or edges != sorted(set(edges)):
        raise ModelError("records.age_bands: expected rising edges, as in [20, 40, 60, 85]")
    band = np.clip(np.searchsorted(edges, age, side="right") - 1, 0, len(edges) - 2)
    labels = [f"[{edges[number]},{edges[number + 1]})" for number in band]
    return labels, np.diff(edges)[band].astype(float), (edges[0] <= age) & (age < edges[-1])

"""A panel in the long or the wide layout, as one row for each person and wave."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.records import MISSING, Data, Records, SheetPart, read_records
from calibration.estimators.panel.deaths import is_death
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, Mask, limits, quote, unknown
from jaxsim.toolkit.data import DataSheet, normalise_header
from jaxsim.toolkit.formulas import normalise_label

MOST_STATES = 30
_WAVE = re.compile(r"(.+?)_?(\d+)")
_EARLIEST_YEAR = 1800
_NOT_PREGNANT = ("0", "0.0", "no", "n", "false")
# The thesis leaves out those who do not know or will not say, too.
_PREGNANT = ("1", "1.0", "yes", "y", "true", "don't know", "dont know", "refused", "refusal")


@dataclass(frozen=True, eq=False)
class Waves:
    records: Records
    age: Floats
    year: Floats | None


@dataclass(frozen=True, eq=False)
class StateCoding:
    numbers: Floats  # for each record; named states stand as their numbers
    death: Integers  # for each record: its state if that is a death, or MISSING
    cuts: Sequence[float]
    states: list[str]
    dead: list[str]


def read_values(
    records: Records,
    column: str,
    cuts: Sequence[float] | None,
    states: Sequence[str] | None,
    dead: Sequence[str] | None,
) -> StateCoding:
    """Unless `dead` names the deaths, they are the states or the words that are called so."""
    if cuts is None:
        state, names = records.read_states(column, None, states, MOST_STATES)
        numbers = np.where(state == MISSING, np.nan, state)
        cuts, spellings = (
            np.arange(0.5, len(names) - 1).tolist(),
            {normalise_label(n): n for n in names},
        )
        for name in (name for name in dead or () if normalise_label(name) not in spellings):
            raise unknown("dead state", name, names)
        dead = (
            [*filter(is_death, names)]
            if dead is None
            else [spellings[normalise_label(n)] for n in dead]
        )
    else:
        if dead is None:
            dead = [*filter(is_death, records.read_levels(column)[1])]
        if states is not None:
            states = [
                name for name in states if normalise_label(name) not in map(normalise_label, dead)
            ]
        names = [*options.read_named_classes(column, cuts, states), *dead]
        limits.refuse_above(MOST_STATES, len(names), "states")
        numbers = records.read_numbers(column, dead)
    if len(names) < 2:
        raise ModelError(f"{records.origin}: column '{column}' has fewer than two states")
    death = np.full(len(records), MISSING)
    for name in dead:
        death[records.holds(column, name)] = names.index(name)
    return StateCoding(numbers, death, cuts, names, list(dead))


def read_waves(data: Data, person: str, age: str, value: str) -> Waves:
    """In the wide layout, a column that changes is there once a wave: `bmi_1997`, `bmi_1999`."""
    records = read_records(data, [person])
    if records.has(value) or not all(_read_waves(sheet, value) for sheet in records.sheets):
        return Waves(records, records.read_ages(age), _read_years(records))
    parts, numbers, elapsed = [], [], []
    for sheet in records.sheets:
        waves = _read_waves(sheet, value)
        are_years = min(waves) >= _EARLIEST_YEAR
        for number, aliases in waves.items():
            has_own_age = normalise_header(age) in aliases
            if not has_own_age and not (are_years and normalise_header(age) in sheet.columns):
                raise ModelError(
                    f"{sheet.origin}: there is no age for '{aliases[normalise_header(value)]}'. "
                    f"Give '{age}_{number}', or name the waves by year and give '{age}' at the "
                    "first"
                )
            parts.append(SheetPart(sheet, aliases))
            numbers.append(np.full(len(sheet), number if are_years else np.nan))
            elapsed.append(np.full(len(sheet), 0 if has_own_age else number - min(waves)))
    long, year = Records(parts), np.concatenate(numbers)
    ages = long.read_ages(age) + np.concatenate(elapsed)
    return Waves(long, ages, _read_years(long) if np.isnan(year).any() else year)


def _read_years(records: Records) -> Floats | None:
    """The dates of the waves. Labels such as 2005/06 are no use as dates, and do no harm."""
    try:
        return records.read_numbers("year") if records.has("year") else None
    except ModelError:
        return None


def _read_waves(sheet: DataSheet, value: str) -> dict[int, dict[str, str]]:
    """For each wave in which `value` was measured, its own columns by their common names."""
    waves: dict[int, dict[str, str]] = {}
    for column in sheet.columns:
        if match := _WAVE.fullmatch(column):
            waves.setdefault(int(match[2]), {})[match[1]] = column
    return {
        number: columns
        for number, columns in sorted(waves.items())
        if normalise_header(value) in columns
    }


def find_pregnancies(records: Records, column: str) -> Mask:
    codes, answers = records.read_levels(column)
    for code, answer in enumerate(answers):
        if normalise_label(answer) not in (*_PREGNANT, *_NOT_PREGNANT):
            records.refuse(codes == code, column, "is neither yes (1) nor no (0)")
    return np.isin(
        codes, [code for code, answer in enumerate(answers) if normalise_label(answer) in _PREGNANT]
    )


def refuse_changing_strata(records: Records, column: str, table: pd.DataFrame) -> None:
    known = table[(table["person"] != MISSING) & (table["stratum"] != MISSING)]
    changed = known["stratum"] != known.groupby("person")["stratum"].transform("first")
    faulty = np.zeros(len(table), bool)
    faulty[known.index[changed]] = True
    cause = f"is in another stratum than before. Is each {quote(column)} one person?"
    records.refuse(faulty, column, cause)

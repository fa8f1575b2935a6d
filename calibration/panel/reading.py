"""A panel in the long or the wide layout, as one row for each person and wave."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.estimation import options
from calibration.estimation.records import MISSING, Data, Part, Records, read_records
from calibration.panel.deaths import is_death
from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import ModelError, quoted, unknown
from jaxsim.formula.tree import fold
from jaxsim.tables.reader import Sheet, column_name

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
class Values:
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
) -> Values:
    """Unless `dead` names the deaths, they are the states or the words that are called so."""
    if cuts is None:
        state, names = records.states(column, None, states, MOST_STATES)
        numbers = np.where(state == MISSING, np.nan, state)
        cuts, spellings = np.arange(0.5, len(names) - 1).tolist(), {fold(n): n for n in names}
        for name in (name for name in dead or () if fold(name) not in spellings):
            raise unknown("dead state", name, names)
        dead = [*filter(is_death, names)] if dead is None else [spellings[fold(n)] for n in dead]
    else:
        if dead is None:
            dead = [*filter(is_death, records.levels(column)[1])]
        if states is not None:
            states = [name for name in states if fold(name) not in map(fold, dead)]
        names = [*options.named_classes(column, cuts, states), *dead]
        limits.refuse_above(MOST_STATES, len(names), "states")
        numbers = records.numbers(column, dead)
    if len(names) < 2:
        raise ModelError(f"{records.origin}: column '{column}' has fewer than two states")
    death = np.full(len(records), MISSING)
    for name in dead:
        death[records.holds(column, name)] = names.index(name)
    return Values(numbers, death, cuts, names, list(dead))


def read_waves(data: Data, person: str, age: str, value: str) -> Waves:
    """In the wide layout, a column that changes is there once a wave: `bmi_1997`, `bmi_1999`."""
    records = read_records(data, [person])
    if records.has(value) or not all(_waves(sheet, value) for sheet in records.sheets):
        return Waves(records, records.ages(age), _years(records))
    parts, numbers, elapsed = [], [], []
    for sheet in records.sheets:
        waves = _waves(sheet, value)
        are_years = min(waves) >= _EARLIEST_YEAR
        for number, aliases in waves.items():
            has_own_age = column_name(age) in aliases
            if not has_own_age and not (are_years and column_name(age) in sheet.columns):
                raise ModelError(
                    f"{sheet.origin}: there is no age for '{aliases[column_name(value)]}'. Give "
                    f"'{age}_{number}', or name the waves by year and give '{age}' at the first"
                )
            parts.append(Part(sheet, aliases))
            numbers.append(np.full(len(sheet), number if are_years else np.nan))
            elapsed.append(np.full(len(sheet), 0 if has_own_age else number - min(waves)))
    long, year = Records(parts), np.concatenate(numbers)
    ages = long.ages(age) + np.concatenate(elapsed)
    return Waves(long, ages, _years(long) if np.isnan(year).any() else year)


def _years(records: Records) -> Floats | None:
    """The dates of the waves. Labels such as 2005/06 are no use as dates, and do no harm."""
    try:
        return records.numbers("year") if records.has("year") else None
    except ModelError:
        return None


def _waves(sheet: Sheet, value: str) -> dict[int, dict[str, str]]:
    """For each wave in which `value` was measured, its own columns by their common names."""
    waves: dict[int, dict[str, str]] = {}
    for column in sheet.columns:
        if match := _WAVE.fullmatch(column):
            waves.setdefault(int(match[2]), {})[match[1]] = column
    return {number: own for number, own in sorted(waves.items()) if column_name(value) in own}


def pregnancies(records: Records, column: str) -> Mask:
    codes, answers = records.levels(column)
    for code, answer in enumerate(answers):
        if fold(answer) not in (*_PREGNANT, *_NOT_PREGNANT):
            records.refuse(codes == code, column, "is neither yes (1) nor no (0)")
    return np.isin(codes, [code for code, own in enumerate(answers) if fold(own) in _PREGNANT])


def refuse_changing_strata(records: Records, column: str, table: pd.DataFrame) -> None:
    known = table[(table["person"] != MISSING) & (table["stratum"] != MISSING)]
    changed = known["stratum"] != known.groupby("person")["stratum"].transform("first")
    faulty = np.zeros(len(table), bool)
    faulty[known.index[changed]] = True
    cause = f"is in another stratum than before. Is each {quoted(column)} one person?"
    records.refuse(faulty, column, cause)

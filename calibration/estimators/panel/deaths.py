"""Which states are deaths, and what the records show of how deaths came to be known."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from calibration.estimators.common.records import MISSING, Records
from jaxsim.toolkit import Floats, Mask
from jaxsim.toolkit.formulas import normalise_label

_DEATH_WORDS = frozenset(("dead", "death", "deaths", "died", "deceased"))
_NEGATIONS = frozenset(("no", "not", "non", "free", "near", "before"))
DEATH_COLUMNS = {
    r"(.*_)?(dead|died|death|deceased)(_.*)?|alive|vital_status": (
        "A death counts only as a record of its own, with a dead state as its value"
    )
}


@dataclass(frozen=True)
class FollowUp:
    """How deaths were recorded."""

    is_dated: bool = False  # some fall between waves
    is_mostly_dated: bool = False  # so one just after a step's end belongs to the next step
    is_complete: bool = False  # whoever has no death on record lived until the last wave
    covers_gaps: bool = False  # a later record shows that someone outlived a wave they missed


def is_death(state: str) -> bool:
    words = set(re.findall(r"[a-z]+", normalise_label(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", state))))
    return bool(words & _DEATH_WORDS) and not words & _NEGATIONS


def find_commonest_gap(gaps: Floats) -> float:
    """In whole years, or in months if waves are close."""
    unit = 1 if np.median(gaps) > 0.75 else 12
    return max(1, int(np.bincount(np.rint(gaps * unit).astype(int)).argmax())) / unit


def exceeds(cases: Mask, controls: Mask) -> bool:
    """Whether the share among `cases` is above that among `controls` by more than chance."""
    if not cases.any() or not len(controls):
        return False
    return bool(bdtrc(int(cases.sum()) - 1, len(cases), controls.mean()) < 0.001)


def is_early(gaps: Floats, wave_gaps: Floats) -> Mask:
    return (
        gaps < 0.75 * find_commonest_gap(wave_gaps) if len(wave_gaps) else np.zeros(len(gaps), bool)
    )


def are_dated(gaps: Floats, wave_gaps: Floats) -> bool:
    """Whether events come before the next wave is due more often than other records do."""
    return exceeds(is_early(gaps, wave_gaps), is_early(wave_gaps, wave_gaps))


def find_dated_exits(table: pd.DataFrame) -> list[int]:
    """States that are entered between waves and end everyone's follow-up, whatever their name."""
    table = table[(table["person"] != MISSING) & (table["death"] == MISSING)]
    table = table.dropna(subset=["age", "value"]).sort_values(["person", "age"], kind="stable")
    people = table.groupby("person")
    is_followed = people["age"].transform("max") > table["age"]
    gaps, is_final = people["age"].diff(), ~table["value"].isin(table["value"][is_followed])
    wave_gaps = gaps[~is_final & (gaps > 0)].to_numpy()
    exits = gaps[is_final].dropna().groupby(table["value"])
    return [int(float(str(state))) for state, gap in exits if are_dated(gap.to_numpy(), wave_gaps)]


def refuse_life_after_death(records: Records, column: str, table: pd.DataFrame) -> None:
    is_dead = table["death"] != MISSING
    death_age = table["age"].where(is_dead).groupby(table["person"]).transform("min")
    # An age at death in completed years can be below an exact age at the last wave.
    age = table["age"].where(death_age % 1 > 0, np.floor(table["age"]))
    is_later = ~is_dead & table["value"].notna() & (table["person"] != MISSING) & (age > death_age)
    cause = "comes after this person's death. If that state is no death, name the deaths in --dead"
    records.refuse(is_later.to_numpy(), column, cause)


def describe_follow_up(
    death_gaps: Floats, wave_gaps: Floats, step: float, all_deaths: bool | None
) -> FollowUp:
    """`death_gaps` run from each last living record, and `wave_gaps` between living records."""
    if not len(death_gaps) or not len(wave_gaps):
        return FollowUp(is_complete=bool(all_deaths), covers_gaps=bool(all_deaths))
    usual, is_dated = find_commonest_gap(wave_gaps), are_dated(death_gaps, wave_gaps)
    is_late = death_gaps > 1.25 * usual
    is_mostly_dated = is_dated and is_early(death_gaps[~is_late], wave_gaps).mean() > 0.5
    if all_deaths is None:
        # Dates of death for people who had missed a wave point to a register of deaths.
        is_on_wave = np.abs(wave_gaps / usual - np.rint(wave_gaps / usual)) <= 0.25
        all_deaths = bool(is_dated and is_late.any() and is_on_wave.mean() > 0.8)
    covers_gaps = is_dated or all_deaths or step > 1.5 * usual
    return FollowUp(is_dated, bool(is_mostly_dated), all_deaths, covers_gaps)

"""Cleans the records of a panel, counting every one that is dropped or changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.records import MISSING, assign_classes
from calibration.estimators.common.strata import Strata
from calibration.estimators.panel.deaths import FollowUp, describe_follow_up, find_commonest_gap
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask, join_names, limits, unknown
from jaxsim.toolkit.formulas import normalise_label

# An intercept and a slope: for everyone, or by the level of a stratum.
Correction: TypeAlias = Sequence[float] | Mapping[str, Sequence[float]]
ROUNDING = 1e-9


@dataclass(eq=False)
class Preparation:
    """Its steps change `table`, which has a row for each record, and write to `log`.

    Deaths are set aside first, so that no rule about measurements can drop one. They come back as
    the columns `death` (the state) and `death_age` of the person's living records.
    """

    table: pd.DataFrame
    cuts: Sequence[float]  # of `value`, which for named states is their number
    strata: Strata
    log: list[tuple[str, str, int]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    follow_up: FollowUp = field(default_factory=FollowUp)
    _deaths: pd.DataFrame = field(default_factory=pd.DataFrame)  # by person

    def count(self, what: str, action: str, amount: Any) -> None:
        self.log.append((what, action, int(amount)))

    def drop(self, what: str, dropped: Any) -> None:
        self.count(what, "dropped", dropped.sum())
        self.table = self.table[~dropped]
        if self.table.empty:
            raise ModelError(f"no record is left once the {what} are dropped")

    def drop_incomplete(self) -> None:
        self.count("records", "read", len(self.table))
        people = self.table.groupby("person")
        self.table = self.table.assign(
            stratum=people["stratum"].transform("max"),  # for the records that do not repeat it
            entry_age=people["age"].transform("min"),
        )
        self._set_deaths_aside()
        values = [name for name in ("value", "measured") if name in self.table]
        self.drop("records with no value", self.table[values].isna().all(axis=1))
        unplaced = (self.table[["person", "stratum"]] == MISSING).any(axis=1)
        self.drop("records with no id, age or stratum", unplaced | self.table["age"].isna())
        table = self.table.sort_values(["person", "age", "year"], kind="stable")
        # A pair takes the weight of its first record. Its last may have none because of the move.
        weight = table.groupby("person")["weight"].ffill()
        self.table = table.assign(has_weight=table["weight"].notna(), weight=weight)
        self.drop("records with no weight", self.table["weight"].isna())

    def _set_deaths_aside(self) -> None:
        is_death = (self.table["death"] != MISSING) & (self.table["person"] != MISSING)
        deaths = self.table[is_death].sort_values(["year", "age"], kind="stable")
        self._deaths = deaths.drop_duplicates("person").set_index("person")
        self.table = self.table[~is_death]
        if self.table.empty:
            raise ModelError("every record is of a death")
        if is_death.any():
            self.count("records that repeat a death", "dropped", len(deaths) - len(self._deaths))

    def add_deaths(self, step: float, all_deaths: bool | None, *, by_year: bool) -> None:
        """Also finds the `years_left` from each record to the last wave of the study."""
        table = self.table
        last = table.drop_duplicates("person", keep="last").set_index("person")
        deaths = self._deaths[self._deaths.index.isin(last.index)]
        last = last.loc[deaths.index]
        ages, years = deaths["age"] - last["age"], deaths["year"] - last["year"]
        gaps = (years.fillna(ages) if by_year else ages.fillna(years)).clip(lower=0)
        if len(self._deaths):
            alone = len(self._deaths) - len(deaths)
            self.count("records of a death with no living record", "dropped", alone)
            self.count("records of a death", "kept", len(deaths))
        if undated := int(gaps.isna().sum()):
            self.warnings.append(
                f"{undated:,} deaths have no age or year, and are put in the step after the "
                "person's last record. If some were later, mortality is too high"
            )
        gaps = gaps.fillna(step)
        wave_gaps = self._compute_gaps()[self._join()]
        self.follow_up = describe_follow_up(gaps.to_numpy(), wave_gaps, step, all_deaths)
        # Without dates, everyone is taken to have entered at the first wave.
        is_dated = (
            table["year"].notna().all() and table["year"].diff()[table.duplicated("person")].any()
        )
        clock = table["year"] if is_dated else table["age"] - table["entry_age"]
        self.table = table.assign(
            death=deaths["death"].reindex(table["person"], fill_value=MISSING).to_numpy(),
            death_age=(last["age"] + gaps).reindex(table["person"]).to_numpy(),
            years_left=clock.max() - clock,
            carried=False,
        )

    def drop_invalid(self, valid: Sequence[float]) -> None:
        lowest, highest = options.require_span("valid", valid)
        names = [name for name in ("value", "measured") if name in self.table]
        values = self.table[names]
        outside = ((values < lowest) | (values > highest)).any(axis=1)
        self.drop(f"records with a value outside {lowest:g} to {highest:g}", outside)

    def align_ages(self) -> None:
        """The thesis's way: age moves on with the waves, whenever the birthday fell."""
        self.drop("records with no year", self.table["year"].isna())
        table = self.table.sort_values(["person", "year"], kind="stable")
        first = table.groupby("person")[["age", "year"]].transform("first")
        age = first["age"] + table["year"] - first["year"]
        limits.refuse_above(limits.AGE, age.max(), "years of age, going by 'year'")
        self.count("ages out of step with the waves", "changed", (age != table["age"]).sum())
        self.table = table.assign(age=age)

    def drop_duplicates(self) -> None:
        self.drop("records that repeat another", self.table.duplicated(["person", "age", "value"]))
        self.drop("further records at one age", self.table.duplicated(["person", "age"]))

    def correct(self, given: Correction | None) -> pd.DataFrame:
        """A line for self-reports in each stratum: given, or fitted where both measures exist."""
        table = self.table
        measured = table["measured"] if "measured" in table else table["value"] * np.nan
        lines = np.array(
            [
                self._fit_line(stratum) if given is None else self._read_given_line(given, stratum)
                for stratum in range(len(self.strata))
            ]
        )
        intercept, slope, _ = lines[table["stratum"]].T
        self.table = table.assign(value=measured.fillna(intercept + slope * table["value"]))
        self.count("self-reports, by a line", "changed", measured.isna().sum())
        if "measured" in table:
            self.count("self-reports, for the measured value", "changed", measured.notna().sum())
        return self.strata.build_table({}, intercept=lines[:, 0], slope=lines[:, 1], n=lines[:, 2])

    def _read_given_line(self, given: Correction, stratum: int) -> tuple[float, float, float]:
        if isinstance(given, Mapping):
            known = [level for levels in self.strata.levels.values() for level in levels]
            for level in given:
                if normalise_label(level) not in map(normalise_label, known):
                    raise ModelError(f"correct: {unknown('level', level, known)}")
            stratum_levels = set(map(normalise_label, self.strata.combinations[stratum]))
            lines = [
                line for level, line in given.items() if normalise_label(level) in stratum_levels
            ]
            if len(lines) != 1:
                raise ModelError(
                    f"correct: {len(lines)} lines are given{self.strata.index_rows(stratum)}"
                )
            [given] = lines
        if len(given) != 2 or not np.isfinite(given).all() or given[1] <= 0:
            raise ModelError(
                f"correct: expected an intercept and a slope above 0, not {join_names(given)}"
            )
        return given[0], given[1], np.nan

    def _fit_line(self, stratum: int) -> tuple[float, float, float]:
        both = self.table[self.table["stratum"] == stratum].dropna(subset=["value", "measured"])
        if both["value"].nunique() < 3:
            raise ModelError(
                "too few records have both measures to fit a "
                f"correction{self.strata.index_rows(stratum)}"
            )
        slope, intercept = np.polyfit(both["value"], both["measured"], 1, w=both["weight"] ** 0.5)
        return intercept, slope, len(both)

    def mend_jumps(self, most_change: float | None, most_states: int | None) -> None:
        """The thesis's way: a value that leaps away and back becomes the mean of its neighbours.

        Where it is unclear which record is wrong, both stay and their pair is marked.
        """
        age, value, joined = self._get_column("age"), self._get_column("value").copy(), self._join()

        def leaps(start: Any, end: Any) -> Mask:
            change = np.abs(value[end] - value[start])
            states = np.abs(
                assign_classes(value[end], self.cuts) - assign_classes(value[start], self.cuts)
            )
            too_fast = change > (most_change or np.inf) * np.maximum(
                age[end] - age[start], ROUNDING
            )
            return too_fast | (states > (most_states or np.inf))

        middle = np.flatnonzero(joined[:-1] & joined[1:]) + 1
        turns = (value[middle] - value[middle - 1]) * (value[middle + 1] - value[middle]) < 0
        away_and_back = leaps(middle - 1, middle) & leaps(middle, middle + 1) & turns
        spikes = middle[away_and_back & ~leaps(middle - 1, middle + 1)]
        spikes = spikes[~np.isin(spikes - 1, spikes) & ~np.isin(spikes + 1, spikes)]
        share = (age[spikes] - age[spikes - 1]) / (age[spikes + 1] - age[spikes - 1])
        value[spikes] = (1 - share) * value[spikes - 1] + share * value[spikes + 1]
        self.count("values that jump away and back", "changed", len(spikes))
        starts = np.arange(len(age) - 1)
        jumps = np.append(leaps(starts, starts + 1) & joined[:-1], False)
        self.table = self.table.assign(value=value, jumps=jumps)

    def find_usual_gap(self) -> float:
        """The commonest gap between waves: in whole years, or in months if waves are close."""
        gaps = self._compute_gaps()[self._join()]
        if not len(gaps):
            raise ModelError("nobody has two records at different ages, so this is not a panel")
        return find_commonest_gap(gaps)

    def interpolate(self, step: float, longest: float) -> None:
        """MOON's way: between distant waves, a record every `step` on the straight line.

        Survivors so gain pairs that the dead would lack. The last value before a death is
        therefore `carried` forward, and so is every other where all deaths are known.
        """
        gaps, joined = self._compute_gaps(), self._join()
        filled = joined & (gaps <= longest + ROUNDING) & ~self._get_column("jumps")
        copies = np.where(filled, np.rint(gaps / step), 1)
        if len(self._deaths):
            self.follow_up = replace(self.follow_up, covers_gaps=True)
            alive = np.where(joined, gaps, self._get_column("death_age") - self._get_column("age"))
            is_carried = ~filled & (self.follow_up.is_complete | (alive <= longest + ROUNDING))
            span = np.fmin(alive, np.minimum(longest, self._get_column("years_left")))
            copies = np.where(is_carried, np.ceil(span / step - ROUNDING), copies)
        copies = np.maximum(copies, 1).astype(int)
        limits.refuse_above(10 * limits.TABLE_ROWS, copies.sum(), "records after interpolation")
        source = np.repeat(np.arange(len(gaps)), copies)
        years = (np.arange(len(source)) - np.repeat(copies.cumsum() - copies, copies)) * step
        change = np.append(np.diff(self._get_column("value")), 0)
        slope = np.divide(change, gaps, out=np.zeros(len(gaps)), where=filled)
        table = self.table.iloc[source].reset_index(drop=True)
        self.table = table.assign(
            age=table["age"] + years,
            value=table["value"] + slope[source] * years,
            years_left=table["years_left"] - years,
            real=years == 0,
            carried=(years > 0) & ~filled[source],
        )
        self.count("records between distant waves", "added", (years > 0).sum())

    def _get_column(self, name: str) -> Any:
        return self.table[name].to_numpy()

    def _join(self) -> Mask:
        """Whether the next record is of the same person."""
        return np.append(np.diff(self._get_column("person")) == 0, False)

    def _compute_gaps(self) -> Floats:
        return np.append(np.diff(self._get_column("age")), 0.0)

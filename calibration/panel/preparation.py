"""From records to pairs of consecutive waves, counting every record that is dropped or changed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from calibration.estimation import options
from calibration.estimation.records import MISSING, classes
from calibration.estimation.strata import Strata
from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import ModelError, listed, unknown
from jaxsim.formula.tree import fold

# An intercept and a slope: for everyone, or by the level of a stratum.
Correction: TypeAlias = Sequence[float] | Mapping[str, Sequence[float]]
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Panel:
    """`records` has person, stratum, age, year, state, weight and `real`, by person and age.

    `pairs` has person, stratum, age, end_age, state, to and weight.
    """

    records: pd.DataFrame
    pairs: pd.DataFrame
    states: list[str]
    strata: Strata
    step: float  # years between waves

    @cached_property
    def ages(self) -> Integers:
        """Every whole age from the youngest at which a pair starts to the oldest."""
        return np.arange(int(self.pairs["age"].min()), int(self.pairs["age"].max()) + 1)

    @property
    def people(self) -> int:
        """Who have a pair. They are numbered from 0."""
        return int(self.pairs["person"].max()) + 1

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.strata), len(self.ages), len(self.states), len(self.states)

    @cached_property
    def cell(self) -> Integers:
        """Each pair's place in a flat array [stratum, age, state, to]."""
        age = self.pairs["age"].to_numpy().astype(int) - self.ages[0]
        stratum, state, to = (self.pairs[name].to_numpy() for name in ("stratum", "state", "to"))
        return np.ravel_multi_index((stratum, age, state, to), self.shape)

    def sums(self, amounts: Any = None) -> Floats:
        """Of an amount for each pair, or else of pairs, by [stratum, age, state, to]."""
        sums = np.bincount(self.cell, amounts, minlength=int(np.prod(self.shape)))
        return sums.reshape(self.shape).astype(float)


@dataclass(eq=False)
class Preparation:
    """Its steps change `table`, which has a row for each record, and write to `log`."""

    table: pd.DataFrame
    cuts: Sequence[float]  # of `value`, which for named states is their number
    strata: Strata
    log: list[tuple[str, str, int]] = field(default_factory=list)

    def count(self, what: str, action: str, amount: Any) -> None:
        self.log.append((what, action, int(amount)))

    def drop(self, what: str, dropped: Any) -> None:
        self.count(what, "dropped", dropped.sum())
        self.table = self.table[~dropped]
        if self.table.empty:
            raise ModelError(f"no record is left once the {what} are dropped")

    def drop_incomplete(self) -> None:
        self.count("records", "read", len(self.table))
        values = [name for name in ("value", "measured") if name in self.table]
        self.drop("records with no value", self.table[values].isna().all(axis=1))
        unplaced = (self.table[["person", "stratum"]] == MISSING).any(axis=1)
        self.drop("records with no id, age or stratum", unplaced | self.table["age"].isna())
        self.drop("records with no weight", self.table["weight"].isna())
        self.table = self.table.sort_values(["person", "age", "year"], kind="stable")

    def drop_invalid(self, valid: Sequence[float]) -> None:
        lowest, highest = options.span("valid", valid)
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
                self._fitted_line(stratum) if given is None else self._given_line(given, stratum)
                for stratum in range(len(self.strata))
            ]
        )
        intercept, slope, _ = lines[table["stratum"]].T
        self.table = table.assign(value=measured.fillna(intercept + slope * table["value"]))
        self.count("self-reports, by a line", "changed", measured.isna().sum())
        if "measured" in table:
            self.count("self-reports, for the measured value", "changed", measured.notna().sum())
        return self.strata.table({}, intercept=lines[:, 0], slope=lines[:, 1], n=lines[:, 2])

    def _given_line(self, given: Correction, stratum: int) -> tuple[float, float, float]:
        if isinstance(given, Mapping):
            known = [level for levels in self.strata.levels.values() for level in levels]
            for level in given:
                if fold(level) not in map(fold, known):
                    raise ModelError(f"correct: {unknown('level', level, known)}")
            own = set(map(fold, self.strata.combinations[stratum]))
            lines = [line for level, line in given.items() if fold(level) in own]
            if len(lines) != 1:
                raise ModelError(f"correct: {len(lines)} lines are given{self.strata.of(stratum)}")
            [given] = lines
        if len(given) != 2 or not np.isfinite(given).all() or given[1] <= 0:
            raise ModelError(
                f"correct: expected an intercept and a slope above 0, not {listed(given)}"
            )
        return given[0], given[1], np.nan

    def _fitted_line(self, stratum: int) -> tuple[float, float, float]:
        both = self.table[self.table["stratum"] == stratum].dropna(subset=["value", "measured"])
        if both["value"].nunique() < 3:
            raise ModelError(
                f"too few records have both measures to fit a correction{self.strata.of(stratum)}"
            )
        slope, intercept = np.polyfit(both["value"], both["measured"], 1, w=both["weight"] ** 0.5)
        return intercept, slope, len(both)

    def mend_jumps(self, most_change: float | None, most_states: int | None) -> None:
        """The thesis's way: a value that leaps away and back becomes the mean of its neighbours.

        Where it is unclear which record is wrong, both stay and their pair is marked.
        """
        age, value, joined = self._column("age"), self._column("value").copy(), self._joined()

        def leaps(start: Any, end: Any) -> Mask:
            change = np.abs(value[end] - value[start])
            states = np.abs(classes(value[end], self.cuts) - classes(value[start], self.cuts))
            too_fast = change > (most_change or np.inf) * np.maximum(
                age[end] - age[start], _ROUNDING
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

    def usual_gap(self) -> float:
        """The commonest gap between waves: in whole years, or in months if waves are close."""
        gaps = self._gaps()[self._joined()]
        if not len(gaps):
            raise ModelError("nobody has two records at different ages, so this is not a panel")
        unit = 1 if np.median(gaps) > 0.75 else 12
        return max(1, int(np.bincount(np.rint(gaps * unit).astype(int)).argmax())) / unit

    def uneven_share(self, step: float, tolerance: float) -> float:
        return float(self._uneven(step, tolerance).sum() / max(1, self._joined().sum()))

    def interpolate(self, step: float, longest: float) -> None:
        """MOON's way: between distant waves, a record every `step` on the straight line."""
        gaps = self._gaps()
        filled = self._joined() & (gaps <= longest + _ROUNDING) & ~self._column("jumps")
        copies = np.where(filled, np.maximum(np.rint(gaps / step), 1), 1).astype(int)
        limits.refuse_above(10 * limits.TABLE_ROWS, copies.sum(), "records after interpolation")
        source = np.repeat(np.arange(len(gaps)), copies)
        years = (np.arange(len(source)) - np.repeat(copies.cumsum() - copies, copies)) * step
        change = np.append(np.diff(self._column("value")), 0)
        slope = np.divide(change, gaps, out=np.zeros(len(gaps)), where=filled)
        table = self.table.iloc[source]
        self.table = table.assign(
            age=table["age"] + years, value=table["value"] + slope[source] * years, real=years == 0
        )
        self.count("records between distant waves", "added", (years > 0).sum())

    def paired(
        self, states: list[str], step: float, tolerance: float, ages: Sequence[float] | None
    ) -> Panel:
        youngest, oldest = options.span("ages", ages)
        records = self.table.assign(state=classes(self._column("value"), self.cuts))
        age, kept = self._column("age"), self._joined()
        self.count("records", "kept", len(records))
        alone = ~kept & ~np.roll(kept, 1)
        self.count("people with one record, and so no pair", "dropped", alone.sum())
        self.count("pairs of consecutive records", "made", kept.sum())
        reasons = {
            f"pairs not one {step:.4g}-year step apart": self._uneven(step, tolerance),
            "pairs with an implausible jump": self._column("jumps"),
            "pairs that start at other ages": (age < youngest) | (np.floor(age) > oldest),
        }
        for what, dropped in reasons.items():
            self.count(what, "dropped", (kept & dropped).sum())
            kept = kept & ~dropped
            if not kept.any():
                raise ModelError(f"no pair of records is left once the {what} are dropped")
        self.count("pairs", "kept", kept.sum())
        first = np.flatnonzero(kept)
        pairs = records.iloc[first][["person", "stratum", "age", "state", "weight"]]
        pairs = pairs.assign(end_age=age[first + 1], to=records["state"].to_numpy()[first + 1])
        pairs["person"] = pd.factorize(pairs["person"])[0]
        pairs["weight"] /= pairs["weight"].mean()
        return Panel(records, pairs.reset_index(drop=True), states, self.strata, step)

    def _column(self, name: str) -> Any:
        return self.table[name].to_numpy()

    def _joined(self) -> Mask:
        """Whether the next record is of the same person."""
        return np.append(np.diff(self._column("person")) == 0, False)

    def _uneven(self, step: float, tolerance: float) -> Mask:
        return self._joined() & (np.abs(self._gaps() - step) > tolerance + _ROUNDING)

    def _gaps(self) -> Floats:
        return np.append(np.diff(self._column("age")), 0.0)

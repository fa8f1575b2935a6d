"""Pairs of records a step apart, chosen so that being kept does not depend on the outcome.

Each living record starts a pair. With deaths, it ends in death if the person died within the step.
Someone who is known to have outlived the step without being seen at its end is a survivor in an
unseen state: to drop them and keep the deaths would overstate mortality.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.records import MISSING, assign_classes
from calibration.estimators.common.strata import Strata
from calibration.estimators.panel.deaths import FollowUp, exceeds
from calibration.estimators.panel.preparation import ROUNDING, Preparation
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, Mask

IRREGULAR = 1 / 3  # of the gaps are uneven
_NEGLIGIBLE = 0.02  # of the pairs, or of the moves


@dataclass(frozen=True, eq=False)
class Panel:
    """`records` has those of the living, by person and age, with the columns of `Preparation`.

    `pairs` has person, stratum, age, end_age, state, to and weight. `to` is MISSING for a survivor
    whose state was not seen.
    """

    records: pd.DataFrame
    pairs: pd.DataFrame
    states: list[str]
    strata: Strata
    step: float  # years between waves
    is_dead: Mask  # [state]
    follow_up: FollowUp
    has_any_gap: bool  # pairs are of every length, and end at the date of a death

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
    def is_seen(self) -> Mask:
        return np.asarray(self.pairs["to"] != MISSING)

    @cached_property
    def cell(self) -> Integers:
        """Each pair's place in a flat array [stratum, age, state, to], if it `is_seen`."""
        age = self.pairs["age"].to_numpy().astype(int) - self.ages[0]
        stratum, state, to = (self.pairs[name].to_numpy() for name in ("stratum", "state", "to"))
        return np.ravel_multi_index((stratum, age, state, np.maximum(to, 0)), self.shape)

    def compute_sums(self, amounts: Any = 1.0) -> Floats:
        """Of an amount for each pair, or else of pairs, by [stratum, age, state, to].

        Survivors in an unseen state are shared out like those who were seen: of their stratum and
        age, or else of their stratum, or else of any.
        """
        seen = self._sum_cells(amounts * self.is_seen)
        if self.is_seen.all():
            return seen
        shares: Any = np.eye(len(self.states))
        for axes in ((0, 1), (1,), ()):
            survivors = (seen * ~self.is_dead).sum(axis=axes, keepdims=True)
            total = survivors.sum(axis=-1, keepdims=True)
            shares = np.where(total > 0, survivors / np.where(total > 0, total, 1), shares)
        return seen + self._sum_cells(amounts * ~self.is_seen)[..., :1] * shares

    def _sum_cells(self, amounts: Floats) -> Floats:
        sums = np.bincount(self.cell, amounts, minlength=int(np.prod(self.shape)))
        return sums.reshape(self.shape).astype(float)


@dataclass(eq=False)
class Pairing:
    """Every mask has an entry for each living record, as the start of a pair."""

    prepared: Preparation
    states: list[str]
    is_dead: Mask
    step: float
    tolerance: float
    log: list[tuple[str, str, int]] = field(default_factory=list)

    def __post_init__(self) -> None:
        table, step = self.prepared.table, self.step
        self._records = table.assign(
            state=assign_classes(table["value"].to_numpy(), self.prepared.cuts)
        )
        person, age = self._get_column("person"), self._get_column("age")
        self._has_any_gap = bool(np.isinf(self.tolerance))
        self._shortest = step / 4 if self._has_any_gap else step - self.tolerance - ROUNDING
        self._has_next = np.append(np.diff(person) == 0, False)
        self._death_gap = np.nan_to_num(self._get_column("death_age") - age, nan=np.inf)
        self._years_left = self._get_column("years_left")

        # The partner lies past any record that comes too soon, such as the date of a diagnosis.
        rows = np.arange(len(age))
        earliest = age + max(0.0, step - self.tolerance - ROUNDING)
        partner = np.maximum(np.searchsorted(person + 1j * age, person + 1j * earliest), rows + 1)
        self._partner = np.minimum(partner, len(age) - 1)
        self._is_even = (partner < len(age)) & (person[self._partner] == person)
        self._is_even &= age[self._partner] - age <= step + self.tolerance + ROUNDING
        self._is_even &= ~self._get_column("carried")[self._partner]
        reached = np.maximum.accumulate(np.where(self._is_even, partner, 0))
        self._is_passed = (np.append(0, reached[:-1]) > rows) & ~self._is_even
        jumps_before = np.append(0, self._get_column("jumps").cumsum())
        self._jumps = self._is_even & (jumps_before[self._partner] > jumps_before[rows])

    @property
    def uneven_share(self) -> float:
        """Of the gaps between living records, those that give no pair."""
        gaps = self._has_next & ~self._is_passed & ~np.roll(self._get_column("carried"), -1)
        return float((gaps & ~self._is_even).sum() / max(1, gaps.sum()))

    @cached_property
    def _dies(self) -> Mask:
        gap, follow_up = self._death_gap, self.prepared.follow_up
        if self._has_any_gap:
            return ~self._has_next & (gap <= self._years_left + self.step / 4) & ~self._is_too_late
        longest = self.step + (0 if follow_up.is_mostly_dated else self.tolerance) + ROUNDING
        if not follow_up.covers_gaps:
            return ~self._is_even & (gap >= self._shortest) & (gap <= longest)
        return np.where(self._is_even, gap < self.step - ROUNDING, gap <= longest)

    @cached_property
    def _is_too_late(self) -> Mask:
        """After the last wave only deaths are on record, and no survivors to set them against."""
        is_last = ~self._has_next if self._has_any_gap else True
        return (self._years_left < max(self._shortest, ROUNDING)) & self.is_dead.any() & is_last

    @cached_property
    def _is_lost(self) -> Mask:
        """Nothing on record tells whether they outlived the step."""
        last_age = self._records.groupby("person")["age"].transform("max").to_numpy()
        is_last = last_age - self._get_column("age") < max(self._shortest, ROUNDING)
        is_last = ~self._has_next if self._has_any_gap else is_last
        return is_last & np.isinf(self._death_gap) & ~self._is_too_late & self.is_dead.any()

    @cached_property
    def _survives_unseen(self) -> Mask:
        follow_up = self.prepared.follow_up
        is_alive = np.where(self._is_lost, follow_up.is_complete, follow_up.covers_gaps)
        is_unseen = np.where(self._is_even, self._jumps, is_alive)
        return is_unseen & ~self._dies & ~self._is_too_late & self.is_dead.any()

    def build_panel(self, ages: Sequence[float] | None) -> Panel:
        youngest, oldest = options.require_span("ages", ages)
        age, dies, unseen = self._get_column("age"), self._dies, self._survives_unseen
        kept = self._has_next | np.isfinite(self._death_gap) | unseen
        alone = ~kept & ~np.roll(self._has_next, 1)
        self.log = [
            ("records", "kept", len(age)),
            ("people with one record, and so no pair", "dropped", int(alone.sum())),
            ("pairs of consecutive records", "made", int(kept.sum())),
        ]
        reasons = {
            "pairs that start at the last wave, and so can only end in death": self._is_too_late,
            f"pairs not one {self.step:.4g}-year step apart": ~(self._is_even | dies | unseen),
            "pairs with an implausible jump": self._jumps & ~dies & ~unseen,
            "pairs that start with no weight": ~self._get_column("has_weight"),
            "pairs that start at other ages": (age < youngest) | (np.floor(age) > oldest),
        }
        for what, dropped in reasons.items():
            self.log.append((what, "dropped", int((kept & dropped).sum())))
            kept = kept & ~dropped
            if not kept.any():
                raise ModelError(f"no pair of records is left once the {what} are dropped")
        self.log.append(("pairs", "kept", int(kept.sum())))
        if self.is_dead.any():
            self.log.append(("of them, deaths", "kept", int((kept & dies).sum())))
            survivors = int((kept & unseen).sum())
            self.log.append(("of them, survivors in an unseen state", "kept", survivors))

        to = np.where(unseen, MISSING, self._get_column("state")[self._partner])
        years: Any = self.step
        if self._has_any_gap:  # a death at the age of the last record still takes some time
            years = np.where(dies, np.maximum(self._death_gap, self.step / 100), self._years_left)
        end_age = np.where(dies | ~self._is_even, age + years, age[self._partner])
        pairs = self._records[["person", "stratum", "age", "state", "weight"]]
        pairs = pairs.assign(end_age=end_age, to=np.where(dies, self._get_column("death"), to))[
            kept
        ]
        pairs = pairs.assign(
            person=pd.factorize(pairs["person"])[0], weight=pairs["weight"] / pairs["weight"].mean()
        )
        return Panel(
            self._records,
            pairs.reset_index(drop=True),
            self.states,
            self.prepared.strata,
            self.step,
            self.is_dead,
            self.prepared.follow_up,
            self._has_any_gap,
        )

    def warn_of_selection(self, exact_times: bool) -> list[str]:
        """Where what was dropped, or when it was recorded, depends on the outcome."""
        state, age, warnings = self._get_column("state"), self._get_column("age"), []
        if self.uneven_share > IRREGULAR:
            fate = "tell only of survival" if self._survives_unseen.any() else "are dropped"
            warnings.append(
                f"{self.uneven_share:.0%} of the pairs are not a {self.step:.4g}-year step apart, "
                f"and {fate}. See --step, --tolerance and --interpolate"
            )
        moves = self._is_even & (state[self._partner] != state)
        if (dropped := (moves & self._jumps).sum()) > _NEGLIGIBLE * moves.sum():
            warnings.append(
                f"{dropped:,} of {moves.sum():,} moves are dropped as implausible jumps. If they "
                "are real, the probabilities of moving are too low"
            )
        is_short = self._has_next & (np.roll(age, -1) - age < 0.75 * self.step)
        changes = np.roll(state, -1) != state
        if self._has_any_gap:
            suspect = is_short & ~np.roll(is_short & changes, 1) & (not exact_times)
            fate = "are taken for visits, which overstates those moves. See --exact-times"
        else:
            suspect = is_short & ~self._is_even & ~self._is_passed & ~self._dies
            fate = "are dropped, which understates those moves. See --dead and --exact-times"
        if exceeds(changes[suspect], moves[self._is_even & ~suspect]):
            warnings.append(
                f"{changes[suspect].sum():,} moves seem to be dated between waves. They {fate}"
            )
        return warnings

    def warn_of_lost(self) -> list[str]:
        """What is assumed of people who were not seen, if the records cannot settle it."""
        follow_up, unknown = self.prepared.follow_up, self._is_lost
        if not follow_up.covers_gaps and self.is_dead.any():
            unknown = ~(self._is_even | self._dies | self._is_too_late)
        count = int((unknown & ~self._is_passed & self._get_column("real")).sum())
        if count <= _NEGLIGIBLE * (self._is_even | self._dies).sum():
            return []
        if follow_up.is_complete:
            return [
                f"{count:,} people leave before the last wave with no death on record. They count "
                "as survivors, since others' deaths are dated after a missed wave. If their deaths "
                "would be unknown, mortality is too low: give --no-all-deaths, or else --all-deaths"
            ]
        return [
            f"{count:,} records before the last wave have no record a step later, and are "
            "dropped. If every death is on record, those people survived and mortality is too "
            "high: give --all-deaths, or else --no-all-deaths"
        ]

    def _get_column(self, name: str) -> Any:
        return self._records[name].to_numpy()

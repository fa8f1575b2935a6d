"""MOON's way: a survival curve in age for each move, age band and stratum."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.families import FAMILIES, NO_CURVE, build_coefficient_columns
from calibration.estimators.common.models import format_age_label
from calibration.estimators.common.records import MISSING
from calibration.estimators.panel.likelihood import CurveFit, Spells, fit_curve
from calibration.estimators.panel.pairs import Panel
from jaxsim import ModelError
from jaxsim.toolkit import Floats

FEWEST_EVENTS = 10  # for a curve with a shape
_NO_FIT = CurveFit(0.0, 0.0, np.zeros((2, 2)), 0.0)
_RANKING = ("state", "to", "age", "family", "events", "log_likelihood", "aic", "bic")


@dataclass(frozen=True)
class SurvivalSettings:
    age_cuts: Sequence[float]
    families: Sequence[str]
    criterion: str
    origin: float | None
    exact_times: bool
    neighbours: bool
    min_people: int

    def __post_init__(self) -> None:
        options.require_one_of("criterion", self.criterion, ("aic", "bic"))
        for family in self.families:
            options.require_one_of("family", family, list(FAMILIES))
        for edge in options.require_rising("age_cuts", self.age_cuts, least=0):
            options.require_whole("age_cuts", edge, 0, 200)


@dataclass(frozen=True, eq=False)
class _MoveCurve:
    stratum: int
    state: int
    to: int
    band: tuple[int, int]
    origin: float
    family: str
    fit: CurveFit


class Survival:
    def __init__(self, panel: Panel, settings: SurvivalSettings) -> None:
        self.panel, self.settings = panel, settings
        self._curves: list[_MoveCurve] = []
        self._ranks: list[dict[str, Any]] = []
        self._constant, self._withheld = 0, 0
        pairs, first, end = panel.pairs, int(panel.ages[0]), int(panel.ages[-1]) + 1
        if settings.neighbours:
            living = np.flatnonzero(~panel.is_dead)
            rank = np.searchsorted(living, pairs["state"]) + np.sign(pairs["to"] - pairs["state"])
            nearest = living.take(rank, mode="clip")
            pairs = pairs.assign(to=np.where(pairs["to"].isin(living), nearest, pairs["to"]))
        if settings.origin is not None and not -np.inf < settings.origin <= first:
            raise ModelError(f"origin: expected an age up to the youngest, {first}")
        made = set(map(tuple, pairs[["state", "to"]].drop_duplicates().to_numpy().tolist()))
        self.moves = [move for move in permutations(range(len(panel.states)), 2) if move in made]
        if not self.moves:
            raise ModelError("nobody changes state, so there is no curve to fit")
        cuts = [int(cut) for cut in settings.age_cuts if first < cut < end]
        self._idle = len(settings.age_cuts) - len(cuts)
        for band in pairwise([first, *cuts, end]):
            inside = pairs[(pairs["age"] >= band[0]) & (pairs["age"] < band[1])]
            for state, to in self.moves:
                self._fit_move(inside[inside["state"] == state], state, to, band)

    def _fit_move(self, pairs: pd.DataFrame, state: int, to: int, band: tuple[int, int]) -> None:
        """As in MOON, one family serves all strata, and each has coefficients of its own."""
        settings, names = self.settings, self.panel.states
        origin = band[0] if settings.origin is None else settings.origin
        spells = {}
        for stratum in range(len(self.panel.strata)):
            in_stratum = pairs[pairs["stratum"] == stratum]
            movers = in_stratum["person"][in_stratum["to"] == to].nunique()
            self._withheld += 0 < movers < settings.min_people
            if movers >= max(1, settings.min_people):
                spells[stratum] = self._build_spells(in_stratum, to, origin)
        family, fits = NO_CURVE, dict[int, CurveFit]()
        if spells:
            keys = {"state": names[state], "to": names[to], "age": format_age_label(*band)}
            family, fits = self._choose_best(spells, keys, pairs["person"].nunique())
        for stratum in range(len(self.panel.strata)):
            chosen = (family, fits[stratum]) if stratum in fits else (NO_CURVE, _NO_FIT)
            self._curves.append(_MoveCurve(stratum, state, to, band, origin, *chosen))

    def _build_spells(self, pairs: pd.DataFrame, to: int, origin: float) -> Spells:
        panel, exact = self.panel, self.settings.exact_times
        is_dated = panel.has_any_gap and panel.follow_up.is_mostly_dated
        if panel.is_dead[to]:
            exact = exact or is_dated
        else:
            dies, is_seen = pairs["to"].isin(np.flatnonzero(panel.is_dead)), pairs["to"] != MISSING
            if not is_seen.all():
                # Only some survivors show where they went, so only as many of the dead count.
                seen = pairs["weight"][is_seen & ~dies].sum() / pairs["weight"][~dies].sum()
                pairs = pairs.assign(weight=pairs["weight"] * np.where(dies, seen, 1))
            if is_dated and not exact:  # a move is seen at a wave, so the dead count until one
                steps = np.ceil((pairs["end_age"] - pairs["age"]) / panel.step - 1e-9)
                next_wave = pairs["age"] + steps * panel.step
                pairs = pairs.assign(end_age=next_wave.where(dies, pairs["end_age"]))
            pairs = pairs[is_seen]
        entry, exit = (pairs[name].to_numpy() - origin for name in ("age", "end_age"))
        weight, person = pairs["weight"].to_numpy(), pairs["person"].to_numpy()
        overlap = bool(((np.diff(person) == 0) & (entry[1:] < exit[:-1] - 1e-9)).any())
        return Spells(entry, exit, pairs["to"].to_numpy() == to, weight, person, exact, overlap)

    def _choose_best(
        self, spells: dict[int, Spells], keys: dict[str, str], people: int
    ) -> tuple[str, dict[int, CurveFit]]:
        events = [int(spell.event.sum()) for spell in spells.values()]
        is_rare = min(events) < FEWEST_EVENTS
        self._constant += is_rare
        ranks: list[dict[str, Any]] = []
        usable = {}
        for name in ["exponential"] if is_rare else self.settings.families:
            family = FAMILIES[name]
            fits = {n: fit for n, spell in spells.items() if (fit := fit_curve(family, spell))}
            height, status = sum(fit.log_likelihood for fit in fits.values()), "worse"
            if len(fits) < len(spells):
                height, status = np.nan, "no maximum"
            elif all(family.can_be_drawn(fit.b, fit.covariance[1, 1]) for fit in fits.values()):
                usable[name] = fits
            else:
                status = "shape too uncertain to draw"
            size = family.size * len(spells)
            scores = {"aic": 2 * size - 2 * height, "bic": size * np.log(people) - 2 * height}
            row = {"family": name, "events": sum(events), "log_likelihood": height}
            ranks.append({**keys, **row, **scores, "status": status})
        if not usable:
            raise ModelError(
                "no curve fits {state} -> {to} at ages {age}: ".format_map(keys)
                + ", ".join(f"{rank['family']} has {rank['status']}" for rank in ranks)
                + ". Try wider bands or other families"
            )
        criterion = self.settings.criterion
        ranks.sort(key=lambda rank: np.nan_to_num(rank[criterion], nan=np.inf))
        best = next(rank for rank in ranks if rank["family"] in usable)
        best["status"] = "chosen"
        self._ranks += ranks
        return best["family"], usable[best["family"]]

    def list_notes(self) -> list[str]:
        absent = sum(curve.family == NO_CURVE for curve in self._curves) - self._withheld
        counted = {
            "of the age cuts lie outside the ages of the pairs, and have no effect": self._idle,
            f"moves have under {FEWEST_EVENTS} events in some stratum, and so a constant hazard": (
                self._constant
            ),
            f"curves are 0 ('{NO_CURVE}'), as nobody of that stratum and band moves so": absent,
        }
        return [f"{count} {what}" for what, count in counted.items() if count]

    def list_warnings(self) -> list[str]:
        what = f"curves are withheld, and so 0 ('{NO_CURVE}'), as too few people move so"
        return [f"{self._withheld} {what}"] if self._withheld else []

    @property
    def has_separate_moves(self) -> bool:
        """No state has a part in two moves, so each curve holds for a cycle of any length."""
        return len(set(np.ravel(self.moves))) == 2 * len(self.moves)

    def tabulate_ranking(self) -> pd.DataFrame:
        table = pd.DataFrame(self._ranks, columns=[*_RANKING, "status"])
        ranks = table.groupby(["state", "to", "age"])[["aic", "bic"]].rank(method="min")
        return table.join(ranks.add_suffix("_rank").astype("Int64"))

    def tabulate_fits(self) -> pd.DataFrame:
        curves = sorted(self._curves, key=lambda curve: curve.stratum)
        rows = [
            {
                **self.panel.strata.build_columns(curve.stratum),
                "state": self.panel.states[curve.state],
                "to": self.panel.states[curve.to],
                "age": format_age_label(*curve.band),
                "family": curve.family,
                "origin": curve.origin,
                **build_coefficient_columns(curve.fit.a, curve.fit.b, curve.fit.covariance),
            }
            for curve in curves
        ]
        return pd.DataFrame(rows)

    def compute_probabilities(self, years: float) -> Floats:
        """[stratum, age, state, to] for a cycle of so many years."""
        p = self._compute_probabilities(years, np.zeros((len(self._curves), 1, 2)))[0]
        for stratum, age, state, _ in np.argwhere(~(p >= 0))[:1]:
            raise ModelError(
                f"the curves out of {self.panel.states[state]} sum to more than 1 in {years:g} "
                f"years at age {self.panel.ages[age]}{self.panel.strata.index_rows(stratum)}. Try "
                "a shorter cycle or narrower bands"
            )
        return p

    def draw_probabilities(self, years: float, draws: int, random: np.random.Generator) -> Floats:
        """As a model draws them. Like a model, this leaves out draws that are not valid."""
        errors = [
            random.multivariate_normal([0, 0], curve.fit.covariance, draws, check_valid="ignore")
            for curve in self._curves
        ]
        p = self._compute_probabilities(years, np.array(errors))
        return p[(p >= 0).all(axis=(1, 2, 3, 4))]

    def _compute_probabilities(self, years: float, errors: Floats) -> Floats:
        p = np.zeros((errors.shape[1], *self.panel.shape))
        for curve, error in zip(self._curves, errors, strict=True):
            if curve.family != NO_CURVE:
                ages = np.arange(*curve.band)
                a, b = (error + np.array([curve.fit.a, curve.fit.b])).T[..., None]
                chance = FAMILIES[curve.family].compute_probability(
                    ages - curve.origin, years, a, b
                )
                p[:, curve.stratum, ages - self.panel.ages[0], curve.state, curve.to] = chance
        stays = np.arange(p.shape[-1])
        p[..., stays, stays] = 1 - p.sum(axis=-1)
        return p

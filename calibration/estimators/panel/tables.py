"""Runs one method on a prepared panel, and gathers its tables and its model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import intervals, models
from calibration.estimators.common.families import write_family_switch
from calibration.estimators.cycle_length import roots
from calibration.estimators.panel import disclosure, methods
from calibration.estimators.panel.pairs import Panel
from calibration.estimators.panel.survival import Survival, SurvivalSettings
from jaxsim import ModelError
from jaxsim.toolkit import Array, Floats, Integers, Mask


@dataclass(eq=False)
class Estimator:
    panel: Panel
    model: models.ModelFile
    span: float
    settings: SurvivalSettings
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @cached_property
    def _weight(self) -> Floats:
        return self.panel.pairs["weight"].to_numpy()

    @cached_property
    def _counts(self) -> Floats:
        return self.panel.compute_sums(self._weight)

    @cached_property
    def _pools(self) -> disclosure.Pools | None:
        least = self.settings.min_people
        return disclosure.form_pools(self.panel, least) if least > 1 else None

    @cached_property
    def _survival(self) -> Survival:
        return Survival(self.panel, self.settings)

    @property
    def _axes(self) -> dict[str, Any]:
        return {"age": self.panel.ages, "state": self.panel.states, "to": self.panel.states}

    def _select_shown(self, counts: Floats) -> Floats:
        return self._pools(counts) if self._pools else counts

    def _describe_method(self, name: str) -> Callable[[Floats], Floats]:
        if name == "empirical":
            return lambda counts: methods.estimate_empirical(self._select_shown(counts))
        if name == "lowess":
            return partial(methods.smooth_lowess, span=self.span)
        return methods.Multinomial(self.panel, self._counts)

    def estimate_point(self, method: str) -> Floats:
        """The probabilities from one wave to the next, [stratum, age, state, to]."""
        self._refuse_unseen_states(method)
        if method == "survival":
            return self._survival.compute_probabilities(self.panel.step)
        return self._add_stays(self._describe_method(method)(self._counts))

    @cached_property
    def final_states(self) -> Mask:
        """Those that people reach and are never seen in again, such as death."""
        is_reached = self._counts.any(axis=(0, 1, 2)) | self.panel.is_dead
        return np.asarray(is_reached & ~self._counts.any(axis=(0, 1, 3)))

    def _add_stays(self, p: Floats) -> Floats:
        return np.where(self.final_states[:, None], np.eye(p.shape[-1]), p)

    def _refuse_unseen_states(self, method: str) -> None:
        counts = self._select_shown(self._counts) if method == "empirical" else self._counts
        seen: Array = counts.any(axis=(1, 3))
        if method == "multinomial":  # which borrows from the other strata
            seen = seen.any(axis=0) & seen.any(axis=1, keepdims=True)
        for stratum, state in np.argwhere(~seen & ~self.final_states)[:1]:
            few = "too few people have" if self._counts[stratum, :, state].any() else "nobody has"
            raise ModelError(
                f"{few} a pair of records that starts in {self.panel.states[state]}"
                f"{self.panel.strata.index_rows(stratum)}. Use fewer states or strata, or other "
                "cuts"
            )

    def estimate_by_curves(self, years: float, draws: int, random: np.random.Generator) -> Floats:
        """Return the probabilities for a cycle of so many years."""
        survival, model, step = self._survival, self.model, self.panel.step
        self.tables |= {
            "survival_fits": survival.tabulate_fits(),
            "ranking": survival.tabulate_ranking(),
        }
        self.notes += survival.list_notes()
        self.warnings += survival.list_warnings()
        # A curve fitted to waves gives the net moves of a step. Over another time people move
        # there and back, or on, more or less often, so the matrix is converted as a whole.
        is_read = years == step or survival.has_separate_moves or self.settings.exact_times
        drawn = survival.draw_probabilities(years if is_read else step, draws, random)
        if len(drawn) < draws:
            self.notes.append(
                f"{draws - len(drawn)} of {draws} draws of the curves give no valid probabilities, "
                "and are left out of the intervals"
            )
        drawn = drawn[: len(drawn) * (len(drawn) > 1)]
        if not is_read:
            self.notes.append(
                f"the curves describe a {step:.4g}-year step, so the model reads their converted "
                "matrices in transitions.csv"
            )
            p, drawn = self._convert(
                survival.compute_probabilities(step), drawn, years, nearest=True
            )
            self._tabulate(p, drawn, years)
            return p
        self._tabulate_transitions(p := survival.compute_probabilities(years), drawn, years)
        model.add_table(
            "fit", "survival_fits", ["state", "to", "age"], uncertain=[models.COVARIANCE]
        )
        families = self.tables["survival_fits"]["family"]
        model["formulas"].update(
            t="age - fit.origin", p_move=write_family_switch("fit", "t", families)
        )
        for state, to in survival.moves:
            model["transitions"][f"{model.states[state]} -> {model.states[to]}"] = "p_move"
        return p

    def estimate_by_counts(
        self, name: str, years: float, nearest: bool, resamples: int, random: np.random.Generator
    ) -> Floats:
        panel, method = self.panel, self._describe_method(name)
        p = self._add_stays(method(self._counts))
        counts = methods.resample_counts(panel, self._weight, resamples, random)
        resampled, lacking = methods.bootstrap(
            lambda sample: self._add_stays(method(sample)), p, counts
        )
        if lacking:
            self.notes.append(
                f"{lacking} of {resamples} resamples lack some state, and keep its estimate"
            )
        flags = self._tabulate_diagnostics(name, method)
        if years != panel.step:
            p, resampled = self._convert(p, resampled, years, nearest)
        self._tabulate(p, resampled, years, **flags)
        return p

    def _tabulate(self, p: Floats, resampled: Floats, years: float, **flags: Any) -> None:
        """For a model that reads its transitions from a table."""
        model, formula = self.model, "moves.p"
        self._tabulate_transitions(p, resampled, years, **flags)
        model.add_table("moves", "transitions", ["age", "state", "to"])
        if len(resampled):
            formula = model.add_resampled("moves", "p", len(resampled))
            self.tables["resamples"] = models.tabulate_resampled_moves(
                model.strata, self._axes, resampled
            )
        for to in ["*", *model["dead"]]:
            model["transitions"][f"* -> {to}"] = formula

    def estimate_over_one_step(self, method: str, p: Floats, years: float) -> Floats:
        """What the model's own cycles, with probabilities `p`, make of a step between waves."""
        cycles = self.panel.step / years
        is_exact = method == "survival" and self._survival.has_separate_moves
        if is_exact or abs(cycles - round(cycles)) > 1e-3:
            return self.estimate_point(method)
        return np.linalg.matrix_power(p, round(cycles))

    def _tabulate_diagnostics(
        self, name: str, method: Callable[[Floats], Floats]
    ) -> dict[str, Any]:
        """Says what the method had to change, and gives the columns that flag it."""
        if isinstance(method, methods.Multinomial):
            self._tabulate_coefficients(method)
            return {}
        if name == "lowess":
            smooth = methods.smooth_local_quadratic(self._counts, self.span)
            bounded = ((smooth < -1e-12) | (smooth > 1 + 1e-12)).any(axis=-1)
            return self._flag("bounded", bounded, "left 0 to 1, and are bounded and renormalised")
        source = methods.find_source_ages(self._select_shown(self._counts))
        filled = (source != np.arange(len(self.panel.ages))[:, None]) & ~self.final_states
        flags = self._flag("filled", filled, "have no pair, and are filled from the previous age")
        if self._pools:
            flags |= self._flag("pooled", self._pools.is_pooled, "are pooled with other ages")
            if withheld := round((self.panel.compute_sums() * self._pools.withheld).sum()):
                self.warnings.append(
                    f"{withheld} pairs are left out, as too few people make their move at any age"
                )
        return flags

    def _flag(self, column: str, rows: Any, what: str) -> dict[str, Any]:
        if rows.any():
            self.notes.append(
                f"{rows.sum()} of {rows.size} rows of transitions {what} ('{column}')"
            )
        return {column: np.where(rows, "yes", "no")[..., None]}

    def _tabulate_coefficients(self, method: methods.Multinomial) -> None:
        value, *resampled = method.fits
        spread = intervals.spread(value, np.array(resampled))
        term, to = np.indices(value.shape).reshape(2, -1)
        keys = {"to": np.array(self.panel.states)[to + 1], "term": np.array(method.terms)[term]}
        numbers = {name: array.ravel() for name, array in {"value": value, **spread}.items()}
        self.tables["coefficients"] = pd.DataFrame(keys | numbers)
        if unseen := int((self._counts.sum(axis=(0, 1))[~self.final_states] == 0).sum()):
            self.notes.append(
                f"{unseen} moves are never made. Their probabilities are next to 0, and the "
                "coefficients behind them have no finite estimate"
            )

    def _convert(
        self, p: Floats, resampled: Floats, years: float, nearest: bool
    ) -> tuple[Floats, Floats]:
        panel = self.panel
        ratio = roots.find_cycle_ratio(panel.step, years)
        strata, ages, states, _ = panel.shape
        stratum, age = np.indices((strata, ages)).reshape(2, -1)
        flat = (strata * ages, states, states)

        def later(cycles: int) -> Integers:
            return stratum * ages + np.minimum(age + int(cycles * panel.step + 1e-9), ages - 1)

        def label(matrix: int) -> str:
            return f"age {panel.ages[age[matrix]]}{panel.strata.index_rows(stratum[matrix])}"

        new, notes = roots.convert_matrix(
            p.reshape(flat), ratio, later, panel.states, label, nearest=nearest
        )
        others, valid = roots.list_powers(resampled.reshape(-1, *flat), ratio, later)
        self.notes += notes
        if not valid.all():
            self.notes.append(
                f"{(~valid).sum()} of {valid.size} resampled matrices have no valid root, and "
                "the nearest probabilities stand in"
            )
        return new.reshape(p.shape), others.reshape(resampled.shape)

    def _tabulate_transitions(
        self, p: Floats, resampled: Floats, years: float, **flags: Any
    ) -> None:
        spread = intervals.spread(p, resampled)
        pairs = self._select_shown(self.panel.compute_sums()).sum(axis=-1, keepdims=True)
        count = intervals.compute_dirichlet_counts(p, spread["se"], pairs)
        columns = {
            "p": p,
            **spread,
            "count": count,
            "n": np.rint(pairs).astype(int),
            "years": years,
        }
        table = self.panel.strata.build_table(self._axes, **columns, **flags)
        self.tables = {"transitions": table, **self.tables}

    def start(self) -> None:
        """From the youngest age, or as many more as it takes to have enough people."""
        panel, least = self.panel, self.settings.min_people
        shares, sizes = np.zeros(panel.shape[::2]), np.zeros(len(panel.strata))
        for stratum in range(len(panel.strata)):
            people_pairs = panel.pairs[panel.pairs["stratum"] == stratum].drop_duplicates("person")
            if (rare := people_pairs.groupby("state")["state"].transform("size") < least).any():
                where, people_pairs = panel.strata.index_rows(stratum), people_pairs[~rare]
                self.notes.append(f"the starting shares{where} leave out states of too few people")
            if people_pairs.empty:
                raise ModelError(f"too few people have a pair{panel.strata.index_rows(stratum)}")
            for oldest in range(int(people_pairs["age"].min()), panel.ages[-1] + 1):
                young = people_pairs[people_pairs["age"] < oldest + 1]
                if young["state"].value_counts().min() >= least:
                    break
            if oldest > panel.ages[0]:
                where = panel.strata.index_rows(stratum)
                self.notes.append(f"the starting shares{where} are of those who enter by {oldest}")
            weight = young["weight"].to_numpy()
            shares[stratum] = np.bincount(young["state"], weight, len(panel.states)) / weight.sum()
            sizes[stratum] = intervals.compute_effective_size(weight.sum(), weight @ weight)
        self.tables["start"] = self.model.start_from(shares, sizes)

    def tabulate_observed(self, method: str) -> Floats:
        """The share of each move in one step, as far as it may be shown."""
        gaps = (self.panel.pairs["end_age"] - self.panel.pairs["age"]).to_numpy()
        steps = gaps / self.panel.step if method == "survival" else 1
        at_risk = self._select_shown(self.panel.compute_sums(self._weight * steps)).sum(
            axis=-1, keepdims=True
        )
        return self._select_shown(self._counts) / np.where(at_risk > 0, at_risk, np.nan)

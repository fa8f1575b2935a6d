"""What the draws say of the decision: how sure it is, and what certainty would be worth."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsim.analysis.decision import frontier
from jaxsim.analysis.decision.regression import Regression
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.analysis.estimated_inputs import DrawnInput
from jaxsim.arrays import Floats
from jaxsim.formula.references import ColumnReference, get_declaration
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.sampling.distributions import Z95

REGRESSED_DRAWS = 20_000
DRAWS_PER_NUMBER = 20  # that a regression needs for each number that it explains with
FEWEST_DRAWS = 100
PROBABILITY_WITHIN = 0.02
_MOST_REDUCED, _VARIANCE_KEPT = 2_000, 0.999  # by principal components


class ValueOfInformation:
    """The competing scenarios in every draw, over all strata together."""

    def __init__(self, settings: ComparisonSettings, results: Mapping[str, ScenarioResult]) -> None:
        self.settings, self.results = settings, results
        self.cost, self.effect = (
            self._stack_draws(str(name)) for name in (settings.cost, settings.effect)
        )
        self.effect *= settings.effect_sign  # so that more of it is a gain
        self.count = self.cost.shape[1]

    def tabulate_matrix(self, values: Floats) -> pd.DataFrame:
        """A row for each draw and a column for each scenario, as BCEA and dampack take them."""
        return pd.DataFrame(values.T, columns=list(self.settings.scenarios))

    def tabulate_curves(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Acceptability and the expected value of perfect information, at many thresholds."""
        names, grid = self.settings.scenarios, self._list_thresholds()
        chances, losses, errors, chosen = [], [], [], []
        for benefit in map(self._compute_benefit, grid):
            loss = benefit.max(axis=0) - benefit
            chosen.append(best := frontier.find_best(benefit.mean(axis=1)))
            chances.append(frontier.share_wins(benefit).mean(axis=1))
            losses.append(loss.mean(axis=1))
            errors.append(_compute_standard_error(loss[best]))
        is_best = np.arange(len(names))[:, None] == np.array(chosen)
        acceptability = {
            "scenario": np.repeat(names, len(grid)),
            "threshold": np.tile(grid, len(names)),
            "probability": np.transpose(chances).ravel(),
            "expected_loss": np.transpose(losses).ravel(),
            "best": np.where(is_best, "yes", "no").ravel(),
        }
        evpi = np.array(losses)[is_best.T]
        columns = {
            "threshold": grid,
            "value": evpi,
            "se": errors,
            "total": evpi * self._count_people(),
        }
        return pd.DataFrame(acceptability), pd.DataFrame(columns)

    def tabulate_evppi(self, parameters: Mapping[str, DrawnInput]) -> pd.DataFrame | None:
        """By regression of net benefit on the inputs (Strong, Oakley and Brennan 2014)."""
        count, rows = min(self.count, REGRESSED_DRAWS), []
        for (name, kind), labels in self._list_groups(parameters).items():
            regression, columns = None, [parameters[label].values[:count] for label in labels]
            if count >= FEWEST_DRAWS and DRAWS_PER_NUMBER * len(columns) > count:
                columns = _find_principal_components(columns)
            if count >= max(FEWEST_DRAWS, DRAWS_PER_NUMBER * len(columns)):
                inputs = np.stack(columns, axis=1)
                regression = Regression(inputs, count // DRAWS_PER_NUMBER)
            for threshold in self.settings.thresholds:
                row = {"input": name, "kind": kind, "numbers": len(columns), "threshold": threshold}
                worth = dict.fromkeys(("value", "se", "bias"), np.nan)
                if regression:
                    worth = _estimate_evppi(regression, self._compute_benefit(threshold)[:, :count])
                rows.append(row | worth | {"total": worth["value"] * self._count_people()})
        return pd.DataFrame(rows) if rows else None

    def tabulate_convergence(self, noisy_thresholds: Sequence[float]) -> pd.DataFrame:
        """Where the spread of the draws is a simulation's, it says nothing of their number."""
        table = pd.DataFrame(map(self._judge_convergence, self.settings.thresholds))
        if (is_noisy := table.threshold.isin(noisy_thresholds)).any():
            table.loc[is_noisy, "draws_needed"] = np.nan
            table.loc[is_noisy, "enough"] = "no"
        return table

    def _judge_convergence(self, threshold: float) -> dict[str, Any]:
        """Draws suffice when the best scenario's lead over each other one is beyond Monte Carlo
        error, and its chance of being best is known to within `PROBABILITY_WITHIN`.
        """
        benefit = self._compute_benefit(threshold)
        best = frontier.find_best(benefit.mean(axis=1))
        leads = benefit[best] - benefit
        lead, error = leads.mean(axis=1), np.array(list(map(_compute_standard_error, leads)))
        # No number of draws separates scenarios that are the same in every one.
        differs = np.abs(leads).max(axis=1) > frontier.TIE * np.abs(benefit).max()
        with np.errstate(all="ignore"):
            needs = np.where(differs, self.count * np.nan_to_num(Z95 * error / lead) ** 2, -1.0)
        others = np.delete(np.arange(len(lead)), best)
        rival = min(others, key=lambda other: (not differs[other], lead[other]))
        chance = frontier.share_wins(benefit)[best]
        needed = np.ceil(
            max(FEWEST_DRAWS, needs.max(), chance.var() * (Z95 / PROBABILITY_WITHIN) ** 2)
        )
        return {
            "threshold": threshold,
            "best": self.settings.scenarios[best],
            "rival": self.settings.scenarios[rival],
            "lead": lead[rival],
            "lead_se": error[rival],
            "probability": chance.mean(),
            "probability_se": _compute_standard_error(chance),
            "draws": self.count,
            "draws_needed": needed,
            "enough": "yes" if self.count >= needed else "no",
        }

    def _stack_draws(self, outcome: str) -> Floats:
        """[scenario, draw]."""
        draws = [
            self.results[name].get_discounted(outcome).draws for name in self.settings.scenarios
        ]
        return np.stack([draw[-1] for draw in draws if draw is not None])

    def _compute_benefit(self, threshold: float) -> Floats:
        return threshold * self.effect - self.cost

    def _count_people(self) -> float:
        result = self.results[self.settings.reference]
        return float(result.total.value[-1, 0, 0] / (result.per_person.value[-1, 0, 0] or np.nan))

    def _list_thresholds(self) -> Floats:
        """Up to past the thresholds and the ICERs near them, at which the curves have corners."""
        icers = frontier.rank(self.cost.mean(axis=1), self.effect.mean(axis=1)).icer
        highest = max(self.settings.thresholds) or np.nanmax([1.0, *icers])
        icers = icers[icers < 5 * highest]
        top = float(f"{1.5 * max([highest, *icers]):.2g}")
        return np.unique([*(top * np.arange(101) / 100), *self.settings.thresholds, *icers])

    def _list_groups(
        self, parameters: Mapping[str, DrawnInput]
    ) -> dict[tuple[str, str], list[str]]:
        """The drawn numbers of each parameter, table, Dirichlet set and declared group."""
        groups: dict[tuple[str, str], list[str]] = defaultdict(list)
        specs = [result.scenario.spec.parameters for result in self.results.values()]
        sets = {name: spec.set for by_name in specs for name, spec in by_name.items() if spec.set}
        for label, (name, _) in parameters.items():
            table, is_column = get_declaration(name), isinstance(name, ColumnReference)
            groups[table, "table" if is_column else "parameter"].append(label)
            if name in sets:
                groups[sets[name], "set"].append(label)
            for group, members in self.settings.groups.items():
                if name in members or table in members:
                    groups[group, "group"].append(label)
        return groups


def _find_principal_components(columns: list[Floats]) -> list[Floats]:
    """The cells of a resampled or fitted table move together, so fewer numbers describe them."""
    if len(columns) > _MOST_REDUCED:
        return columns
    inputs = np.stack([column for column in columns if np.ptp(column) > 0] or columns, axis=1)
    scores = (inputs - inputs.mean(axis=0)) / np.maximum(inputs.std(axis=0), 1e-300)
    variances, directions = np.linalg.eigh(scores.T @ scores)
    is_kept = variances.cumsum() >= (1 - _VARIANCE_KEPT) * variances.sum()
    if DRAWS_PER_NUMBER * is_kept.sum() > len(inputs):
        return columns
    return list((scores @ directions[:, is_kept]).T)


def _estimate_evppi(regression: Regression, benefit: Floats) -> dict[str, float]:
    """`benefit` is [scenario, draw]. `bias` is what noise in the fit is likely to have added."""
    gain = (benefit - benefit[frontier.find_best(benefit.mean(axis=1))]).T
    fitted, noises = regression.fit(gain)
    value = max(fitted.max(axis=1).mean(), 0.0)  # below 0 only by rounding
    noisy = [(fitted + sign * noise).max(axis=1).mean() for noise in noises for sign in (1, -1)]
    realised = np.take_along_axis(gain, fitted.argmax(axis=1)[:, None], axis=1)[:, 0]
    return {"value": value, "se": _compute_standard_error(realised), "bias": np.mean(noisy) - value}


def _compute_standard_error(sample: Floats) -> float:
    return float(sample.std(ddof=1) / np.sqrt(len(sample))) if len(sample) > 1 else np.nan

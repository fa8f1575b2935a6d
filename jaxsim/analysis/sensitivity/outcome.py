"""The result that a sensitivity analysis watches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxsim.analysis.decision import frontier
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.totals import Totals
from jaxsim.errors import ModelError, unknown
from jaxsim.lowering.scenario import Scenario

NMB, ICER = "nmb", "icer"
_NUDGE = 1e-3
Outcomes: TypeAlias = Mapping[str, Array]  # by scenario, each [outcome, 2, setting]
Subject: TypeAlias = tuple[str, str | None]  # a scenario, and the one that it is set against


def pool_outcomes(run: Totals) -> Array:
    """[outcome, undiscounted and discounted, setting], per person of all strata."""
    return (
        run.outcomes * (run.total_entrants / run.total_entrants.sum(axis=0)[None])[:, None, None]
    ).sum(axis=0)


class SimulatedOutcomes(dict[str, Floats]):
    errors: dict[str, Floats]  # [outcome, 2, batch, setting]: their squares sum to the variance


def join_settings(
    scenarios: Mapping[str, Scenario], runs: Sequence[Mapping[str, Totals] | None]
) -> Outcomes:
    """From a simulation of each, or None where the setting is invalid."""
    outcomes = SimulatedOutcomes()
    outcomes.errors = {}
    for name, scenario in scenarios.items():
        values, errors = [], []
        for totals in (run[name] if run else None for run in runs):
            undefined = np.full((len(scenario.outcomes), 2, 1), np.nan)
            values.append(pool_outcomes(totals) if totals else undefined)
            error = totals.sampling_error if totals else None
            errors.append(
                pool_outcomes(totals._replace(outcomes=error.errors))
                if totals and error
                else undefined
            )
        outcomes[name] = np.concatenate(values, axis=-1)
        outcomes.errors[name] = np.stack(np.broadcast_arrays(*errors), axis=-1)
    return outcomes


@dataclass(frozen=True, eq=False)
class SensitivityOutcome:
    name: str  # of an outcome, or `NMB` or `ICER`
    discounted: bool
    comparison: ComparisonSettings
    scenarios: Mapping[str, Scenario]

    @staticmethod
    def choose(
        name: str | None,
        discounted: bool,
        comparison: ComparisonSettings,
        scenarios: Mapping[str, Scenario],
    ) -> "SensitivityOutcome":
        usual = (
            NMB if comparison.can_decide else comparison.effect or comparison.cost or "life_years"
        )
        measure = SensitivityOutcome(name or usual, discounted, comparison, scenarios)
        if measure.is_outcome:
            return measure
        if measure.name not in (NMB, ICER):
            known = [outcome for scenario in scenarios.values() for outcome in scenario.outcomes]
            raise unknown("outcome", measure.name, [*known, NMB, ICER])
        if not comparison.can_decide:
            raise ModelError(f"'{name}' needs a cost, an effect and two scenarios that compete")
        if not discounted:
            raise ModelError(f"'{measure.name}' is always discounted. Name an outcome instead")
        return measure

    @property
    def is_outcome(self) -> bool:
        return any(self.name in scenario.outcomes for scenario in self.scenarios.values())

    @property
    def subjects(self) -> Sequence[Subject]:
        """Each rival against the reference, and for an outcome each scenario alone too."""
        competing = self.comparison.scenarios
        pairs = [(rival, competing[0]) for rival in competing[1:]]
        if not self.is_outcome:
            return pairs
        having = [
            name for name, scenario in self.scenarios.items() if self.name in scenario.outcomes
        ]
        return [*((n, None) for n in having), *(pair for pair in pairs if set(pair) <= set(having))]

    def evaluate(self, outcomes: Outcomes, subject: Subject) -> Array:
        """On NumPy or JAX."""

        def extra(outcome: str | None) -> Array:
            value, *other = (
                self._get_one(outcomes, n, outcome, self.discounted) for n in subject if n
            )
            return value - sum(other)

        if self.is_outcome:
            return extra(self.name)
        cost, effect = (
            extra(self.comparison.cost),
            self.comparison.effect_sign * extra(self.comparison.effect),
        )
        return self.comparison.threshold * effect - cost if self.name == NMB else cost / effect

    def compute_values(self, outcomes: Outcomes) -> Floats:
        """[subject, setting]. An ICER without a difference in effect is NaN."""
        with np.errstate(all="ignore"):
            values = np.stack([self.evaluate(outcomes, subject) for subject in self.subjects])
        return np.where(np.isfinite(values), values, np.nan)

    def compute_errors(self, outcomes: Outcomes) -> Floats | None:
        """[subject, batch, setting], if they were simulated. An ICER's are by the delta method."""
        if not isinstance(outcomes, SimulatedOutcomes):
            return None
        moved = {n: x[:, :, None] + _NUDGE * outcomes.errors[n] for n, x in outcomes.items()}
        return (self.compute_values(moved) - self.compute_values(outcomes)[:, None]) / _NUDGE

    def find_decisions(self, outcomes: Outcomes) -> Integers:
        """The best of the competing scenarios by position, or -1 where there is none."""
        comparison = self.comparison
        if not comparison.can_decide:
            return np.full(next(iter(outcomes.values())).shape[-1], -1)
        cost, effect = (
            np.stack(
                [self._get_one(outcomes, name, outcome, True) for name in comparison.scenarios]
            )
            for outcome in (comparison.cost, comparison.effect)
        )
        benefit = comparison.threshold * comparison.effect_sign * effect - cost
        return np.where(np.isnan(benefit[0]), -1, frontier.find_best(np.nan_to_num(benefit)))

    def _get_one(
        self, outcomes: Outcomes, scenario: str, name: str | None, discounted: bool
    ) -> Array:
        position = list(self.scenarios[scenario].outcomes).index(str(name))
        return outcomes[scenario][position, int(discounted)]

"""The result that a sensitivity analysis watches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jaxsim.analysis import frontier
from jaxsim.analysis.terms import Terms
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.cohort import Run
from jaxsim.errors import ModelError, unknown
from jaxsim.model.scenario import Scenario

NMB, ICER = "nmb", "icer"
Outcomes: TypeAlias = Mapping[str, Array]  # by scenario, each [outcome, 2, setting]
Subject: TypeAlias = tuple[str, str | None]  # a scenario, and the one that it is set against


def pooled(run: Run) -> Array:
    """[outcome, undiscounted and discounted, setting], per person of all strata."""
    return (run.outcomes * (run.ever / run.ever.sum(axis=0)[None])[:, None, None]).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Measure:
    name: str  # of an outcome, or `NMB` or `ICER`
    discounted: bool
    terms: Terms
    scenarios: Mapping[str, Scenario]

    @staticmethod
    def chosen(
        name: str | None, discounted: bool, terms: Terms, scenarios: Mapping[str, Scenario]
    ) -> "Measure":
        usual = NMB if terms.can_decide else terms.effect or terms.cost or "life_years"
        measure = Measure(name or usual, discounted, terms, scenarios)
        if measure.is_outcome:
            return measure
        if measure.name not in (NMB, ICER):
            known = [outcome for scenario in scenarios.values() for outcome in scenario.outcomes]
            raise unknown("outcome", measure.name, [*known, NMB, ICER])
        if not terms.can_decide:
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
        competing = self.terms.scenarios
        pairs = [(rival, competing[0]) for rival in competing[1:]]
        if not self.is_outcome:
            return pairs
        having = [name for name, own in self.scenarios.items() if self.name in own.outcomes]
        return [*((n, None) for n in having), *(own for own in pairs if set(own) <= set(having))]

    def of(self, outcomes: Outcomes, subject: Subject) -> Array:
        """On NumPy or JAX."""

        def extra(outcome: str | None) -> Array:
            own, *other = (self._one(outcomes, n, outcome, self.discounted) for n in subject if n)
            return own - sum(other)

        if self.is_outcome:
            return extra(self.name)
        cost, effect = extra(self.terms.cost), self.terms.effect_sign * extra(self.terms.effect)
        return self.terms.threshold * effect - cost if self.name == NMB else cost / effect

    def values(self, outcomes: Outcomes) -> Floats:
        """[subject, setting]. An ICER without a difference in effect is NaN."""
        with np.errstate(all="ignore"):
            values = np.stack([self.of(outcomes, subject) for subject in self.subjects])
        return np.where(np.isfinite(values), values, np.nan)

    def decisions(self, outcomes: Outcomes) -> Integers:
        """The best of the competing scenarios by position, or -1 where there is none."""
        terms = self.terms
        if not terms.can_decide:
            return np.full(next(iter(outcomes.values())).shape[-1], -1)
        cost, effect = (
            np.stack([self._one(outcomes, name, outcome, True) for name in terms.scenarios])
            for outcome in (terms.cost, terms.effect)
        )
        benefit = terms.threshold * terms.effect_sign * effect - cost
        return np.where(np.isnan(benefit[0]), -1, frontier.best(np.nan_to_num(benefit)))

    def _one(self, outcomes: Outcomes, scenario: str, name: str | None, discounted: bool) -> Array:
        position = list(self.scenarios[scenario].outcomes).index(str(name))
        return outcomes[scenario][position, int(discounted)]

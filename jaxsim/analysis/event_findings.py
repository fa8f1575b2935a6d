"""From the event engine's sums over people to the findings that every engine gives."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxsim.analysis import prevalence
from jaxsim.analysis.estimate import Estimate, errors_of_mean, wilson
from jaxsim.analysis.findings import Findings, grouped
from jaxsim.analysis.prevalence import Ages
from jaxsim.arrays import Floats
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.tally import Tally
from jaxsim.engines.event.values import by_cohort
from jaxsim.errors import ModelError


def given_sizes(setting: Setting) -> Floats:
    """[cohort]: the people at the start, or the entrants. Births come on top."""
    population, is_entrant = setting.scenario.population, setting.scenario.timeline.first_row > 0
    sizes = by_cohort(setting, population.size, ~is_entrant)
    if population.entrants:
        sizes += by_cohort(setting, population.entrants, is_entrant)
    if not sizes.any():
        raise ModelError("population.size: the size is 0 in every stratum")
    return sizes


def birth_shares(setting: Setting) -> Floats:
    """[cohort]: its share of the births since people last entered."""
    population, timeline = setting.scenario.population, setting.scenario.timeline
    is_born = (timeline.first_row > 0) & bool(population.fertility)
    return is_born * population.birth_share[timeline.stratum] / max(1.0, timeline.cycle_years)


@dataclass(frozen=True, eq=False)
class Sample:
    """The simulated people of one scenario and draw, and the real people that they stand for."""

    setting: Setting
    tally: Tally

    @cached_property
    def simulated(self) -> Floats:
        """[cohort], and 1 where there is nobody."""
        return np.maximum(self.tally.people.sum(axis=(1, 2)), 1.0)

    @cached_property
    def sizes(self) -> Floats:
        """[cohort]. The newborn are as many as the simulated people before them have borne."""
        sizes, shares = given_sizes(self.setting), birth_shares(self.setting)
        first_row, edges = self.setting.scenario.timeline.first_row, self.setting.calendar.rows
        entries = np.unique(first_row) if shares.any() else np.zeros(1, int)
        for earlier, row in pairwise(entries):
            born = self.tally.births[:, edges[earlier] : edges[row]].sum(axis=1)
            sizes += (first_row == row) * shares * (born @ (sizes / self.simulated))
        return sizes

    @cached_property
    def weights(self) -> Floats:
        return self.sizes / self.simulated

    def findings(self, ages: Ages | None, replications: int) -> Findings:
        """With their Monte Carlo error."""
        scenario, tally = self.setting.scenario, self.tally
        totals, people = tally.totals.sum(axis=3), tally.people.sum(axis=1)
        sums, share = totals.sum(axis=-1, keepdims=True), people / self.simulated[:, None]
        spread = np.sqrt(np.maximum(1 - (share**2).sum(axis=-1), 1e-12))[:, None, None, None]
        errors = paired = self._grouped((totals - share[:, None, None] * sums) / spread)
        each = None
        if replications > 1:
            parts = totals.reshape(*totals.shape[:3], replications, -1).sum(axis=-1)
            each, in_total = self._grouped(parts * replications)
            paired = errors_of_mean(each), errors_of_mean(in_total)
        per_person, total = (
            Estimate(value[..., 0], errors=own, paired=pair)
            for value, own, pair in zip(self._grouped(sums), errors, paired, strict=True)
        )
        counts = np.moveaxis(tally.changes.cumsum(axis=2)[:, :, self.setting.calendar.rows], 2, 0)
        found = Findings(
            scenario, ages, per_person, total, counts * self.weights[:, None], self._accrued()
        )
        alive = counts[:, :, scenario.states.living].sum(axis=2)
        shares = prevalence.by_cohort(found.people[..., None], scenario)[..., 0]
        found = replace(found, bounds=wilson(shares, alive[..., None]), replications=each)
        if ages:
            size = ages.effective_size(alive * self.weights, alive)[..., None]
            return replace(
                found, age_bounds=wilson(ages.prevalence(found.people[..., None])[..., 0], size)
            )
        return found

    def subgroups(self) -> tuple[Floats, Floats]:
        """People [kind, batch] and their outcomes [outcome, 2, kind, batch], over all strata."""
        people, totals = (np.tensordot(self.weights, own, 1) for own in self.tally[:2])
        return people, totals

    def _by_stratum(self, sums: Floats, weights: Floats) -> Floats:
        strata = len(self.setting.scenario.timeline.combinations)
        own = sums.reshape(strata, len(sums) // strata, -1)
        return (weights.reshape(strata, 1, -1) @ own).reshape(strata, *sums.shape[1:])

    def _grouped(self, sums: Floats) -> tuple[Floats, Floats]:
        """From [cohort, outcome, 2, any] to values per person and in total, by group."""
        scenario = self.setting.scenario
        ever = self.sizes.reshape(len(scenario.timeline.combinations), -1).sum(axis=1)
        weights = 1 / self.simulated
        if scenario.timeline.ages:
            weights = self.weights / np.where(ever > 0, ever, 1.0)[scenario.timeline.stratum]
        return grouped(scenario, self._by_stratum(sums, weights), ever[:, None])

    def _accrued(self) -> Floats:
        """[row, stratum, outcome]: a row has what accrues in the cycle that it starts."""
        by_period = self._by_stratum(self.tally.accrued, self.weights)
        return np.moveaxis(np.add.reduceat(by_period, self.setting.calendar.rows, axis=2), 2, 0)

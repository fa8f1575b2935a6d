"""Prevalence among the living: by cohort, and over the ages of a population."""

from collections.abc import Mapping

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.timeline import ALL, STANDARDISED


def compute_by_cohort(people: Floats, scenario: Scenario) -> Floats:
    """From [row, cohort, state, draw] to the same for living states; NaN if nobody is alive."""
    living = people[:, :, scenario.states.living]
    return _divide(living, living.sum(axis=2, keepdims=True))


class AgeGroups:
    """Views of a population: all ages, each band, and age-standardised.

    Results are [row, group, view, ...], where a group is a stratum or all of them.
    """

    def __init__(self, scenario: Scenario, standard: Floats) -> None:
        """`standard` is [stratum, whole age]."""
        timeline, firsts = scenario.timeline, scenario.population.age_bands
        assert timeline.ages
        self.scenario, self.strata = scenario, len(timeline.combinations)
        youngest, oldest = timeline.ages
        lasts = [*(firsts[1:] - 1), oldest]
        bands = [f"[{first},{last + 1})" for first, last in zip(firsts, lasts, strict=True)]
        self.labels = [ALL, *bands, STANDARDISED]
        cohorts = timeline.cohorts // self.strata
        age, present = np.floor(timeline.age[:, :cohorts]), timeline.present[:, :cohorts]
        spans = [(youngest, oldest), *zip(firsts, lasts, strict=True)]
        inside = [present & (first <= age) & (age <= last) for first, last in spans]
        self._members = np.stack(inside, axis=1).astype(float)  # [row, view, cohort]
        position = np.clip(age, youngest, oldest).astype(int) - youngest
        self._standard = (standard[:, position] * present).swapaxes(0, 1)  # [row, stratum, cohort]
        self._whole_standard = self._pool_strata(standard.sum(axis=1)[None])

    def sum_people(self, people: Floats) -> Floats:
        """Without the standardised view. `people` is [row, cohort, ...]."""
        by_stratum = people.reshape(len(people), self.strata, self._members.shape[2], -1)
        summed = self._pool_strata(self._members[:, None] @ by_stratum)
        return summed.reshape(*summed.shape[:3], *people.shape[2:])

    def compute_prevalence(self, people: Floats) -> Floats:
        """[row, group, view, living state, draw]. Standardised only where no age is empty."""
        living = self.sum_people(people[:, :, self.scenario.states.living])
        crude = _divide(living, living.sum(axis=3, keepdims=True))
        weighted = self._weigh(self._standard, compute_by_cohort(people, self.scenario))
        is_whole = np.isclose(
            self._pool_strata(self._standard.sum(axis=2)), self._whole_standard, 1e-12
        )
        total = np.where(is_whole, self._whole_standard, 0.0)[:, :, None, None]
        return np.concatenate([crude, _divide(weighted, total)[:, :, None]], axis=2)

    def compute_effective_size(self, alive: Floats, simulated: Floats) -> Floats:
        """Kish's sample size [row, group, view], from the real and simulated living by cohort."""
        crude = _divide(
            self.sum_people(alive) ** 2,
            self.sum_people(np.nan_to_num(_divide(alive**2, simulated))),
        )
        spread = self._weigh(self._standard**2, _divide(np.ones(1), simulated)[:, :, None, None])
        standardised = _divide(self._whole_standard**2, spread[:, :, 0, 0])
        return np.concatenate([crude, standardised[:, :, None]], axis=2)

    def _weigh(self, weights: Floats, values: Floats) -> Floats:
        weights = weights[..., None, None]
        values = values.reshape(*weights.shape[:3], *values.shape[2:])
        return self._pool_strata(np.where(weights > 0, weights * values, 0.0).sum(axis=2))

    def _pool_strata(self, values: Floats) -> Floats:
        if not self.scenario.timeline.strata:
            return values
        return np.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)


def choose_standard_population(scenario: Scenario, sizes: Mapping[str, Floats]) -> Floats:
    """[stratum, whole age]: as declared, or else the population of `base` at the start.

    `sizes` holds each scenario's people by cohort in row 0.
    """
    if scenario.population.standard is not None:
        return scenario.population.standard
    base = scenario.base or scenario
    is_alike = (base.timeline.ages, base.timeline.strata) == (
        scenario.timeline.ages,
        scenario.timeline.strata,
    )
    source = base if is_alike else scenario
    at_start = sizes[source.name][source.timeline.first_row == 0]
    return at_start.reshape(len(source.timeline.combinations), -1)


def _divide(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 0, whole, np.nan)

"""Fits one survival curve to spells at risk, with delayed entry and censoring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsim.toolkit import Array, Floats, Integers, Mask
from jaxsim.toolkit.formulas import Family

_NUDGE = 1e-4  # for derivatives by differences
_MOST_STEPS, _MOST_HALVINGS = 60, 30
_LONGEST_STEP = 5.0


@dataclass(frozen=True, eq=False)
class Spells:
    """Each is at risk from `entry` to `exit`, and ends in the event or is censored."""

    entry: Floats
    exit: Floats
    event: Mask
    weight: Floats
    person: Integers
    exact: bool  # the event fell at `exit`, and not at some time since `entry`
    overlap: bool = False  # some spells of a person cover the same time

    @cached_property
    def _distinct(self) -> tuple[Integers, Floats, Integers, Integers, Mask, Array]:
        """Spells that are alike share their terms, so the cost hardly grows with the panel."""
        at, times = pd.factorize(np.concatenate([self.entry, self.exit]))
        entry, exit = at.reshape(2, -1)
        kind, keys = pd.factorize((entry * len(times) + exit) * 2 + self.event)
        starts, ends = np.divmod(keys // 2, len(times))
        return kind, times, starts, ends, keys % 2 == 1, np.bincount(kind, self.weight)

    def _compute_terms(self, family: Family, free: Floats) -> Array:
        """The log-likelihood [point, kind of spell] at several points `free` [point, size]."""
        _, times, starts, ends, event, _ = self._distinct
        a, b = family.compute_coefficients(free.T[..., None], times.max())
        with np.errstate(all="ignore"):
            cumulative = family.cumulative_hazard(times, a, b)
            terms = cumulative[:, starts] - cumulative[:, ends]
            if self.exact:
                terms[:, event] += family.log_hazard(times[ends[event]], a, b)
            else:
                terms[:, event] = np.log(-np.expm1(terms[:, event]))
        return terms

    def log_likelihood(self, family: Family, free: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._compute_terms(family, np.atleast_2d(free)) @ self._distinct[-1]

    def compute_scores(self, family: Family, free: Floats) -> Floats:
        """The gradient of each person's weighted log-likelihood, [size, person]."""
        nudges = _NUDGE * np.eye(len(free))
        change = self._compute_terms(family, free + nudges) - self._compute_terms(
            family, free - nudges
        )
        slopes = change[:, self._distinct[0]] / (2 * _NUDGE)
        return np.array([np.bincount(self.person, self.weight * slope) for slope in slopes])


@dataclass(frozen=True, eq=False)
class CurveFit:
    a: float
    b: float
    covariance: Floats
    log_likelihood: float


def fit_curve(family: Family, spells: Spells) -> CurveFit | None:
    """The most likely curve, or None if the likelihood has no peak.

    The covariance is the inverse of the information. That is wrong for survey weights and for
    spells that overlap, so with them it is the sandwich estimate, clustered by person.
    """
    rate = spells.weight @ spells.event / (spells.weight @ (spells.exit - spells.entry))
    if (peak := _find_peak(family, spells, family.start(float(rate)))) is None:
        return None
    free, height, information = peak
    covariance: Array = np.linalg.inv(information)
    if np.ptp(spells.weight) > 0 or spells.overlap:
        influence = covariance @ spells.compute_scores(family, free)
        covariance = influence @ influence.T
    else:
        covariance = covariance * spells.weight[0]
    years = spells.exit.max()
    a, b = family.compute_coefficients(free, years)
    return CurveFit(float(a), float(b), family.compute_covariance(free, covariance, years), height)


def _find_peak(family: Family, spells: Spells, free: Floats) -> tuple[Floats, float, Floats] | None:
    """Newton's method, which goes uphill even where the likelihood is not concave."""
    stencil = _NUDGE * (np.indices((3,) * len(free)).reshape(len(free), -1).T - 1)
    for _ in range(_MOST_STEPS):
        heights = spells.log_likelihood(family, free + stencil)
        if not np.isfinite(heights).all():
            return None
        height, gradient, information = _compute_derivatives(heights)
        curvature, axes = np.linalg.eigh(information)
        step = axes @ (axes.T @ gradient / np.maximum(np.abs(curvature), 1e-12))
        if gradient @ step < 1e-10 + 1e-13 * abs(height):
            # A likelihood that only levels off has next to no curvature, or a long way to go.
            is_peak = curvature[0] > 1e-3 + 1e-7 * abs(height) and np.abs(step).max() < 0.01
            return (free + step, height, information) if is_peak else None
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        for _ in range(_MOST_HALVINGS):
            if spells.log_likelihood(family, free + step)[0] >= height - 1e-13 * abs(height):
                break
            step /= 2
        free = free + step
    return None


def _compute_derivatives(heights: Floats) -> tuple[float, Floats, Floats]:
    """The value, the gradient and minus the Hessian, from a grid of 3 or of 3 by 3 heights."""
    middle = heights[len(heights) // 2]
    grid = heights.reshape(3, -1)
    lines = np.array([heights] if len(heights) == 3 else [grid[:, 1], grid[1]])
    hessian = np.diag(lines[:, 2] - 2 * middle + lines[:, 0])
    if len(lines) == 2:
        hessian[0, 1] = hessian[1, 0] = (grid[2, 2] - grid[2, 0] - grid[0, 2] + grid[0, 0]) / 4
    return middle, (lines[:, 2] - lines[:, 0]) / (2 * _NUDGE), -hessian / _NUDGE**2

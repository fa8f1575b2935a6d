"""Trends, Foresight's way: a logistic curve in time for each state, scaled to sum to 1.

share[g](t) = expit(a[g] + b[g] * t) / sum over h of expit(a[h] + b[h] * t)
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from calibration.estimators.common import regression
from jaxsim import ModelError
from jaxsim.toolkit import Floats

_NEVER = -36.0  # the log odds of a state that nobody is in


@dataclass(frozen=True, eq=False)
class TrendCurves:
    """Those of one stratum and age band."""

    origin: float
    coefficients: Floats  # [state, 2]
    covariance: Floats  # of all the coefficients, state by state
    dispersion: float
    level: int  # how many states are seen too seldom to have a slope

    def predict_shares(self, years: Floats) -> tuple[Floats, Floats]:
        """[year, state], and their standard errors by the delta method."""
        design = np.column_stack([np.ones(len(years)), years - self.origin])
        curve = expit(design @ self.coefficients.T)
        total = curve.sum(axis=1, keepdims=True)
        share = curve / total
        slope = (np.eye(share.shape[1]) - share[..., None]) * (curve * (1 - curve) / total)[:, None]
        gradient = (slope[..., None] * design[:, None, None]).reshape(*share.shape, -1)
        return share, np.sqrt(np.abs(((gradient @ self.covariance) * gradient).sum(axis=2)))


def fit_curves(years: Floats, shares: Floats, sizes: Floats, origin: float) -> TrendCurves:
    """A binomial regression for each state. Their errors go together, as the states share people.

    Where surveys scatter more than their sizes explain, the covariance is widened to match.
    """
    if len(set(years)) < 2:
        raise ModelError(
            "this stratum and age has one year only, and a trend needs two. Every column with no "
            "other meaning is taken for a stratum"
        )
    states, design = shares.shape[1], np.column_stack([np.ones(len(years)), years - origin])
    coefficients, influence, level = np.zeros((states, 2)), np.zeros((states, 2, len(years))), 0
    for state, share in enumerate(shares.T):
        terms = min(2, len(set(years[(share > 0) & (share < 1)])))
        level += terms < 2
        if np.ptp(share) == 0 and not terms:
            coefficients[state, 0] = _NEVER * (1 - 2 * share[0])
            continue
        columns = design[:, : max(terms, 1)]
        counts = np.column_stack([1 - share, share]) * sizes[:, None]
        fitted = regression.fit_multinomial(columns, counts)[:, 0]
        p = expit(columns @ fitted)
        coefficients[state, : len(fitted)] = fitted
        influence[state, : len(fitted)] = np.linalg.solve(
            (columns.T * sizes * p * (1 - p)) @ columns, columns.T
        )
    p = expit(design @ coefficients.T)
    p /= p.sum(axis=1, keepdims=True)
    freedom = (len(years) - 2) * (shares.any(axis=0).sum() - 1)
    pearson = (sizes[:, None] * (shares - p) ** 2 / p).sum()
    dispersion = max(1.0, pearson / freedom) if freedom else 1.0
    of_counts = sizes[:, None, None] * p[:, :, None] * (np.eye(states) - p[:, None, :])
    joint = np.einsum("git,tgh,hjt->gihj", influence, of_counts, influence).reshape(2 * states, -1)
    return TrendCurves(origin, coefficients, dispersion * (joint + joint.T) / 2, dispersion, level)

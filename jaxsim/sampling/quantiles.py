"""Gamma and beta quantiles, fast enough for millions of draws.

SciPy finds each quantile by iteration. But the logarithm of a gamma quantile, and the logit of a
beta quantile, are smooth functions of the normal score, so a Chebyshev series through 64 of SciPy's
values gives all the rest. Each series is checked against SciPy between those points, and a
distribution whose series misses by more than 1e-11 is left to SciPy.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from jaxsim.arrays import Array, Floats, special

LARGEST_SCORE = 6.4  # the normal score of the most extreme 32-bit uniform is 6.34
_POINTS = 64
_TOLERANCE = 1e-11


class _Interpolated:
    """`exact(z, *shapes)` for each row of `shapes`, at normal scores [rows or 1, draws]."""

    def __init__(self, exact: Callable[..., Floats], *shapes: Floats) -> None:
        self.exact = exact
        self.shapes = [shape[:, None] for shape in shapes]

    def __call__(self, scores: Floats) -> Floats:
        series, missed = self._series
        x = scores / LARGEST_SCORE
        values: Array
        if len(x) == 1:
            values = series.T @ chebyshev.chebvander(x[0], len(series) - 1).T
        else:
            values = chebyshev.chebval(x, series[:, :, None], tensor=False)
        if missed.any():
            missed_scores = np.broadcast_to(scores, values.shape)[missed]
            with np.errstate(divide="ignore"):
                values[missed] = self.exact(
                    missed_scores, *(shape[missed] for shape in self.shapes)
                )
        return np.asarray(values)

    @cached_property
    def _series(self) -> tuple[Array, Array]:
        points, between = chebyshev.chebpts1(_POINTS), chebyshev.chebpts2(_POINTS + 1)
        with np.errstate(all="ignore"):
            known = self.exact(points[None] * LARGEST_SCORE, *self.shapes)
            series = np.linalg.solve(chebyshev.chebvander(points, _POINTS - 1), known.T)
            series[np.abs(series[::-1]).cumsum(axis=0)[::-1] < _TOLERANCE / 10] = 0.0
            truth = self.exact(between[None] * LARGEST_SCORE, *self.shapes)
            missed = ~(np.abs(chebyshev.chebval(between, series) - truth) < _TOLERANCE).all(axis=1)
        series[:, missed] = 0.0
        return series[: np.flatnonzero(series.any(axis=1)).max(initial=0) + 1], missed


def _log_gamma(z: Floats, shape: Floats) -> Floats:
    sp = special(np)
    tail = sp.ndtr(-np.abs(z))
    return np.log(np.where(z < 0, sp.gammaincinv(shape, tail), sp.gammainccinv(shape, tail)))


def _invert_logit_beta(z: Floats, alpha: Floats, beta: Floats) -> Floats:
    sp = special(np)
    tail = sp.ndtr(-np.abs(z))
    # The quantile and its complement apart, so that neither is lost next to 1.
    x = np.where(z < 0, sp.betaincinv(alpha, beta, tail), sp.betainccinv(alpha, beta, tail))
    rest = np.where(z < 0, sp.betainccinv(beta, alpha, tail), sp.betaincinv(beta, alpha, tail))
    return np.asarray(np.log(x) - np.log(rest))


def build_gamma(shape: Floats, scale: Floats) -> Callable[[Floats], Floats]:
    logarithm = _Interpolated(_log_gamma, shape)

    def quantile(scores: Floats) -> Floats:
        values = logarithm(scores)
        return np.multiply(np.exp(values, out=values), scale[:, None], out=values)

    return quantile


def build_beta(alpha: Floats, beta: Floats) -> Callable[[Floats], Floats]:
    logit = _Interpolated(_invert_logit_beta, alpha, beta)
    return lambda scores: special(np).expit(logit(scores))

"""Weighted regressions by Newton's method, on NumPy, so that a bootstrap costs milliseconds."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_softmax, softmax

from jaxsim import ModelError
from jaxsim.toolkit import Floats

_MOST_STEPS = 200
# Per unit of weight. An outcome that never occurs ends with a probability of about this size.
_SMALLEST_GAIN = 1e-13


def _maximise(
    objective: Callable[[Floats], float],
    derivatives: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
) -> Floats:
    """Of a concave function. `derivatives` gives its gradient and minus its Hessian."""
    point, height = start, objective(start)
    for _ in range(_MOST_STEPS):
        gradient, information = derivatives(point)
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        if gradient @ step < _SMALLEST_GAIN:
            return point + step
        with np.errstate(over="ignore", invalid="ignore"):
            while not (higher := objective(point + step)) >= height - 1e-14 * abs(height):
                step = step / 2
        point, height = point + step, higher
    raise ModelError("the regression does not converge. Are there too few records for its terms?")


def _compute_logits(design: Floats, coefficients: Floats) -> Floats:
    free = design @ coefficients.reshape(design.shape[1], -1)
    return np.column_stack([np.zeros(len(design)), free])


def fit_multinomial(design: Floats, counts: Floats, start: Floats | None = None) -> Floats:
    """Coefficients [term, outcome] of the log odds of each outcome against the first.

    `counts` [row, outcome] may be weighted. With two outcomes this is logistic regression.
    """
    shares = counts / counts.sum()
    totals = shares.sum(axis=1)
    terms, free = design.shape[1], counts.shape[1] - 1

    def objective(coefficients: Floats) -> float:
        return float((shares * log_softmax(_compute_logits(design, coefficients), axis=1)).sum())

    def derivatives(coefficients: Floats) -> tuple[Floats, Floats]:
        p = softmax(_compute_logits(design, coefficients), axis=1)[:, 1:]
        gradient = design.T @ (shares[:, 1:] - totals[:, None] * p)
        scaled = (design[:, :, None] * p[:, None, :]).reshape(len(design), -1)
        weighted = totals[:, None] * scaled
        diagonal = (weighted.T @ design).reshape(terms, free, terms, 1) * np.eye(free)[:, None, :]
        return gradient.ravel(), diagonal.reshape(terms * free, -1) - weighted.T @ scaled

    first = np.zeros(terms * free) if start is None else start.ravel()
    return _maximise(objective, derivatives, first).reshape(terms, free)


def predict_multinomial_shares(design: Floats, coefficients: Floats) -> Floats:
    return softmax(_compute_logits(design, coefficients), axis=1)


def fit_gamma(design: Floats, amount: Floats, weight: Floats) -> Floats:
    """Coefficients of a gamma model with a log link. The first term is the intercept."""
    weight = weight / weight.sum()
    mean = weight @ amount

    def objective(coefficients: Floats) -> float:
        log_mean = design @ coefficients
        return float(-weight @ (amount / mean * np.exp(-log_mean) + log_mean))

    def derivatives(coefficients: Floats) -> tuple[Floats, Floats]:
        ratio = amount / mean * np.exp(-design @ coefficients)
        return design.T @ (weight * (ratio - 1)), (design.T * (weight * ratio)) @ design

    coefficients = _maximise(objective, derivatives, np.zeros(design.shape[1]))
    coefficients[0] += np.log(mean)
    return coefficients

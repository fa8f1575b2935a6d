"""Distributions of several rows or columns together."""

import numpy as np

from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.sampling import quantiles
from jaxsim.sampling.distributions import Quantile, require


def build_dirichlet(value: Floats, count: Floats, sets: Integers, whole: Mask) -> Quantile:
    """Rows with the same number in `sets` sum to 1. `whole` marks rows whose values must, too."""
    require(count >= 0, "'count' is negative")
    require(np.bincount(sets, count)[sets] > 0, "every count of its set is 0")
    sums = np.bincount(sets, value)[sets]
    require((np.abs(sums - 1) < 0.02) | ~whole, "the values of its Dirichlet set do not sum to 1")
    seen = count > 0
    unit_gamma = quantiles.build_gamma(count[seen], np.ones(seen.sum()))

    def quantile(z: Floats) -> Floats:
        parts = np.zeros(z.shape)
        parts[seen] = unit_gamma(z[seen])
        totals = np.zeros((sets.max() + 1, z.shape[1]))
        np.add.at(totals, sets, parts)
        with np.errstate(invalid="ignore"):
            return parts / totals[sets]

    return quantile


def build_joint_normal(mean: Floats, covariance: Floats) -> Quantile:
    """`mean` is [rows, k] and `covariance` [rows, k, k]. Scores and values go column by column."""
    rows, columns = mean.shape
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    require((variance >= 0).all(axis=1), "a variance in 'cov' is negative")
    se = np.sqrt(variance)
    scale = np.where(se > 0, se, 1.0)
    correlation = covariance / (scale[:, :, None] * scale[:, None, :])
    require(np.isclose(correlation, correlation.mT).all(axis=(1, 2)), "'cov' is not symmetric")
    eigenvalues, vectors = np.linalg.eigh(correlation)
    require(
        eigenvalues[:, 0] > -1e-9,
        "'cov' is not a covariance matrix: it implies a correlation beyond 1. Was it rounded?",
    )
    root = se[:, :, None] * (vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None]) @ vectors.mT

    def quantile(z: Floats) -> Floats:
        by_row = z.reshape(columns, -1, z.shape[1]).transpose(1, 0, 2)
        values = mean[:, :, None] + root @ by_row
        return np.asarray(values.transpose(1, 0, 2).reshape(columns * rows, -1))

    return quantile

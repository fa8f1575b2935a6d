"""The distribution of a free input, as its prior."""

from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Namespace


class Prior(NamedTuple):
    """One form holds every distribution, so that all priors are plain arrays. Its density is

    (v - floor)^rising * (ceiling - v)^falling * exp(-decay * v)
    * exp(-precision * (v - mean)^2 / 2 - log_precision * (ln v - mean)^2 / 2)
    """

    rising: Array = 0.0
    falling: Array = 0.0
    decay: Array = 0.0
    precision: Array = 0.0
    log_precision: Array = 0.0
    mean: Array = 0.0
    floor: Array = -np.inf
    ceiling: Array = np.inf
    variance: Array = np.inf

    def compute_cost(self, xp: Namespace, values: Array) -> Array:
        """[draw] from [value, draw]: the negative log density, but for a constant."""

        def log(of: Array, weight: Array) -> Array:
            return xp.log(xp.where(weight[:, None] != 0, xp.maximum(of, 1e-100), 1.0))

        mean = self.mean[:, None]
        return (
            self.decay @ values
            - self.rising @ log(values - self.floor[:, None], self.rising)
            - self.falling @ log(self.ceiling[:, None] - values, self.falling)
            + self.precision @ (values - mean) ** 2 / 2
            + self.log_precision @ (log(values, self.log_precision) - mean) ** 2 / 2
        )

    def spread_over(self, rows: int, power: float = 1.0) -> "Prior":
        """The same prior for each of many values, with its density to some power."""
        weights = [power * weight for weight in self[:5]]
        return Prior(
            *(np.broadcast_to(number, rows).astype(float) for number in (*weights, *self[5:]))
        )


def build_beta_prior(alpha: Array, beta: Array, lower: Array, upper: Array) -> Prior:
    total = alpha + beta
    variance = np.nan_to_num((upper - lower) ** 2 * alpha * beta / total**2 / (total + 1))
    return Prior(
        find_exponent(alpha), find_exponent(beta), floor=lower, ceiling=upper, variance=variance
    )


def find_exponent(shape: Array) -> Array:
    """Below a shape of 1 the density is infinite at its end, which would beat any data."""
    return np.maximum(shape - 1, 0.0)

"""The form of a survival curve in which it is fitted to data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaxsim.arrays import Array, Floats


@dataclass(frozen=True)
class Family:
    """A curve in two coefficients, `a` and `b`, as the MOON model's table of fits has them."""

    name: str
    cumulative_hazard: Callable[[Array, Array, Array], Array]  # of t, a and b
    log_hazard: Callable[[Array, Array, Array], Array]
    per_cycle: str  # in a model file, the probability of the event in a cycle
    hazard: str = ""  # in a model file, the hazard, where it has a closed form
    b: Literal["absent", "free", "positive", "per year"] = "free"
    a_is_time: bool = False  # `a` is the logarithm of a time, not of a rate

    @property
    def size(self) -> int:
        return 1 if self.b == "absent" else 2

    def start(self, rate: float) -> Floats:
        """Near a constant hazard, on the scale that `coefficients` reads."""
        return np.array([-np.log(rate) if self.a_is_time else np.log(rate), 0.0])[: self.size]

    def compute_coefficients(self, free: Floats, years: float) -> tuple[Array, Array]:
        """`a` and `b` from unbounded numbers of like size, for times up to `years`."""
        if self.b == "absent":
            return free[0], np.zeros_like(free[0])
        if self.b == "positive":
            return free[0], np.exp(free[1])
        return free[0], free[1] / years if self.b == "per year" else free[1]

    def compute_covariance(self, free: Floats, of_free: Floats, years: float) -> Floats:
        """That of `a` and `b`, from that of the unbounded numbers."""
        slope = {"positive": np.exp(free[-1]), "per year": 1 / years}.get(self.b, 1.0)
        jacobian = np.diag([1.0, slope])[:, : self.size]
        return jacobian @ of_free @ jacobian.T

    def can_be_drawn(self, b: float, variance: float) -> bool:
        """A normal draw of a `b` that must be positive fails less than once in a thousand."""
        return self.b != "positive" or b > 3.1 * np.sqrt(variance)

    def compute_probability(self, t: Array, years: float, a: Array, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return -np.expm1(
                self.cumulative_hazard(t, a, b) - self.cumulative_hazard(t + years, a, b)
            )

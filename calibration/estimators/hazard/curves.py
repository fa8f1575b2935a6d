"""A parametric hazard fitted to incidence by age, as in the Spanish event model.

The logarithm of the rate is regressed on each family's log hazard, and R squared picks the
family. A Poisson fit is the alternative: it uses ages with no cases, and keeps the total of cases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from calibration.estimators.common.families import FAMILIES, NO_CURVE
from jaxsim import ModelError
from jaxsim.toolkit import Floats, join_names

_NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class HazardCurve:
    family: str
    a: float
    b: float
    covariance: Floats
    r2: float = np.nan
    scatter: float = 0.0  # per degree of freedom; the least has the best adjusted R squared

    def log_hazard(self, age: Floats) -> tuple[Floats, Floats]:
        """And its standard error."""
        at = partial(FAMILIES[self.family].log_hazard, age)
        nudges = _NUDGE * np.eye(2)
        slopes = np.array(
            [at(self.a + a, self.b + b) - at(self.a - a, self.b - b) for a, b in nudges]
        )
        variance = (slopes * (self.covariance @ slopes)).sum(axis=0)
        return at(self.a, self.b), np.sqrt(np.abs(variance)) / (2 * _NUDGE)

    @property
    def formula(self) -> str:
        if self.family == NO_CURVE:
            return "0"
        return FAMILIES[self.family].hazard.format(t="age", a=f"({self.a!r})", b=f"({self.b!r})")


def rank_curves(rates: pd.DataFrame, families: Sequence[str], method: str) -> list[HazardCurve]:
    if (rates["rate"] > 0).sum() < 3:
        raise ModelError("it needs a rate above 0 at three ages or more")
    used = rates if method == "poisson" else rates[rates["rate"] > 0]
    curves = [curve for name in families if (curve := _fit_curve(name, used, method))]
    if not curves:
        raise ModelError(
            f"none of {join_names(families)} fits with a shape that is sure enough to draw"
        )
    return sorted(curves, key=lambda curve: round(curve.scatter, 12))


def _fit_curve(name: str, rates: pd.DataFrame, method: str) -> HazardCurve | None:
    family, age, rate = FAMILIES[name], rates["age"].to_numpy(), rates["rate"].to_numpy()
    is_counted, is_poisson = "exposure" in rates, method == "poisson"
    exposure = rates["exposure"].to_numpy() if is_counted else np.full(len(age), 1 / rate.mean())
    weight = exposure * rate if is_counted or is_poisson else np.ones(len(age))
    log_rate = np.log(np.where(rate > 0, rate, 1))

    def log_hazard(free: Any) -> Floats:
        return family.log_hazard(age, *family.compute_coefficients(free, age.max()))

    def residuals(logarithm: Floats) -> Floats:
        """For a Poisson fit, their squares sum to the deviance."""
        excess = logarithm - log_rate
        if not is_poisson:
            return np.sqrt(weight) * excess
        deviance = np.where(
            rate > 0, weight * (np.expm1(excess) - excess), exposure * np.exp(logarithm)
        )
        return np.where((rate > 0) & (excess < 0), -1, 1) * np.sqrt(2 * np.abs(deviance))

    level = (
        np.log(weight.sum() / exposure.sum()) if is_poisson else weight @ log_rate / weight.sum()
    )
    with np.errstate(all="ignore"):
        precise = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "max_nfev": 500}
        solution = least_squares(
            lambda free: residuals(log_hazard(free)),
            family.start(np.exp(level)),
            "3-point",
            **precise,
        )
        nudges = _NUDGE * np.eye(family.size)
        slopes = np.array([log_hazard(solution.x + n) - log_hazard(solution.x - n) for n in nudges])
        precision = exposure * np.exp(log_hazard(solution.x)) if is_poisson else weight
        information = (slopes * precision) @ slopes.T / (2 * _NUDGE) ** 2
    if (
        not (solution.success and np.isfinite(information).all())
        or np.linalg.cond(information) > 1e12
    ):
        return None
    scatter = 2 * solution.cost / (len(age) - family.size)
    # Counted cases have a known least error. Without them, only the scatter tells.
    of_free = (max(1.0, scatter) if is_counted else scatter) * np.linalg.inv(information)
    a, b = map(float, family.compute_coefficients(solution.x, age.max()))
    covariance = family.compute_covariance(solution.x, of_free, age.max())
    total = (residuals(np.full(len(age), level)) ** 2).sum()
    r2 = 1 - 2 * solution.cost / total if total > 1e-20 else 1.0
    return (
        HazardCurve(name, a, b, covariance, r2, scatter)
        if family.can_be_drawn(b, covariance[1, 1])
        else None
    )

"""The uncertainty of a fit, from the Laplace approximation or from the posterior's samples."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.fitting.curvature import Basin
from calibration.fitting.objective import Objective
from calibration.fitting.space import Space
from jaxsim.analysis.estimate import PERCENTILES
from jaxsim.arrays import Floats, special
from jaxsim.model.distributions import Z95

_CHECKED, _KEPT = 256, 2_000  # draws


@dataclass(frozen=True, eq=False)
class Spread:
    """The fitted model draws `point + factor @ normal scores`, or else one of `draws`."""

    space: Space
    basin: Basin
    draws: Floats | None = None
    is_posterior: bool = False

    @property
    def source(self) -> str:
        return "the posterior's samples" if self.is_posterior else "the Laplace approximation"

    def estimates(self) -> pd.DataFrame:
        space, point = self.space, self.basin.point
        se = np.sqrt(self.covariance().to_numpy().diagonal())
        if self.draws is not None and self.is_posterior:
            ends = np.quantile(self.draws, PERCENTILES, axis=0)
        else:
            ends = np.clip(point + np.outer([-Z95, Z95], self.basin.se), space.least, space.most)
        value, lower, upper = space.natural(np.array([point, *ends]))
        return pd.DataFrame(
            {"parameter": space.labels, "value": value, "se": se, "lower": lower, "upper": upper}
        )

    def covariance(self) -> pd.DataFrame:
        space, root = self.space, self.space.slope(self.basin.point)[:, None] * self.basin.factor
        if self.draws is not None and self.is_posterior:
            draws = space.natural(self.draws)
            root = (draws - draws.mean(axis=0)).T / np.sqrt(len(draws) - 1)
        return pd.DataFrame(root @ root.T, pd.Index(space.labels, name="parameter"), space.labels)

    def values(self) -> dict[str, pd.DataFrame]:
        """For each quantity, its keys and every value with its interval."""
        tables = {}
        for own in self.space.quantities:
            place = self.space.places[own.name]
            middle = own.basis @ self.basin.point[place]
            if self.draws is not None and self.is_posterior:
                ends = np.quantile(self.draws[:, place] @ own.basis.T, PERCENTILES, axis=0)
            else:
                se = np.linalg.norm(own.basis @ self.basin.factor[place], axis=1)
                ends = middle + np.outer([-Z95, Z95], se)
            plain = np.array([middle, *ends]) + own.held
            if own.kind == "curve":
                plain = own.lower + (own.upper - own.lower) * special(np).expit(plain)
            value, lower, upper = np.clip(plain, own.lower, own.upper)
            tables[own.name] = own.keys.assign(value=value, lower=lower, upper=upper)
        return tables


def laplace(
    objective: Objective, basin: Basin, random: np.random.Generator
) -> tuple[Spread, list[str]]:
    """And warnings, since its draws are tried on the model."""
    space, size = objective.space, len(basin.point)

    def drawn(count: int) -> tuple[Floats, Floats]:
        points = space.reflected(basin.point + random.normal(size=(count, size)) @ basin.factor.T)
        return points, objective(points).loss - basin.loss

    doubts, draws = [], None
    _, excess = drawn(_CHECKED)
    is_valid = np.isfinite(excess)
    # If the posterior were normal, the excess would be half a chi-squared.
    if is_valid.any() and (usual := np.median(excess[is_valid])) > size + 2:
        doubts.append(
            f"the normal approximation is poor: its draws lose {usual:,.0f} in log-likelihood, "
            f"where about {size / 2:.2g} is expected. Intervals from the fitted model's draws "
            "may be much too wide. Use --posterior"
        )
    if not is_valid.all():
        points, excess = drawn(_KEPT)
        draws = points[np.isfinite(excess)]
        doubts.append(
            f"{_KEPT - len(draws):,} of {_KEPT:,} draws from the normal approximation make a "
            "number of the model invalid. The fitted model draws from the others"
        )
    return Spread(space, basin, draws if draws is None or len(draws) else basin.point[None]), doubts

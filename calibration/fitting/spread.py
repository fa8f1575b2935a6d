"""The uncertainty of a fit, from the Laplace approximation or from the posterior's samples."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.fitting.curvature import Basin
from calibration.fitting.descent import Progress
from calibration.fitting.diagnostics import FEWEST_EFFECTIVE
from calibration.fitting.hamiltonian import sample_briefly
from calibration.fitting.objective import Objective
from calibration.fitting.space import Space
from jaxsim.toolkit import PERCENTILES, Z95, Floats, special

_CHECKED, _KEPT = 256, 2_000  # draws


@dataclass(frozen=True, eq=False)
class FitUncertainty:
    """The fitted model draws `point + factor @ normal scores`, or else one of `draws`."""

    space: Space
    basin: Basin
    draws: Floats | None = None
    is_posterior: bool = False

    @property
    def source(self) -> str:
        return "the posterior's samples" if self.is_posterior else "the Laplace approximation"

    def tabulate_estimates(self) -> pd.DataFrame:
        space, point = self.space, self.basin.point
        se = np.sqrt(self.tabulate_covariance().to_numpy().diagonal())
        if self.draws is not None and self.is_posterior:
            ends = np.quantile(self.draws, PERCENTILES, axis=0)
        else:
            ends = np.clip(point + np.outer([-Z95, Z95], self.basin.se), space.least, space.most)
        value, lower, upper = space.to_natural(np.array([point, *ends]))
        return pd.DataFrame(
            {"parameter": space.labels, "value": value, "se": se, "lower": lower, "upper": upper}
        )

    def tabulate_covariance(self) -> pd.DataFrame:
        space, root = (
            self.space,
            self.space.compute_slope(self.basin.point)[:, None] * self.basin.factor,
        )
        if self.draws is not None and self.is_posterior:
            draws = space.to_natural(self.draws)
            root = (draws - draws.mean(axis=0)).T / np.sqrt(len(draws) - 1)
        return pd.DataFrame(root @ root.T, pd.Index(space.labels, name="parameter"), space.labels)

    def tabulate_values(self) -> dict[str, pd.DataFrame]:
        """For each quantity, its keys and every value with its interval."""
        tables = {}
        for quantity in self.space.quantities:
            place = self.space.places[quantity.name]
            middle = quantity.basis @ self.basin.point[place]
            if self.draws is not None and self.is_posterior:
                ends = np.quantile(self.draws[:, place] @ quantity.basis.T, PERCENTILES, axis=0)
            else:
                se = np.linalg.norm(quantity.basis @ self.basin.factor[place], axis=1)
                ends = middle + np.outer([-Z95, Z95], se)
            plain = np.array([middle, *ends]) + quantity.held
            if quantity.kind == "curve":
                plain = quantity.lower + (quantity.upper - quantity.lower) * special(np).expit(
                    plain
                )
            value, lower, upper = np.clip(plain, quantity.lower, quantity.upper)
            tables[quantity.name] = quantity.keys.assign(value=value, lower=lower, upper=upper)
        return tables


def find_spread(
    objective: Objective, basin: Basin, random: np.random.Generator, progress: Progress
) -> tuple[FitUncertainty, list[str], list[str]]:
    """Draws that fit the targets, with warnings and notes. They are normal if those will do."""
    space, size = objective.space, len(basin.point)

    def draw(count: int) -> tuple[Floats, Floats]:
        """Points, and the loss of each beyond that which a normal posterior would give it."""
        scores = random.normal(size=(count, size))
        points = space.reflect(basin.point + scores @ basin.factor.T)
        return points, objective(points).loss - basin.loss - (scores**2).sum(axis=1) / 2

    _, excess = draw(_CHECKED)
    is_valid = np.isfinite(excess)
    # Between a normal posterior's draws, the loss has a standard deviation of sqrt(size / 2).
    if is_valid.mean() < 0.5 or excess[is_valid].mean() > np.sqrt(size / 2) / 2:
        return _sample_uncertainty(objective, basin, random, progress)
    if is_valid.all():
        return FitUncertainty(space, basin), [], []
    points, excess = draw(_KEPT)
    draws = points[np.isfinite(excess)]
    warning = (
        f"{_KEPT - len(draws):,} of {_KEPT:,} draws from the normal approximation make a "
        "number of the model invalid. The fitted model draws from the others"
    )
    return FitUncertainty(space, basin, draws), [warning], []


def _sample_uncertainty(
    objective: Objective, basin: Basin, random: np.random.Generator, progress: Progress
) -> tuple[FitUncertainty, list[str], list[str]]:
    from calibration.fitting.posterior import measure_mixing  # BlackJAX is slow to import

    chains, space = sample_briefly(objective, basin, random, progress), objective.space
    _, ess = measure_mixing(chains)
    note = (
        "draws from the normal approximation miss the targets, so the intervals and the fitted "
        "model's draws come from a short sample of the posterior"
    )
    warning = (
        "the fitted model's draws fit the targets, but explore the posterior only in part: the "
        f"effective sample size is {ess.min():.0f} for {space.labels[ess.argmin()]}, so "
        "intervals may be too narrow. Set fewer values free, give them priors, or use --posterior"
    )
    spread = FitUncertainty(space, basin, chains.reshape(-1, chains.shape[2]), is_posterior=True)
    return spread, [warning] if ess.min() < FEWEST_EFFECTIVE else [], [note]

"""The three estimators of the Canadian thesis.

Each turns weighted counts [stratum, age, state, to] into probabilities of the same shape, with
NaN where a state has no pair at any age.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from calibration.estimators.common import regression
from calibration.estimators.panel.pairs import Panel
from jaxsim.toolkit import Floats, Integers


def compute_shares(counts: Floats) -> Floats:
    totals = counts.sum(axis=-1, keepdims=True)
    return np.divide(counts, totals, out=np.full(counts.shape, np.nan), where=totals > 0)


def find_source_ages(counts: Floats) -> Integers:
    """For [stratum, age, state], the last age with a pair, or before the first, that one."""
    seen = counts.sum(axis=-1) > 0
    previous = np.maximum.accumulate(np.where(seen, np.arange(seen.shape[1])[:, None], -1), axis=1)
    return np.where(previous < 0, seen.argmax(axis=1, keepdims=True), previous)


def estimate_empirical(counts: Floats) -> Floats:
    return np.take_along_axis(compute_shares(counts), find_source_ages(counts)[..., None], axis=1)


def smooth_local_quadratic(counts: Floats, span: float) -> Floats:
    """Each move's observed probabilities, smoothed over age. They may lie outside 0 to 1."""
    observed, smooth = compute_shares(counts), np.full(counts.shape, np.nan)
    for stratum, state in np.ndindex(counts.shape[0], counts.shape[2]):
        shares = observed[stratum, :, state]
        if (seen := ~np.isnan(shares[:, 0])).any():
            smooth[stratum, :, state] = _build_smoother(seen.tobytes(), span) @ shares[seen]
    return smooth


def smooth_lowess(counts: Floats, span: float) -> Floats:
    bounded = np.clip(smooth_local_quadratic(counts, span), 0, 1)
    return bounded / bounded.sum(axis=-1, keepdims=True)


@lru_cache(maxsize=256)
def _build_smoother(seen: bytes, span: float) -> Floats:
    """Weights [age, observed age] of a tricube local quadratic, held level beyond the data."""
    observed = np.flatnonzero(np.frombuffer(seen, bool))
    offset = observed - np.clip(np.arange(len(seen)), observed[0], observed[-1])[:, None]
    # The farthest neighbour has no weight, and may tie with another; a quadratic needs three more.
    neighbours = max(5, int(span * len(observed) + 1e-9))
    distance = np.sort(np.abs(offset), axis=1)
    reach = distance[:, neighbours - 1] if neighbours <= len(observed) else distance[:, -1] + 1
    scaled = offset / reach[:, None]
    root_weight = np.clip(1 - np.abs(scaled) ** 3, 0, None) ** 1.5
    design = scaled[..., None] ** np.arange(min(3, len(observed)))
    return np.linalg.pinv(design * root_weight[..., None])[:, 0] * root_weight


class Multinomial:
    """The next state on age, age squared, each stratum and the current state."""

    def __init__(self, panel: Panel, counts: Floats) -> None:
        self.shape = panel.shape
        stratum, age, state = np.indices(self.shape[:3]).reshape(3, -1)
        degree = min(2, int(counts.any(axis=(0, 2, 3)).sum()) - 1)
        # Fitted on an age from -1 to 1, which keeps the equations well conditioned.
        middle, half = panel.ages.mean(), max(1, np.ptp(panel.ages) / 2)
        scaled = np.polynomial.Polynomial([-middle / half, 1 / half])
        names = ("intercept", "age", "age^2")[: degree + 1]
        terms = {name: scaled(panel.ages[age]) ** power for power, name in enumerate(names)}
        for name, stratum_level in panel.strata.build_columns(stratum).items():
            terms |= {
                f"{name} = {level}": stratum_level == level
                for level in panel.strata.levels[name][1:]
            }
        terms |= {f"state = {name}": state == n for n, name in enumerate(panel.states) if n}
        self.terms = list(terms)
        self._design = np.column_stack(list(terms.values())).astype(float)
        self._to_years = np.eye(len(terms))
        for power in range(degree + 1):
            self._to_years[: power + 1, power] = (scaled**power).coef
        self._point = regression.fit_multinomial(self._design, counts.reshape(len(age), -1))
        self.fits: list[Floats] = []  # [term, to] of each call, for age in years

    def __call__(self, counts: Floats) -> Floats:
        rows = counts.reshape(len(self._design), -1)
        fitted = regression.fit_multinomial(self._design, rows, self._point)
        self.fits.append(self._to_years @ fitted)
        return regression.predict_multinomial_shares(self._design, fitted).reshape(self.shape)


def resample_counts(
    panel: Panel, weight: Floats, resamples: int, random: np.random.Generator
) -> Iterator[Floats]:
    """A bootstrap over people, so that all the pairs of a person come and go together."""
    person, people = panel.pairs["person"].to_numpy(), panel.people
    for _ in range(resamples):
        times_drawn = np.bincount(random.integers(people, size=people), minlength=people)
        yield panel.compute_sums(weight * times_drawn[person])


def bootstrap(
    method: Callable[[Floats], Floats], point: Floats, resampled: Iterator[Floats]
) -> tuple[Floats, int]:
    """The estimates, and how many lacked a state altogether and keep its `point` estimate."""
    estimates = np.array([method(counts) for counts in resampled]).reshape(-1, *point.shape)
    lacking = np.isnan(estimates)
    return np.where(lacking, point, estimates), int(lacking.any(axis=(1, 2, 3, 4)).sum())

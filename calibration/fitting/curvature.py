"""The shape of the loss about a point: whether it is an optimum, and the Laplace covariance."""

from dataclasses import dataclass

import numpy as np

from calibration.fitting.objective import Loss
from jaxsim.toolkit import Floats, Mask

TOLERANCE = 1e-3  # the log-likelihood that may be left to gain: a twentieth of a standard error
_LENGTHS = np.array([1, 0.3, 0.1, 0.01])[:, None]


@dataclass(frozen=True, eq=False)
class Basin:
    point: Floats
    loss: float
    negative_log_likelihood: float
    left: float  # to gain, by Newton's reckoning or by a step that was tried
    better: Floats | None  # a point with a lower loss
    beyond: Floats | None  # an invalid point just downhill
    at_bound: Mask
    on_ridge: Mask  # free to move, alone or with others, at almost no cost
    factor: Floats  # lower triangular; times its transpose it is the covariance

    @property
    def is_optimum(self) -> bool:
        return self.left < TOLERANCE

    @property
    def se(self) -> Floats:
        return np.linalg.norm(self.factor, axis=1)

    def holds(self, point: Floats, loss: float) -> bool:
        is_near = np.abs(point - self.point) < self.se / 4
        return abs(loss - self.loss) < 10 * TOLERANCE and bool((is_near | self.on_ridge).all())


def examine(objective: Loss, point: Floats) -> Basin:
    """Curvature is in units of what the bounds alone tell, and counts as no less than that."""
    space, evaluation = objective.space, objective(point[None])
    unit, loss = space.unit, float(evaluation.loss[0])
    gradient, curvature = (
        evaluation.gradient[0] * unit,
        compute_hessian(objective, point) * np.outer(unit, unit),
    )
    gaps = np.array([point - space.least, space.most - point]) / unit
    at_bound = gaps.min(axis=0) * np.sqrt(np.abs(curvature.diagonal()) + gradient**2 + 1) < 0.01
    is_pressed = at_bound & np.where(gaps[0] < gaps[1], gradient > 0, gradient < 0)

    coupled = np.outer(~is_pressed, ~is_pressed) | np.eye(len(point), dtype=bool)
    strengths, axes = np.linalg.eigh(curvature * np.outer(~is_pressed, ~is_pressed))
    newton = -axes @ (axes.T @ (gradient * ~is_pressed) / np.maximum(np.abs(strengths), 1))
    # A descent can come to rest on a saddle, so the least curved direction is tried too.
    ways = np.vstack([_LENGTHS * way for way in (newton, axes[:, 0], -axes[:, 0])])
    tried = np.clip(point + unit * ways, space.least, space.most)
    gains = loss - objective(tried).loss
    invalid = np.flatnonzero(np.isinf(gains[: len(_LENGTHS)]))

    # Against a bound the posterior falls off with the slope, and not only with the curvature.
    curvature = curvature + np.diag(is_pressed * gradient**2)
    strengths, axes = np.linalg.eigh(curvature)
    if strengths[0] < -1:
        strengths, axes = np.linalg.eigh(curvature * coupled)
    factor = np.linalg.qr((axes / np.sqrt(np.maximum(strengths, 1))).T).R.T
    factor *= np.abs(factor) > 1e-9 * np.linalg.norm(factor, axis=1, keepdims=True)
    return Basin(
        point,
        loss,
        float(evaluation.negative_log_likelihood[0]),
        left=float(max(-gradient @ newton / 2, gains.max())),
        better=tried[gains.argmax()] if gains.max() > 0 else None,
        beyond=tried[invalid[-1]] if invalid.size else None,
        at_bound=at_bound,
        on_ridge=space.is_bounded & ((axes[:, strengths < 1] ** 2).sum(axis=1) > 1e-3),
        factor=unit[:, None] * factor * np.sign(factor.diagonal()),
    )


def compute_hessian(objective: Loss, point: Floats, *, roughly: bool = False) -> Floats:
    """By differences of the exact gradient, so nothing more is compiled. Rough is one-sided."""
    space = objective.space
    size = np.clip(np.abs(point), 1e-3 * np.minimum(space.width, 1), space.width)
    step = 1e-5 * np.where(space.is_bounded, size, 1.0)
    gap = np.minimum(point - space.least, space.most - point)
    step = np.clip(gap / 100, step / 100, step)
    sides = np.clip(point + np.array([np.diag(step), -np.diag(step)]), space.least, space.most)
    if roughly:
        sides = np.where((space.most - point > step)[:, None], *sides)[None]
    evaluation = objective(np.vstack([*sides, point]))
    # Where a side is lacking or invalid, the point itself stands in.
    is_valid = np.isfinite(evaluation.loss[:-1]).reshape(len(sides), -1, 1)
    rises = np.where(
        is_valid, evaluation.gradient[:-1].reshape(sides.shape) - evaluation.gradient[-1], 0
    )
    runs = (is_valid * (sides - point)).diagonal(axis1=1, axis2=2)[..., None]
    apart = np.abs(runs).sum(axis=0)
    slopes = (rises * np.sign(runs)).sum(axis=0) / np.where(apart > 0, apart, np.inf)
    return (slopes + slopes.T) / 2

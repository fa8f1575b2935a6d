"""From many starts to the distinct optima that they reach."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from calibration.fitting.curvature import TOLERANCE, Basin, compute_hessian, examine
from calibration.fitting.descent import METHODS, DescentResult, Progress
from calibration.fitting.objective import Loss
from calibration.targets.measures import Measures
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask

_FEWEST_LOOKS = 8  # at the model, before saying what it cannot do
_PLAIN_STEPS = 30
_RESTARTS = 3


@dataclass
class SearchResult:
    basin: Basin
    steps: int
    starts: int = 1  # that came here


class Starts(NamedTuple):
    points: Floats
    is_idle: Mask  # no target responds to the number, so it keeps its value


def find_valid_starts(objective: Loss, measures: Measures, random: np.random.Generator) -> Starts:
    """A start at which a probability is invalid is drawn towards a valid one until it is not."""
    space, origin = objective.space, measures.scenario.origin
    points = space.draw_starts(max(objective.width, _FEWEST_LOOKS), random)
    evaluation = objective(points)
    if np.isinf(evaluation.loss).all():
        if cause := objective.explain_invalid(points[0]):
            raise ModelError(
                f"{origin}: no start within the bounds is valid. In the first, {cause}"
            )
        measures.refuse_undefined(evaluation.defined[0])
        raise ModelError(
            f"{origin}: the loss is not finite at any start. Is an 'se' far too small?"
        )
    anchor = points[np.isfinite(evaluation.loss).argmax()]
    for pull in [0.5] * 10 + [1.0]:
        if (invalid := np.isinf(evaluation.loss)).any():
            points[invalid] = (1 - pull) * points[invalid] + pull * anchor
            evaluation = objective(points)
    measures.targets.refuse(
        (evaluation.predicted == 0).all(axis=0) & (measures.targets.table["value"] != 0),
        "the model cannot reach this target: it gives 0 whatever the free values are",
    )
    is_idle = (evaluation.gradient == 0).all(axis=0)
    if is_idle.all():
        raise ModelError(f"{origin}: no target responds smoothly to anything that is free")
    held = np.where(is_idle, points[0], points)
    points = np.where(np.isfinite(objective(held).loss)[:, None], held, points)
    return Starts(points[: objective.width], is_idle)


def descend(
    objective: Loss, points: Floats, method: str, iterations: int, progress: Progress
) -> DescentResult:
    """If L-BFGS is not through at once, it goes on in axes along which the loss curves alike."""
    space = objective.space

    def run(angles: Floats, axes: Floats, most: int, progress: Progress) -> DescentResult:
        def loss_of(moves: Floats) -> tuple[Floats, Floats]:
            values, slopes = space.from_angles(angles + moves @ axes)
            evaluation = objective(values)
            gradients = np.where(np.isfinite(evaluation.loss)[:, None], evaluation.gradient, 0.0)
            return evaluation.loss, (gradients * slopes) @ axes.T

        ends = METHODS[method](loss_of, np.zeros_like(angles), most, progress)
        return ends._replace(points=angles + ends.points @ axes)

    first = min(iterations, _PLAIN_STEPS) if method == "lbfgs" else iterations
    ends = run(space.to_angles(points), np.eye(points.shape[1]), first, progress)
    if first < iterations and ends.steps.max() == first:
        axes = _find_even_axes(objective, ends.points[ends.losses.argmin()])
        later = run(ends.points, axes, iterations - first, progress)
        ends = later._replace(steps=ends.steps + later.steps)
    return ends._replace(points=space.from_angles(ends.points)[0])


def _find_even_axes(objective: Loss, angles: Floats) -> Floats:
    """[axis, number], each as long as a standard error, and the longest about 1."""
    space = objective.space
    point, slopes = space.from_angles(angles)
    bend = (
        space.is_bounded * 2 * space.width * np.cos(2 * angles) * objective(point[None]).gradient[0]
    )
    curvature = compute_hessian(objective, point, roughly=True) * np.outer(
        slopes, slopes
    ) + np.diag(bend)
    moves = np.flatnonzero(curvature.any(axis=0))  # so that an idle number stays as it is
    strengths, vectors = np.linalg.eigh(curvature[np.ix_(moves, moves)])
    axes = np.eye(len(angles))
    axes[np.ix_(moves, moves)] = (vectors / np.sqrt(np.maximum(np.abs(strengths), 1))).T
    return axes


def search(
    objective: Loss, starts: Floats, method: str, iterations: int, progress: Progress
) -> list[SearchResult]:
    """Where the starts end, the best first. Of equals, the earlier start's comes first."""
    ends = descend(objective, starts, method, iterations, progress)
    arrivals: list[SearchResult] = []

    def joins(point: Floats, loss: float) -> bool:
        for arrival in arrivals:
            if arrival.basin.is_optimum and arrival.basin.holds(point, loss):
                arrival.starts += 1
                return True
        return False

    for start in _rank_optima(ends.losses):
        if not joins(ends.points[start], ends.losses[start]):
            arrival = _settle(objective, ends.points[start], ends.steps[start], method, iterations)
            if not joins(arrival.basin.point, arrival.basin.loss):
                arrivals.append(arrival)
    # Of ends that are as good as each other, one that passed the test is preferred.
    losses = [
        arrival.basin.loss + 2 * TOLERANCE * (not arrival.basin.is_optimum) for arrival in arrivals
    ]
    return [arrivals[number] for number in _rank_optima(np.array(losses))]


def _settle(
    objective: Loss, point: Floats, steps: int, method: str, iterations: int
) -> SearchResult:
    """A descent that stopped short, or on a saddle, goes on from a better point nearby."""
    basin = examine(objective, point)
    for _ in range(_RESTARTS):
        if basin.is_optimum or basin.better is None or steps >= iterations:
            break
        ends = descend(objective, basin.better[None], method, iterations - steps, lambda _: None)
        if not ends.losses[0] < basin.loss:
            break
        basin, steps = examine(objective, ends.points[0]), steps + ends.steps[0]
    if basin.is_optimum and basin.better is not None:
        # Newton's step gives the last digits, and is too short to change anything else.
        is_short = (np.abs(basin.better - basin.point) < basin.se / 200).all()
        basin = replace(basin, point=basin.better) if is_short else basin
    return SearchResult(basin, int(steps))


def _rank_optima(losses: Floats) -> Sequence[int]:
    order = np.argsort(np.maximum(losses, losses.min() + TOLERANCE / 10), kind="stable")
    return [int(start) for start in order if np.isfinite(losses[start])]

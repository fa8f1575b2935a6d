"""Fits the England model by gradient, beside SciPy's searches on the same compiled objective.

    python -m benchmarks.calibration [SURVEY.csv] [--patience 22]

All start from the model's own values, and must come within 0.01 of the same loss. A search that
has not got there after `patience` times as long is stopped, and its ratio is a lower bound.
"""

import argparse
import contextlib
import sys
import time
from pathlib import Path

import jax
from scipy.optimize import minimize

import jaxsim
from calibration.fitting import holdout, search
from calibration.fitting.curvature import examine
from calibration.fitting.objective import compute_losses
from calibration.fitting.problem import CalibrationProblem
from jaxsim.model import open_model

HERE = Path(__file__).resolve().parent
SURVEY = HERE.parents[1] / "shared" / "data" / "england_hse_bmi_1993_2022.csv"
SAME_LOSS = 0.01
RIVALS = {
    "L-BFGS-B, finite differences": ("L-BFGS-B", {"maxfun": 10**9, "ftol": 0, "gtol": 0}),
    "Nelder-Mead": ("Nelder-Mead", {"maxfev": 10**9, "maxiter": 10**9, "adaptive": True}),
}


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def race(loss_of, start, method, options, goal, seconds):
    """The lowest loss found, the evaluations and the seconds taken."""
    seen, began = [], time.perf_counter()

    def watched(point):
        seen.append(float(loss_of(point)))
        if seen[-1] <= goal or time.perf_counter() - began > seconds:
            raise TimeoutError
        return seen[-1]

    with contextlib.suppress(TimeoutError):
        minimize(watched, start, method=method, options=options)
    return min(seen), len(seen), time.perf_counter() - began


def main(survey, patience):
    problem = CalibrationProblem(open_model(jaxsim.load(HERE / "england")), survey, holdout=2013)
    objective, start = problem.build_objective(width=1), problem.space.given

    def descent(iterations):
        return search.descend(objective, start[None], "lbfgs", iterations, lambda _: None)

    plain = jax.jit(lambda data, point: compute_losses(objective.shape, data, point[:, None])[0][0])
    _, with_gradient = timed(lambda: descent(1))
    _, without = timed(lambda: float(plain(objective.data, start)))
    print(f"{len(start)} free values, {(~problem.held).sum()} targets")
    print(f"Compiling: {with_gradient:.1f} s with the gradient and Optax, {without:.1f} s without")

    ends, seconds = timed(lambda: descent(5_000))
    best = ends.losses[0]
    verdict = "converged" if examine(objective, ends.points[0]).is_optimum else "NOT converged"
    print(f"Optax L-BFGS: loss {best:.3f} in {seconds:.2f} s, {ends.steps[0]} steps, {verdict}")
    for name, (method, options) in RIVALS.items():
        loss, calls, taken = race(
            lambda point: plain(objective.data, point),
            *(start, method, options, best + SAME_LOSS, patience * seconds),
        )
        ratio = f"{'over ' * bool(loss > best + SAME_LOSS)}{taken / seconds:.0f} times as long"
        print(f"{name}: loss {loss:.3f} in {taken:.1f} s, {calls:,} evaluations, {ratio}")

    predicted = objective(ends.points).predicted[0]
    scores, _ = holdout.compute_scores(problem.targets, predicted, problem.held)
    for name, error in zip(scores["method"], scores["mean_absolute_error"], strict=True):
        print(f"2013 to 2019, {name}: mean absolute error {100 * error:.3f} points")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("survey", nargs="?", type=Path, default=SURVEY)
    parser.add_argument("--patience", type=float, default=22)
    arguments = parser.parse_args()
    if not arguments.survey.is_file():
        print(f"Skipped: needs the Health Survey for England's table, {arguments.survey}")
        sys.exit()
    with jax.enable_x64(True):
        main(arguments.survey, arguments.patience)

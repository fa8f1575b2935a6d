"""Recovers five known parameters of `weight-drug` through its simulation, beside Nelder-Mead.

The targets are surveys drawn from a run of two million people.
`python -m benchmarks.simulated_fit N` fits N such sets, to count how often the intervals cover.
"""

import sys
import time
import tomllib

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import calibration
import jaxsim
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.simulated import SimulatedAmounts
from jaxsim import examples
from jaxsim.engines.protocol import Sampling
from jaxsim.model import open_model

# The true value, the start and the bounds.
FREE = {
    "diabetes_rate": (0.012, 0.02, [0.002, 0.05]),
    "infarct_rate": (0.003, 0.002, [0.0005, 0.01]),
    "stroke_rate": (0.001, 0.0016, [0.0002, 0.005]),
    "death_rate": (0.002, 0.003, [0.0005, 0.006]),
    "mean_loss": (0.15, 0.11, [0.05, 0.25]),
}
SURVEYED, PEOPLE = 4_000, 100_000


def load_model(column):
    """With its baseline rates as parameters, at their true values or at the start."""
    sections = tomllib.loads(examples.get_path("weight-drug").read_text("utf-8"))
    places = {f"{name}_rate": (given, "onset") for name, given in sections["conditions"].items()}
    for name, (section, key) in (
        places | {"death_rate": (sections["rates"], "Alive -> Dead")}
    ).items():
        section[key] = section[key].replace(str(FREE[name][0]), name, 1)
    sections["parameters"] |= {name: values[column] for name, values in FREE.items()}
    return jaxsim.load(sections | {"calibration": {"free": {n: x[2] for n, x in FREE.items()}}})


def predict_targets(people):
    shares = [("prevalence", name) for name in ("diabetes", "infarct", "stroke")] + [
        ("survival", "")
    ]
    rows = [
        ("base", cycle, *share, SURVEYED, None) for cycle in (20, 35, 50, 65) for share in shares
    ]
    rows += [("drug", cycle, "mean_lost", "", None, 0.002) for cycle in (1, 3)]
    table = pd.DataFrame(rows, columns=["scenario", "cycle", "measure", "state", "n", "se"])
    truth = calibration.validate(load_model(0), table.assign(value=0.1), people=people, seed=99)
    return table.assign(value=truth.validation.predicted)


def survey(truth, seed):
    random, is_share = np.random.default_rng(seed), truth.n.notna()
    counted = random.binomial(SURVEYED, truth.value) / SURVEYED
    return truth.assign(value=np.where(is_share, counted, random.normal(truth.value, 0.002)))


def run_nelder_mead(targets, best):
    """The lives until it is as near to the best log-likelihood as one standard error is."""
    problem = CalibrationProblem(open_model(load_model(1)), targets, None)
    simulation = SimulatedAmounts(problem, Sampling(PEOPLE, takes_census=False))
    simulation.simulator.smooth_inputs = frozenset()  # it needs no slopes

    def measure(point):
        amounts = simulation.simulate(point)[..., None]
        predicted, _ = problem.measures.ratios.evaluate(np, amounts)
        return problem.likelihood.compute_negative_log_likelihood(np, amounts, predicted).item()

    def stop(intermediate_result):
        if intermediate_result.fun < goal:
            raise StopIteration

    goal, simulation.lives = measure(best) + 0.5, 0
    bounds = [values[2] for values in FREE.values()]
    ended = minimize(
        measure,
        problem.space.given,
        method="Nelder-Mead",
        bounds=bounds,
        callback=stop,
        options={"maxfev": 600, "xatol": 0, "fatol": 0},
    )
    return simulation.lives, ended.fun < goal


def main(sets=1):
    truth, true = predict_targets(2_000_000), np.array([values[0] for values in FREE.values()])
    covered = []
    for seed in range(sets):
        targets, began = survey(truth, seed), time.perf_counter()
        fit = calibration.calibrate(load_model(1), targets, people=PEOPLE, seed=seed + 1)
        covered.append((fit.estimates.lower < true) & (true < fit.estimates.upper))
        print(f"{time.perf_counter() - began:.0f} s, converged: {fit.converged}. {fit.notes[-1]}")
        if seed == 0:
            print(fit.estimates.assign(true=true).to_string(index=False))
            lives, arrived = run_nelder_mead(targets, fit.estimates.value.to_numpy())
            print(
                f"Nelder-Mead: {lives:,} lives, and it "
                f"{'arrived' if arrived else 'had not arrived'}"
            )
    print(f"{np.sum(covered)} of {np.size(covered)} intervals cover the true value")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

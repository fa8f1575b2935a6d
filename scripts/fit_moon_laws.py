"""Fits the laws that stand in for MOON's life table and cost table in the bundled model.

    python scripts/fit_moon_laws.py ../shared/models/moon

The folder holds `life_table.csv` (sex, age, qx) and `costs.csv` (sex, state, age, cost, se).
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

EXAMPLE = Path(__file__).parents[1] / "jaxsim" / "examples" / "moon"
# The first guess and the bounds of each coefficient.
COEFFICIENTS = {
    **{"a": (3e-4, 1e-5, 1e-2), "c": (0.1, 0.05, 0.5)},
    **{"d": (3e-4, 0, 1e-2), "e": (8, 2, 30), "f": (23, 15, 35)},
    **{f"g{power}": (guess, -20, 20) for power, guess in enumerate((-6, 3, 0, 0, 0))},
}


def heligman_pollard(age, a, c, d, e, f, *g):
    """Childhood, the accident hump and old age, whose log odds may bend."""
    ageing = np.exp(np.polynomial.polynomial.polyval((age - 50) / 30, g))
    odds = a ** (age**c) + d * np.exp(-e * np.log(age / f) ** 2) + ageing
    return odds / (1 + odds)


def fit_mortality(table):
    """Least squares on the roots of the deaths at each age, and on the survival curve."""
    age, qx = table.age.to_numpy(float), table.qx.to_numpy()
    alive = np.cumprod(1 - qx)

    def misfit(coefficients):
        fitted = heligman_pollard(age, *coefficients)
        deaths = np.sqrt(alive) * (np.sqrt(fitted) - np.sqrt(qx))
        return np.concatenate([deaths, np.cumprod(1 - fitted) - alive])

    guess, *bounds = np.array(list(COEFFICIENTS.values())).T
    return pd.Series(least_squares(misfit, guess, bounds=bounds, x_scale="jac").x, COEFFICIENTS)


def fit_costs(table):
    adults = table[table.age.between(20, 80)]
    x = (adults.age - 50) / 30
    fits = [
        np.polynomial.polynomial.polyfit(x, np.log(adults[column]), 2) for column in ("cost", "se")
    ]
    return pd.Series(np.concatenate(fits), ["m0", "m1", "m2", "s0", "s1", "s2"])


def main(folder):
    life, costs = (pd.read_csv(folder / name) for name in ("life_table.csv", "costs.csv"))
    laws = {
        "mortality_law.csv": life.groupby("sex")[["age", "qx"]].apply(fit_mortality),
        "cost_laws.csv": costs.groupby(["sex", "state"], sort=False)[["age", "cost", "se"]].apply(
            fit_costs
        ),
    }
    for name, law in laws.items():
        law.to_csv(EXAMPLE / name, float_format="%.7g", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""The tensor cohort: as diseases are added, and on the bundled disease models."""

from functools import partial

import jaxsim
from benchmarks.timing import seconds, side_by_side


def grow(diseases, *, is_linked=False):
    """Each linked disease raises the next."""
    conditions = {
        f"c{n}": {
            "onset": 0.002 * (n + 1),
            "ratio": "1.2 ^ (bmi / 5)" + f" * if(c{n - 1}, 2, 1)" * (is_linked and n > 0),
            "mortality": 0.03,
            "cost": 100 + n,
            "disutility": 0.05,
        }
        for n in range(diseases)
    }
    bmi = {
        "groups": ["healthy", "obese"],
        "bounds": [19, 30, 45],
        "share": {"healthy": 0.7, "obese": 0.3},
        "bins": 20,
    }
    sections = {
        "states": ["Alive", "Dead"],
        "dead": ["Dead"],
        "start": {"Alive": 1},
        "conditions": conditions,
    }
    sections |= {
        "time": {"cycles": 30, "moves": "several"},
        "population": {"ages": [20, 99]},
        "risk_factors": {"bmi": bmi},
    }
    outcomes = {"cost": {}, "qaly": {"state": {"Alive": "1 - disutility_product"}}}
    return jaxsim.load(
        sections | {"rates": {"Alive -> Dead": "0.0001 * exp(0.08 * age)"}, "outcomes": outcomes}
    )


def main():
    models = {
        "1 disease": grow(1),
        "12 independent": grow(12),
        "10 linked": grow(10, is_linked=True),
    }
    side_by_side(
        "80 ages, 20 bins, 30 cycles",
        "hundredths of a run",
        {n: (100, partial(jaxsim.run, m)) for n, m in models.items()},
    )
    for name in ("foresight", "cardiovascular", "england"):
        print(f"{name}: {seconds(partial(jaxsim.run, jaxsim.load(name))):.1f} s")


if __name__ == "__main__":
    main()

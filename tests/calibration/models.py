"""Small models with known answers. Tests share them, since each new shape must be compiled."""

import numpy as np
import pandas as pd

CYCLES = (2, 5, 10)


def chain(free=None, **parameters):
    """Well to Ill to Worse, and back from Ill."""
    return {
        "states": ["Well", "Ill", "Worse"],
        "groups": {"sick": ["Ill", "Worse"]},
        "time": {"cycles": 10},
        "start": {"Well": 1},
        "parameters": {"onset": 0.1, "decline": 0.1, "cure": 0.05, **parameters},
        "transitions": {"Well -> Ill": "onset", "Ill -> Worse": "decline", "Ill -> Well": "cure"},
        "calibration": {"free": free or {"onset": [0, 0.8], "decline": [0, 0.8]}},
    }


def chain_shares(onset, decline, cycle, cure=0.05):
    matrix = [[1 - onset, onset, 0], [cure, 1 - cure - decline, decline], [0, 0, 1]]
    return np.linalg.matrix_power(matrix, cycle)[0]


def chain_survey(onset=0.15, decline=0.2, n=500, random=None):
    """Without `random`, the very shares that are expected."""
    rows = []
    for cycle in CYCLES:
        shares = chain_shares(onset, decline, cycle)
        shares = shares if random is None else random.multinomial(n, shares) / n
        rows += [(cycle, *pair, n) for pair in zip(["Well", "Ill", "Worse"], shares, strict=True)]
    return pd.DataFrame(rows, columns=["cycle", "state", "value", "n"])


def town(**changes):
    """A population whose older people are more, and heavier."""
    return {
        "states": ["Lean", "Heavy", "Dead"],
        "dead": ["Dead"],
        "strata": {"sex": ["female", "male"]},
        "time": {"start_year": 2000, "cycles": 6},
        "population": {"ages": [20, 39], "size": "100 * age", "entrants": 2000},
        "start": {"Lean": "rest", "Heavy": "age / 100"},
        "parameters": {"gain": 0.05, "risk": 2},
        "formulas": {"hazard": "if(state == 'Heavy', risk, 1)"},
        "transitions": {
            "Lean -> Heavy": "gain",
            "Heavy -> Lean": 0.02,
            "* -> Dead": "age / 2000 * hazard / average(hazard)",
        },
        "outcomes": {"cost": {"state": {"Heavy": 10}}},
        **changes,
    }

"""Keeps later targets out of a fit, and scores their forecast beside two that need no model."""

import numpy as np
import pandas as pd

from calibration.targets.table import Targets
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask

METHODS = {"predicted": "model", "last": "last survey", "last_three": "mean of last three surveys"}


def _choose_clock(targets: Targets) -> str:
    return "year" if "year" in targets.clocks else "cycle"


def select_held_out(targets: Targets, first: float | None) -> Mask:
    """The targets from the year `first` on. Where they have no years, it is a cycle."""
    table, clock = targets.table, _choose_clock(targets)
    if first is None:
        return np.zeros(len(table), bool)
    dates = "a year" if clock == "year" else "a year, or every one a cycle"
    targets.refuse(table[clock].eq(""), f"to hold some out, every target needs {dates}")
    lower, upper = table[f"{clock}_lower"], table[f"{clock}_upper"]
    targets.refuse(
        (lower < first) & (upper > first), f"this target lies on both sides of holdout {first:g}"
    )
    held = (lower >= first).to_numpy()
    if held.all() or not held.any():
        lacking = "fit" if held.all() else "forecast"
        raise ModelError(
            f"{targets.origin}: holdout {first:g} leaves nothing to {lacking}: "
            f"it is the first {clock} held out, and the targets run from {lower.min():g} to "
            f"{lower.max():g}"
        )
    return held


def compute_scores(
    targets: Targets, predicted: Floats, held: Mask
) -> tuple[pd.DataFrame, list[str]]:
    """The errors of each method by measure, on the targets that all of them can forecast."""
    table = targets.table.assign(predicted=predicted)
    keys = [*targets.qualifiers, *targets.strata, "age_lower", "age_upper", "measure", "state"]
    table["series"] = table.groupby(keys, dropna=False).ngroup()
    past = table[~held].sort_values(f"{_choose_clock(targets)}_lower", kind="stable")
    future = table[held]
    for name, count in (("last", 1), ("last_three", 3)):
        means = past.groupby("series").tail(count).groupby("series")["value"].mean()
        future = future.assign(**{name: future["series"].map(means)})
    is_new = future["last"].isna()
    notes = []
    if is_new.any() and not is_new.all():
        future = future[~is_new]
        notes.append(f"{is_new.sum()} held-out targets have no earlier survey, and are not scored")
    rows = [
        (measure, method, len(rows), (rows[column] - rows["value"]).abs().mean())
        for measure, rows in future.groupby("measure", sort=False)
        for column, method in METHODS.items()
    ]
    columns = ["measure", "method", "targets", "mean_absolute_error"]
    return pd.DataFrame(rows, columns=columns), notes

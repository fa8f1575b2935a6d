"""The sections of the small model that comes with each estimate, and the tables behind them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common.strata import Strata
from jaxsim import ModelError, load
from jaxsim.toolkit import Floats, limits, locate_errors

COVARIANCE = {
    "columns": ["a", "b"],
    "dist": "normal",
    "cov": [["var_a", "cov_ab"], ["cov_ab", "var_b"]],
}


class ModelFile:
    """A model file in the making."""

    def __init__(
        self,
        name: str,
        states: Sequence[str],
        strata: Strata,
        groups: Mapping[str, Sequence[str]] | None = None,
        dead: Sequence[str] = (),
    ) -> None:
        self.states, self.strata = list(states), strata
        self._sections: dict[str, Any] = {
            "name": name,
            "states": [*states, *dead],
            "dead": list(dead),
            "groups": dict(groups or {}),
            "strata": {key: list(levels) for key, levels in strata.levels.items()},
            **{key: {} for key in ("time", "population", "start", "parameters", "tables")},
            **{key: {} for key in ("formulas", "transitions", "outcomes")},
        }
        # Names that a model cannot have are refused now, and not when it is run.
        trial = {"time": {"cycles": 1}, "start": {self.states[0]: 1}, "dead": list(dead)}
        load(self.sections | trial)

    def __getitem__(self, section: str) -> Any:
        return self._sections[section]

    @property
    def sections(self) -> dict[str, Any]:
        named = {*self["parameters"], *self["tables"], *self["formulas"]}
        for name in named & self.strata.levels.keys():
            raise ModelError(f"the model needs the name '{name}', so rename that stratum")
        return {name: section for name, section in self._sections.items() if section}

    def add_table(self, name: str, file: str, keys: Sequence[str], **more: Any) -> None:
        keys = [*self.strata.levels, *keys]
        self["tables"][name] = {"file": f"{file}.csv", "keys": keys, **more}

    def add_cohort(self, start_age: float, end_age: float, cycle_years: float) -> None:
        """Cycles start at every age from `start_age` to just under `end_age`."""
        cycles = int(np.ceil((end_age - start_age) / cycle_years - 1e-9))
        limits.refuse_above(limits.CYCLES, cycles, "cycles")
        self["time"].update(start_age=_tidy(start_age), cycles=cycles)
        self["time"].update(cycle_years=_tidy(cycle_years))

    def start(self, formula: str) -> None:
        self["start"].update(dict.fromkeys(self.states, formula))

    def start_from(self, shares: Floats, people: Floats) -> pd.DataFrame:
        """`start.csv`, from shares [stratum, state] and the effective size of each sample."""
        drawn = {"column": "share", "dist": "dirichlet", "count": "count", "over": "state"}
        self.add_table("initial", "start", ["state"], uncertain=[drawn])
        self.start("initial.share")
        counts = shares * people[:, None]
        return self.strata.build_table({"state": self.states}, share=shares, count=counts)

    def add_resampled(
        self, table: str, column: str, resamples: int, file: str = "resamples"
    ) -> str:
        """A formula that reads a column, and in each draw one whole resample of it instead.

        Rows drawn one by one would lose how their errors go together, and intervals summed over
        a lifetime would be far too narrow.
        """
        self["parameters"]["resample"] = {
            "value": 0,
            "dist": "uniform",
            "range": [0, resamples],
            "note": "0 reads the estimate itself. Each draw reads one of its resamples.",
        }
        keys = ["resample", *self["tables"][table]["keys"]]
        self["tables"][f"{table}_resampled"] = {"file": f"{file}.csv", "keys": keys}
        return f"if(resample == 0, {table}.{column}, {table}_resampled.{column})"

    def add_years_in(self, states: Sequence[str]) -> None:
        self["outcomes"].update({f"years {state}": {"state": {state: 1}} for state in states})


def _tidy(number: float) -> float:
    return int(number) if float(number).is_integer() else float(number)


def refuse_large_resamples(rows: int) -> None:
    with locate_errors("resamples (give fewer)"):
        limits.refuse_above(limits.TABLE_ROWS, rows, "rows in the table of resamples")


def tabulate_resampled_moves(strata: Strata, axes: Mapping[str, Any], p: Floats) -> pd.DataFrame:
    """Moves only, since a model reads no more. A state that nobody leaves keeps its one row."""
    stays = np.eye(p.shape[-1], dtype=bool)
    moves = (p > 0) & ~stays
    kept = moves | (stays & ~moves.any(axis=-1, keepdims=True))
    keys = {"resample": range(len(p)), **axes}  # from 0, so that a draw falls in one of them
    return strata.build_table(keys, kept.swapaxes(0, 1), p=p.swapaxes(0, 1))


def format_age_label(lower: float, upper: float) -> str:
    """The band [lower, upper) as a model reads it. A spreadsheet would make a date of `5-9`."""
    if upper == np.inf:
        return f"{lower:g}+"
    if upper == lower + 1:
        return f"{lower:g}"
    is_plain = lower % 1 == 0 and upper % 1 == 0 and lower > 12
    return f"{lower:g}-{upper - 1:g}" if is_plain else f"[{lower:g},{upper:g})"

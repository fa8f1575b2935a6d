"""The strata of an estimate, and long tables from arrays by stratum."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsim import ModelError


@dataclass(frozen=True)
class Strata:
    """Every combination of levels, numbered from 0. Without strata there is one."""

    levels: Mapping[str, Sequence[str]]

    def __len__(self) -> int:
        return math.prod(map(len, self.levels.values()))

    @property
    def combinations(self) -> list[tuple[str, ...]]:
        return list(itertools.product(*self.levels.values()))

    @property
    def labels(self) -> list[str]:
        return [", ".join(combination) for combination in self.combinations]

    def index_rows(self, stratum: int) -> str:
        """For a message: ` for sex = F`, or nothing."""
        levels = map("{} = {}".format, self.levels, self.combinations[stratum])
        return f" for {', '.join(levels)}" if self.levels else ""

    def build_columns(self, strata: Any) -> dict[str, Any]:
        """The levels of some strata, by their numbers, as the first columns of a table."""
        table = np.array(self.combinations, dtype=object).reshape(len(self), len(self.levels))
        return {name: table[strata, position] for position, name in enumerate(self.levels)}

    def build_table(
        self, axes: Mapping[str, Any], kept: Any = True, /, **values: Any
    ) -> pd.DataFrame:
        """The `kept` cells of arrays with an axis for the stratum and then one for each key."""
        shape = (len(self), *map(len, axes.values()))
        stratum, *positions = where = np.nonzero(np.broadcast_to(kept, shape))
        keys = {n: np.asarray(axes[n])[at] for n, at in zip(axes, positions, strict=True)}
        cells = {name: np.broadcast_to(value, shape)[where] for name, value in values.items()}
        if clashes := self.levels.keys() & {*keys, *cells}:
            raise ModelError(f"the stratum '{min(clashes)}' has the name of a column of results")
        return pd.DataFrame({**self.build_columns(stratum), **keys, **cells})

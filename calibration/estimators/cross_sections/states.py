"""Joint states: every combination of the levels of some variables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import Integers, Mask, join_names, limits, quote, unknown
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import open_model

if TYPE_CHECKING:
    from jaxsim import Result


@dataclass(frozen=True, eq=False)
class CrossedStates:
    variables: Mapping[str, Sequence[str]]  # the levels of each, in order

    def __post_init__(self) -> None:
        limits.refuse_above(limits.STATES - 1, math.prod(self.shape), "joint states")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.variables.values()))

    @cached_property
    def names(self) -> list[str]:
        return [" & ".join(levels) for levels in itertools.product(*self.variables.values())]

    @cached_property
    def codes(self) -> Integers:
        """[state, variable]: the number of the level."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @cached_property
    def levels(self) -> dict[str, Mask]:
        """The states of each `variable=level`."""
        return {
            f"{variable}={level}": self.codes[:, position] == code
            for position, (variable, levels) in enumerate(self.variables.items())
            for code, level in enumerate(levels)
        }

    @property
    def groups(self) -> dict[str, list[str]]:
        return {
            name: [*itertools.compress(self.names, level)] for name, level in self.levels.items()
        }

    def members(self, name: str) -> Mask:
        """The states that `*`, a state, `variable=level` or just a level stands for."""
        if name.strip() == "*":
            return np.ones(len(self.names), bool)
        if normalise_label(name) in (states := [*map(normalise_label, self.names)]):
            return np.arange(len(states)) == states.index(normalise_label(name))
        wanted = "=".join(map(normalise_label, name.split("=", 1)))
        matches = [
            level
            for level in self.levels
            if wanted in (normalise_label(level), normalise_label(level.split("=", 1)[1]))
        ]
        if len(matches) > 1:
            raise ModelError(f"{quote(name)} could be any of {join_names(matches)}")
        if not matches:
            raise unknown("level", name.strip(), self.levels)
        return self.levels[matches[0]]


def by_variable(result: "Result") -> pd.DataFrame:
    """Sum the trace of a model of joint states into each level of each variable.

    Args:
        result: A run of a model whose groups have names such as `smoking=never`, as
            `estimate_cross_sections` writes them.

    Returns:
        The trace with a row for each `variable` and `level` in place of each state.

    Raises:
        ModelError: The model has no such groups.

    Example:
        >>> records = [(25, 22, 0), (25, 22, 1), (35, 22, 0), (35, 33, 1)]
        >>> data = pd.DataFrame(records, columns=["age", "bmi", "smoker"])
        >>> variables = {"bmi": [30], "smoker": {0: "no", 1: "yes"}}
        >>> estimate = calibration.estimate_cross_sections(
        ...     data, variables=variables, age_bands=[20, 30, 40], resamples=0
        ... )
        >>> sorted(set(calibration.by_variable(jaxsim.run(estimate.model)).variable))
        ['bmi', 'smoker']
    """
    groups = open_model(result.model).in_cycles[BASE].states.groups
    rows = [
        (*name.split("=", 1), s) for name, group in groups.items() if "=" in name for s in group
    ]
    if not rows:
        raise ModelError("the model has no groups with names such as 'smoking=never'")
    keys = list(itertools.takewhile("state".__ne__, result.trace.columns))
    levels = pd.DataFrame(rows, columns=["variable", "level", "state"])
    joined = levels.merge(result.trace.astype({"state": str}), on="state")
    by_level = joined.groupby([*keys, "variable", "level"], sort=False, observed=True)
    return by_level[["people", "prevalence"]].sum(min_count=1).reset_index()

"""Outcomes per person at each level of each attribute, or of each column of the records."""

import numpy as np
import pandas as pd

from jaxsim.arrays import Floats
from jaxsim.results.columns import build_long_table, build_text_column
from jaxsim.results.frames import DISCOUNTED
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.results.statistic import Statistic, compute_errors_of_mean


def tabulate_subgroups(result: ScenarioResult, comparator: ScenarioResult) -> pd.DataFrame | None:
    """With the paired difference from the same subgroup in `comparator`."""
    if not result.subgroups:
        return None
    (people, estimate), groups = estimate_subgroups(result), result.scenario.declared.subgroups
    columns = {
        "attribute": build_text_column(
            [name for name, levels in groups.items() for _ in levels], 3
        ),
        "level": build_text_column([level for levels in groups.values() for level in levels], 3),
        "outcome": build_text_column(list(result.scenario.outcomes), 2),
        "discounted": build_text_column(DISCOUNTED, 1),
        "people": people,
    }
    difference = Statistic(np.full((1, 1, 1), np.nan))
    if comparator.subgroups and comparator.scenario.declared.subgroups == groups:
        known = list(comparator.scenario.outcomes)
        positions = [known.index(n) if n in known else -1 for n in result.scenario.outcomes]
        lacking = np.where(np.array(positions) < 0, np.nan, 0.0)[None, :, None, None]
        difference = estimate - estimate_subgroups(comparator)[1].map(
            lambda x: x[:, positions] + lacking
        )
    differences = {
        "difference" if n == "value" else f"difference_{n}": x
        for n, x in difference.list_columns().items()
    }
    return build_long_table(columns | estimate.list_columns() | differences)


def estimate_subgroups(result: ScenarioResult) -> tuple[Floats, Statistic]:
    """Under draws the spread is theirs, and otherwise that of the batches of simulated people."""
    assert result.subgroups
    people, sums = result.subgroups
    people, is_drawn = people[:, None, None], result.per_person.draws is not None
    people, sums = (x.sum(axis=-2) if is_drawn else x[..., 0] for x in (people, sums))
    size = np.where(people.any(axis=-1), people.mean(axis=-1), np.nan)
    value = sums.mean(axis=-1) / size
    if is_drawn:
        return people.mean(axis=-1), Statistic(value, sums / np.where(people > 0, people, np.nan))
    errors = None
    if people.shape[-1] > 1:
        errors = compute_errors_of_mean(sums - value[..., None] * people) / size[..., None]
    return people.sum(axis=-1), Statistic(value, errors=errors, paired=errors)

"""The mean and the percentiles of each variable among the living, row by row."""

import numpy as np
import pandas as pd

from jaxsim.arrays import Floats
from jaxsim.engines.protocol import PatientHistories
from jaxsim.process.variables import STATE
from jaxsim.results.columns import (
    build_date_columns,
    build_level_columns,
    build_long_table,
    build_text_column,
    list_groups,
)
from jaxsim.results.disease_measures import pool_strata
from jaxsim.results.scenario_result import ScenarioResult

PERCENTILES_OF_VARIABLES = {"p2.5": 0.025, "p25": 0.25, "median": 0.5, "p75": 0.75, "p97.5": 0.975}


def tabulate_variables(result: ScenarioResult, sample: PatientHistories) -> pd.DataFrame:
    """The mean is everyone's, and the percentiles are those of a `sample`."""
    scenario, timeline = result.scenario, result.scenario.timeline
    assert result.variables is not None
    sums = pool_strata(scenario, result.variables.swapaxes(0, 1))
    names = [name for name, variable in scenario.numbers.items() if variable.is_shown]
    is_alive, stratum = (
        np.isin(sample.rows[STATE], scenario.states.living),
        timeline.stratum[sample.cohort],
    )
    weight = sample.weight.T[sample.cohort] * is_alive
    groups = [stratum == number for number in range(len(timeline.combinations))]
    groups += [np.ones(len(stratum), bool)] * bool(timeline.strata)
    percentiles = np.array(
        [[_find_percentiles(sample.rows[n][g], weight[g]) for n in names] for g in groups]
    )
    columns = build_level_columns(timeline, list_groups(timeline), 3) | build_date_columns(
        timeline, 2
    )
    columns |= {"variable": build_text_column(names, 1), "people": sums[..., -1:]}
    columns |= {"mean": sums[..., :-1] / np.where(sums[..., -1:] > 0, sums[..., -1:], np.nan)}
    return build_long_table(
        columns
        | dict(zip(PERCENTILES_OF_VARIABLES, percentiles.transpose(2, 0, 3, 1), strict=True))
    )


def _find_percentiles(values: Floats, weight: Floats) -> Floats:
    """[percentile, row], from [person, row]: the least value with that share at or below it."""
    levels, percentiles = np.array(list(PERCENTILES_OF_VARIABLES.values())), []
    for in_row, weights in zip(
        np.ascontiguousarray(values.T), np.ascontiguousarray(weight.T), strict=True
    ):
        in_row, weights = in_row[weights > 0], weights[weights > 0]
        if not len(in_row):
            percentiles.append(np.nan * levels)
        elif weights.min() == weights.max():  # a plain sort is several times quicker
            percentiles.append(np.sort(in_row)[np.ceil(levels * len(in_row)).astype(int) - 1])
        else:
            percentiles.append(np.quantile(in_row, levels, weights=weights, method="inverted_cdf"))
    return np.array(percentiles, float).T

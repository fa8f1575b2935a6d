"""The tables of a fit, beside its estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.fitting import likelihood
from calibration.fitting.problem import Problem
from calibration.fitting.search import Arrival
from calibration.fitting.spread import Spread
from calibration.targets.table import ALL
from jaxsim.arrays import Floats


def comparison(problem: Problem, predicted: Floats) -> pd.DataFrame:
    table, years = problem.targets.table, problem.measures.cycle_years
    errors = pd.Series(likelihood.standard_errors(table, predicted, years))
    return problem.targets.written().assign(
        predicted=predicted,
        residual=(table["value"] - predicted) / errors.where(errors > 0),
        held_out=np.where(problem.held, "yes", "no"),
    )


def optima(problem: Problem, arrivals: Sequence[Arrival]) -> pd.DataFrame:
    """A row for each place where starts ended, and each free value."""
    space = problem.space
    parts = [
        pd.DataFrame(
            {
                "optimum": number,
                "converged": "yes" if own.basin.is_optimum else "no",
                "starts": own.starts,
                "iterations": own.steps,
                "log_likelihood": problem.likelihood.most - own.basin.misfit,
                "log_posterior": problem.likelihood.most - own.basin.loss,
                "parameter": space.labels,
                "value": space.natural(own.basin.point),
            }
        )
        for number, own in enumerate(arrivals, start=1)
    ]
    return pd.concat(parts, ignore_index=True)


def samples(spread: Spread, each: int) -> pd.DataFrame:
    assert spread.draws is not None
    chain, number = np.divmod(np.arange(len(spread.draws)), each)
    values = pd.DataFrame(spread.space.natural(spread.draws), columns=spread.space.labels)
    return pd.concat([pd.DataFrame({"chain": chain + 1, "sample": number + 1}), values], axis=1)


def curves(spread: Spread) -> pd.DataFrame | None:
    """Each curve wherever the model reads it. A curve's keys are its strata and then its clock."""
    values, parts, strata = spread.values(), [], dict[str, str]()
    for own in (own for own in spread.space.quantities if own.kind == "curve"):
        *by, over = own.keys.columns
        strata |= dict.fromkeys(by, ALL)
        parts.append(values[own.name].rename(columns={over: "at"}))
        parts[-1] = parts[-1].assign(parameter=own.name, over=over)
    if not parts:
        return None
    columns = ["parameter", *strata, "over", "at", "value", "lower", "upper"]
    return pd.concat(parts, ignore_index=True).fillna(strata)[columns]

"""The tables of a fit, beside its estimates."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.fitting import likelihood
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.search import SearchResult
from calibration.fitting.spread import FitUncertainty
from calibration.targets.table import ALL
from jaxsim.toolkit import Floats


def tabulate_comparison(problem: CalibrationProblem, predicted: Floats) -> pd.DataFrame:
    table, years = problem.targets.table, problem.measures.cycle_years
    errors = pd.Series(likelihood.compute_standard_errors(table, predicted, years))
    return problem.targets.tabulate_as_given().assign(
        predicted=predicted,
        residual=(table["value"] - predicted) / errors.where(errors > 0),
        held_out=np.where(problem.held, "yes", "no"),
    )


def tabulate_optima(problem: CalibrationProblem, arrivals: Sequence[SearchResult]) -> pd.DataFrame:
    """A row for each place where starts ended, and each free value."""
    space = problem.space
    parts = [
        pd.DataFrame(
            {
                "optimum": number,
                "converged": "yes" if arrival.basin.is_optimum else "no",
                "starts": arrival.starts,
                "iterations": arrival.steps,
                "log_likelihood": problem.likelihood.most - arrival.basin.negative_log_likelihood,
                "log_posterior": problem.likelihood.most - arrival.basin.loss,
                "parameter": space.labels,
                "value": space.to_natural(arrival.basin.point),
            }
        )
        for number, arrival in enumerate(arrivals, start=1)
    ]
    return pd.concat(parts, ignore_index=True)


def tabulate_samples(spread: FitUncertainty, each: int) -> pd.DataFrame:
    assert spread.draws is not None
    chain, number = np.divmod(np.arange(len(spread.draws)), each)
    values = pd.DataFrame(spread.space.to_natural(spread.draws), columns=spread.space.labels)
    return pd.concat([pd.DataFrame({"chain": chain + 1, "sample": number + 1}), values], axis=1)


def tabulate_curves(spread: FitUncertainty) -> pd.DataFrame | None:
    """Each curve wherever the model reads it. A curve's keys are its strata and then its clock."""
    values, parts, strata = spread.tabulate_values(), [], dict[str, str]()
    for curve in (quantity for quantity in spread.space.quantities if quantity.kind == "curve"):
        *by, over = curve.keys.columns
        strata |= dict.fromkeys(by, ALL)
        parts.append(values[curve.name].rename(columns={over: "at"}))
        parts[-1] = parts[-1].assign(parameter=curve.name, over=over)
    if not parts:
        return None
    columns = ["parameter", *strata, "over", "at", "value", "lower", "upper"]
    return pd.concat(parts, ignore_index=True).fillna(strata)[columns]

"""What the terminal and the report show of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from calibration.figures import label_series, plot_lines_and_points
from calibration.targets.figures import plot_overlay, plot_residuals
from calibration.targets.table import ALL

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

_MOST_COMPARED = 4  # values, between optima


def describe_verdict(record: Mapping[str, Any], values: int, targets: int, arrived: int) -> str:
    method = {"lbfgs": "L-BFGS", "adam": "Adam"}[record["options"]["method"]]
    return (
        f"{'Converged' if record['converged'] else 'DID NOT CONVERGE'}: {values:,} free "
        f"value{'s' * (values > 1)}, {targets:,} target{'s' * int(targets > 1)}. "
        f"{method} ended here from {arrived} of {record['options']['starts']} starts. "
        f"Log-likelihood {record['log_likelihood']:,.4f}, deviance {record['deviance']:,.1f} on "
        f"{record['degrees_of_freedom']:,.0f} degrees of freedom."
    )


def list_shown_tables(
    estimates: pd.DataFrame, source: str, optima: pd.DataFrame, holdout: pd.DataFrame | None
) -> dict[str, pd.DataFrame]:
    tables = {f"The best fit, with 95% intervals from {source}": estimates}
    if len(separate := _place_side_by_side(optima, estimates)) > 1:
        tables[f"{len(separate)} separate optima"] = separate
    if holdout is not None:
        tables["Errors on the targets held out (for prevalence, 0.01 is one point)"] = holdout
    return tables


def list_plots(compared: pd.DataFrame, curves: pd.DataFrame | None) -> list["Plot"]:
    made = [plot_overlay("fit", compared), plot_residuals(compared)]
    return made if curves is None else [*made, _plot_curves(curves)]


def _place_side_by_side(optima: pd.DataFrame, estimates: pd.DataFrame) -> pd.DataFrame:
    """A row for each optimum, with the values that differ most between them."""
    optima = optima[optima["converged"].eq("yes")]
    values = optima.pivot(index="optimum", columns="parameter", values="value")
    se = estimates.set_index("parameter")["se"]
    apart = ((values.max() - values.min()) / se).dropna().nlargest(_MOST_COMPARED).index
    facts = optima.groupby("optimum")[["starts", "log_likelihood"]].first()
    table = pd.concat([facts, values[[name for name in se.index if name in apart]]], axis=1)
    return table.reset_index(allow_duplicates=True)


def _plot_curves(curves: pd.DataFrame) -> "Plot":
    strata = list(curves.columns[1 : list(curves.columns).index("over")])
    series = [label or "everyone" for label in label_series(curves.replace(ALL, ""), strata)]
    lines = curves.assign(
        panel=curves["parameter"], series=series, x=curves["at"], y=curves["value"]
    )
    caption = "The curves, with 95% intervals."
    plot = plot_lines_and_points("curves", caption, lines, lines[:0], axes=("", ""), percent=False)
    clocks = curves.drop_duplicates("parameter")["over"]
    for panel, clock in zip(plot.figure.axes, clocks, strict=False):
        panel.set_xlabel(clock.title())
    return plot

"""The transitions of a panel, and its validation."""

from typing import TYPE_CHECKING

import pandas as pd

from calibration.estimators.panel.tables import Estimator
from calibration.figures import label_series, plot_lines_and_points

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot


def list_plots(estimator: Estimator, method: str, replay: pd.DataFrame) -> list["Plot"]:
    return [
        _plot_transitions(estimator, method),
        *([_plot_validation(replay)] if len(replay) else []),
    ]


def _plot_transitions(estimator: Estimator, method: str) -> "Plot":
    table, panel = estimator.tables["transitions"], estimator.panel
    titles = label_series(
        table.assign(state="from " + table["state"]), [*panel.strata.levels, "state"]
    )
    lines = table.assign(panel=titles, series="to " + table["to"], x=table["age"], y=table["p"])
    points = lines[["panel", "series", "x"]].assign(y=estimator.tabulate_observed(method).ravel())
    moves, years = table["state"] != table["to"], table["years"].iloc[0]
    is_comparable = bool(years == panel.step)
    shares = "pooled" if estimator.settings.min_people > 1 else "observed"
    return plot_lines_and_points(
        "fit",
        f"Lines are the estimates for a {years:.4g}-year cycle, with 95% intervals."
        + f" Points are {shares} shares." * is_comparable,
        lines[moves],
        points[moves & is_comparable],
        axes=("Age", "Probability"),
    )


def _plot_validation(replay: pd.DataFrame) -> "Plot":
    clock = str(replay.columns[1])
    table = replay.assign(panel=replay["state"], series=replay["method"], x=replay[clock])
    observed = table.drop_duplicates(["panel", "x"]).assign(series="observed")
    observed = observed.assign(y=observed["observed"])
    return plot_lines_and_points(
        "validation",
        "The panel, simulated from its first wave by each method.",
        pd.concat([observed, table.assign(y=table["predicted"])]),
        observed,
        axes=(clock.title(), "Prevalence"),
    )

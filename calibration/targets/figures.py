"""Targets beside what a model predicts for them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.figures import labelled, lines_and_points
from calibration.targets.table import CLOCKS, SHARES
from jaxsim.model.distributions import Z95
from jaxsim.tables.cells import band_of

if TYPE_CHECKING:
    from jaxsim.report.page import Plot

_OWN_PANELS = ("scenario", "measure")  # even where the targets have no clock in common


def overlay(
    name: str,
    table: pd.DataFrame,
    caption: str = "Lines are the model. Points are the targets, with 95% intervals.",
) -> "Plot":
    """`table` has the columns of targets, and `predicted`. Each group of people has a panel."""
    from jaxsim.report.canvas import percent

    clock, x = _axis(table)
    keys = list(table.columns[: list(table.columns).index("measure") + 1])
    varying = [key for key in keys if key != clock and table[key].nunique() > 1]
    panels = labelled(table, [key for key in varying if clock != "target" or key in _OWN_PANELS])
    measures, value = table["measure"], table["value"]
    series = _series(table)
    lines = pd.DataFrame({"panel": panels, "series": series, "x": x, "y": table["predicted"]})
    simple = np.sqrt((value * (1 - value)).abs() / table["n"])
    half = Z95 * table["se"].fillna(simple) * np.sqrt(table.get("design_effect", 1.0))
    points = lines.assign(y=value, lower=value - half, upper=value + half, hollow=_held_out(table))
    caption += " Hollow points were held out." * bool(points["hollow"].any())
    y = measures.iloc[0].capitalize() if measures.nunique() == 1 else ""
    plot = lines_and_points(name, caption, lines, points, axes=(clock.title(), y), percent=False)
    for panel, measure in zip(plot.figure.axes, measures[~lines.duplicated("panel")], strict=False):
        if measure in SHARES:
            panel.yaxis.set_major_formatter(percent)
    return plot


def residuals(table: pd.DataFrame) -> "Plot":
    """Against each clock that varies, and against the predicted value."""
    from jaxsim.report.canvas import GREY, tick

    series = _series(table)
    if "scenario" in table:
        series = table["scenario"] + ": " + series
    # Series stand a little apart, so that one does not hide another.
    beside = ((pd.factorize(series)[0] + 0.5) / series.nunique() - 0.5) / 2
    clocks = {name.title(): _positions(table[name]) for name in CLOCKS if name in table}
    axes = {
        name: x + beside * np.diff(np.unique(x.dropna())).min()
        for name, x in clocks.items()
        if x.nunique() > 1
    } | {"Predicted value": table["predicted"]}
    columns = {"series": series, "y": table["residual"], "hollow": _held_out(table)}
    points = pd.concat(pd.DataFrame({"panel": n, "x": x, **columns}) for n, x in axes.items())
    caption = (
        "Target less model, in standard errors. If the model is right, they show no pattern and "
        "95% lie between the dashed lines."
    )
    plot = lines_and_points(
        "residuals", caption, points[:0], points, axes=("", "Residual"), percent=False
    )
    for panel, name in zip(plot.figure.axes, axes, strict=True):
        panel.set(title="", xlabel=name)
        for level in (-Z95, Z95):
            panel.axhline(level, color=GREY, linestyle="--", linewidth=0.8)
    panel.locator_params("x", integer=False)
    panel.xaxis.set_major_formatter(lambda value, _: tick(value))
    return plot


def _series(table: pd.DataFrame) -> "pd.Series[str]":
    series = table["state"].where(table["state"].ne(""), table["measure"])
    if "among" in table.columns[list(table.columns).index("measure") :]:  # and not a stratum
        series = series.where(table["among"].eq(""), series + " among " + table["among"])
    return series


def _held_out(table: pd.DataFrame) -> Any:
    return table["held_out"].eq("yes") if "held_out" in table else False


def _axis(table: pd.DataFrame) -> tuple[str, Any]:
    """The date if there are several, and else the age."""
    for clock in ("year", "cycle", "age"):
        if clock in table and table[clock].ne("").all() and table[clock].nunique() > 1:
            return clock, _positions(table[clock])
    return "target", pd.Series(np.arange(1, len(table) + 1), table.index)


def _positions(cells: "pd.Series[Any]") -> "pd.Series[float]":
    """The middle of each band, or the end that an open one has."""

    def middle(text: Any) -> float:
        if text == "":
            return np.nan
        lower, upper, is_plain = band_of(text, lambda _: ".")
        ends = [end for end in (lower, lower if is_plain else upper - 1) if np.isfinite(end)]
        return float(np.mean(ends or 0))

    return cells.map({text: middle(text) for text in cells.unique()})

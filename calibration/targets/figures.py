"""Targets beside what a model predicts for them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.figures import label_series, plot_lines_and_points
from calibration.targets.table import CLOCKS, SHARES
from jaxsim.toolkit import Z95
from jaxsim.toolkit.data import read_band

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

_OWN_PANELS = ("scenario", "measure")  # even where the targets have no clock in common


def plot_overlay(
    name: str,
    table: pd.DataFrame,
    caption: str = "Lines are the model. Points are the targets, with 95% intervals.",
) -> "Plot":
    """`table` has the columns of targets, and `predicted`. Each group of people has a panel."""
    from jaxsim.toolkit.pages import format_percent

    clock, x = _choose_axis(table)
    keys = list(table.columns[: list(table.columns).index("measure") + 1])
    varying = [key for key in keys if key != clock and table[key].nunique() > 1]
    panels = label_series(
        table, [key for key in varying if clock != "target" or key in _OWN_PANELS]
    )
    measures, value = table["measure"], table["value"]
    series = _list_series(table)
    lines = pd.DataFrame({"panel": panels, "series": series, "x": x, "y": table["predicted"]})
    simple = np.sqrt((value * (1 - value)).abs() / table["n"])
    half = Z95 * table["se"].fillna(simple) * np.sqrt(table.get("design_effect", 1.0))
    points = lines.assign(
        y=value, lower=value - half, upper=value + half, hollow=_mark_held_out(table)
    )
    caption += " Hollow points were held out." * bool(points["hollow"].any())
    y = measures.iloc[0].capitalize() if measures.nunique() == 1 else ""
    plot = plot_lines_and_points(
        name, caption, lines, points, axes=(clock.title(), y), percent=False
    )
    for panel, measure in zip(plot.figure.axes, measures[~lines.duplicated("panel")], strict=False):
        if measure in SHARES:
            panel.yaxis.set_major_formatter(format_percent)
    return plot


def plot_residuals(table: pd.DataFrame) -> "Plot":
    """Against each clock that varies, and against the predicted value."""
    from jaxsim.toolkit.pages import GREY, format_tick

    series = _list_series(table)
    if "scenario" in table:
        series = table["scenario"] + ": " + series
    # Series stand a little apart, so that one does not hide another.
    beside = ((pd.factorize(series)[0] + 0.5) / series.nunique() - 0.5) / 2
    clocks = {name.title(): _find_positions(table[name]) for name in CLOCKS if name in table}
    axes = {
        name: x + beside * np.diff(np.unique(x.dropna())).min()
        for name, x in clocks.items()
        if x.nunique() > 1
    } | {"Predicted value": table["predicted"]}
    columns = {"series": series, "y": table["residual"], "hollow": _mark_held_out(table)}
    points = pd.concat(pd.DataFrame({"panel": n, "x": x, **columns}) for n, x in axes.items())
    caption = (
        "Target less model, in standard errors. If the model is right, they show no pattern and "
        "95% lie between the dashed lines."
    )
    plot = plot_lines_and_points(
        "residuals", caption, points[:0], points, axes=("", "Residual"), percent=False
    )
    for panel, name in zip(plot.figure.axes, axes, strict=True):
        panel.set(title="", xlabel=name)
        for level in (-Z95, Z95):
            panel.axhline(level, color=GREY, linestyle="--", linewidth=0.8)
    panel.locator_params("x", integer=False)
    panel.xaxis.set_major_formatter(lambda value, _: format_tick(value))
    return plot


def _list_series(table: pd.DataFrame) -> "pd.Series[str]":
    series = table["state"].where(table["state"].ne(""), table["measure"])
    if "among" in table.columns[list(table.columns).index("measure") :]:  # and not a stratum
        series = series.where(table["among"].eq(""), series + " among " + table["among"])
    return series


def _mark_held_out(table: pd.DataFrame) -> Any:
    return table["held_out"].eq("yes") if "held_out" in table else False


def _choose_axis(table: pd.DataFrame) -> tuple[str, Any]:
    """The date if there are several, and else the age."""
    for clock in ("year", "cycle", "age"):
        if clock in table and table[clock].ne("").all() and table[clock].nunique() > 1:
            return clock, _find_positions(table[clock])
    return "target", pd.Series(np.arange(1, len(table) + 1), table.index)


def _find_positions(cells: "pd.Series[Any]") -> "pd.Series[float]":
    """The middle of each band, or the end that an open one has."""

    def middle(text: Any) -> float:
        if text == "":
            return np.nan
        lower, upper, is_plain = read_band(text, lambda _: ".")
        ends = [end for end in (lower, lower if is_plain else upper - 1) if np.isfinite(end)]
        return float(np.mean(ends or 0))

    return cells.map({text: middle(text) for text in cells.unique()})

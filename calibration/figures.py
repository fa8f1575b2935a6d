"""The one kind of figure that this package draws: panels of lines over observed points."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsim.toolkit.pages import Plot

_MOST_PANELS = 24


def label_series(table: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    """For each row, the text of some columns in one label."""
    rows = table[list(columns)].to_numpy()
    return [", ".join(filter(None, map(str, row))) for row in rows]


def plot_lines_and_points(
    name: str,
    caption: str,
    lines: pd.DataFrame,
    points: pd.DataFrame,
    *,
    axes: tuple[str, str],
    percent: bool = True,
    columns: int | None = None,
) -> "Plot":
    """Both tables have `panel`, `series`, `x` and `y`, and may have `lower` and `upper`.

    A point that is `hollow` is drawn so. The figure's axes are the panels, in order.
    """
    from jaxsim.toolkit.pages import Plot, canvas

    keys = pd.concat([lines[["panel", "series"]], points[["panel", "series"]]])
    titles, series = (list(keys[key].unique()) for key in keys)
    for what, names, most in (
        ("panels", titles, _MOST_PANELS),
        ("lines", series, canvas.MOST_LINES),
    ):
        caption += f" Only the first {most} of {len(names)} {what} are shown." * (len(names) > most)
        del names[most:]
    drawn: Any = [dict(iter(table.groupby(["panel", "series"]))) for table in (lines, points)]
    with canvas.open_panels(
        titles,
        *axes,
        key=series if any(series) else (),
        columns=columns or (2 if len(titles) in (2, 4) else 3),
        height=2.6 if len(titles) < 3 else 1.7,
    ) as (figure, panels):
        for title, panel in zip(titles, panels, strict=True):
            for number, one in enumerate(series):
                for draw, parts in zip((_draw_line, _draw_points), drawn, strict=True):
                    if (title, one) in parts:
                        draw(
                            panel,
                            parts[title, one].sort_values("x"),
                            canvas.choose_line_style(number),
                        )
            use_whole_ticks(panel)
            if percent:
                panel.yaxis.set_major_formatter(canvas.format_percent)
    return Plot(name, figure, caption)


def use_whole_ticks(panel: "Axes") -> None:
    from matplotlib.ticker import MaxNLocator

    panel.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter("{x:g}")


def _draw_line(panel: "Axes", rows: pd.DataFrame, style: dict[str, Any]) -> None:
    x, y = rows[["x", "y"]].to_numpy(float).T
    panel.plot(x, y, marker="_" * (len(rows) == 1), lw=1.3, **style)
    if "lower" in rows:
        panel.fill_between(x, rows["lower"], rows["upper"], color=style["color"], alpha=0.15, lw=0)


def _draw_points(panel: "Axes", rows: pd.DataFrame, style: dict[str, Any]) -> None:
    colour, (x, y) = style["color"], rows[["x", "y"]].to_numpy(float).T
    if "lower" in rows:
        panel.vlines(x, rows["lower"], rows["upper"], color=colour, lw=0.6, alpha=0.5)
    hollow = rows["hollow"].to_numpy() if "hollow" in rows else np.zeros(len(x), bool)
    for chosen, face in ((~hollow, colour), (hollow, "white")):
        if chosen.any():
            panel.plot(x[chosen], y[chosen], "o", color=colour, mfc=face, ms=2.6, mew=0.7)

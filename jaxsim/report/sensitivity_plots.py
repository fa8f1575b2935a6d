"""Figures of a sensitivity analysis."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap

from jaxsim.analysis.sensitivity.outcome import Subject
from jaxsim.arrays import Floats
from jaxsim.report import reading
from jaxsim.report.canvas import COLOURS, GREY, format_tick, open_bars, open_panels
from jaxsim.report.page import Plot
from jaxsim.report.wording import format_number
from jaxsim.tables import ResultTables

_MOST_BARS = 15
_AREAS = ("#c8c8c8", *COLOURS[1:], "#F0E442")  # black would hide the mark


def plot_tornado(result: ResultTables, subject: Subject, name: str) -> Plot:
    assert result.tornado is not None
    every = reading.select_rows(result.tornado, subject)
    matter = int((every.swing > 1e-9 * every.swing.max()).sum())
    table, centre = every.head(min(_MOST_BARS, max(matter, 1))), every.value.iloc[0]
    units = ["" if unit == "value" else f"{unit} " for unit in table.unit]
    labels = [
        f"{name} ({unit}{format_number(low, 3)} to {format_number(high, 3)})"
        for name, unit, low, high in zip(table.input, units, table.low, table.high, strict=True)
    ]
    title, rows = _format_title(result, subject), np.arange(len(table))
    key = {"key": ["Input at its low end", "Input at its high end"], "colours": COLOURS[1:3]}
    with open_bars(labels, title, **key) as (figure, panel):
        panel.use_sticky_edges = False
        panel.hlines(rows, table.least, table.most, color=GREY, lw=1, zorder=1)
        # The two ends may lie on one side, and then the narrower bar must show too.
        is_inner = (table.at_low - centre).abs() < (table.at_high - centre).abs()
        is_one_sided = (table.at_low - centre) * (table.at_high - centre) > 0
        for ends, inner, colour in ((table.at_low, is_inner, 1), (table.at_high, ~is_inner, 2)):
            for row, end, on_top in zip(rows, ends, inner & is_one_sided, strict=True):
                if np.isfinite(end - centre):
                    style = {"color": COLOURS[colour], "zorder": 2 + on_top}
                    panel.barh(row, end - centre, 0.36 if on_top else 0.64, centre, **style)
        if np.isfinite(centre):
            panel.axvline(centre, color=COLOURS[0], lw=1, zorder=4)
    caption = f"{title}, as one input at a time is varied."
    if table[["at_low", "at_high"]].isna().any(axis=None):
        caption += " An end without a result has no bar, and the thin line covers the rest."
    if len(every) > len(table):
        caption += f" Shown are the {len(table)} widest of {len(every)}."
    return Plot(name, figure, caption)


def plot_two_way(result: ResultTables, subject: Subject) -> Iterator[Plot]:
    """Which scenario is best or, without a decision, the result itself."""
    for n, pair in enumerate(result.record["sensitivity"]["two_way"]):
        assert result.two_way is not None
        rows = reading.select_rows(result.two_way, subject)
        size = len(rows) // len(result.record["sensitivity"]["two_way"])
        grid = rows.iloc[n * size : (n + 1) * size]
        sides = [_draw_square(grid.setting), _draw_square(grid.other_setting)]
        x, y = (
            k if varied["unit"] == "value" else f"{k} ({varied['unit']})"
            for k, varied in pair.items()
        )
        winners = {
            k: name for k, name in enumerate(result.settings.scenarios) if name in set(grid.best)
        }
        places = winners if max(winners, default=0) < len(_AREAS) else range(len(winners))
        names, colours = list(winners.values()), [_AREAS[k % len(_AREAS)] for k in places]
        with open_panels([""], x, y, key=names, colours=colours, height=3.6) as (figure, [panel]):
            panel.grid(False)
            if names:
                best = _draw_square(grid.best.map({name: k for k, name in enumerate(names)}))
                scale: Any = {"cmap": ListedColormap(colours), "vmin": 0, "vmax": len(names)}
                panel.pcolormesh(*sides, best + 0.5, rasterized=True, **scale)
            elif grid.value.nunique() > 1:
                panel.clabel(
                    panel.contour(*sides, _draw_square(grid.value), colors=COLOURS[1]),
                    fmt=format_tick,
                )
            panel.plot(*(varied["setting"] for varied in pair.values()), "k+", ms=12, mew=2)
        what = _format_title(result, subject)
        what = f"The best scenario at {reading.describe_threshold(result)}" if names else what
        caption = f"{what}, as two inputs vary together. The cross marks the model's own values."
        if (grid.best if names else grid.value).isna().any():
            caption += " Blank parts have no result."
        yield Plot(f"two_way_{n + 1}" if n else "two_way", figure, caption)


def plot_elasticities(result: ResultTables, subject: Subject) -> Plot | None:
    if result.elasticities is None:
        return None
    table = reading.select_rows(result.elasticities, subject)
    table = table[table.row.isna() & (table.elasticity.abs() > 0)].head(_MOST_BARS)
    if table.empty:
        return None
    with open_bars(list(table.input), "Change in %, for 1% more of the input") as (figure, panel):
        panel.barh(range(len(table)), table.elasticity, 0.6, color=COLOURS[1])
        panel.axvline(0, color=COLOURS[0], lw=1)
    caption = f"The largest elasticities of {reading.name_subject(result, subject)}."
    return Plot("elasticities", figure, caption)


def _draw_square(column: "pd.Series[Any]") -> Floats:
    return column.to_numpy(float).reshape(math.isqrt(len(column)), -1)


def _format_title(result: ResultTables, subject: Subject) -> str:
    name = reading.name_subject(result, subject)
    return name.replace("the ", "The ", 1) if subject[1] else name

"""What every figure shares: its style, a fixed layout, and how it is saved.

Figures are made without pyplot, so they need no display and leave no state. Margins are fixed and
labels have set places, since measuring text to lay a figure out takes longer than drawing it.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxsim.report.fonts import MAIN_FONT, add_fallback_fonts
from jaxsim.report.wording import measure_display_width, shorten

# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#767676"
MOST_LINES = 28  # that colours and dashes tell apart
WIDTH = 8.0  # in inches, as are all lengths here
_DASHES = ("-", "--", ":", "-.")
_RIGHT, _ABOVE, _BELOW, _KEY_ROW = 0.25, 0.32, 0.52, 0.21
_STYLE: Any = {
    "text.parse_math": False,  # a name with two dollar signs is not a formula
    "font.size": 9,
    "font.sans-serif": [MAIN_FONT, "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "xtick.bottom": False,
    "ytick.left": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxsim",  # the same figure gives the same file
}


@contextmanager
def use_style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # A page gives one warning for all such letters.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


class StyledFigure(Figure):
    """Keeps its style wherever it is drawn, and shows in a notebook without pyplot."""

    def draw(self, renderer: Any) -> None:
        with use_style():
            add_fallback_fonts(self)
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return render_figure(self, "png")


@contextmanager
def open_panels(
    titles: Sequence[str],
    x: str,
    y: str,
    *,
    key: Sequence[str] = (),
    columns: int = 2,
    height: float = 2.6,
    left: float = 0.9,
    marker: bool = False,
    colours: Sequence[str] = (),
) -> Iterator[tuple[Figure, list[Axes]]]:
    """A figure with a panel for each title, and a key to `line_style(0)`, `line_style(1)`, ...

    Draw inside the block, where the style holds. `x` and `y` name the axes. With `marker` the key
    is to `choose_point_style`, and with `colours` to those.
    """
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    key = [shorten(name, 40) for name in key]
    widest = max(map(measure_display_width, key), default=0)
    across = max(1, min(len(key), int(WIDTH / (0.7 + 0.075 * widest))))
    above = _ABOVE if any(titles) else 0.15
    pitch = above + height + _BELOW
    whole = rows * pitch + _KEY_ROW * -(-len(key) // across) + 0.1 * bool(key)
    gap = 0.7
    width = (WIDTH - left - _RIGHT - gap * (columns - 1)) / columns
    with use_style():
        figure, made = StyledFigure(figsize=(WIDTH, whole), dpi=130), []
        for number, title in enumerate(titles):
            row, column = divmod(number, columns)
            corner = (left + column * (width + gap)) / WIDTH, whole - row * pitch - above - height
            panel = figure.add_axes((corner[0], corner[1] / whole, width / WIDTH, height / whole))
            panel.set_title(shorten(title, int(12 * width)))
            panel.set_xlabel(shorten(x, 90))
            panel.set_ylabel("" if column else shorten(y, int(15 * height)))
            panel.xaxis.set_label_coords(0.5, -0.28 / height)
            panel.yaxis.set_label_coords(-(left - 0.2) / width, 0.5)
            for axis, length in ((panel.xaxis, width), (panel.yaxis, 1.5 * height)):
                axis.set_major_locator(MaxNLocator(min(7, int(length) + 2), steps=[1, 2, 5, 10]))
                axis.set_major_formatter(lambda value, _: format_tick(value))
            if x == "Year":
                panel.xaxis.set_major_formatter("{x:z.8g}")
            made.append(panel)
        if key:
            style = choose_point_style if marker else choose_line_style
            handles = [Line2D([], [], color=colour, lw=8) for colour in colours] or [
                Line2D([], [], **style(number)) for number in range(len(key))
            ]
            figure.legend(handles, key, loc="lower center", ncols=across, borderaxespad=0.1)
        yield figure, made


@contextmanager
def open_bars(names: Sequence[str], x: str, **key: Any) -> Iterator[tuple[Figure, Axes]]:
    """A panel with a row for each name, at 0, 1, ... from the top."""
    names = [shorten(name, 44) for name in names]
    left, height = 0.4 + 0.075 * max(8, *map(measure_display_width, names)), 0.2 + 0.24 * len(names)
    with open_panels([""], x, "", height=height, left=left, **key) as (figure, [panel]):
        panel.set_yticks(range(len(names)), names)
        panel.set_ylim(len(names) - 0.4, -0.6)
        panel.grid(False, axis="y")
        yield figure, panel


def choose_line_style(number: int) -> dict[str, Any]:
    turn, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def choose_point_style(number: int) -> dict[str, Any]:
    colour, marker = COLOURS[number % len(COLOURS)], "osD^vPX<>"[number % 9]
    return {"color": colour, "marker": marker, "linestyle": "", "ms": 8, "mec": "black"}


def format_tick(value: float) -> str:
    """Short enough for the margin."""
    for size, unit in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")):
        if abs(value) >= size:
            return f"{value / size:.6g}{unit}"
    return f"{round(value, 12):z,.8g}"


def format_percent(share: float, _: object = None) -> str:
    return f"{round(100 * share, 10):z.6g}%"


def render_figure(figure: Figure, kind: str) -> bytes:
    """The figure as "svg" or "png"."""
    options: Any = {"metadata": dict.fromkeys(("Date", "Creator", "Format", "Type"))}
    if kind == "png":
        options = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 1}}
    with use_style():
        figure.savefig(buffer := io.BytesIO(), format=kind, **options)
    return buffer.getvalue()

"""The states of a model and the moves between them."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from jaxsim.process.states import Move, States
from jaxsim.report import reading
from jaxsim.report.canvas import COLOURS, GREY, WIDTH, StyledFigure, open_panels, use_style
from jaxsim.report.page import Plot
from jaxsim.report.wording import measure_display_width, shorten
from jaxsim.tables import ResultTables

_MOST_IN_A_ROW, _MOST_NAMED = 7, 40
_HEIGHT, _DROP = 0.5, 0.75  # of a box, and from the lowest arrow to the dead, in inches


def draw_diagram(result: ResultTables) -> Plot:
    states = reading.get_base(result).states
    moves = [move for move in result.moves if move[0] != move[1]]
    if max(len(states.living), len(states.dead)) > _MOST_IN_A_ROW:
        return _draw_grid(states, moves)
    return _draw_boxes(states, moves)


def _draw_boxes(states: States, moves: Sequence[Move]) -> Plot:
    """The living in a row and the dead below. Arrows run forward above, and back below."""
    living, dead = states.living, [states.get_position(name) for name in states.dead]
    pitch = min(2.0, WIDTH / max(len(living), len(dead)))
    width = 0.66 * pitch
    x = {s: (n - (len(row) - 1) / 2) * pitch for row in (living, dead) for n, s in enumerate(row)}
    steps = {(a, b): living.index(b) - living.index(a) for a, b in moves if b in living}
    above, below = (
        0.1 + 0.2 * max([0, *(sign * step for step in steps.values())]) for sign in (1, -1)
    )
    y = {state: -(below + _DROP + _HEIGHT) * (state in dead) for state in x}
    top, bottom = _HEIGHT / 2 + above, min(-below, *y.values()) - _HEIGHT / 2 - 0.1
    with use_style():
        figure = StyledFigure(figsize=(WIDTH, top - bottom), dpi=130)

        def at(across: float, up: float) -> tuple[float, float]:
            return across + WIDTH / 2, up - bottom

        inches, add = figure.dpi_scale_trans, figure.add_artist
        for a, b in sorted(moves, key=lambda move: move in steps):
            if step := steps.get((a, b)):
                side, inset = np.sign(step), width * 0.35 / abs(step)
                ends = [
                    at(x[s] + side * shift, side * _HEIGHT / 2)
                    for s, shift in ((a, inset), (b, -inset))
                ]
                bend, colour = -0.4 * abs(step) / abs(ends[1][0] - ends[0][0]), COLOURS[0]
            else:
                landing = x[b] + 0.8 * width * (x[a] - x[b]) / WIDTH
                ends = [at(x[a], -_HEIGHT / 2), at(landing, y[b] + _HEIGHT / 2)]
                bend, colour = 0.0, "#a0a0a0"
            style: Any = {
                "arrowstyle": "-|>",
                "mutation_scale": 11,
                "connectionstyle": f"arc3,rad={bend}",
            }
            add(FancyArrowPatch(*ends, color=colour, transform=inches, **style))
        for state in x:
            edge, face = (GREY, "#f0f0f0") if state in dead else (COLOURS[1], "#e3f1f9")
            corner = at(x[state] - width / 2, y[state] - _HEIGHT / 2)
            shape = "round,pad=0,rounding_size=0.1"
            add(FancyBboxPatch(corner, width, _HEIGHT, shape, ec=edge, fc=face, transform=inches))
            letters = int(12 * width)
            name = shorten(states.names[state], 2 * letters)
            per_line = max(1, letters * len(name) // measure_display_width(name))
            name = "\n".join(textwrap.wrap(name, per_line))
            figure.text(*at(x[state], y[state]), name, ha="center", va="center", transform=inches)
    return Plot("states", figure, "The states and moves of base. Whoever does not move stays.")


def _draw_grid(states: States, moves: Sequence[Move]) -> Plot:
    """Arrows between many states cannot be followed."""
    count = len(states.names)
    with open_panels([""], "To (numbered as on the left)", "", height=4.5, left=2.2) as (
        figure,
        [panel],
    ):
        sources, targets = np.reshape(moves, (-1, 2)).T + 1
        panel.plot(targets, sources, "s", color=COLOURS[1], markersize=min(9, 240 / count))
        panel.set(xlim=(0.5, count + 0.5), ylim=(count + 0.5, 0.5))
        if count <= _MOST_NAMED:
            names = [f"{shorten(name, 26)} {n}" for n, name in enumerate(states.names, 1)]
            panel.set_yticks(range(1, count + 1), names, fontsize=8)
            panel.set_xticks(range(1, count + 1), map(str, range(1, count + 1)), fontsize=7)
    return Plot(
        "states", figure, "The moves of base, from the state of each row to that of each column."
    )

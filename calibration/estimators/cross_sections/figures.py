"""The cross-sections beside their simulation, and the paper's Figure 2."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calibration.estimators.cross_sections.reading import CrossSections
from calibration.figures import plot_lines_and_points, use_whole_ticks
from jaxsim.toolkit import Floats, Integers

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

_LIVES = 3
_AGE = "Age at the start of the group"


def plot_margins(sections: CrossSections, predicted: Floats) -> "Plot":
    """A panel for each variable and stratum."""
    states, ages = sections.states, sections.bands[:, 0]

    def by_level(shares: Floats) -> pd.DataFrame:
        parts = []
        for position, (variable, levels) in enumerate(states.variables.items()):
            name = variable * (len(states.shape) > 1)
            for share, stratum in zip(shares, sections.strata.labels, strict=True):
                for code, level in enumerate(levels):
                    y = share[:, states.codes[:, position] == code].sum(axis=1)
                    panel, series = ", ".join(filter(None, (name, stratum))), f"{name} {level}"
                    parts += [
                        (panel, series.strip(), *point) for point in zip(ages, y, strict=True)
                    ]
        return pd.DataFrame(parts, columns=["panel", "series", "x", "y"])

    return plot_lines_and_points(
        "fit",
        "Lines follow the transitions. Points are the cross-sections.",
        by_level(predicted),
        by_level(sections.shares),
        axes=(_AGE, "Prevalence"),
        columns=2 if len(sections.strata) == 2 else None,
    )


def plot_lives(shares: Floats, p: Floats, count: int, seed: int) -> tuple[Integers, Integers]:
    """States [age group, person] that follow the transitions, and that are drawn anew each time."""
    chance = np.random.default_rng(seed).random((2, len(shares), count, 1))

    def pick(rows: Floats, uniform: Floats) -> Integers:
        cumulative = rows.cumsum(axis=-1)
        return (cumulative <= uniform * cumulative[..., -1:]).sum(axis=-1)

    independent = pick(shares[:, None], chance[0])
    smooth = [independent[0]]
    for step, moves in enumerate(p):
        smooth.append(pick(moves[smooth[-1]], chance[1, step]))
    return np.array(smooth), independent


def plot_histories(sections: CrossSections, shares: Floats, p: Floats, seed: int) -> "Plot":
    """A panel for each kind of life. The variables stand above each other in it."""
    from jaxsim.toolkit.pages import Plot, canvas
    from jaxsim.toolkit.wording import shorten

    states, ages = sections.states, sections.bands[:, 0]
    names = [
        level.partition("=")[2] if len(states.shape) == 1 else level for level in states.levels
    ]
    first = np.cumsum([0, *states.shape[:-1]]) + np.arange(len(states.shape))
    heights = [
        offset + n for offset, count in zip(first, states.shape, strict=True) for n in range(count)
    ]
    titles = ["Smooth: by the transitions", "Drawn anew at each age"]
    height = min(1 + 0.2 * heights[-1], 12)
    with canvas.open_panels(titles, _AGE, "", height=height, left=1.6) as (figure, panels):
        for panel, life in zip(panels, plot_lives(shares[0], p[0], _LIVES, seed), strict=True):
            for person in range(_LIVES):
                levels = first + states.codes[life[:, person]] + 0.07 * (person - 1)
                panel.plot(ages, levels, marker="o", ms=3, **canvas.choose_line_style(person + 1))
            panel.set(ylim=(-0.5, heights[-1] + 0.5), yticks=[])
            use_whole_ticks(panel)
        panels[0].set_yticks(heights, [shorten(name, 22) for name in names])
    return Plot("histories", figure, f"Three simulated lives{sections.strata.index_rows(0)}.")

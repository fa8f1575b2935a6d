"""Figures of the decision: the plane, acceptability, and the value of information."""

from collections.abc import Sequence

import numpy as np

from jaxsim.analysis.decision.frontier import FRONTIER
from jaxsim.report import reading
from jaxsim.report.canvas import (
    COLOURS,
    GREY,
    MOST_LINES,
    choose_line_style,
    choose_point_style,
    format_percent,
    open_bars,
    open_panels,
)
from jaxsim.report.page import Plot
from jaxsim.sampling.distributions import Z95
from jaxsim.tables import ResultTables

_MOST_POINTS, _MOST_BARS = 1_000, 12


def plot_plane(result: ResultTables) -> Plot:
    settings, rows = result.settings, reading.select_overall(result, result.comparison)
    names, note = _select_shown(settings.scenarios)
    gain = f"{settings.effect} averted" if settings.lower_is_better else f"Extra {settings.effect}"
    x, y = f"{gain} per person", f"Extra {settings.cost} per person"
    with open_panels([""], x, y, key=names, height=3.6, marker=True) as (figure, [panel]):
        panel.axhline(0, color=GREY, lw=0.8)
        panel.axvline(0, color=GREY, lw=0.8)
        if result.cost_draws is not None and result.effect_draws is not None:
            effect, cost = (
                t.to_numpy()[:_MOST_POINTS] for t in (result.effect_draws, result.cost_draws)
            )
            what = "the expected outcomes of " if result.agreement is not None else ""
            note += f" Small dots are {what}{len(cost):,} draws."
            for n in range(1, len(names)):
                extra = effect[:, n] - effect[:, 0], cost[:, n] - cost[:, 0]
                panel.plot(
                    *extra, ".", color=choose_point_style(n)["color"], ms=4, mew=0, alpha=0.3
                )
        points = [(row.effect_vs_reference, row.cost_vs_reference) for row in rows]
        efficient = sorted(p for p, row in zip(points, rows, strict=True) if row.status == FRONTIER)
        panel.plot(*np.transpose(efficient), color=COLOURS[0], lw=1.2)
        for n, point in enumerate(points[: len(names)]):
            panel.plot(*point, **choose_point_style(n))
        across = np.array(panel.get_xlim())
        panel.plot(
            across, settings.threshold * across, "--", color=GREY, scalex=False, scaley=False
        )
    caption = (
        f"The cost-effectiveness plane, against {settings.reference}. The solid line is the "
        "frontier. Below the dashed line a scenario is worth its cost at "
        f"{reading.describe_threshold(result)}."
    )
    return Plot("plane", figure, caption + note)


def plot_acceptability(result: ResultTables) -> Plot:
    assert result.acceptability is not None
    table, (names, note) = result.acceptability, _select_shown(result.settings.scenarios)
    with open_panels([""], _draw_threshold_axis(result), "Chance of being best", key=names) as (
        figure,
        [panel],
    ):
        for number, name in enumerate(names):
            rows, style = table[table.scenario == name], choose_line_style(number)
            panel.plot(rows.threshold, rows.probability, **style)
            chosen = rows.probability.where(rows.best == "yes")
            panel.plot(
                rows.threshold, chosen, color=style["color"], lw=7, alpha=0.3, solid_capstyle="butt"
            )
        panel.set(ylim=(-0.03, 1.03), xlim=(0, table.threshold.max()))
        panel.yaxis.set_major_formatter(format_percent)
    caption = (
        "Acceptability curves. The broad stroke is their frontier: the scenario with the highest "
        "expected net benefit, which need not be the one most likely to be best."
    )
    return Plot("acceptability", figure, caption + note)


def plot_evpi(result: ResultTables) -> Plot:
    assert result.evpi is not None
    table = result.evpi
    with open_panels([""], _draw_threshold_axis(result), "EVPI per person", height=2.1) as (
        figure,
        [panel],
    ):
        panel.plot(table.threshold, table.value, color=COLOURS[1])
        lower, upper = (table.value + sign * Z95 * table.se for sign in (-1, 1))
        panel.fill_between(table.threshold, lower, upper, color=COLOURS[1], alpha=0.18, lw=0)
        panel.set(xlim=(0, table.threshold.max()), ylim=(0, None))
    caption = "The expected value of perfect information, with its 95% Monte Carlo interval."
    return Plot("evpi", figure, caption)


def plot_evppi(result: ResultTables) -> Plot | None:
    """At the main threshold or, if nothing is worth knowing there, where the most is."""
    if result.evppi is None or not (result.evppi.value > 0).any():
        return None
    table = result.evppi[result.evppi.value > 0].sort_values("value", ascending=False)
    threshold = result.settings.threshold
    threshold = threshold if (table.threshold == threshold).any() else table.threshold.iloc[0]
    table = table[table.threshold == threshold].head(_MOST_BARS)
    with open_bars(list(table.input), "EVPPI per person") as (figure, panel):
        panel.barh(range(len(table)), table.value, 0.6, color=COLOURS[1])
    price = reading.describe_threshold(result, threshold)
    caption = f"The inputs most worth knowing exactly, at {price}."
    return Plot("evppi", figure, caption)


def plot_convergence(result: ResultTables) -> Plot:
    cost, effect, table = result.cost_draws, result.effect_draws, result.convergence
    assert cost is not None and effect is not None and table is not None
    row = table[table.threshold == result.settings.threshold].iloc[0]
    benefit = row.threshold * effect - cost
    lead = (benefit[row.best] - benefit[row.rival]).expanding()
    at = np.unique(np.linspace(len(cost) // 50, len(cost) - 1, 200).astype(int))
    mean, error = lead.mean().to_numpy()[at], Z95 * lead.std().to_numpy()[at] / np.sqrt(at + 1)
    with open_panels([""], "Draws", "Lead in net benefit", height=1.8) as (figure, [panel]):
        panel.plot(at + 1, mean, color=COLOURS[1])
        panel.fill_between(at + 1, mean - error, mean + error, color=COLOURS[1], alpha=0.18, lw=0)
    caption = (
        f"The mean lead of {row.best} over {row.rival} at {reading.describe_threshold(result)} as "
        "draws are added, with its 95% Monte Carlo interval."
    )
    return Plot("convergence", figure, caption)


def _draw_threshold_axis(result: ResultTables) -> str:
    return f"Threshold, per {reading.name_effect(result)}"


def _select_shown(names: Sequence[str]) -> tuple[Sequence[str], str]:
    note = f" Shown are {MOST_LINES} of {len(names)} scenarios."
    return names[:MOST_LINES], note * (len(names) > MOST_LINES)

"""Figures of what happens over age or time: prevalence, outcomes and the budget."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxsim.analysis.decision.budget import evaluate_row_years
from jaxsim.process.process import BASE
from jaxsim.process.timeline import ALL
from jaxsim.report import reading
from jaxsim.report.canvas import MOST_LINES, choose_line_style, format_percent, open_panels
from jaxsim.report.page import Plot
from jaxsim.report.wording import join_series
from jaxsim.results import frames
from jaxsim.results.columns import join_scenarios
from jaxsim.tables import ResultTables

_MOST_PANELS, _MOST_STATES = 6, 8


class _Truncation:
    """Keeps to what a figure has room for, and says in the caption what is left out."""

    def __init__(self) -> None:
        self.note = ""

    def keep_first(self, names: Sequence[str], most: int, what: str) -> list[str]:
        names = list(dict.fromkeys(names))
        if len(names) > most:
            self.note += f" Shown are {most} of {len(names)} {what}."
        return names[:most]

    def keep_commonest(self, table: pd.DataFrame, most: int) -> list[str]:
        shares = table.groupby("state", sort=False).prevalence.mean()
        kept = self.keep_first(list(shares.sort_values(ascending=False).index), most, "states")
        return [state for state in shares.index if state in kept]


def plot_prevalence(result: ResultTables) -> Plot | None:
    return _plot_by_stratum(result, "prevalence", None)


def plot_engines(result: ResultTables) -> Plot | None:
    if not (expected_result := result.shown[BASE].expected):
        return None
    table = (
        frames.tabulate_population(expected_result)
        if expected_result.ages
        else frames.trace(expected_result)
    )
    return _plot_by_stratum(
        result, "engines", join_scenarios({BASE: expected_result.scenario}, {BASE: table})
    )


def _plot_by_stratum(result: ResultTables, name: str, expected: pd.DataFrame | None) -> Plot | None:
    """In `base`, a panel for each stratum and a line for each state."""
    is_population = bool(reading.get_base(result).timeline.ages)
    x, cuts = _choose_clock(result), _Truncation()
    table = _select_living(result, result.population if is_population else result.trace, [BASE])
    if is_population and reading.get_base(result).timeline.strata:
        table = table[~reading.is_overall(result, table)]
    if table.empty:  # nobody is alive
        return None
    levels = cuts.keep_first(list(table["_levels"].unique()), _MOST_PANELS, "strata") or [""]
    states = cuts.keep_commonest(table, _MOST_STATES)
    lines = dict(iter(table.groupby(["_levels", "state"])))
    highest = np.nanmax(table[["prevalence", "upper"]].to_numpy(), initial=0.01)
    exact = (
        {}
        if expected is None
        else dict(iter(_select_living(result, expected, [BASE]).groupby(["_levels", "state"])))
    )
    with open_panels(levels, x.capitalize(), "Prevalence among the living", key=states) as (
        figure,
        made,
    ):
        for panel, level in zip(made, levels, strict=True):
            for number, state in enumerate(states):
                if (rows := lines.get((level, state))) is None:
                    continue
                if (line := exact.get((level, state))) is None:
                    _draw_line(panel, rows[x], rows.prevalence, rows.lower, rows.upper, number)
                else:
                    panel.plot(line[x], line.prevalence, lw=1, **choose_line_style(number))
                    rows = rows.iloc[:: 1 + len(rows) // 40]
                    panel.plot(
                        rows[x],
                        rows.prevalence,
                        "o",
                        ms=3,
                        color=choose_line_style(number)["color"],
                    )
            panel.set_ylim(0, min(1.0, 1.05 * highest))
            panel.yaxis.set_major_formatter(format_percent)
    caption = "Prevalence in base" + _draw_bands(result, table)
    if expected is not None:
        caption = "Prevalence in base by the cohort engine (lines) and as simulated (dots)."
    return Plot(name, figure, caption + cuts.note)


def plot_scenarios(result: ResultTables) -> Plot | None:
    """A panel for each state and a line for each scenario, over all strata."""
    names, x, cuts = list(result.settings.scenarios), _choose_clock(result), _Truncation()
    if len(names) < 2:
        names = result.record["options"]["scenarios"]
    if len(names) < 2:
        return None
    names = cuts.keep_first(names, MOST_LINES, "scenarios")
    table = _select_living(result, result.trace, names).dropna(subset=[x])
    if table.empty:  # nobody is alive
        return None
    if x == "age" and np.ptp(reading.get_base(result).timeline.start_age):
        x = "cycle"
    people = table.groupby(["scenario", "state", x], sort=False).people.sum()
    shares = people / people.groupby(["scenario", x]).transform("sum")
    table = shares.rename("prevalence").reset_index()
    states = cuts.keep_commonest(table, _MOST_PANELS)
    lines = dict(iter(table.sort_values(x, kind="stable").groupby(["state", "scenario"])))
    columns = 2 if len(states) == 4 else 3
    with open_panels(
        states, x.capitalize(), "Prevalence", key=names, columns=columns, height=1.7
    ) as (
        figure,
        made,
    ):
        for panel, state in zip(made, states, strict=True):
            for number, name in reversed(list(enumerate(names))):
                if (rows := lines.get((state, name))) is not None:
                    # Later lines are wider and lie below, so that equal ones all show.
                    width = 1.0 + min(0.6, 2.0 / len(names)) * number
                    panel.plot(rows[x], rows.prevalence, lw=width, **choose_line_style(number))
            panel.yaxis.set_major_formatter(format_percent)
    caption = "Prevalence among the living in each scenario, over all strata."
    return Plot("prevalence_by_scenario", figure, caption + cuts.note)


def plot_outcomes(result: ResultTables) -> Plot | None:
    """In `base`, a panel for each outcome and a line for each stratum."""
    base, x, cuts = reading.get_base(result), _choose_clock(result), _Truncation()
    timeline, table = base.timeline, result.outcomes_by_cycle
    table = table[table.scenario == BASE]
    # Only what accrues with time has a yearly rate.
    running = [
        n
        for n, outcome in base.outcomes.items()
        if outcome.state
        and not (
            outcome.move or outcome.start or outcome.procedure or outcome.event or outcome.death
        )
    ]
    valued = [n for n in base.outcomes if table.total[table.outcome == n].any()]
    names = [n for n in running if n != "life_years" and n in valued]
    if not (names := cuts.keep_first(names, _MOST_PANELS, "outcomes")):
        return None
    if once := [name for name in valued if name not in running]:
        cuts.note += f" Not shown, for having one-off values: {join_series(once)}."
    levels = cuts.keep_first(
        [", ".join(combination) for combination in timeline.combinations], 7, "strata"
    )
    # [total and bounds, group, row, outcome]
    values = (
        table[["total", "lower", "upper"]]
        .to_numpy()
        .T.reshape(3, -1, timeline.rows, len(base.outcomes))
    )
    divisor = np.stack([evaluate_row_years(base, name) for name in base.outcomes])
    if not timeline.ages:
        start = result.trace[(result.trace.scenario == BASE) & (result.trace.cycle == 0)]
        divisor = (
            divisor * start.people.to_numpy().reshape(divisor.shape[2], -1).sum(axis=1)[None, None]
        )
    divisor = np.where(divisor > 0, divisor, np.nan)
    divisor[:, : timeline.report_row] = np.nan  # a run-in counts nothing
    dates = np.broadcast_to(timeline.list_clocks()[x], timeline.age.shape)
    unit = "Total per year" if timeline.ages else "Per person and year"
    with open_panels(
        names, x.capitalize(), unit, key=levels if timeline.strata else (), height=1.8
    ) as (
        figure,
        made,
    ):
        for panel, name in zip(made, names, strict=True):
            for number in range(len(levels)):
                outcome = list(base.outcomes).index(name)
                rates = values[:, number, :, outcome] / divisor[outcome, :, number][None]
                _draw_line(panel, dates[:, number], rates[0], rates[1], rates[2], number)
    whom = "for the whole population" if timeline.ages else "per person at the start"
    caption = f"Undiscounted yearly outcomes in base, {whom}" + _draw_bands(result, table)
    return Plot("outcomes", figure, caption + cuts.note)


def plot_budget(result: ResultTables) -> Plot:
    assert result.budget_impact is not None
    table, cuts = (
        result.budget_impact[reading.is_overall(result, result.budget_impact)],
        _Truncation(),
    )
    names = cuts.keep_first(result.settings.scenarios, MOST_LINES, "scenarios")
    with open_panels([""], "Year", "Extra cost in the year", key=names, height=2.2) as (
        figure,
        [panel],
    ):
        panel.axhline(0, lw=1, **choose_line_style(0))
        for number, name in enumerate(names[1:], 1):
            rows = table[table.scenario == name]
            _draw_line(panel, rows.year, rows.value, rows.lower, rows.upper, number)
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    caption = f"Undiscounted cost over that of {names[0]}, for everyone in the model"
    return Plot("budget_impact", figure, caption + _draw_bands(result, table) + cuts.note)


def _choose_clock(result: ResultTables) -> str:
    timeline = reading.get_base(result).timeline
    return "age" if not timeline.ages else "cycle" if timeline.start_year is None else "year"


def _select_living(
    result: ResultTables, table: pd.DataFrame | None, names: Sequence[str]
) -> pd.DataFrame:
    assert table is not None
    table = table[table.scenario.isin(names) & table.prevalence.notna()]
    table = table[table.ages == ALL] if "ages" in table else table
    return table.assign(_levels=reading.label_levels(result, table))


def _draw_line(panel: Axes, x: Any, y: Any, lower: Any, upper: Any, number: int) -> None:
    style = choose_line_style(number)
    panel.plot(x, y, marker="o" if len(x) == 1 else "", **style)
    if np.isfinite(lower).any():
        panel.fill_between(x, lower, upper, color=style["color"], alpha=0.18, lw=0)


def _draw_bands(result: ResultTables, table: pd.DataFrame) -> str:
    return f". A band is the {reading.name_interval(result)}." if table.lower.notna().any() else "."

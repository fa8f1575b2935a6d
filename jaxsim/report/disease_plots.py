"""The conditions, risk factors and variables of a run."""

import pandas as pd

from jaxsim.process.timeline import ALL
from jaxsim.report import reading
from jaxsim.report.canvas import MOST_LINES, choose_line_style, format_percent, open_panels
from jaxsim.report.page import Plot
from jaxsim.tables import ResultTables

MOST_PANELS = 9


def plot_conditions(result: ResultTables) -> Plot | None:
    return _plot_prevalence(result.conditions, "condition", "conditions")


def plot_risk_factors(result: ResultTables) -> Plot | None:
    if (table := result.risk_factors) is not None:
        table = table.assign(factor=table["factor"] + ": " + table["group"])
    return _plot_prevalence(table, "factor", "risk_factors")


def _plot_prevalence(table: pd.DataFrame | None, subject: str, name: str) -> Plot | None:
    """Over everyone: a panel for each subject, and a line for each scenario."""
    if table is None:
        return None
    clock = "year" if "year" in table else "ages"
    keys = table.columns[1 : list(table.columns).index(subject)].drop(clock)
    table = table[(table[keys] == ALL).all(axis=1) & (table[clock] != ALL)]
    table = table.dropna(subset="prevalence")
    if table.empty:  # nobody is alive
        return None
    table = table.assign(x=table[clock].str.extract(r"(-?[\d.]+)")[0].astype(float))
    subjects, scenarios = list(table[subject].unique()), list(table.scenario.unique())
    caption = "Prevalence over the years lived, in all strata."
    if len(subjects) > MOST_PANELS or len(scenarios) > MOST_LINES:
        caption += f" {name}.csv has those that are left out."
    subjects, scenarios = subjects[:MOST_PANELS], scenarios[:MOST_LINES]
    x, columns = "Year" if clock == "year" else "Age", 2 if len(subjects) == 4 else 3
    with open_panels(
        subjects, x, "Prevalence", key=scenarios, columns=columns, height=1.7
    ) as drawn:
        for panel, title in zip(drawn[1], subjects, strict=True):
            for number, scenario in enumerate(scenarios):
                rows = table[(table[subject] == title) & (table.scenario == scenario)]
                panel.plot(rows.x, rows.prevalence, lw=1.2, **choose_line_style(number))
            panel.set_ylim(bottom=0)
            panel.yaxis.set_major_formatter(format_percent)
    return Plot(name, drawn[0], caption)


def plot_variables(result: ResultTables, first: int) -> Plot | None:
    """A panel for each variable from that one on, and a line for each scenario."""
    assert result.variables is not None
    table = result.variables[reading.is_overall(result, result.variables)].dropna(subset="mean")
    if table.empty:
        return None
    names = list(table.variable.unique())[first:][:MOST_PANELS]
    scenarios, timeline = (
        list(table.scenario.unique())[:MOST_LINES],
        reading.get_base(result).timeline,
    )
    x, columns = "Years" if timeline.start_year is None else "Year", 2 if len(names) == 4 else 3
    with open_panels(names, x, "Value", key=scenarios, columns=columns, height=1.7) as (
        figure,
        panels,
    ):
        for panel, name in zip(panels, names, strict=True):
            for number, scenario in enumerate(scenarios):
                rows = table[(table.variable == name) & (table.scenario == scenario)]
                cycles = result.scenarios[scenario].timeline.convert_to_years(rows.cycle.to_numpy())
                years = rows.get("year", cycles)
                [line] = panel.plot(years, rows["mean"], lw=1.2, **choose_line_style(number))
                panel.fill_between(
                    years, rows.p25, rows.p75, color=line.get_color(), alpha=0.12, lw=0
                )
    caption = "Each variable's mean among the living. A band holds the middle half of people."
    return Plot(f"variables_{first // MOST_PANELS + 1}" if first else "variables", figure, caption)

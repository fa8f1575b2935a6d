"""Native charts of survival and prevalence, which follow the traces."""

from collections import defaultdict
from collections.abc import Mapping

from cohort_xlsx.cells.sheet import HEADER_ROW, Chart, Sheet
from cohort_xlsx.traces.prevalence import PrevalenceColumns
from cohort_xlsx.traces.scenario import ScenarioSheets
from jaxsim.process.timeline import ALL

CHARTS = "Charts"
_MOST_LINES = 16  # in one chart; more go on in the next
_ROWS, _COLUMNS = 18, 9  # that a chart covers


def build_charts_sheet(sheets_by_scenario: Mapping[str, ScenarioSheets]) -> Sheet:
    sheet = Sheet(CHARTS, "Survival, and prevalence among the living.", "result", widths=(8.43,))
    sheet.put_heading("Charts")
    censuses = [
        census
        for scenario_sheets in sheets_by_scenario.values()
        for census in scenario_sheets.censuses
    ]
    alike: dict[tuple[str, ...], list[PrevalenceColumns]] = defaultdict(list)
    for census in censuses:
        page = census.page
        kind = "Living population" if page.timeline.ages else "Survival"
        alike[page.date.label, kind, *page.levels.values()].append(census)
    charts = []
    for (_, kind, *levels), group in alike.items():
        lines = [(census.page.scenario.name, census.page.date, census.living) for census in group]
        axis = ("Share alive", "0%") if kind == "Survival" else ("People", "#,##0")
        charts.append((", ".join([kind, *levels]), *axis, lines))
    for census in censuses:
        lines = [
            (state, census.page.date, shares) for state, shares in census.prevalence[ALL].items()
        ]
        charts.append((f"Prevalence: {census.page.title}", "Share of the living", "0%", lines))
    for title, y_title, y_format, lines in charts:
        for first in range(0, len(lines), _MOST_LINES):
            row, column = divmod(len(sheet.charts), 2)
            position = HEADER_ROW + row * _ROWS, column * _COLUMNS
            sheet.charts.append(
                Chart(*position, title, y_title, lines[first : first + _MOST_LINES], y_format)
            )
    return sheet

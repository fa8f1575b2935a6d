"""The sheets of results: outcomes, totals and differences, and the engine's values beside them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cohort_xlsx.cells.expression import CYCLE, Block, CellRange, Expr, build_constant, call
from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet
from cohort_xlsx.gaps import Key, index_by_key
from cohort_xlsx.traces.layout import PASTED
from cohort_xlsx.traces.scenario import ScenarioSheets
from jaxsim import Result
from jaxsim.process.process import BASE
from jaxsim.process.timeline import ALL
from jaxsim.toolkit.runs import DISCOUNTED

OUTCOMES, TOTALS, ENGINE = "Outcomes", "Totals", "Engine"


class Runs(NamedTuple):
    """What the engine found: the cohort trace, and the runs that were asked for beside it."""

    trace: Result
    beside: Mapping[str, Result]


class Results:
    def __init__(self, sheets_by_scenario: Mapping[str, ScenarioSheets]) -> None:
        timelines = [
            scenario_sheets.scenario.timeline for scenario_sheets in sheets_by_scenario.values()
        ]
        self.strata = list(
            dict.fromkeys(name for timeline in timelines for name in timeline.strata)
        )
        self.headers = ["scenario", *self.strata, "outcome", "discounted"]
        self.outcomes = Sheet(
            OUTCOMES, "Each outcome per person: the rows of outcomes.csv.", "result"
        )
        self.outcomes.put_headers(0, [*self.headers, "value"], range(len(self.headers), 99))
        self.values: dict[Key, Block] = {}
        self._totals: dict[Key, Expr] = {}
        for scenario_sheets in sheets_by_scenario.values():
            for key, per_person, total in self._write_rows(scenario_sheets):
                self._totals[key] = total
                row = len(self.values) + 1
                self.outcomes.put_row(row, key)
                self.values[key] = self.outcomes.put_formula(row, len(key), per_person, "result")
        self.widths = [
            max(map(len, texts)) + 4.0 for texts in zip(self.headers, *self.values, strict=True)
        ]
        self.outcomes.widths, self.outcomes.frozen = [*self.widths, 16], (1, 0)

    def build_totals(self) -> Sheet:
        purpose = "Each outcome per person and for everyone, and its difference from base."
        sheet = Sheet(TOTALS, purpose, "result")
        titles = ["per person", "total", "per person, less base", "total, less base"]
        left = self._start(sheet, "Totals and differences", titles)
        cells: dict[Key, list[Block]] = {}
        for row, (key, value) in enumerate(self.values.items(), start=HEADER_ROW + 1):
            cells[key] = [
                sheet.put_formula(row, left + n, formula)
                for n, formula in enumerate([value, self._totals[key]])
            ]
            if key[0] != BASE and (base := cells.get((BASE, *key[1:]))):
                for n, (total, other) in enumerate(zip(cells[key], base, strict=True)):
                    sheet.put_formula(row, left + 2 + n, total - other, "difference")
        return sheet

    def compare_with(self, runs: Runs) -> tuple[Sheet, Expr]:
        """The sheet of the engine's values, and the largest difference from its trace."""
        purpose = (
            "The live results beside the engine's, which are pasted values and do not follow edits."
        )
        sheet = Sheet(ENGINE, purpose, "result")
        pasted = {
            f"{title}: {column}": index_by_key(run.outcomes, column)
            for title, run in runs.beside.items()
            for column in ("value", "se", "lower", "upper")
        }
        titles = ["this workbook", "the engine's trace", "relative difference", *pasted]
        left = self._start(sheet, "The engine's results", titles)
        references, differences = index_by_key(runs.trace.outcomes), []
        for row, (key, value) in enumerate(self.values.items(), start=HEADER_ROW + 1):
            live = sheet.put_formula(row, left, value)
            if not math.isnan(references[key]):  # as it is per person where there is nobody
                reference = sheet.place(build_constant(references[key]), row, left + 1, "pasted")
                gap = call("ABS", live - reference) / call("MAX", 1, call("ABS", reference))
                differences.append(sheet.put_formula(row, left + 2, gap, number_format="0.0E+00"))
            for column, values in enumerate(pasted.values(), start=left + 3):
                sheet.place(build_constant(values[key]), row, column, "pasted")
        return sheet, call("MAX", CellRange(tuple(differences)))

    def _start(self, sheet: Sheet, title: str, titles: Sequence[str]) -> int:
        left = len(self.headers)
        sheet.put_heading(title, [*self.headers, *titles], range(left, 99))
        sheet.widths, sheet.heights[HEADER_ROW] = [*self.widths, 17], 42 if titles[4:] else 28
        for row, key in enumerate(self.values, start=HEADER_ROW + 1):
            sheet.put_row(row, key)
        return left

    def _write_rows(self, scenario_sheets: ScenarioSheets) -> Iterator[tuple[Key, Expr, Expr]]:
        scenario, ways = scenario_sheets.scenario, list(enumerate(DISCOUNTED))
        for stratum in scenario_sheets.strata:
            levels = [stratum.page.levels.get(name, ALL) for name in self.strata]
            for name, outcome_columns in stratum.outcomes.items():
                for n, way in ways:
                    key = (scenario.name, *levels, name, way)
                    yield key, outcome_columns.per_person[n], outcome_columns.total[n]
        if not scenario.timeline.strata:
            return
        page = scenario_sheets.strata[0].page
        everyone = page.add_up(
            [stratum.people.total_entrants for stratum in scenario_sheets.strata]
        )
        for name in scenario.outcomes:
            for n, way in ways:
                total = page.add_up(
                    [stratum.outcomes[name].total[n] for stratum in scenario_sheets.strata]
                )
                yield (scenario.name, *[ALL] * len(self.strata), name, way), total / everyone, total


def paste_prevalence(scenario_sheets: ScenarioSheets, title: str, run: Result) -> None:
    """Beside each trace, the prevalence that a run found, with its interval."""
    table = (
        run.trace
        if not scenario_sheets.scenario.timeline.ages or run.population is None
        else run.population
    )
    table = table[
        (table.scenario == scenario_sheets.scenario.name) & (table.get("ages", ALL) == ALL)
    ]
    for census in scenario_sheets.censuses:
        page, selected = census.page, table
        for stratum, level in page.levels.items():
            selected = selected[selected[stratum] == level]
        for state in census.prevalence[ALL]:
            rows = (
                selected[selected.state == state]
                .set_index("cycle")
                .reindex(range(page.timeline.rows))
            )
            for column in ("prevalence", "lower", "upper"):
                block = page.add_block(
                    f"{PASTED}: {title}", f"{state}: {column}", {CYCLE}, always=True
                )
                block.values = np.asarray(rows[column], float)[:, None, None]
                block.number_format = "0.00%"

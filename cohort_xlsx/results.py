"""The sheets of results: outcomes, totals and differences, and the engine's values beside them."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cohort_xlsx.expression import CYCLE, Block, Expr, Stretch, call, constant
from cohort_xlsx.gaps import Key, by_key
from cohort_xlsx.layout import PASTED
from cohort_xlsx.mirror import Mirror
from cohort_xlsx.sheet import HEADER_ROW, Sheet
from jaxsim.analysis.frames import DISCOUNTED
from jaxsim.analysis.prevalence import ALL
from jaxsim.model.scenario import BASE
from jaxsim.result import Result

OUTCOMES, TOTALS, ENGINE = "Outcomes", "Totals", "Engine"


class Runs(NamedTuple):
    """What the engine found: the cohort trace, and the runs that were asked for beside it."""

    trace: Result
    beside: Mapping[str, Result]


class Results:
    def __init__(self, mirrors: Mapping[str, Mirror]) -> None:
        timelines = [mirror.scenario.timeline for mirror in mirrors.values()]
        self.strata = list(dict.fromkeys(name for own in timelines for name in own.strata))
        self.headers = ["scenario", *self.strata, "outcome", "discounted"]
        self.outcomes = Sheet(
            OUTCOMES, "Each outcome per person: the rows of outcomes.csv.", "result"
        )
        self.outcomes.put_headers(0, [*self.headers, "value"], range(len(self.headers), 99))
        self.values: dict[Key, Block] = {}
        self._totals: dict[Key, Expr] = {}
        for mirror in mirrors.values():
            for key, per_person, total in self._rows(mirror):
                self._totals[key] = total
                row = len(self.values) + 1
                self.outcomes.put_row(row, key)
                self.values[key] = self.outcomes.put_formula(row, len(key), per_person, "result")
        self.widths = [
            max(map(len, own)) + 4.0 for own in zip(self.headers, *self.values, strict=True)
        ]
        self.outcomes.widths, self.outcomes.frozen = [*self.widths, 16], (1, 0)

    def totals(self) -> Sheet:
        purpose = "Each outcome per person and for everyone, and its difference from base."
        sheet = Sheet(TOTALS, purpose, "result")
        titles = ["per person", "total", "per person, less base", "total, less base"]
        left = self._start(sheet, "Totals and differences", titles)
        cells: dict[Key, list[Block]] = {}
        for row, (key, value) in enumerate(self.values.items(), start=HEADER_ROW + 1):
            cells[key] = [
                sheet.put_formula(row, left + n, own)
                for n, own in enumerate([value, self._totals[key]])
            ]
            if key[0] != BASE and (base := cells.get((BASE, *key[1:]))):
                for n, (own, other) in enumerate(zip(cells[key], base, strict=True)):
                    sheet.put_formula(row, left + 2 + n, own - other, "difference")
        return sheet

    def against(self, runs: Runs) -> tuple[Sheet, Expr]:
        """The sheet of the engine's values, and the largest difference from its trace."""
        purpose = (
            "The live results beside the engine's, which are pasted values and do not follow edits."
        )
        sheet = Sheet(ENGINE, purpose, "result")
        pasted = {
            f"{title}: {column}": by_key(run.outcomes, column)
            for title, run in runs.beside.items()
            for column in ("value", "se", "lower", "upper")
        }
        titles = ["this workbook", "the engine's trace", "relative difference", *pasted]
        left = self._start(sheet, "The engine's results", titles)
        references, differences = by_key(runs.trace.outcomes), []
        for row, (key, value) in enumerate(self.values.items(), start=HEADER_ROW + 1):
            live = sheet.put_formula(row, left, value)
            if not math.isnan(references[key]):  # as it is per person where there is nobody
                reference = sheet.place(constant(references[key]), row, left + 1, "pasted")
                gap = call("ABS", live - reference) / call("MAX", 1, call("ABS", reference))
                differences.append(sheet.put_formula(row, left + 2, gap, number_format="0.0E+00"))
            for column, values in enumerate(pasted.values(), start=left + 3):
                sheet.place(constant(values[key]), row, column, "pasted")
        return sheet, call("MAX", Stretch(tuple(differences)))

    def _start(self, sheet: Sheet, title: str, titles: Sequence[str]) -> int:
        left = len(self.headers)
        sheet.put_heading(title, [*self.headers, *titles], range(left, 99))
        sheet.widths, sheet.heights[HEADER_ROW] = [*self.widths, 17], 42 if titles[4:] else 28
        for row, key in enumerate(self.values, start=HEADER_ROW + 1):
            sheet.put_row(row, key)
        return left

    def _rows(self, mirror: Mirror) -> Iterator[tuple[Key, Expr, Expr]]:
        scenario, ways = mirror.scenario, list(enumerate(DISCOUNTED))
        for stratum in mirror.strata:
            levels = [stratum.page.levels.get(name, ALL) for name in self.strata]
            for name, account in stratum.accounts.items():
                for n, way in ways:
                    key = (scenario.name, *levels, name, way)
                    yield key, account.per_person[n], account.total[n]
        if not scenario.timeline.strata:
            return
        page = mirror.strata[0].page
        everyone = page.total([stratum.people.ever for stratum in mirror.strata])
        for name in scenario.outcomes:
            for n, way in ways:
                total = page.total([stratum.accounts[name].total[n] for stratum in mirror.strata])
                yield (scenario.name, *[ALL] * len(self.strata), name, way), total / everyone, total


def paste_prevalence(mirror: Mirror, title: str, run: Result) -> None:
    """Beside each trace, the prevalence that a run found, with its interval."""
    table = (
        run.trace if not mirror.scenario.timeline.ages or run.population is None else run.population
    )
    table = table[(table.scenario == mirror.scenario.name) & (table.get("ages", ALL) == ALL)]
    for census in mirror.censuses:
        page, own = census.page, table
        for stratum, level in page.levels.items():
            own = own[own[stratum] == level]
        for state in census.prevalence[ALL]:
            rows = own[own.state == state].set_index("cycle").reindex(range(page.timeline.rows))
            for column in ("prevalence", "lower", "upper"):
                block = page.block(f"{PASTED}: {title}", f"{state}: {column}", {CYCLE}, always=True)
                block.values = np.asarray(rows[column], float)[:, None, None]
                block.number_format = "0.00%"

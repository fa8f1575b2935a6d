"""The sheet of checks. An edit is no failure: it only puts the engine's values out of date."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np

from cohort_xlsx.cells.expression import (
    ONE,
    ZERO,
    Block,
    CellRange,
    Expr,
    Span,
    build_cell,
    call,
    choose,
    span_block,
)
from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet
from cohort_xlsx.gaps import TOLERANCE
from cohort_xlsx.sheets.inputs import INPUTS
from cohort_xlsx.traces.scenario import ScenarioSheets, Stratum
from cohort_xlsx.translate.operators import compare
from jaxsim.passes import layout

CHECKS = "Checks"
OK, FAILED, EDITED, NOT_COMPARED = "OK", "FAILED", "Edited", "Not compared: inputs edited"
PASSED = "All checks pass"
PASSED_EDITED = "Inputs have been edited, and all other checks pass"
SOME_FAILED = "A check has FAILED"
_SMALL = "0.0E+00"


class Checks:
    """`editable` are the sheets with inputs, and `difference` is the largest from the engine."""

    def __init__(
        self,
        sheets_by_scenario: Mapping[str, ScenarioSheets],
        editable: Sequence[Sheet],
        difference: Expr,
    ) -> None:
        self.sheet = Sheet(
            CHECKS, "Whether the traces are valid, and the results are the engine's.", "result"
        )
        self.sheet.put_heading("Checks", ["Check", "Where", "Value", "Result"], range(2, 3))
        self.sheet.widths = (52, 28, 12, 28)
        self._results: list[Block] = []
        for sheet in editable:
            self._check_inputs(sheet)
        is_edited = self._test_any(EDITED)

        def agrees(gap: Expr) -> Expr:
            is_stale = choose(compare(gap, ">=", 0), NOT_COMPARED, FAILED)  # an error fails still
            return choose(is_edited, is_stale, _test_within("<=", TOLERANCE)(gap))

        label = "Largest relative difference from the engine's results"
        self._add(label, "", difference, agrees, _SMALL)
        for scenario_sheets in sheets_by_scenario.values():
            for stratum in scenario_sheets.strata:
                self._check_trace(stratum)
        verdict = choose(
            self._test_any(FAILED), SOME_FAILED, choose(is_edited, PASSED_EDITED, PASSED)
        )
        self.verdict = self.sheet.put_formula(0, 1, verdict, "verdict")

    def _check_inputs(self, sheet: Sheet) -> None:
        live, exported = zip(*sheet.editable, strict=True)
        pairs: list[tuple[Expr, Expr]] = [
            (span_block(original), span_block(copy)) for original, copy in sheet.editable
        ]
        if sheet.name == INPUTS:
            pairs = [(CellRange(live), CellRange(exported))]
        changed = [_count(_test_difference(*pair)) for pair in pairs]
        lost = [
            call("MAX", 0, call("COUNT", copy) - call("COUNT", original))
            for original, copy in pairs
        ]
        self._count("Inputs that differ from those exported", sheet.name, changed, EDITED)
        self._count("Inputs that are no longer numbers", sheet.name, lost, FAILED)
        if changed := [
            _count(_test_difference(span_block(original), span_block(copy)))
            for original, copy in sheet.locked
        ]:
            self._count("Locked inputs that have been changed", sheet.name, changed, FAILED)

    def _check_trace(self, stratum: Stratum) -> None:
        page, trace, where = stratum.page, stratum.trace, stratum.page.title
        sums = span_block(trace.everyone)
        gap = call("MAX", call("MAX", sums) - 1, ONE - call("MIN", sums))
        self._add(
            "Rows sum to the cohort: largest gap", where, gap, _test_within("<=", TOLERANCE), _SMALL
        )
        ranges = [span_block(block) for block in trace.list_shares()]
        lowest, highest = page.gather("MIN", ranges), page.gather("MAX", ranges)
        self._add(
            "Lowest probability or share", where, lowest, _test_within(">=", -layout.TOLERANCE)
        )
        self._add("Highest probability or share", where, highest, _test_within("<=", 1 + TOLERANCE))
        fewest = call("MIN", span_block(stratum.people.weight))
        self._add("Fewest people in a cohort", where, fewest, _test_within(">=", -1e-6), "#,##0")

    def _test_any(self, result: str) -> Expr:
        return (
            _count(compare(CellRange(tuple(self._results)), "==", result))
            if self._results
            else ZERO
        )

    def _count(self, label: str, where: str, terms: Sequence[Expr], otherwise: str) -> None:
        if len(terms) > 8:
            row = HEADER_ROW + 1 + len(self._results)
            parts = [
                self.sheet.place(_expect_nothing(build_cell(term)), row, 4 + n, "working")
                for n, term in enumerate(terms)
            ]
            terms = [call("SUM", CellRange(tuple(parts)))]
        _expect_nothing(
            self._add(label, where, reduce(add, terms), _test_within("==", 0, otherwise), "0")
        )

    def _add(
        self,
        label: str,
        where: str,
        value: Expr,
        judge: Callable[[Expr], Expr],
        number_format: str = "0.00000",
    ) -> Block:
        row = HEADER_ROW + 1 + len(self._results)
        self.sheet.put_row(row, [label, where])
        shown = self.sheet.put_formula(row, 2, value, number_format=number_format)
        self._results.append(
            self.sheet.put_formula(row, 3, call("IFERROR", judge(shown), FAILED), "status")
        )
        return shown


def _expect_nothing(count: Block) -> Block:
    """In a workbook as it is written, no input has been edited."""
    count.values = np.zeros((1, 1, 1))
    return count


def _test_within(relation: str, limit: float, otherwise: str = FAILED) -> Callable[[Expr], Expr]:
    return lambda value: choose(compare(value, relation, limit), OK, otherwise)


def _count(tests: Expr) -> Expr:
    return call("SUMPRODUCT", call("*", tests, 1))


def _test_difference(live: Expr, exported: Expr) -> Expr:
    """A parameter gets a margin, since one that is a formula is worked out anew."""
    if isinstance(live, Span):  # of a table, which may hold text
        return compare(live, "!=", exported)
    return compare(call("ABS", live - exported), ">", call("ABS", exported) * 1e-13)

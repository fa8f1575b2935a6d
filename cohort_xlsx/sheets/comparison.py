"""Increments, ICERs, the frontier and net benefit, live, as `jaxsim.analysis.frontier` ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cohort_xlsx.cells.expression import Block, CellRange, Expr, Operand, as_number, call, choose
from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet
from cohort_xlsx.sheets.results import Results
from cohort_xlsx.translate.operators import compare, join_tests
from jaxsim.toolkit.runs import DOMINATED, EXTENDED, FRONTIER, TIE

COMPARISON = "Comparison"
NONE = "–"
_MONEY, _EFFECT = "#,##0.00", "#,##0.00000"
_COLUMNS = (
    *("cost", "effect", "status", "versus", "incremental cost", "incremental effect", "ICER"),
    *("cost vs reference", "effect vs reference", "ICER vs reference"),
)
_WORKINGS = (
    "tie in cost",
    "tie in effect",
    "dominated",
    "on the frontier",
    "on it, cheaper",
    "on it, no dearer",
)
_NEGATED = "effect, negated"  # a further working where less is better, so that more of it is a gain


class Competitors(NamedTuple):
    cost: str
    effect: str
    scenarios: tuple[str, ...]  # the reference first
    thresholds: tuple[float | str, ...]
    lower_is_better: bool = False  # of the effect


def build_comparison_sheet(
    competitors: Competitors, thresholds: Sequence[Block], results: Results
) -> Sheet:
    purpose = (
        f"Discounted {competitors.cost} and {competitors.effect} per person. An ICER is against "
        f"the next cheaper scenario on the frontier. The reference is {competitors.scenarios[0]}."
    )
    if competitors.lower_is_better:
        purpose += (
            f" Less {competitors.effect} is better, so its increments are the amounts averted."
        )
    sheet, left = Sheet(COMPARISON, purpose, "result"), 1 + len(results.strata)
    benefits = [f"net {kind} benefit at" for _ in thresholds for kind in ("monetary", "health")]
    pairs = [f"ICER against {name}" for name in competitors.scenarios]
    workings = [*_WORKINGS, *[_NEGATED] * competitors.lower_is_better]
    headers = [*results.headers[:left], *_COLUMNS, *benefits, *workings, *pairs]
    sheet.put_heading("Cost-effectiveness", headers, range(left, len(headers)))
    sheet.put_row(HEADER_ROW + 1, [""] * len(headers), "header")
    sheet.put(
        HEADER_ROW - 1,
        len(headers) - len(workings) - len(pairs),
        "Workings of the frontier",
        "remark",
    )
    for column in range(len(benefits)):
        sheet.put_formula(
            HEADER_ROW + 1,
            left + len(_COLUMNS) + column,
            thresholds[column // 2],
            "number header",
            "#,##0.00",
        )
    sheet.widths, sheet.frozen = [*results.widths[:left], 13], (HEADER_ROW + 2, left)
    sheet.heights[HEADER_ROW] = 30
    groups = dict.fromkeys(
        key[1:left] for key in results.values if key[0] == competitors.scenarios[0]
    )
    for number, levels in enumerate(groups):
        top = HEADER_ROW + 2 + number * (len(competitors.scenarios) + 1)
        table = _StratumComparison(sheet, top, left, [*_COLUMNS, *benefits, *workings])
        for row, name in enumerate(competitors.scenarios, start=table.top):
            sheet.put_row(row, levels and ["", *levels])
            table.names.append(
                sheet.place(Block(values=np.full((1, 1, 1), name, object)), row, 0, "text")
            )
        cost, effect = (
            [results.values[name, *levels, outcome, "yes"] for name in competitors.scenarios]
            for outcome in (competitors.cost, competitors.effect)
        )
        costs, gains = (
            table.add_column("cost", cost, _MONEY),
            table.add_column("effect", effect, _EFFECT),
        )
        if competitors.lower_is_better:
            gains = table.add_column(_NEGATED, [-amount for amount in gains], _EFFECT)
        table.fill(costs, gains, thresholds)
    return sheet


class _StratumComparison:
    """The competing scenarios of one stratum, a row each."""

    def __init__(self, sheet: Sheet, top: int, left: int, order: Sequence[str]) -> None:
        self.sheet, self.top, self.left, self.order = sheet, top, left, order
        self.names: list[Block] = []

    def add_column(
        self, where: str | int, formulas: Sequence[Operand], number_format: str = "General"
    ) -> tuple[Block, ...]:
        offset = self.order.index(where) if isinstance(where, str) else where
        style = "working" if offset >= self.order.index(_WORKINGS[0]) else "formula"
        return tuple(
            self.sheet.put_formula(row, self.left + offset, formula, style, number_format)
            for row, formula in enumerate(formulas, start=self.top)
        )

    def fill(
        self, cost: tuple[Block, ...], effect: tuple[Block, ...], thresholds: Sequence[Block]
    ) -> None:
        ties = self._write_tie("tie in cost", cost), self._write_tie("tie in effect", effect)
        dominated = self.add_column(
            "dominated", [_is_dominated(cost, effect, n, *ties) for n in range(len(cost))]
        )
        frontier = self._write_frontier(cost, effect, dominated, ties[1])
        self.add_column(
            "status",
            [
                choose(d, DOMINATED, choose(f, FRONTIER, EXTENDED))
                for d, f in zip(dominated, frontier, strict=True)
            ],
        )
        self._write_along_frontier(cost, effect, frontier, ties[1])
        more_cost = self.add_column(
            "cost vs reference", [value - cost[0] for value in cost], _MONEY
        )
        more_effect = self.add_column(
            "effect vs reference", [value - effect[0] for value in effect], _EFFECT
        )
        ratios = []
        for c, e in zip(more_cost, more_effect, strict=True):
            differ = [
                compare(call("ABS", gap), ">", tie) for gap, tie in zip((c, e), ties, strict=True)
            ]
            ratios.append(choose(join_tests("AND", [compare(c * e, ">", 0), *differ]), c / e, NONE))
        self.add_column("ICER vs reference", ratios, _MONEY)
        for number, threshold in enumerate(thresholds):
            at = len(_COLUMNS) + 2 * number
            benefit = self.add_column(
                at, [threshold * e - c for c, e in zip(cost, effect, strict=True)], _MONEY
            )
            self.add_column(
                at + 1,
                [choose(compare(threshold, ">", 0), value / threshold, NONE) for value in benefit],
                _EFFECT,
            )

    def _write_tie(self, title: str, values: tuple[Block, ...]) -> Block:
        largest = call("MAX", call("MAX", CellRange(values)), -call("MIN", CellRange(values)))
        return self.add_column(title, [largest * TIE], "0.0E+00")[0]

    def _write_frontier(
        self,
        cost: tuple[Block, ...],
        effect: tuple[Block, ...],
        dominated: tuple[Block, ...],
        tie: Block,
    ) -> tuple[Block, ...]:
        """No ICER that leads to a scenario on the frontier is above one that leads on from it."""

        def icer(high: int, low: int) -> Expr:
            gain = effect[high] - effect[low]
            counts = [compare(dominated[high] + dominated[low], "==", 0), compare(gain, ">", tie)]
            return choose(join_tests("AND", counts), (cost[high] - cost[low]) / gain, NONE)

        everyone = range(len(cost))
        onward = [
            self.add_column(len(self.order) + low, [icer(high, low) for high in everyone], _MONEY)
            for low in everyone
        ]
        tests = []
        for n, leading in enumerate(zip(*onward, strict=True)):
            is_convex = compare(
                call("MAX", CellRange(leading)),
                "<=",
                call("MIN", CellRange(onward[n])) * (1 + 1e-9),
            )
            tests.append(
                choose(
                    dominated[n],
                    0,
                    choose(call("COUNT", CellRange(onward[n])), as_number(is_convex), 1),
                )
            )
        return self.add_column("on the frontier", tests)

    def _write_along_frontier(
        self,
        cost: tuple[Block, ...],
        effect: tuple[Block, ...],
        frontier: tuple[Block, ...],
        tie: Block,
    ) -> None:
        def counted(title: str, relation: str, margin: Expr) -> tuple[Block, ...]:
            counts = [
                call(
                    "SUMPRODUCT",
                    CellRange(frontier) * compare(CellRange(effect) - value, relation, margin),
                )
                for value in effect
            ]
            return self.add_column(
                title, [on * count for on, count in zip(frontier, counts, strict=True)]
            )

        cheaper, no_dearer = (
            counted("on it, cheaper", "<", -tie),
            counted("on it, no dearer", "<=", tie),
        )

        def of_next_cheaper(values: Sequence[Block], n: int) -> Expr:
            return call(
                "INDEX",
                CellRange(tuple(values)),
                call("MATCH", cheaper[n], CellRange(no_dearer), 0),
            )

        def where_ranked(
            title: str, formulas: Sequence[Expr], number_format: str
        ) -> tuple[Block, ...]:
            return self.add_column(
                title,
                [choose(c, formula, NONE) for c, formula in zip(cheaper, formulas, strict=True)],
                number_format,
            )

        rows = range(len(cost))
        where_ranked("versus", [of_next_cheaper(self.names, n) for n in rows], "General")
        more_cost = [cost[n] - of_next_cheaper(cost, n) for n in rows]
        more_effect = [effect[n] - of_next_cheaper(effect, n) for n in rows]
        pairs = zip(
            where_ranked("incremental cost", more_cost, _MONEY),
            where_ranked("incremental effect", more_effect, _EFFECT),
            strict=True,
        )
        where_ranked("ICER", [c / e for c, e in pairs], _MONEY)


def _is_dominated(
    cost: tuple[Block, ...], effect: tuple[Block, ...], n: int, cost_tie: Block, effect_tie: Block
) -> Expr:
    saving, gain = cost[n] - CellRange(cost), CellRange(effect) - effect[n]
    no_worse = compare(saving, ">=", -cost_tie) * compare(gain, ">=", -effect_tie)
    better = compare(saving, ">", cost_tie) + compare(gain, ">", effect_tie)
    return as_number(compare(call("SUMPRODUCT", no_worse * better), ">", 0))

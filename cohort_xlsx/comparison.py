"""Increments, ICERs, the frontier and net benefit, live, as `jaxsim.analysis.frontier` ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cohort_xlsx.expression import Block, Expr, Operand, Stretch, as_number, call, choose
from cohort_xlsx.functions import compared, joined
from cohort_xlsx.results import Results
from cohort_xlsx.sheet import HEADER_ROW, Sheet
from jaxsim.analysis.frontier import DOMINATED, EXTENDED, FRONTIER, TIE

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


class Contest(NamedTuple):
    cost: str
    effect: str
    scenarios: tuple[str, ...]  # the reference first
    thresholds: tuple[float | str, ...]
    lower_is_better: bool = False  # of the effect


def comparison_sheet(contest: Contest, thresholds: Sequence[Block], results: Results) -> Sheet:
    purpose = (
        f"Discounted {contest.cost} and {contest.effect} per person. An ICER is against the next "
        f"cheaper scenario on the frontier. The reference is {contest.scenarios[0]}."
    )
    if contest.lower_is_better:
        purpose += f" Less {contest.effect} is better, so its increments are the amounts averted."
    sheet, left = Sheet(COMPARISON, purpose, "result"), 1 + len(results.strata)
    benefits = [f"net {kind} benefit at" for _ in thresholds for kind in ("monetary", "health")]
    pairs = [f"ICER against {name}" for name in contest.scenarios]
    workings = [*_WORKINGS, *[_NEGATED] * contest.lower_is_better]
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
    groups = dict.fromkeys(key[1:left] for key in results.values if key[0] == contest.scenarios[0])
    for number, levels in enumerate(groups):
        top = HEADER_ROW + 2 + number * (len(contest.scenarios) + 1)
        table = _Table(sheet, top, left, [*_COLUMNS, *benefits, *workings])
        for row, name in enumerate(contest.scenarios, start=table.top):
            sheet.put_row(row, levels and ["", *levels])
            table.names.append(
                sheet.place(Block(values=np.full((1, 1, 1), name, object)), row, 0, "text")
            )
        cost, effect = (
            [results.values[name, *levels, outcome, "yes"] for name in contest.scenarios]
            for outcome in (contest.cost, contest.effect)
        )
        costs, gains = table.column("cost", cost, _MONEY), table.column("effect", effect, _EFFECT)
        if contest.lower_is_better:
            gains = table.column(_NEGATED, [-amount for amount in gains], _EFFECT)
        table.fill(costs, gains, thresholds)
    return sheet


class _Table:
    """The competing scenarios of one stratum, a row each."""

    def __init__(self, sheet: Sheet, top: int, left: int, order: Sequence[str]) -> None:
        self.sheet, self.top, self.left, self.order = sheet, top, left, order
        self.names: list[Block] = []

    def column(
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
        ties = self._tie("tie in cost", cost), self._tie("tie in effect", effect)
        dominated = self.column(
            "dominated", [_is_dominated(cost, effect, n, *ties) for n in range(len(cost))]
        )
        frontier = self._frontier(cost, effect, dominated, ties[1])
        self.column(
            "status",
            [
                choose(d, DOMINATED, choose(f, FRONTIER, EXTENDED))
                for d, f in zip(dominated, frontier, strict=True)
            ],
        )
        self._along_frontier(cost, effect, frontier, ties[1])
        more_cost = self.column("cost vs reference", [own - cost[0] for own in cost], _MONEY)
        more_effect = self.column(
            "effect vs reference", [own - effect[0] for own in effect], _EFFECT
        )
        ratios = []
        for c, e in zip(more_cost, more_effect, strict=True):
            differ = [
                compared(call("ABS", own), ">", tie) for own, tie in zip((c, e), ties, strict=True)
            ]
            ratios.append(choose(joined("AND", [compared(c * e, ">", 0), *differ]), c / e, NONE))
        self.column("ICER vs reference", ratios, _MONEY)
        for number, threshold in enumerate(thresholds):
            at = len(_COLUMNS) + 2 * number
            benefit = self.column(
                at, [threshold * e - c for c, e in zip(cost, effect, strict=True)], _MONEY
            )
            self.column(
                at + 1,
                [choose(compared(threshold, ">", 0), own / threshold, NONE) for own in benefit],
                _EFFECT,
            )

    def _tie(self, title: str, values: tuple[Block, ...]) -> Block:
        largest = call("MAX", call("MAX", Stretch(values)), -call("MIN", Stretch(values)))
        return self.column(title, [largest * TIE], "0.0E+00")[0]

    def _frontier(
        self,
        cost: tuple[Block, ...],
        effect: tuple[Block, ...],
        dominated: tuple[Block, ...],
        tie: Block,
    ) -> tuple[Block, ...]:
        """No ICER that leads to a scenario on the frontier is above one that leads on from it."""

        def icer(high: int, low: int) -> Expr:
            gain = effect[high] - effect[low]
            counts = [compared(dominated[high] + dominated[low], "==", 0), compared(gain, ">", tie)]
            return choose(joined("AND", counts), (cost[high] - cost[low]) / gain, NONE)

        everyone = range(len(cost))
        onward = [
            self.column(len(self.order) + low, [icer(high, low) for high in everyone], _MONEY)
            for low in everyone
        ]
        tests = []
        for n, leading in enumerate(zip(*onward, strict=True)):
            is_convex = compared(
                call("MAX", Stretch(leading)), "<=", call("MIN", Stretch(onward[n])) * (1 + 1e-9)
            )
            tests.append(
                choose(
                    dominated[n],
                    0,
                    choose(call("COUNT", Stretch(onward[n])), as_number(is_convex), 1),
                )
            )
        return self.column("on the frontier", tests)

    def _along_frontier(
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
                    Stretch(frontier) * compared(Stretch(effect) - own, relation, margin),
                )
                for own in effect
            ]
            return self.column(
                title, [on * count for on, count in zip(frontier, counts, strict=True)]
            )

        cheaper, no_dearer = (
            counted("on it, cheaper", "<", -tie),
            counted("on it, no dearer", "<=", tie),
        )

        def of_next_cheaper(values: Sequence[Block], n: int) -> Expr:
            return call(
                "INDEX", Stretch(tuple(values)), call("MATCH", cheaper[n], Stretch(no_dearer), 0)
            )

        def where_ranked(
            title: str, formulas: Sequence[Expr], number_format: str
        ) -> tuple[Block, ...]:
            return self.column(
                title,
                [choose(c, own, NONE) for c, own in zip(cheaper, formulas, strict=True)],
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
    saving, gain = cost[n] - Stretch(cost), Stretch(effect) - effect[n]
    no_worse = compared(saving, ">=", -cost_tie) * compared(gain, ">=", -effect_tie)
    better = compared(saving, ">", cost_tie) + compared(gain, ">", effect_tie)
    return as_number(compared(call("SUMPRODUCT", no_worse * better), ">", 0))

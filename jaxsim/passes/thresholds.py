"""Values that step at a threshold of a risk factor, for the engines that give a bin one value.

Read in the middle of each bin, `bmi >= 30` would hold for all of a bin or none, so a small change
in BMI would move nobody across, or a whole bin. Here a bin is cut where each test turns, and the
formula becomes the mean of its pieces. That is exact where a test is linear in the risk factor.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import pairwise

import numpy as np

from jaxsim.formula.operations import EXACT
from jaxsim.formula.scope import Formula, Scope
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number
from jaxsim.formula.walking import walk
from jaxsim.process.process import AnyProcess, Process
from jaxsim.process.variables import RiskFactor

_ORDERINGS = ("<", "<=", ">", ">=")
_MOST_PIECES = 40


def integrate_thresholds(process: AnyProcess) -> AnyProcess:
    """In the yearly values of outcomes, and in the rates."""
    if not process.risk_factors:
        return process
    value = cache(partial(_integrate, process, factors=tuple(process.risk_factors)))
    hazard = cache(partial(integrate_hazard, process))
    events = [
        event._replace(formula=hazard(event.formula))
        if event.timing in ("rate", "probability")
        else event
        for event in process.events
    ]
    return replace(process, events=events).map_outcomes(
        lambda outcome: replace(outcome, state={s: value(f) for s, f in outcome.state.items()})
    )


def integrate_hazard(process: Process, formula: Formula) -> Formula:
    """Only for the risk factors that an intervention changes. Otherwise the errors cancel."""
    return _integrate(process, formula, [f for f in process.risk_factors if f.is_changed])


def integrate_share(process: Process, formula: Formula) -> Formula:
    """For every risk factor. It is a product, of tests that stand in sums or of anything else.

    Where no intervention moves a factor, the part of a bin above a cut follows from its shares.
    """
    scope, shares = process.scope, dict[Node, Node]()
    for factor in process.risk_factors:
        nodes = list(walk(scope, [formula.tree], closed=[factor.name]))
        readings = [node for node in nodes if isinstance(node, Name) and node.name == factor.name]
        tests = [
            n
            for n in nodes
            if isinstance(n, Call) and n.function == ">=" and n.arguments[0] in readings
        ]
        if len(tests) == len(readings) and isinstance(scope.definition(factor.name).tree, Name):
            shares |= {
                test: _BinCutter(scope, factor).find_share_above(test.arguments[1])
                for test in tests
            }
    formula = replace(formula, tree=scope.substitute_tree(formula.tree, {}, shares))
    return _integrate(process, formula, process.risk_factors)


def _integrate(process: Process, formula: Formula, factors: Sequence[RiskFactor]) -> Formula:
    room = _MOST_PIECES
    for factor in (factor for factor in factors if factor.name in formula.uses):
        cutter = _BinCutter(process.scope, factor)
        levels = cutter.list_gaps(formula.tree)
        count = math.prod(len(gaps) + 1 for gaps in levels)
        if 1 < count <= room:
            formula = replace(formula, tree=cutter.integrate(formula, levels))
            formula, room = replace(formula, uses=formula.uses | {factor.half_width}), room // count
    return formula


def _call(function: str, *arguments: Node | float) -> Node:
    return Call(function, tuple(Number(a) if isinstance(a, float | int) else a for a in arguments))


def _clamp(x: Node, low: Node, high: Node) -> Node:
    return _call("min", high, _call("max", low, x))


def _interpolate(low: Node, high: Node, share: Node | float) -> Node:
    return _call("+", low, _call("*", _call("-", high, low), share))


class _BinCutter:
    def __init__(self, scope: Scope, factor: RiskFactor) -> None:
        self.scope, self.factor = scope, factor

    def list_gaps(self, tree: Node) -> list[list[Node]]:
        """What is 0 where each test turns: first for the tests on the untreated value alone, such
        as who is eligible, which make the treated value jump. There are none if it is not tested.
        """
        factor = self.factor
        untreated: list[Node] = []
        treated: list[Node] = []
        for subject, thresholds in self._list_tests(tree):
            names = {n.name for n in self._walk(subject, *thresholds) if isinstance(n, Name)}
            if factor.untreated in names:
                gaps = [_call("-", subject, threshold) for threshold in thresholds]
                (treated if factor.name in names else untreated).extend(gaps)
        return [gaps for gaps in (untreated, treated) if gaps and treated]

    def integrate(self, formula: Formula, levels: Sequence[Sequence[Node]]) -> Node:
        factor = self.factor
        low, high = (_call(sign, Name(factor.percentile), Name(factor.half_width)) for sign in "-+")
        values = [self._read_at(Name(factor.untreated), factor.percentile, p) for p in (low, high)]
        for gaps in levels:
            pieces = [self._cut(gaps, *ends) for ends in pairwise(values)]
            values = [*(value for piece in pieces for value in piece), values[-1]]
        cuts = (self._read_at(factor.share_below.tree, factor.untreated, x) for x in values[1:-1])
        terms: list[Node] = []
        for lower, upper in pairwise([low, *(_clamp(cut, low, high) for cut in cuts), high]):
            width = _call("-", upper, lower)
            # An empty piece may lie at the very end of the range, where a formula has no value.
            middle = _interpolate(lower, upper, 0.5)
            middle = _interpolate(middle, Name(factor.percentile), _call("==", width, 0))
            terms.append(_call("*", width, self._read_at(formula.tree, factor.percentile, middle)))
        mean = _call("/", reduce(partial(_call, "+"), terms), _call("-", high, low))
        return Choice((_call(">", Name(factor.half_width), 1e-9),), (mean,), formula.tree)

    def find_share_above(self, cut: Node) -> Node:
        factor = self.factor
        top = _call("+", Name(factor.percentile), Name(factor.half_width))
        above = _call("-", top, self._read_at(factor.share_below.tree, factor.untreated, cut))
        width = _call("max", _call("*", Name(factor.half_width), 2), 1e-12)
        return _clamp(_call("/", above, width), Number(0.0), Number(1.0))

    def _list_tests(self, tree: Node) -> Iterator[tuple[Node, Sequence[Node]]]:
        for node in self._walk(tree):
            if isinstance(node, Call) and EXACT.get(node.function, node.function) in _ORDERINGS:
                yield node.arguments[0], node.arguments[1:]
            elif isinstance(node, Lookup):
                axes = self.scope.tables[node.table].index(self.scope.text_keys[node]).axes
                for (_, key), edges in zip(node.keys, axes, strict=True):
                    if isinstance(edges, np.ndarray):
                        yield key, [Number(edge) for edge in edges[np.isfinite(edges)].tolist()]

    def _cut(self, gaps: Sequence[Node], low: Node, high: Node) -> list[Node]:
        """`low`, and in rising order where each gap closes before `high`, by a secant."""
        inside = [_interpolate(low, high, share) for share in (0.25, 0.75)]
        cuts: list[Node] = []
        for gap in gaps:
            first, second = (self._read_at(gap, self.factor.untreated, x) for x in inside)
            fall = _call("-", first, second)
            # A gap that never closes may be cut anywhere.
            share = _call("/", first, _call("+", fall, _call("==", fall, 0)))
            cut = _clamp(_interpolate(inside[0], inside[1], share), low, high)
            for position, other in enumerate(cuts):
                cuts[position], cut = _call("min", other, cut), _call("max", other, cut)
            cuts.append(cut)
        return [low, *cuts]

    def _read_at(self, tree: Node, name: str, value: Node) -> Node:
        return self.scope.substitute_tree(tree, {name: value}, {}, inline=True)

    def _walk(self, *trees: Node) -> Iterator[Node]:
        return walk(self.scope, trees, closed=[self.factor.untreated])

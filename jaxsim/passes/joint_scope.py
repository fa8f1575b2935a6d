"""A scope in which `state` is a joint state, and each other variable a formula of it."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.formula.tree import Call, Choice, Name, Node, Number, Text
from jaxsim.location import NOWHERE, Location, key_path
from jaxsim.passes.clocks import needs_tunnels, reads_time_in_state
from jaxsim.passes.thresholds import integrate_hazard
from jaxsim.process.process import Process
from jaxsim.process.variables import TIME_IN_STATE, RiskFactor

# For a variable, each of its values and the joint states that have it.
Cases = Sequence[tuple[float | str, Sequence[str]]]

_MAIN = {"state": Name("_main state"), "to": Name("_main state entered")}


class JointScope(Scope):
    """Formulas are resolved as declared and then translated, so they keep their names."""

    def __init__(self, process: Process, cases: Mapping[str, Cases], base: Scope | None) -> None:
        self.process, self.declared = process, (declared := process.scope)
        super().__init__(declared.variables, declared.definitions, declared.tables, {}, base)
        self.cycle_years, self.text_keys = declared.cycle_years, declared.text_keys
        self.public, self.average_rows = declared.public, declared.average_rows
        self._is_untimed = needs_tunnels(process) and not reads_time_in_state(process)
        self._done: dict[Node, Node] = {}
        for name, values in cases.items():
            self.define(_MAIN[name].name if name in _MAIN else name, _select(values, "state"))
        self.define(_MAIN["to"].name, _select(cases["state"], "to"))
        for factor in process.risk_factors:
            self._define_percentile(factor)
        self.always_defined = frozenset(self.defined)
        if base is None:
            for name, formula in declared.averages.items():
                self.averages[name] = self.translate(integrate_hazard(process, formula))

    def translate(self, formula: Formula, position: float = 0.5) -> Formula:
        """`position` is where people stand within their bin of each risk factor."""
        uses = set(formula.uses) - ({TIME_IN_STATE} if self._is_untimed else set())
        if uses.intersection(self.process.personal_names):
            uses.add("state")
        for factor in self.process.risk_factors:
            if factor.untreated in uses:
                uses |= {AVERAGE, *_name_ranks(factor)}
                if position != 0.5:
                    moved = {factor.percentile: _interpolate_ranks(factor, position)}
                    formula = self.declared.substitute(formula, moved)
        tree = self.declared.substitute_tree(formula.tree, _MAIN, self._done)
        return replace(formula, tree=tree, uses=frozenset(uses))

    def definition(self, name: str) -> Formula:
        if name not in self.defined:
            self.defined[name] = self.translate(self.declared.definition(name))
        return self.defined[name]

    def formula(
        self, source: float | str, location: Location = NOWHERE, *, stream: str = ""
    ) -> Formula:
        return self.translate(self.declared.formula(source, location, stream=stream))

    def _define_percentile(self, factor: RiskFactor) -> None:
        """The middle of a person's bin, among the survivors of their cohort in `base`."""
        location, ranks = key_path("risk_factors", factor.name), _name_ranks(factor)
        for edge, name in enumerate(ranks, start=1):
            self.averages.setdefault(name, self.formula(f"{factor.bin} < {edge}", location))
        middle = _select_by_bin(factor, lambda a, b: Call("/", (Call("+", (a, b)), Number(2.0))))
        uses = frozenset({"state", AVERAGE, *ranks})
        self.define(factor.percentile, Formula(middle, uses, location=location))
        half = _select_by_bin(factor, lambda a, b: Call("/", (Call("-", (b, a)), Number(2.0))))
        self.define(factor.half_width, Formula(half, uses, location=location))


def _name_ranks(factor: RiskFactor) -> list[str]:
    """The averages that hold the share of survivors below each edge between bins."""
    return [f"_average_below_{factor.name}_{edge}" for edge in range(1, factor.bins)]


def _interpolate_ranks(factor: RiskFactor, position: float) -> Node:
    def interpolate(lower: Node, upper: Node) -> Node:
        return Call("+", (lower, Call("*", (Number(position), Call("-", (upper, lower))))))

    return _select_by_bin(factor, interpolate)


def _select_by_bin(factor: RiskFactor, between: Callable[[Node, Node], Node]) -> Node:
    edges: list[Node] = [Number(0.0), *map(Name, _name_ranks(factor)), Number(1.0)]
    tests = tuple(Call("==", (Name(factor.bin), Number(float(n)))) for n in range(factor.bins))
    return Choice(tests, tuple(itertools.starmap(between, pairwise(edges))), None)


def _select(cases: Cases, subject: str) -> Formula:
    """The first value is the default, which is that of the dead."""
    values = [Text(v) if isinstance(v, str) else Number(v) for v, _ in cases]
    tests = [Call("in", (Name(subject), *map(Text, states))) for _, states in cases[1:]]
    texts = frozenset(value for value, _ in cases if isinstance(value, str)) or None
    tree = Choice(tuple(tests), tuple(values[1:]), values[0])
    return Formula(tree, frozenset([subject]), texts, location=key_path("states"))

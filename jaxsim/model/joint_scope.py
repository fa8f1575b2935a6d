"""A scope in which `state` is a joint state, and each trait a formula of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxsim.formula.scope import AVERAGE, Aliases, Formula, Scope
from jaxsim.formula.tree import Call, Choice, Name, Node, Number, Text
from jaxsim.model.health import UNTREATED, Health, RiskFactor

# For a variable, each of its values and the joint states that have it.
Cases = Sequence[tuple[float | str, Sequence[str]]]
_MAIN = {"state": Name("_main state"), "to": Name("_main state entered")}


class JointScope(Scope):
    """Formulas are resolved as `written` and then translated, so they keep their names."""

    def __init__(
        self, written: Scope, health: Health, cases: Mapping[str, Cases], base: Scope | None
    ) -> None:
        super().__init__(written.variables, written.definitions, written.tables, {}, base)
        self.written, self.health = written, health
        self.cycle_years, self.text_keys = written.cycle_years, written.text_keys
        self._done: dict[Node, Node] = {}
        for name, own in cases.items():
            self.define(_MAIN[name].name if name in _MAIN else name, _by_state(own, "state"))
        self.define(_MAIN["to"].name, _by_state(cases["state"], "to"))
        for factor in health.factors:
            self._define_percentile(factor)
        if base is None:
            self.averages |= {name: self.translated(f) for name, f in written.averages.items()}

    def translated(self, formula: Formula) -> Formula:
        uses = set(formula.uses)
        if uses.intersection(self.health.variables):
            uses.add("state")
        for factor in self.health.factors:
            if UNTREATED + factor.name in uses:
                uses |= {AVERAGE, *_ranks(factor)}
        tree = self.written.substituted(formula.tree, _MAIN, self._done)
        return replace(formula, tree=tree, uses=frozenset(uses))

    def definition(self, name: str) -> Formula:
        if name not in self._defined:
            self._defined[name] = self.translated(self.written.definition(name))
        return self._defined[name]

    def _formula(self, source: float | str, place: str, aliases: Aliases = ()) -> Formula:
        return self.translated(self.written._formula(source, place, aliases))

    def _define_percentile(self, factor: RiskFactor) -> None:
        """The middle of a person's bin, among the survivors of their cohort in `base`."""
        place, ranks = f"risk_factors.{factor.name}", _ranks(factor)
        for edge, name in enumerate(ranks, start=1):
            source = f"{factor.bin} < {edge}"
            self.averages.setdefault(name, self.formula(source, place))
        edges: list[Node] = [Number(0.0), *map(Name, ranks), Number(1.0)]
        bins = range(factor.bins)
        tests = tuple(Call("==", (Name(factor.bin), Number(float(n)))) for n in bins)
        middles = tuple(Call("/", (Call("+", (edges[n], edges[n + 1])), Number(2.0))) for n in bins)
        uses = frozenset({"state", AVERAGE, *ranks})
        self.define(factor.percentile, Formula(Choice(tests, middles, None), uses, place=place))


def _ranks(factor: RiskFactor) -> list[str]:
    return [f"_average_below_{factor.name}_{edge}" for edge in range(1, factor.bins)]


def _by_state(cases: Cases, subject: str) -> Formula:
    """The first value is the default, which is that of the dead."""
    values = [Text(v) if isinstance(v, str) else Number(v) for v, _ in cases]
    tests = [Call("in", (Name(subject), *map(Text, states))) for _, states in cases[1:]]
    texts = frozenset(value for value, _ in cases if isinstance(value, str)) or None
    tree = Choice(tuple(tests), tuple(values[1:]), values[0])
    return Formula(tree, frozenset([subject]), texts, place="states")

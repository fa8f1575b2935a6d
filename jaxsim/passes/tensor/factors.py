"""The formulas that a tensor cohort reads, and how they come apart into products."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Name, Node, Number
from jaxsim.formula.walking import list_parts
from jaxsim.location import Location
from jaxsim.passes.tensor.axes import POSITION, CohortAxis
from jaxsim.passes.tensor.model import ACROSS_CHAINS, Terms
from jaxsim.process.process import Process

_MOST_TERMS = 2_000
_ZERO, _ONE, _MINUS_ONE = Number(0.0), Number(1.0), Number(-1.0)
_Products: TypeAlias = list[tuple[Node, ...]]


class CohortFactor(NamedTuple):
    tree: Node
    axes: tuple[int, ...]
    location: Location
    label: str
    when: Node | None  # a test of time. Elsewhere it counts as 0, and need have no value


def read_hidden(name: str) -> Formula:
    return Formula(Name(name), frozenset([name]))


class Factors:
    def __init__(self, process: Process, axes: Sequence[CohortAxis]) -> None:
        self.process, self.scope, self.axes = process, process.scope, list(axes)
        self.owners = {name: frozenset([n]) for n, axis in enumerate(axes) for name in axis.values}
        for factor in process.risk_factors:
            self.owners |= dict.fromkeys(
                [factor.percentile, factor.half_width], self.owners[factor.bin]
            )
        self.changing = frozenset(n for n, axis in enumerate(axes) if axis.targets)
        self.chain_of: Mapping[int, int] = {}  # for each changing axis, once that is known
        self.listed: list[CohortFactor] = []
        self.find_axes = cache(recursive(self._find_axes))
        self._separate = cache(recursive(self._split))
        self._numbers: dict[tuple[Node, Node | None], int] = {}

    def add_axis(self, axis: CohortAxis) -> None:
        """One that a sum runs over, and that people do not have."""
        self.owners |= dict.fromkeys(axis.values, frozenset([len(self.axes)]))
        self.axes.append(axis)

    def add(self, formula: Formula, label: str, when: Formula | None = None) -> int:
        return self._add_tree(formula.tree, formula.location, label, when)

    def separate(self, formula: Formula, label: str, when: Formula | None = None) -> Terms:
        """As a sum of products, in which each factor reads one chain if that can be."""
        products = self._separate(formula.tree)
        label = label if len(products) == 1 and len(products[0]) == 1 else ""
        return tuple(
            tuple(
                self._add_tree(tree, formula.location, label, when)
                for tree in product
                if tree is not _ONE
            )
            for product in products
        )

    def write(self, template: str, location: Location, **parts: Formula) -> Formula:
        return self.scope.from_template(template, location, **parts)

    def select_by_state(self, formulas: Mapping[int, Formula], position: str = POSITION) -> Formula:
        """Each living state's own formula, or else 0."""
        alike: dict[Node, list[int]] = {}
        for state, formula in formulas.items():
            alike.setdefault(formula.tree, []).append(state)
        first = next(iter(formulas.values()), Formula(_ZERO))
        if not alike or [*map(set, alike.values())] == [{*self.process.states.living}]:
            return first
        tests = (
            Call("in", (Name(position), *(Number(float(s)) for s in x))) for x in alike.values()
        )
        uses = frozenset([position]).union(*(formula.uses for formula in formulas.values()))
        return Formula(Choice(tuple(tests), tuple(alike), _ZERO), uses, location=first.location)

    def find_chain(self, factor: CohortFactor) -> int | None:
        chains = self._find_chains(factor.tree)
        return ACROSS_CHAINS if len(chains) > 1 else min(chains, default=None)

    def _add_tree(self, tree: Node, location: Location, label: str, when: Formula | None) -> int:
        if (key := (tree, when.tree if when else None)) not in self._numbers:
            self._numbers[key] = len(self.listed)
            self.listed.append(
                CohortFactor(tree, tuple(sorted(self.find_axes(tree))), location, label, key[1])
            )
        return self._numbers[key]

    def _find_axes(self, node: Node) -> frozenset[int]:
        if isinstance(node, Name) and node.name in self.owners:
            return self.owners[node.name]
        return frozenset().union(*map(self.find_axes, list_parts(self.scope, node)))

    def _find_chains(self, node: Node) -> set[int]:
        return {self.chain_of[axis] for axis in self.find_axes(node) & self.changing}

    def _split(self, node: Node) -> _Products:
        if isinstance(node, Number) and node.value in (0, 1):
            return [(_ONE,)] * int(node.value)
        products = (
            self._split_at_top(node) if len(self.find_axes(node) & self.changing) > 1 else None
        )
        return [(node,)] if products is None or len(products) > _MOST_TERMS else products

    def _split_at_top(self, node: Node) -> _Products | None:
        spans_chains = len(self._find_chains(node)) > 1
        match node:
            case Name(name) if name not in self.owners:
                return self._separate(self.scope.definition(name).tree)
            case Call("+", (a, b)):
                return self._separate(a) + self._separate(b)
            case Call("-", (a, b)):
                return self._separate(a) + self._negate(b)
            case Call("negate", (a,)):
                return self._negate(a)
            case Call("*", (a, b)):
                return _multiply(self._separate(a), self._separate(b))
            case Call("/", (a, b)) if len(self._find_chains(b)) < 2:
                return _multiply(self._separate(a), [(Call("/", (_ONE, b)),)])
            case Call("and", tests) if spans_chains:
                return _multiply(*map(self._split_truth, tests))
            case Call("max", losses) if spans_chains and all(map(self._is_loss, losses)):
                return _split_greatest(losses)
            case Choice(tests, branches, default) if spans_chains and default:
                return self._split_choice(tests, branches, default)
        return None

    def _negate(self, node: Node) -> _Products:
        return [_flip(product) for product in self._separate(node)]

    def _split_truth(self, test: Node) -> _Products:
        is_conjunction = isinstance(test, Call) and test.function == "and"
        return self._separate(test) if is_conjunction else [(Call("!=", (test, _ZERO)),)]

    def _split_choice(
        self, tests: Sequence[Node], branches: Sequence[Node], default: Node
    ) -> _Products:
        products: _Products = []
        for number, branch in enumerate([*branches, default]):
            outcomes = [_ONE if n == number else _ZERO for n in range(len(tests) + 1)]
            asked = tuple(tests[: number + 1])
            is_taken = Choice(asked, tuple(outcomes[: len(asked)]), outcomes[-1])
            for product in self._separate(branch):
                # A branch need have no value where it is not taken.
                guarded = tuple(
                    Choice((is_taken,), (x,), _ZERO)
                    if self._find_chains(is_taken) <= self._find_chains(x)
                    else x
                    for x in product
                )
                products.append(guarded if guarded != product else (is_taken, *product))
        return products

    def _is_loss(self, node: Node) -> bool:
        """Whether it is as a condition's disutility is: 0, or an amount that nothing changes."""
        match node:
            case Choice((_,), (Call("within", (amount, Number(0.0), _)),), Number(0.0)):
                return not self.find_axes(amount) & self.changing
        return False


def multiply_terms(*sums: Terms) -> Terms:
    return tuple(tuple(itertools.chain(*parts)) for parts in itertools.product(*sums))


def _multiply(*sums: _Products) -> _Products | None:
    if len(sums[0]) * len(sums[-1]) > _MOST_TERMS:
        return None
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*sums)]


def _flip(product: tuple[Node, ...]) -> tuple[Node, ...]:
    rest = tuple(factor for factor in product if factor is not _MINUS_ONE)
    return rest if (len(product) - len(rest)) % 2 else (_MINUS_ONE, *rest)


def _split_greatest(losses: Iterable[Node]) -> _Products:
    """Each counts where no greater one does. Of equal ones, the first counts."""
    cases = [(loss, loss.branches[0]) for loss in losses if isinstance(loss, Choice)]
    return [
        tuple(
            loss if m == n else Call("<" if m < n else "<=", (other, amount))
            for m, (other, _) in enumerate(cases)
        )
        for n, (loss, amount) in enumerate(cases)
    ]

"""Finds how far a clock or a count must be followed: past that, no formula tells the difference."""

from collections.abc import Iterable, Iterator, Set
from functools import cache

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.operations import EDGE_TOLERANCE
from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import Lookup, Name, Node
from jaxsim.formula.walking import list_parts, walk


class Saturation:
    """`varying` are the inputs that may take other values than the model's own."""

    def __init__(self, scope: Scope, trees: Iterable[Node], varying: Set[str]) -> None:
        self.scope, self.trees, self.varying = scope, list(trees), varying
        self._list_unknowns = cache(recursive(self._find_unknowns))

    def find_cap(self, name: str, values: Floats) -> int:
        """The position among its rising `values` from which all read alike."""
        context = EvaluationContext(Compiler(self.scope), {name: values[:, None, None]})
        cap = 0
        for reading in self._list_readings(name, context):
            along = np.broadcast_to(reading.ravel(), values.shape)
            differs = (along != along[-1]) & ~(np.isnan(along) & np.isnan(along[-1]))
            cap = max(cap, int(np.flatnonzero(differs).max(initial=-1)) + 1)
        return cap

    def _list_readings(self, name: str, context: EvaluationContext) -> Iterator[Floats]:
        """The values of the largest parts of the trees that read this variable alone."""
        mixed = [
            n for n in walk(self.scope, self.trees, self.varying) if self._list_unknowns(n) > {name}
        ]
        lookups = [node for node in mixed if isinstance(node, Lookup)]
        parts = [p for n in mixed if not isinstance(n, Lookup) for p in list_parts(self.scope, n)]
        for part in dict.fromkeys([*self.trees, *parts]):
            if self._list_unknowns(part) == {name}:
                yield np.asarray(context.evaluate(part))
        for lookup in lookups:
            axes = self.scope.tables[lookup.table].index(self.scope.text_keys[lookup]).axes
            for (_, key), edges in zip(lookup.keys, axes, strict=True):
                if self._list_unknowns(key) == {name}:
                    value = np.asarray(context.evaluate(key))
                    yield (
                        np.searchsorted(edges, value + EDGE_TOLERANCE, "right")
                        if isinstance(edges, np.ndarray)
                        else value
                    )

    def _find_unknowns(self, node: Node) -> frozenset[str]:
        parts = list_parts(self.scope, node)
        if isinstance(node, Name) and (node.name in self.varying or not parts):
            return frozenset([node.name])
        own = self.varying & {node.reference} if isinstance(node, Lookup) else ()
        return frozenset(own).union(*map(self._list_unknowns, parts))

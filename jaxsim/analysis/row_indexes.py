"""Parameters that are drawn only to pick a table's rows, such as the number of a resample."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsim.arrays import Floats, Integers
from jaxsim.data.table import Table
from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number
from jaxsim.location import key_path
from jaxsim.lowering.scenario import Scenario


class Pick(NamedTuple):
    """A look-up whose `key` is an index."""

    parameter: str
    lookup: Lookup
    key: str
    estimate: Lookup | None  # read instead, as in if(index == 0, estimate, lookup)


def find_picks(scenario: Scenario) -> list[Pick]:
    """An index is uniform over whole numbers that each have rows of their own, and is used in no
    arithmetic. A drawn age or dose that falls in a table's bands is a quantity, and no index."""
    scope, picks = scenario.scope, []
    for name, spec in scenario.spec.parameters.items():
        if spec.dist != "uniform" or not spec.range:
            continue
        low, high = (
            evaluate_scalar(scope.formula(end, key_path(name)), scope) for end in spec.range
        )
        if low not in (0, 1) or high % 1:
            continue
        trees = [formula.tree for formula in scope.resolved if name in formula.uses]
        uses = _list_picks(name, trees)
        if all(_numbers_rows(scenario.tables[p.lookup.table], p.key, low, high) for p in uses):
            picks += uses
    return picks


def tabulate(table: Table, column: str, key: str) -> tuple[list[str], Integers, Floats]:
    """The labels of the cells that an index picks, each row's cell, and values [cell, index]."""
    others = [table.column_texts(other) for other in table.keys if other != key]
    labels = list(map(", ".join, zip(*others, strict=True))) or [""] * len(table.sheet)
    cell_of_row, cells = pd.factorize(np.array(labels, dtype=object))
    indexes = table.sheet.numbers(key).astype(int)
    values = np.full((len(cells), indexes.max() + 1), 0.0 if table.of_transitions else np.nan)
    values[cell_of_row, indexes] = table.column(column).numbers
    return list(cells), cell_of_row, values


def walk(trees: Iterable[Node]) -> Iterator[Node]:
    """Each node once, from left to right, without entering named formulas."""
    waiting, seen = list(trees)[::-1], set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            yield node
            waiting += reversed(_list_children(node))


def _list_children(node: Node) -> list[Node]:
    match node:
        case Call(_, arguments):
            return list(arguments)
        case Lookup(_, _, keys):
            return [tree for _, tree in keys]
        case Choice(conditions, branches, default):
            return [*conditions, *branches, *([default] if default else [])]
    return []


def _list_picks(index: str, trees: list[Node]) -> list[Pick]:
    """None at all if the parameter has any other use."""

    def is_index(node: Node) -> bool:
        match node:
            case Name(name) | Call("floor", (Name(name),)):
                return name == index
        return False

    picks, estimates = [], {}
    for node in walk(trees):
        match node:
            case Choice((Call("==", (tested, Number())),), (Lookup() as estimate,), Lookup() as at):
                if is_index(tested):
                    estimates[at] = estimate
            case Lookup(_, _, keys):
                picks += [(node, key) for key, tree in keys if is_index(tree)]
            case Call("==" | "!=", (_, Number())) | Call("floor"):
                pass
            case _ if any(map(is_index, _list_children(node))):
                return []
    if any(map(is_index, trees)):
        return []
    return [Pick(index, lookup, key, estimates.get(lookup)) for lookup, key in picks]


def _numbers_rows(table: Table, key: str, low: float, high: float) -> bool:
    if table.sheet.holds_text(key):
        return False
    numbers = np.unique(table.sheet.numbers(key))
    is_count = np.array_equal(numbers, numbers[0] + np.arange(len(numbers)))
    return bool(is_count and numbers[0] in (0, low) and numbers[-1] >= high - 1)

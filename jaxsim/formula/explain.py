"""Finds where in a formula an undefined value arose."""

import math

import numpy as np

from jaxsim.errors import quoted
from jaxsim.formula.compiler import Place
from jaxsim.formula.functions import CURVES, EXACT, PER_CYCLE
from jaxsim.formula.recursion import recursive
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node


def value_at(cell: Place, node: Node) -> float:
    """The value of a node in a place that has one cell and nothing that varies."""
    value = cell.evaluate(node)
    assert isinstance(value, np.ndarray)
    return float(value.item())


@recursive
def why_undefined(cell: Place, node: Node) -> str:
    """The cause of a NaN or an infinity, in the user's terms."""
    match node:
        case Name(name) if name in cell.scope.averages:
            return f"in average({cell.scope.averages[name].source}), {cell.undefined[name]}"
        case Name(name) if name in cell.undefined:
            return cell.undefined[name]
        case Name(name):
            inner = cell.scope.definition(name)
            cause = why_undefined(cell, inner.tree)
            where = inner.place if name.startswith("_") else f"'{name}'"
            return cause if cause.startswith("in ") else f"in {where}, {cause}"
        case Choice():
            return _in_choice(cell, node)
        case Lookup(_, _, keys):
            return _in_parts(cell, node, [tree for _, tree in keys]) or _in_table(cell, node)
        case Call(_, arguments):
            return _in_parts(cell, node, list(arguments)) or _in_call(cell, node)
    raise AssertionError("a literal is always defined")


def _in_parts(cell: Place, node: Node, parts: list[Node]) -> str:
    is_nan = math.isnan(value_at(cell, node))
    for part in parts:
        if math.isnan(value := value_at(cell, part)) or (math.isinf(value) and not is_nan):
            return why_undefined(cell, part)
    return ""


def _in_call(cell: Place, call: Call) -> str:
    arguments = call.arguments[:-1] if call.function in PER_CYCLE else call.arguments
    values = [f"{value_at(cell, argument):.6g}" for argument in arguments]
    if call.function == "within":
        x, lower, *upper = values
        if upper == [lower]:
            return f"the shares sum to {value_at(cell, arguments[0]):.12g}, not {lower}"
        return f"{x} is outside {lower} to {upper[0]}" if upper else f"{x} is below {lower}"
    if call.function in CURVES:
        return (
            f"{call.function}({', '.join(values)}) is undefined: of "
            f"({CURVES[call.function].arguments}), one is negative or zero where it may not be"
        )
    function = EXACT.get(call.function, call.function)
    if function[0].isalpha():
        shown = f"{function}({', '.join(values)})"
    else:
        shown = f" {function} ".join(values)
    return f"{shown} is {'undefined (NaN)' if math.isnan(value_at(cell, call)) else 'infinite'}"


def _in_choice(cell: Place, choice: Choice) -> str:
    for condition, branch in zip(choice.conditions, choice.branches, strict=True):
        if math.isnan(truth := value_at(cell, condition)):
            return why_undefined(cell, condition)
        if truth:
            return why_undefined(cell, branch)
    if choice.default:
        return why_undefined(cell, choice.default)
    test = choice.conditions[0]
    while isinstance(test, Call) and test.function == "or":
        test = test.arguments[0]
    assert isinstance(test, Call)
    subject = value_at(cell, test.arguments[0])
    shown = quoted(cell.compiler.text(subject)) if test.function == "in" else f"{subject:g}"
    return f"switch() has no case for {shown} and no default"


def _in_table(cell: Place, lookup: Lookup) -> str:
    keys: dict[str, float | str] = {}
    for (key, tree), is_text in zip(lookup.keys, cell.scope.text_keys[lookup], strict=True):
        value = value_at(cell, tree)
        keys[key] = cell.compiler.text(value) if is_text else value
    row = cell.row_of(lookup)
    assert isinstance(row, np.ndarray)
    return cell.scope.tables[lookup.table].why_undefined(lookup.column, int(row.item()), keys)

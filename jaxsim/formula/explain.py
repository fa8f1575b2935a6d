"""Finds where in a formula an undefined value arose."""

import math

import numpy as np

from jaxsim.errors import quote
from jaxsim.formula.compiler import EvaluationContext
from jaxsim.formula.curves import CURVES
from jaxsim.formula.functions import PER_CYCLE
from jaxsim.formula.operations import EXACT
from jaxsim.formula.random_functions import RANDOM_FUNCTIONS
from jaxsim.formula.recursion import recursive
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node


def evaluate_cell(cell: EvaluationContext, node: Node) -> float:
    """The value of a node in a place that has one cell and nothing that varies."""
    value = cell.evaluate(node)
    assert isinstance(value, np.ndarray)
    return float(value.item())


@recursive
def explain_undefined(cell: EvaluationContext, node: Node) -> str:
    """The cause of a NaN or an infinity, in the user's terms."""
    match node:
        case Name(name) if name in cell.scope.averages:
            return f"in average({cell.scope.averages[name].source}), {cell.undefined[name]}"
        case Name(name) if name in cell.undefined:
            return cell.undefined[name]
        case Name(name):
            inner = cell.scope.definition(name)
            cause = explain_undefined(cell, inner.tree)
            where = f"'{name}'" if name in cell.scope.public else inner.location
            return cause if cause.startswith("in ") else f"in {where}, {cause}"
        case Choice():
            return _explain_choice(cell, node)
        case Lookup(_, _, keys):
            return _explain_parts(cell, node, [tree for _, tree in keys]) or _explain_lookup(
                cell, node
            )
        case Call(_, arguments):
            return _explain_parts(cell, node, list(arguments)) or _explain_call(cell, node)
    raise AssertionError("a literal is always defined")


def _explain_parts(cell: EvaluationContext, node: Node, parts: list[Node]) -> str:
    is_nan = math.isnan(evaluate_cell(cell, node))
    for part in parts:
        if math.isnan(value := evaluate_cell(cell, part)) or (math.isinf(value) and not is_nan):
            return explain_undefined(cell, part)
    return ""


def _explain_call(cell: EvaluationContext, call: Call) -> str:
    arguments = call.arguments[:-1] if call.function in PER_CYCLE else call.arguments
    arguments = arguments[1:] if call.function in RANDOM_FUNCTIONS else arguments
    values = [f"{evaluate_cell(cell, argument):.6g}" for argument in arguments]
    if call.function == "within":
        x, lower, *upper = values
        if upper == [lower] == ["0"]:
            return f"a condition is 1 or 0, as a comparison is, and this is {x}"
        if upper == [lower]:
            return f"the shares sum to {evaluate_cell(cell, arguments[0]):.12g}, not {lower}"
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
    return (
        f"{shown} is {'undefined (NaN)' if math.isnan(evaluate_cell(cell, call)) else 'infinite'}"
    )


def _explain_choice(cell: EvaluationContext, choice: Choice) -> str:
    for condition, branch in zip(choice.conditions, choice.branches, strict=True):
        if math.isnan(truth := evaluate_cell(cell, condition)):
            return explain_undefined(cell, condition)
        if truth:
            return explain_undefined(cell, branch)
    if choice.default:
        return explain_undefined(cell, choice.default)
    test = choice.conditions[0]
    while isinstance(test, Call) and test.function == "or":
        test = test.arguments[0]
    assert isinstance(test, Call)
    subject = evaluate_cell(cell, test.arguments[0])
    shown = quote(cell.compiler.decode(subject)) if test.function == "in" else f"{subject:g}"
    return f"switch() has no case for {shown} and no default"


def _explain_lookup(cell: EvaluationContext, lookup: Lookup) -> str:
    keys: dict[str, float | str] = {}
    for (key, tree), is_text in zip(lookup.keys, cell.scope.text_keys[lookup], strict=True):
        value = evaluate_cell(cell, tree)
        keys[key] = cell.compiler.decode(value) if is_text else value
    row = cell.find_row(lookup)
    assert isinstance(row, np.ndarray)
    return cell.scope.tables[lookup.table].explain_undefined(lookup.column, int(row.item()), keys)

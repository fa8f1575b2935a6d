"""The model's operators as spreadsheet formulas."""

import operator
from collections.abc import Callable, Sequence

from cohort_xlsx.cells.expression import (
    ZERO,
    Apply,
    Expr,
    Literal,
    Operand,
    as_number,
    call,
    choose,
    wrap_operand,
)
from jaxsim.toolkit.formulas import EDGE_TOLERANCE, normalise_label

ARITHMETIC: dict[str, Callable[..., Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
RELATIONS = {
    "==": ("=", operator.eq),
    "!=": ("<>", operator.ne),
    "<": ("<", operator.lt),
    "<=": ("<=", operator.le),
    ">": (">", operator.gt),
    ">=": (">=", operator.ge),
}


def compare(left: Operand, relation: str, right: Operand) -> Expr:
    """`=` ignores case, as the model does, and unlike MATCH it knows no wildcards."""
    sign, holds = RELATIONS[relation]
    left, right = wrap_operand(left), wrap_operand(right)
    if isinstance(left, Literal) and isinstance(right, Literal):
        plain = (normalise_label(x) if isinstance(x, str) else x for x in (left.value, right.value))
        return wrap_operand(holds(*plain))
    return call(sign, left, right)


def apply_on_clocks(function: str, x: Expr, other: Expr = ZERO) -> Expr:
    """A comparison, `floor` or `mod` that takes numbers within the tolerance as equal."""
    match function:
        case "floor":
            return call("INT", x + EDGE_TOLERANCE)
        case "mod":
            rest = call("MOD", x, other)
            gap = call("MIN", call("ABS", rest), call("ABS", other - rest))
            return choose(compare(gap, "<=", EDGE_TOLERANCE), 0, rest)
        case "==" | "!=":
            return compare(
                call("ABS", x - other), "<=" if function == "==" else ">", EDGE_TOLERANCE
            )
        case "<" | ">=":
            return compare(x, function, other - EDGE_TOLERANCE)
    return compare(x, function, other + EDGE_TOLERANCE)


def join_tests(function: str, tests: Sequence[Expr]) -> Expr:
    """AND or OR, without the tests that are settled already."""
    decisive = function == "OR"
    if any(isinstance(test, Literal) and bool(test.value) == decisive for test in tests):
        return wrap_operand(decisive)
    unsettled = [test for test in tests if not isinstance(test, Literal)]
    flat = [part for test in unsettled for part in (test.parts if _is(test, function) else [test])]
    if len(flat) == 1:
        return flat[0] if as_number(flat[0]) is not flat[0] else compare(flat[0], "!=", 0)
    return call(function, *flat) if flat else wrap_operand(not decisive)


def negate_test(test: Expr) -> Expr:
    return wrap_operand(not test.value) if isinstance(test, Literal) else call("NOT", test)


def _is(formula: Expr, function: str) -> bool:
    return isinstance(formula, Apply) and formula.function == function


def raise_to_power(base: Expr, exponent: Expr) -> Expr:
    """To Excel, 0^0 is an error."""
    if any(isinstance(operand, Literal) and operand != ZERO for operand in (base, exponent)):
        return base**exponent
    return choose(compare(exponent, "==", 0), 1, base**exponent)

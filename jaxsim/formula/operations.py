"""Every operation on NumPy or JAX arrays: the operators, and the registry's functions.

Undefined is NaN, and every operation passes NaN on, so that a gap in a table or `ln(-1)` can never
turn into a number. Only `choose` drops it, from the branches that are not chosen.
"""

import operator
from collections.abc import Callable
from functools import reduce

from jaxsim.arrays import Array, Namespace
from jaxsim.formula.curves.parts import PARTS
from jaxsim.formula.functions import FUNCTIONS

# A key this close below a band's edge belongs to the band: 0.1 + 0.7 falls short of 0.8.
EDGE_TOLERANCE = 1e-9
# Likewise, five months fall short of 5/12. These forms take such close numbers as equal.
ON_CLOCKS = {name: f"clock {name}" for name in ("==", "!=", "<", "<=", ">", ">=", "floor", "mod")}
EXACT = {on_clocks: name for name, on_clocks in ON_CLOCKS.items()}
# Its operand as the cycle began, which differs only in continuous time.
AT_CYCLE_START = "at cycle start"


def _pass_nan(xp: Namespace, result: Array, *arguments: Array) -> Array:
    undefined = reduce(operator.or_, map(xp.isnan, arguments))
    return xp.where(undefined, xp.nan, xp.asarray(result, dtype=xp.result_type(*arguments, 1.0)))


def _build_test(relation: Callable[..., Array]) -> Callable[..., Array]:
    return lambda xp, *arguments: _pass_nan(xp, relation(*arguments), *arguments)


def _choose(xp: Namespace, *cases: Array) -> Array:
    """Condition, branch, condition, branch, ..., default."""
    result = cases[-1]
    for condition, branch in zip(cases[-3::-2], cases[-2::-2], strict=True):
        result = _pass_nan(xp, xp.where(condition != 0, branch, result), condition)
    return result


def _mod_of_clock(xp: Namespace, x: Array, divisor: Array) -> Array:
    rest = xp.mod(x, divisor)
    is_multiple = xp.minimum(xp.abs(rest), xp.abs(divisor - rest)) <= EDGE_TOLERANCE
    return xp.where(is_multiple, 0.0, rest)


def _take(xp: Namespace, column: Array, row: Array) -> Array:
    """`column[row]`, where the last axis of both runs over draws."""
    position = xp.where(xp.isnan(row), 0, row).astype("int32")
    return _pass_nan(xp, column[position, xp.arange(column.shape[-1])], row)


def _find_band(xp: Namespace, edges: Array, key: Array) -> Array:
    return _pass_nan(xp, xp.searchsorted(edges[:, 0], key + EDGE_TOLERANCE, side="right"), key)


TESTS: dict[str, Callable[..., Array]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    ON_CLOCKS["=="]: lambda a, b: abs(a - b) <= EDGE_TOLERANCE,
    ON_CLOCKS["!="]: lambda a, b: abs(a - b) > EDGE_TOLERANCE,
    ON_CLOCKS["<"]: lambda a, b: a < b - EDGE_TOLERANCE,
    ON_CLOCKS["<="]: lambda a, b: a <= b + EDGE_TOLERANCE,
    ON_CLOCKS[">"]: lambda a, b: a > b + EDGE_TOLERANCE,
    ON_CLOCKS[">="]: lambda a, b: a >= b - EDGE_TOLERANCE,
    "in": lambda x, *options: reduce(operator.or_, (x == option for option in options)),
    "and": lambda a, b: (a != 0) & (b != 0),
    "or": lambda a, b: (a != 0) | (b != 0),
    "not": lambda a: a == 0,
}

# Operations whose derivatives are finite everywhere.
LINEAR: dict[str, Callable[..., Array]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "negate": lambda xp, a: -a,
    **{name: _build_test(relation) for name, relation in TESTS.items()},
    ON_CLOCKS["floor"]: lambda xp, x: xp.floor(x + EDGE_TOLERANCE),
    AT_CYCLE_START: lambda xp, x: x,
    "choose": _choose,
    "take": _take,
    "band": _find_band,
    **{name: f.array for name, f in FUNCTIONS.items() if f.array and f.is_linear},
}
NONLINEAR: dict[str, Callable[..., Array]] = {
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: a / b,
    "^": lambda xp, a, b: _pass_nan(xp, a**b, a, b),
    ON_CLOCKS["mod"]: _mod_of_clock,
    **PARTS,
    **{name: f.array for name, f in FUNCTIONS.items() if f.array and not f.is_linear},
}
OPERATIONS = LINEAR | NONLINEAR

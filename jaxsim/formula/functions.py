"""What each operator and function computes, on NumPy or JAX arrays.

Undefined is NaN, and every operation passes NaN on, so that a gap in a table or `ln(-1)` can never
turn into a number. Only `choose` drops it, from the branches that are not chosen.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula import curves

# A key this close below a band's edge belongs to the band: 0.1 + 0.7 falls short of 0.8.
EDGE_TOLERANCE = 1e-9
# Likewise, five months fall short of 5/12. These forms take such close numbers as equal.
ON_CLOCKS = {name: f"clock {name}" for name in ("==", "!=", "<", "<=", ">", ">=", "floor", "mod")}
EXACT = {on_clocks: name for name, on_clocks in ON_CLOCKS.items()}
# Its operand as the cycle began, which differs only in continuous time.
AT_CYCLE_START = "at cycle start"


class Signature(NamedTuple):
    arguments: str
    fewest: int
    most: float


CURVES = {
    "exponential": Signature("t, rate", 2, 2),
    "weibull": Signature("t, shape, scale", 3, 3),
    "weibull_ph": Signature("t, shape, scale", 3, 3),
    "gompertz": Signature("t, shape, rate", 3, 3),
    "lognormal": Signature("t, meanlog, sdlog", 3, 3),
    "loglogistic": Signature("t, shape, scale", 3, 3),
    "gamma": Signature("t, shape, rate", 3, 3),
}
# These take the length of a cycle as a last, unwritten argument.
PER_CYCLE = {"prob": Signature("r", 1, 1), **CURVES}
SIGNATURES = {
    **dict.fromkeys(("exp", "ln", "sqrt", "abs", "floor", "logit", "expit"), Signature("x", 1, 1)),
    **dict.fromkeys(("min", "max"), Signature("a, b, ...", 1, float("inf"))),
    "mod": Signature("x, divisor", 2, 2),
    "if": Signature("condition, then, otherwise", 3, 3),
    "switch": Signature("x, key, value, ..., [default]", 3, float("inf")),
    "rate": Signature("p, [years]", 1, 2),
    "average": Signature("x", 1, 1),
    "compound": Signature("p", 1, 1),
    "within": Signature("x, lower, [upper]", 2, 3),
    **PER_CYCLE,
}


def _defined(xp: Namespace, result: Array, *arguments: Array) -> Array:
    undefined = reduce(operator.or_, map(xp.isnan, arguments))
    return xp.where(undefined, xp.nan, xp.asarray(result, dtype=float))


def _test(relation: Callable[..., Array]) -> Callable[..., Array]:
    return lambda xp, *arguments: _defined(xp, relation(*arguments), *arguments)


def _choose(xp: Namespace, *cases: Array) -> Array:
    """Condition, branch, condition, branch, ..., default."""
    result = cases[-1]
    for condition, branch in zip(cases[-3::-2], cases[-2::-2], strict=True):
        result = _defined(xp, xp.where(condition != 0, branch, result), condition)
    return result


def _within(xp: Namespace, x: Array, lower: Array, upper: Array = float("inf")) -> Array:
    return xp.where((x >= lower) & (x <= upper), x, xp.nan)


def _mod_of_clock(xp: Namespace, x: Array, divisor: Array) -> Array:
    rest = xp.mod(x, divisor)
    is_multiple = xp.minimum(xp.abs(rest), xp.abs(divisor - rest)) <= EDGE_TOLERANCE
    return xp.where(is_multiple, 0.0, rest)


def _take(xp: Namespace, column: Array, row: Array) -> Array:
    """`column[row]`, where the last axis of both runs over draws."""
    position = xp.where(xp.isnan(row), 0, row).astype("int32")
    return _defined(xp, column[position, xp.arange(column.shape[-1])], row)


def _band(xp: Namespace, edges: Array, key: Array) -> Array:
    return _defined(xp, xp.searchsorted(edges[:, 0], key + EDGE_TOLERANCE, side="right"), key)


# Operations whose derivatives are finite everywhere.
LINEAR: dict[str, Callable[..., Array]] = {
    "+": lambda xp, a, b: a + b,
    "-": lambda xp, a, b: a - b,
    "negate": lambda xp, a: -a,
    "==": _test(operator.eq),
    "!=": _test(operator.ne),
    "<": _test(operator.lt),
    "<=": _test(operator.le),
    ">": _test(operator.gt),
    ">=": _test(operator.ge),
    ON_CLOCKS["=="]: _test(lambda a, b: abs(a - b) <= EDGE_TOLERANCE),
    ON_CLOCKS["!="]: _test(lambda a, b: abs(a - b) > EDGE_TOLERANCE),
    ON_CLOCKS["<"]: _test(lambda a, b: a < b - EDGE_TOLERANCE),
    ON_CLOCKS["<="]: _test(lambda a, b: a <= b + EDGE_TOLERANCE),
    ON_CLOCKS[">"]: _test(lambda a, b: a > b + EDGE_TOLERANCE),
    ON_CLOCKS[">="]: _test(lambda a, b: a >= b - EDGE_TOLERANCE),
    ON_CLOCKS["floor"]: lambda xp, x: xp.floor(x + EDGE_TOLERANCE),
    AT_CYCLE_START: lambda xp, x: x,
    "in": _test(lambda x, *options: reduce(operator.or_, (x == option for option in options))),
    "and": _test(lambda a, b: (a != 0) & (b != 0)),
    "or": _test(lambda a, b: (a != 0) | (b != 0)),
    "not": _test(lambda a: a == 0),
    "floor": lambda xp, x: xp.floor(x),
    "choose": _choose,
    "within": _within,
    "take": _take,
    "band": _band,
}
NONLINEAR: dict[str, Callable[..., Array]] = {
    "*": lambda xp, a, b: a * b,
    "/": lambda xp, a, b: a / b,
    "^": lambda xp, a, b: _defined(xp, a**b, a, b),
    "exp": lambda xp, x: xp.exp(x),
    "ln": lambda xp, x: xp.log(x),
    "sqrt": lambda xp, x: xp.sqrt(x),
    "abs": lambda xp, x: xp.abs(x),
    "min": lambda xp, *values: reduce(xp.minimum, values),
    "max": lambda xp, *values: reduce(xp.maximum, values),
    "mod": lambda xp, x, divisor: xp.mod(x, divisor),
    ON_CLOCKS["mod"]: _mod_of_clock,
    "logit": lambda xp, p: xp.log(p) - xp.log1p(-p),
    "expit": lambda xp, x: special(xp).expit(x),
    "prob": lambda xp, rate, step: -xp.expm1(-rate * step),
    "rate": lambda xp, p, years: -xp.log1p(-p) / years,
    **curves.PARTS,
}
OPERATIONS = LINEAR | NONLINEAR

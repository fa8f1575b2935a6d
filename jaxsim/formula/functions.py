"""The registry of the functions that a formula may call, each with all its forms.

An array form passes NaN on, and gives NaN outside its domain.
"""

import math
from functools import reduce

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula.curves import CURVES
from jaxsim.formula.forms import INFINITE, Function, SheetFormula, Spreadsheet, write_exp
from jaxsim.formula.random_functions import RANDOM_FUNCTIONS


def _write_ln(xl: Spreadsheet, x: SheetFormula) -> SheetFormula:
    logarithm = xl.call("LN", x)
    return (
        xl.choose(xl.compare(x, "==", 0), -INFINITE, logarithm) if xl.overflow_safe else logarithm
    )


def _write_logit(xl: Spreadsheet, p: SheetFormula) -> SheetFormula:
    if xl.overflow_safe:
        return _write_ln(xl, p) - _write_ln(xl, 1 - p)
    return xl.call("LN", p / (1 - p))


def _write_rate(xl: Spreadsheet, p: SheetFormula, years: SheetFormula) -> SheetFormula:
    """A life table often ends in a probability of 1."""
    return xl.choose(xl.compare(p, "==", 1), INFINITE, -xl.call("LN", 1 - p) / years)


def _write_within(xl: Spreadsheet, x: SheetFormula, *bounds: SheetFormula) -> SheetFormula:
    tests = [xl.compare(x, *side) for side in zip((">=", "<="), bounds, strict=False)]
    return xl.choose(xl.combine("AND", tests), x, xl.call("NA"))


def _within(xp: Namespace, x: Array, lower: Array, upper: Array = math.inf) -> Array:
    return xp.where((x >= lower) & (x <= upper), x, xp.nan)


FUNCTIONS: dict[str, Function] = {
    "exp": Function("x", lambda xp, x: xp.exp(x), write_exp),
    "ln": Function("x", lambda xp, x: xp.log(x), _write_ln, repeats_arguments=True),
    "sqrt": Function("x", lambda xp, x: xp.sqrt(x), lambda xl, x: xl.call("SQRT", x)),
    "abs": Function("x", lambda xp, x: xp.abs(x), lambda xl, x: xl.call("ABS", x)),
    "floor": Function(
        "x", lambda xp, x: xp.floor(x), lambda xl, x: xl.call("INT", x), is_linear=True
    ),
    "logit": Function(
        "x", lambda xp, p: xp.log(p) - xp.log1p(-p), _write_logit, repeats_arguments=True
    ),
    "expit": Function(
        "x", lambda xp, x: special(xp).expit(x), lambda xl, x: 1 / (1 + write_exp(xl, -x))
    ),
    "normal_cdf": Function(
        "x", lambda xp, x: special(xp).ndtr(x), lambda xl, x: xl.call("NORMSDIST", x)
    ),
    "normal_quantile": Function(
        "p", lambda xp, p: special(xp).ndtri(p), lambda xl, p: xl.call("NORMSINV", p)
    ),
    "min": Function(
        "a, b, ...",
        lambda xp, *values: reduce(xp.minimum, values),
        lambda xl, *values: xl.combine("MIN", values),
        counts=(1, math.inf),
    ),
    "max": Function(
        "a, b, ...",
        lambda xp, *values: reduce(xp.maximum, values),
        lambda xl, *values: xl.combine("MAX", values),
        counts=(1, math.inf),
    ),
    "mod": Function(
        "x, divisor",
        lambda xp, x, divisor: xp.mod(x, divisor),
        lambda xl, x, divisor: xl.call("MOD", x, divisor),
    ),
    "if": Function("condition, then, otherwise"),
    "switch": Function("x, key, value, ..., [default]", counts=(3, math.inf)),
    "rate": Function(
        "p, [years]",
        lambda xp, p, years: -xp.log1p(-p) / years,
        _write_rate,
        counts=(1, 2),
        repeats_arguments=True,
    ),
    "average": Function("x"),
    "compound": Function("p"),
    "time_in": Function("group"),
    "within": Function(
        "x, lower, [upper]",
        _within,
        _write_within,
        counts=(2, 3),
        is_linear=True,
        repeats_arguments=True,
    ),
    "prob": Function(
        "r",
        lambda xp, rate, step: -xp.expm1(-rate * step),
        lambda xl, rate, step: 1 - xl.call("EXP", -rate * step),
        is_per_cycle=True,
    ),
    **CURVES,
    **RANDOM_FUNCTIONS,
}
PER_CYCLE = frozenset(name for name, function in FUNCTIONS.items() if function.is_per_cycle)

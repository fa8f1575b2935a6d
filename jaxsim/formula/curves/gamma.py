"""The gamma curve."""

import numpy as np

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula.curves.parts import register_part, restrict, write_from_log_survival
from jaxsim.formula.family import Family
from jaxsim.formula.forms import Curve, SheetFormula, Spreadsheet


@register_part
def _gamma(xp: Namespace, t: Array, shape: Array, rate: Array, step: Array) -> Array:
    before = xp.where(t > 0, _log_gamma_tail(xp, shape, rate * xp.where(t > 0, t, 1.0)), 0.0)
    after = _log_gamma_tail(xp, shape, rate * (t + step))
    return restrict(xp, (t >= 0) & (shape > 0) & (rate > 0), -xp.expm1(after - before))


def _log_gamma_tail(xp: Namespace, shape: Array, x: Array) -> Array:
    """ln Q(shape, x), by Legendre's continued fraction where Q itself would underflow."""
    functions = special(xp)
    upper = functions.gammaincc(shape, x)
    low, far = upper > 0.5, upper < 1e-250
    left = xp.log1p(-xp.where(low, functions.gammainc(shape, x), 0.0))
    right = xp.log(xp.where(far, 1.0, upper))
    distant = xp.where(far, x, shape + 1000)
    denominator = distant + 25 - shape
    for term in range(12, 0, -1):
        denominator = distant + 2 * term - 1 - shape - term * (term - shape) / denominator
    fraction = shape * xp.log(distant) - distant - functions.gammaln(shape) - xp.log(denominator)
    return xp.where(far, fraction, xp.where(low, left, right))


def _write(
    xl: Spreadsheet, t: SheetFormula, shape: SheetFormula, rate: SheetFormula, step: SheetFormula
) -> SheetFormula:
    """1-GAMMADIST loses its digits in the tail, where Legendre's fraction keeps them."""

    def log_survival(time: SheetFormula) -> SheetFormula:
        x = xl.keep("gamma: rate × t", rate * time)
        failed = xl.keep("gamma: 1 − S(t)", xl.call("GAMMADIST", x, shape, 1, 1))
        fraction = x + 25 - shape
        for term in range(12, 0, -1):
            fraction = x + (2 * term - 1) - shape + (shape - term) * term / fraction
        tail = shape * xl.call("LN", x) - x - xl.call("GAMMALN", shape) - xl.call("LN", fraction)
        return xl.choose(xl.compare(failed, "<", 0.9999), xl.call("LN", 1 - failed), tail)

    return write_from_log_survival(xl, "gamma", log_survival, t, step)


def _cumulative_hazard(t: Array, a: Array, b: Array) -> Array:
    shape, x = np.broadcast_arrays(np.exp(b), np.exp(a) * t)
    failed = special(np).gammainc(shape, x)
    cumulative, late = -np.log1p(-failed), failed > 0.99
    cumulative[late] = -np.log(special(np).gammaincc(shape[late], x[late]))
    return cumulative


def _log_hazard(t: Array, a: Array, b: Array) -> Array:
    shape = np.exp(b)
    log_density = shape * a + (shape - 1) * np.log(t) - np.exp(a) * t - special(np).gammaln(shape)
    return log_density + _cumulative_hazard(t, a, b)


CURVE = Curve(
    "t, shape, rate",
    in_parts=lambda apply, t, shape, rate, step: apply(_gamma, t, shape, rate, step),
    sheet=_write,
    fit=Family("gamma", _cumulative_hazard, _log_hazard, "gamma({t}, exp({b}), exp({a}))"),
)

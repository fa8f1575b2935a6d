"""The lognormal curve."""

import math

import numpy as np

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula.curves.parts import (
    register_part,
    restrict,
    take_log_times,
    write_from_log_survival,
)
from jaxsim.formula.family import Family
from jaxsim.formula.forms import Curve, SheetFormula, Spreadsheet

_FAR_SCORE = 20.0  # beyond it, the square of a normal tail's derivative could underflow


@register_part
def _lognormal(
    xp: Namespace, t: Array, meanlog: Array, sdlog: Array, log_end: Array, log_span: Array
) -> Array:
    """From the smaller tail at each end, which keeps its digits."""
    last = (log_end - meanlog) / sdlog
    first = last - log_span / sdlog
    far, was_early, is_early = (t > 0) & (first > _FAR_SCORE), (t == 0) | (first < 0), last < 0
    before = xp.where(t > 0, _smaller_tail(xp, xp.where(far, 0.0, first)), 0.0)
    after = _smaller_tail(xp, last)
    alive = xp.where(was_early, 1 - before, before)
    near = xp.where(is_early, after - before, alive - after) / alive
    first, last = (xp.where(far, score, _FAR_SCORE) for score in (first, last))
    surviving = xp.exp((first - last) * (first + last) / 2) * _mills(last) / _mills(first)
    return restrict(xp, sdlog > 0, xp.where(far, 1 - surviving, near))


def _smaller_tail(xp: Namespace, z: Array) -> Array:
    """P(Z > |z|), with the slope of the upper tail at 0."""
    return special(xp).erfc(xp.where(z < 0, -z, z) / math.sqrt(2)) / 2


def _mills(z: Array) -> Array:
    """P(Z > z) over the density, by its asymptotic series, which is exact beyond `_FAR_SCORE`."""
    inverse, series = 1 / z, 1.0
    for odd in range(17, 0, -2):
        series = 1 - odd * inverse * inverse * series
    return inverse * series


def _write(
    xl: Spreadsheet, t: SheetFormula, meanlog: SheetFormula, sdlog: SheetFormula, step: SheetFormula
) -> SheetFormula:
    def survival(time: SheetFormula) -> SheetFormula:
        return xl.call("NORMSDIST", (meanlog - xl.call("LN", time)) / sdlog)

    def log_survival(time: SheetFormula) -> SheetFormula:
        z = xl.keep("lognormal: z", (xl.call("LN", xl.call("MAX", time, 1e-300)) - meanlog) / sdlog)
        fraction = z
        for term in range(8, 0, -1):
            fraction = z + term / fraction
        tail = -(z**2) / 2 - xl.call("LN", fraction * math.sqrt(2 * math.pi))
        return xl.choose(xl.compare(z, "<", 30), xl.call("LN", xl.call("NORMSDIST", -z)), tail)

    if xl.overflow_safe:
        return write_from_log_survival(xl, "lognormal", log_survival, t, step)
    return 1 - survival(t + step) / xl.choose(xl.compare(t, "==", 0), 1, survival(t))


def _log_hazard(t: Array, a: Array, b: Array) -> Array:
    z = (np.log(t) - a) / np.exp(b)
    return -z * z / 2 - np.log(2 * np.pi) / 2 - b - np.log(t) - special(np).log_ndtr(-z)


CURVE = Curve(
    "t, meanlog, sdlog",
    in_parts=lambda apply, t, meanlog, sdlog, step: apply(
        _lognormal, t, meanlog, sdlog, *take_log_times(apply, t, step)
    ),
    sheet=_write,
    fit=Family(
        "lognormal",
        lambda t, a, b: -special(np).log_ndtr((a - np.log(t)) / np.exp(b)),
        _log_hazard,
        "lognormal({t}, {a}, exp({b}))",
        a_is_time=True,
    ),
)

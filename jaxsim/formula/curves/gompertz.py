"""The Gompertz curve."""

import numpy as np

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula.curves.parts import register_part, restrict
from jaxsim.formula.family import Family
from jaxsim.formula.forms import Curve, SheetFormula, Spreadsheet, write_exp


@register_part
def _grown_step(xp: Namespace, shape: Array, step: Array) -> Array:
    """The integral of exp(shape * u) from 0 to `step`."""
    x = shape * step
    flat = xp.abs(x) < 1e-4
    safe = xp.where(flat, 1.0, x)
    return step * xp.where(flat, 1 + x / 2 + x * x / 6 + x * x * x / 24, xp.expm1(safe) / safe)


@register_part
def _gompertz(xp: Namespace, t: Array, shape: Array, rate: Array, grown_step: Array) -> Array:
    hazard = xp.where((rate == 0) & (shape * t > 700), 0.0, rate * xp.exp(shape * t))
    return restrict(xp, (t >= 0) & (rate >= 0), -xp.expm1(-hazard * grown_step))


def _write(
    xl: Spreadsheet, t: SheetFormula, shape: SheetFormula, rate: SheetFormula, step: SheetFormula
) -> SheetFormula:
    """About the middle of the cycle, since EXP(x)-1 loses its digits at shapes near 0."""
    grown = xl.call("SINH", shape * step / 2) * 2 / shape
    length = xl.choose(xl.compare(shape, "==", 0), step, grown)
    return 1 - xl.call("EXP", -rate * write_exp(xl, shape * (t + step / 2)) * length)


CURVE = Curve(
    "t, shape, rate",
    in_parts=lambda apply, t, shape, rate, step: apply(
        _gompertz, t, shape, rate, apply(_grown_step, shape, step)
    ),
    sheet=_write,
    fit=Family(
        "gompertz",
        lambda t, a, b: np.exp(a) * t * special(np).exprel(b * t),
        lambda t, a, b: a + b * t,
        "gompertz({t}, {b}, exp({a}))",
        "exp({a} + {b} * {t})",
        b="per year",
    ),
)

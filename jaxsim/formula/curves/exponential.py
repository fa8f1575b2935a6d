"""The exponential curve."""

import numpy as np

from jaxsim.arrays import Array, Namespace
from jaxsim.formula.curves.parts import register_part, restrict
from jaxsim.formula.family import Family
from jaxsim.formula.forms import Curve


@register_part
def _exponential(xp: Namespace, t: Array, rate: Array, step: Array) -> Array:
    return restrict(xp, (t >= 0) & (rate >= 0), -xp.expm1(-rate * step))


CURVE = Curve(
    "t, rate",
    in_parts=lambda apply, t, rate, step: apply(_exponential, t, rate, step),
    sheet=lambda xl, t, rate, step: 1 - xl.call("EXP", -rate * step),
    repeats_arguments=False,
    fit=Family(
        "exponential",
        lambda t, a, b: np.exp(a) * t,
        lambda t, a, b: a + 0 * t,
        "exponential({t}, exp({a}))",
        "exp({a})",
        b="absent",
    ),
)

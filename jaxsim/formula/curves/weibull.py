"""The Weibull curve, with its scale as a time or as a hazard."""

import numpy as np

from jaxsim.arrays import Array, Namespace
from jaxsim.formula.curves.parts import (
    find_last_step_share,
    log_of_positive,
    register_part,
    restrict,
    take_log_times,
)
from jaxsim.formula.family import Family
from jaxsim.formula.forms import Curve


@register_part
def _weibull(
    xp: Namespace, t: Array, shape: Array, log_scale: Array, log_end: Array, log_span: Array
) -> Array:
    hazard = xp.exp(shape * (log_end - log_scale)) * find_last_step_share(xp, t, shape, log_span)
    return restrict(xp, shape > 0, -xp.expm1(-hazard))


@register_part
def _weibull_ph(
    xp: Namespace, t: Array, shape: Array, scale: Array, log_end: Array, log_span: Array
) -> Array:
    hazard = scale * xp.exp(shape * log_end) * find_last_step_share(xp, t, shape, log_span)
    return restrict(xp, (shape > 0) & (scale >= 0), -xp.expm1(-hazard))


CURVE = Curve(
    "t, shape, scale",
    in_parts=lambda apply, t, shape, scale, step: apply(
        _weibull, t, shape, apply(log_of_positive, scale), *take_log_times(apply, t, step)
    ),
    sheet=lambda xl, t, shape, scale, step: (
        1 - xl.call("EXP", (t / scale) ** shape - ((t + step) / scale) ** shape)
    ),
)
PROPORTIONAL_HAZARDS = Curve(
    "t, shape, scale",
    in_parts=lambda apply, t, shape, scale, step: apply(
        _weibull_ph, t, shape, scale, *take_log_times(apply, t, step)
    ),
    sheet=lambda xl, t, shape, scale, step: (
        1 - xl.call("EXP", scale * (t**shape - (t + step) ** shape))
    ),
    fit=Family(
        "weibull",
        lambda t, a, b: np.exp(a + b * np.log(t)),
        lambda t, a, b: a + np.log(b) + (b - 1) * np.log(t),
        "weibull_ph({t}, {b}, exp({a}))",
        "exp({a}) * {b} * {t} ^ ({b} - 1)",
        b="positive",
    ),
)

"""The log-logistic curve."""

import numpy as np

from jaxsim.arrays import Array, Namespace, special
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
def _loglogistic(
    xp: Namespace, t: Array, shape: Array, log_scale: Array, log_end: Array, log_span: Array
) -> Array:
    failed_by_end = special(xp).expit(shape * (log_end - log_scale))
    return restrict(xp, shape > 0, failed_by_end * find_last_step_share(xp, t, shape, log_span))


CURVE = Curve(
    "t, shape, scale",
    in_parts=lambda apply, t, shape, scale, step: apply(
        _loglogistic, t, shape, apply(log_of_positive, scale), *take_log_times(apply, t, step)
    ),
    sheet=lambda xl, t, shape, scale, step: (
        1 - (1 + (t / scale) ** shape) / (1 + ((t + step) / scale) ** shape)
    ),
    fit=Family(
        "loglogistic",
        lambda t, a, b: np.logaddexp(0, (np.log(t) - a) / b),
        lambda t, a, b: -np.log(b * t) - np.logaddexp(0, (a - np.log(t)) / b),
        "loglogistic({t}, 1 / {b}, exp({a}))",
        "{t} ^ (1 / {b} - 1) / ({b} * (exp({a} / {b}) + {t} ^ (1 / {b})))",
        b="positive",
        a_is_time=True,
    ),
)

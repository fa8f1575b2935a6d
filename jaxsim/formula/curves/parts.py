"""What the curves have in common."""

from collections.abc import Callable
from typing import Any

from jaxsim.arrays import Array, Namespace
from jaxsim.formula.forms import Apply, SheetFormula, Spreadsheet

PARTS: dict[str, Callable[..., Array]] = {}


def register_part(function: Callable[..., Array]) -> str:
    """Make it an operation on arrays, and return its name."""
    PARTS[function.__name__] = function
    return function.__name__


def take_log_times(apply: Apply, t: Any, step: Any) -> tuple[Any, Any]:
    return apply(_log_end, t, step), apply(_log_span, t, step)


@register_part
def log_of_positive(xp: Namespace, x: Array) -> Array:
    return restrict(xp, x > 0, xp.log(x))


@register_part
def _log_end(xp: Namespace, t: Array, step: Array) -> Array:
    return restrict(xp, t >= 0, xp.log(t + step))


@register_part
def _log_span(xp: Namespace, t: Array, step: Array) -> Array:
    """ln((t + step) / t), and any finite number at t = 0."""
    return xp.log1p(step / xp.where(t > 0, t, 1.0))


def restrict(xp: Namespace, domain: Array, value: Array) -> Array:
    return xp.where(domain, value, xp.nan)


def find_last_step_share(xp: Namespace, t: Array, shape: Array, log_span: Array) -> Array:
    """1 - (t / (t + step)) ^ shape."""
    return xp.where(t > 0, -xp.expm1(-shape * log_span), 1.0)


def write_from_log_survival(
    xl: Spreadsheet,
    curve: str,
    log_survival: Callable[[SheetFormula], SheetFormula],
    t: SheetFormula,
    step: SheetFormula,
) -> SheetFormula:
    before = xl.keep(f"{curve}: ln S(t)", xl.choose(xl.compare(t, "==", 0), 0, log_survival(t)))
    after = xl.keep(f"{curve}: ln S(t + cycle)", log_survival(t + step))
    return 1 - xl.call("EXP", after - before)

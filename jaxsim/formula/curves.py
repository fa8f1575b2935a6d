"""Survival curves as probabilities per cycle: 1 - S(t + step) / S(t), as flexsurv defines S.

Each is arranged so that nothing cancels or underflows far in the tail, and so that its value and
its derivatives are right at t = 0. Arguments outside a curve's domain give NaN.

A curve is made of `PARTS`, which `do(part, *arguments)` applies. What depends on time alone is
then worked out once for all draws, and what depends on the parameters alone once for all times.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

from jaxsim.arrays import Array, Namespace, special

Do: TypeAlias = Callable[..., Any]
PARTS: dict[str, Callable[..., Array]] = {}
_FAR_SCORE = 20.0  # beyond it, the square of a normal tail's derivative could underflow


def exponential(do: Do, t: Any, rate: Any, step: Any) -> Any:
    return do(_exponential, t, rate, step)


def weibull(do: Do, t: Any, shape: Any, scale: Any, step: Any) -> Any:
    return do(_weibull, t, shape, do(_log_of_positive, scale), *_log_times(do, t, step))


def weibull_ph(do: Do, t: Any, shape: Any, scale: Any, step: Any) -> Any:
    return do(_weibull_ph, t, shape, scale, *_log_times(do, t, step))


def gompertz(do: Do, t: Any, shape: Any, rate: Any, step: Any) -> Any:
    return do(_gompertz, t, shape, rate, do(_grown_step, shape, step))


def loglogistic(do: Do, t: Any, shape: Any, scale: Any, step: Any) -> Any:
    return do(_loglogistic, t, shape, do(_log_of_positive, scale), *_log_times(do, t, step))


def lognormal(do: Do, t: Any, meanlog: Any, sdlog: Any, step: Any) -> Any:
    return do(_lognormal, t, meanlog, sdlog, *_log_times(do, t, step))


def gamma(do: Do, t: Any, shape: Any, rate: Any, step: Any) -> Any:
    return do(_gamma, t, shape, rate, step)


def _log_times(do: Do, t: Any, step: Any) -> tuple[Any, Any]:
    return do(_log_end, t, step), do(_log_span, t, step)


def _part(function: Callable[..., Array]) -> str:
    PARTS[function.__name__] = function
    return function.__name__


@_part
def _log_of_positive(xp: Namespace, x: Array) -> Array:
    return _within(xp, x > 0, xp.log(x))


@_part
def _log_end(xp: Namespace, t: Array, step: Array) -> Array:
    return _within(xp, t >= 0, xp.log(t + step))


@_part
def _log_span(xp: Namespace, t: Array, step: Array) -> Array:
    """ln((t + step) / t), and any finite number at t = 0."""
    return xp.log1p(step / xp.where(t > 0, t, 1.0))


@_part
def _grown_step(xp: Namespace, shape: Array, step: Array) -> Array:
    """The integral of exp(shape * u) from 0 to `step`."""
    x = shape * step
    flat = xp.abs(x) < 1e-4
    safe = xp.where(flat, 1.0, x)
    return step * xp.where(flat, 1 + x / 2 + x * x / 6 + x * x * x / 24, xp.expm1(safe) / safe)


@_part
def _exponential(xp: Namespace, t: Array, rate: Array, step: Array) -> Array:
    return _within(xp, (t >= 0) & (rate >= 0), -xp.expm1(-rate * step))


@_part
def _weibull(
    xp: Namespace, t: Array, shape: Array, log_scale: Array, log_end: Array, log_span: Array
) -> Array:
    hazard = xp.exp(shape * (log_end - log_scale)) * _last_step_share(xp, t, shape, log_span)
    return _within(xp, shape > 0, -xp.expm1(-hazard))


@_part
def _weibull_ph(
    xp: Namespace, t: Array, shape: Array, scale: Array, log_end: Array, log_span: Array
) -> Array:
    hazard = scale * xp.exp(shape * log_end) * _last_step_share(xp, t, shape, log_span)
    return _within(xp, (shape > 0) & (scale >= 0), -xp.expm1(-hazard))


@_part
def _gompertz(xp: Namespace, t: Array, shape: Array, rate: Array, grown_step: Array) -> Array:
    hazard = xp.where((rate == 0) & (shape * t > 700), 0.0, rate * xp.exp(shape * t))
    return _within(xp, (t >= 0) & (rate >= 0), -xp.expm1(-hazard * grown_step))


@_part
def _loglogistic(
    xp: Namespace, t: Array, shape: Array, log_scale: Array, log_end: Array, log_span: Array
) -> Array:
    failed_by_end = special(xp).expit(shape * (log_end - log_scale))
    return _within(xp, shape > 0, failed_by_end * _last_step_share(xp, t, shape, log_span))


@_part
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
    first, last = (xp.where(far, own, _FAR_SCORE) for own in (first, last))
    surviving = xp.exp((first - last) * (first + last) / 2) * _mills(last) / _mills(first)
    return _within(xp, sdlog > 0, xp.where(far, 1 - surviving, near))


@_part
def _gamma(xp: Namespace, t: Array, shape: Array, rate: Array, step: Array) -> Array:
    before = xp.where(t > 0, _log_gamma_tail(xp, shape, rate * xp.where(t > 0, t, 1.0)), 0.0)
    after = _log_gamma_tail(xp, shape, rate * (t + step))
    return _within(xp, (t >= 0) & (shape > 0) & (rate > 0), -xp.expm1(after - before))


def _within(xp: Namespace, domain: Array, value: Array) -> Array:
    return xp.where(domain, value, xp.nan)


def _last_step_share(xp: Namespace, t: Array, shape: Array, log_span: Array) -> Array:
    """1 - (t / (t + step)) ^ shape."""
    return xp.where(t > 0, -xp.expm1(-shape * log_span), 1.0)


def _smaller_tail(xp: Namespace, z: Array) -> Array:
    """P(Z > |z|), with the slope of the upper tail at 0."""
    return special(xp).erfc(xp.where(z < 0, -z, z) / math.sqrt(2)) / 2


def _mills(z: Array) -> Array:
    """P(Z > z) over the density, by its asymptotic series, which is exact beyond `_FAR_SCORE`."""
    inverse, series = 1 / z, 1.0
    for odd in range(17, 0, -2):
        series = 1 - odd * inverse * inverse * series
    return inverse * series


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

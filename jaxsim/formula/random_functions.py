"""The functions that give each person a random number of their own."""

from collections.abc import Callable
from operator import methodcaller

from jaxsim.arrays import Array, Namespace, special
from jaxsim.formula.forms import RandomFunction, SheetFormula


def _define(
    arguments: str,
    draw: Callable[..., Array],
    is_valid: Callable[..., Array],
    typical: Callable[..., Array],
    sheet: Callable[..., SheetFormula] = lambda xl, value, *_: value,
    standard: str = "",
    counts: tuple[int, float] | None = None,
) -> RandomFunction:
    def array(xp: Namespace, _: Array, *values: Array) -> Array:
        return xp.where(is_valid(*values), typical(xp, *values), xp.nan)

    draw_standard = methodcaller(f"draw_{standard}") if standard else None
    return RandomFunction(arguments, array, sheet, counts, draw=draw, draw_standard=draw_standard)


RANDOM_FUNCTIONS = {
    "random_uniform": _define(
        "[low, high]",
        lambda xp, stream, low, high: low + (high - low) * stream.draw_uniform(),
        lambda low, high: low <= high,
        lambda xp, low, high: (low + high) / 2,
        lambda xl, u, low, high: low + (high - low) * u,
        "uniform",
        counts=(0, 2),
    ),
    "random_normal": _define(
        "mean, sd",
        lambda xp, stream, mean, sd: mean + sd * stream.draw_normal(),
        lambda mean, sd: sd >= 0,
        lambda xp, mean, sd: mean,
        lambda xl, z, mean, sd: mean + sd * z,
        "normal",
    ),
    "random_lognormal": _define(
        "meanlog, sdlog",
        lambda xp, stream, meanlog, sdlog: xp.exp(meanlog + sdlog * stream.draw_normal()),
        lambda meanlog, sdlog: sdlog >= 0,
        lambda xp, meanlog, sdlog: xp.exp(meanlog),
        lambda xl, z, meanlog, sdlog: xl.call("EXP", meanlog + sdlog * z),
        "normal",
    ),
    "random_gamma": _define(
        "shape, rate",
        lambda xp, stream, shape, rate: xp.exp(stream.draw_log_gamma(shape)) / rate,
        lambda shape, rate: (shape > 0) & (rate > 0),
        lambda xp, shape, rate: shape / rate,
    ),
    "random_beta": _define(
        "alpha, beta",
        lambda xp, stream, alpha, beta: special(xp).expit(
            stream.draw_log_gamma(alpha) - stream.draw_log_gamma(beta, part=1)
        ),
        lambda alpha, beta: (alpha > 0) & (beta > 0),
        lambda xp, alpha, beta: alpha / (alpha + beta),
    ),
    "random_event": _define(
        "p",
        lambda xp, stream, p: (stream.draw_uniform() < p).astype(p.dtype),
        lambda p: (p >= 0) & (p <= 1),
        lambda xp, p: xp.round(p),
        lambda xl, u, p: xl.compare(u, "<", p),
        "uniform",
    ),
}

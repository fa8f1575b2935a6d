"""The registry of distributions, each with all its forms. Arrays hold one distribution a row.

Drawing by quantile lets rows share one quantile, and lets a scenario that changes a distribution
keep the same draws.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Mask, special
from jaxsim.errors import ModelError
from jaxsim.sampling import quantiles
from jaxsim.sampling.priors import Prior, build_beta_prior, find_exponent

Quantile: TypeAlias = Callable[[Floats], Floats]  # normal scores [rows or 1, draws] to values
Check: TypeAlias = Callable[[Array, str], None]  # of what must hold in each row, and why

Z95 = 1.959963984540054


class Distribution(NamedTuple):
    # For each set of keys that may give it, a function from a check, the value and those keys'
    # numbers to the parameters that the other two take.
    given_by: Mapping[tuple[str, ...], Callable[..., Sequence[Floats]]]
    quantile: Callable[..., Quantile]
    prior: Callable[..., Prior]


def _take_as_given(check: Check, value: Floats, *numbers: Floats) -> Sequence[Floats]:
    return numbers


def _take_with_value(check: Check, value: Floats, *numbers: Floats) -> Sequence[Floats]:
    return value, *numbers


def _read_normal_ci(check: Check, mean: Floats, lower: Floats, upper: Floats) -> Sequence[Floats]:
    return mean, (upper - lower) / (2 * Z95)


def _read_sdlog(check: Check, median: Floats, sdlog: Floats) -> Sequence[Floats]:
    check(median > 0, "a lognormal distribution needs a value above 0")
    return median, sdlog


def _read_lognormal_ci(
    check: Check, median: Floats, lower: Floats, upper: Floats
) -> Sequence[Floats]:
    check(lower > 0, "a lognormal distribution needs a lower bound above 0")
    return _read_sdlog(check, median, np.log(upper / lower) / (2 * Z95))


def _read_gamma_se(check: Check, mean: Floats, se: Floats) -> Sequence[Floats]:
    check(mean > 0, "a gamma distribution needs a value above 0")
    return _check_usable(check, (mean / se) ** 2), _check_usable(check, se**2 / mean)


def _read_beta_se(check: Check, mean: Floats, se: Floats) -> Sequence[Floats]:
    check((mean > 0) & (mean < 1), "a beta distribution needs a value between 0 and 1")
    total = mean * (1 - mean) / se**2 - 1
    check(total > 0, "'se' is too large: it must be below sqrt(value * (1 - value))")
    return mean * _check_usable(check, total), (1 - mean) * total


def _check_usable(check: Check, shape: Floats) -> Floats:
    check((shape > 0) & (shape < np.inf), "'se' is out of all proportion to the value")
    return shape


def _invert_triangular(z: Floats, lower: Floats, mode: Floats, upper: Floats) -> Floats:
    below, above, width = special(np).ndtr(z), special(np).ndtr(-z), upper - lower
    rising = lower + np.sqrt(below * width * (mode - lower))
    falling = upper - np.sqrt(above * width * (upper - mode))
    return np.where(below * width < mode - lower, rising, falling)


def _build_triangular_prior(mode: Floats, lower: Floats, upper: Floats) -> Prior:
    """A peak has no curvature. This beta has the same mode and nearly the same spread."""
    peak = (mode - lower) / (upper - lower)
    weight = 1 + 8 * peak * (1 - peak)
    return build_beta_prior(1 + weight * peak, 1 + weight * (1 - peak), lower, upper)


DISTRIBUTIONS = {
    "normal": Distribution(
        {("se",): _take_with_value, ("ci",): _read_normal_ci},
        lambda mean, se: lambda z: mean[:, None] + se[:, None] * z,
        lambda mean, se: Prior(precision=se**-2, mean=mean, variance=se**2),
    ),
    "lognormal": Distribution(
        {("sdlog",): _read_sdlog, ("ci",): _read_lognormal_ci},
        lambda median, sd: lambda z: median[:, None] * np.exp(sd[:, None] * z),
        lambda median, sd: Prior(
            -1.0, log_precision=sd**-2, mean=np.log(median), floor=0, variance=(median * sd) ** 2
        ),
    ),
    "gamma": Distribution(
        {("se",): _read_gamma_se, ("shape", "scale"): _take_as_given},
        quantiles.build_gamma,
        lambda shape, scale: Prior(
            find_exponent(shape), decay=1 / scale, floor=0, variance=np.nan_to_num(shape * scale**2)
        ),
    ),
    "beta": Distribution(
        {("se",): _read_beta_se, ("alpha", "beta"): _take_as_given},
        quantiles.build_beta,
        lambda alpha, beta: build_beta_prior(alpha, beta, 0.0, 1.0),
    ),
    "uniform": Distribution(
        {("range",): _take_as_given},
        lambda low, high: lambda z: low[:, None] + (high - low)[:, None] * special(np).ndtr(z),
        lambda low, high: build_beta_prior(1.0, 1.0, low, high),
    ),
    "triangular": Distribution(
        {("range",): _take_with_value},
        lambda mode, low, high: (
            lambda z: _invert_triangular(z, low[:, None], mode[:, None], high[:, None])
        ),
        _build_triangular_prior,
    ),
}
# With the Dirichlet, which is of a set of rows and so has a form of its own.
KEYS_BY_DISTRIBUTION = {name: list(entry.given_by) for name, entry in DISTRIBUTIONS.items()}
KEYS_BY_DISTRIBUTION["dirichlet"] = [("count",)]


class RowError(ModelError):
    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


def build_quantile(
    dist: str, value: Floats, arguments: Mapping[str, Sequence[Floats]]
) -> tuple[Mask, Quantile]:
    """Which rows have any spread, and the quantile function of those rows."""
    columns = [column for name in sorted(arguments) for column in arguments[name]]
    if "ci" in arguments or "range" in arguments:
        lower, upper = columns
        require((lower <= value) & (value <= upper), "the value lies outside its [lower, upper]")
        spread = lower < upper
    elif len(columns) == 1:
        require(columns[0] >= 0, f"'{min(arguments)}' is negative")
        spread = columns[0] > 0
    else:
        require(np.minimum(*columns) > 0, f"{' and '.join(arguments)} must be above 0")
        spread = np.ones(len(value), bool)
    try:
        kept = {name: [column[spread] for column in given] for name, given in arguments.items()}
        with np.errstate(all="ignore"):
            return spread, DISTRIBUTIONS[dist].quantile(*_read(dist, require, value[spread], kept))
    except RowError as error:
        raise RowError(int(np.flatnonzero(spread)[error.row]), str(error)) from None


def build_prior(dist: str, value: Floats, arguments: Mapping[str, Sequence[Floats]]) -> Prior:
    """The model has checked the arguments. A row without spread gets a variance of 0."""
    with np.errstate(all="ignore"):
        parameters = _read(dist, lambda holds, cause: None, value, arguments)
        return DISTRIBUTIONS[dist].prior(*parameters).spread_over(len(value))


def check_arguments(dist: str, given: Sequence[str]) -> None:
    if set(given) not in map(set, ways := KEYS_BY_DISTRIBUTION[dist]):
        allowed = ", or by ".join(" and ".join(f"'{key}'" for key in keys) for keys in ways)
        actual = " and ".join(f"'{key}'" for key in given) or "nothing"
        raise ModelError(f"a {dist} distribution is given by {allowed}, but here by {actual}")


def require(holds: Array, cause: str) -> None:
    if not holds.all():
        raise RowError(int(np.argmin(holds)), cause)


def _read(
    dist: str, check: Check, value: Floats, arguments: Mapping[str, Sequence[Floats]]
) -> Sequence[Floats]:
    ways = DISTRIBUTIONS[dist].given_by
    [keys] = (keys for keys in ways if set(keys) == arguments.keys())
    return ways[keys](check, value, *(column for key in keys for column in arguments[key]))

"""Reads an outcome's `discount`: one yearly rate, or a schedule of rates by year of the run."""

import math
import re
from collections.abc import Mapping

from jaxsim.errors import ModelError
from jaxsim.formula.constants import forbid_variables
from jaxsim.formula.scope import Formula, Scope
from jaxsim.location import Location

_YEARS = re.compile(r"\s*(\d{1,6})\s*(?:[-–]\s*(\d{1,6})|(\+))?\s*")
_EXAMPLE = '{ "0-30" = 0.035, "31+" = 0.03 }'


def read_discount(
    given: float | str | Mapping[str, float | str], location: Location, scope: Scope, since: float
) -> Formula:
    """The spot rate, which for a schedule is the one that discounts as its chained rates do.

    Its years are counted from the time `since`.
    """
    if not isinstance(given, Mapping):
        return scope.formula(given, location)
    terms: list[Formula] = []
    time = f"(time - {since!r})" if since else "time"
    for years, (start, end) in _read_bands(given, location).items():
        rate = forbid_variables(scope.formula(given[years], location.at(years)), *scope.clocks)
        if math.isinf(end) and not terms:
            return rate
        reached = time if math.isinf(end) else f"min({time}, {end})"
        template = f"max(0, {reached} - {start}) * ln(1 + rate)"
        terms.append(scope.from_template(template, rate.location, rate=rate))
    total = scope.add_up(terms, location)
    return scope.from_template(f"if({time} > 0, exp(total / {time}) - 1, 0)", location, total=total)


def _read_bands(given: Mapping[str, object], location: Location) -> dict[str, tuple[float, float]]:
    """The times that each band lies between, in order. Year 31 runs from 30 to 31."""
    bands: dict[str, tuple[float, float]] = {}
    for years in given:
        if not (match := _YEARS.fullmatch(years)):
            raise ModelError(f"{location}: '{years}' is no band of years. Write {_EXAMPLE}")
        end = math.inf if match[3] else int(match[2] or match[1])
        bands[years] = max(0, int(match[1]) - 1), end
    bands = dict(sorted(bands.items(), key=lambda band: band[1]))
    starts, ends = [start for start, _ in bands.values()], [end for _, end in bands.values()]
    if [*starts, math.inf] != [0, *ends]:
        raise ModelError(
            f"{location}: the bands must start at 0, follow each other without a gap or an "
            f"overlap, and end in an open one, as in {_EXAMPLE}"
        )
    return bands

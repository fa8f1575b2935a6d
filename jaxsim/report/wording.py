"""Numbers and names as a reader wants them."""

import math
import unicodedata
from collections.abc import Iterable, Sequence


def count_decimals(values: Iterable[float], digits: int = 5) -> int:
    """Enough for so many significant digits of the largest value."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    return max(0, digits - 1 - math.floor(math.log10(largest))) if largest > 1e-12 else 0


def format_fixed(value: float, places: int, sign: str = "") -> str:
    """What rounds to 0 has no sign."""
    return (
        "" if math.isnan(value) else f"{value:{sign if round(value, places) else ''}z,.{places}f}"
    )


def format_number(value: float, digits: int = 4) -> str:
    """To so many significant digits, but with every digit before the point."""
    if 0 < abs(value) < 1e-5 or abs(value) >= 1e15:
        return f"{value:.{digits}g}"
    text = format_fixed(value, count_decimals([value], digits))
    return text.rstrip("0").rstrip(".") if "." in text else text


def format_interval(lower: float, upper: float, places: int, sign: str = "") -> str:
    return (
        ""
        if math.isnan(lower)
        else " to ".join(format_fixed(x, places, sign) for x in (lower, upper))
    )


def join_series(names: Sequence[str], most: int = 8, joint: str = "and") -> str:
    """A, B and C."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return f" {joint} ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def measure_display_width(text: str) -> int:
    """In Latin letters, of which a Chinese, Japanese or Korean one takes two."""
    return len(text) + sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)


def shorten(text: str, most: int) -> str:
    if measure_display_width(text) <= most:
        return text
    text = text[: most - 1]
    while text and measure_display_width(text) >= most:
        text = text[:-1]
    return text + "…"

"""A part of a report that cannot be made is left out with a warning, so the results are kept."""

import warnings
from collections.abc import Callable, Iterable
from typing import TypeVar

from jaxsim.errors import ModelWarning

Part = TypeVar("Part")


def attempt(what: str, make: Callable[[], Part]) -> Part | str:
    """What `make` gives or, if it fails, the sentence that stands in its place."""
    try:
        return make()
    except ModelWarning:  # raised only where warnings are errors
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        message = f"{what} could not be made, and is left out ({cause}). The tables are complete"
        warnings.warn(message, ModelWarning, stacklevel=2)
        return f"{message[0].upper()}{message[1:]}."


def collect(what: str, make: Callable[[], Iterable[Part | None]]) -> list[Part | str]:
    """The parts that `make` gives, up to any failure, and then a sentence about that."""
    parts: list[Part | str] = []
    failure = attempt(what, lambda: parts.extend(filter(None, make())))
    return [*parts, failure] if failure else parts

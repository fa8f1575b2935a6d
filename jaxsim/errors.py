"""The one error and the one warning that users see, and helpers for wording them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jaxsim.location import Location

_SYNONYMS = {"sd": "se", "std": "se", "mean": "value", "gender": "sex"}


class ModelError(ValueError):
    """Bad input. The message names the file, the place in it and the cause."""


class ModelWarning(UserWarning):
    """Input that is valid but may not be what its author meant."""


class Problem(str):
    """Why an engine cannot run a model, as a clause."""


@contextmanager
def locate_errors(location: str | Location) -> Iterator[None]:
    """Put `location` in front of any `ModelError` raised inside."""
    try:
        yield
    except ModelError as error:
        if not location:
            raise
        raise ModelError(f"{location}: {error}") from None


def unknown(kind: str, name: str, known: Iterable[str]) -> ModelError:
    """The error for a misspelt name, with the nearest known one."""
    return ModelError(f"unknown {kind} {quote(name)}. {suggest_name(name, known)}".rstrip())


def suggest_name(name: str, known: Iterable[str]) -> str:
    by_folded = {option.casefold(): option for option in known}
    folded = name[:100].casefold()
    if _SYNONYMS.get(folded) in by_folded:
        folded = _SYNONYMS[folded]
    nearest = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from {join_names(by_folded.values())}." if by_folded else ""


def quote(text: object, longest: int = 60) -> str:
    shown = " ".join(str(text).split())
    return f"'{shown}'" if len(shown) <= longest else f"'{shown[:longest]}...'"


def join_names(names: Iterable[object], most: int = 12) -> str:
    names = [str(name) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

"""The one error and the one warning that users see, and helpers for wording them."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_SYNONYMS = {"sd": "se", "std": "se", "mean": "value", "gender": "sex"}


class ModelError(ValueError):
    """Bad input. The message names the file, the place in it and the cause."""


class ModelWarning(UserWarning):
    """Input that is valid but may not be what its author meant."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any `ModelError` raised inside."""
    try:
        yield
    except ModelError as error:
        if not place:
            raise
        raise ModelError(f"{place}: {error}") from None


def unknown(kind: str, name: str, known: Iterable[str]) -> ModelError:
    """The error for a misspelt name, with the nearest known one."""
    return ModelError(f"unknown {kind} {quoted(name)}. {suggestion(name, known)}".rstrip())


def suggestion(name: str, known: Iterable[str]) -> str:
    by_folded = {option.casefold(): option for option in known}
    folded = name[:100].casefold()
    if _SYNONYMS.get(folded) in by_folded:
        folded = _SYNONYMS[folded]
    nearest = difflib.get_close_matches(folded, by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean '{by_folded[nearest[0]]}'?"
    return f"Choose from {listed(by_folded.values())}." if by_folded else ""


def quoted(text: object, longest: int = 60) -> str:
    shown = " ".join(str(text).split())
    return f"'{shown}'" if len(shown) <= longest else f"'{shown[:longest]}...'"


def listed(names: Iterable[object], most: int = 12) -> str:
    names = [str(name) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

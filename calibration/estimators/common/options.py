"""Checks of the options that several estimators take."""

import numbers
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from jaxsim import ModelError
from jaxsim.toolkit import join_names, unknown

USUAL_RESAMPLES = 200
MOST_RESAMPLES = 10_000


def require_one_of(name: str, given: str, known: Sequence[str]) -> None:
    if given not in known:
        raise unknown(name, str(given), known)


def require_whole(name: str, given: Any, least: int, most: int) -> int:
    if not isinstance(given, numbers.Real) or not least <= float(given) <= most or given % 1:
        raise ModelError(f"{name}: expected a whole number from {least} to {most:,}, not {given!r}")
    return int(float(given))


def require_listed_once(given: Sequence[str] | str) -> list[str]:
    """One name stands for a list of it."""
    return list(dict.fromkeys([given] if isinstance(given, str) else given))


def require_positive(**options: float | None) -> None:
    for name, given in options.items():
        if given is not None and not 0 < given < np.inf:
            raise ModelError(f"{name}: expected a number above 0, not {given!r}")


def require_rising(name: str, given: Sequence[float], least: int = 1) -> list[float]:
    edges = [float(edge) for edge in given]
    if (
        len(edges) < least
        or not np.isfinite(edges).all()
        or any(a >= b for a, b in pairwise(edges))
    ):
        shown = join_names(f"{edge:g}" for edge in edges) or "none"
        raise ModelError(f"{name}: expected {least} or more rising numbers, not {shown}")
    return edges


def require_span(name: str, given: Sequence[float] | None) -> tuple[float, float]:
    """A lowest and a highest value, both included. Without them, everything."""
    if given is None:
        return -np.inf, np.inf
    if len(given) != 2 or not given[0] <= given[1]:
        shown = join_names(f"{end:g}" for end in given)
        raise ModelError(f"{name}: expected the lowest and the highest, not {shown}")
    return given[0], given[1]


def seed_random_numbers(resamples: int, seed: int) -> np.random.Generator:
    if require_whole("resamples", resamples, 0, MOST_RESAMPLES) == 1:
        raise ModelError("resamples: one resample has no spread. Give 0, or 2 or more")
    return np.random.default_rng(require_whole("seed", seed, 0, 2**64))


def read_class_names(cuts: Sequence[float]) -> list[str]:
    edges = [f"{cut:.12g}" for cut in cuts]
    return [f"<{edges[0]}", *map("{}-{}".format, edges, edges[1:]), f"{edges[-1]}+"]


def read_named_classes(
    column: str, cuts: Sequence[float], states: Sequence[str] | None
) -> list[str]:
    """The states that `cuts` make of a column."""
    edges = require_rising("cuts", cuts)
    if states is None:
        return [f"{column} {name}" for name in read_class_names(edges)]
    if len(states) != len(edges) + 1:
        raise ModelError(
            f"the cuts {join_names(f'{edge:g}' for edge in edges)} make {len(edges) + 1} states, "
            f"but {len(states)} are named: {join_names(states)}"
        )
    return list(states)

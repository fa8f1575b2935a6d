"""Shares simulated people among cohorts."""

from collections.abc import Mapping

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError
from jaxsim.process.process import BASE


def allocate_sample(people: int, size: Floats) -> Integers:
    """People for each cohort, by size. Each gets two at least, so that it has a standard error."""
    if people < 2 * len(size):
        raise ModelError(
            f"{people:,} people are too few: each stratum and year of birth needs 2, "
            f"which makes {2 * len(size):,}"
        )
    shares = apportion(people, size)
    return shares if shares.min() >= 2 else 2 + apportion(people - 2 * len(size), size)


def apportion(total: int, weights: Floats | Integers) -> Integers:
    exact = total * (weights / weights.sum())
    whole = np.floor(exact).astype(np.int64)
    whole[np.argsort(whole - exact, kind="stable")[: total - whole.sum()]] += 1
    return whole


def choose_sizes(sizes: Mapping[str, Floats], name: str) -> Floats:
    """Those of `base` if a scenario's are near them, so that both follow the very same people."""
    size, base = sizes[name], sizes[BASE]
    return base if size.shape == base.shape and np.allclose(size, base, 0.1, 0) else size

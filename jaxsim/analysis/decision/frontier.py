"""The efficiency frontier, and which option is best at a threshold."""

from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats, Integers

FRONTIER, DOMINATED, EXTENDED = "frontier", "dominated", "extended"
TIE = 1e-12  # numbers that differ by less than this share of the largest differ by rounding


class Ranking(NamedTuple):
    status: list[str]
    versus: Integers  # the next cheaper option on the frontier, or -1
    icer: Floats  # against that one; NaN off the frontier and for its cheapest


def rank(cost: Floats, effect: Floats) -> Ranking:
    """An option is dominated if another is as good on both counts and better on one, and
    extendedly dominated if a mix of two others is. Identical options share their status and ICER.
    """
    cost, effect = _merge_ties(cost), _merge_ties(effect)
    no_worse = (cost[:, None] <= cost) & (effect[:, None] >= effect)
    is_dominated = (no_worse & ~no_worse.T).sum(axis=0) > 0

    def icer(low: int, high: int) -> float:
        return (cost[high] - cost[low]) / (effect[high] - effect[low])

    # The first of each set of identical options stands for them all.
    twin = (no_worse & no_worse.T).argmax(axis=0)
    hull: list[int] = []
    for option in sorted(set(twin[~is_dominated]), key=lambda option: cost[option]):
        while len(hull) > 1 and icer(hull[-2], hull[-1]) > icer(hull[-1], option) * (1 + 1e-9):
            hull.pop()
        hull.append(option)
    cheaper = dict(zip(hull[1:], hull, strict=False))
    return Ranking(
        [DOMINATED if is_dominated[n] else FRONTIER if n in hull else EXTENDED for n in twin],
        np.array([cheaper.get(n, -1) for n in twin]),
        np.array([icer(cheaper[n], n) if n in cheaper else np.nan for n in twin]),
    )


def share_wins(benefit: Floats) -> Floats:
    """For [option, ...]: 1 for the option with the most benefit, shared equally in a tie."""
    is_best = benefit >= benefit.max(axis=0) - TIE * np.abs(benefit).max(axis=0)
    return is_best / is_best.sum(axis=0)


def find_best(benefit: Floats) -> Integers:
    """The option with the most benefit. A tie goes to the first, which is the reference."""
    return share_wins(benefit).argmax(axis=0)


def compute_increments(values: Floats) -> Floats:
    """From the first, with a difference that is only rounding as 0."""
    values = _merge_ties(values)
    return values - values[0]


def _merge_ties(values: Floats) -> Floats:
    is_close = np.abs(values[:, None] - values) <= TIE * np.abs(values).max()
    return values[is_close.argmax(axis=0)]

"""How likely the targets are: multinomial where they have `n`, and otherwise normal."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from calibration.targets.definitions import MEAN
from calibration.targets.measures import Measures
from calibration.targets.sums import Ratios
from calibration.targets.table import MOST_OFF, SHARES, Targets, compute_effective_sizes
from jaxsim import ModelError
from jaxsim.toolkit import Array, Floats, Mask, Namespace

_ROUNDING = 0.002


class Likelihood(NamedTuple):
    """A category is a part of a sample. The categories of a sample make up all of it."""

    categories: Ratios
    shares: Floats  # [category], as observed
    counts: Floats  # effective
    values: Floats  # [target]
    precisions: Floats  # 0 where a target is not normal
    most: float  # the log-likelihood of a perfect fit
    freedom: float  # the number of independent observations

    def compute_negative_log_likelihood(
        self, xp: Namespace, amounts: Array, predicted: Array
    ) -> Array:
        """[draw]: `most` less the log-likelihood, which is half the deviance."""
        expected, _ = self.categories.evaluate(xp, amounts)
        seen = (self.counts > 0)[:, None]
        ratio = xp.maximum(expected, 1e-100) / xp.where(seen, self.shares[:, None], 1.0)
        squares = (predicted - self.values[:, None]) ** 2
        return self.precisions @ squares / 2 - self.counts @ xp.log(xp.where(seen, ratio, 1.0))


class _Category(NamedTuple):
    weights: Floats  # over amounts
    share: float


def is_counted(table: pd.DataFrame) -> Mask:
    """Whether a target's likelihood rests on its `n`, and not on its `se`."""
    is_rate = table["measure"].eq("incidence") & table["se"].isna()
    return (table["n"].notna() & (table["measure"].isin(SHARES) | is_rate)).to_numpy()


def compute_standard_errors(table: pd.DataFrame, predicted: Floats, cycle_years: Floats) -> Floats:
    """Of each target, if the model is right."""
    per_trial = np.where(table["measure"].eq("incidence"), cycle_years, 1.0)
    variance = np.abs(predicted * (1 - predicted * per_trial)) / compute_effective_sizes(table)
    given = table["se"] ** 2 * table["design_effect"]
    return np.sqrt(np.where(is_counted(table), variance, given))


def build_likelihood(measures: Measures, fitted: Mask) -> tuple[Likelihood, list[str]]:
    """Of the targets in `fitted`, and notes on what was adjusted.

    The others keep their categories, with no weight, so that a holdout compiles nothing anew.
    """
    targets, table, ratios = measures.targets, measures.targets.table, measures.ratios
    counted, values = is_counted(table), table["value"].to_numpy()
    _check(targets, fitted & ~counted)
    sizes = compute_effective_sizes(table)
    # Incidence is binomial in person-cycles.
    scale = np.where(table["measure"].eq("incidence"), measures.cycle_years, 1.0)
    targets.refuse(
        counted & ((values < 0) | (values * scale > 1 + 1e-9)),
        "the model cannot reach an incidence of {value:g} per person-year",
    )
    samples = defaultdict(list)
    for number, (window, measure) in enumerate(zip(ratios.window, table["measure"], strict=True)):
        if fitted[number] or counted[number]:
            kind = ratios.denominator[number].tobytes() if measure in SHARES else -1 - number
            samples[window, counted[number], kind].append(number)

    precisions, freedom, most = np.zeros(len(table)), 0.0, 0.0
    owners, categories, counts = [], [], []
    notes: list[str] = []
    sums: dict[int, float] = {}
    for members in samples.values():
        whole = ratios.denominator[members[0]] / scale[members[0]]
        parts = {m: _Category(ratios.numerator[m], values[m] * scale[m]) for m in members}
        is_whole = bool((ratios.numerator[members].sum(axis=0) == whole).all())
        if not counted[members[0]]:
            # The states of a whole sample sum to 1, so one of them tells nothing new.
            weight = 1 - is_whole / len(members)
            variances = (table["se"] ** 2 * table["design_effect"]).to_numpy()[members]
            precisions[members], freedom = weight / variances, freedom + weight * len(members)
            most -= weight * np.log(2 * np.pi * variances).sum() / 2
            continue
        if is_whole:
            _refuse_counts_as_sizes(targets, members)
        for first, partition in _list_partitions(targets, parts, sizes, notes).items():
            partition, sums[first] = _complete(targets, first, partition, whole)
            size = fitted[first] * sizes[first] / scale[first]
            shares = np.array([part.share for part in partition])
            owners += [first] * len(partition)
            categories += partition
            counts += list(size * shares)
            freedom += fitted[first] * (len(partition) - 1)
            most += (
                gammaln(size + 1)
                + (xlogy(size * shares, shares) - gammaln(size * shares + 1)).sum()
            )
    numerators = np.reshape(
        [category.weights for category in categories], (-1, ratios.numerator.shape[1])
    )
    denominators = ratios.denominator[owners] / scale[owners, None]
    shares = np.array([category.share for category in categories])
    split = Ratios(ratios.window[owners], numerators, denominators)
    likelihood = Likelihood(split, shares, np.array(counts), values, precisions, most, freedom)
    return likelihood, [*notes[:1], *_rescale(targets, sums)]


def _check(targets: Targets, normal: Mask) -> None:
    table = targets.table
    lacking = normal & ~(table["se"] > 0)
    targets.refuse(
        lacking & table["measure"].isin([*SHARES, "incidence"]),
        "a target needs 'n', or an 'se' above 0, to say how sure it is",
    )
    targets.refuse(
        lacking & table["measure"].str.lower().str.startswith(MEAN), "a mean needs an 'se' above 0"
    )
    targets.refuse(
        lacking, "a total needs an 'se' above 0. That of a count is about its square root"
    )


def _refuse_counts_as_sizes(targets: Targets, members: list[int]) -> None:
    n, values = (targets.table[name].to_numpy()[members] for name in ("n", "value"))
    if len(set(n)) > 1 and np.allclose(n / n.sum(), values, rtol=0, atol=0.01):
        raise ModelError(
            f"{targets.place(members[0])}: 'n' seems to count the people in each state. "
            f"It is the size of the whole sample, here {n.sum():g}"
        )


def _list_partitions(
    targets: Targets, parts: dict[int, _Category], sizes: Floats, notes: list[str]
) -> dict[int, list[_Category]]:
    """Parts that do not overlap, by their first target. A group loses the states given in it."""
    partitions: dict[int, list[_Category]] = {}
    for target in sorted(parts, key=lambda number: parts[number].weights.sum()):
        weights, share = parts[target]
        for first, partition in partitions.items():
            inside = [part for part in partition if part.weights @ weights > 0]
            if sizes[first] == sizes[target] and all((p.weights <= weights).all() for p in inside):
                weights = weights - sum(part.weights for part in inside)
                share -= sum(part.share for part in inside)
                if share < -_ROUNDING or (share > MOST_OFF and not weights.any()):
                    raise ModelError(
                        f"{targets.place(target)}: this group's value does not agree with those "
                        "of the states in it"
                    )
                partition += [_Category(weights, max(share, 0.0))] if weights.any() else []
                break
        else:
            if partitions:
                notes.append(
                    f"{targets.place(target)}: this overlaps another state of its sample, or has "
                    "another 'n'. Such targets count as samples of their own"
                )
            partitions[target] = [parts[target]]
    return partitions


def _complete(
    targets: Targets, first: int, parts: list[_Category], whole: Floats
) -> tuple[list[_Category], float]:
    """With a part for everyone else, or else scaled to sum to 1, and what it was scaled from."""
    rest, total = whole - sum(part.weights for part in parts), sum(part.share for part in parts)
    if rest.any() and total <= 1:
        return [*parts, _Category(rest, 1 - total)], 1.0
    if abs(total - 1) > MOST_OFF:
        raise ModelError(
            f"{targets.place(first)}: the states of this sample sum to {100 * total:.4g}%"
            + ("" if total > 1 else ", and the model has no other. Is a state missing?")
        )
    parts = [part._replace(share=part.share / total) for part in parts]
    return parts + [_Category(rest, 0.0)] * bool(rest.any()), total


def _rescale(targets: Targets, sums: dict[int, float]) -> list[str]:
    off = {first: total for first, total in sums.items() if abs(total - 1) > 1e-6}
    if not off:
        return []
    worst = max(off, key=lambda first: abs(off[first] - 1))
    line = targets.sheet.line(targets.table["row"].iloc[worst])
    return [
        f"{targets.origin}: {len(off)} of {len(sums)} samples do not sum to 100% and are scaled "
        f"to it. The furthest is {line}, with {100 * off[worst]:.5g}%"
    ]

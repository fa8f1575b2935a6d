"""Numbers with their uncertainty, in a form in which differences stay paired."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from jaxsim.arrays import Array, Floats, special
from jaxsim.parallel.cores import count_cores

LEVEL = 0.95
PERCENTILES = (0.025, 0.975)
_CELLS_IN_CACHE = 2**16
_NUDGE = 1e-3


@dataclass(frozen=True)
class Statistic:
    """`draws` and the errors have one axis more than `value`.

    Errors are independent parts of the Monte Carlo error, whose squares sum to its variance.
    `errors` give a value's own interval, and `paired` that of a difference.
    """

    value: Floats
    draws: Floats | None = None
    errors: Floats | None = None
    paired: Floats | None = None

    @staticmethod
    def over_draws(draws: Floats) -> "Statistic":
        return Statistic(compute_mean(draws), draws)

    def map(self, linear: Callable[[Floats], Floats]) -> "Statistic":
        """`linear` acts on the leading axes of an array, and leaves the last alone."""
        parts = (None if part is None else linear(part) for part in self._spread)
        return Statistic(linear(self.value[..., None])[..., 0], *parts)

    def take(self, *position: int) -> "Statistic":
        return self.map(lambda values: values[position])

    def transform(self, function: Callable[[Floats], Floats]) -> "Statistic":
        """As `map`, for any smooth function. Errors follow by the delta method."""
        if self.draws is not None:
            return Statistic.over_draws(function(self.draws))
        value = function(self.value[..., None])
        errors = (
            None
            if part is None
            else (function(self.value[..., None] + part * _NUDGE) - value) / _NUDGE
            for part in (self.errors, self.paired)
        )
        return Statistic(value[..., 0], None, *errors)

    def __sub__(self, other: "Statistic") -> "Statistic":
        if self.draws is not None and other.draws is not None:
            return Statistic.over_draws(self.draws - other.draws)
        if self.paired is None or other.paired is None:
            return Statistic(self.value - other.value)
        errors = self.paired - other.paired
        return Statistic(self.value - other.value, errors=errors, paired=errors)

    def list_columns(self) -> dict[str, Floats]:
        se = lower = upper = np.full(self.value.shape, np.nan)
        if self.draws is not None:
            rows = self.draws.reshape(-1, self.draws.shape[-1])
            parts = np.array_split(rows, max(1, min(len(rows), rows.size // _CELLS_IN_CACHE)))
            with ThreadPoolExecutor(min(len(parts), count_cores())) as pool:
                spreads = np.concatenate([*pool.map(_measure_spread, parts)], axis=1)
            se, lower, upper = spreads.reshape(3, *self.value.shape)
        elif self.errors is not None:
            se = np.sqrt((self.errors**2).sum(axis=-1))
            parts = np.count_nonzero(self.errors, axis=-1)  # a batch may be empty
            t = special(np).stdtrit(np.maximum(parts - 1, 1), (1 + LEVEL) / 2)
            lower, upper = self.value - t * se, self.value + t * se
        return {"value": self.value, "se": se, "lower": lower, "upper": upper}

    @property
    def _spread(self) -> tuple[Floats | None, ...]:
        return self.draws, self.errors, self.paired


def join_statistics(statistics: Sequence[Statistic]) -> Statistic:
    """Along a new first axis. Errors in fewer parts are padded with 0, and absent ones are NaN."""

    def join(parts: Sequence[Floats | None]) -> Floats | None:
        if not (counts := [part.shape[-1] for part in parts if part is not None]):
            return None
        joined = np.zeros((len(parts), *np.shape(statistics[0].value), max(counts)))
        for row, part in zip(joined, parts, strict=True):
            row[..., : None if part is None else part.shape[-1]] = np.nan if part is None else part
        return joined

    spreads = zip(*((x.draws, x.errors, x.paired) for x in statistics), strict=True)
    return Statistic(np.array([x.value for x in statistics]), *map(join, spreads))


def compute_mean(sample: Floats) -> Floats:
    """Over the last axis. Equal numbers give exactly that number."""
    return sample[..., 0] + (sample - sample[..., :1]).mean(axis=-1)


def _measure_spread(draws: Floats) -> Floats:
    """The standard deviation and the percentiles of each row of [row, draw].

    The percentiles are those of `numpy.quantile`, which takes several times as long as a sort.
    """
    ordered, count = np.sort(draws, axis=-1), draws.shape[-1]
    position = np.array(PERCENTILES) * (count - 1)
    below, above = (ordered[:, whole(position).astype(int)].T for whole in (np.floor, np.ceil))
    ordered -= draws[:, :1]  # so that equal numbers give exactly 0
    ordered -= ordered.mean(axis=-1, keepdims=True)
    se = np.sqrt(np.einsum("rd,rd->r", ordered, ordered) / ((count - 1) or np.nan))
    return np.stack([se, *(below + (above - below) * (position[:, None] % 1))])


def compute_errors_of_mean(sample: Floats) -> Floats:
    count = sample.shape[-1]
    return (sample - compute_mean(sample)[..., None]) / np.sqrt(count * (count - 1))


def compute_wilson_interval(share: Floats, size: Floats) -> Floats:
    """[lower and upper, ...] for a share seen among `size` people."""
    z = special(np).ndtri((1 + LEVEL) / 2)
    with np.errstate(all="ignore"):
        half = z * np.sqrt(share * np.abs(1 - share) / size + (z / size) ** 2 / 4)
        ends = (share + z**2 / size / 2 + np.stack([-half, half])) / (1 + z**2 / size)
    return np.stack([np.clip(ends[0], 0, share), np.clip(ends[1], share, 1)])


def compute_byar_interval(count: Floats, weight: Floats) -> Floats:
    """[lower and upper, ...] for a Poisson count of events that each stand for `weight`."""
    z, events = special(np).ndtri((1 + LEVEL) / 2), count / weight
    low, high = np.maximum(events, 1e-12), events + 1
    lower = events * np.maximum(1 - 1 / (9 * low) - z / (3 * np.sqrt(low)), 0) ** 3
    return weight * np.stack([lower, high * (1 - 1 / (9 * high) + z / (3 * np.sqrt(high))) ** 3])


@dataclass
class Tails:
    """Exact percentiles of up to `most` draws that come in batches, from their extremes alone."""

    most: int
    _ends: list[Floats] = field(default_factory=list)  # [lowest and negated highest, ..., draw]
    _counts: Array = 0
    _waiting: list[Floats] = field(default_factory=list)  # until there are enough to sort

    def add(self, draws: Floats) -> None:
        """NaN is a draw that has no value."""
        self._waiting.append(draws)
        if sum(batch.shape[-1] for batch in self._waiting) >= 2 * self._kept:
            self._sort()

    def compute_bounds(self) -> Floats:
        """[lower and upper, ...], interpolated as `numpy.quantile` does."""
        if self._waiting:
            self._sort()
        ends = self._ends[0]
        position = PERCENTILES[0] * np.maximum(self._counts - 1, 0)[None, ..., None]
        below, above = (
            np.take_along_axis(ends, whole(position).astype(int), axis=-1)[..., 0]
            for whole in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            lower, upper = below + (above - below) * (position[..., 0] % 1)
        return np.stack([lower, -upper + 0.0])

    @property
    def _kept(self) -> int:
        return int(PERCENTILES[0] * self.most) + 2

    def _sort(self) -> None:
        draws, self._waiting = np.concatenate(self._waiting, axis=-1), []
        draws.sort(axis=-1)  # NaN comes last
        counts = draws.shape[-1] - np.isnan(draws).sum(axis=-1, keepdims=True)
        self._counts = self._counts + counts[..., 0]
        rank = np.arange(min(self._kept, draws.shape[-1]))
        ends = [draws[..., rank], -np.take_along_axis(draws, counts - 1 - rank, axis=-1)]
        both = np.concatenate([*self._ends, np.where(rank < counts, ends, np.inf)], axis=-1)
        both.sort(axis=-1)
        self._ends = [both[..., : self._kept].copy()]

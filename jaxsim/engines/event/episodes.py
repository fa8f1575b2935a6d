"""Stretches of lives in which nothing about a person changes, and the years that they cover."""

from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.event.evaluation import EvaluationPoints
from jaxsim.engines.event.people import PeopleBlock
from jaxsim.process.calendar import Axis
from jaxsim.process.variables import STATE, TIME_IN_STATE

Places: TypeAlias = tuple[Integers, Integers]
_PIECES_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class _Picked(Mapping[str, Array]):
    """Some entries of each array, picked only when it is asked for."""

    source: Mapping[str, Array]
    index: Integers
    known: dict[str, Array] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Array:
        if name not in self.known:
            self.known[name] = self.source[name].take(self.index)
        return self.known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.source)

    def __len__(self) -> int:
        return len(self.source)


@dataclass(frozen=True, eq=False)
class Episodes:
    """Of the people of one block. `columns` are the fields of the kernel's `Steps`, with the origin
    of each clock under its name. Traits and clocks are those before the event that ends it."""

    periods: Axis
    block: PeopleBlock
    columns: Mapping[str, Array]
    _discounts: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self["person"])

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def get_trait(self, name: str) -> Integers:
        if name == STATE:
            return self[STATE]
        if name in self.block.fixed:
            return self.block.fixed[name][self["person"]]
        return (self["condition_bits"] & self.block.bits[name] > 0).view(np.int8)

    def select(self, chosen: Mask | Integers) -> "Episodes":
        if chosen.dtype == bool and chosen.all():
            return self
        index: Array = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return replace(self, columns=_Picked(self.columns, index))

    def with_columns(self, **columns: Array) -> "Episodes":
        return replace(self, columns=ChainMap(columns, self.columns))  # type: ignore[arg-type]

    def keep_only(self, *names: str) -> "Episodes":
        """With no other columns, and no hold on the episodes that they were picked from."""
        return replace(self, columns={name: self[name] for name in names})

    @cached_property
    def cohort(self) -> Integers:
        return self.block.cohort[self["person"]]

    @cached_property
    def local(self) -> Integers:
        """The cohort, among those of the block."""
        return self.cohort - self.block.cohorts.start

    @cached_property
    def first(self) -> Integers:
        """The period in which it starts."""
        return self.periods.find_cell(self["start"])

    @cached_property
    def last(self) -> Integers:
        period = self.periods.find_cell(self["end"])
        return np.maximum(self.first, period - (self.periods.edges.take(period) == self["end"]))

    @cached_property
    def unobserved_time(self) -> tuple[Floats, Floats]:
        """The years of its first period before it, and of its last period after it."""
        edges = self.periods.edges
        return self["start"] - edges.take(self.first), edges[1:].take(self.last) - self["end"]

    def discount_unobserved_time(self, rate: float) -> tuple[Floats, Floats]:
        """At a continuous rate."""
        if rate and rate not in self._discounts:
            factor = np.exp(-rate * self.periods.edges) / rate
            self._discounts[rate] = (
                np.expm1(-rate * self.unobserved_time[0]) * (-factor).take(self.first),
                np.expm1(rate * self.unobserved_time[1]) * factor[1:].take(self.last),
            )
        return self._discounts[rate] if rate else self.unobserved_time

    def index_combination(self, sizes: Mapping[str, int]) -> Integers:
        index = np.zeros(len(self), np.int32)
        for name, size in sizes.items():
            index *= size
            index += self.get_trait(name)
        return index

    def build_points(
        self, time: Floats, names: Collection[str], to: Integers | None = None
    ) -> EvaluationPoints:
        traits = (name for name in (*self.block.fixed, *self.block.bits) if name in names)
        personal: dict[str, Array] = {name: self.get_trait(name) for name in (STATE, *traits)}
        if TIME_IN_STATE in names:
            personal[TIME_IN_STATE] = time - self[TIME_IN_STATE]
        for clock, condition in self.block.clocks.items():
            if clock in names:
                personal[clock] = (time - self[clock]) * self.get_trait(condition)
        return EvaluationPoints(self.cohort, time, personal | ({} if to is None else {"to": to}))

    def find_places(self, group: Integers) -> Places:
        """Those of its first and its last period in a flat array [group, edge of a period]."""
        row = group * (len(self.periods) + 1)
        return row + self.first, row + self.last

    def sum_by_period(self, places: Places, whole: Floats, lacks: tuple[Floats, Floats]) -> Floats:
        """[group, period]: the `whole` value there for each episode, less what their ends lack."""
        (first, last), size = places, len(whole) * (len(self.periods) + 1)
        changes = np.bincount(first, minlength=size)
        changes[1:] -= np.bincount(last, minlength=size)[:-1]
        lost = np.bincount(first, lacks[0], size) + np.bincount(last, lacks[1], size)
        reached, lost = (
            flat.reshape(len(whole), len(self.periods) + 1)[:, :-1]
            for flat in (changes.cumsum(), lost)
        )
        return reached * whole - lost

    def sum_years(self, places: Places, groups: int) -> Floats:
        """[group, period]: the person-years."""
        widths = np.broadcast_to(self.periods.widths, (groups, len(self.periods)))
        return self.sum_by_period(places, widths, self.unobserved_time)

    def split_into_pieces(self) -> Iterator[tuple[Integers, "Episodes"]]:
        """The episodes cut at each period, some at a time, with the episode of each piece."""
        counts = self.last - self.first + 1
        turn = counts.cumsum() // _PIECES_AT_ONCE
        for chunk in np.split(np.arange(len(self)), np.flatnonzero(np.diff(turn)) + 1):
            episode = np.repeat(chunk, counts[chunk])
            before = np.repeat(counts[chunk].cumsum() - counts[chunk], counts[chunk])
            period = self.first[episode] + np.arange(len(episode)) - before
            start = np.maximum(self["start"][episode], self.periods.edges[period])
            end = np.minimum(self["end"][episode], self.periods.edges[period + 1])
            yield episode, self.select(episode).with_columns(start=start, end=end)

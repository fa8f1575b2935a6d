"""Stretches of lives in which nothing about a person changes, and the years that they cover."""

from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.event.calendar import Axis
from jaxsim.engines.event.crowd import Block
from jaxsim.engines.event.reading import Moments
from jaxsim.engines.event.terms import STATE
from jaxsim.engines.layout import TIME_IN_STATE
from jaxsim.model.health import SINCE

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
class Spells:
    """Of the people of one block. `columns` are the fields of the kernel's `Steps`, with the origin
    of each clock under its name. Traits and clocks are those before the event that ends a spell."""

    periods: Axis
    block: Block
    columns: Mapping[str, Array]
    _discounts: dict[float, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self["person"])

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def trait(self, name: str) -> Integers:
        if name == STATE:
            return self[STATE]
        if name in self.block.fixed:
            return self.block.fixed[name][self["person"]]
        return (self["held"] & self.block.bits[name] > 0).view(np.int8)

    def where(self, chosen: Mask | Integers) -> "Spells":
        if chosen.dtype == bool and chosen.all():
            return self
        index: Array = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return replace(self, columns=_Picked(self.columns, index))

    def changed(self, **columns: Array) -> "Spells":
        return replace(self, columns=ChainMap(columns, self.columns))  # type: ignore[arg-type]

    def only(self, *names: str) -> "Spells":
        """With no other columns, and no hold on the spells that they were picked from."""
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
        return self.periods.cell(self["start"])

    @cached_property
    def last(self) -> Integers:
        period = self.periods.cell(self["end"])
        return np.maximum(self.first, period - (self.periods.edges.take(period) == self["end"]))

    @cached_property
    def lacks(self) -> tuple[Floats, Floats]:
        """The years of its first period before it, and of its last period after it."""
        edges = self.periods.edges
        return self["start"] - edges.take(self.first), edges[1:].take(self.last) - self["end"]

    def discounted_lacks(self, rate: float) -> tuple[Floats, Floats]:
        """At a continuous rate."""
        if rate and rate not in self._discounts:
            factor = np.exp(-rate * self.periods.edges) / rate
            self._discounts[rate] = (
                np.expm1(-rate * self.lacks[0]) * (-factor).take(self.first),
                np.expm1(rate * self.lacks[1]) * factor[1:].take(self.last),
            )
        return self._discounts[rate] if rate else self.lacks

    def combination(self, sizes: Mapping[str, int]) -> Integers:
        found = np.zeros(len(self), np.int32)
        for name, size in sizes.items():
            found *= size
            found += self.trait(name)
        return found

    def moments(self, time: Floats, names: Collection[str], to: Integers | None = None) -> Moments:
        traits = (name for name in (*self.block.fixed, *self.block.bits) if name in names)
        personal: dict[str, Array] = {name: self.trait(name) for name in (STATE, *traits)}
        if TIME_IN_STATE in names:
            personal[TIME_IN_STATE] = time - self[TIME_IN_STATE]
        for name in (name for name in self.block.bits if SINCE + name in names):
            personal[SINCE + name] = (time - self[SINCE + name]) * self.trait(name)
        return Moments(self.cohort, time, personal | ({} if to is None else {"to": to}))

    def places(self, group: Integers) -> Places:
        """Those of its first and its last period in a flat array [group, edge of a period]."""
        row = group * (len(self.periods) + 1)
        return row + self.first, row + self.last

    def summed(self, places: Places, whole: Floats, lacks: tuple[Floats, Floats]) -> Floats:
        """[group, period]: the `whole` value there for each spell, less what their ends lack."""
        (first, last), size = places, len(whole) * (len(self.periods) + 1)
        changes = np.bincount(first, minlength=size)
        changes[1:] -= np.bincount(last, minlength=size)[:-1]
        lost = np.bincount(first, lacks[0], size) + np.bincount(last, lacks[1], size)
        reached, lost = (
            own.reshape(len(whole), len(self.periods) + 1)[:, :-1]
            for own in (changes.cumsum(), lost)
        )
        return reached * whole - lost

    def years(self, places: Places, groups: int) -> Floats:
        """[group, period]: the person-years."""
        widths = np.broadcast_to(self.periods.widths, (groups, len(self.periods)))
        return self.summed(places, widths, self.lacks)

    def pieces(self) -> Iterator[tuple[Integers, "Spells"]]:
        """The spells cut at each period, some at a time, with the spell that each piece is of."""
        counts = self.last - self.first + 1
        turn = counts.cumsum() // _PIECES_AT_ONCE
        for own in np.split(np.arange(len(self)), np.flatnonzero(np.diff(turn)) + 1):
            spell = np.repeat(own, counts[own])
            before = np.repeat(counts[own].cumsum() - counts[own], counts[own])
            period = self.first[spell] + np.arange(len(spell)) - before
            start = np.maximum(self["start"][spell], self.periods.edges[period])
            end = np.minimum(self["end"][spell], self.periods.edges[period + 1])
            yield spell, self.where(spell).changed(start=start, end=end)

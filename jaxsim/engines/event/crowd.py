"""Draws people as they start, in blocks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.event.reading import Averages, Moments, Setting
from jaxsim.engines.event.terms import STATE, Term, bits_of, sizes_of
from jaxsim.engines.layout import TIME_IN_STATE, TOLERANCE
from jaxsim.engines.random import cohort_streams, stream_key, threefry
from jaxsim.formula.scope import Formula

BLOCK = 2**16  # people; fixed, so that no sum depends on the devices


class Block(NamedTuple):
    """A run of the people of all cohorts, one cohort after another."""

    cohort: Integers
    number: Integers  # within the cohort
    state: Integers
    held: Integers  # the `bits` of their conditions
    fixed: Mapping[str, Integers]  # the traits that never change
    bits: Mapping[str, int]

    @property
    def cohorts(self) -> slice:
        return slice(int(self.cohort[0]), int(self.cohort[-1]) + 1)

    @property
    def width(self) -> int:
        """The number of those."""
        return self.cohorts.stop - self.cohorts.start


@dataclass(frozen=True, eq=False)
class _Choice:
    trait: str
    given: dict[str, int]  # the earlier traits that its shares read
    thresholds: Floats  # [cohort, combination of them, value but the last]


class Crowd:
    """A scenario's people as they start. The same number in the same cohort is the same person."""

    def __init__(self, setting: Setting, seed: int, draw: int) -> None:
        self.setting, scenario = setting, setting.scenario
        traits, streams = scenario.health.traits, cohort_streams(seed, "lives", scenario.timeline)
        self.key = threefry(streams, (np.uint32(draw), np.uint32(0)))
        nothing = scenario.scope.formula(0.0, "start")
        start = [scenario.start.get(state, nothing) for state in range(len(scenario.states.names))]
        shares = [(trait.name, trait.shares) for trait in traits]
        shares.insert(len(traits) - len(scenario.health.conditions), (STATE, start))
        self.choices = [self._choice(name, own) for name, own in shares]

    def blocks(self, people: Integers, chosen: range | None = None) -> list[Block]:
        """Those `chosen` of so many `people` in each cohort, or else all."""
        firsts = np.append(0, people.cumsum())
        everyone, blocks = chosen or range(firsts[-1]), []
        for first in everyone[::BLOCK]:
            last = min(first + BLOCK, everyone.stop)
            cohort = np.repeat(np.arange(len(people)), np.diff(firsts.clip(first, last)))
            blocks.append(self._drawn(cohort, np.arange(first, last) - firsts[cohort]))
        return blocks

    def _drawn(self, cohort: Integers, number: Integers) -> Block:
        found: dict[str, Integers] = {}
        key = self.key[0][cohort], self.key[1][cohort]
        for choice in self.choices:
            row = cohort
            for name, size in choice.given.items():
                row = row * size + found[name]
            thresholds = choice.thresholds.reshape(-1, choice.thresholds.shape[-1] or 1)
            uniform: Array = 0.5
            if ((thresholds > 0) & (thresholds < 1)).any():
                stream = stream_key(0, choice.trait)[0] | np.uint32(2**31)  # apart from attempts
                uniform = (threefry(key, (number.astype(np.uint32), stream))[0] + 0.5) / 2**32
            found[choice.trait] = np.zeros(len(row), np.int32)
            for column in thresholds.T if thresholds.size else ():
                found[choice.trait] += column[row] < uniform
        state, bits = found.pop(STATE), bits_of(self.setting.scenario)
        held = sum((found.pop(name) * bit for name, bit in bits.items()), np.zeros_like(state))
        return Block(cohort, number, state, held, found, bits)

    def _choice(self, trait: str, shares: Sequence[Formula]) -> _Choice:
        # Nobody has died yet, so a percentile is the middle of its bin.
        setting = replace(self.setting, averages=Averages(self.setting.averages.values))
        scenario, calendar = setting.scenario, setting.calendar
        names = Term(scenario, dict(enumerate(shares))).names
        given = {n: size for n, size in sizes_of(scenario).items() if n in names and n != trait}
        shape = (len(calendar.ends), *given.values(), 1, 1)
        limits.refuse_above(
            limits.EVENT_CELLS, math.prod(shape) * len(shares), f"shares of {trait}"
        )
        cohort, *values, _, _ = np.indices(shape, sparse=True)
        time = (calendar.begins if trait in scenario.health.conditions else calendar.enters)[cohort]
        personal = {**dict(zip(given, values, strict=True)), TIME_IN_STATE: np.zeros(())}
        columns = []
        for value, share in enumerate(shares):
            moments = Moments(cohort, time, personal | {trait: np.array(value)})
            own = np.broadcast_to(setting.values(share, names, moments), shape)
            wrong = ~(np.abs(own - 0.5) <= 0.5 + TOLERANCE)
            setting.refuse(
                share, names, moments, own, wrong, "the share is {:.13g}, outside 0 to 1"
            )
            columns.append(own)
        total, moments = np.sum(columns, axis=0), Moments(cohort, time, personal)
        if trait == STATE:
            has_rest = scenario.rest is not None
            trouble = 'leaving less than nothing for "rest"' if has_rest else "not 1"
            wrong = (total - 1 if has_rest else np.abs(total - 1)) > TOLERANCE
            place = replace(shares[0], place="start")
            setting.refuse(
                place, names, moments, total, wrong, f"the shares sum to {{:.14g}}, {trouble}"
            )
            if scenario.rest is not None:
                columns[scenario.rest] = 1 - total
        return _Choice(trait, given, np.cumsum(np.stack(columns, axis=-1), axis=-1)[..., :-1])

"""Draws people as they start, in blocks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.event.evaluation import Averages, DrawContext, EvaluationPoints
from jaxsim.engines.event.terms import Term, assign_condition_bits
from jaxsim.location import key_path
from jaxsim.passes.layout import TOLERANCE
from jaxsim.process.variables import STATE, TIME_IN_STATE, Variable
from jaxsim.sampling.streams import derive_cohort_streams, derive_stream_key, threefry

BLOCK = 2**16  # people; fixed, so that no sum depends on the devices


class PeopleBlock(NamedTuple):
    """A run of the people of all cohorts, one cohort after another."""

    cohort: Integers
    number: Integers  # within the cohort
    state: Integers
    condition_bits: Integers  # the `bits` of their conditions
    fixed: Mapping[str, Integers]  # the traits that never change
    bits: Mapping[str, int]
    clocks: Mapping[str, str]  # for the time since each condition's last event, that condition

    @property
    def cohorts(self) -> slice:
        return slice(int(self.cohort[0]), int(self.cohort[-1]) + 1)

    @property
    def width(self) -> int:
        """The number of those."""
        return self.cohorts.stop - self.cohorts.start


@dataclass(frozen=True, eq=False)
class _StartDistribution:
    trait: str
    given: dict[str, int]  # the earlier traits that its shares read
    thresholds: Floats  # [cohort, combination of them, value but the last]


class PopulationSampler:
    """A scenario's people as they start. The same number in the same cohort is the same person."""

    def __init__(self, context: DrawContext, seed: int, draw: int) -> None:
        self.context, process = context, context.process
        streams = derive_cohort_streams(seed, "lives", process.timeline.cohort_names)
        self.key = threefry(streams, (np.uint32(draw), np.uint32(0)))
        self.choices = list(map(self._tabulate_start, process.variables.values()))

    def draw_blocks(self, people: Integers, chosen: range | None = None) -> list[PeopleBlock]:
        """Those `chosen` of so many `people` in each cohort, or else all."""
        firsts = np.append(0, people.cumsum())
        everyone, blocks = chosen or range(firsts[-1]), []
        for first in everyone[::BLOCK]:
            last = min(first + BLOCK, everyone.stop)
            cohort = np.repeat(np.arange(len(people)), np.diff(firsts.clip(first, last)))
            blocks.append(self._draw_block(cohort, np.arange(first, last) - firsts[cohort]))
        return blocks

    def _draw_block(self, cohort: Integers, number: Integers) -> PeopleBlock:
        drawn: dict[str, Integers] = {}
        key = self.key[0][cohort], self.key[1][cohort]
        for choice in self.choices:
            row = cohort
            for name, size in choice.given.items():
                row = row * size + drawn[name]
            thresholds = choice.thresholds.reshape(-1, choice.thresholds.shape[-1] or 1)
            uniform: Array = 0.5
            if ((thresholds > 0) & (thresholds < 1)).any():
                stream = derive_stream_key(0, choice.trait)[0] | np.uint32(
                    2**31
                )  # apart from attempts
                uniform = (threefry(key, (number.astype(np.uint32), stream))[0] + 0.5) / 2**32
            drawn[choice.trait] = np.zeros(len(row), np.int32)
            for column in thresholds.T if thresholds.size else ():
                drawn[choice.trait] += column[row] < uniform
        state, bits = drawn.pop(STATE), assign_condition_bits(self.context.process)
        condition_bits = sum(
            (drawn.pop(name) * bit for name, bit in bits.items()), np.zeros_like(state)
        )
        return PeopleBlock(
            cohort,
            number,
            state,
            condition_bits,
            drawn,
            bits,
            self.context.process.condition_clocks,
        )

    def _tabulate_start(self, variable: Variable) -> _StartDistribution:
        # Nobody has died yet, so a percentile is the middle of its bin.
        context = replace(self.context, averages=Averages(self.context.averages.values))
        process, calendar = context.process, context.calendar
        trait, nothing = variable.name, process.scope.formula(0.0, key_path("start"))
        shares = [variable.start.get(value, nothing) for value in range(variable.size)]
        names = Term(process, dict(enumerate(shares))).names
        given = {n: size for n, size in process.sizes.items() if n in names and n != trait}
        shape = (len(calendar.ends), *given.values(), 1, 1)
        limits.refuse_above(
            limits.EVENT_CELLS, math.prod(shape) * len(shares), f"shares of {trait}"
        )
        cohort, *values, _, _ = np.indices(shape, sparse=True)
        time = (calendar.begins if trait in process.conditions else calendar.enters)[cohort]
        personal = {**dict(zip(given, values, strict=True)), TIME_IN_STATE: np.zeros(())}
        columns = []
        for value, share in enumerate(shares):
            points = EvaluationPoints(cohort, time, personal | {trait: np.array(value)})
            values_of_share = np.broadcast_to(context.evaluate(share, names, points), shape)
            wrong = ~(np.abs(values_of_share - 0.5) <= 0.5 + TOLERANCE)
            context.refuse(
                share, names, points, values_of_share, wrong, "the share is {:.13g}, outside 0 to 1"
            )
            columns.append(values_of_share)
        total, points = np.sum(columns, axis=0), EvaluationPoints(cohort, time, personal)
        if trait == STATE:
            has_rest = process.rest is not None
            trouble = 'leaving less than nothing for "rest"' if has_rest else "not 1"
            wrong = (total - 1 if has_rest else np.abs(total - 1)) > TOLERANCE
            place = replace(shares[0], location=key_path("start"))
            context.refuse(
                place, names, points, total, wrong, f"the shares sum to {{:.14g}}, {trouble}"
            )
            if process.rest is not None:
                columns[process.rest] = 1 - total
        return _StartDistribution(
            trait, given, np.cumsum(np.stack(columns, axis=-1), axis=-1)[..., :-1]
        )

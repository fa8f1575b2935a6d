"""Runs the kernel on blocks of people, on every device and host."""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Integers
from jaxsim.engines import devices
from jaxsim.engines.event import kernel, packing
from jaxsim.engines.event.crowd import BLOCK, Block, Crowd
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.terms import Hazard, clocks_of
from jaxsim.errors import ModelError

Answer = TypeVar("Answer")

_LANES = 512  # of each block, whatever the device
_STEPS = 4 * BLOCK // _LANES  # in one call; a block whose lives need more takes another
_GPU_BLOCKS = 16  # at a time, at most: the host could not tally more


class Stretch(NamedTuple):
    """What one call of the kernel found in one block."""

    block: int
    spells: Spells
    capped: int  # lives stopped at the most events


class Lives:
    """The crowd's hazards, tabulated and on the devices."""

    def __init__(self, crowd: Crowd, setting: Setting, hazards: Sequence[Hazard], *, strict: bool):
        self.crowd, self.setting, self.clocks = crowd, setting, clocks_of(setting.scenario)
        tables = packing.tabulated(setting, hazards, strict=strict)
        self.negative = {table.term.place: table.negative for table in tables if table.negative}
        self.hazards = devices.on_every_device(packing.packed(setting, hazards, tables))
        slots, clocks = self.hazards.slots.shape[1], packing.even(len(self.clocks))
        self._lanes = kernel.first_lanes(slots, clocks, _LANES)

    def lived(self, blocks: Sequence[Block], *, warm_up: bool = False) -> Iterator[Stretch]:
        """Only with `warm_up` are the times before a cohort enters kept."""
        together = len(devices.in_use())
        if not devices.on_cpu():
            step = 48 + 8 * len(self._lanes.origins)  # bytes; a loop may hold its steps twice
            together *= devices.fitting(2 * _STEPS * _LANES * step, _GPU_BLOCKS)
        for first in range(0, len(blocks), together):
            for own in self._together(blocks[first : first + together], warm_up):
                yield own._replace(block=first + own.block)

    def whole(self, people: Integers, columns: Sequence[str]) -> list[Spells]:
        """The spells of so many `people` in each cohort, with any warm-up, block by block."""

        def work(task: range) -> list[Spells]:
            found: list[Stretch] = []
            for own in self.lived(self.crowd.blocks(people, task), warm_up=True):
                found.append(own._replace(spells=own.spells.only(*columns)))
                _refuse_too_many([kept.spells for kept in found])
            return [own.spells for own in sorted(found, key=itemgetter(0))]

        found: list[Spells] = []
        for answer in devices.in_parallel(or_refusal(work), tasks(people)):
            found += unless_refused(answer)
            _refuse_too_many(found)
        return found

    def arguments(self, blocks: Sequence[Block], *, warm_up: bool) -> tuple[Array, Array]:
        """Those of the kernel. Each device has a power of two of blocks, so that they halve."""
        count = len(devices.in_use())
        count <<= ((len(blocks) - 1) // count).bit_length()
        people = [_people(block) for block in blocks]
        people += [people[0]._replace(count=np.int32(0))] * (count - len(blocks))
        split = jax.tree.map(lambda *own: np.stack(own), *((own, self._lanes) for own in people))
        cohorts = packing.cohorts(self.setting, self.crowd.key, warm_up=warm_up)
        return (self.hazards, cohorts), split

    def _together(self, blocks: Sequence[Block], warm_up: bool) -> Iterator[Stretch]:
        model, (people, lanes) = self.arguments(blocks, warm_up=warm_up)
        while (lanes.person < people.count[:, None]).any():
            capped, split = lanes.capped, (people, lanes)
            lanes, steps, taken = devices.sharded(kernel.advance, _STEPS, model, split, axis=0)
            for number, block in enumerate(blocks):
                self._refuse_lost(int(lanes.lost[number]))
                own = jax.tree.map(itemgetter((number, slice(taken[number]))), steps)
                spells = self._spells(block, jax.tree.map(np.ravel, own), warm_up)
                if (stopped := int(lanes.capped[number] - capped[number])) or len(spells):
                    yield Stretch(number, spells, stopped)

    def _spells(self, block: Block, steps: kernel.Steps, warm_up: bool) -> Spells:
        calendar, columns = self.setting.calendar, steps._asdict()
        columns |= zip(self.clocks, columns.pop("origins"), strict=False)
        spells = Spells(calendar.periods if warm_up else calendar.counted, block, columns)
        spells = spells.where(steps.person >= 0)
        return spells.changed(person=spells["person"].astype(np.intp))

    def _refuse_lost(self, cohort: int) -> None:
        if cohort >= 0:
            calendar = self.setting.calendar
            raise ModelError(
                f"time.warm_up_from: in {limits.WARM_UPS:,} tries, someone never lived to the age "
                f"of {calendar.start_age[cohort] + calendar.enters[cohort]:g}. Give that age a "
                "size of 0, or check the rates of death"
            )


def _refuse_too_many(found: Sequence[Spells]) -> None:
    limits.refuse_above(
        limits.PILOT_EVENTS, sum(map(len, found)), "events to average over or to log"
    )


def _people(block: Block) -> kernel.People:
    def padded(values: Array, dtype: type = np.int32) -> Array:
        return packing.grown(values.astype(dtype), BLOCK)

    fixed = np.zeros((packing.even(len(block.fixed)), BLOCK), np.int32)
    for row, values in zip(fixed, block.fixed.values(), strict=False):
        row[: len(values)] = values
    cohort, state, held = map(padded, (block.cohort, block.state, block.held))
    number = padded(block.number, np.uint32)
    return kernel.People(np.int32(len(block.cohort)), cohort, number, state, held, fixed)


def tasks(people: Integers) -> Iterator[range]:
    """Runs of so many `people` in each cohort. Checkpoints count them, so memory has no say."""
    size = BLOCK * len(devices.in_use()) * (1 if devices.on_cpu() else _GPU_BLOCKS)
    total = int(people.sum())
    return (range(first, min(first + size, total)) for first in range(0, total, size))


def or_refusal(work: Callable[[range], Answer]) -> Callable[[range], Answer | str]:
    """A refusal travels as an answer, so that every host hears of it at the same task."""

    def attempt(task: range) -> Answer | str:
        try:
            return work(task)
        except ModelError as error:
            return str(error)

    return attempt


def unless_refused(answer: Answer | str) -> Answer:
    if isinstance(answer, str):
        raise ModelError(answer)
    return answer

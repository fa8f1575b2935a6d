"""Runs the kernel on blocks of people, on every device and host."""

from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Integers
from jaxsim.engines.event import kernel, packing
from jaxsim.engines.event.episodes import Episodes
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.people import BLOCK, PeopleBlock, PopulationSampler
from jaxsim.engines.event.terms import Hazard
from jaxsim.errors import ModelError
from jaxsim.parallel import devices

Answer = TypeVar("Answer")

_LANES = 512  # of each block, whatever the device
_STEPS = 4 * BLOCK // _LANES  # in one call; a block whose lives need more takes another
_GPU_BLOCKS = 16  # at a time, at most: the host could not tally more


class KernelOutput(NamedTuple):
    """What one call of the kernel found in one block."""

    block: int
    episodes: Episodes
    capped: int  # lives stopped at the most events


class PathSimulator:
    """A scenario's hazards, tabulated and on the devices."""

    def __init__(
        self,
        sampler: PopulationSampler,
        context: DrawContext,
        hazards: Sequence[Hazard],
        *,
        strict: bool,
    ):
        self.sampler, self.context, self.clocks = sampler, context, context.process.clocks
        tables = packing.tabulate_hazards(context, hazards, strict=strict)
        self.negative = {
            str(table.term.location): table.negative for table in tables if table.negative
        }
        self.hazards = devices.put_on_every_device(packing.pack_hazards(context, hazards, tables))
        slots, clocks = self.hazards.slots.shape[1], packing.round_up_to_even(len(self.clocks))
        self._lanes = kernel.start_lanes(slots, clocks, _LANES)

    def simulate(
        self, blocks: Sequence[PeopleBlock], *, warm_up: bool = False
    ) -> Iterator[KernelOutput]:
        """Only with `warm_up` are the times before a cohort enters kept."""
        together = len(devices.get_devices())
        if not devices.is_on_cpu():
            step = 48 + 8 * len(self._lanes.origins)  # bytes; a loop may hold its steps twice
            together *= devices.batch_size_for_memory(2 * _STEPS * _LANES * step, _GPU_BLOCKS)
        for first in range(0, len(blocks), together):
            for output in self._simulate_together(blocks[first : first + together], warm_up):
                yield output._replace(block=first + output.block)

    def collect_episodes(self, people: Integers, columns: Sequence[str]) -> list[Episodes]:
        """The episodes of so many `people` in each cohort, with any warm-up, block by block."""

        def work(task: range) -> list[Episodes]:
            outputs: list[KernelOutput] = []
            for output in self.simulate(self.sampler.draw_blocks(people, task), warm_up=True):
                outputs.append(output._replace(episodes=output.episodes.keep_only(*columns)))
                _refuse_too_many([kept.episodes for kept in outputs])
            return [output.episodes for output in sorted(outputs, key=itemgetter(0))]

        blocks: list[Episodes] = []
        for answer in devices.run_in_parallel(catch_refusal(work), split_tasks(people)):
            blocks += raise_refusal(answer)
            _refuse_too_many(blocks)
        return blocks

    def pack_arguments(
        self, blocks: Sequence[PeopleBlock], *, warm_up: bool
    ) -> tuple[Array, Array]:
        """Those of the kernel. Each device has a power of two of blocks, so that they halve."""
        count = len(devices.get_devices())
        count <<= ((len(blocks) - 1) // count).bit_length()
        people = [_pack_people(block) for block in blocks]
        people += [people[0]._replace(count=np.int32(0))] * (count - len(blocks))
        split = jax.tree.map(
            lambda *parts: np.stack(parts),
            *((block_people, self._lanes) for block_people in people),
        )
        cohorts = packing.pack_cohorts(self.context, self.sampler.key, warm_up=warm_up)
        return (self.hazards, cohorts), split

    def _simulate_together(
        self, blocks: Sequence[PeopleBlock], warm_up: bool
    ) -> Iterator[KernelOutput]:
        model, (people, lanes) = self.pack_arguments(blocks, warm_up=warm_up)
        while (lanes.person < people.count[:, None]).any():
            capped, split = lanes.capped, (people, lanes)
            lanes, steps, taken = devices.run_sharded(kernel.advance, _STEPS, model, split, axis=0)
            for number, block in enumerate(blocks):
                self._refuse_lost(int(lanes.lost[number]))
                block_steps = jax.tree.map(itemgetter((number, slice(taken[number]))), steps)
                episodes = self._read_episodes(block, jax.tree.map(np.ravel, block_steps), warm_up)
                if (stopped := int(lanes.capped[number] - capped[number])) or len(episodes):
                    yield KernelOutput(number, episodes, stopped)

    def _read_episodes(self, block: PeopleBlock, steps: kernel.Steps, warm_up: bool) -> Episodes:
        calendar, columns = self.context.calendar, steps._asdict()
        columns |= zip(self.clocks, columns.pop("origins"), strict=False)
        episodes = Episodes(calendar.periods if warm_up else calendar.counted, block, columns)
        episodes = episodes.select(steps.person >= 0)
        return episodes.with_columns(person=episodes["person"].astype(np.intp))

    def _refuse_lost(self, cohort: int) -> None:
        if cohort >= 0:
            calendar = self.context.calendar
            raise ModelError(
                f"time.warm_up_from: in {limits.WARM_UPS:,} tries, someone never lived to the age "
                f"of {calendar.start_age[cohort] + calendar.enters[cohort]:g}. Give that age a "
                "size of 0, or check the rates of death"
            )


def _refuse_too_many(blocks: Sequence[Episodes]) -> None:
    limits.refuse_above(
        limits.PILOT_EVENTS, sum(map(len, blocks)), "events to average over or to log"
    )


def _pack_people(block: PeopleBlock) -> kernel.StartingPeople:
    def padded(values: Array, dtype: type = np.int32) -> Array:
        return packing.pad_to(values.astype(dtype), BLOCK)

    fixed = np.zeros((packing.round_up_to_even(len(block.fixed)), BLOCK), np.int32)
    for row, values in zip(fixed, block.fixed.values(), strict=False):
        row[: len(values)] = values
    cohort, state, condition_bits = map(padded, (block.cohort, block.state, block.condition_bits))
    number = padded(block.number, np.uint32)
    return kernel.StartingPeople(
        np.int32(len(block.cohort)), cohort, number, state, condition_bits, fixed
    )


def split_tasks(people: Integers) -> Iterator[range]:
    """Runs of so many `people` in each cohort. Checkpoints count them, so memory has no say."""
    size = BLOCK * len(devices.get_devices()) * (1 if devices.is_on_cpu() else _GPU_BLOCKS)
    total = int(people.sum())
    return (range(first, min(first + size, total)) for first in range(0, total, size))


def catch_refusal(work: Callable[[range], Answer]) -> Callable[[range], Answer | str]:
    """A refusal travels as an answer, so that every host hears of it at the same task."""

    def attempt(task: range) -> Answer | str:
        try:
            return work(task)
        except ModelError as error:
            return str(error)

    return attempt


def raise_refusal(answer: Answer | str) -> Answer:
    if isinstance(answer, str):
        raise ModelError(answer)
    return answer

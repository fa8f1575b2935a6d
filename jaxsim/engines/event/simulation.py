"""Simulates one scenario in one draw, block by block, and adds up what happened in each cohort."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsim.arrays import Integers
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.paths import PathSimulator, catch_refusal, raise_refusal, split_tasks
from jaxsim.engines.event.people import PopulationSampler
from jaxsim.engines.event.tally import Accumulator, EventTally
from jaxsim.engines.event.terms import Hazard
from jaxsim.parallel import checkpoints


class _BlockTally(NamedTuple):
    """The tally of one block."""

    first_cohort: int
    people: int
    tally: EventTally


class EventSimulation:
    """`people` in each cohort and replication."""

    def __init__(
        self,
        context: DrawContext,
        hazards: Sequence[Hazard],
        people: Integers,
        replications: int,
        seed: int,
        draw: int = 0,
    ) -> None:
        self.context, self.hazards = context, hazards
        self.people, self.replications = people, replications
        self.accumulator = Accumulator(context, hazards, people, replications, is_drawn=draw > 0)
        self.sampler = PopulationSampler(context, seed, draw)
        self.paths = PathSimulator(self.sampler, context, hazards, strict=True)

    def run(self, advance: Callable[[int], None] = lambda _: None) -> EventTally:
        """`advance` hears of the people done."""
        everyone = self.people * self.replications

        def work(task: range) -> list[_BlockTally]:
            blocks = self.sampler.draw_blocks(everyone, task)
            parts = [
                _BlockTally(b.cohorts.start, len(b.cohort), self.accumulator.build_empty(b.width))
                for b in blocks
            ]
            for number, episodes, capped in self.paths.simulate(blocks):
                self.accumulator.add(parts[number].tally, episodes)
                parts[number].tally.capped[0] += capped
            return parts

        def add(tally: EventTally, answer: list[_BlockTally] | str) -> int:
            parts = raise_refusal(answer)
            for part in parts:  # block by block, so that the devices change no rounding
                for total, sums in zip(tally, part.tally, strict=True):
                    total[part.first_cohort :][: len(sums)] += sums
            return sum(part.people for part in parts)

        empty = self.accumulator.build_empty(len(everyone))
        return checkpoints.accumulate(
            catch_refusal(work), split_tasks(everyone), empty, add, advance
        )

    def check(self) -> None:
        """Finds a wrong value that only a run would."""
        for evaluator in self.accumulator.evaluators:
            evaluator.check()

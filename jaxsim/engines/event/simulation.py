"""Simulates one scenario in one draw, block by block, and adds up what happened in each cohort."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsim.arrays import Integers
from jaxsim.engines import checkpoints
from jaxsim.engines.event.crowd import Crowd
from jaxsim.engines.event.lives import Lives, or_refusal, tasks, unless_refused
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.tally import Tally, Teller
from jaxsim.engines.event.terms import Hazard, of_living
from jaxsim.errors import ModelError
from jaxsim.model.mirror import why_no_cycles
from jaxsim.model.scenario import Scenario


def why_no_events(scenario: Scenario) -> str | None:
    """Why the event engine cannot run a scenario."""
    joint = [own for outcome in scenario.outcomes.values() for own in outcome.joint.values()]
    if scenario.spec.transitions:
        return "[transitions] are probabilities per cycle, and it needs yearly [rates]"
    if scenario.procedures:
        return f"the procedure '{scenario.procedures[0].name}' is offered once a cycle"
    if scenario.population.migration:
        return "population.migration adds people with no history"
    for outcome in scenario.outcomes.values():
        if of_living(scenario, outcome.discount).names - scenario.timeline.strata.keys():
            return f"{outcome.discount.place} changes with time or age"
    return f"{joint[0].place} names a combined state" if joint else None


def refuse_unsuited(scenario: Scenario) -> None:
    if reason := why_no_events(scenario):
        others = "The cohort engine and the microsimulation can"
        if obstacle := why_no_cycles(scenario):
            others = f"Nor can the other engines: {obstacle}"
        raise ModelError(f"the event engine cannot run this model: {reason}. {others}")


class _Part(NamedTuple):
    """The tally of one block."""

    first_cohort: int
    people: int
    tally: Tally


class Simulation:
    """`people` in each cohort and replication."""

    def __init__(
        self,
        setting: Setting,
        hazards: Sequence[Hazard],
        people: Integers,
        replications: int,
        seed: int,
        draw: int = 0,
    ) -> None:
        self.setting, self.hazards = setting, hazards
        self.people, self.replications = people, replications
        self.teller = Teller(setting, hazards, people, replications, is_drawn=draw > 0)
        self.crowd = Crowd(setting, seed, draw)
        self.lives = Lives(self.crowd, setting, hazards, strict=True)

    def run(self, advance: Callable[[int], None] = lambda _: None) -> Tally:
        """`advance` hears of the people done."""
        everyone = self.people * self.replications

        def work(task: range) -> list[_Part]:
            blocks = self.crowd.blocks(everyone, task)
            parts = [
                _Part(b.cohorts.start, len(b.cohort), self.teller.empty(b.width)) for b in blocks
            ]
            for number, spells, capped in self.lives.lived(blocks):
                self.teller.add(parts[number].tally, spells)
                parts[number].tally.capped[0] += capped
            return parts

        def add(tally: Tally, answer: list[_Part] | str) -> int:
            parts = unless_refused(answer)
            for part in parts:  # block by block, so that the devices change no rounding
                for total, own in zip(tally, part.tally, strict=True):
                    total[part.first_cohort :][: len(own)] += own
            return sum(part.people for part in parts)

        empty = self.teller.empty(len(everyone))
        return checkpoints.accumulate(or_refusal(work), tasks(everyone), empty, add, advance)

    def check(self) -> None:
        """Finds a wrong value that only a run would."""
        for valuer in self.teller.valuers:
            valuer.check()

"""Every scenario of a model on the event engine, with the averages of `base`."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.analysis.drawn import draw_inputs
from jaxsim.analysis.event_census import Census, census_of
from jaxsim.analysis.event_findings import Sample, birth_shares, given_sizes
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.prevalence import Ages, standard_population
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.event import pilot
from jaxsim.engines.event.frame import Frame
from jaxsim.engines.event.reading import Averages, Setting
from jaxsim.engines.event.simulation import Simulation, refuse_unsuited
from jaxsim.engines.event.terms import hazards_of
from jaxsim.engines.micro.simulation import share_out
from jaxsim.errors import located
from jaxsim.model.scenario import BASE, Scenario

_NOTABLE = 1e-4  # of cumulative hazard in a life


class Found(NamedTuple):
    """One scenario, in one draw or over all."""

    findings: Findings
    census: Census
    subgroups: tuple[Floats, Floats]  # as a `Sample` gives them, by batch or else by draw
    capped: int
    negative: dict[str, float]  # the cumulative hazard taken as 0, by place
    first_order: Floats | None = None  # over draws, the Monte Carlo error within one

    def doubts(self) -> Iterator[str]:
        origin = self.findings.scenario.origin
        if self.capped:
            yield (
                f"{origin}: {self.capped:,} lives reached the cap of {limits.EVENTS:,} events, and "
                "were followed no further, so the results lack the rest. Is a rate too high?"
            )
        for place, mass in self.negative.items():
            if mass > _NOTABLE:
                yield (
                    f"{origin}: {place}: with a simulated average the rate dips below 0, and is "
                    f"taken as 0 there, which adds {mass:.2g} to a life's cumulative hazard. More "
                    "people may mend it"
                )


class EventRun:
    """`scenarios` are as written, and start with `base`. Without `people`, it has the fewest."""

    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        people: int | None = None,
        replications: int = 1,
        seed: int = 1,
    ) -> None:
        self.scenarios, self.replications, self.seed = scenarios, replications, seed
        self.hazards, self.frames, sizes = {}, {}, {}
        for name, scenario in scenarios.items():
            with located(scenario.origin):
                refuse_unsuited(scenario)
                self.hazards[name] = hazards_of(scenario)
                sizes[name] = _expected_sizes(Setting(Frame(scenario), {}, Averages()))
                # In a warm-up, an age that has nobody may be one that nobody reaches.
                is_spared = scenario.warm_up_from is not None and scenario.timeline.ages
                self.frames[name] = Frame(scenario, sizes[name] == 0 if is_spared else None)
        self.ages = {
            name: Ages(own, standard_population(own, sizes)) if own.timeline.ages else None
            for name, own in scenarios.items()
        }
        self.people = {name: self._shared_out(people, name, sizes) for name in scenarios}
        with located(scenarios[BASE].origin):
            base = Setting(self.frames[BASE], {}, Averages())
            self._guess = pilot.at_the_start(base, self.people[BASE])
        self._last: tuple[int, Averages] | None = None

    def check(self, *, settled: bool = False) -> None:
        """Works out every table. Unless they are `settled`, the averages are those at the start."""
        if settled:
            self._guess = self._averages({}, np.sign(self.people[BASE]), 0)
        for name, scenario in self.scenarios.items():
            with located(scenario.origin):
                self._simulation(name, {}, self._guess, 0).check()

    def simulations(self, draw: int = 0) -> Iterator[Simulation]:
        """Of each scenario in turn. Draw 0 is a run without draws."""
        scenarios = self.scenarios.values()
        inputs = draw_inputs(scenarios, self.seed, np.array([draw]))[0] if draw else {}
        if not self._last or self._last[0] != draw:
            people = self.people[BASE] * self.replications
            self._last = draw, self._averages(inputs.get(BASE, {}), people, draw)
        for name, scenario in self.scenarios.items():
            with located(scenario.origin):
                simulation = self._simulation(name, inputs.get(name, {}), self._last[1], draw)
            yield simulation

    def found(
        self, simulation: Simulation, advance: Callable[[int], None] = lambda _: None
    ) -> Found:
        scenario = simulation.setting.scenario
        with located(scenario.origin):
            sample = Sample(simulation.setting, simulation.run(advance))
            findings = sample.findings(self.ages[scenario.name], self.replications)
        capped, negative = int(sample.tally.capped.sum()), simulation.lives.negative
        return Found(findings, census_of(sample), sample.subgroups(), capped, negative)

    def _averages(self, inputs: Mapping[str, Floats], people: Integers, draw: int) -> Averages:
        base = Setting(self.frames[BASE], inputs, self._guess)
        with located(base.scenario.origin):
            return pilot.settled(base, self.hazards[BASE], people, self.seed, draw)

    def _simulation(
        self, name: str, inputs: Mapping[str, Floats], averages: Averages, draw: int
    ) -> Simulation:
        setting, people = Setting(self.frames[name], inputs, averages), self.people[name]
        return Simulation(setting, self.hazards[name], people, self.replications, self.seed, draw)

    def _shared_out(self, people: int | None, name: str, sizes: Mapping[str, Floats]) -> Integers:
        """Scenarios follow the very people of `base` where they can."""
        size, absent = sizes[name], self.frames[name].absent
        is_alike = size.shape == sizes[BASE].shape and np.allclose(size, sizes[BASE], 0.1, 0)
        size, shares = sizes[BASE] if is_alike else size, np.zeros(len(size), int)
        followed = np.ones(len(size), bool) if absent is None else ~absent
        with located(self.scenarios[name].origin):
            shares[followed] = share_out(people or 2 * len(size), size[followed])
            limits.refuse_above(2**32, shares.max() * self.replications, "people in one cohort")
        return shares


def _expected_sizes(setting: Setting) -> Floats:
    """Roughly, to share people out by: as many are born each year as in the last."""
    sizes, timeline = given_sizes(setting), setting.scenario.timeline
    babies = sizes[(timeline.first_row == 0) & (timeline.start_age == 0)].sum() or sizes.mean()
    return sizes + birth_shares(setting) * babies * max(1.0, timeline.cycle_years)

"""The event engine behind the protocol."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.allocation import allocate_sample, choose_sizes
from jaxsim.engines.event import pilot
from jaxsim.engines.event.evaluation import Averages, DrawContext
from jaxsim.engines.event.histories import replay_lives
from jaxsim.engines.event.scenario_timeline import ScenarioTimeline
from jaxsim.engines.event.simulation import EventSimulation
from jaxsim.engines.event.tabulable import can_tabulate, list_untabulated
from jaxsim.engines.event.terms import list_hazards
from jaxsim.engines.event.weighting import evaluate_sizes, find_birth_shares, weigh_tally
from jaxsim.engines.patients.simulator import PatientSimulator
from jaxsim.engines.protocol import (
    POINT,
    Advance,
    Batch,
    Histories,
    Inputs,
    InvalidDraws,
    Sampling,
    Simulator,
    Varying,
    ignore_progress,
)
from jaxsim.engines.totals import Approximations, Totals
from jaxsim.errors import ModelError, Problem, locate_errors
from jaxsim.location import key_path
from jaxsim.passes.running_values import add_running_values
from jaxsim.passes.thresholds import integrate_thresholds
from jaxsim.process.outcomes import skip_run_in
from jaxsim.process.process import BASE, AnyProcess, Process, map_scenarios


class EventEngine:
    """It tabulates each hazard along time where it can, and otherwise follows patients in steps."""

    def unsupported(self, process: Process) -> list[Problem]:
        causes = []
        if any(event.timing == "probability" for event in process.events):
            causes.append("[transitions] are probabilities per cycle, and it needs yearly [rates]")
        for outcome in process.outcomes.values():
            causes += [f"{x.location} names a combined state" for x in outcome.joint_move.values()]
        if process.timeline.warm_up_from is not None:
            causes += [
                f"time.warm_up_from needs hazards that can be tabulated, and {cause}"
                for cause in list_untabulated(process)
            ]
        return list(map(Problem, causes))

    def prepare(self, processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
        """A row has all that accrues in the cycle that it starts, whatever the file's rule."""

        def count_from_start(process: AnyProcess) -> AnyProcess:
            weights = process.scope.formula("cycle < _last_cycle", key_path("time"))
            weights = skip_run_in(process.scope, weights, process.timeline.report_row)
            timeline = replace(process.timeline, count="start", weights=weights)
            process = process.map_outcomes(partial(replace, counting=None))
            return add_running_values(replace(process, timeline=timeline))

        return map_scenarios(processes, count_from_start)

    def plan(
        self, processes: Mapping[str, Process], varying: Varying | None, sampling: Sampling
    ) -> Simulator:
        if not can_tabulate(processes):
            return PatientSimulator(processes, varying, sampling, is_continuous=True)
        simulator = EventSimulator(processes, sampling)
        if varying:  # so that a fault of the model is not taken for one of every draw
            simulator.check(solves_averages=True)
        return simulator


class EventSimulator:
    """Each draw has its own people and its own averages. Without `people`, it has the fewest."""

    batch_size = 1
    warnings: Sequence[str] = ()

    def __init__(self, processes: Mapping[str, Process], sampling: Sampling) -> None:
        self.processes = processes = map_scenarios(processes, integrate_thresholds)
        self.sampling = sampling
        self.moves = sorted(processes[BASE].all_moves)
        self.hazards, self.timelines, self.start_sizes = {}, {}, dict[str, Floats]()
        for name, process in processes.items():
            with locate_errors(process.origin):
                self.hazards[name] = list_hazards(process)
                sizes = _estimate_sizes(DrawContext(ScenarioTimeline(process), {}, Averages()))
            # In a warm-up, an age that has nobody may be one that nobody reaches.
            is_spared = process.timeline.warm_up_from is not None and process.timeline.ages
            self.timelines[name] = ScenarioTimeline(process, sizes == 0 if is_spared else None)
            self.start_sizes[name] = sizes
        self.people = {name: self._allocate_people(name) for name in processes}
        with locate_errors(processes[BASE].origin):
            base = DrawContext(self.timelines[BASE], {}, Averages())
            self.first_guess = pilot.measure_at_start(base, self.people[BASE])
        self._last: tuple[Mapping[str, Inputs], Averages] | None = None

    def check(self, *, solves_averages: bool = False) -> None:
        """Work out every table. Unless they are solved for, the averages are those at the start."""
        if solves_averages:
            with locate_errors(self.processes[BASE].origin):
                self.first_guess = self._solve_averages({}, np.sign(self.people[BASE]), 0)
        for name, process in self.processes.items():
            with locate_errors(process.origin):
                self.build_simulation(name, POINT, self.first_guess).check()

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        for name, process in self.processes.items():
            try:
                with locate_errors(process.origin):
                    totals = self._run(name, batch, advance)
            except ModelError:
                if not batch.draws.any():
                    raise
                yield name, InvalidDraws(batch.draws)
                return
            yield name, totals

    def explain(self, name: str, batch: Batch) -> list[str]:
        try:
            self._run(name, batch, ignore_progress)
        except ModelError as error:
            return [str(error)]
        raise AssertionError("a draw gives the same each time")

    def replay(self, batch: Batch, people: int) -> Mapping[str, Histories]:
        return {n: replay_lives(self.build_simulation(n, batch), people) for n in self.processes}

    def build_simulation(
        self, name: str, batch: Batch, averages: Averages | None = None
    ) -> EventSimulation:
        draw, (_, replications, seed, _) = int(batch.luck[0]), self.sampling
        if averages is None:
            if not self._last or self._last[0] is not batch.inputs:
                inputs, people = batch.inputs.get(BASE, {}), self.people[BASE] * replications
                self._last = batch.inputs, self._solve_averages(inputs, people, draw)
            averages = self._last[1]
        context = DrawContext(self.timelines[name], batch.inputs.get(name, {}), averages)
        return EventSimulation(
            context, self.hazards[name], self.people[name], replications, seed, draw
        )

    def _run(self, name: str, batch: Batch, advance: Advance) -> Totals:
        simulation = self.build_simulation(name, batch)
        tally, replications = simulation.run(advance), self.sampling.replications
        totals = weigh_tally(simulation.context, tally, replications, is_drawn=bool(batch.luck[0]))
        approximations = Approximations(int(tally.capped.sum()), simulation.paths.negative)
        return totals._replace(draws=batch.draws, approximations=approximations)

    def _solve_averages(self, inputs: Inputs, people: Integers, draw: int) -> Averages:
        base = DrawContext(self.timelines[BASE], inputs, self.first_guess)
        return pilot.solve_averages(base, self.hazards[BASE], people, self.sampling.seed, draw)

    def _allocate_people(self, name: str) -> Integers:
        size, absent = choose_sizes(self.start_sizes, name), self.timelines[name].absent
        people = np.zeros(len(size), int)
        followed = np.ones(len(size), bool) if absent is None else ~absent
        with locate_errors(self.processes[name].origin):
            people[followed] = allocate_sample(
                self.sampling.people or 2 * len(size), size[followed]
            )
            most = people.max() * self.sampling.replications
            limits.refuse_above(2**32, most, "people in one cohort")
        return people


def _estimate_sizes(context: DrawContext) -> Floats:
    """Roughly, to share people out by: as many are born each year as in the last."""
    sizes, timeline = evaluate_sizes(context), context.process.timeline
    babies = sizes[(timeline.first_row == 0) & (timeline.start_age == 0)].sum() or sizes.mean()
    return sizes + find_birth_shares(context) * babies * max(1.0, timeline.cycle_years)

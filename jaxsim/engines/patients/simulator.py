"""The patient kernel behind the protocol."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import jax
import numpy as np

from jaxsim.engines.allocation import allocate_sample, choose_sizes
from jaxsim.engines.census import list_margins
from jaxsim.engines.patients.faults import explain_fault
from jaxsim.engines.patients.likelihood import list_rough_inputs
from jaxsim.engines.patients.pilot import PilotedScenario, Surroundings, guess_surroundings, widen
from jaxsim.engines.patients.planning import plan_patients
from jaxsim.engines.patients.population import PopulationSizes
from jaxsim.engines.patients.replay import replay_patients
from jaxsim.engines.patients.sample import LANES
from jaxsim.engines.patients.simulation import PatientSimulation
from jaxsim.engines.patients.stored import StoredLives, store_lives
from jaxsim.engines.patients.weighting import weigh_patients
from jaxsim.engines.protocol import (
    POINT,
    Advance,
    Batch,
    Histories,
    Inputs,
    InvalidDraws,
    Sampling,
    Varying,
)
from jaxsim.engines.totals import Totals
from jaxsim.errors import ModelError, locate_errors
from jaxsim.passes.running_values import add_running_values
from jaxsim.process.process import BASE, AnyProcess, Process, map_scenarios

_MOST_DRAWS, _CELLS_PER_BATCH = 64, 2**22


def prepare_patients(processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
    return map_scenarios(processes, add_running_values)


class PatientSimulator:
    """Raises `ModelError` if the model's own values make a size invalid."""

    warnings: Sequence[str] = ()

    def __init__(
        self,
        processes: Mapping[str, Process],
        varying: Varying | None,
        sampling: Sampling,
        *,
        is_continuous: bool,
    ) -> None:
        self.processes, self.sampling, self.is_continuous = processes, sampling, is_continuous
        self._guess = guess_surroundings(processes[BASE])
        self._point = self._scenarios = self._plan(dict.fromkeys(processes, frozenset()))
        self.moves = self._point[BASE].simulation.plan.moves
        self._own_values = self._solve(self._point, POINT, dict.fromkeys(processes, self._guess))
        if varying:
            self._scenarios = self._plan(varying)
            for name, scenario in self._scenarios.items():
                scenario.passes = self._point[name].passes
        cells = max(map(_count_cells, processes.values()))
        self.batch_size = min(
            _MOST_DRAWS, 1 << max(0, (_CELLS_PER_BATCH // cells).bit_length() - 1)
        )
        self._last: tuple[Batch, dict[str, Surroundings]] = POINT, self._own_values

    @cached_property
    def smooth_inputs(self) -> frozenset[str]:
        """Those whose `changes` it can follow. There are none where people affect each other."""
        smooth, rough = set[str](), set[str]()
        for scenario in self._scenarios.values():
            plan, process = scenario.simulation.plan, scenario.process
            is_shared = process.scope.averages or scenario.ranked or scenario.sizes.needs_pilot
            if is_shared or plan.program.is_rationed or self.is_continuous:
                return frozenset()
            smooth |= plan.inputs
            rough |= list_rough_inputs(plan.program).union(
                *(x.uses for x in process.population.formulas)
            )
        return frozenset(smooth - rough)

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        columns = np.flatnonzero(batch.is_wanted)
        for name in (name for name in self.processes if name not in batch.skipped):
            scenario, inputs, known = self._open(name, batch)
            width, origin = len(batch.draws), self.processes[name].origin
            wrong_sizes = list(scenario.sizes.explain_invalid({**inputs, **known.averages}, width))
            arrays = scenario.build_arrays(inputs, known, width)
            if batch.changes is not None:
                arrays = arrays._replace(changes={n: batch.changes[name][n] for n in arrays.inputs})
            tally = scenario.simulation.run(arrays, _list_luck(batch), advance)
            if (
                invalid := np.intersect1d([*wrong_sizes, *np.flatnonzero(tally.faults)], columns)
            ).size:
                if batch is POINT:
                    raise ModelError(f"{origin}: {self.explain(name, batch)[0]}")
                yield name, InvalidDraws(batch.draws[invalid.astype(int)])
                return
            with locate_errors(origin):
                totals = weigh_patients(
                    scenario.simulation, tally, scenario.weigh(inputs, known, width), columns
                )
            yield name, totals._replace(draws=batch.draws[columns])

    def explain(self, name: str, batch: Batch) -> list[str]:
        scenario, inputs, known = self._open(name, batch)
        given, width = {**inputs, **known.averages}, len(batch.draws)
        arrays, causes = (
            scenario.build_arrays(inputs, known, width),
            scenario.sizes.explain_invalid(given, width),
        )
        return [
            causes.get(column)
            or explain_fault(
                scenario.simulation,
                arrays,
                {column: luck},
                {n: widen(x, width)[:, [column]] for n, x in given.items()},
            )
            for column, luck in _list_luck(batch).items()
        ]

    def replay(self, batch: Batch, people: int) -> Mapping[str, Histories]:
        histories = {}
        for name in self.processes:
            scenario, inputs, known = self._open(name, batch)
            arrays = scenario.build_arrays(inputs, known, 1)
            histories[name] = replay_patients(
                scenario.simulation,
                arrays,
                _list_luck(batch),
                people,
                logs_events=self.is_continuous,
            )
        return histories

    def store(self, people: int) -> dict[str, StoredLives]:
        """At the model's own values."""
        opened = {name: self._open(name, POINT) for name in self.processes}
        return {
            n: store_lives(s.simulation, s.build_arrays(inputs, known, 1), people)
            for n, (s, inputs, known) in opened.items()
        }

    def _open(self, name: str, batch: Batch) -> tuple[PilotedScenario, Inputs, Surroundings]:
        if batch is POINT:
            return self._point[name], {}, self._own_values[name]
        if self._last[0].inputs is not batch.inputs:
            self._last = batch, self._solve(self._scenarios, batch, self._own_values)
        return self._scenarios[name], batch.inputs.get(name, {}), self._last[1][name]

    def _plan(self, varying: Varying) -> dict[str, PilotedScenario]:
        sizes, first = {}, {}
        for name, process in self.processes.items():
            with locate_errors(process.origin):
                plain = PopulationSizes(process, frozenset())
                sizes[name] = PopulationSizes(process, varying[name]) if varying[name] else plain
                zeros = {average: np.zeros_like(x) for average, x in self._guess.averages.items()}
                for cause in plain.explain_invalid(zeros, 1).values():
                    raise ModelError(cause)
                first[name] = plain.weigh(zeros, 1).people[..., 0]
        self.start_sizes = {name: people[0] for name, people in first.items()}
        largest, scenarios = {name: people.max(axis=0) for name, people in first.items()}, {}
        for name, process in self.processes.items():
            plan = plan_patients(process, varying[name], is_continuous=self.is_continuous)
            with locate_errors(process.origin):
                people = allocate_sample(self.sampling.people, choose_sizes(largest, name))
                scenarios[name] = PilotedScenario(
                    PatientSimulation(plan, people, self.sampling), sizes[name]
                )
        return scenarios

    def _solve(
        self,
        scenarios: Mapping[str, PilotedScenario],
        batch: Batch,
        guesses: Mapping[str, Surroundings],
    ) -> dict[str, Surroundings]:
        solved: dict[str, Surroundings] = {}
        for name, scenario in scenarios.items():
            guess = guesses[name]
            if name != BASE:
                guess = guess._replace(averages=solved[BASE].averages, ranks=solved[BASE].ranks)
            guess = jax.tree.map(partial(widen, width=len(batch.draws)), guess)
            with locate_errors(scenario.process.origin):
                solved[name] = scenario.solve(
                    batch.inputs.get(name, {}),
                    guess,
                    _list_luck(batch),
                    len(batch.draws),
                    is_first=batch is POINT,
                )
        return solved


def _list_luck(batch: Batch) -> dict[int, int]:
    return {column: int(batch.luck[column]) for column in np.flatnonzero(batch.is_wanted).tolist()}


def _count_cells(process: Process) -> int:
    """Roughly the numbers that a draw keeps."""
    census = 4 * (1 + len(process.conditions)) * (1 + len(list_margins(process)))
    each = len(process.states.names) + len(process.rewards) + len(process.numbers) + census
    each += sum(factor.bins for factor in process.risk_factors)
    return process.timeline.cohorts * (
        process.timeline.rows * each + 2 * LANES * len(process.rewards)
    )

"""A model at many settings of some inputs. The cohort engine takes them in one vectorised call."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsim.analysis.sensitivity.inputs import Input, get_declared_values
from jaxsim.analysis.sensitivity.outcome import Outcomes, join_settings, pool_outcomes
from jaxsim.arrays import Floats
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.protocol import (
    Batch,
    Engine,
    Inputs,
    InvalidDraws,
    Sampling,
    Varying,
    ignore_progress,
)
from jaxsim.engines.totals import Totals, take_draws
from jaxsim.lowering.scenario import Scenario
from jaxsim.parallel import devices
from jaxsim.process.process import BASE

Settings: TypeAlias = Mapping[Input, Floats]  # inputs that move together, each [setting]
_CELLS_PER_CALL = 2**22  # which bounds the memory
_WORTH_COMPILING, _COSTLY = 2e7, 3e6  # cells of one scenario


def list_varied(inputs: Iterable[Input]) -> dict[str, frozenset[str]]:
    """By scenario, the names that the engine has to take as inputs."""
    names: dict[str, frozenset[str]] = defaultdict(frozenset)
    for varied in inputs:
        for scenario in varied.scenarios:
            names[scenario.name] |= varied.moved
    return names


class Simulation(NamedTuple):
    engine: Engine
    sampling: Sampling


class Sweeper:
    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        groups: Sequence[Collection[Input]],
        simulation: Simulation | None = None,
    ) -> None:
        """Each of `groups` is inputs that will move together."""
        self.scenarios = scenarios
        # An input whose value is a formula must follow what it reads, so it cannot be an input
        # of the same call. It reads fewer inputs than any input that reads it.
        self._names = frozenset(
            name for group in groups for varied in group for name in varied.moved
        )
        calls: dict[object, list[Input]] = defaultdict(list)
        for group in groups:
            calls[self._call(group)] += group
        self._engines = {
            key: _SimulatedSweep(scenarios, inputs, simulation)
            if simulation
            else _SweepBatch(scenarios, inputs)
            for key, inputs in calls.items()
        }

    @property
    def is_costly(self) -> bool:
        """Whether a setting of a tensor cohort takes about a second or more."""
        return any(
            isinstance(engine, _SweepBatch) and engine.is_costly
            for engine in self._engines.values()
        )

    def compute_outcomes(self, requests: Sequence[Settings]) -> list[Outcomes]:
        """A setting that is invalid in any scenario gives NaN in all."""
        answers: dict[int, Outcomes] = {}
        for key, engine in self._engines.items():
            if batch := {n: r for n, r in enumerate(requests) if self._call(r) == key}:
                answers.update(
                    zip(batch, engine.compute_outcomes(list(batch.values())), strict=True)
                )
        return [answers[number] for number in range(len(requests))]

    def explain_invalid(self, one: Input, setting: float) -> str:
        return self._engines[self._call([one])].explain_invalid({one: np.array([setting])})

    def _call(self, group: Collection[Input]) -> object:
        depths = {len(varied.rests_on & self._names) for varied in group}
        return min(depths) if len(depths) == 1 else frozenset(group)


class _SweepBatch:
    def __init__(self, scenarios: Mapping[str, Scenario], inputs: Sequence[Input]) -> None:
        self.scenarios, self.names = scenarios, list_varied(inputs)
        self.cohorts = CohortModel(scenarios, self.names)
        self.cells = max(plan.cells for plan in self.cohorts.plans.values())
        rows = sum(len(get_declared_values(varied.scenarios[0], varied.name)) for varied in inputs)
        shared_by = len(devices.get_devices())  # each takes an equal part of a call
        self.width = shared_by * max(1, _CELLS_PER_CALL // (self.cells + rows) // shared_by)
        self.is_compiled = False
        self.is_costly = not scenarios[BASE].before_passes and self.cells > _COSTLY
        self._known: dict[bytes, Outcomes] = {}

    def compute_outcomes(self, requests: Sequence[Settings]) -> list[Outcomes]:
        ends = np.cumsum([len(next(iter(request.values()))) for request in requests])
        count = int(ends[-1])
        self.is_compiled |= count * self.cells > _WORTH_COMPILING
        parts = []
        for first in range(0, count, self.width):
            width = self.width if self.is_compiled else min(self.width, count - first)
            inputs = _build_inputs(self.scenarios, self.names, requests, first, width)
            parts.append(
                self._recall(inputs, width) if self.is_costly else self._run(inputs, width)
            )
        whole = {n: np.concatenate([part[n] for part in parts], axis=-1) for n in self.scenarios}
        spans = zip([0, *ends], ends, strict=False)
        return [{name: outcomes[..., a:b] for name, outcomes in whole.items()} for a, b in spans]

    def explain_invalid(self, request: Settings) -> str:
        inputs = _build_inputs(self.scenarios, self.names, [request], 0, 1)
        runs = self.cohorts.run_numpy(inputs)
        name = next(name for name, run in runs.items() if not run.valid.all())
        cause = self.cohorts.explain_invalid(name, inputs[name], runs, np.zeros(1, int))[0]
        return f"in '{name}', {cause}"

    def _run(self, inputs: Mapping[str, Inputs], width: int) -> Outcomes:
        runs = dict(
            (self.cohorts.run if self.is_compiled else self.cohorts.run_numpy)(inputs, width)
        )
        valid = np.all([run.valid for run in runs.values()], axis=0)
        with np.errstate(all="ignore"):
            return {name: np.where(valid, pool_outcomes(run), np.nan) for name, run in runs.items()}

    def _recall(self, inputs: Mapping[str, Inputs], width: int) -> Outcomes:
        """The search for a flip comes back to settings that have been run, but for rounding."""
        numbers = np.concatenate(jax.tree.leaves(inputs)).T
        keys = [np.char.mod("%.12g", column).tobytes() for column in numbers]
        if not self._known.keys() >= set(keys):
            outcomes = self._run(inputs, width)
            self._known |= {key: take_draws(outcomes, np.array([n])) for n, key in enumerate(keys)}
        return {
            n: np.concatenate([self._known[key][n] for key in keys], axis=-1)
            for n in self.scenarios
        }


class _SimulatedSweep:
    """One setting at a time, and the very same people at each."""

    def __init__(
        self, scenarios: Mapping[str, Scenario], inputs: Sequence[Input], simulation: Simulation
    ) -> None:
        self.scenarios, self.names = scenarios, list_varied(inputs)
        varying = {name: self.names[name] for name in scenarios}
        self.simulator = simulation.engine.plan(scenarios, varying, simulation.sampling)

    def compute_outcomes(self, requests: Sequence[Settings]) -> list[Outcomes]:
        answers = []
        for request in requests:
            settings = range(len(next(iter(request.values()))))
            parts = [self._simulate(self._build_batch(request, number)) for number in settings]
            answers.append(join_settings(self.scenarios, parts))
        return answers

    def explain_invalid(self, request: Settings) -> str:
        batch = self._build_batch(request, 0)
        answers = self.simulator.simulate(batch, ignore_progress)
        name = next(name for name, totals in answers if isinstance(totals, InvalidDraws))
        return f"in '{name}', {self.simulator.explain(name, batch)[0]}"

    def _build_batch(self, request: Settings, number: int) -> Batch:
        inputs = _build_inputs(self.scenarios, self.names, [request], number, 1)
        return Batch(np.ones(1, int), inputs, np.ones(1, bool), shares_luck=True)

    def _simulate(self, batch: Batch) -> dict[str, Totals] | None:
        answers = dict(self.simulator.simulate(batch, ignore_progress))
        valid = {name: totals for name, totals in answers.items() if isinstance(totals, Totals)}
        return valid if len(valid) == len(self.scenarios) else None


def _build_inputs(
    scenarios: Mapping[str, Scenario],
    names: Varying,
    requests: Sequence[Settings],
    first: int,
    width: int,
) -> dict[str, dict[str, Floats]]:
    """For `width` settings from `first` on, with the requests laid end to end."""
    inputs = {
        name: {n: np.repeat(get_declared_values(scenario, n), width, axis=1) for n in names[name]}
        for name, scenario in scenarios.items()
    }
    start = -first
    for request in requests:
        count = len(next(iter(request.values())))
        low, high = max(start, 0), min(start + count, width)
        for varied, settings in request.items() if low < high else ():
            for name, values in varied.at(settings[low - start : high - start]).items():
                for scenario in varied.scenarios:
                    inputs[scenario.name][name][:, low:high] = values
        start += count
    return inputs

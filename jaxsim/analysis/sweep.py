"""The cohort engine at many settings of some inputs, all in one vectorised call."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxsim.analysis.inputs import Input, as_written
from jaxsim.analysis.measure import Outcomes, pooled
from jaxsim.arrays import Floats
from jaxsim.engines import devices
from jaxsim.engines.scenarios import Cohorts
from jaxsim.model.scenario import Scenario

Settings: TypeAlias = Mapping[Input, Floats]  # inputs that move together, each [setting]
_CELLS_PER_CALL = 2**22  # which bounds the memory
_WORTH_COMPILING = 2e7  # cells of one scenario


def varied(inputs: Iterable[Input]) -> dict[str, frozenset[str]]:
    """By scenario, the names that the engine has to take as inputs."""
    names: dict[str, frozenset[str]] = defaultdict(frozenset)
    for own in inputs:
        for scenario in own.scenarios:
            names[scenario.name] |= own.moved
    return names


class Sweeper:
    def __init__(
        self, scenarios: Mapping[str, Scenario], groups: Sequence[Collection[Input]]
    ) -> None:
        """Each of `groups` is inputs that will move together."""
        self.scenarios = scenarios
        # An input whose value is a formula must follow what it reads, so it cannot be an input
        # of the same call. It reads fewer inputs than any input that reads it.
        self._names = frozenset(name for group in groups for own in group for name in own.moved)
        calls: dict[object, list[Input]] = defaultdict(list)
        for group in groups:
            calls[self._call(group)] += group
        self._engines = {key: _Engine(scenarios, inputs) for key, inputs in calls.items()}

    def outcomes(self, requests: Sequence[Settings]) -> list[Outcomes]:
        """A setting that is invalid in any scenario gives NaN in all."""
        answers: dict[int, Outcomes] = {}
        for key, engine in self._engines.items():
            if own := {n: r for n, r in enumerate(requests) if self._call(r) == key}:
                answers.update(zip(own, engine.outcomes(list(own.values())), strict=True))
        return [answers[number] for number in range(len(requests))]

    def why_invalid(self, one: Input, setting: float) -> str:
        return self._engines[self._call([one])].why_invalid({one: np.array([setting])})

    def _call(self, group: Collection[Input]) -> object:
        depths = {len(own.rests_on & self._names) for own in group}
        return min(depths) if len(depths) == 1 else frozenset(group)


class _Engine:
    def __init__(self, scenarios: Mapping[str, Scenario], inputs: Sequence[Input]) -> None:
        self.scenarios, self.names = scenarios, varied(inputs)
        self.cohorts = Cohorts(scenarios, lambda scenario: self.names[scenario.name])
        layouts = [
            (plan.layout, len(plan.arrays.first_row)) for plan in self.cohorts.plans.values()
        ]
        self.cells = max(
            own.rows * cohorts * (own.states + len(own.moves)) * own.times_in_state
            for own, cohorts in layouts
        )
        rows = sum(len(as_written(own.scenarios[0], own.name)) for own in inputs)
        shared_by = len(devices.in_use())  # each takes an equal part of a call
        self.width = shared_by * max(1, _CELLS_PER_CALL // (self.cells + rows) // shared_by)
        self.is_compiled = False

    def outcomes(self, requests: Sequence[Settings]) -> list[Outcomes]:
        ends = np.cumsum([len(next(iter(request.values()))) for request in requests])
        count = int(ends[-1])
        self.is_compiled |= count * self.cells > _WORTH_COMPILING
        run = self.cohorts.run if self.is_compiled else self.cohorts.run_once
        parts = []
        for first in range(0, count, self.width):
            width = self.width if self.is_compiled else min(self.width, count - first)
            runs = dict(run(self._inputs(requests, first, width), width))
            valid = np.all([own.valid for own in runs.values()], axis=0)
            with np.errstate(all="ignore"):
                parts.append({n: np.where(valid, pooled(own), np.nan) for n, own in runs.items()})
        whole = {n: np.concatenate([part[n] for part in parts], axis=-1) for n in self.scenarios}
        spans = zip([0, *ends], ends, strict=False)
        return [{name: own[..., a:b] for name, own in whole.items()} for a, b in spans]

    def why_invalid(self, request: Settings) -> str:
        inputs = self._inputs([request], 0, 1)
        runs = self.cohorts.run_once(inputs)
        name = next(name for name, run in runs.items() if not run.valid.all())
        cause = self.cohorts.why_invalid(name, inputs[name], runs, np.zeros(1, int))[0]
        return f"in '{name}', {cause}"

    def _inputs(
        self, requests: Sequence[Settings], first: int, width: int
    ) -> dict[str, dict[str, Floats]]:
        """For `width` settings from `first` on, with the requests laid end to end."""
        inputs = {
            name: {n: np.repeat(as_written(scenario, n), width, axis=1) for n in self.names[name]}
            for name, scenario in self.scenarios.items()
        }
        start = -first
        for request in requests:
            count = len(next(iter(request.values())))
            low, high = max(start, 0), min(start + count, width)
            for own, settings in request.items() if low < high else ():
                for name, values in own.at(settings[low - start : high - start]).items():
                    for scenario in own.scenarios:
                        inputs[scenario.name][name][:, low:high] = values
            start += count
        return inputs

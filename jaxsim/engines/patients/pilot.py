"""Finds what depends on everyone together, by simulating a scenario until that settles.

That is the averages and survivors' percentiles of `base`, and any scenario's births and migrants.
The last pass follows the very people of the run, unless they are very many.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.engines.patients.chunk import DrawArrays
from jaxsim.engines.patients.people import name_rank
from jaxsim.engines.patients.population import CohortWeights, PopulationSizes
from jaxsim.engines.patients.simulation import PatientSimulation
from jaxsim.engines.protocol import Inputs
from jaxsim.errors import ModelError
from jaxsim.process.process import Process

_SETTLED, _MOST_PASSES = 0.002, 25
_FEWEST_IN_COHORT, _FEWEST, _MOST = 200, 20_000, 1_000_000
_SHARE_IN_A_DRAW = 1 / 4  # of the fewest, since the noise of many draws cancels


class Surroundings(NamedTuple):
    """The last axis of each array runs over draws."""

    averages: Mapping[str, Floats]  # [cell of base, and then one NaN]
    ranks: Mapping[str, Floats]  # [cell of base, and then the start][edge of a bin]
    alive: Floats | None = None  # [row, cohort]
    births: Floats | None = None


class PilotedScenario:
    def __init__(self, simulation: PatientSimulation, sizes: PopulationSizes) -> None:
        self.simulation, self.sizes, self.process = simulation, sizes, simulation.plan.process
        self.is_base = self.process.base is None
        self.ranked = [f for f in self.process.risk_factors if self.process.states.dead]
        self.passes = 0  # that the model's own values took

    def weigh(self, inputs: Inputs, known: Surroundings, width: int) -> CohortWeights:
        return self.sizes.weigh({**inputs, **known.averages}, width, known.alive, known.births)

    def build_arrays(
        self, inputs: Inputs, known: Surroundings, width: int, people: Integers | None = None
    ) -> DrawArrays:
        process, timeline, weights = (
            self.process,
            self.process.timeline,
            self.weigh(inputs, known, width),
        )
        given = {**inputs, **known.averages}
        cells = timeline.find_cells_in((process.base or process).timeline) if known.ranks else None
        people = self.simulation.sample.people if people is None else people
        joining = weights.new / np.where(weights.people > 0, weights.people, np.inf)
        return DrawArrays(
            inputs={name: widen(given[name], width) for name in self.simulation.plan.inputs},
            ranks={name: widen(below[cells], width) for name, below in known.ranks.items()},
            weight=weights.people if timeline.ages else np.ones_like(joining),
            joining=joining if timeline.ages else timeline.entering[..., None] + 0 * joining,
            sampling_weight=weights.people / people[:, None],
        )

    def solve(
        self,
        inputs: Inputs,
        known: Surroundings,
        draws: Mapping[int, int],
        width: int,
        *,
        is_first: bool,
    ) -> Surroundings:
        """From a guess. Later draws take as many passes as the first, so none depends on others."""
        finds_averages = self.is_base and bool(self.process.scope.averages or self.ranked)
        if not (finds_averages or self.sizes.needs_pilot):
            return known
        everyone = self.simulation.sample.people
        least = max(_FEWEST_IN_COHORT, _FEWEST // len(everyone)) * (
            1 if is_first else _SHARE_IN_A_DRAW
        )
        fewest = np.full_like(everyone, least)
        last = np.maximum(fewest, np.minimum(everyone, everyone * (_MOST / everyone.sum()))).astype(
            int
        )
        run = partial(self._run_pass, inputs, draws, width)
        feeds_back = finds_averages or self.simulation.plan.program.is_rationed
        if is_first and feeds_back:
            known = self._settle(partial(run, fewest), known)
        for _ in range(0 if is_first else max(0, self.passes - 2)):
            known = run(fewest, known)
        return run(last, known)

    def _settle(
        self, run: Callable[[Surroundings], Surroundings], known: Surroundings
    ) -> Surroundings:
        for passes in range(1, _MOST_PASSES + 1):
            self.passes, old, known = passes, known, run(known)
            if (change := _measure_change(old, known)) < _SETTLED * self.passes:  # noise may cycle
                return known
        raise ModelError(
            f"the averages of base do not settle: after {_MOST_PASSES} trial runs they still "
            f"change by {change:.1%}. Does a rate depend steeply on an average that it changes?"
        )

    def _run_pass(
        self,
        inputs: Inputs,
        draws: Mapping[int, int],
        width: int,
        people: Integers,
        known: Surroundings,
    ) -> Surroundings:
        tally = self.simulation.run(
            self.build_arrays(inputs, known, width, people), draws, pilot=people
        )
        rows = {name: np.moveaxis(sums, (1, 2), (-1, 0)) for name, sums in tally.rows.items()}
        births = rows["births"][:, :, 0] / people[:, None] if "births" in rows else None
        known = known._replace(alive=rows["at start"][:, :, 0] / people[:, None], births=births)
        if not self.is_base:
            return known
        ranks = {factor.name: self._rank(rows[name_rank(factor.name)]) for factor in self.ranked}
        return known._replace(averages=self._average(rows), ranks=ranks)

    def _average(self, rows: Mapping[str, Floats]) -> dict[str, Floats]:
        """In continuous time, over each cycle. Where nobody is alive, they stay as they were."""
        scope, timeline, averages = self.process.scope, self.process.timeline, {}
        for number, name in enumerate(scope.averages, start=1):
            is_on_entry = scope.average_rows.get(name, 0) is None
            sums = rows["at start"] if is_on_entry else rows.get("averages", rows["at start"])
            sums = np.where(sums[:, :, :1] > 0, sums, rows["at start"])
            with np.errstate(invalid="ignore"):
                means = _carry_on(sums[:, :, number] / sums[:, :, 0], sums[:, :, 0] > 0)
            flat = means.reshape(-1, means.shape[-1])
            if name in scope.average_rows:
                flat = flat[timeline.find_cells_at(scope.average_rows[name])]
            averages[name] = np.concatenate([flat, np.full_like(flat[:1], np.nan)])
        return averages

    def _rank(self, alive: Floats) -> Floats:
        """From the people in each bin. The bins start equal, and each has its own survival."""
        timeline = self.process.timeline
        entered = alive[timeline.first_row, np.arange(timeline.cohorts)][None]
        if self.simulation.plan.program.is_continuous:
            alive = alive + np.concatenate([alive[1:], alive[-1:]])
        overall = alive.sum(axis=2, keepdims=True) / np.maximum(
            entered.sum(axis=2, keepdims=True), 1
        )
        survival = np.where(entered > 0, alive / np.maximum(entered, 1), overall)
        below = np.pad(survival, [(0, 0), (0, 0), (1, 0), (0, 0)]).cumsum(axis=2)
        even = np.linspace(0, 1, below.shape[2])[:, None] + 0 * below[0, 0]
        with np.errstate(invalid="ignore"):
            below = _carry_on(below / below[:, :, -1:], below[:, :, -1:] > 0)
        flat = np.where(np.isnan(below), even, below).reshape(-1, *even.shape)
        return np.concatenate([flat, even[None]])


def guess_surroundings(base: Process) -> Surroundings:
    """Nothing happens at an undefined rate, and an average of one row is not used while 0."""
    shape = (base.timeline.rows * base.timeline.cohorts + 1, 1)
    rows = base.scope.average_rows
    return Surroundings(
        {n: np.full(shape, 0.0 if n in rows else np.nan) for n in base.scope.averages}, {}
    )


def widen(values: Floats, width: int) -> Floats:
    return np.broadcast_to(values, (*values.shape[:-1], width))


def _carry_on(by_row: Floats, is_known: Mask) -> Floats:
    rows = np.arange(len(by_row)).reshape(-1, *[1] * (by_row.ndim - 1))
    latest = np.maximum.accumulate(np.where(is_known, rows, 0), axis=0)
    return np.take_along_axis(by_row, np.broadcast_to(latest, by_row.shape), axis=0)


def _measure_change(old: Surroundings, new: Surroundings) -> float:
    """The largest of the mean relative changes, over those alive."""
    if old.alive is None or new.alive is None:
        return np.inf
    weight, changes = np.append(new.alive, 0.0), [0.0]
    pairs = [(old.averages[n], x) for n, x in new.averages.items() if old.averages[n] is not x]
    for before, after in [
        *pairs,
        *((old.ranks[n], x) for n, x in new.ranks.items() if old.ranks[n] is not x),
    ]:
        before, after = (
            np.nan_to_num(x, posinf=0, neginf=0).reshape(len(x), -1) for x in (before, after)
        )
        size = weight @ np.maximum(np.abs(before), np.abs(after)).sum(axis=1)
        changes.append(weight @ np.abs(after - before).sum(axis=1) / size if size else 0.0)
    return max(changes)

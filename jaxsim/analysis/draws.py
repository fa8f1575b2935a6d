"""Probabilistic analysis: every scenario on the same draws, a batch at a time."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim.analysis.budget import Budget
from jaxsim.analysis.drawn import (
    BANDED_DRAWS,
    MOST_DROPPED,
    TRACED_DRAWS,
    Drawn,
    Dropped,
    Part,
    ScenarioSums,
    add_extra_costs,
    budget_bounds,
    draw_inputs,
    refuse_too_large,
    refuse_too_many,
    series_of,
)
from jaxsim.analysis.findings import Findings, grouped
from jaxsim.analysis.prevalence import Ages
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.engines import checkpoints, devices
from jaxsim.engines.cohort import Run, head_count
from jaxsim.engines.plan import Plan
from jaxsim.engines.scenarios import Cohorts, take_draws
from jaxsim.model.scenario import BASE, Scenario

_CPU_BATCH, _GPU_BATCH = 4096, 16384

# Given a scenario's name, its inputs, the cohort engine's run and the draws: another engine's run.
Engine: TypeAlias = Callable[[str, Mapping[str, Floats], Run, Integers], Run]
# Given those that may be skipped: each scenario's name and run.
_Runs: TypeAlias = Callable[[Collection[str]], Iterable[tuple[str, Run]]]


class _Batch(NamedTuple):
    numbers: Integers
    parameters: dict[str, Floats]
    parts: dict[str, Part]
    expected: dict[str, Part]
    dropped: list[Dropped]  # without their causes


class _Total(NamedTuple):
    sums: dict[str, ScenarioSums]
    expected: dict[str, ScenarioSums]
    batches: list[_Batch]
    dropped: list[Dropped]


class Draws:
    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        ages: Mapping[str, Ages | None],
        seed: int,
        budget: Budget | None = None,
    ) -> None:
        self.scenarios, self.ages, self.seed, self.budget = scenarios, ages, seed, budget
        self.cohorts = Cohorts(scenarios, lambda scenario: scenario.uncertain)
        # The number of draws has no say in the size, so that another number compiles nothing.
        most = max(map(_bytes_per_draw, self.cohorts.plans.values()))
        self.batch_size = len(devices.in_use()) * devices.fitting(
            most, _CPU_BATCH if devices.on_cpu() else _GPU_BATCH
        )

    def run(
        self, count: int, engine: Engine | None, advance: Callable[[int], None] = lambda _: None
    ) -> Drawn:
        """Without an `engine`, the cohort engine's results. `advance` hears of the work done."""
        refuse_too_large(self.scenarios, count)
        firsts = range(1, count + 1, self.batch_size)

        def add(total: _Total, batch: _Batch) -> int:
            total.dropped.extend(batch.dropped)
            if len(total.dropped) > MOST_DROPPED * count:
                total.dropped[:1] = self._explained(total.dropped[:1])
                refuse_too_many(self.scenarios, total.dropped, count)
            for sums, parts in ((total.sums, batch.parts), (total.expected, batch.expected)):
                for name, part in parts.items():
                    sums.setdefault(name, ScenarioSums(count)).add(part)
            total.batches.append(batch._replace(parts={}, expected={}))
            return len(batch.numbers) + len(batch.dropped)

        def findings(sums: Mapping[str, ScenarioSums]) -> dict[str, Findings]:
            return {n: sums[n].findings(own, self.ages[n]) for n, own in self.scenarios.items()}

        work = partial(self._batch, count=count, engine=engine)
        sums, expected, batches, dropped = checkpoints.accumulate(
            work, firsts, _Total({}, {}, [], []), add, advance, nested=engine is not None
        )
        return Drawn(
            findings(sums),
            np.concatenate([batch.numbers for batch in batches]),
            {n: np.concatenate([b.parameters[n] for b in batches]) for n in batches[0].parameters},
            self._explained(dropped),
            budget_bounds(sums),
            findings(expected) if engine else {},
        )

    def _batch(self, first: int, count: int, engine: Engine | None) -> _Batch:
        numbers = np.arange(first, first + self.batch_size)
        inputs, parameters = draw_inputs(self.scenarios.values(), self.seed, numbers)
        runs = partial(self.cohorts.run, inputs, self.batch_size)
        held = dict(runs()) if engine else {}  # another engine starts from them
        parts, chosen, dropped = self._parts(
            lambda skipped: held.items() or runs(skipped), numbers, numbers <= count
        )
        numbers, expected = numbers[chosen], {}
        if engine and len(chosen):
            for name, run in held.items():
                own, run = take_draws(({**inputs[name], **held[BASE].averages}, run), chosen)
                expected[name] = parts[name]._replace(series={})
                simulated = engine(name, own, run, numbers)
                parts[name] = self._part(name, simulated, np.arange(len(chosen)), numbers)
        add_extra_costs(self.budget, parts)
        parameters = {label: values[chosen] for label, values in parameters.items()}
        return _Batch(numbers, parameters, parts, expected, sorted(dropped))

    def _parts(
        self, runs: _Runs, numbers: Integers, kept: Mask
    ) -> tuple[dict[str, Part], Integers, list[Dropped]]:
        """Of the draws that are valid in every scenario; their columns; and the others.

        One trace is held at a time, so where a draw drops out, the scenarios before run again.
        """
        parts: dict[str, Part] = {}
        dropped: list[Dropped] = []
        while kept.any() and len(parts) < len(self.scenarios):
            for name, run in runs(set(parts)):
                if (invalid := kept & ~run.valid).any():
                    dropped += (Dropped(own, name, "") for own in numbers[invalid].tolist())
                    kept, parts = kept & ~invalid, {}
                if kept.any() and name not in parts:
                    parts[name] = self._part(name, run, np.flatnonzero(kept), numbers[kept])
        return parts, np.flatnonzero(kept), dropped

    def _part(self, name: str, run: Run, columns: Integers, numbers: Integers) -> Part:
        """Of some `columns` of the run, which are the draws `numbers`."""
        scenario, layout = self.scenarios[name], self.cohorts.plans[name].layout
        traced, banded = (columns[numbers <= last] for last in (TRACED_DRAWS, BANDED_DRAWS))
        people = head_count(np, layout, run.shares.take(traced, -1), run.weight.take(traced, -1))
        totals = run.accrued.take(banded, -1) * run.ever[:, None].take(banded, -1)
        series = series_of(scenario, self.ages[name], people, totals)
        if layout.migration:
            with np.errstate(all="ignore"):  # of the draws that are left out
                people = head_count(np, layout, run.shares, run.weight).take(columns, -1).sum(-1)
        else:
            people = _weighted_sum(run.shares, run.weight[:, :, None], columns)
        accrued = _weighted_sum(run.accrued, run.ever[:, None], columns)
        per_person, total = grouped(scenario, *take_draws((run.outcomes, run.ever), columns))
        return Part(per_person, total, people, accrued, series)

    def _explained(self, dropped: Sequence[Dropped]) -> list[Dropped]:
        """With their causes. A search takes hardly longer for a batch than for one draw."""
        causes: dict[int, str] = {}
        for first in range(0, len(dropped), self.batch_size):
            numbers, names, _ = map(np.array, zip(*dropped[first:][: self.batch_size], strict=True))
            inputs, _ = draw_inputs(self.scenarios.values(), self.seed, numbers)
            runs = self.cohorts.run_once(inputs, len(numbers))
            for name in np.unique(names).tolist():
                columns = np.flatnonzero(names == name)
                found = self.cohorts.why_invalid(name, inputs[name], runs, columns)
                causes.update(zip(numbers[columns].tolist(), found, strict=True))
        return [own._replace(cause=causes[own.draw]) for own in dropped]


def _bytes_per_draw(plan: Plan) -> int:
    layout = plan.layout
    row = layout.times_in_state * (layout.states + len(layout.moves))
    # The trace counts several times, since it is copied on its way to the sums.
    each_cohort = 4 * (layout.rows * layout.states + row)
    # XLA reuses its buffers, so about half of the formulas' numbers are there at a time.
    return 8 * (plan.numbers_per_draw // 2 + len(plan.arrays.first_row) * each_cohort)


def _weighted_sum(values: Floats, weights: Floats, columns: Integers) -> Floats:
    """Over some `columns`. It reads each stretch of them in place, as a copy takes far longer."""
    stretches = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    slices = (slice(own[0], own[-1] + 1) for own in stretches)
    return np.sum([np.vecdot(values[..., own], weights[..., own]) for own in slices], axis=0)

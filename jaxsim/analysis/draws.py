"""Probabilistic analysis: every scenario on the same draws, a batch at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.analysis import prevalence
from jaxsim.analysis.budget import Budget
from jaxsim.analysis.estimate import Estimate, Tails
from jaxsim.analysis.findings import Findings, grouped
from jaxsim.analysis.prevalence import Ages
from jaxsim.arrays import Floats, Integers
from jaxsim.engines import checkpoints, devices
from jaxsim.engines.cohort import Run, head_count
from jaxsim.engines.plan import Plan
from jaxsim.engines.random import normal_scores
from jaxsim.engines.scenarios import Cohorts, take_draws
from jaxsim.errors import ModelError
from jaxsim.model.scenario import BASE, Scenario

TRACED_DRAWS = 5_000  # from which the trace's percentiles come
BANDED_DRAWS = 1_000  # and those of outcomes by cycle and of the budget
MOST_DROPPED = 0.01
ACCRUED, BUDGET = "accrued_bounds", "budget"
_CPU_BATCH, _GPU_BATCH = 4096, 16384

# Given a scenario's name, its inputs, the cohort engine's run and the draws: another engine's run.
Engine: TypeAlias = Callable[[str, Mapping[str, Floats], Run, Integers], Run]


class Dropped(NamedTuple):
    draw: int
    scenario: str
    cause: str


@dataclass(frozen=True)
class Drawn:
    findings: dict[str, Findings]
    numbers: Integers  # of the draws that were kept, from 1
    parameters: dict[str, Floats]
    dropped: list[Dropped]
    budget_bounds: dict[str, Floats]  # of each rival's extra cost
    expected: dict[str, Findings] = field(default_factory=dict)  # beside a microsimulation


class Part(NamedTuple):
    """One scenario in one batch."""

    per_person: Floats
    total: Floats
    people: Floats  # summed over draws
    accrued: Floats  # likewise
    series: dict[str, Floats]  # in the first draws, by the name of their bounds in `Findings`


class _Batch(NamedTuple):
    numbers: Integers
    parameters: dict[str, Floats]
    parts: dict[str, Part]
    expected: dict[str, Part]
    dropped: list[Dropped]  # without their causes


class _Total(NamedTuple):
    sums: dict[str, "ScenarioSums"]
    expected: dict[str, "ScenarioSums"]
    batches: list[_Batch]
    dropped: list[Dropped]


def draw_inputs(
    scenarios: Iterable[Scenario], seed: int, numbers: Integers
) -> tuple[dict[str, dict[str, Floats]], dict[str, Floats]]:
    """Each scenario's inputs [rows, draw], and the numbers to keep of each draw, by label."""
    used = [(own.name, source) for own in scenarios for source in own.uncertainties]
    streams = {source.identity: (source.stream, source.positions) for _, source in used}
    scores = dict(zip(streams, normal_scores(seed, [*streams.values()], numbers), strict=True))
    inputs: dict[str, dict[str, Floats]] = defaultdict(dict)
    known: dict[str, Sequence[Floats]] = {}
    kept: dict[str, Floats] = {}
    for name, source in used:
        if source.identity not in known:
            known[source.identity], values = source.draw(scores[source.identity])
            for label, row in zip(source.labels, values, strict=True):
                kept[f"{label} in {name}" if label in kept else label] = row
        inputs[name].update(zip(source.inputs, known[source.identity], strict=True))
    return inputs, kept


def refuse_too_many(scenarios: Mapping[str, Scenario], dropped: list[Dropped], count: int) -> None:
    if len(dropped) > MOST_DROPPED * count:
        draw, scenario, cause = dropped[0]
        raise ModelError(
            f"{scenarios[scenario].origin}: over {MOST_DROPPED:.0%} of the {count:,} draws "
            f"are invalid. Is a distribution too wide? In draw {draw}: {cause}"
        )


def series_of(
    scenario: Scenario, ages: Ages | None, people: Floats, totals: Floats
) -> dict[str, Floats]:
    """A part's `series`, from the people and the accrued totals of its first draws, if any."""
    series = {}
    if people.shape[-1]:
        series["bounds"] = prevalence.by_cohort(people, scenario)
        series |= {"age_bounds": ages.prevalence(people)} if ages else {}
    if totals.shape[-1]:
        pooled = [totals.sum(axis=1, keepdims=True)] * bool(scenario.timeline.strata)
        series[ACCRUED] = np.concatenate([totals, *pooled], axis=1)
    return series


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
        self._refuse_size(count)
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
            return {n: own.findings(self.scenarios[n], self.ages[n]) for n, own in sums.items()}

        work = partial(self._batch, count=count, engine=engine)
        sums, expected, batches, dropped = checkpoints.accumulate(
            work, firsts, _Total({}, {}, [], []), add, advance, nested=engine is not None
        )
        return Drawn(
            findings(sums),
            np.concatenate([batch.numbers for batch in batches]),
            {n: np.concatenate([b.parameters[n] for b in batches]) for n in batches[0].parameters},
            self._explained(dropped),
            {n: own.tails[BUDGET].bounds() for n, own in sums.items() if BUDGET in own.tails},
            findings(expected),
        )

    def _batch(self, first: int, count: int, engine: Engine | None) -> _Batch:
        numbers = np.arange(first, first + self.batch_size)
        inputs, parameters = draw_inputs(self.scenarios.values(), self.seed, numbers)
        runs = self.cohorts.run(inputs, len(numbers))
        kept = numbers <= count
        dropped: list[Dropped] = []
        for name, run in runs.items():
            dropped += (Dropped(own, name, "") for own in numbers[kept & ~run.valid].tolist())
            kept &= run.valid
        chosen = np.flatnonzero(kept)
        numbers, parts, expected = numbers[chosen], {}, {}
        for name, run in runs.items() if len(chosen) else ():
            parts[name] = self._part(name, run, chosen, numbers)
            if engine:
                own, run = take_draws(({**inputs[name], **runs[BASE].averages}, run), chosen)
                expected[name] = parts[name]._replace(series={})
                simulated = engine(name, own, run, numbers)
                parts[name] = self._part(name, simulated, np.arange(len(chosen)), numbers)
        if self.budget and first <= BANDED_DRAWS and parts:
            yearly = {
                name: self.budget.yearly(
                    name, parts[name].series[ACCRUED][:, : len(runs[name].ever)]
                )
                for name in self.budget.terms.scenarios
            }
            reference, *rivals = yearly
            for name in rivals:
                parts[name].series[BUDGET] = yearly[name] - yearly[reference]
        parameters = {label: values[chosen] for label, values in parameters.items()}
        return _Batch(numbers, parameters, parts, expected, sorted(dropped))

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

    def _refuse_size(self, count: int) -> None:
        sources = {u.identity: u for s in self.scenarios.values() for u in s.uncertainties}
        each = sum(len(source.labels) for source in sources.values())
        each += sum(
            4 * (p.layout.strata + 1) * p.layout.outcomes for p in self.cohorts.plans.values()
        )
        limits.refuse_above(limits.KEPT_NUMBERS, each * count, "numbers to keep of the draws")


def _bytes_per_draw(plan: Plan) -> int:
    layout = plan.layout
    row = layout.times_in_state * (layout.states + len(layout.moves))
    # The trace counts several times, since every scenario's is held at once.
    each_cohort = 4 * (layout.rows * layout.states + row)
    # XLA reuses its buffers, so about half of the formulas' numbers are there at a time.
    return 8 * (plan.numbers_per_draw // 2 + len(plan.arrays.first_row) * each_cohort)


def _weighted_sum(values: Floats, weights: Floats, columns: Integers) -> Floats:
    """Over some `columns`. It reads each stretch of them in place, as a copy takes far longer."""
    stretches = np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1)
    slices = (slice(own[0], own[-1] + 1) for own in stretches)
    return np.sum([np.vecdot(values[..., own], weights[..., own]) for own in slices], axis=0)


@dataclass
class ScenarioSums:
    count: int = TRACED_DRAWS  # of the draws to come, at most
    per_person: list[Floats] = field(default_factory=list)
    total: list[Floats] = field(default_factory=list)
    people: Floats = field(default_factory=lambda: np.zeros(()))
    accrued: Floats = field(default_factory=lambda: np.zeros(()))
    tails: dict[str, Tails] = field(default_factory=dict)

    def add(self, part: Part) -> None:
        self.per_person.append(part.per_person)
        self.total.append(part.total)
        self.people = self.people + part.people
        self.accrued = self.accrued + part.accrued
        for name, draws in part.series.items():
            self.tails.setdefault(name, Tails(min(self.count, TRACED_DRAWS))).add(draws)

    def findings(self, scenario: Scenario, ages: Ages | None) -> Findings:
        per_person, total = (np.concatenate(own, axis=-1) for own in (self.per_person, self.total))
        count = per_person.shape[-1]
        return Findings(
            scenario,
            ages,
            Estimate.over_draws(per_person),
            Estimate.over_draws(total),
            self.people / count,
            self.accrued / count,
            **{name: tails.bounds() for name, tails in self.tails.items() if name != BUDGET},
        )

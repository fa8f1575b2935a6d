"""Runs scenarios on any engine: once, or on the same draws, a batch at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import Census
from jaxsim.engines.protocol import (
    POINT,
    Advance,
    Batch,
    Engine,
    Histories,
    InvalidDraws,
    Sampling,
    ignore_progress,
)
from jaxsim.engines.totals import Approximations, Totals, take_draws
from jaxsim.errors import ModelError, join_names
from jaxsim.lowering.scenario import Scenario
from jaxsim.parallel import checkpoints
from jaxsim.process.process import BASE
from jaxsim.results.disease_measures import measure_draws
from jaxsim.results.prevalence import AgeGroups, choose_standard_population
from jaxsim.results.scenario_result import ACCRUED, EXTRA_COST, ScenarioResult, summarise_draw
from jaxsim.runner.draws import BANDED_DRAWS, PsaBatch, ScenarioSums, find_columns, summarise_batch
from jaxsim.runner.inputs import draw_inputs

MOST_DROPPED = 0.01
# From each scenario's accrued totals in some draws, the extra cost of each rival in each year.
CompareCosts: TypeAlias = Callable[[Mapping[str, Floats]], Mapping[str, Floats]]


class DroppedDraw(NamedTuple):
    draw: int
    scenario: str
    cause: str = ""


@dataclass(frozen=True)
class PsaResult:
    results: dict[str, ScenarioResult]
    numbers: Integers  # of the draws that were kept, from 1
    parameters: dict[str, Floats]
    dropped: list[DroppedDraw]


class _BatchResult(NamedTuple):
    numbers: Integers
    parameters: dict[str, Floats]
    scenarios: dict[str, PsaBatch]
    dropped: list[DroppedDraw]  # without their causes


class _PsaSums(NamedTuple):
    scenarios: dict[str, ScenarioSums]
    batches: list[_BatchResult]
    dropped: list[DroppedDraw]


class Driver:
    """`scenarios` are as the engine has prepared them, `base` first."""

    def __init__(
        self, engine: Engine, scenarios: Mapping[str, Scenario], sampling: Sampling, draws: int = 0
    ) -> None:
        self.scenarios, self.sampling, self.draws = scenarios, sampling, draws
        varying = {name: scenario.uncertain for name, scenario in scenarios.items()}
        self._refuse_too_large()
        self.simulator = engine.plan(scenarios, varying if draws else None, sampling)
        sizes = self.simulator.start_sizes
        self._ages = {
            name: AgeGroups(s, choose_standard_population(s, sizes)) if s.timeline.ages else None
            for name, s in scenarios.items()
        }

    def run_one(
        self, draw: int = 0, advance: Advance = ignore_progress
    ) -> dict[str, ScenarioResult]:
        """Run the model's own values, or a draw that is known to be valid."""
        results = {}
        for name, totals in self.simulator.simulate(self._draw_batch(np.array([draw])), advance):
            assert isinstance(totals, Totals)
            results[name] = summarise_draw(self.scenarios[name], self._ages[name], totals)
        return results

    def replay(self, draw: int, people: int) -> Mapping[str, Histories]:
        return self.simulator.replay(self._draw_batch(np.array([draw])), people)

    def run_draws(
        self, comparator: str, compare_costs: CompareCosts | None, advance: Advance
    ) -> PsaResult:
        """`advance` hears of the people simulated or, if there are none, of the draws."""

        def add(sums: _PsaSums, batch: _BatchResult) -> int:
            sums.dropped.extend(batch.dropped)
            self._refuse_too_many(sums.dropped)
            for name, part in batch.scenarios.items():
                sums.scenarios[name].add(part)
            sums.batches.append(batch._replace(scenarios={}))
            return len(batch.numbers) + len(batch.dropped)

        sums, batches, dropped = checkpoints.accumulate(
            partial(self._run_batch, comparator, compare_costs, advance),
            range(1, self.draws + 1, self.simulator.batch_size),
            _PsaSums({name: ScenarioSums(self.draws) for name in self.scenarios}, [], []),
            add,
            advance,
            nested=bool(self.sampling.people),
        )
        return PsaResult(
            {name: sums[name].summarise(s, self._ages[name]) for name, s in self.scenarios.items()},
            np.concatenate([batch.numbers for batch in batches]),
            {n: np.concatenate([b.parameters[n] for b in batches]) for n in batches[0].parameters},
            self._explain(dropped),
        )

    def _run_batch(
        self, comparator: str, compare_costs: CompareCosts | None, advance: Advance, first: int
    ) -> _BatchResult:
        """One trace is held at a time, so where a draw drops out, earlier scenarios run again."""
        draws = np.arange(first, first + self.simulator.batch_size)
        inputs, parameters = draw_inputs(self.scenarios.values(), self.sampling.seed, draws)
        is_kept, dropped = draws <= self.draws, []
        parts, censuses = dict[str, PsaBatch](), dict[str, Census]()
        while is_kept.any() and len(parts) < len(self.scenarios):
            batch = Batch(draws, inputs, is_kept, frozenset(parts))
            for name, totals in self.simulator.simulate(batch, advance):
                if isinstance(totals, InvalidDraws):
                    dropped += [DroppedDraw(draw, name) for draw in totals.draws.tolist()]
                    is_kept, parts, censuses = is_kept & ~np.isin(draws, totals.draws), {}, {}
                    continue
                kept = draws[is_kept]
                parts[name] = summarise_batch(self.scenarios[name], self._ages[name], totals, kept)
                if totals.census and kept[0] <= BANDED_DRAWS:
                    columns = find_columns(totals, kept[kept <= BANDED_DRAWS])
                    censuses[name] = take_draws(totals.census, columns)
        if censuses:
            declared = {name: scenario.declared for name, scenario in self.scenarios.items()}
            for name, series in measure_draws(declared, censuses, comparator).items():
                parts[name].series.update(series)
        accrued = {
            name: part.series[ACCRUED] for name, part in parts.items() if ACCRUED in part.series
        }
        for name, extra in compare_costs(accrued).items() if compare_costs and accrued else ():
            parts[name].series[EXTRA_COST] = extra
        parameters = {label: values[is_kept] for label, values in parameters.items()}
        return _BatchResult(draws[is_kept], parameters, parts, sorted(dropped))

    def _draw_batch(self, draws: Integers) -> Batch:
        if not draws.any():
            return POINT
        inputs, _ = draw_inputs(self.scenarios.values(), self.sampling.seed, draws)
        return Batch(draws, inputs, np.ones(len(draws), bool))

    def _explain(self, dropped: Sequence[DroppedDraw]) -> list[DroppedDraw]:
        """Add their causes. A search takes hardly longer for a batch than for one draw."""
        causes, size = dict[int, str](), self.simulator.batch_size
        for name in dict.fromkeys(one.scenario for one in dropped):
            numbers = [one.draw for one in dropped if one.scenario == name]
            for some in (numbers[first : first + size] for first in range(0, len(numbers), size)):
                explained = self.simulator.explain(name, self._draw_batch(np.array(some)))
                causes.update(zip(some, explained, strict=True))
        return [one._replace(cause=causes[one.draw]) for one in dropped]

    def _refuse_too_many(self, dropped: Sequence[DroppedDraw]) -> None:
        if len(dropped) > MOST_DROPPED * self.draws:
            if self.scenarios[BASE].numbers or self.scenarios[BASE].population.records:
                self.run_one()  # in case the fault is the model's own, and not the draws'
            [(draw, scenario, cause)] = self._explain(dropped[:1])
            raise ModelError(
                f"{self.scenarios[scenario].origin}: over {MOST_DROPPED:.0%} of the {self.draws:,} "
                f"draws are invalid. Is a distribution too wide? In draw {draw}: {cause}"
            )

    def _refuse_too_large(self) -> None:
        scenarios = self.scenarios.values()
        sources = {u.identity: u for scenario in scenarios for u in scenario.uncertainties}
        each = sum(len(source.labels) for source in sources.values())
        each += sum(4 * (len(s.timeline.combinations) + 1) * len(s.rewards) for s in scenarios)
        limits.refuse_above(limits.KEPT_NUMBERS, each * self.draws, "numbers to keep of the draws")


def list_run_warnings(driver: Driver, results: Mapping[str, ScenarioResult]) -> Iterator[str]:
    yield from driver.simulator.warnings
    lifeless = []
    for name, result in results.items():
        scenario = result.scenario
        for message in (result.approximations or Approximations()).list_warnings():
            yield f"{scenario.origin}: {message}"
        if driver.sampling.takes_census and scenario.declared.subgroups and not result.subgroups:
            yield f"{scenario.origin}: the model is too large for subgroups.csv. Use --engine event"
        lifeless += [name] * (not (result.expected or result).people[..., scenario.is_living].any())
    if lifeless:
        yield (
            f"{results[BASE].scenario.origin}: start: everyone is dead from the start in "
            f"{join_names(lifeless)}, so no time is lived. Check [start] and the list of dead "
            "states"
        )

"""Both orders of uncertainty in one run: each draw has its own inputs and its own people."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsim.analysis import drawn
from jaxsim.analysis.budget import Budget
from jaxsim.analysis.drawn import Drawn, Dropped, Part, ScenarioSums, draw_inputs
from jaxsim.analysis.event_census import Census
from jaxsim.analysis.event_run import EventRun, Found
from jaxsim.analysis.findings import Findings
from jaxsim.arrays import Floats
from jaxsim.engines import checkpoints
from jaxsim.errors import ModelError


@dataclass
class _Sums:
    """One scenario over the draws."""

    common: ScenarioSums
    census: list[Floats] = field(default_factory=list)
    subgroups: list[list[Floats]] = field(default_factory=list)
    variance: Floats = field(default_factory=lambda: np.zeros(()))  # of Monte Carlo error
    capped: int = 0
    negative: dict[str, float] = field(default_factory=dict)

    def add(self, own: Found, part: Part) -> None:
        self.common.add(part)
        self.census = [a + b for a, b in zip(self.census, own.census, strict=False)] or [
            *own.census
        ]
        self.subgroups.append([part.sum(axis=-1) for part in own.subgroups])
        self.variance = self.variance + own.findings.per_person.columns()["se"] ** 2
        self.capped += own.capped
        for place, mass in own.negative.items():
            self.negative[place] = max(mass, self.negative.get(place, 0.0))

    def mean(self, findings: Findings) -> Found:
        count = len(self.subgroups)
        census = Census(*(part / count for part in self.census))
        census = census._replace(simulated=Census(*self.census).simulated)
        people, sums = (np.stack(own, axis=-1) for own in zip(*self.subgroups, strict=True))
        error = np.sqrt(self.variance / count)
        return Found(findings, census, (people, sums), self.capped, self.negative, error)


class _Total(NamedTuple):
    sums: dict[str, _Sums]
    dropped: list[Dropped]


def over_draws(
    run: EventRun, count: int, budget: Budget | None, advance: Callable[[int], None]
) -> tuple[Drawn, dict[str, Found]]:
    scenarios = run.scenarios.values()
    drawn.refuse_too_large(run.scenarios, count, each_outcome=6)
    run.check(settled=True)

    def work(number: int) -> tuple[int, dict[str, Found] | Dropped]:
        found: dict[str, Found] = {}
        try:
            for simulation in run.simulations(number):
                found[simulation.setting.scenario.name] = run.found(simulation, advance)
        except ModelError as error:
            scenario = [*scenarios][len(found)]
            cause = str(error).removeprefix(f"{scenario.origin}: ")
            return number, Dropped(number, scenario.name, cause)
        return number, found

    def add(total: _Total, answer: tuple[int, dict[str, Found] | Dropped]) -> int:
        number, draw = answer
        if isinstance(draw, Dropped):
            total.dropped.append(draw)
        else:
            parts = {name: _part(own.findings, number) for name, own in draw.items()}
            drawn.add_extra_costs(budget, parts)
            for name, own in draw.items():
                total.sums[name].add(own, parts[name])
        drawn.refuse_too_many(run.scenarios, total.dropped, count)
        return 0  # each simulation tells its own progress

    empty = _Total({name: _Sums(ScenarioSums(count)) for name in run.scenarios}, [])
    sums, dropped = checkpoints.accumulate(
        work, range(1, count + 1), empty, add, advance, nested=True
    )
    numbers = np.setdiff1d(np.arange(1, count + 1), [own.draw for own in dropped])
    findings = {n: own.common.findings(run.scenarios[n], run.ages[n]) for n, own in sums.items()}
    bounds = drawn.budget_bounds({name: own.common for name, own in sums.items()})
    whole = Drawn(findings, numbers, draw_inputs(scenarios, run.seed, numbers)[1], dropped, bounds)
    return whole, {name: own.mean(findings[name]) for name, own in sums.items()}


def _part(found: Findings, number: int) -> Part:
    people = found.people[..., None][..., : int(number <= drawn.TRACED_DRAWS)]
    accrued = found.accrued[..., None][..., : int(number <= drawn.BANDED_DRAWS)]
    series = drawn.series_of(found.scenario, found.ages, people, accrued)
    per_person, total = found.per_person.value[..., None], found.total.value[..., None]
    return Part(per_person, total, found.people, found.accrued, series)

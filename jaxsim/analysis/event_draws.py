"""Both orders of uncertainty in one run: each draw has its own inputs and its own people."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.analysis import draws
from jaxsim.analysis.budget import Budget
from jaxsim.analysis.draws import Drawn, Dropped, draw_inputs
from jaxsim.analysis.event_census import Census
from jaxsim.analysis.event_run import EventRun, Found
from jaxsim.analysis.findings import Findings
from jaxsim.arrays import Floats
from jaxsim.engines import checkpoints
from jaxsim.errors import ModelError


@dataclass
class _Sums:
    """One scenario over the draws."""

    common: draws.ScenarioSums = field(default_factory=draws.ScenarioSums)
    census: list[Floats] = field(default_factory=list)
    subgroups: list[list[Floats]] = field(default_factory=list)
    variance: Floats = field(default_factory=lambda: np.zeros(()))  # of Monte Carlo error
    capped: int = 0
    negative: dict[str, float] = field(default_factory=dict)

    def add(self, own: Found, series: dict[str, Floats]) -> None:
        found = own.findings
        per_person, total = found.per_person.value[..., None], found.total.value[..., None]
        self.common.add(draws.Part(per_person, total, found.people, found.accrued, series))
        self.census = [a + b for a, b in zip(self.census, own.census, strict=False)] or [
            *own.census
        ]
        self.subgroups.append([part.sum(axis=-1) for part in own.subgroups])
        self.variance = self.variance + found.per_person.columns()["se"] ** 2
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
    each = len(draw_inputs(scenarios, run.seed, np.ones(1, int))[1])
    each += sum(6 * (len(own.timeline.combinations) + 1) * len(own.outcomes) for own in scenarios)
    limits.refuse_above(limits.KEPT_NUMBERS, each * count, "numbers to keep of the draws")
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
            for name, own in draw.items():
                total.sums[name].add(own, _series(name, number, draw, budget))
        draws.refuse_too_many(run.scenarios, total.dropped, count)
        return 0  # each simulation tells its own progress

    empty = _Total({name: _Sums() for name in run.scenarios}, [])
    sums, dropped = checkpoints.accumulate(
        work, range(1, count + 1), empty, add, advance, nested=True
    )
    numbers = np.setdiff1d(np.arange(1, count + 1), [own.draw for own in dropped])
    findings = {n: own.common.findings(run.scenarios[n], run.ages[n]) for n, own in sums.items()}
    tails = {name: own.common.tails.get(draws.BUDGET) for name, own in sums.items()}
    bounds = {name: own.bounds() for name, own in tails.items() if own}
    drawn = Drawn(findings, numbers, draw_inputs(scenarios, run.seed, numbers)[1], dropped, bounds)
    return drawn, {name: own.mean(findings[name]) for name, own in sums.items()}


def _series(
    name: str, number: int, draw: Mapping[str, Found], budget: Budget | None
) -> dict[str, Floats]:
    """What has percentiles over the first draws."""
    found = draw[name].findings
    people = found.people[..., None][..., : int(number <= draws.TRACED_DRAWS)]
    accrued = found.accrued[..., None][..., : int(number <= draws.BANDED_DRAWS)]
    series = draws.series_of(found.scenario, found.ages, people, accrued)
    if number <= draws.BANDED_DRAWS and budget and name in budget.terms.scenarios[1:]:
        reference = budget.terms.reference
        standard = budget.yearly(reference, draw[reference].findings.accrued[..., None])
        series[draws.BUDGET] = budget.yearly(name, accrued) - standard
    return series

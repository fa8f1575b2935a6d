"""The inputs of each draw, and what is kept of the draws, on any engine."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.analysis import prevalence
from jaxsim.analysis.budget import Budget
from jaxsim.analysis.estimate import Estimate, Tails
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.prevalence import Ages
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.random import normal_scores
from jaxsim.errors import ModelError
from jaxsim.model.scenario import Scenario

TRACED_DRAWS = 5_000  # from which the trace's percentiles come
BANDED_DRAWS = 1_000  # and those of outcomes by cycle and of the budget
MOST_DROPPED = 0.01
_ACCRUED, _BUDGET = "accrued_bounds", "budget"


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
        series[_ACCRUED] = np.concatenate([totals, *pooled], axis=1)
    return series


def refuse_too_large(scenarios: Mapping[str, Scenario], count: int, each_outcome: int = 4) -> None:
    """`each_outcome` is how many numbers are kept of it, in each group and draw."""
    sources = {u.identity: u for own in scenarios.values() for u in own.uncertainties}
    each = sum(len(source.labels) for source in sources.values())
    for own in scenarios.values():
        each += each_outcome * (len(own.timeline.combinations) + 1) * len(own.outcomes)
    limits.refuse_above(limits.KEPT_NUMBERS, each * count, "numbers to keep of the draws")


def add_extra_costs(budget: Budget | None, parts: Mapping[str, Part]) -> None:
    """To each rival's series, in the draws that have outcomes by cycle."""
    if budget and any(_ACCRUED in part.series for part in parts.values()):
        reference, *rivals = names = budget.terms.scenarios
        yearly = {name: budget.yearly(name, parts[name].series[_ACCRUED]) for name in names}
        for name in rivals:
            parts[name].series[_BUDGET] = yearly[name] - yearly[reference]


@dataclass
class ScenarioSums:
    count: int  # of the draws to come, at most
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
            **{name: tails.bounds() for name, tails in self.tails.items() if name != _BUDGET},
        )


def budget_bounds(sums: Mapping[str, ScenarioSums]) -> dict[str, Floats]:
    return {name: own.tails[_BUDGET].bounds() for name, own in sums.items() if _BUDGET in own.tails}

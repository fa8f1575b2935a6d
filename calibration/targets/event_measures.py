"""What the event engine, or a microsimulation of patients, says for each target.

As on the other engines, people are counted as each cycle starts, and moves within the cycle.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.targets.definitions import TargetDefinition
from calibration.targets.event_groups import EventGroups
from calibration.targets.sums import ONE, Weights, build_ratios
from calibration.targets.table import SHARES, Targets
from calibration.targets.windows import Coverage
from jaxsim.process.observers import EventCount, Observer, PeopleCount
from jaxsim.toolkit import Floats, locate_errors
from jaxsim.toolkit.models import Scenario
from jaxsim.toolkit.runs import ScenarioResult


class _Count(NamedTuple):
    """One side of a share or a rate. It stands among the amounts where a state otherwise does."""

    definition: TargetDefinition
    is_numerator: bool

    @property
    def is_of_moves(self) -> bool:
        return self.is_numerator and self.definition.measure not in SHARES


class EventMeasures:
    """Of the targets of one scenario. Raises `ModelError` for one that it cannot reach."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        self.scenario, self.groups = scenario, EventGroups(scenario)
        self.coverage = coverage = Coverage(scenario, targets, self.groups.profiles)
        self.counts: list[_Count] = []
        for definition in dict.fromkeys(coverage.definitions):
            with locate_errors(targets.place(coverage.definitions.index(definition))):
                self._add_counts(definition)
        amounts = len(self.counts) + len(scenario.outcomes) + 1
        weights = list(map(self._weigh, coverage.definitions))
        self.sums = coverage.build_sums(len(self.counts))
        self.ratios = build_ratios(coverage.window, weights, amounts)

    def add_counters(self, scenario: Scenario) -> Scenario:
        return replace(scenario, observers=list(map(self._build_observer, self.counts)))

    def sum_amounts(self, result: ScenarioResult) -> Floats:
        """From a run of the scenario with its counters."""
        assert result.observed is not None
        return self.sums.sum_amounts(np, result.observed[..., None], result.accrued[..., None])

    def _build_observer(self, count: _Count) -> Observer:
        definition, is_in = count.definition, self.groups.build_membership
        if count.is_of_moves:
            return EventCount(
                lambda before, after: definition.counts_move(is_in(before), is_in(after))
            )
        side = definition.numerator if count.is_numerator else definition.denominator
        return PeopleCount(lambda person: side(is_in(person)))

    def _add_counts(self, definition: TargetDefinition) -> None:
        if definition.is_outcome:
            return
        names = definition.state, definition.among, definition.destination
        if definition.measure in SHARES:
            definition.check_share(self.groups.enumerate_people(names))
        else:
            definition.check_moves(*self.groups.enumerate_moves(names))
        self.counts.append(_Count(definition, is_numerator=True))
        if definition.measure != "deaths":
            self.counts.append(_Count(definition, is_numerator=False))

    def _weigh(self, definition: TargetDefinition) -> Weights:
        if definition.is_outcome:
            position = list(self.scenario.outcomes).index(definition.measure)
            return {len(self.counts) + position: 1.0}, {ONE: 1.0}
        position = self.counts.index(_Count(definition, is_numerator=True))
        if definition.measure == "deaths":
            return {position: 1.0}, {ONE: 1.0}
        years = 1.0 if definition.measure in SHARES else self.scenario.timeline.cycle_years
        return {position: 1.0}, {position + 1: years}

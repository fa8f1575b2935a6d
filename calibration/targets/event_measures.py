"""What the event engine says for each target.

As on the other engines, people are counted as each cycle starts, and moves within the cycle.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from calibration.targets.definitions import Definition
from calibration.targets.event_groups import EventGroups
from calibration.targets.sums import ONE, Weights, build_ratios
from calibration.targets.table import SHARES, Targets
from calibration.targets.windows import Coverage
from jaxsim.analysis.event_census import census_of
from jaxsim.analysis.event_findings import Sample
from jaxsim.analysis.event_run import EventRun, Found
from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.event.simulation import Simulation
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.tally import Tally, Teller
from jaxsim.errors import located


class _Count(NamedTuple):
    """One side of a share or a rate. It stands among the amounts where a state otherwise does."""

    definition: Definition
    is_numerator: bool

    @property
    def is_of_moves(self) -> bool:
        return self.is_numerator and self.definition.measure not in SHARES


class EventMeasures:
    """Of the targets of one scenario. Raises `ModelError` for one that it cannot reach."""

    def __init__(self, run: EventRun, name: str, joint_states: Sequence[str], targets: Targets):
        self.run, self.scenario, self.targets = run, run.scenarios[name], targets
        self.groups = EventGroups(self.scenario, run.hazards[name], joint_states)
        self.coverage = coverage = Coverage(self.scenario, targets, self.groups.profiles)
        self.counts: list[_Count] = []
        for definition in dict.fromkeys(coverage.definitions):
            with located(targets.place(coverage.definitions.index(definition))):
                self._add_counts(definition)
        amounts = len(self.counts) + len(self.scenario.outcomes) + 1
        weights = list(map(self._weigh, coverage.definitions))
        self.sums = coverage.sums(len(self.counts))
        self.ratios = build_ratios(coverage.window, weights, amounts)

    def predict(
        self, simulation: Simulation, advance: Callable[[int], None]
    ) -> tuple[Floats, list[str]]:
        """Each target's value, and the warnings of the run."""
        scenario, states = self.scenario, len(self.scenario.states.names)
        with located(scenario.origin):
            simulation.teller = _CountingTeller(simulation, self.groups, self.counts)
            tally = simulation.run(advance)
            sample = Sample(simulation.setting, tally._replace(changes=tally.changes[:, :states]))
            findings = sample.findings(self.run.ages[scenario.name], simulation.replications)
        counted = tally.changes[:, states:].cumsum(axis=2)[:, :, simulation.setting.calendar.rows]
        of_moves = np.array([count.is_of_moves for count in self.counts], bool)
        counted[:, of_moves] = np.diff(counted, append=counted[..., -1:])[:, of_moves]
        people = np.moveaxis(counted, 2, 0) * sample.weights[:, None]
        amounts = self.sums.amounts(np, people[..., None], findings.accrued[..., None])
        predicted, defined = self.ratios.of(np, amounts)
        self.targets.refuse_undefined(defined[:, 0], ". More --people may find some")
        capped, negative = int(tally.capped.sum()), simulation.lives.negative
        result = Found(findings, census_of(sample), sample.subgroups(), capped, negative)
        return predicted[:, 0], list(result.doubts())

    def _add_counts(self, definition: Definition) -> None:
        if definition.is_outcome:
            return
        names = definition.state, definition.among, definition.destination
        if definition.measure in SHARES:
            definition.check_share(self.groups.every_person(names))
        else:
            definition.check_moves(*self.groups.every_move(names))
        self.counts.append(_Count(definition, is_numerator=True))
        if definition.measure != "deaths":
            self.counts.append(_Count(definition, is_numerator=False))

    def _weigh(self, definition: Definition) -> Weights:
        if definition.is_outcome:
            position = list(self.scenario.outcomes).index(definition.measure)
            return {len(self.counts) + position: 1.0}, {ONE: 1.0}
        position = self.counts.index(_Count(definition, is_numerator=True))
        if definition.measure == "deaths":
            return {position: 1.0}, {ONE: 1.0}
        years = 1.0 if definition.measure in SHARES else self.scenario.timeline.cycle_years
        return {position: 1.0}, {position + 1: years}


class _CountingTeller(Teller):
    """Its tally has the changes in each count after those in each state."""

    def __init__(self, simulation: Simulation, groups: EventGroups, counts: Sequence[_Count]):
        self.groups, self.counts = groups, counts
        people, replications = simulation.people, simulation.replications
        super().__init__(
            simulation.setting, simulation.hazards, people, replications, is_drawn=False
        )

    def _shapes(self, cohorts: int) -> list[tuple[int, ...]]:
        shapes, position = super()._shapes(cohorts), Tally._fields.index("changes")
        _, states, edges = shapes[position]
        shapes[position] = cohorts, states + len(self.counts), edges
        return shapes

    def add(self, tally: Tally, spells: Spells) -> None:
        super().add(tally, spells)
        groups, block = self.groups, spells.block
        entering, ended = spells.where(spells["is_first"]), spells.where(spells["hazard"] >= 0)
        entry = spells.periods.node(self.setting.calendar.enters[block.cohorts])[entering.local]
        starts_in = groups.membership(groups.before(entering.trait))
        was_in = groups.membership(groups.before(ended.trait))
        is_in = groups.membership(groups.after(ended.trait, ended["hazard"], ended["state_after"]))

        def record(row: int, cohort: Integers, edge: Integers, change: Array) -> None:
            np.add.at(tally.changes[:, row], (cohort, edge), change)

        first = len(self.setting.scenario.states.names)
        for row, count in enumerate(self.counts, start=first):
            definition = count.definition
            if count.is_of_moves:
                change = 1.0 * definition.counts_move(was_in, is_in)
            else:
                side = definition.numerator if count.is_numerator else definition.denominator
                record(row, entering.local, entry, 1.0 * side(starts_in))
                change = 1.0 * side(is_in) - side(was_in)
            record(row, ended.local, ended.last + 1, change)

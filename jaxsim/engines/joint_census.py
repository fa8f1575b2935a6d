"""The census and the subgroups of a process in cycles, from its joint states.

The years lived in a cycle are the mean of the people at its two ends, whatever `time.count` says.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import (
    DEATH,
    FIRST,
    RECURRENT,
    YEARS,
    Census,
    CensusGrid,
    find_margins,
    integrate_over_bins,
)
from jaxsim.engines.protocol import Inputs
from jaxsim.engines.totals import Subgroups, Totals
from jaxsim.formula.scope import Formula, Scope
from jaxsim.location import key_path
from jaxsim.passes.folding import Plan, fold_state_values
from jaxsim.process.events import Event
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import AnyProcess
from jaxsim.process.variables import BIN_POSITIONS, STATE


class _Subgroup(NamedTuple):
    """The key of an auxiliary outcome."""

    attribute: str
    level: int
    outcome: str | None  # None for the number of people


def add_subgroup_outcomes(process: AnyProcess) -> AnyProcess:
    """Count each outcome for each level of each attribute, unless that is too much to hold."""
    if not process.joint:
        return process
    scope, members, added = process.scope, process.joint.members, dict[Hashable, Outcome]()
    people = Outcome(scope.formula(0.0), start=scope.formula(1.0))
    if row := process.timeline.report_row:
        present = dict.fromkeys(process.states.living, scope.formula(f"cycle == {row}"))
        people = replace(people, start=scope.formula(f"cycle > {row}"), each_cycle=present)
    for trait in process.declared.attributes:
        for level, text in enumerate(trait.levels):
            states = {n for n, joint in enumerate(members) if joint.values.get(trait.name) == level}
            select = partial(_select_level, scope, trait.name, text)
            for name, whole in [(None, people), *process.outcomes.items()]:
                start = whole.start
                added[_Subgroup(trait.name, level, name)] = replace(
                    whole,
                    state={s: value for s, value in whole.state.items() if s in states},
                    move={move: value for move, value in whole.move.items() if move[0] in states},
                    each_cycle={s: value for s, value in whole.each_cycle.items() if s in states},
                    start=start and select(start),
                    procedure={key: select(value) for key, value in whole.procedure.items()},
                )
    outcomes = [*process.rewards.values(), *added.values()]
    width = sum(len(o.state) + len(o.move) + len(members) * bool(o.start) for o in outcomes)
    if process.timeline.rows * process.timeline.cohorts * width > limits.CELLS:
        return process
    return replace(process, auxiliary={**process.auxiliary, **added})


def _select_level(scope: Scope, attribute: str, level: str, value: Formula) -> Formula:
    return scope.switch(attribute, {level: value}, value.location)


class JointCensus:
    """For the totals of a plan that counts flows and subgroups."""

    def __init__(self, plan: Plan) -> None:
        self.process = process = plan.process
        assert process.joint
        self.declared = declared = process.declared
        self.grid = CensusGrid(declared, by_cycle=True)
        members = process.joint.members
        values = {
            n: np.array([joint.values.get(n, -1) for joint in members]) for n in declared.sizes
        }
        values[STATE] = np.array([joint.state for joint in members])
        self._margins = find_margins(declared, values) * process.is_living
        held = np.array([process.is_living, *(values[name] == 1 for name in declared.conditions)])
        self._by_state = held[:, None] * self._margins  # [cause, margin, state]
        moves = [plan.layout.moves[number] for number in plan.layout.counted_moves]
        events = [process.moves[move] for move in moves]
        self._by_move = self._classify_moves(
            events + [e for e in process.events if e.timing == "forced"]
        )
        self._recurrences = [e for e in declared.events if e.is_recurrence and e.is_possible]
        formulas = [process.joint.translate(self._guard(e), 0.5) for e in self._recurrences]
        for factor in declared.risk_factors:
            value = declared.scope.formula(factor.name, key_path("risk_factors", factor.name))
            formulas += [process.joint.translate(value, position) for position in BIN_POSITIONS]
        self._evaluate = fold_state_values(process, plan.varying, formulas)

    @property
    def numbers_per_draw(self) -> int:
        """Roughly, with those on the way to the tables."""
        timeline, (causes, margins, states) = self.process.timeline, self._by_state.shape
        cells = len(timeline.combinations) * len(self.grid.years or [0]) * len(self.grid.bands)
        return 16 * (cells * causes * margins + timeline.rows * timeline.cohorts * states)

    def add_to(self, totals: Totals, inputs: Inputs, lives: Integers | None = None) -> Totals:
        """`inputs` has the averages too, and `lives` is the people simulated in each cohort."""
        if self.declared.conditions or self.declared.risk_factors:
            values, error = self._evaluate(inputs), totals.sampling_error
            census = self._count(totals, totals.weight, values)
            simulated = np.full_like(census.simulated, np.nan)
            if lives is not None:
                simulated = self._count(
                    totals, lives[None, :, None].astype(float), values
                ).simulated
                if error:
                    squares = self._count(totals, totals.weight**2 / lives[:, None], values)
                    error = error._replace(census_squares=squares)
            census = census._replace(simulated=simulated)
            totals = totals._replace(census=census, sampling_error=error)
        return self._drop_subgroup_outcomes(totals)

    def sum_subgroups(self, parts: Floats) -> Subgroups | None:
        """From the totals of real people, [outcome, 2, part, draw]."""
        is_subgroup = [isinstance(key, _Subgroup) for key in self.process.rewards]
        if not any(is_subgroup):
            return None
        outcomes = self.process.outcomes.values()
        sums = parts[is_subgroup].reshape(-1, 1 + len(outcomes), *parts.shape[1:])
        # The joint states of the dead have no attributes.
        sums[:, 1:][
            :, [not self.process.is_living[[*o.state, *o.each_cycle]].all() for o in outcomes]
        ] = np.nan
        return Subgroups(sums[:, 0, 0], sums[:, 1:])

    def _drop_subgroup_outcomes(self, totals: Totals) -> Totals:
        kept = slice(sum(not isinstance(key, _Subgroup) for key in self.process.rewards))
        if error := totals.sampling_error:
            replications = None if error.replications is None else error.replications[:, kept]
            error = error._replace(errors=error.errors[:, kept], replications=replications)
        outcomes, accrued = totals.outcomes[:, kept], totals.accrued[:, :, kept]
        return totals._replace(outcomes=outcomes, accrued=accrued, sampling_error=error)

    def _guard(self, recurrence: Event) -> Formula:
        rate = recurrence.formula
        return self.declared.scope.switch(str(recurrence.cause), {1: rate}, rate.location)

    def _classify_moves(self, events: Sequence[Event]) -> Floats:
        """[cause, measure, margin, move]."""
        assert self.process.joint
        conditions, members = self.declared.conditions, self.process.joint.members
        causes = [None, *conditions]
        counted = np.zeros((len(causes), 4, 1, len(events)))
        for number, event in enumerate(events):
            cause, source = causes.index(event.cause), members[event.state or 0]
            is_relapse = event.cause and source.values.get(conditions[event.cause].lost or "")
            counted[cause, RECURRENT if is_relapse else FIRST, 0, number] = event.is_onset
            counted[[0, cause], DEATH, 0, number] = event.to not in self.process.states.living
        return counted * self._margins[:, [event.state or 0 for event in events]]

    def _count(self, totals: Totals, weight: Floats, values: Sequence[Floats]) -> Census:
        timeline, grid, shares = self.process.timeline, self.grid, totals.shares
        weight = (weight * timeline.moving[..., None])[:, :, None]
        years = weight * (shares + np.roll(shares, -1, axis=0)) * (timeline.cycle_years / 2)
        causes, given = [None, *self.declared.conditions], iter(values)
        recurrent = {causes.index(e.cause): years * next(given) for e in self._recurrences}

        def count_conditions(sum_by: Callable[[Floats], Floats]) -> Floats:
            def project(weights: Floats, by_cycle: Floats) -> Floats:
                sums = sum_by(by_cycle.swapaxes(0, 1))
                flat = weights.reshape(-1, weights.shape[-1]) @ sums
                return flat.reshape(*sums.shape[:3], *weights.shape[:-1], sums.shape[-1])

            if totals.flows is None:
                return project(np.zeros((1, 4, 0, years.shape[2])), years)
            counts = project(self._by_move, weight * totals.flows)
            counts[:, :, :, :, YEARS] = project(self._by_state, years)
            for cause, events in recurrent.items():
                counts[:, :, :, cause, RECURRENT] += project(self._margins, events)
            return counts

        risks = [(years * self.process.is_living[:, None]).sum(axis=2)]
        for factor in self.declared.risk_factors:
            means = integrate_over_bins(factor, islice(given, len(BIN_POSITIONS)))
            living = self.process.states.living
            risks += [(years * mean)[:, :, living].sum(axis=2) for mean in means]
        by_band, by_age = map(count_conditions, (grid.sum_by_band, grid.sum_by_age))
        risk_sums = grid.sum_by_band(np.stack(risks, axis=2).swapaxes(0, 1))
        return Census(by_band, by_age, risk_sums, by_band[:, :, :, :, FIRST])

"""Adds spells up by cohort, on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.event.accrual import accrued
from jaxsim.engines.event.crowd import Block
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.tabulation import tabulate
from jaxsim.engines.event.terms import STATE, Hazard, by_clock, is_living, kinds_of, of_living
from jaxsim.engines.event.values import Happenings, Valuer, risk_tables

FIRST, RECURRENT, DEATH = range(3)
_MOST_BATCHES, _FEWEST_BATCHES, _BATCH_CELLS = 256, 16, 2**17


class Tally(NamedTuple):
    """Sums over the people of each cohort. A kind is a combination of attributes, and a sort is a
    kind in a living state. The first of the causes is any, and the others are the conditions.
    The periods are those that count."""

    people: Floats  # [cohort, kind, batch]
    totals: Floats  # [cohort, outcome, undiscounted and discounted, kind, batch]
    accrued: Floats  # [cohort, outcome, period and then the last moment]
    changes: Floats  # [cohort, state, edge of a period, then one more]: in the number there
    years: Floats  # [cohort, cause, sort, period]: alive, and with each condition
    events: Floats  # [cohort, cause, first, recurrent or death, sort, period]
    risks: Floats  # [cohort, for each factor its sum and the years above each cut, period]
    births: Floats  # [cohort, period]
    capped: Floats  # [cohort]: lives stopped at the most events, all booked to one cohort


class Teller:
    """Tallies `people` in each cohort and replication. A draw needs few batches."""

    def __init__(
        self,
        setting: Setting,
        hazards: Sequence[Hazard],
        people: Integers,
        replications: int,
        *,
        is_drawn: bool,
    ) -> None:
        self.setting, self.hazards, scenario = setting, hazards, setting.scenario
        self.people, self.replications, self.kinds = people, replications, kinds_of(scenario)
        fitting = _BATCH_CELLS // (len(people) * math.prod(self.kinds.values()))
        batches = _FEWEST_BATCHES if is_drawn else np.clip(fitting, _FEWEST_BATCHES, _MOST_BATCHES)
        self.batches = -(-int(batches) // replications)  # in each replication
        sizes = map(math.prod, self._shapes(len(people)))
        limits.refuse_above(limits.CELLS, sum(sizes), "cells (cohorts x attributes x results)")
        self.valuers = [Valuer(setting, own, hazards) for own in scenario.outcomes.values()]
        self.risks = [own for f in scenario.health.factors for own in risk_tables(setting, f)]
        fertility = scenario.population.fertility
        cases = by_clock(of_living(scenario, fertility)) if fertility else []
        self.fertility = [tabulate(setting, term, "rate", warm_up=False) for [term] in cases]
        self.is_living = is_living(scenario)
        causes = [None, *scenario.health.conditions]
        self.cause = np.array([causes.index(own.condition) for own in hazards])

    def empty(self, cohorts: int) -> Tally:
        return Tally(*map(np.zeros, self._shapes(cohorts)))

    def add(self, tally: Tally, spells: Spells) -> None:
        """`tally` has the cohorts of their block."""
        found = Happenings.among(spells, self.hazards)
        alive = spells.where(self.is_living[spells[STATE]])
        self._value(tally, found)
        self._count_states(tally, found)
        if tally.years.size:
            self._count_conditions(tally, alive, found)
        if self.risks:
            tally.risks[:, 0] += alive.years(alive.places(alive.local), alive.block.width)
        for number, table in enumerate(self.risks, start=1):
            tally.risks[:, number] += accrued(self.setting, table, alive).by_period
        for table in self.fertility:
            tally.births[:] += accrued(self.setting, table, alive).by_period

    def _shapes(self, cohorts: int) -> list[tuple[int, ...]]:
        scenario, periods = self.setting.scenario, len(self.setting.calendar.counted)
        outcomes, causes = len(scenario.outcomes), len(scenario.health.conditions) + 1
        kinds, states = math.prod(self.kinds.values()), scenario.states
        batches = (kinds, self.batches * self.replications)
        # Only a model with conditions has tables by sort.
        by_sort = (kinds * len(states.living) * (causes > 1), periods)
        risks = sum(len(factor.groups) for factor in scenario.health.factors)
        shapes = [batches, (outcomes, 2, *batches), (outcomes, periods + 1)]
        shapes += [(len(states.names), periods + 2), (causes, *by_sort), (causes, 3, *by_sort)]
        shapes += [(risks + bool(risks), periods), (periods,), ()]
        return [(cohorts, *shape) for shape in shapes]

    def _kind(self, block: Block) -> Integers:
        """[person]."""
        kind = np.zeros_like(block.cohort)
        for name, size in self.kinds.items():
            kind = kind * size + block.fixed[name]
        return kind

    def _value(self, tally: Tally, found: Happenings) -> None:
        block, size, flat = found.spells.block, tally.people[0].size, tally.totals.reshape(-1)
        batch = (
            block.number + 37 * block.cohort
        ) % self.batches  # small cohorts fill different ones
        if self.replications > 1:
            batch += block.number // self.people[block.cohort] * self.batches
        batch += self._kind(block) * tally.people.shape[2]
        local = block.cohort - block.cohorts.start
        _count(tally.people, (local * size + batch).take(found.entering["person"]))
        places = local * tally.totals[0].size + batch
        for number, valuer in enumerate(self.valuers):
            for own, plain, discounted, by_period in valuer.over(found):
                place = places.take(own["person"])
                np.add.at(flat[2 * number * size :], place, plain)
                np.add.at(flat[(2 * number + 1) * size :], place, discounted)
                tally.accrued[:, number, : by_period.shape[1]] += by_period

    def _count_states(self, tally: Tally, found: Happenings) -> None:
        (_, states, edges), entering, moved = tally.changes.shape, found.entering, found.moved
        block = entering.block
        entry = entering.periods.node(self.setting.calendar.enters[block.cohorts])
        for own, state, edge, change in (
            (entering, STATE, entry.take(entering.local), 1.0),
            (moved, STATE, moved.last + 1, -1.0),
            (moved, "state_after", moved.last + 1, 1.0),
        ):
            _count(tally.changes, (own.local * states + own[state]) * edges + edge, change)

    def _count_conditions(self, tally: Tally, alive: Spells, found: Happenings) -> None:
        cohorts, causes, sorts, periods = tally.years.shape
        kind = self._kind(alive.block) * self.is_living.sum()
        among_living = self.is_living.cumsum() - 1

        def sort(spells: Spells) -> Integers:
            return kind.take(spells["person"]) + among_living.take(spells[STATE])

        def count(spells: Spells, cause: Integers | int, what: Integers | int) -> None:
            row = ((spells.local * causes + cause) * 3 + what) * sorts + sort(spells)
            _count(tally.events, row * periods + spells.last)

        group = alive.local * sorts + sort(alive)
        years = alive.years(alive.places(group), cohorts * sorts)
        tally.years[:, 0] += years.reshape(cohorts, sorts, periods)
        for cause, (name, events) in enumerate(found.events.items(), start=1):
            held = alive.where(index := np.flatnonzero(alive.trait(name)))
            years = held.years(held.places(group.take(index)), cohorts * sorts)
            tally.years[:, cause] += years.reshape(cohorts, sorts, periods)
            count(events, cause, np.where(events.trait(name), RECURRENT, FIRST))
        died = found.moved.where(~self.is_living[found.moved["state_after"]])
        count(died, 0, DEATH)
        died = died.where(self.cause.take(died["hazard"]) > 0)
        count(died, self.cause.take(died["hazard"]), DEATH)


def _count(total: Floats, places: Integers, change: float = 1.0) -> None:
    np.add.at(total.reshape(-1), places, change)

"""Adds episodes up by cohort, on the host."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import DEATH, FIRST, RECURRENT, YEARS
from jaxsim.engines.event.accrual import integrate_term
from jaxsim.engines.event.episodes import Episodes
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.people import PeopleBlock
from jaxsim.engines.event.rewards import EventLog, RewardEvaluator, tabulate_risk_factor
from jaxsim.engines.event.tabulation import tabulate
from jaxsim.engines.event.terms import (
    Hazard,
    build_living_term,
    count_attribute_levels,
    split_by_clock,
)
from jaxsim.process.observers import EventCount, add_no_cause, apply_events
from jaxsim.process.variables import STATE

_MOST_BATCHES, _FEWEST_BATCHES, _BATCH_CELLS = 256, 16, 2**17


class EventTally(NamedTuple):
    """Person-time, event counts and outcome totals for each cohort.

    Axes:
        attributes: every combination of attribute levels.
        subgroup: attributes crossed with living states.
        cause, measure and risk: as in a `Census`.
        period: calendar periods, excluding the warm-up.
        edge: of a period, and then one more.
    """

    people: Floats  # [cohort, attributes, batch]
    totals: Floats  # [cohort, outcome, undiscounted and discounted, attributes, batch]
    accrued: Floats  # [cohort, outcome, period and then the last moment]
    changes: Floats  # [cohort, state, edge]: in the number there
    observed: Floats  # [cohort, observer, edge]: likewise
    counts: Floats  # [cohort, cause, measure, subgroup, period]
    risks: Floats  # [cohort, risk, period]
    births: Floats  # [cohort, period]
    capped: Floats  # [cohort]: lives stopped at the most events, all booked to one cohort


class Accumulator:
    """Tallies `people` in each cohort and replication. A draw needs few batches."""

    def __init__(
        self,
        context: DrawContext,
        hazards: Sequence[Hazard],
        people: Integers,
        replications: int,
        *,
        is_drawn: bool,
    ) -> None:
        self.context, self.hazards, process = context, hazards, context.process
        self.people, self.replications, self.attribute_sizes = (
            people,
            replications,
            count_attribute_levels(process),
        )
        fitting = _BATCH_CELLS // (len(people) * math.prod(self.attribute_sizes.values()))
        batches = _FEWEST_BATCHES if is_drawn else np.clip(fitting, _FEWEST_BATCHES, _MOST_BATCHES)
        self.batches = -(-int(batches) // replications)  # in each replication
        sizes = map(math.prod, self._list_shapes(len(people)))
        limits.refuse_above(limits.CELLS, sum(sizes), "cells (cohorts x attributes x results)")
        self.evaluators = [
            RewardEvaluator(context, reward, hazards) for reward in process.rewards.values()
        ]
        self.risks = [
            table for f in process.risk_factors for table in tabulate_risk_factor(context, f)
        ]
        fertility = process.population.fertility
        cases = split_by_clock(build_living_term(process, fertility)) if fertility else []
        self.fertility = [tabulate(context, term, "rate", warm_up=False) for [term] in cases]
        self.is_living = process.is_living
        causes = [None, *process.conditions]
        self.cause = np.array([causes.index(hazard.event.cause) for hazard in hazards])

    def build_empty(self, cohorts: int) -> EventTally:
        return EventTally(*map(np.zeros, self._list_shapes(cohorts)))

    def add(self, tally: EventTally, episodes: Episodes) -> None:
        """`tally` has the cohorts of their block."""
        log = EventLog.classify(episodes, self.hazards)
        alive = episodes.select(self.is_living[episodes[STATE]])
        self._value(tally, log)
        self._count_states(tally, log)
        if tally.observed.size:
            self._observe(tally, log)
        if tally.counts.size:
            self._count_conditions(tally, alive, log)
        if self.risks:
            tally.risks[:, 0] += alive.sum_years(alive.find_places(alive.local), alive.block.width)
        for number, table in enumerate(self.risks, start=1):
            tally.risks[:, number] += integrate_term(self.context, table, alive).by_period
        for table in self.fertility:
            tally.births[:] += integrate_term(self.context, table, alive).by_period

    def _list_shapes(self, cohorts: int) -> list[tuple[int, ...]]:
        process, periods = self.context.process, len(self.context.calendar.counted)
        outcomes, causes = len(process.rewards), len(process.conditions) + 1
        attribute_sizes, states = math.prod(self.attribute_sizes.values()), process.states
        batches = (attribute_sizes, self.batches * self.replications)
        # Only a model with conditions has tables by sort.
        by_subgroup = (attribute_sizes * len(states.living) * (causes > 1), periods)
        risks = sum(len(factor.groups) for factor in process.risk_factors)
        shapes = [batches, (outcomes, 2, *batches), (outcomes, periods + 1)]
        shapes += [(len(states.names), periods + 2), (len(process.observers), periods + 2)]
        shapes += [(causes, 4, *by_subgroup)]
        shapes += [(risks + bool(risks), periods), (periods,), ()]
        return [(cohorts, *shape) for shape in shapes]

    def _index_attributes(self, block: PeopleBlock) -> Integers:
        """[person]."""
        attribute_index = np.zeros_like(block.cohort)
        for name, size in self.attribute_sizes.items():
            attribute_index = attribute_index * size + block.fixed[name]
        return attribute_index

    def _value(self, tally: EventTally, log: EventLog) -> None:
        block, size, flat = log.episodes.block, tally.people[0].size, tally.totals.reshape(-1)
        batch = (
            block.number + 37 * block.cohort
        ) % self.batches  # small cohorts fill different ones
        if self.replications > 1:
            batch += block.number // self.people[block.cohort] * self.batches
        batch += self._index_attributes(block) * tally.people.shape[2]
        local = block.cohort - block.cohorts.start
        _count(tally.people, (local * size + batch).take(log.entering["person"]))
        places = local * tally.totals[0].size + batch
        for number, evaluator in enumerate(self.evaluators):
            for episodes, plain, discounted, by_period in evaluator.evaluate(log):
                place = places.take(episodes["person"])
                np.add.at(flat[2 * number * size :], place, plain)
                np.add.at(flat[(2 * number + 1) * size :], place, discounted)
                tally.accrued[:, number, : by_period.shape[1]] += by_period

    def _count_states(self, tally: EventTally, log: EventLog) -> None:
        (_, states, edges), entering, moved = tally.changes.shape, log.entering, log.moved
        block = entering.block
        entry = entering.periods.find_node(self.context.calendar.enters[block.cohorts])
        for episodes, state, edge, change in (
            (entering, STATE, entry.take(entering.local), 1.0),
            (moved, STATE, moved.last + 1, -1.0),
            (moved, "state_after", moved.last + 1, 1.0),
        ):
            _count(
                tally.changes, (episodes.local * states + episodes[state]) * edges + edge, change
            )

    def _observe(self, tally: EventTally, log: EventLog) -> None:
        process, entering = self.context.process, log.entering
        ended = log.episodes.select(log.episodes["hazard"] >= 0)
        entry = entering.periods.find_node(self.context.calendar.enters[entering.block.cohorts])
        events, before = [hazard.event for hazard in self.hazards], add_no_cause(ended.get_trait)
        after = apply_events(
            before, events, process.conditions, ended["hazard"], ended["state_after"]
        )
        for changes, observer in zip(tally.observed.swapaxes(0, 1), process.observers, strict=True):
            if isinstance(observer, EventCount):
                change = 1.0 * observer.includes(before, after)
            else:
                at_entry = 1.0 * observer.includes(add_no_cause(entering.get_trait))
                np.add.at(changes, (entering.local, entry[entering.local]), at_entry)
                change = 1.0 * observer.includes(after) - observer.includes(before)
            np.add.at(changes, (ended.local, ended.last + 1), change)

    def _count_conditions(self, tally: EventTally, alive: Episodes, log: EventLog) -> None:
        cohorts, causes, measures, subgroups, periods = tally.counts.shape
        attribute_index = self._index_attributes(alive.block) * self.is_living.sum()
        among_living = self.is_living.cumsum() - 1

        def index_subgroup(episodes: Episodes) -> Integers:
            return attribute_index.take(episodes["person"]) + among_living.take(episodes[STATE])

        def count(episodes: Episodes, cause: Integers | int, what: Integers | int) -> None:
            row = (
                (episodes.local * causes + cause) * measures + what
            ) * subgroups + index_subgroup(episodes)
            _count(tally.counts, row * periods + episodes.last)

        group = alive.local * subgroups + index_subgroup(alive)
        years = alive.sum_years(alive.find_places(group), cohorts * subgroups)
        tally.counts[:, 0, YEARS] += years.reshape(cohorts, subgroups, periods)
        for cause, (name, events) in enumerate(log.events.items(), start=1):
            held = alive.select(index := np.flatnonzero(alive.get_trait(name)))
            years = held.sum_years(held.find_places(group.take(index)), cohorts * subgroups)
            tally.counts[:, cause, YEARS] += years.reshape(cohorts, subgroups, periods)
            count(events, cause, np.where(events.get_trait(name), RECURRENT, FIRST))
        died = log.moved.select(~self.is_living[log.moved["state_after"]])
        count(died, 0, DEATH)
        died = died.select(self.cause.take(died["hazard"]) > 0)
        count(died, self.cause.take(died["hazard"]), DEATH)


def _count(total: Floats, places: Integers, change: float = 1.0) -> None:
    np.add.at(total.reshape(-1), places, change)

"""From the sums over simulated people to the totals of the real people that they stand for."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import FIRST, Census, CensusGrid, find_margins
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.rewards import evaluate_at_entry
from jaxsim.engines.event.tally import EventTally
from jaxsim.engines.event.terms import count_attribute_levels
from jaxsim.engines.totals import SamplingError, Subgroups, Totals
from jaxsim.errors import ModelError
from jaxsim.process.observers import EventCount
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE


def evaluate_sizes(context: DrawContext) -> Floats:
    """[cohort]: the people at the start, or the entrants. Births come on top."""
    population, is_entrant = context.process.population, context.process.timeline.first_row > 0
    sizes = evaluate_at_entry(context, population.size, ~is_entrant)
    if population.entrants:
        sizes += evaluate_at_entry(context, population.entrants, is_entrant)
    if not sizes.any():
        raise ModelError("population.size: the size is 0 in every stratum")
    return sizes


def find_birth_shares(context: DrawContext) -> Floats:
    """[cohort]: its share of the births since people last entered."""
    population, timeline = context.process.population, context.process.timeline
    is_born = (timeline.first_row > 0) & bool(population.fertility)
    return is_born * population.birth_share[timeline.stratum] / max(1.0, timeline.cycle_years)


def weigh_tally(
    context: DrawContext, tally: EventTally, replications: int, *, is_drawn: bool
) -> Totals:
    """A draw needs no intervals of its own for its census."""
    process, rows = context.process, context.calendar.rows
    simulated = np.maximum(tally.people.sum(axis=(1, 2)), 1.0)
    sizes, strata = _add_births(context, tally, simulated), len(process.timeline.combinations)
    weights, entrants = sizes / simulated, sizes.reshape(strata, -1).sum(axis=1)
    per_person = 1 / simulated
    if process.timeline.ages:
        per_person = weights / np.where(entrants > 0, entrants, 1.0)[process.timeline.stratum]

    def average(sums: Floats) -> Floats:
        """From [cohort, ...] to [stratum, ...]."""
        means = per_person.reshape(strata, 1, -1) @ sums.reshape(strata, len(sums) // strata, -1)
        return means.reshape(strata, *sums.shape[1:])

    by_batch, share = tally.totals.sum(axis=3), tally.people.sum(axis=1) / simulated[:, None]
    sums = by_batch.sum(axis=-1, keepdims=True)
    spread = np.sqrt(np.maximum(1 - (share**2).sum(axis=-1), 1e-12))[:, None, None, None]
    by_replication = by_batch.reshape(*by_batch.shape[:3], replications, -1).sum(axis=-1)
    counts, observed = (
        np.moveaxis(changes.cumsum(axis=2)[:, :, rows], 2, 0)
        for changes in (tally.changes, tally.observed)
    )
    of_events = np.array([isinstance(o, EventCount) for o in process.observers], bool)
    observed[..., of_events] = np.diff(observed, axis=0, append=observed[-1:])[..., of_events]
    # A row has what accrues in the cycle that it starts.
    accrued = np.moveaxis(np.add.reduceat(average(tally.accrued), rows, axis=2), 2, 0)
    census, squares = _take_census(process, tally, [weights, None if is_drawn else weights**2])
    return Totals(
        shares=(counts / simulated[:, None])[..., None],
        weight=sizes[None, :, None],
        new_entrants=sizes[None, :, None],
        outcomes=average(sums),
        accrued=accrued[..., None],
        total_entrants=entrants[:, None],
        averages={},
        valid=np.ones(1, bool),
        observed=(observed * weights[:, None])[..., None],
        census=census,
        subgroups=_sum_subgroups(process, tally, weights),
        sampling_error=SamplingError(
            average((by_batch - share[:, None, None] * sums) / spread),
            average(by_replication * replications) if replications > 1 else None,
            counts[:, :, process.states.living].sum(axis=2),
            squares,
        ),
    )


def _add_births(context: DrawContext, tally: EventTally, simulated: Floats) -> Floats:
    """[cohort]. The newborn are as many as the simulated people before them have borne."""
    sizes, shares = evaluate_sizes(context), find_birth_shares(context)
    first_row, edges = context.process.timeline.first_row, context.calendar.rows
    entries = np.unique(first_row) if shares.any() else np.zeros(1, int)
    for earlier, row in pairwise(entries):
        born = tally.births[:, edges[earlier] : edges[row]].sum(axis=1)
        sizes += (first_row == row) * shares * (born @ (sizes / simulated))
    return sizes


def _take_census(
    process: Process, tally: EventTally, weightings: Sequence[Floats | None]
) -> list[Census | None]:
    if not (process.conditions or process.risk_factors):
        return [None] * len(weightings)
    grid, living = CensusGrid(process), process.states.living
    values = _list_combinations({**count_attribute_levels(process), STATE: len(living)})
    margins = find_margins(process, values | {STATE: np.array(living)[values[STATE]]}).T
    margins = margins[: tally.counts.shape[3]]  # there are no subgroups without conditions
    counts = np.ascontiguousarray(np.moveaxis(tally.counts, -1, 1))
    simulated = grid.sum_by_band(counts[:, :, :, FIRST]) @ margins

    def count(weights: Floats) -> Census:
        by_band, by_age = (
            add(counts, weights) @ margins for add in (grid.sum_by_band, grid.sum_by_age)
        )
        risks = grid.sum_by_band(tally.risks.swapaxes(1, 2), weights)
        return Census(*(sums[..., None] for sums in (by_band, by_age, risks, simulated)))

    return [None if weights is None else count(weights) for weights in weightings]


def _sum_subgroups(process: Process, tally: EventTally, weights: Floats) -> Subgroups | None:
    if not process.attributes:
        return None
    values = _list_combinations(sizes := count_attribute_levels(process))
    members = np.array(
        [values[name] == n for name, size in sizes.items() for n in range(size)], float
    )
    people, totals = (
        members @ np.tensordot(weights, sums, 1) for sums in (tally.people, tally.totals)
    )
    outcomes = np.moveaxis(totals[: len(process.outcomes)], 2, 0)
    return Subgroups(people[..., None], outcomes[..., None])


def _list_combinations(sizes: Mapping[str, int]) -> dict[str, Integers]:
    return dict(zip(sizes, np.indices(list(sizes.values())).reshape(len(sizes), -1), strict=True))

"""Finds `average()` and the percentiles of survivors by simulating `base` until they settle.

The last pass follows the very people of the run, unless they are very many. In `base` their hazards
then average exactly what the population's do, and the pilot adds no error of its own there.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.event.accrual import integrate_term
from jaxsim.engines.event.episodes import Episodes
from jaxsim.engines.event.evaluation import Averages, DrawContext
from jaxsim.engines.event.paths import PathSimulator
from jaxsim.engines.event.people import PeopleBlock, PopulationSampler
from jaxsim.engines.event.rewards import tabulate_terms
from jaxsim.engines.event.terms import Hazard, split_summands
from jaxsim.errors import ModelError
from jaxsim.parallel import checkpoints
from jaxsim.passes.thresholds import integrate_hazard
from jaxsim.process.variables import STATE

Answer = TypeVar("Answer")

# After a pass that changes averages and percentiles by less than these, one more is enough.
_SETTLED, _SETTLED_RANKS = 0.01, 0.002
_MOST_PASSES = 25
_FEWEST_IN_COHORT, _FEWEST, _MOST = 200, 20_000, 500_000  # the last, for the sake of memory
_STAND_INS = 16


def measure_at_start(context: DrawContext, people: Integers) -> Averages:
    """The averages if nobody ever changed, which need no simulation."""
    if not _is_needed(context):
        return Averages()
    blocks = [
        _hold_unchanged(context, block)
        for block in PopulationSampler(context, 0, 0).draw_blocks(_count_fewest(people))
    ]
    return _measure_averages(context, blocks, strict=True)[0]


def solve_averages(
    context: DrawContext, hazards: Sequence[Hazard], people: Integers, seed: int, draw: int
) -> Averages:
    """From the averages that `context` has."""
    if not _is_needed(context):
        return Averages()
    return _checkpoint_answer(partial(_iterate_averages, context, hazards, people, seed, draw))


def _is_needed(context: DrawContext) -> bool:
    return bool(context.process.scope.averages or context.process.risk_factors)


def _checkpoint_answer(work: Callable[[], Answer]) -> Answer:
    """Its answer goes into checkpoints, in place of all that was saved on the way to it."""

    def add(answers: list[Answer], answer: Answer) -> int:
        answers.append(answer)
        return 0

    return checkpoints.accumulate(lambda _: work(), [0], [], add, lambda _: None, nested=True)[0]


def _iterate_averages(
    context: DrawContext, hazards: Sequence[Hazard], people: Integers, seed: int, draw: int
) -> Averages:
    fewest, sampler = _count_fewest(people), PopulationSampler(context, seed, 0)
    for _ in range(_MOST_PASSES):
        averages, years = _checkpoint_answer(
            partial(_run_pass, sampler, context, hazards, fewest, strict=False)
        )
        change, shift = _measure_changes(context.averages, averages, years)
        context = replace(context, averages=averages)
        if change < _SETTLED and shift < _SETTLED_RANKS:
            break
    else:
        raise ModelError(
            f"the averages of base do not settle: after {_MOST_PASSES} trial runs they still "
            f"change by {max(change, shift):.1%}. Does a rate depend steeply on an average "
            "that it changes?"
        )
    everyone = np.maximum(fewest, np.minimum(people, people * (_MOST / people.sum()))).astype(int)
    return _run_pass(
        PopulationSampler(context, seed, draw), context, hazards, everyone, strict=True
    )[0]


def _count_fewest(people: Integers) -> Integers:
    return (people > 0) * max(_FEWEST_IN_COHORT, _FEWEST // int((people > 0).sum()))


def _hold_unchanged(context: DrawContext, block: PeopleBlock) -> Episodes:
    calendar = context.calendar
    columns: dict[str, Array] = dict.fromkeys(
        ["start", *context.process.clocks], calendar.begins[block.cohort]
    )
    columns |= {"end": calendar.ends[block.cohort], "person": np.arange(len(block.cohort))}
    return Episodes(
        calendar.periods,
        block,
        columns | {STATE: block.state, "condition_bits": block.condition_bits},
    )


def _run_pass(
    sampler: PopulationSampler,
    context: DrawContext,
    hazards: Sequence[Hazard],
    people: Integers,
    *,
    strict: bool,
) -> tuple[Averages, Floats]:
    paths = PathSimulator(sampler, context, hazards, strict=False)
    blocks = paths.collect_episodes(
        people, ["person", "start", "end", STATE, "state_after", "condition_bits", *paths.clocks]
    )
    return _measure_averages(context, blocks + _list_stand_ins(context, blocks), strict=strict)


def _list_stand_ins(context: DrawContext, blocks: Sequence[Episodes]) -> list[Episodes]:
    """The last few of a cohort to die live on, so that no average is over one person or none."""
    calendar, living = context.calendar, context.process.is_living
    finals = [
        episodes.select(
            living[episodes[STATE]]
            & (
                ~living[episodes["state_after"]]
                | (episodes["end"] >= calendar.ends[episodes.cohort])
            )
            & (episodes["end"] >= calendar.enters[episodes.cohort])
        )
        for episodes in blocks
    ]
    cohort = np.concatenate([final.cohort for final in finals])
    end = np.concatenate([final["end"] for final in finals])
    order = np.argsort(cohort * (2 * calendar.ends.max() + 1) - end, kind="stable")
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(cohort[order], cohort[order])
    chosen = np.split(rank < _STAND_INS, np.cumsum([len(final) for final in finals])[:-1])
    lasts = (final.select(is_last) for final, is_last in zip(finals, chosen, strict=True))
    return [
        last.with_columns(start=last["end"], end=calendar.ends[last.cohort])
        for last in lasts
        if len(last)
    ]


def _measure_averages(
    context: DrawContext, blocks: Sequence[Episodes], *, strict: bool
) -> tuple[Averages, Floats]:
    """Each average is worked out with the new values of those inside it. Also the person-years."""
    process, calendar = context.process, context.calendar
    shape = (len(calendar.ends), len(calendar.periods))
    blocks = [episodes.select(process.is_living[episodes[STATE]]) for episodes in blocks]

    def years_by(sizes: dict[str, int]) -> Floats:
        count = max(sizes.values(), default=1)
        years = np.zeros((shape[0], count, shape[1]))
        for episodes in blocks:
            sums = episodes.sum_years(
                episodes.find_places(episodes.local * count + episodes.index_combination(sizes)),
                episodes.block.width * count,
            )
            years[episodes.block.cohorts] += sums.reshape(episodes.block.width, count, -1)
        return years

    years = years_by({})[:, 0]
    whole = np.where(years > 1e-9, years, np.nan)
    ranks: dict[str, Floats] = {}
    for factor in process.risk_factors:
        below = np.pad(years_by({factor.bin: factor.bins}), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
        shares = np.moveaxis(below / whole[:, None], 1, 2)
        ranks[factor.name] = np.where(np.isnan(shares), np.linspace(0, 1, factor.bins + 1), shares)
    values: dict[str, Floats] = {}
    context = replace(context, averages=Averages(values, ranks))
    for name, formula in process.scope.averages.items():
        formula = integrate_hazard(process, formula)
        terms = split_summands(process, dict.fromkeys(process.states.living, formula))
        total = np.zeros(shape)
        for source in tabulate_terms(context, terms, warm_up=True, strict=strict):
            for episodes in blocks:
                total[episodes.block.cohorts] += integrate_term(context, source, episodes).by_period
        values[name] = total / whole
        if (row := process.scope.average_rows.get(name)) is not None:
            age = calendar.periods.middles[:, None] + calendar.start_age
            alike = process.timeline.find_cohorts_at(row, age).T
            in_that_year = values[name][alike, calendar.warm_up + calendar.rows[row]]
            values[name] = np.where(
                (alike < 0) | np.isnan(in_that_year), values[name], in_that_year
            )
    return context.averages, np.nan_to_num(whole)


def _measure_changes(old: Averages, new: Averages, years: Floats) -> tuple[float, float]:
    """The largest of the averages' mean relative changes, and of the percentiles' mean shifts."""
    changes, shifts = [0.0], [0.0]
    for name, values in new.values.items():
        size = np.nansum(np.abs(values) * years)
        changes += [np.nansum(np.abs(values - old.values[name]) * years) / size] if size else []
    for name, ranks in new.ranks.items():
        shifts.append((np.abs(ranks - old.ranks[name]).mean(axis=2) * years).sum() / years.sum())
    return max(changes), max(shifts)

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
from jaxsim.engines import checkpoints
from jaxsim.engines.event.accrual import accrued
from jaxsim.engines.event.crowd import Block, Crowd
from jaxsim.engines.event.lives import Lives
from jaxsim.engines.event.reading import Averages, Setting
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.terms import STATE, Hazard, clocks_of, is_living, summands
from jaxsim.engines.event.values import sources
from jaxsim.errors import ModelError

Answer = TypeVar("Answer")

# After a pass that changes averages and percentiles by less than these, one more is enough.
_SETTLED, _SETTLED_RANKS = 0.01, 0.002
_MOST_PASSES = 25
_FEWEST_IN_COHORT, _FEWEST, _MOST = 200, 20_000, 500_000  # the last, for the sake of memory
_STAND_INS = 16


def at_the_start(setting: Setting, people: Integers) -> Averages:
    """The averages if nobody ever changed, which need no simulation."""
    if not _is_needed(setting):
        return Averages()
    found = [_unchanging(setting, block) for block in Crowd(setting, 0, 0).blocks(_fewest(people))]
    return _measured(setting, found, strict=True)[0]


def settled(
    setting: Setting, hazards: Sequence[Hazard], people: Integers, seed: int, draw: int
) -> Averages:
    """From the averages that `setting` has."""
    if not _is_needed(setting):
        return Averages()
    return _saved(partial(_settled, setting, hazards, people, seed, draw))


def _is_needed(setting: Setting) -> bool:
    return bool(setting.scenario.scope.averages or setting.scenario.health.factors)


def _saved(work: Callable[[], Answer]) -> Answer:
    """Its answer goes into checkpoints, in place of all that was saved on the way to it."""

    def add(answers: list[Answer], answer: Answer) -> int:
        answers.append(answer)
        return 0

    return checkpoints.accumulate(lambda _: work(), [0], [], add, lambda _: None, nested=True)[0]


def _settled(
    setting: Setting, hazards: Sequence[Hazard], people: Integers, seed: int, draw: int
) -> Averages:
    fewest, crowd = _fewest(people), Crowd(setting, seed, 0)
    for _ in range(_MOST_PASSES):
        averages, years = _saved(partial(_pass, crowd, setting, hazards, fewest, strict=False))
        change, shift = _changes(setting.averages, averages, years)
        setting = replace(setting, averages=averages)
        if change < _SETTLED and shift < _SETTLED_RANKS:
            break
    else:
        raise ModelError(
            f"the averages of base do not settle: after {_MOST_PASSES} trial runs they still "
            f"change by {max(change, shift):.1%}. Does a rate depend steeply on an average "
            "that it changes?"
        )
    everyone = np.maximum(fewest, np.minimum(people, people * (_MOST / people.sum()))).astype(int)
    return _pass(Crowd(setting, seed, draw), setting, hazards, everyone, strict=True)[0]


def _fewest(people: Integers) -> Integers:
    return (people > 0) * max(_FEWEST_IN_COHORT, _FEWEST // int((people > 0).sum()))


def _unchanging(setting: Setting, block: Block) -> Spells:
    calendar = setting.calendar
    columns: dict[str, Array] = dict.fromkeys(
        ["start", *clocks_of(setting.scenario)], calendar.begins[block.cohort]
    )
    columns |= {"end": calendar.ends[block.cohort], "person": np.arange(len(block.cohort))}
    return Spells(calendar.periods, block, columns | {STATE: block.state, "held": block.held})


def _pass(
    crowd: Crowd, setting: Setting, hazards: Sequence[Hazard], people: Integers, *, strict: bool
) -> tuple[Averages, Floats]:
    lives = Lives(crowd, setting, hazards, strict=False)
    found = lives.whole(
        people, ["person", "start", "end", STATE, "state_after", "held", *lives.clocks]
    )
    return _measured(setting, found + _stand_ins(setting, found), strict=strict)


def _stand_ins(setting: Setting, found: Sequence[Spells]) -> list[Spells]:
    """The last few of a cohort to die live on, so that no average is over one person or none."""
    calendar, living = setting.calendar, is_living(setting.scenario)
    finals = [
        own.where(
            living[own[STATE]]
            & (~living[own["state_after"]] | (own["end"] >= calendar.ends[own.cohort]))
            & (own["end"] >= calendar.enters[own.cohort])
        )
        for own in found
    ]
    cohort = np.concatenate([own.cohort for own in finals])
    end = np.concatenate([own["end"] for own in finals])
    order = np.argsort(cohort * (2 * calendar.ends.max() + 1) - end, kind="stable")
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(cohort[order], cohort[order])
    chosen = np.split(rank < _STAND_INS, np.cumsum([len(own) for own in finals])[:-1])
    lasts = (own.where(is_last) for own, is_last in zip(finals, chosen, strict=True))
    return [
        own.changed(start=own["end"], end=calendar.ends[own.cohort]) for own in lasts if len(own)
    ]


def _measured(
    setting: Setting, found: Sequence[Spells], *, strict: bool
) -> tuple[Averages, Floats]:
    """Each average is worked out with the new values of those inside it. Also the person-years."""
    scenario, calendar = setting.scenario, setting.calendar
    shape = (len(calendar.ends), len(calendar.periods))
    found = [own.where(is_living(scenario)[own[STATE]]) for own in found]

    def years_by(sizes: dict[str, int]) -> Floats:
        count = max(sizes.values(), default=1)
        years = np.zeros((shape[0], count, shape[1]))
        for own in found:
            sums = own.years(
                own.places(own.local * count + own.combination(sizes)), own.block.width * count
            )
            years[own.block.cohorts] += sums.reshape(own.block.width, count, -1)
        return years

    years = years_by({})[:, 0]
    whole = np.where(years > 1e-9, years, np.nan)
    ranks: dict[str, Floats] = {}
    for factor in scenario.health.factors:
        below = np.pad(years_by({factor.bin: factor.bins}), ((0, 0), (1, 0), (0, 0))).cumsum(axis=1)
        shares = np.moveaxis(below / whole[:, None], 1, 2)
        ranks[factor.name] = np.where(np.isnan(shares), np.linspace(0, 1, factor.bins + 1), shares)
    values: dict[str, Floats] = {}
    setting = replace(setting, averages=Averages(values, ranks))
    for name, formula in scenario.scope.averages.items():
        terms = summands(scenario, dict.fromkeys(scenario.states.living, formula))
        total = np.zeros(shape)
        for source in sources(setting, terms, warm_up=True, strict=strict):
            for own in found:
                total[own.block.cohorts] += accrued(setting, source, own).by_period
        values[name] = total / whole
    return setting.averages, np.nan_to_num(whole)


def _changes(old: Averages, new: Averages, years: Floats) -> tuple[float, float]:
    """The largest of the averages' mean relative changes, and of the percentiles' mean shifts."""
    changes, shifts = [0.0], [0.0]
    for name, values in new.values.items():
        size = np.nansum(np.abs(values) * years)
        changes += [np.nansum(np.abs(values - old.values[name]) * years) / size] if size else []
    for name, ranks in new.ranks.items():
        shifts.append((np.abs(ranks - old.ranks[name]).mean(axis=2) * years).sum() / years.sum())
    return max(changes), max(shifts)

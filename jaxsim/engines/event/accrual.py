"""The integral of a term over spells: for each spell, and for each cohort and period."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.tables import Table
from jaxsim.engines.event.terms import STATE, Term

_GOLDEN = (5**0.5 - 1) / 2


class Accrued(NamedTuple):
    spells: Spells  # those in which the term may be other than 0
    sums: list[Floats]  # over each of them, at each continuous rate of discount
    by_period: Floats  # [cohort of the block, period], undiscounted


def accrued(
    setting: Setting, source: Table | Term, spells: Spells, rates: Sequence[float] = ()
) -> Accrued:
    term = source.term if isinstance(source, Table) else source
    is_covered = np.isin(np.arange(len(term.scenario.states.names)), list(term.formulas))
    # Those who enter as the model ends have a spell of no length, and maybe no row in a table.
    chosen = is_covered.take(spells[STATE]) & (spells["end"] > spells["start"])
    for name, held in term.when.items():
        chosen &= spells.trait(name) == held
    spells = spells.where(chosen)
    if isinstance(source, Table) and not term.clocks:
        return _along_time(source, spells, rates)
    all_rates, width = _with_zero(rates), len(spells.periods)
    sums, by_period = np.zeros((len(rates), len(spells))), np.zeros(spells.block.width * width)
    for spell, pieces in spells.pieces():
        if isinstance(source, Table):
            values = _along_clock(source, pieces, all_rates)
        else:
            values = _sampled(setting, source, pieces, all_rates)
        for total, rate in zip(sums, rates, strict=True):
            total += np.bincount(spell, values[rate], len(spells))
        by_period += np.bincount(pieces.local * width + pieces.first, values[0], len(by_period))
    return Accrued(spells, list(sums), by_period.reshape(-1, width))


def _with_zero(rates: Sequence[float]) -> list[float]:
    return list({0.0, *rates})


def _along_time(table: Table, spells: Spells, rates: Sequence[float]) -> Accrued:
    """Whole periods of each pair of cohort and row that is in use, less what spells lack."""
    lines, own, combinations = table.lines, spells.block.cohorts, table.rows_in_a_line
    pair = spells.local * combinations + spells.combination(table.term.traits)
    is_used = np.bincount(pair, minlength=spells.block.width * combinations) > 0
    cohort, combination = np.divmod(np.flatnonzero(is_used), combinations)
    pair, shift = (is_used.cumsum() - 1).take(pair), lines.shift[own][cohort]
    rows = lines.of_cohort[own][cohort] * combinations + combination
    nodes = table.axis.node(spells.periods.edges + lines.shift[own, None])[cohort]
    first, last = places = spells.places(pair)
    if table.rise is None:  # it is level in each period, so nothing need be looked for
        level = table.mean.take(
            rows[:, None] * len(table.axis) + nodes.clip(0, len(table.axis) - 1)
        )
        by_pair, sums = spells.years(places, len(rows)) * level[:, :-1], []
        early, late = (level.take(first), level.take(last)) if rates else (0.0, 0.0)
        for rate in rates:
            worth = table.remaining(rate)[rows[:, None], nodes] * np.exp(rate * shift)[:, None]
            before, after = spells.discounted_lacks(rate)
            whole = worth.take(first) - worth.ravel()[1:].take(last)
            sums.append(whole - early * before - late * after)
    else:
        remaining, all_rates = table.remaining(0.0)[rows[:, None], nodes], _with_zero(rates)
        row, shift = rows.take(pair), shift.take(pair)
        starts, ends = (
            table.remaining_at(row, spells[name] + shift, all_rates) for name in ("start", "end")
        )
        sums = [(starts[rate] - ends[rate]) * np.exp(rate * shift) for rate in rates]
        lacks = remaining.take(first) - starts[0], ends[0] - remaining.take(last + 1)
        by_pair = spells.summed(places, -np.diff(remaining), lacks)
    by_period = np.zeros((spells.block.width, len(spells.periods)))
    present, firsts = np.unique(cohort, return_index=True)
    by_period[present] = np.add.reduceat(by_pair, firsts)
    return Accrued(spells, sums, by_period)


def _along_clock(table: Table, pieces: Spells, rates: list[float]) -> dict[float, Floats]:
    lines, origin = table.lines, pieces[table.term.clocks[0]]
    row = lines.of_cohort[pieces.cohort] * table.rows_in_a_line
    row += pieces.combination(table.term.traits) * table.periods
    if table.periods > 1:
        row += lines.periods.cell(pieces.periods.middles[pieces.first] + lines.shift[pieces.cohort])
    starts, ends = (table.remaining_at(row, pieces[n] - origin, rates) for n in ("start", "end"))
    return {rate: (starts[rate] - ends[rate]) * np.exp(-rate * origin) for rate in rates}


def _sampled(
    setting: Setting, term: Term, pieces: Spells, rates: list[float]
) -> dict[float, Floats]:
    """For a term too large to tabulate: its mean at two moments that lie evenly over people."""
    years, number = pieces["end"] - pieces["start"], pieces.block.number[pieces["person"]]
    share = ((number + 1) * _GOLDEN + pieces.first * 2**0.5) % 1
    sums = np.zeros((len(rates), len(pieces)))
    for formula, states in term.shared:
        chosen = np.isin(pieces[STATE], states) & (years > 0)
        own, single = pieces.where(chosen), Term(term.scenario, {states[0]: formula})
        for time in (pieces["start"] + share * years, pieces["end"] - share * years):
            values = setting.checked(single, own.moments(time[chosen], single.names))
            sums[:, chosen] += values * np.exp(-np.outer(rates, time[chosen]))
    return dict(zip(rates, sums * years / 2, strict=True))

"""The integral of a term over episodes: for each episode, and for each cohort and period."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.event.episodes import Episodes
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.tables import TermTable
from jaxsim.engines.event.terms import Term
from jaxsim.process.variables import STATE

_GOLDEN = (5**0.5 - 1) / 2


class Accrued(NamedTuple):
    episodes: Episodes  # those in which the term may be other than 0
    sums: list[Floats]  # over each of them, at each continuous rate of discount
    by_period: Floats  # [cohort of the block, period], undiscounted


def integrate_term(
    context: DrawContext, source: TermTable | Term, episodes: Episodes, rates: Sequence[float] = ()
) -> Accrued:
    term = source.term if isinstance(source, TermTable) else source
    is_covered = np.isin(np.arange(len(term.process.states.names)), list(term.formulas))
    # Those who enter as the model ends have an episode of no length, and maybe no row in a table.
    chosen = is_covered.take(episodes[STATE]) & (episodes["end"] > episodes["start"])
    for name, held in term.when.items():
        chosen &= episodes.get_trait(name) == held
    episodes = episodes.select(chosen)
    if isinstance(source, TermTable) and not term.clocks:
        return _integrate_along_time(source, episodes, rates)
    all_rates, width = _include_zero(rates), len(episodes.periods)
    sums, by_period = np.zeros((len(rates), len(episodes))), np.zeros(episodes.block.width * width)
    for episode, pieces in episodes.split_into_pieces():
        if isinstance(source, TermTable):
            values = _integrate_along_clock(source, pieces, all_rates)
        else:
            values = _integrate_by_sampling(context, source, pieces, all_rates)
        for total, rate in zip(sums, rates, strict=True):
            total += np.bincount(episode, values[rate], len(episodes))
        by_period += np.bincount(pieces.local * width + pieces.first, values[0], len(by_period))
    return Accrued(episodes, list(sums), by_period.reshape(-1, width))


def _include_zero(rates: Sequence[float]) -> list[float]:
    return list({0.0, *rates})


def _integrate_along_time(table: TermTable, episodes: Episodes, rates: Sequence[float]) -> Accrued:
    """Whole periods of each pair of cohort and row that is in use, less what episodes lack."""
    lines, cohorts, combinations = table.lines, episodes.block.cohorts, table.rows_in_a_line
    pair = episodes.local * combinations + episodes.index_combination(table.term.traits)
    is_used = np.bincount(pair, minlength=episodes.block.width * combinations) > 0
    cohort, combination = np.divmod(np.flatnonzero(is_used), combinations)
    pair, shift = (is_used.cumsum() - 1).take(pair), lines.shift[cohorts][cohort]
    rows = lines.of_cohort[cohorts][cohort] * combinations + combination
    nodes = table.axis.find_node(episodes.periods.edges + lines.shift[cohorts, None])[cohort]
    first, last = places = episodes.find_places(pair)
    if table.rise is None:  # it is level in each period, so nothing need be looked for
        level = table.mean.take(
            rows[:, None] * len(table.axis) + nodes.clip(0, len(table.axis) - 1)
        )
        by_pair, sums = episodes.sum_years(places, len(rows)) * level[:, :-1], []
        early, late = (level.take(first), level.take(last)) if rates else (0.0, 0.0)
        for rate in rates:
            worth = (
                table.integrate_remaining(rate)[rows[:, None], nodes]
                * np.exp(rate * shift)[:, None]
            )
            before, after = episodes.discount_unobserved_time(rate)
            whole = worth.take(first) - worth.ravel()[1:].take(last)
            sums.append(whole - early * before - late * after)
    else:
        remaining, all_rates = (
            table.integrate_remaining(0.0)[rows[:, None], nodes],
            _include_zero(rates),
        )
        row, shift = rows.take(pair), shift.take(pair)
        starts, ends = (
            table.integrate_remaining_at(row, episodes[name] + shift, all_rates)
            for name in ("start", "end")
        )
        sums = [(starts[rate] - ends[rate]) * np.exp(rate * shift) for rate in rates]
        lacks = remaining.take(first) - starts[0], ends[0] - remaining.take(last + 1)
        by_pair = episodes.sum_by_period(places, -np.diff(remaining), lacks)
    by_period = np.zeros((episodes.block.width, len(episodes.periods)))
    present, firsts = np.unique(cohort, return_index=True)
    by_period[present] = np.add.reduceat(by_pair, firsts)
    return Accrued(episodes, sums, by_period)


def _integrate_along_clock(
    table: TermTable, pieces: Episodes, rates: list[float]
) -> dict[float, Floats]:
    lines, origin = table.lines, pieces[table.term.clocks[0]]
    row = lines.of_cohort[pieces.cohort] * table.rows_in_a_line
    row += pieces.index_combination(table.term.traits) * table.periods
    if table.periods > 1:
        row += lines.periods.find_cell(
            pieces.periods.middles[pieces.first] + lines.shift[pieces.cohort]
        )
    starts, ends = (
        table.integrate_remaining_at(row, pieces[n] - origin, rates) for n in ("start", "end")
    )
    return {rate: (starts[rate] - ends[rate]) * np.exp(-rate * origin) for rate in rates}


def _integrate_by_sampling(
    context: DrawContext, term: Term, pieces: Episodes, rates: list[float]
) -> dict[float, Floats]:
    """For a term too large to tabulate: its mean at two moments that lie evenly over people."""
    years, number = pieces["end"] - pieces["start"], pieces.block.number[pieces["person"]]
    share = ((number + 1) * _GOLDEN + pieces.first * 2**0.5) % 1
    sums = np.zeros((len(rates), len(pieces)))
    for formula, states in term.shared:
        chosen = np.isin(pieces[STATE], states) & (years > 0)
        selected, single = pieces.select(chosen), Term(term.process, {states[0]: formula})
        for time in (pieces["start"] + share * years, pieces["end"] - share * years):
            values = context.evaluate_checked(
                single, selected.build_points(time[chosen], single.names)
            )
            sums[:, chosen] += values * np.exp(-np.outer(rates, time[chosen]))
    return dict(zip(rates, sums * years / 2, strict=True))

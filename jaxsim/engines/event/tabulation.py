"""Tabulates a term along time, as a straight line in each cell of a grid.

A cell holds the term's integral by Simpson's rule, and is halved until the term is nearly straight
in it. So a smooth curve needs few cells, and a jump or a pole is found wherever it lies.
"""

import math
from typing import Literal, TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, Floats
from jaxsim.engines.event.evaluation import DrawContext, EvaluationPoints
from jaxsim.engines.event.tables import Lines, TermTable
from jaxsim.engines.event.terms import Term
from jaxsim.errors import locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.process.calendar import INSTANT, Axis, merge_edges
from jaxsim.process.events import CERTAIN_DEATH
from jaxsim.process.variables import STATE

Kind: TypeAlias = Literal["value", "rate", "rate of death", "probability"]

_BEND, _NEGLIGIBLE = 5e-3, 1e-6  # allowed in a cell: of its own integral, and of the table's
_ASIDE = (3 - 5**0.5) / 2  # a fourth point, since two equal steps put the other three on a line
_MOST_HALVINGS = 50
_CELLS_BY_CYCLE = 2**20  # of a clock's table, past which its later cells start a year wide
_CELLS_AT_ONCE = 2**18
_MOST_NOISE = 0.02  # of negative cumulative hazard in a life, that a simulated average may cause
_DATES = {"time", "year", "cycle"}


def _group_cohorts(context: DrawContext, term: Term, *, warm_up: bool) -> Lines:
    process, calendar, timeline = context.process, context.calendar, context.process.timeline
    from_base = {
        *process.scope.averages,
        *(risk_factor.percentile for risk_factor in process.risk_factors),
    }
    by_cohort = term.names & (from_base | {"_first_cycle", "_last_cycle"})
    of_cohort, shift = np.zeros(timeline.cohorts, int), np.zeros(timeline.cohorts)
    by_age = "age" in term.names and bool(timeline.ages) and not (by_cohort or term.names & _DATES)
    if by_age:
        shift = calendar.start_age
    if by_cohort or ("age" in term.names and not by_age):
        of_cohort = np.arange(timeline.cohorts)
    elif term.names & timeline.strata.keys():
        of_cohort = timeline.stratum
    example = np.unique(of_cohort, return_index=True)[1]
    first = np.minimum.reduceat((calendar.begins if warm_up else calendar.enters) + shift, example)
    last = np.maximum.reduceat(calendar.ends + shift, example)
    edges = calendar.periods.edges
    if by_age:
        per_year = round(1 / calendar.periods.widths[0])
        edges = np.arange(round(last.max() * per_year) + 1) / per_year
    periods = Axis(edges[(edges > first.min() - INSTANT) & (edges < last.max() + INSTANT)])
    is_dated = bool(term.names & {*from_base, *_DATES, "age"})
    born = np.minimum.reduceat(calendar.begins + shift, example)
    return Lines(periods, of_cohort, shift, first, last, born, example, is_dated)


def count_cells(context: DrawContext, term: Term, *, warm_up: bool) -> int:
    """The least that its table could take."""
    grid = _Grid(context, term, "value", warm_up, True)
    return grid.rows * len(grid.axis)


def tabulate(
    context: DrawContext, term: Term, kind: Kind, *, warm_up: bool, strict: bool = True
) -> TermTable:
    """Unless it is `strict`, a wrong value is taken as 0, as it may be while averages settle."""
    grid = _Grid(context, term, kind, warm_up, strict)
    left, right = grid.axis.edges[:-1], grid.axis.edges[1:]
    parts: list[tuple[Floats, Floats, Floats]] = []
    scale = 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        with locate_errors(term.location):
            cells = grid.rows * (len(left) + sum(len(part[0]) for part in parts))
            limits.refuse_above(limits.EVENT_CELLS, cells, "cells (cohorts x traits x times)")
        width = right - left
        # Just inside the cell, since a step at its edge belongs to one side.
        inset = np.minimum(np.maximum(1e-7 * width, 4 * INSTANT), width / 8)
        points = [left + inset, left + _ASIDE * width, left + width / 2, right - inset]
        values = grid.evaluate(np.stack(points), width)
        if len(values) == 1 and not parts:
            return TermTable(term, grid.lines, grid.axis, values[0], None, grid.negative)
        early, aside, middle, late = np.broadcast_to(values, (4, *values.shape[1:]))
        if not halvings:
            is_rate = kind.startswith("rate")
            scale = min(1.0, (middle @ width).max()) if is_rate else np.abs(middle).max()
        bend = early + late - 2 * middle
        on_line = middle + (late - early) * (_ASIDE - 0.5)
        off_line = np.maximum(np.abs(bend), np.abs(aside - on_line))
        is_rough = (off_line > _BEND * np.abs(middle) + _NEGLIGIBLE * scale / width).any(axis=0)
        is_last = is_rough & ((width < 1e-14 * np.abs(right)) | (halvings == _MOST_HALVINGS))
        mean = middle + bend * (~is_last / 6)
        rise = (late - early) * (~is_last * width / (width - 2 * inset))
        again = is_rough & ~is_last
        parts.append((left[~again], mean[:, ~again], rise[:, ~again]))
        if not again.any():
            break
        halfway = (left + width / 2)[again]
        left, right = np.append(left[again], halfway), np.append(halfway, right[again])
    lefts, mean, rise = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
    order = np.argsort(lefts)
    axis = Axis(np.append(lefts[order], grid.axis.edges[-1]))
    mean, rise = mean.take(order, axis=1), rise.take(order, axis=1)
    return TermTable(term, grid.lines, axis, mean, rise, grid.negative)


def tabulate_stepwise(context: DrawContext, term: Term) -> TermTable:
    """The term in the middle of each cell."""
    grid = _Grid(context, term, "value", False, True)
    values = grid.evaluate(grid.axis.middles[None], grid.axis.widths)
    return TermTable(term, grid.lines, grid.axis, values[0], None)


class _Grid:
    """Evaluates a term on the axes [point in a cell, line, state, other traits, period, cell]."""

    def __init__(self, context: DrawContext, term: Term, kind: Kind, warm_up: bool, strict: bool):
        self.context, self.term, self.kind, self.strict = context, term, kind, strict
        self.lines = lines = _group_cohorts(context, term, warm_up=warm_up)
        self.axis, self.negative, self._is_first = lines.periods, 0.0, True
        self.traits = {STATE: 1, **term.traits}
        self.periods = len(lines.periods) if term.clocks and lines.is_dated else 1
        self.rows = len(lines.example) * math.prod(self.traits.values()) * self.periods
        if term.clocks:
            longest = (lines.last - lines.born).max()
            cycle = context.process.timeline.cycle_years
            count = max(64, min(longest / cycle, _CELLS_BY_CYCLE // self.rows))
            early = np.append(2.0 ** -np.arange(1, 8), np.arange(count) * cycle)
            self.axis = merge_edges(np.arange(longest), early[early < longest], np.array([longest]))

    def evaluate(self, points: Floats, width: Floats) -> Floats:
        """[point or 1, row, cell], and 0 where nobody can be."""
        count = len(self.lines.example)
        step = max(1, _CELLS_AT_ONCE * count // (self.rows * points.shape[1]))
        blocks = [
            self._evaluate_block(points, width, slice(n, n + step)) for n in range(0, count, step)
        ]
        self._is_first, most = False, max(map(len, blocks))
        return np.concatenate([np.broadcast_to(b, (most, *b.shape[1:])) for b in blocks], axis=1)

    def _evaluate_block(self, points: Floats, width: Floats, chosen: slice) -> Floats:
        term, lines, axes = self.term, self.lines, len(self.traits) + 4

        def along(values: Array, axis: int) -> Array:
            return np.reshape(
                values, [-1 if number == axis % axes else 1 for number in range(axes)]
            )

        cohort, first, last = (
            along(by_line[chosen], 1) for by_line in (lines.example, lines.first, lines.last)
        )
        x = points.reshape(len(points), *[1] * (axes - 2), -1)
        middle = x[len(x) // 2][None]
        personal = {
            n: along(np.arange(size), 2 + a) for a, (n, size) in enumerate(self.traits.items())
        }
        personal |= {name: np.array(held) for name, held in term.when.items()}
        timed = term.process.condition_clocks.items()
        personal |= {clock: np.zeros(()) for clock, name in timed if term.when.get(name) == 0}
        personal |= {} if term.to is None else {"to": np.array(term.to)}
        needed = (first < middle) & (middle < last)
        if term.clocks:
            personal[term.clocks[0]], since = x, middle - width / 2
            x = middle = (
                along(lines.periods.middles, -2) if self.periods > 1 else (first + last) / 2
            )
            latest = along(lines.periods.edges[1:], -2) if self.periods > 1 else last
            longest = latest - along(lines.born[chosen], 1)
            needed = (first < middle) & (middle < last) & (since < longest - INSTANT)
        shift = lines.shift[cohort] if lines.shift.any() else 0.0
        period = self.context.calendar.periods.find_cell(middle - shift)
        parts = []
        for formula, states in term.shared:
            personal[STATE] = along(np.array(states if STATE in term.traits else states[:1]), 2)
            people = EvaluationPoints(cohort, x - shift, dict(personal), period)
            values = np.where(needed, self.context.evaluate(formula, term.names, people), 0.0)
            parts.append((states, self._validate(formula, people, values, width)))
        shape = (cohort.size, *self.traits.values(), self.periods, points.shape[1])
        block = np.zeros((max(len(values) for _, values in parts), *shape))
        for states, values in parts:
            block[:, :, states if STATE in term.traits else slice(None)] = values
        return block.reshape(len(block), -1, points.shape[1])

    def _validate(
        self, formula: Formula, points: EvaluationPoints, values: Floats, width: Floats
    ) -> Floats:
        lowest, highest = values.min(), values.max()
        least = -np.inf if self.kind == "value" else 0.0
        most = {"probability": 1.0, "rate of death": CERTAIN_DEATH}.get(self.kind, np.inf)
        if np.isfinite(lowest + highest) and least <= lowest and highest <= most:
            return values
        if self.kind == "rate of death":
            values = np.minimum(values, CERTAIN_DEATH)
        wrong = ~np.isfinite(values) | (values < least - 1e-12) | (values > most + 1e-12)
        if self.strict:
            refused = wrong & ~np.isfinite(values) if self._is_noise(values, width) else wrong
            cause = "the probability is {:.13g}, outside 0 to 1"
            cause = cause if self.kind == "probability" else "the rate is {:.6g}, below 0"
            shape = np.broadcast_shapes(values.shape, *map(np.shape, points.personal.values()))
            refused = np.broadcast_to(refused, np.broadcast_shapes(shape, points.time.shape))
            self.context.refuse(formula, self.term.names, points, values, refused, cause)
        return np.clip(np.where(wrong, 0.0, values), least, most)

    def _is_noise(self, values: Floats, width: Floats) -> bool:
        """Whether a rate dips below 0 by so little that a simulated average may be the cause."""
        if self.kind == "probability" or self.term.names.isdisjoint(self.context.averages.values):
            return False
        negative = -np.fmin(values[len(values) // 2], 0.0) @ width
        if self._is_first:
            self.negative += negative.mean() * len(negative) / len(self.lines.example)
        return bool(negative.max() <= _MOST_NOISE)

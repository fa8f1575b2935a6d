"""A term as a straight line in each cell of a grid, and its discounted integrals."""

from dataclasses import dataclass, field

import numpy as np

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.event.terms import Term
from jaxsim.process.calendar import Axis


@dataclass(frozen=True, eq=False)
class Lines:
    """The cohorts of a line share their rows of a table, each at `x = time + shift`."""

    periods: Axis  # along x
    of_cohort: Integers
    shift: Floats  # [cohort]
    first: Floats  # [line]: the x at which someone is first there
    last: Floats
    born: Floats  # [line]: before which no clock starts
    example: Integers  # [line]: one of its cohorts
    is_dated: bool  # whether the term changes with x at all


@dataclass(frozen=True, eq=False)
class TermTable:
    """Rows run over [line, each of the term's traits, period]. There is one period, unless the
    axis is a clock and the term changes with age or date too: it is then read in their middles."""

    term: Term
    lines: Lines
    axis: Axis
    mean: Floats  # [row, cell]
    rise: Floats | None  # likewise, over the cell
    negative: float = 0.0  # cumulative hazard taken as 0, in the mean row
    _remaining: dict[float, Floats] = field(default_factory=dict, init=False)

    @property
    def periods(self) -> int:
        return len(self.lines.periods) if self.term.clocks and self.lines.is_dated else 1

    @property
    def rows_in_a_line(self) -> int:
        return len(self.mean) // len(self.lines.example)

    def integrate_remaining(self, rate: float) -> Floats:
        """[row, edge]: the integral from there on, discounted to x = 0 at a continuous rate.

        Only differences within a row count. So that they keep their digits, a row that grows is
        summed from its start, which takes a constant off it.
        """
        if rate not in self._remaining:
            whole = self._integrate_part(rate, slice(None), self.mean, self.rise, np.ones(1))
            sums = np.zeros((len(whole), len(self.axis) + 1))
            sums[:, :-1] = whole[:, ::-1].cumsum(axis=1)[:, ::-1]
            grows = np.abs(whole) @ (self.axis.middles - self.axis.edges[[0, -1]].mean()) > 0
            sums[grows] = -np.pad(whole[grows].cumsum(axis=1), ((0, 0), (1, 0)))
            self._remaining[rate] = sums
        return self._remaining[rate]

    def integrate_remaining_at(
        self, row: Integers, x: Floats, rates: list[float]
    ) -> dict[float, Floats]:
        cell = self.axis.find_cell(x)
        share = (x - self.axis.edges[cell]) / self.axis.widths[cell]
        flat = row * len(self.axis) + cell
        mean, rise = self.mean.take(flat), None if self.rise is None else self.rise.take(flat)
        return {
            rate: self.integrate_remaining(rate).take(flat + row)
            - self._integrate_part(rate, cell, mean, rise, share)
            for rate in rates
        }

    def _integrate_part(
        self, rate: float, cell: Array, mean: Array, rise: Array, share: Array
    ) -> Floats:
        """The discounted integral over the first `share` of a cell."""
        years = self.axis.widths[cell] * share
        if rate == 0:
            return years * (mean if rise is None else mean + rise * (share - 1) / 2)
        y, first = rate * years, np.exp(-rate * self.axis.edges[:-1])[cell]
        level = -np.expm1(-y) / rate
        if rise is None:
            return first * level * mean
        # The integral of u * exp(-y * u) over 0 to 1, whose closed form cancels near y = 0.
        moment = 1 / 2 - y * (1 / 3 - y * (1 / 8 - y * (1 / 30 - y * (1 / 144 - y / 840))))
        return first * (level * (mean - rise / 2) + rise * share * years * moment)

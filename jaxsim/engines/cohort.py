"""The cohort engine: expected shares in each state, for all cohorts and draws at once.

Arrays are [cohort, state or move, time in state, draw]. Draws come last so that every operation
runs along them, and people move by one flow a transition, so the cost follows the moves that a
model has and not the square of its states.

A cohort is followed as shares that sum to 1, beside a weight: the people that it stands for.
Entrants wait at their starting shares, with no weight, until their first row.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Namespace
from jaxsim.engines.layout import TOLERANCE, Arrays, Layout, Row, Values, start_shares
from jaxsim.engines.sums import least, products_by, sum_by
from jaxsim.formula.program import Evaluation

_IS_DISCOUNTED = np.array([[False], [True]])


class Run(NamedTuple):
    """What an engine finds, for each draw on the last axis."""

    shares: Array  # [row, cohort, state]
    weight: Array  # [row or 1, cohort]: the people for whom a share of 1 stands
    joining: Array  # [row or 1, cohort]: the part of the weight that is new in the row
    outcomes: Array  # [stratum, outcome, undiscounted and discounted], per person
    accrued: Array  # [row, stratum, outcome], undiscounted and per person
    ever: Array  # [stratum]: the people ever in the model
    averages: Mapping[str, Array]  # each [row and cohort, then one NaN]
    valid: Array


class _Carry(NamedTuple):
    shares: Array
    weight: Array
    births: Array  # since people last entered
    ever: Array
    totals: Array
    lowest: Array  # in each cohort, of the numbers that may not be negative


def run_cohort(layout: Layout, arrays: Arrays, inputs: Mapping[str, Array]) -> Run:
    """Pure and differentiable. Each input is [rows, draws]. Needs JAX's 64-bit mode."""
    return _Trace(jnp, layout, jax.tree.map(jnp.asarray, arrays), inputs).run()


def run_once(layout: Layout, arrays: Arrays, inputs: Mapping[str, Array]) -> Run:
    """The same on NumPy, which is through one draw sooner than XLA has compiled."""
    with np.errstate(all="ignore"):
        return _Trace(np, layout, arrays, inputs).run()


def head_count(xp: Namespace, layout: Layout, shares: Array, weight: Array) -> Array:
    """People [row, cohort, state, draw]. Migrants change the living, and not the dead."""
    people = shares * weight[:, :, None]
    if not layout.migration:
        return people
    added = xp.diff(weight, axis=0, prepend=weight[:1]) * (xp.cumsum(weight, axis=0) != weight)
    unmoved = xp.cumsum(shares * added[:, :, None], axis=0)
    return xp.where(layout.is_living[:, None], people, people - unmoved)


class _Trace:
    def __init__(
        self, xp: Namespace, layout: Layout, arrays: Arrays, inputs: Mapping[str, Array]
    ) -> None:
        self.xp, self.layout, self.arrays = xp, layout, arrays
        self.evaluation = evaluation = Evaluation(xp, layout.steps, arrays.constants, inputs)
        self.shape = (len(arrays.first_row), evaluation.draws)
        self.sources, self.targets = layout.sources, layout.targets
        sizes = [evaluation.whole(field)[0, :, 0] for field in (layout.size, layout.entrants)]
        self.size = self.xp.broadcast_to(sum(sizes), self.shape)

    def run(self) -> Run:
        layout, (cohorts, draws) = self.layout, self.shape
        start = start_shares(self.evaluation, layout)
        is_new = (np.arange(layout.times_in_state) == 0)[:, None] * np.ones(draws)
        lowest = self.xp.minimum(
            start.min(axis=(0, 1)), -self.xp.abs(start.sum(axis=1) - 1).max(axis=0)
        )
        held = self.xp.zeros(self.shape) if layout.is_population else self.size
        first = _Carry(
            shares=_without_rounding_below_zero(start)[:, :, None] * is_new[None, None],
            weight=held,
            births=self.xp.zeros(draws),
            ever=held,
            totals=self.xp.zeros((cohorts, layout.outcomes, 2, draws)),
            lowest=self.xp.minimum(lowest[None], self.size),
        )
        last, rows = self._scan(first)
        shares, accrued, averages, weights = rows
        ever, totals = self._by_stratum(last.ever), self._by_stratum(last.totals)
        valid = (last.lowest >= -TOLERANCE).all(axis=0) & self.xp.isfinite(totals).all(
            axis=(0, 1, 2)
        )
        valid &= self.xp.isfinite(ever.sum(axis=0)) & (ever.sum(axis=0) > 0)
        if layout.is_population:
            people = self.xp.where(ever > 0, ever, 1.0)
            totals, accrued = totals / people[:, None, None], accrued / people[None, :, None]
        weight, joining = weights or (self.size[None], self.size[None])
        undefined = self.xp.full((1, draws), self.xp.nan)
        flat = {
            n: self.xp.concatenate([a.reshape(-1, draws), undefined]) for n, a in averages.items()
        }
        return Run(shares, weight, joining, totals, accrued, ever, flat, valid)

    def _scan(self, carry: _Carry) -> tuple[_Carry, Array]:
        if self.xp is jnp:
            return jax.lax.scan(self._cycle, carry, jnp.arange(self.layout.rows))
        rows = []
        for number in range(self.layout.rows):
            carry, found = self._cycle(carry, number)
            rows.append(found)
        return carry, jax.tree.map(lambda *own: np.stack(own), *rows)

    def _cycle(self, carry: _Carry, number: Array) -> tuple[_Carry, tuple[Array, ...]]:
        layout, row, shares = self.layout, Row(self.evaluation, self.arrays, number), carry.shares
        averages = self._averages(shares, row)
        joining = self.xp.asarray(number == 0, float)
        if layout.is_population:
            carry, joining = self._arrivals(carry, row)
        stands_for = carry.weight[:, None] if layout.is_population else 1.0

        staying, cured, now = self._treat(shares, carry.weight, row)
        now += row[layout.years][:, :, 0] * self._valued(shares, layout.state_values, row)
        now *= stands_for
        if layout.start_values:
            new = joining[:, None] if layout.is_population else joining
            now += new * self._valued(shares, layout.start_values, row)
        totals = carry.totals + self._both_ways(now, number)

        following, flows, lowest = self._move(staying, cured, row)
        if layout.move_values:
            moved = stands_for * self._valued(flows, layout.move_values, row)
            totals, now = totals + self._both_ways(moved, number + 1), now + moved
        if layout.is_population and layout.times_in_state > 1:
            waiting = number < self.arrays.first_row
            following = self.xp.where(waiting[:, None, None, None], shares, following)

        lowest = self.xp.minimum(carry.lowest, lowest)
        weights = (carry.weight, joining) if layout.is_population else None
        found = (shares.sum(axis=2), self._by_stratum(now), averages, weights)
        return carry._replace(shares=following, totals=totals, lowest=lowest), found

    def _averages(self, shares: Array, row: Row) -> dict[str, Array]:
        """Where nobody is alive, each living state counts the same."""
        averages = {}
        for name, field in self.layout.averaged:
            living = shares * self.layout.is_living[None, :, None, None]
            anyone = np.zeros(shares.shape[1:3])
            anyone[list(self.layout.living), 0] = 1
            alive = living.sum(axis=(1, 2), keepdims=True)
            living = self.xp.where(alive > 0, living, anyone[..., None])
            mix = living / living.sum(axis=(1, 2), keepdims=True)
            row.late[name] = self.evaluation.apply("*", [mix, row[field]]).sum(
                axis=(1, 2), keepdims=True
            )
            averages[name] = self.xp.broadcast_to(row.late[name][:, 0, 0], self.shape)
        return averages

    def _arrivals(self, carry: _Carry, row: Row) -> tuple[_Carry, Array]:
        """Adds entrants and migrants, who take the residents' mix of states, and counts births."""
        layout, arrays = self.layout, self.arrays
        enters = (arrays.first_row == row.number)[:, None]
        joining = enters * (self.size + arrays.birth_share[:, None] * carry.births[None])
        weight, ever, lowest = carry.weight + joining, carry.ever + joining, carry.lowest
        if layout.migration:
            migrants = row[layout.migration][:, 0, 0]
            alive = carry.shares[:, np.array(layout.living)].sum(axis=(1, 2))
            added = migrants / self.xp.where(migrants == 0, 1.0, alive)
            # Emigrants may empty a cohort to within rounding.
            lowest = self.xp.minimum(lowest, (weight + added) / (weight + 1))
            weight = _without_rounding_below_zero(weight + added)
            joining, ever = joining + self.xp.maximum(added, 0), ever + self.xp.maximum(migrants, 0)
            lowest += 0 * weight  # NaN if migrants join a cohort that has died out
        births = self.xp.where(enters.any(), 0.0, carry.births)
        if layout.fertility:
            fertility = row[layout.fertility]
            births += (weight * (carry.shares * fertility).sum(axis=(1, 2))).sum(axis=0)
            lowest = self.xp.minimum(lowest, least(fertility)) + 0 * births[None]
        return carry._replace(weight=weight, births=births, ever=ever, lowest=lowest), joining

    def _treat(self, shares: Array, weight: Array, row: Row) -> tuple[Array, list[Array], Array]:
        """Those whom no procedure cures, those whom each does, and what the procedures add."""
        cured, worth = [], self.xp.zeros((self.shape[0], self.layout.outcomes, self.shape[1]))
        for treatment in self.layout.treatments:
            treated = shares * row[treatment.demand]
            if treatment.capacity:
                capacity = row[treatment.capacity].max(axis=(0, 1, 2))
                demand = (weight * treated.sum(axis=(1, 2))).sum(axis=0)
                is_enough = capacity >= demand
                admitted = capacity / self.xp.where(is_enough, 1.0, demand)
                treated *= self.xp.where(is_enough, 1.0, admitted)[None, None, None]
            cured.append(treated * row[treatment.success])
            undefined = 0 * cured[-1].sum(axis=(0, 1, 2))
            worth += self._valued(treated, treatment.values, row) + undefined[None, None]
            shares = shares - cured[-1]
        return shares, cured, worth

    def _move(self, shares: Array, cured: list[Array], row: Row) -> tuple[Array, Array, Array]:
        """The next row's shares, the flow along each move, and the lowest probability."""
        layout, sources, targets = self.layout, self.sources, self.targets
        chance = row[layout.probability]
        stay = 1 - sum_by(sources, layout.states, chance)
        lowest = self.xp.minimum(least(chance), least(stay))
        flows = shares[:, sources] * chance
        stayed = shares * _without_rounding_below_zero(stay)
        arrived = self.xp.zeros_like(shares[:, :, :1])
        for treatment, own in zip(layout.treatments, cured, strict=True):
            deaths = own[:, sources] * chance * ~layout.is_living[None, targets, None, None]
            survivors = own.sum(axis=(1, 2)) - deaths.sum(axis=(1, 2))
            is_target = (np.arange(layout.states) == treatment.to)[None, :, None, None]
            arrived += is_target * _without_rounding_below_zero(survivors)[:, None, None]
            flows += deaths
        if cured:
            arrived += sum_by(targets, layout.states, flows.sum(axis=2, keepdims=True))
        else:
            arrived += products_by(targets, layout.states, chance, shares, sources)[:, :, None]
        if layout.times_in_state == 1:
            return stayed + arrived, flows, lowest
        return self.xp.concatenate([arrived, stayed[:, :, :-1]], axis=2), flows, lowest

    def _valued(self, shares: Array, values: Values, row: Row) -> Array:
        """[cohort, outcome, draw]."""
        outcomes = self.layout.outcomes
        return products_by(values.outcomes, outcomes, row[values.field], shares, values.subjects)

    def _both_ways(self, values: Array, number: Array) -> Array:
        """[cohort, outcome, draw] to [cohort, outcome, undiscounted and discounted, draw]."""
        row = Row(self.evaluation, self.arrays, self.xp.minimum(number, self.layout.rows - 1))
        return values[:, :, None] * self.xp.where(_IS_DISCOUNTED, row[self.layout.discount], 1.0)

    def _by_stratum(self, values: Array) -> Array:
        return values.reshape(self.layout.strata, -1, *values.shape[1:]).sum(axis=1)


def _without_rounding_below_zero(share: Array) -> Array:
    """Exits may pass 1 by `TOLERANCE`. The gradient stays that of the share itself."""
    if isinstance(share, np.ndarray):
        return np.maximum(share, 0.0)
    return share - jax.lax.stop_gradient(jnp.minimum(share, 0.0))

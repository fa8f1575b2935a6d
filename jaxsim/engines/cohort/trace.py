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
from jaxsim.engines.cohort.instants import apply_results, find_share_served, force_moves
from jaxsim.engines.cohort.sums import find_least, sum_by, sum_products_by
from jaxsim.engines.totals import Totals
from jaxsim.formula.program import Evaluation
from jaxsim.passes.layout import (
    TOLERANCE,
    Layout,
    PlanArrays,
    RowReader,
    ValueField,
    evaluate_start_shares,
)

_IS_DISCOUNTED = np.array([[False], [True]])


class _Carry(NamedTuple):
    shares: Array
    weight: Array
    births: Array  # since people last entered
    total_entrants: Array
    totals: Array
    lowest: Array  # in each cohort, of the numbers that may not be negative


class CohortKernel:
    def __init__(
        self, xp: Namespace, layout: Layout, arrays: PlanArrays, inputs: Mapping[str, Array]
    ) -> None:
        self.xp, self.layout, self.arrays = xp, layout, arrays
        self.evaluation = evaluation = Evaluation(xp, layout.steps, arrays.constants, inputs)
        self.shape = (len(arrays.first_row), evaluation.draws)
        self.sources, self.targets = layout.sources, layout.targets
        sizes = [evaluation.read_whole(field)[0, :, 0] for field in (layout.size, layout.entrants)]
        self.size = self.xp.broadcast_to(sum(sizes), self.shape)

    def run(self) -> Totals:
        layout, (cohorts, draws) = self.layout, self.shape
        start = evaluate_start_shares(self.evaluation, layout)
        is_new = (np.arange(layout.times_in_state) == 0)[:, None] * np.ones(draws)
        lowest = self.xp.minimum(
            start.min(axis=(0, 1)), -self.xp.abs(start.sum(axis=1) - 1).max(axis=0)
        )
        held = self.xp.zeros(self.shape) if layout.is_population else self.size
        first = _Carry(
            shares=_clear_negative_rounding(start)[:, :, None] * is_new[None, None],
            weight=held,
            births=self.xp.zeros(draws),
            total_entrants=held,
            totals=self.xp.zeros((cohorts, layout.outcomes, 2, draws)),
            lowest=self.xp.minimum(lowest[None], self.size),
        )
        last, rows = self._scan(first)
        shares, accrued, averages, weights, flows = rows
        total_entrants, totals = (
            self._sum_by_stratum(last.total_entrants),
            self._sum_by_stratum(last.totals),
        )
        valid = (last.lowest >= -TOLERANCE).all(axis=0) & self.xp.isfinite(totals).all(
            axis=(0, 1, 2)
        )
        valid &= self.xp.isfinite(total_entrants.sum(axis=0)) & (total_entrants.sum(axis=0) > 0)
        if layout.is_population:
            people = self.xp.where(total_entrants > 0, total_entrants, 1.0)
            totals, accrued = totals / people[:, None, None], accrued / people[None, :, None]
        weight, new_entrants = weights or (self.size[None], self.size[None])
        undefined = self.xp.full((1, draws), self.xp.nan)
        flat = {
            n: self.xp.concatenate([a.reshape(-1, draws), undefined]) for n, a in averages.items()
        }
        run = Totals(
            shares, weight, new_entrants, totals, accrued, total_entrants, flat, valid, flows
        )
        return self._count_from_report_row(run) if layout.report_row else run

    def _count_from_report_row(self, run: Totals) -> Totals:
        """Per person of those who are alive in that row, or come later."""
        xp, row = self.xp, self.layout.report_row
        alive = run.shares[:, :, self.layout.is_living].sum(axis=2) * self.arrays.present[..., None]
        people = run.weight[min(row, len(run.weight) - 1)] * alive[row]
        if self.layout.is_population:
            people += (run.new_entrants * alive)[row + 1 :].sum(axis=0)
        people = self._sum_by_stratum(people)
        scale = run.total_entrants / xp.where(people > 0, people, 1.0)
        return run._replace(
            outcomes=run.outcomes * scale[:, None, None],
            accrued=run.accrued * scale[None, :, None],
            total_entrants=people,
            valid=run.valid & (people.sum(axis=0) > 0),
        )

    def _scan(self, carry: _Carry) -> tuple[_Carry, Array]:
        if self.xp is jnp:
            return jax.lax.scan(self._run_cycle, carry, jnp.arange(self.layout.rows))
        rows = []
        for number in range(self.layout.rows):
            carry, outputs = self._run_cycle(carry, number)
            rows.append(outputs)
        return carry, jax.tree.map(lambda *parts: np.stack(parts), *rows)

    def _run_cycle(self, carry: _Carry, number: Array) -> tuple[_Carry, tuple[Array, ...]]:
        layout, row, shares = (
            self.layout,
            RowReader(self.evaluation, self.arrays, number),
            carry.shares,
        )
        averages, forced = self._compute_averages(shares, row), None
        if layout.forced:
            shares, forced = force_moves(self.xp, shares, layout.forced, row)
            averages, carry = self._compute_averages(shares, row), carry._replace(shares=shares)
        new_entrants = self.xp.asarray(number == 0, float)
        if layout.is_population:
            carry, new_entrants = self._admit_arrivals(carry, row)
        sampling_weight = carry.weight[:, None] if layout.is_population else 1.0

        shares, staying, cured, now = self._treat(shares, carry.weight, row)
        following, flows, lowest = self._move(staying, cured, row)
        now += self._value_row(shares, following, row)
        if layout.forced and layout.forced.values:
            now += self._sum_values(forced, layout.forced.values, row)
        now *= sampling_weight
        if layout.start_values:
            new = new_entrants[:, None] if layout.is_population else new_entrants
            now += new * self._sum_values(carry.shares, layout.start_values, row)
        totals = carry.totals + self._add_discounted(now, number)
        if layout.move_values:
            moved = sampling_weight * self._sum_values(flows, layout.move_values, row)
            totals, now = totals + self._add_discounted(moved, number + 1), now + moved
        if layout.is_population and layout.times_in_state > 1:
            waiting = number < self.arrays.first_row
            following = self.xp.where(waiting[:, None, None, None], shares, following)

        lowest = self.xp.minimum(carry.lowest, lowest)
        weights = (carry.weight, new_entrants) if layout.is_population else None
        counted = None
        if layout.counted_moves:
            counted = flows[:, np.array(layout.counted_moves)].sum(axis=2)
            if forced is not None:
                counted = self.xp.concatenate([counted, forced.sum(axis=2)], axis=1)
        outputs = (shares.sum(axis=2), self._sum_by_stratum(now), averages, weights, counted)
        return carry._replace(shares=following, totals=totals, lowest=lowest), outputs

    def _value_row(self, shares: Array, following: Array, row: RowReader) -> Array:
        layout = self.layout
        yearly = self._sum_values(shares, layout.state_values, row)
        if layout.life_tables:
            ahead = RowReader(self.evaluation, self.arrays, row.number, ahead=1)
            ahead.late = row.late
            is_life_table = np.isin(np.arange(layout.outcomes), layout.life_tables)[None, :, None]
            ending = self._sum_values(following, layout.state_values, ahead)
            yearly += self.xp.where(is_life_table, ending, 0.0)
        values = row[layout.years][:, :, 0] * yearly
        if layout.cycle_values:
            values += self._sum_values(shares, layout.cycle_values, row)
        return values

    def _compute_averages(self, shares: Array, row: RowReader) -> dict[str, Array]:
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

    def _admit_arrivals(self, carry: _Carry, row: RowReader) -> tuple[_Carry, Array]:
        """Adds entrants and migrants, who take the residents' mix of states, and counts births."""
        layout, arrays = self.layout, self.arrays
        enters = (arrays.first_row == row.number)[:, None]
        new_entrants = enters * (self.size + arrays.birth_share[:, None] * carry.births[None])
        weight, total_entrants, lowest = (
            carry.weight + new_entrants,
            carry.total_entrants + new_entrants,
            carry.lowest,
        )
        if layout.migration:
            migrants = row[layout.migration][:, 0, 0]
            alive = carry.shares[:, np.array(layout.living)].sum(axis=(1, 2))
            added = migrants / self.xp.where(migrants == 0, 1.0, alive)
            # Emigrants may empty a cohort to within rounding.
            lowest = self.xp.minimum(lowest, (weight + added) / (weight + 1))
            weight = _clear_negative_rounding(weight + added)
            new_entrants, total_entrants = (
                new_entrants + self.xp.maximum(added, 0),
                total_entrants + self.xp.maximum(migrants, 0),
            )
            lowest += 0 * weight  # NaN if migrants join a cohort that has died out
        births = self.xp.where(enters.any(), 0.0, carry.births)
        if layout.fertility:
            fertility = row[layout.fertility]
            births += (weight * (carry.shares * fertility).sum(axis=(1, 2))).sum(axis=0)
            lowest = self.xp.minimum(lowest, find_least(fertility)) + 0 * births[None]
        return carry._replace(
            weight=weight, births=births, total_entrants=total_entrants, lowest=lowest
        ), new_entrants

    def _treat(
        self, shares: Array, weight: Array, row: RowReader
    ) -> tuple[Array, Array, list[Array], Array]:
        """Everyone, those whom no procedure takes to its state, those whom each does, and what the
        procedures add."""
        cured, rewards = [], self.xp.zeros((self.shape[0], self.layout.outcomes, self.shape[1]))
        staying = shares
        for procedure in self.layout.procedures:
            treated = staying * row[procedure.demand]
            if procedure.capacity:
                capacity = row[procedure.capacity].max(axis=(0, 1, 2))
                priority = row[procedure.priority] if procedure.priority else None
                treated *= find_share_served(self.xp, treated, weight, capacity, priority)
            successes = treated * row[procedure.success]
            undefined = 0 * successes.sum(axis=(0, 1, 2))
            rewards += self._sum_values(treated, procedure.values, row) + undefined[None, None]
            if procedure.targets:
                shares = staying = apply_results(staying, treated, successes, procedure)
            else:
                cured.append(successes)
                staying = staying - successes
        return shares, staying, cured, rewards

    def _move(
        self, shares: Array, cured: list[Array], row: RowReader
    ) -> tuple[Array, Array, Array]:
        """The next row's shares, the flow along each move, and the lowest probability."""
        layout, sources, targets = self.layout, self.sources, self.targets
        probability = row[layout.probability]
        stay = 1 - sum_by(sources, layout.states, probability)
        lowest = self.xp.minimum(find_least(probability), find_least(stay))
        flows = shares[:, sources] * probability
        stayed = shares * _clear_negative_rounding(stay)
        arrived = self.xp.zeros_like(shares[:, :, :1])
        for procedure, successes in zip(layout.procedures, cured, strict=False):
            deaths = (
                successes[:, sources] * probability * ~layout.is_living[None, targets, None, None]
            )
            survivors = successes.sum(axis=(1, 2)) - deaths.sum(axis=(1, 2))
            is_target = (np.arange(layout.states) == procedure.to)[None, :, None, None]
            arrived += is_target * _clear_negative_rounding(survivors)[:, None, None]
            flows += deaths
        if layout.keeps_clock:
            kept = flows * np.array(layout.keeps_clock)[None, :, None, None]
            stayed += sum_by(targets, layout.states, kept)
            arrived += sum_by(targets, layout.states, (flows - kept).sum(axis=2, keepdims=True))
        elif cured:
            arrived += sum_by(targets, layout.states, flows.sum(axis=2, keepdims=True))
        else:
            arrived += sum_products_by(targets, layout.states, probability, shares, sources)[
                :, :, None
            ]
        if layout.times_in_state == 1:
            return stayed + arrived, flows, lowest
        return self.xp.concatenate([arrived, stayed[:, :, :-1]], axis=2), flows, lowest

    def _sum_values(self, shares: Array, values: ValueField, row: RowReader) -> Array:
        """[cohort, outcome, draw]."""
        outcomes = self.layout.outcomes
        return sum_products_by(
            values.outcomes, outcomes, row[values.field], shares, values.subjects
        )

    def _add_discounted(self, values: Array, number: Array) -> Array:
        """[cohort, outcome, draw] to [cohort, outcome, undiscounted and discounted, draw]."""
        row = RowReader(self.evaluation, self.arrays, self.xp.minimum(number, self.layout.rows - 1))
        return values[:, :, None] * self.xp.where(_IS_DISCOUNTED, row[self.layout.discount], 1.0)

    def _sum_by_stratum(self, values: Array) -> Array:
        return values.reshape(self.layout.strata, -1, *values.shape[1:]).sum(axis=1)


def _clear_negative_rounding(share: Array) -> Array:
    """Exits may pass 1 by `TOLERANCE`. The gradient stays that of the share itself."""
    if isinstance(share, np.ndarray):
        return np.maximum(share, 0.0)
    return share - jax.lax.stop_gradient(jnp.minimum(share, 0.0))

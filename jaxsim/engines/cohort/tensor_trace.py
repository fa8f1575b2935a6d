"""The cohort engine for a tensor cohort: all birth cohorts and draws at once, row by row."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxsim.arrays import Array, Namespace
from jaxsim.engines.cohort.instants import find_share_served
from jaxsim.engines.cohort.tensor_factors import FactorReader
from jaxsim.engines.cohort.tensor_plan import Ranking, TensorArrays, TensorLayout
from jaxsim.engines.totals import Subgroups, Totals
from jaxsim.formula.program import Evaluation
from jaxsim.passes.layout import TOLERANCE
from jaxsim.passes.tensor.algebra import Tensor, add_up, combine, multiply
from jaxsim.passes.tensor.dynamics import name_served
from jaxsim.passes.tensor.model import ARRIVING, ENDED, PRESENT, CohortSum, name_offered
from jaxsim.passes.tensor.row import CohortRow, People


class _Carry(NamedTuple):
    """Each has the slots and the draws last."""

    people: tuple[Array, ...]  # those alive, each chain, and the dead of each cause
    weight: Array
    births: Array  # since people last entered
    averages: Mapping[str, Array]


class TensorKernel:
    """`watch` sees the reader of the start and of each row, and then what else the row gave."""

    def __init__(
        self,
        xp: Namespace,
        layout: TensorLayout,
        arrays: TensorArrays,
        inputs: Mapping[str, Array],
        watch: Callable[[FactorReader, Mapping[str, Array]], None] = lambda *_: None,
    ) -> None:
        self.xp, self.layout, self.arrays, self.inputs, self.watch = (
            xp,
            layout,
            arrays,
            inputs,
            watch,
        )
        self.evaluation = Evaluation(
            xp, layout.steps, arrays.constants, {n: x for n, x in inputs.items() if x.ndim == 2}
        )
        self.dynamics, self.sums, self.draws = layout.dynamics, layout.sums, self.evaluation.draws
        fixed, chains = self.dynamics.fixed, self.dynamics.chains
        self._axes = [
            fixed,
            *(chain.axes for chain in chains),
            *[fixed] * len(self.dynamics.deaths),
        ]
        self.slots = arrays.cohort.shape[1]

    def run(self) -> Totals:
        xp, zeros = self.xp, self.xp.zeros((self.slots, self.draws))
        self._start = self._evaluate_start()
        averages = {name: zeros for name, _ in self.sums.averages}
        carry = _Carry(
            tuple(x[..., self.arrays.cohort[0], :] for x in self._start),
            zeros,
            zeros[0],
            averages,
        )
        if xp is jnp:
            run_row = jax.checkpoint(
                self._run_row, prevent_cse=False
            )  # or a gradient would keep every step
            return self._total(jax.lax.scan(run_row, carry, jnp.arange(len(self.arrays.cohort)))[1])
        rows = []
        for number in range(len(self.arrays.cohort)):
            carry, outputs = self._run_row(carry, number)
            rows.append(outputs)
        nothing = jax.tree.map(np.zeros_like, rows[-1])  # for what a run-in does not work out
        return self._total(jax.tree.map(lambda *x: np.stack(x), *(nothing | row for row in rows)))

    def _open(
        self, row: Array, cohort: Array, is_filled: Array, *, is_start: bool = False
    ) -> FactorReader:
        reader = FactorReader(self.layout, self.arrays, self.evaluation, row, cohort, is_filled)
        cell = self.arrays.cell_in_base[row, cohort]
        reader.late |= {
            name: Tensor((), self.inputs[name][cell]) for name in self.layout.given_averages
        }
        for ranking in self.layout.rankings:
            is_given = not (is_start or self.layout.is_base)
            reader.rank(
                ranking,
                self.inputs[ranking.name][:, cell] if is_given else self._space_evenly(ranking),
            )
        return reader

    def _space_evenly(self, ranking: Ranking) -> Array:
        return self.xp.linspace(0, 1, self.dynamics.sizes[ranking.axis] + 1)[:, None, None]

    def _evaluate_start(self) -> tuple[Array, ...]:
        """For every cohort."""
        arrays, dynamics, cohorts = (
            self.arrays,
            self.dynamics,
            self.xp.arange(len(self.arrays.slot)),
        )
        entering, beginning = (
            self._open(row, cohorts, cohorts >= 0, is_start=True)
            for row in (arrays.entry_row, arrays.first_row)
        )
        alive = multiply(
            [
                entering.one,
                *map(entering.read, dynamics.shares),
                *map(beginning.read, dynamics.first_shares),
            ]
        )
        chains = tuple(multiply(map(entering.read, chain.start)) for chain in dynamics.chains)
        self.watch(entering, {})
        self.watch(beginning, {})
        return self._pack(
            People(alive, chains, (entering.zero,) * len(dynamics.deaths)), len(cohorts)
        )

    def _pack(self, people: People, cohorts: int) -> tuple[Array, ...]:
        tensors = zip((people.alive, *people.chains, *people.dead), self._axes, strict=True)
        return tuple(self._fill(tensor, axes, cohorts) for tensor, axes in tensors)

    def _fill(self, tensor: Tensor, axes: Sequence[int] = (), cohorts: int = 0) -> Array:
        shape = (*(self.dynamics.sizes[axis] for axis in axes), cohorts or self.slots, self.draws)
        return self.xp.broadcast_to(tensor.align(tuple(axes)), shape)

    def _sum(self, tensor: Tensor, kept: Sequence[int] = ()) -> Tensor:
        return tensor.sum([axis for axis in tensor.axes if axis not in kept])

    def _run_row(self, carry: _Carry, number: Array) -> tuple[_Carry, dict[str, Array]]:
        xp, layout, arrays, people = self.xp, self.layout, self.arrays, carry.people
        cohort, is_filled = arrays.cohort[number], arrays.is_filled[number]
        is_new = (is_filled & (arrays.first_row[cohort] == number))[:, None]
        if layout.is_staggered and (xp is jnp or is_new.any()):
            pairs = zip(self._start, people, strict=True)
            people = tuple(
                xp.where(is_new.reshape(*[1] * (x.ndim - 2), -1, 1), start[..., cohort, :], x)
                for start, x in pairs
            )
        alive, *rest = map(Tensor, self._axes, people)
        chains = len(self.dynamics.chains)
        reader = self._open(number, cohort, is_filled)
        row = CohortRow(
            self.dynamics, reader, People(alive, tuple(rest[:chains]), tuple(rest[chains:]))
        )
        if layout.is_base and layout.forces_on_averages and self.dynamics.forced:
            self._find_averages(row, reader, ARRIVING, carry.averages)
            row.find_people(PRESENT)
            holding = [x for death in self.dynamics.deaths for term in death.forced for x in term]
            reader.forget([*holding, *(x for _, x in self.dynamics.forced.branches)])
            row.forget_sums()
        averages = (
            self._find_averages(row, reader, PRESENT, carry.averages) if layout.is_base else {}
        )
        weight, new, births, lowest = self._admit_arrivals(
            row, reader, carry._replace(weight=xp.where(is_new, 0.0, carry.weight))
        )
        for procedure in range(len(self.dynamics.offers)):
            self._ration(row, reader, procedure, weight)
        ended = row.find_people(ENDED)
        lowest += 0 * self._fill(self._sum(ended.alive))
        outputs = {
            "weight": weight,
            "new": new,
            "lowest": lowest,
            "averages": averages,
            "shares": self._count_states(row),
        }
        outputs |= (
            {"observed": self._count(row, self.sums.observers)} if self.sums.observers else {}
        )

        def report() -> dict[str, Array]:
            return self._value_rewards(row, reader, weight, new) | self._take_census(row)

        outputs |= self._skip_run_in(report, number >= layout.lead + layout.report_row)
        self.watch(reader, outputs)
        return _Carry(
            self._pack(ended, self.slots), weight, births, {n: averages[n] for n in carry.averages}
        ), outputs

    def _skip_run_in(
        self, report: Callable[[], dict[str, Array]], is_reported: Array
    ) -> dict[str, Array]:
        if self.xp is np:
            return report() if is_reported else {}
        if not self.layout.lead + self.layout.report_row:
            return report()
        traced, shapes = jax.make_jaxpr(report, return_shape=True)()
        outputs = jax.lax.cond(
            is_reported,
            jaxpr_as_fun(traced),
            lambda: list(map(jnp.zeros_like, jax.tree.leaves(shapes))),
        )
        return dict(jax.tree.unflatten(jax.tree.structure(shapes), outputs))

    def _find_averages(
        self, row: CohortRow, reader: FactorReader, moment: str, last: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Where nobody is alive, they stay as they were."""
        xp, alive, found = self.xp, row.find_people(moment).alive, {}
        total = self._sum(alive)
        mix, is_empty = reader.divide(alive, total), self._fill(total) < 1e-150
        for ranking in self.layout.rankings:
            shares = self._fill(self._sum(mix, [ranking.axis]), [ranking.axis])
            below = xp.concatenate([xp.zeros_like(shares[:1]), xp.cumsum(shares, axis=0)])
            found[ranking.name] = xp.where(is_empty[None], self._space_evenly(ranking), below)
            reader.rank(ranking, found[ranking.name])
        for name, terms in self.sums.averages:
            found[name] = xp.where(
                is_empty, last[name], self._fill(self._sum(mix * row.expect(moment, terms)))
            )
            if name not in self.layout.given_averages:
                reader.late[name] = Tensor((), found[name])
        return found

    def _admit_arrivals(
        self, row: CohortRow, reader: FactorReader, carry: _Carry
    ) -> tuple[Array, Array, Array, Array]:
        """The weight, its part that is new, the births, and a number that may not be negative.

        Migrants take the residents' mix.
        """
        xp, arrays, cohort = self.xp, self.arrays, reader.cohort
        enters = (arrays.entry_row[cohort] == reader.row)[:, None] & reader.is_filled.values
        new = enters * (
            self._fill(reader.read(self.sums.size))
            + arrays.birth_share[cohort][:, None] * carry.births[None]
        )
        weight = carry.weight + new
        lowest = xp.where(
            new > 0, self._fill(self._sum(row.find_people(ARRIVING).alive)) - 1 + 1e-9, 0.0
        )  # after a warm-up
        if self.sums.migration is not None:
            migrants = self._fill(reader.read(self.sums.migration))
            added = migrants / xp.where(
                migrants == 0, 1.0, self._fill(self._sum(row.find_people(PRESENT).alive))
            )
            lowest = xp.minimum(lowest, (weight + added) / (weight + 1)) + 0 * added
            weight, new = xp.maximum(weight + added, 0.0), new + xp.maximum(added, 0)
        births = xp.where(enters.any(), 0.0, carry.births) + (
            weight * self._fill(self._sum(row.add_up(self.sums.births)))
        ).sum(axis=0)
        return weight, new, births, lowest + 0 * births[None]

    def _ration(self, row: CohortRow, reader: FactorReader, number: int, weight: Array) -> None:
        offer, moment = self.dynamics.offers[number], name_offered(number)
        if offer.capacity is None:
            return
        axes = () if offer.priority is None else self.dynamics.factor_axes[offer.priority]
        demand = row.find_people(moment).alive * row.expect(
            moment, ((offer.demand,),), set(axes) - set(self.dynamics.fixed)
        )

        def flatten(tensor: Tensor) -> Array:
            return self._fill(tensor, axes).reshape(-1, self.slots, 1, self.draws).swapaxes(0, 1)

        priority = None if offer.priority is None else flatten(reader.read(offer.priority))
        capacity = self._fill(reader.read(offer.capacity)).max(axis=0)
        served = find_share_served(
            self.xp, flatten(self._sum(demand, axes)), weight, capacity, priority
        ).swapaxes(0, 1)
        reader.late[name_served(number)] = Tensor(
            axes, served.reshape(*(self.dynamics.sizes[n] for n in axes), -1, self.draws)
        )

    def _count_states(self, row: CohortRow) -> Array:
        """[state, slot, draw]."""
        parts: list[list[Tensor]] = [[row.arithmetic.zero] for _ in range(self.layout.states)]
        for state, terms in zip(self.layout.living, self.sums.states, strict=True):
            parts[state].append(row.add_up(((PRESENT, terms),)))
        for death, dead in zip(self.dynamics.deaths, row.find_people(PRESENT).dead, strict=True):
            parts[death.state].append(dead)
        return self.xp.stack([self._fill(add_up(map(self._sum, shares))) for shares in parts])

    def _value_rewards(
        self, row: CohortRow, reader: FactorReader, weight: Array, new: Array
    ) -> dict[str, Array]:
        """Each is [reward and then the people who count, undiscounted and discounted, ...]."""
        xp, layout, kept = self.xp, self.layout, self.layout.attributes
        enters = (self.arrays.entry_row[reader.cohort] == reader.row)[
            :, None
        ] & reader.is_filled.values
        scale, joining = (
            Tensor((), x)
            for x in (
                (weight, new)
                if layout.is_population
                else (1.0 * reader.is_filled.values, 1.0 * enters)
            )
        )

        def total(parts: CohortSum, factor: Tensor) -> list[Tensor]:
            return [self._sum(row.add_up(parts), kept) * factor] if parts else []

        values = []
        for sums, (years, discount, next_discount) in zip(
            self.sums.rewards, self.sums.weights, strict=True
        ):
            now = (
                total(sums.yearly + sums.yearly_at_end, scale * reader.read(years))
                + total(sums.now, scale)
                + total(sums.on_entry, joining)
            )
            later, now = total(sums.later, scale), [add_up(now)] if now else []
            discounted = [
                *(x * reader.read(discount) for x in now),
                *(x * reader.read(next_discount) for x in later),
            ]
            values += [add_up(parts or [reader.zero]) for parts in ([*now, *later], discounted)]
        alive, arriving = (
            self._sum(row.find_people(moment).alive, kept) for moment in (PRESENT, ARRIVING)
        )
        counted = combine(xp.where, Tensor((), enters), arriving, alive) * joining
        if layout.report_row:
            since = xp.reshape(reader.row - layout.lead - layout.report_row, (1, 1))
            counted = alive * Tensor(
                (), xp.where(since == 0, scale.values, (since > 0) * joining.values)
            )
        by_level = xp.stack([self._fill(value, kept) for value in (*values, counted, counted)])
        outputs = {"rewards": self._sum_by_margin(by_level, 1)[:, 0]}
        if kept:
            real = (
                by_level
                if layout.is_population
                else by_level * weight.reshape(*[1] * (1 + len(kept)), *weight.shape)
            )
            outputs["subgroups"] = self._sum_by_margin(real, 1)[:, 1:].sum(axis=2)
        return outputs

    def _sum_by_margin(self, values: Array, first: int) -> Array:
        """The axes of the attributes, from `first` on, become one: everyone, then each level."""
        axes = range(first, first + len(self.layout.attributes))
        margins = [values.sum(axis=tuple(n for n in axes if n != axis)) for axis in axes]
        return self.xp.concatenate(
            [self.xp.expand_dims(values.sum(axis=tuple(axes)), first), *margins], axis=first
        )

    def _count(self, row: CohortRow, sums: Sequence[CohortSum], kept: Sequence[int] = ()) -> Array:
        return self.xp.stack(
            [self._fill(self._sum(row.add_up(parts), kept), kept) for parts in sums]
        )

    def _take_census(self, row: CohortRow) -> dict[str, Array]:
        outputs = {"risks": self._count(row, self.sums.risks)} if self.sums.risks else {}
        if census := self.sums.census:
            step = 1 + len(self.layout.living) * (len(self.layout.living) > 1)
            margins = [
                self._sum_by_margin(self._count(row, census[::step], self.layout.attributes), 1)
            ]
            margins += [self._count(row, census[first::step])[:, None] for first in range(1, step)]
            outputs["census"] = self.xp.concatenate(margins, axis=1).reshape(
                -1, self.slots, self.draws
            )
        return outputs

    def _total(self, rows: dict[str, Array]) -> Totals:
        xp, layout, arrays, draws = self.xp, self.layout, self.arrays, self.draws

        def by_cohort(values: Array, first: int = layout.lead) -> Array:
            """From [row, ..., slot, draw] to [row, cohort, ..., draw]."""
            values = xp.moveaxis(values[first:], -2, 1)[:, arrays.slot]
            return xp.where(
                arrays.present[first:].reshape(*values.shape[:2], *[1] * (values.ndim - 2)),
                values,
                0.0,
            )

        rewards = by_cohort(rows["rewards"])
        rewards = rewards.reshape(
            len(rewards), layout.strata, -1, rewards.shape[2] // 2, 2, draws
        ).sum(axis=2)
        totals, weight, new = rewards.sum(axis=0), by_cohort(rows["weight"]), by_cohort(rows["new"])
        counted = xp.where(totals[:, -1, 0] > 0, totals[:, -1, 0], 1.0)
        entrants = totals[:, -1, 0] * (1.0 if layout.is_population else weight[0])
        valid = (rows["lowest"] >= -TOLERANCE).all(axis=(0, 1)) & xp.isfinite(totals).all(
            axis=(0, 1, 2)
        )
        averages = {}
        for name, values in rows["averages"].items():
            flat = xp.moveaxis(by_cohort(values, 0).reshape(-1, *values.shape[1:-2], draws), 0, -2)
            lacking = next(
                (self._space_evenly(r) for r in layout.rankings if r.name == name), xp.nan
            )
            averages[name] = xp.concatenate(
                [flat, xp.broadcast_to(lacking, flat[..., :1, :].shape)], axis=-2
            )
        subgroups = None
        if "subgroups" in rows:
            sums = (
                rows["subgroups"]
                .sum(axis=0)
                .reshape(-1, 2, rows["subgroups"].shape[2], 1, draws)
                .transpose(2, 0, 1, 3, 4)
            )
            subgroups = Subgroups(sums[:, -1, 0], sums[:, :-1])
        counts = [by_cohort(rows[name]) for name in ("census", "risks") if name in rows]
        return Totals(
            shares=by_cohort(rows["shares"]),
            weight=weight if layout.is_population else weight[:1],
            new_entrants=new if layout.is_population else new[:1],
            outcomes=totals[:, :-1] / counted[:, None, None],
            accrued=rewards[:, :, :-1, 0] / counted[None, :, None],
            total_entrants=entrants,
            averages=averages,
            valid=valid & (entrants.sum(axis=0) > 0),
            flows=xp.concatenate(counts, axis=2) if counts else None,
            observed=by_cohort(rows["observed"]) * weight[:, :, None]
            if "observed" in rows
            else None,
            subgroups=subgroups,
        )

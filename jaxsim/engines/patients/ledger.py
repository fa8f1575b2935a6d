"""What one row adds up."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.census import DEATH
from jaxsim.engines.patients.chunk import Chunk, is_among
from jaxsim.engines.patients.lanes import sum_lanes
from jaxsim.engines.patients.people import MoveResult, Patients, PatientView, find_bin
from jaxsim.engines.patients.program import CheckedFormula, PatientHazard, name_level
from jaxsim.process.observers import EventCount, PeopleCount, PersonValues
from jaxsim.process.variables import STATE


class Accounts(NamedTuple):
    """Each person's sums over their life, by the position of the outcome. -1 counts the person."""

    discounted: dict[int, Array]
    undiscounted: dict[int, Array]  # only where subgroups need them


def open_accounts(chunk: Chunk) -> Accounts:
    program, is_wanted = chunk.program, chunk.task.output == "totals"
    discounted = [
        n
        for n, reward in enumerate(program.rewards)
        if reward.discount and (is_wanted or chunk.task.is_detailed)
    ]
    has_subgroups = is_wanted and program.subgroups and chunk.task.takes_census
    undiscounted = range(-1, len(program.rewards)) if has_subgroups else ()
    return Accounts(*(dict.fromkeys(keys, chunk.fill(0)) for keys in (discounted, undiscounted)))


class Ledger:
    """`sums` are over people, until `close` adds them down their lanes. XLA drops the unused."""

    def __init__(self, chunk: Chunk, row: Array, accounts: Accounts) -> None:
        self.chunk, self.program, self.row = chunk, chunk.program, row
        # A sum stays whole while counts are added to it, but a loop cannot change its type.
        program, nothing = (
            self.program,
            chunk.fill(0, None if self.program.is_continuous else jnp.int32),
        )
        self.weight = chunk.read_cell(chunk.draws.weight, row).astype(chunk.real)
        self.is_reported = row >= program.report_row if program.report_row else np.True_
        self.accounts, self.cutoffs = accounts, [jnp.zeros(2, jnp.uint32)] * len(program.treatments)
        self.noisy = [h for h in program.hazards if h.rate[0][1].kind == "rate with an average"]
        self.has_census = chunk.task.takes_census and bool(program.conditions)
        risks = sum(1 + len(factor.cuts) for factor in program.factors)
        sizes = {
            "outcomes": len(program.rewards) + 1,
            "risks": (1 + risks) * chunk.task.takes_census * bool(risks),
            "averages": (1 + len(program.averages))
            * (chunk.task.output == "pilot")
            * program.is_continuous,
            "births": int(bool(program.fertility)),
            "observed": len(program.observers),
            "negative": len(self.noisy),
        }
        self.sums: dict[str, Any] = {name: [nothing] * size for name, size in sizes.items() if size}
        cells = (1 + len(program.conditions)) * 4
        if (
            self.has_census and program.margins
        ):  # which are summed at once, in the margins of the moment
            self.sums["census"] = jnp.zeros(
                (cells * (1 + len(program.margins)), chunk.shape[0], 1), chunk.real
            )
        elif self.has_census:
            self.sums["census"] = [nothing] * cells

    def pack(self) -> Any:
        """For the carry of a loop."""
        return jax.tree.map(lambda x: x, (self.sums, self.accounts))

    def unpack(self, packed: Any) -> None:
        self.sums, self.accounts = jax.tree.map(lambda x: x, packed)

    def close(self, likelihood: Array | None) -> dict[str, Array]:
        """Each is [..., tile, lane]."""
        for name in self.sums.keys() & {"observed", "outcomes"} if likelihood is not None else ():
            self.sums[name] = [likelihood * values for values in self.sums[name]]
        for number, total in self.accounts.undiscounted.items():
            self.accounts.undiscounted[number] = total + self.weight * self.sums["outcomes"][number]
        return {
            name: sum_lanes(sums) if isinstance(sums, list) else sums
            for name, sums in self.sums.items()
        }

    def value_entry(self, people: Patients, is_present: Array) -> None:
        """Of those who are new in the row, who are also counted here."""
        joining = self.chunk.read_cell(self.chunk.draws.joining, self.row).astype(self.chunk.real)
        is_entering = self.chunk.model.cohorts.first_row[self.chunk.cohort] == self.row
        is_new, view = is_present & (joining > 0) & (is_entering | people.is_alive), people.view()
        for number, reward in enumerate(self.program.rewards):
            if reward.start:
                self._add(
                    number,
                    joining * view.read_summed(reward.start, is_new & self.is_reported),
                    view,
                )
        counted = joining * is_new
        if first := self.program.report_row:
            counted = (
                jnp.where(self.row == first, is_present, counted * self.is_reported)
                * people.is_alive
            )
        self.sums["outcomes"][-1] += counted

    def value_procedure(self, view: PatientView, procedure: int, is_treated: Array) -> None:
        for number, reward in enumerate(self.program.rewards):
            if value := dict(reward.procedure).get(procedure):
                self._add(number, view.read_summed(value, is_treated & self.is_reported), view)

    def value_cycle_start(self, view: PatientView, is_moving: Array) -> None:
        for number, reward in enumerate(self.program.rewards):
            if reward.each_cycle:
                self._add(
                    number,
                    view.read_by_state(reward.each_cycle, is_moving & self.is_reported),
                    view,
                )

    def value_time(
        self, view: PatientView, where: Array, years: Array = None, *, is_cycle_end: bool = False
    ) -> None:
        """Without `years`, the row counts by each outcome's rule."""
        for number, reward in enumerate(self.program.rewards):
            if reward.state and (reward.is_life_table or not is_cycle_end):
                span = years
                if years is None:
                    span = view.read_summed(reward.weights, where) * self.program.cycle_years
                is_counted = where & (span != 0) & self.is_reported
                self._add(
                    number,
                    jnp.where(is_counted, span * view.read_by_state(reward.state, is_counted), 0),
                    view,
                )

    def value_moves(self, people: Patients, result: MoveResult, when: PatientView) -> None:
        view, states = people.view(to=result.to), len(self.program.state_codes)
        move, is_moved = people[STATE] * states + result.to, result.moves & self.is_reported
        for number, reward in enumerate(self.program.rewards):
            for moves, value in reward.move:
                is_made = is_moved & is_among(move, [a * states + b for a, b in moves], states**2)
                self._add(number, view.read_summed(value, is_made), when)
            for condition, value in reward.death:
                is_killed = is_moved & (result.cause == condition + 1)
                self._add(number, view.read_summed(value, is_killed), when)

    def value_events(self, view: PatientView, events: Sequence[Array], when: PatientView) -> None:
        for number, reward in enumerate(self.program.rewards):
            for condition, value in reward.event:
                happens = events[condition] & self.is_reported
                amount = view.read_summed(value, happens)
                self._add(number, amount != 0 if reward.is_count else amount, when)

    def add_births(self, view: PatientView, is_alive: Array, years: Array) -> None:
        if self.program.fertility:
            self.sums["births"][0] += years * view.read(self.program.fertility, is_alive)

    def add_averages(self, view: PatientView, is_alive: Array, years: Array) -> None:
        values = [is_alive, *(view.read(formula, is_alive) for formula in self.program.averages)]
        for number, value in enumerate(values if "averages" in self.sums else ()):
            self.sums["averages"][number] += years * value

    def add_risks(self, view: PatientView, is_alive: Array, years: Array) -> None:
        values = [is_alive]
        for factor in self.program.factors if "risks" in self.sums else ():
            value = view.read(factor.value, is_alive)
            values += [value, *(is_alive & (value >= cut) for cut in factor.cuts)]
        for number, value in enumerate(values if "risks" in self.sums else ()):
            self.sums["risks"][number] += years * value

    def add_negative_hazard(self, hazard: PatientHazard, amount: Array) -> None:
        self.sums["negative"][self.noisy.index(hazard)] += amount

    def add_census(self, people: Patients, counts: Mapping[tuple[int, int], Array]) -> None:
        """By cause and measure, in the margins that `people` are in. Time is in half cycles."""
        if not self.has_census:
            return
        chunk, margins, sums = self.chunk, self.program.margins, self.sums["census"]
        values = [counts.get(cell, 0) for cell in np.ndindex(1 + len(self.program.conditions), 4)]
        if not margins:
            self.sums["census"] = list(map(operator.add, sums, values))
            return
        members = [
            1,
            *(people[n if n == STATE else name_level(n)] == level for n, level in margins),
        ]
        is_in = jnp.stack(list(map(chunk.fill, members)))
        by_margin = jnp.einsum(
            "qtdl,mtdl->qmt", jnp.stack(list(map(chunk.fill, values))), is_in, precision="highest"
        )
        self.sums["census"] += by_margin.reshape(sums.shape)

    def count_people(self, people: Patients, is_present: Array) -> None:
        for number, (observer, value) in enumerate(self.program.observers):
            if isinstance(observer, PeopleCount):
                is_counted = is_present & observer.includes(_read_levels(people))
                self._observe(number, value, people, is_counted)

    def count_changes(
        self, before: Patients, after: Patients, where: Array, *, is_forced: bool = True
    ) -> None:
        """For the observers. A forced death is added to the census too."""
        for number, (observer, value) in enumerate(self.program.observers):
            if isinstance(observer, EventCount):
                is_counted = where & observer.includes(*map(_read_levels, (before, after)))
                self._observe(number, value, before, is_counted)
        if is_forced and any(move.to not in self.program.living for move in self.program.forced):
            self.add_census(before, {(0, DEATH): where & ~after.is_alive})

    def _observe(
        self, number: int, value: CheckedFormula | None, people: Patients, where: Array
    ) -> None:
        self.sums["observed"][number] += (
            people.view().read_summed(value, where & people.is_alive) if value else where
        )

    def _add(self, number: int, value: Array, when: PatientView) -> None:
        """`when` is the moment to which it is discounted."""
        self.sums["outcomes"][number] += value
        if number in self.accounts.discounted and (
            discount := self.program.rewards[number].discount
        ):
            factor = when.read_summed(discount, value != 0)
            self.accounts.discounted[number] += self.weight * factor * value


def _read_levels(people: Patients) -> PersonValues:
    values = dict(people.values)
    for factor in people.program.factors:
        values[factor.bin] = find_bin(people, factor)
    return lambda name: values[name_level(name) if name_level(name) in values else name]

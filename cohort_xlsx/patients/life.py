"""A patient's life in a scenario, step for step as `jaxsim.engines.patients` runs it in cycles."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from cohort_xlsx.cells.expression import ONE, ZERO, Expr, as_number, choose, wrap_operand
from cohort_xlsx.patients.person import TIME, LifePage, Person, both, describe, read_previous
from cohort_xlsx.patients.racing import MOVE, Firing, race, settle_moves
from cohort_xlsx.translate.operators import compare
from jaxsim.process.variables import STATE
from jaxsim.toolkit.patients import (
    NumberStart,
    Reward,
    SetMove,
    name_offer_luck,
    name_place,
    name_start_choice,
)

ARRIVING, ENTRY, PROCEDURE, FORCED, ENDED = (
    "As the row begins",
    "On entry",
    "Procedure",
    "Forced moves",
    "As the cycle ends",
)


class Life:
    """`history` is what the engine keeps of each row, and `values` each outcome's gain in it."""

    def __init__(self, page: LifePage) -> None:
        self.page, self.program, keep = page, page.program, page.keep
        self.values: dict[str, list[tuple[Expr, Expr]]] = defaultdict(
            list
        )  # each with its discount
        self.is_present = keep(
            TIME, "Is in the model", compare(page.cycle, "<=", page.fixed["_last row"])
        )
        self.is_moving = keep(
            TIME,
            "A cycle starts",
            both(self.is_present, compare(page.cycle, "<", page.fixed["_last_cycle"])),
        )
        self.is_reported = (
            as_number(compare(page.cycle, ">=", self.program.report_row))
            if self.program.report_row
            else ONE
        )
        self._now, self._next = Person(page, {}), Person(page, {}, "a cycle on", ahead=1)
        starts = self._write_start()
        carried = {
            name: page.add_column(ARRIVING, describe(name), always=True)
            for name in self._list_carried(starts)
        }
        person = self._force(Person(page, starts | carried))
        self.history = {STATE: choose(self.is_present, person[STATE], 0)}
        self._add(lambda r: r.start and person.read(r.start, compare(page.cycle, "==", 0)))
        self.is_at_risk = keep(
            TIME, "Starts it alive", both(self.is_moving, person.is_in(self.program.living))
        )
        person, destination = self._offer_procedures(person)
        self.history |= {
            name: person[name]
            for name in (*self.program.shown, *(c.name for c in self.program.conditions))
        }
        self.history |= {
            f.name: person.read(f.value, self.is_present) for f in self.program.factors
        }
        self._add(lambda reward: person.read_by_state(reward.each_cycle, self.is_moving))
        self._add(lambda reward: self._value_time(person, reward, self.is_present))
        ended = self._live_cycle(person, destination)
        self._add(
            lambda reward: (
                self._value_time(ended, reward, self.is_moving) if reward.is_life_table else None
            )
        )
        for name, block in carried.items():
            block.define(starts[name], page.first_row).define(read_previous(ended[name]))

    def _write_start(self) -> dict[str, Expr]:
        page, values = self.page, dict.fromkeys([clock for clock, _ in self.program.clocks], ZERO)
        counts = {condition.name: condition.event_count for condition in self.program.conditions}
        for start in self.program.starts:
            person = Person(page, values, "on entry", is_entering=True)
            if isinstance(start, NumberStart):
                value = person.read(start.value)
            else:
                levels = page.scenario.variables[start.name].levels
                read = (
                    (lambda n, x=levels: wrap_operand(x[n]))
                    if levels
                    else (lambda n, s=start: wrap_operand(n + (s.name == STATE)))
                )
                total, cases = ZERO, []
                for number, share in start.shares:
                    total = person.shorten(
                        total + person.read(share, state=number if start.name == STATE else None)
                    )
                    cases += [
                        (
                            compare(page.read_on_entry(name_start_choice(start.name)), "<", total),
                            read(number),
                        )
                    ] * (total != ZERO)
                value = person.choose_first_true(
                    cases, read(start.shares[-1][0] if start.rest is None else start.rest)
                )
            value = page.keep(ENTRY, describe(start.name), value)
            values |= dict.fromkeys(filter(None, [start.name, counts.get(start.name)]), value)
        return values

    def _list_carried(self, starts: dict[str, Expr]) -> list[str]:
        """The variables that may change in a life."""
        variables, program = self.page.scenario.variables, self.program
        changed = {name for name, _, _ in program.updates} | {
            name for t in program.treatments for name, _ in t.sets
        }
        fixed = {
            *self.page.scenario.numbers,
            *(n for n, v in variables.items() if v.kind in ("attribute", "uptake")),
        }
        return sorted(
            (name for name in starts if name in changed or name not in fixed),
            key=lambda name: name != STATE,
        )

    def _add(self, value: Callable[[Reward], Expr | None], *, is_later: bool = False) -> None:
        when = self._next if is_later else self._now
        for name, reward in zip(self.page.scenario.outcomes, self.program.rewards, strict=False):
            if (amount := value(reward) or ZERO) != ZERO:
                factor = (
                    self.page.keep(
                        f"Outcome: {name}",
                        "Discount factor" + ", a cycle on" * is_later,
                        when.read(reward.discount),
                    )
                    if reward.discount
                    else ONE
                )
                self.values[name].append((choose(self.is_reported, amount, 0), factor))

    def _value_time(self, person: Person, reward: Reward, where: Expr) -> Expr:
        years = self.page.keep(
            TIME,
            "Years that the row counts for",
            person.read(reward.weights, where) * self.program.cycle_years,
        )
        return (
            years * person.read_by_state(reward.state, compare(years, "!=", 0))
            if reward.state
            else ZERO
        )

    def _value_moves(self, person: Person, reward: Reward, is_moved: Expr, to: Expr) -> Expr:
        made = ((a, b, value) for moves, value in reward.move for a, b in moves)
        return person.add_up(
            [
                person.read(x, both(is_moved, person.is_in([a]), person.is_in([b], to)), a, b)
                for a, b, x in made
            ]
        )

    def _find_set_moves(self, person: Person, moves: Sequence[SetMove], where: Expr) -> Expr:
        tests = [
            compare(person.read(holds, both(where, person.is_in([state])), state, to), "==", 1)
            for state, to, holds in moves
        ]
        return person.choose_first_true(
            [(test, wrap_operand(move.to + 1)) for test, move in zip(tests, moves, strict=True)],
            person[STATE],
        )

    def _force(self, person: Person) -> Person:
        if not self.program.forced:
            return person
        to = self.page.keep(
            FORCED,
            "State that they lead to",
            self._find_set_moves(person, self.program.forced, self.is_present),
        )
        is_moved = self.page.keep(FORCED, "Is moved", compare(to, "!=", person[STATE]))
        self._add(lambda reward: self._value_moves(person, reward, is_moved, to))
        return person.change(FORCED, "after forced moves", person.move(is_moved, to))

    def _offer_procedures(self, person: Person) -> tuple[Person, Expr]:
        """And the state that one takes the patient to as the cycle ends, or 0."""
        page, destination = self.page, ZERO
        for number, (procedure, treatment) in enumerate(
            zip(page.scenario.procedures, self.program.treatments, strict=True)
        ):
            section, (uptake, success) = (
                f"{PROCEDURE}: {procedure.name}",
                map(page.read_luck, name_offer_luck(number)),
            )
            demand = page.keep(
                section,
                "Chance of coming forward",
                person.read(treatment.demand, both(self.is_at_risk, compare(destination, "==", 0))),
            )
            has_place = page.read_luck(name_place(number)) if treatment.capacity else ONE
            is_treated = page.keep(
                section, "Is treated", both(compare(uptake, "<", demand), has_place)
            )
            works = page.keep(
                section,
                "It works",
                compare(success, "<", person.read(treatment.success, is_treated)),
            )
            self._add(partial(_value_procedure, person, number, is_treated))
            changes: dict[str | None, Expr] = {
                name: choose(works, person.read(x), person[name]) for name, x in treatment.sets
            }
            for name, where, value in (
                (treatment.tried, is_treated, 1),
                (treatment.succeeded, works, 1),
                (treatment.clock, works, 0),
            ):
                changes[name] = choose(where, value, person.values.get(name or "", ZERO))
            person = person.change(section, f"after {procedure.name}", changes)
            if treatment.to is not None:
                destination = page.keep(
                    section, "State that it leads to", choose(works, treatment.to + 1, destination)
                )
        return person, destination

    def _live_cycle(self, person: Person, destination: Expr) -> Person:
        keep, program, firings = self.page.keep, self.program, race(person, self.is_at_risk)
        to, cause = settle_moves(person, firings)
        if program.fixed_times:
            fixed = self._find_set_moves(person, program.fixed_times, self.is_at_risk)
            to = keep(
                MOVE, "State, with fixed times", choose(compare(to, "!=", person[STATE]), to, fixed)
            )
        survives = keep(MOVE, "Survives", both(self.is_at_risk, person.is_in(program.living, to)))
        is_cured = keep(
            MOVE, "Is moved by a procedure", both(survives, compare(destination, ">", 0))
        )
        moves = keep(MOVE, "Makes a move", both(ONE - is_cured, compare(to, "!=", person[STATE])))
        to = keep(MOVE, "State, with procedures", choose(is_cured, destination, to))
        events = [firing.fires for firing in firings if firing.hazard.effect == "event"]
        if program.counts_recurrence_rates:
            events = [
                fires * (1 - person[c.name])
                for c, fires in zip(program.conditions, events, strict=True)
            ]

        def value(reward: Reward) -> Expr:
            deaths = [
                person.read(x, both(moves, compare(cause, "==", n + 1))) for n, x in reward.death
            ]
            return person.add_up(
                [
                    self._value_moves(person, reward, moves, to),
                    *deaths,
                    *(person.read(x, events[n]) for n, x in reward.event),
                ]
            )

        self._add(value, is_later=True)
        leaving = Person(self.page, person.values | {"to": to}, person.moment)
        changes: dict[str | None, Expr] = {
            name: choose(
                self.is_at_risk if reads_to else survives,
                (leaving if reads_to else person).read(x),
                person[name],
            )
            for name, x, reads_to in program.updates
        }
        later = Person(
            self.page,
            person.values | {clock: person[clock] + self.is_moving for clock, _ in program.clocks},
        )
        changes |= {clock: later[clock] for clock, _ in program.clocks} | later.move(
            moves + is_cured, to
        )
        for name, where, new in self._list_condition_changes(person, firings):
            changes[name] = choose(
                where, new, changes.get(name) or person.values.get(name or "", ZERO)
            )
        return person.change(ENDED, "as the cycle ends", changes)

    def _list_condition_changes(
        self, person: Person, firings: Sequence[Firing]
    ) -> Iterator[tuple[str | None, Expr, Expr]]:
        """An event in the same cycle as a remission comes after it."""
        for hazard, fires, _, _ in sorted(
            firings, key=lambda firing: firing.hazard.effect != "remission"
        ):
            if hazard.effect in ("move", "death"):
                continue
            name, clock, count, lost = self.program.conditions[hazard.condition]
            if hazard.effect == "remission":
                yield from ((name, fires, ZERO), (lost, fires, ONE))
            else:
                yield from (
                    (name, fires, ONE),
                    (clock, fires, ZERO),
                    (count, fires, person.values.get(count or "", ZERO) + 1),
                )


def _value_procedure(person: Person, number: int, is_treated: Expr, reward: Reward) -> Expr | None:
    value = dict(reward.procedure).get(number)
    return person.read(value, is_treated) if value else None

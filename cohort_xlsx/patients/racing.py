"""What fires in a patient's cycle, step for step as `jaxsim.engines.patients.racing` finds it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cohort_xlsx.cells.expression import (
    ONE,
    ZERO,
    Block,
    Expr,
    as_number,
    call,
    choose,
    wrap_operand,
)
from cohort_xlsx.patients.person import Person, both, read_previous
from cohort_xlsx.translate.operators import compare
from jaxsim.process.variables import STATE
from jaxsim.toolkit.patients import MOVE_CHOICE, MOVE_TIME, PatientHazard, name_luck

HAZARD, MOVE = "Hazard", "The cycle's move"
_NEVER = 1e30


class Firing(NamedTuple):
    hazard: PatientHazard
    fires: Expr
    time: Expr
    kills: Expr  # or makes a move, if that is its effect


def race(person: Person, is_at_risk: Expr) -> list[Firing]:
    """A hazard fires when its integral uses up the patient's exponential. Moves come first."""
    program, page = person.program, person.page
    hazards = [h for h in program.hazards if not (program.has_probabilities and h.effect == "move")]
    timed = {hazard: _Hazard(person, hazard, is_at_risk) for hazard in hazards}
    firings = list(_draw_moves(person, is_at_risk))
    for hazard in timed.values():
        rivals = [other.time for given, other in timed.items() if given.group == hazard.given.group]
        exposure = page.keep(
            hazard.section,
            "Years at risk",
            person.gather("MIN", [*rivals, wrap_operand(program.cycle_years)]),
        )
        firings.append(hazard.fire(exposure))
    return firings


def settle_moves(person: Person, firings: Sequence[Firing]) -> tuple[Expr, Expr]:
    """The state, and the condition that kills, from 1. The earliest death overrides all else."""
    keep, to, cause = person.page.keep, person[STATE], ZERO
    deaths = [
        f
        for f in firings
        if f.hazard.targets
        and f.hazard.effect != "uncounted event"
        and not (f.hazard.effect == "move" and f.hazard.recurs)
    ]
    for hazard, _, _, kills in (
        f for f in firings if f.hazard.effect == "move" and f.hazard.recurs
    ):
        cases = [
            (person.is_in([state]), wrap_operand(hazard.targets[state] + 1))
            for states, _ in hazard.rate
            for state in states
        ]
        to = person.shorten(choose(kills, person.choose_first_true(cases, ZERO), to))
    if deaths:
        times = [choose(death.kills, death.time, _NEVER) for death in deaths]
        died = keep(MOVE, "Time of death in the cycle", person.gather("MIN", times))
        for hazard, _, time, kills in reversed(deaths):
            is_first, dead = (
                both(kills, compare(time, "<=", died)),
                hazard.targets[hazard.rate[0][0][0]],
            )
            to, cause = (
                person.shorten(choose(is_first, new + 1, old))
                for new, old in ((dead, to), (hazard.condition, cause))
            )
    return keep(MOVE, "State that chance leads to", to), keep(MOVE, "Condition that kills", cause)


class _Hazard:
    def __init__(self, person: Person, given: PatientHazard, is_at_risk: Expr) -> None:
        self.person, self.given, page = person, given, person.page
        self.names = name_luck(person.program, given)
        self.section = f"{HAZARD}: {_describe(person, given)}"
        rate = person.read_by_state(
            given.rate, is_at_risk, given.targets if given.effect == "move" else ()
        )
        self.rate = self._keep("Yearly rate", call("MAX", 0, rate))
        self.left = page.add_column(self.section, "Exponential left")
        self.count = page.add_column(self.section, "Times fired") if given.recurs else ZERO
        self.time = self._keep(
            "Years until it fires",
            choose(compare(self.rate, ">", 0), self.left / self.rate, _NEVER),
        )

    def fire(self, exposure: Expr) -> Firing:
        person, page, given = self.person, self.person.page, self.given
        fires = self._keep(
            "Fires",
            both(
                compare(self.time, "<", person.program.cycle_years),
                compare(self.time, "<=", exposure),
            ),
        )
        kills = fires if given.effect in ("move", "death") else ZERO
        if given.fatality:
            uniform = page.read_luck(self.names[1], self.count)
            kills = self._keep(
                "Kills",
                choose(fires, as_number(compare(uniform, "<", person.read(given.fatality))), 0),
            )
        left = call("MAX", self.left - self.rate * exposure, 1 / _NEVER)
        drawn = page.read_luck(self.names[0], self.count)
        if isinstance(self.count, Block):
            self.count.define(ZERO, page.first_row).define(read_previous(self.count + fires))
        self.left.define(drawn, page.first_row).define(
            choose(read_previous(fires) if given.recurs else ZERO, drawn, read_previous(left))
        )
        return Firing(given, fires, self.time, kills)

    def _keep(self, label: str, formula: Expr) -> Expr:
        return self.person.page.keep(self.section, label, formula)


def _describe(person: Person, hazard: PatientHazard) -> str:
    if hazard.effect != "move":
        return f"{hazard.effect} of {person.program.conditions[hazard.condition].name}"
    targets = dict.fromkeys(hazard.targets[state] for states, _ in hazard.rate for state in states)
    return f"move to {' or '.join(person.scenario.states.names[to] for to in targets)}"


def _draw_moves(person: Person, is_at_risk: Expr) -> Iterator[Firing]:
    """By their probabilities, deaths first. A death is timed as if its rate were constant."""
    page, years = person.page, person.program.cycle_years
    moves = [
        h for h in person.program.hazards if person.program.has_probabilities and h.effect == "move"
    ]
    total, dying, chosen = ZERO, ZERO, []
    for hazard in moves:
        label, uniform = _describe(person, hazard), page.read_luck(MOVE_CHOICE)
        before, total = (
            total,
            page.keep(
                MOVE,
                f"Chance up to: {label}",
                total + person.read_by_state(hazard.rate, is_at_risk, hazard.targets),
            ),
        )
        chosen.append(
            page.keep(
                MOVE,
                f"Makes the {label}",
                both(compare(before, "<=", uniform), compare(uniform, "<", total)),
            )
        )
        dying = dying if hazard.recurs else total
    if moves:
        time = call(
            "MIN",
            years,
            page.read_luck(MOVE_TIME) * years / -call("LN", call("MAX", ONE - dying, 1 / _NEVER)),
        )
        time = page.keep(MOVE, "Time of such a death", choose(compare(dying, ">", 0), time, years))
        yield from (
            Firing(hazard, fires, time, fires) for hazard, fires in zip(moves, chosen, strict=True)
        )

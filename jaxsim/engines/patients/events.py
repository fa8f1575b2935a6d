"""What the hazards that fire do to people, and the moves that are forced on them."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.census import DEATH, FIRST, RECURRENT
from jaxsim.engines.patients.chunk import look_up
from jaxsim.engines.patients.ledger import Ledger
from jaxsim.engines.patients.log import FORCED_MOVE, log_event
from jaxsim.engines.patients.people import MoveResult, Patients, PatientView
from jaxsim.engines.patients.program import SetMove
from jaxsim.engines.patients.racing import Firing
from jaxsim.process.variables import STATE


def settle_moves(people: Patients, firings: Sequence[Firing]) -> MoveResult:
    """The earliest death wins, and a death overrides a move to a living state."""
    to, cause, died = people[STATE], people.chunk.fill(0, jnp.int32), people.chunk.fill(jnp.inf)
    for hazard, _, time, kills in firings:
        if hazard.effect == "move" and hazard.recurs:
            to = jnp.where(kills & (died == jnp.inf), look_up(hazard.targets, people[STATE]), to)
        elif hazard.targets and hazard.effect != "uncounted event":
            is_first = kills & (time < died)
            to = jnp.where(is_first, look_up(hazard.targets, people[STATE]), to)
            cause, died = (
                jnp.where(is_first, hazard.condition + 1, cause),
                jnp.where(is_first, time, died),
            )
    word = people.chunk.compute_once(to | (cause << 16))
    return MoveResult(word & 0xFFFF, word & 0xFFFF != people[STATE], word >> 16)


def list_events(people: Patients, firings: Sequence[Firing]) -> list[Array]:
    """For each condition, who has an event that is counted and valued as it happens."""
    program = people.program
    events = [firing.fires for firing in firings if firing.hazard.effect == "event"]
    if not program.counts_recurrence_rates:
        return events
    return [
        fires & (people[c.name] == 0) for c, fires in zip(program.conditions, events, strict=True)
    ]


def change_conditions(people: Patients, firings: Sequence[Firing]) -> None:
    """An event in the same cycle as a remission comes after it."""
    for hazard, fires, _, _ in sorted(
        firings, key=lambda firing: firing.hazard.effect != "remission"
    ):
        if hazard.effect in ("move", "death"):
            continue
        name, clock, count, lost = people.program.conditions[hazard.condition]
        people.assign(name, fires, hazard.effect != "remission")
        if hazard.effect == "remission":
            people.assign(lost, fires, 1)
            continue
        people.assign(clock, fires, 0)
        if count:
            people.assign(count, fires, people[count] + 1)


def find_set_moves(
    people: Patients, moves: Sequence[SetMove], where: Array, ahead: Array = None
) -> Array:
    """The state that the first of them to hold takes each person to, or else their own."""
    view, to = people.view(ahead=ahead), people[STATE]
    for state, target, holds in reversed(moves):
        to = jnp.where(view.read(holds, where & (people[STATE] == state)) == 1, target, to)
    return to


def force_moves(people: Patients, ledger: Ledger, where: Array) -> Array:
    """Returns who has been moved."""
    to = find_set_moves(people, people.program.forced, where)
    before, is_moved = people.copy(), to != people[STATE]
    ledger.value_moves(
        people, MoveResult(to, is_moved, people.chunk.fill(0, jnp.int32)), people.view()
    )
    people.move(is_moved, to)
    ledger.count_changes(before, people, is_moved)
    log_event(people, is_moved, FORCED_MOVE)
    return is_moved


def read_updates(
    people: Patients, view: PatientView, was_alive: Array, survives: Array
) -> dict[str, Array]:
    """The variables of the next row. Those who die keep theirs, unless a formula reads `to`."""
    updates = {}
    for name, formula, reads_to in people.program.updates:
        where = was_alive if reads_to else survives
        read = view.read_summed if name in people.program.shown and not reads_to else view.read
        updates[name] = jnp.where(where, read(formula, where, people[name].dtype), people[name])
    return updates


def count_events(
    before: Patients, events: Sequence[Array], dies: Array, cause: Array
) -> dict[tuple[int, int], Array]:
    """For the census, by cause and measure."""
    counts = {(0, DEATH): dies}
    for number, (condition, happens) in enumerate(
        zip(before.program.conditions, events, strict=True), 1
    ):
        has_had = (before[condition.name] == 1) | (before[condition.lost or condition.name] == 1)
        counts[number, FIRST], counts[number, RECURRENT] = happens & ~has_had, happens & has_had
        counts[number, DEATH] = dies & (cause == number)
    return counts

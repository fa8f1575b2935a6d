"""A cycle in continuous time, in steps that end at each event and last a month at most.

Rates and values are read at one random moment of a step, so their integrals have no bias, wherever
they jump. A step and the next take that moment from opposite ends, which cancels most of its noise.
"""

import math
import operator
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim import limits
from jaxsim.arrays import Array
from jaxsim.engines.census import RECURRENT, YEARS
from jaxsim.engines.patients.events import (
    change_conditions,
    count_events,
    find_set_moves,
    force_moves,
    list_events,
    read_updates,
    settle_moves,
)
from jaxsim.engines.patients.ledger import Ledger
from jaxsim.engines.patients.log import log_event
from jaxsim.engines.patients.people import ELAPSED, FAULT, SEEN, Patients
from jaxsim.engines.patients.racing import race
from jaxsim.process.observers import CAUSE_OF_DEATH
from jaxsim.process.variables import STATE

_STEPS_A_YEAR = 12
_SHORTEST = 2**-14  # years; from which steps double after a clock starts, where there may be a pole
_HALVINGS = 30  # of a step, to find when a forced move falls due


def live_continuously(people: Patients, ledger: Ledger, is_moving: Array) -> None:
    chunk, program = people.chunk, people.program
    was_alive, first = is_moving & people.is_alive, people.copy()
    values_the_dead = any(
        {*states} - {*program.living} for r in program.rewards for states, _ in r.state
    )
    moment = chunk.draw("moment in a step", people.row).draw_uniform().astype(float)

    def is_active(someone: Patients, events: Array) -> Array:
        is_followed = is_moving if values_the_dead else is_moving & someone.is_alive
        return is_followed & (someone[ELAPSED] < 1 - 1e-12) & (events <= limits.EVENTS)

    def advance(carry: Any) -> Any:
        values, sums, events, moment = carry
        later = Patients(chunk, people.row, values)
        ledger.unpack(sums)
        events += _take_step(later, ledger, is_active(later, events), moment)
        return later.values, ledger.pack(), events, 1 - moment

    people.values, sums, events, _ = jax.lax.while_loop(
        lambda carry: is_active(Patients(chunk, people.row, carry[0]), carry[2]).any(),
        advance,
        (people.values, ledger.pack(), chunk.fill(0, jnp.int32), moment),
    )
    ledger.unpack(sums)
    people.view().require(program.exits, events > limits.EVENTS, events)
    people.values[ELAPSED] = chunk.fill(0)
    first.values |= {name: people[name] for name in (FAULT, SEEN) if name in people.values}
    updates = read_updates(
        first, first.view(to=people[STATE]), was_alive, was_alive & people.is_alive
    )
    people.values |= updates | {name: first[name] for name in (FAULT, SEEN) if name in first.values}


def _take_step(people: Patients, ledger: Ledger, is_active: Array, moment: Array) -> Array:
    """Returns who has had an event."""
    program, is_alive = people.program, is_active & people.is_alive
    cycle_years, span = program.cycle_years, _choose_span(people, is_active, is_alive)
    firings = race(people, ledger, is_alive, span * cycle_years, moment * span)
    for firing in firings:
        span = jnp.where(firing.fires, firing.time / cycle_years, span)
    view, years = people.view(ahead=moment * span), span * cycle_years
    ledger.value_time(view, is_active, years)
    for add in (ledger.add_births, ledger.add_averages, ledger.add_risks):
        add(view, is_alive, years)

    people.let_time_pass(span)
    before, result = people.copy(), settle_moves(people, firings)
    events, now = list_events(people, firings), people.view()
    ledger.value_moves(people, result, now)
    ledger.value_events(now, events, now)
    change_conditions(people, firings)
    people.move(result.moves, result.to)
    people.assign(CAUSE_OF_DEATH, result.moves, result.cause)
    happens = reduce(operator.or_, (firing.fires for firing in firings), jnp.zeros_like(is_alive))
    ledger.count_changes(before, people, happens, is_forced=False)
    counts = count_events(before, events, is_alive & ~people.is_alive, result.cause)
    for cause, name in enumerate([None, *(condition.name for condition in program.conditions)]):
        counts[cause, YEARS] = 2 * span * is_alive * (before[name] if name else 1)
    ledger.add_census(before, counts)
    for number, (hazard, fires, _, _) in enumerate(firings):
        is_again = counts[hazard.condition + 1, RECURRENT] if hazard.effect == "event" else 0
        log_event(people, fires, number + len(firings) * is_again)
    if program.forced:
        happens |= force_moves(people, ledger, is_active & (people[ELAPSED] < 1 - 1e-12))
    return happens


def _choose_span(people: Patients, is_active: Array, is_alive: Array) -> Array:
    """In cycles: to the end of the month, or to a forced move."""
    program, elapsed = people.program, people[ELAPSED]
    steps = math.ceil(_STEPS_A_YEAR * program.cycle_years - 1e-9)
    span = (jnp.floor(elapsed * steps + 1e-12) + 1) / steps - elapsed
    if program.has_poles:
        clocks = [
            jnp.where(people[owner] == 1, people[c], jnp.inf) if owner else people[c]
            for c, owner in program.clocks
        ]
        youngest = reduce(jnp.minimum, clocks, people.row + elapsed)
        span = jnp.minimum(span, jnp.maximum(youngest, _SHORTEST / program.cycle_years))
    span = jnp.where(is_active, span, 0.0)
    if not program.forced:
        return span

    def is_due(ahead: Array) -> Array:
        someone = people.copy()  # whose faults are those of a time that they may not reach
        return find_set_moves(someone, program.forced, is_alive, ahead) != people[STATE]

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = is_due(middle)
        return jnp.where(holds, ends[0], middle), jnp.where(holds, middle, ends[1])

    is_forced = is_due(span)
    _, due = jax.lax.fori_loop(0, jnp.where(is_forced.any(), _HALVINGS, 0), halve, (0 * span, span))
    return jnp.where(is_forced, due, span)

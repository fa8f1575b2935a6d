"""A cycle in which everything reads the row that it starts from."""

import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.census import RECURRENT, YEARS
from jaxsim.engines.patients.events import (
    change_conditions,
    count_events,
    find_set_moves,
    list_events,
    read_updates,
    settle_moves,
)
from jaxsim.engines.patients.ledger import Ledger
from jaxsim.engines.patients.people import MoveResult, Patients
from jaxsim.engines.patients.racing import race
from jaxsim.process.observers import CAUSE_OF_DEATH
from jaxsim.process.variables import STATE


def live_cycle(
    people: Patients, ledger: Ledger, is_present: Array, is_moving: Array, destination: Array
) -> None:
    """`destination` is the state that a procedure takes each person to, or -1."""
    program, before, view = people.program, people.copy(), people.view()
    is_at_risk, years = is_moving & people.is_alive, program.cycle_years
    ledger.value_time(view, is_present)
    firings = race(people, ledger, is_at_risk, years)
    result = settle_moves(people, firings)
    to = jnp.where(result.moves, result.to, find_set_moves(people, program.fixed_times, is_at_risk))
    survives = is_at_risk & people.is_in(program.living, to)
    is_cured = survives & (destination >= 0)
    result = MoveResult(
        jnp.where(is_cured, destination, to), ~is_cured & (to != people[STATE]), result.cause
    )
    events, next_row = list_events(people, firings), people.view(rows=1)
    ledger.value_moves(people, result, next_row)
    ledger.value_events(view, events, next_row)

    updates = read_updates(people, people.view(to=result.to), is_at_risk, survives)
    people.let_time_pass(is_moving)
    change_conditions(people, firings)
    people.move(result.moves | is_cured, result.to)
    people.assign(CAUSE_OF_DEATH, result.moves, result.cause)
    people.values |= updates
    ledger.value_time(people.view(), is_moving, is_cycle_end=True)
    ledger.count_changes(before, people, is_at_risk, is_forced=False)

    # The years lived are the mean of the people at the cycle's two ends. A census has halves.
    halves = is_at_risk.astype(jnp.int32) + survives
    ledger.add_risks(view, is_at_risk, halves.astype(people.chunk.real) * (years / 2))
    counts = count_events(before, events, is_at_risk & ~survives, result.cause) | {
        (0, YEARS): halves
    }
    for cause, (name, *_) in enumerate(program.conditions, start=1):
        counts[cause, YEARS] = (is_at_risk & (before[name] == 1)).astype(jnp.int32) + (
            survives & (people[name] == 1)
        )
    for condition, rate in program.recurrences if ledger.has_census else ():
        held = counts[condition + 1, YEARS]
        counts[condition + 1, RECURRENT] += held * view.read(rate, held > 0) * (years / 2)
    ledger.add_census(before, counts)

"""Offers procedures as a cycle starts, and shares out a capacity by priority."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.patients.ledger import Ledger
from jaxsim.engines.patients.log import FIRST_PROCEDURE, log_event
from jaxsim.engines.patients.people import Patients
from jaxsim.engines.patients.program import name_place
from jaxsim.sampling.streams import threefry


def offer_procedures(people: Patients, ledger: Ledger, where: Array) -> Array:
    """Returns the state that one takes each person to as the cycle ends, or -1."""
    chunk, destination = people.chunk, people.chunk.fill(-1, jnp.int32)
    for number, treatment in enumerate(people.program.treatments):
        view, generator = people.view(), chunk.draw(treatment.stream, people.row)
        is_treated = generator.draw_uniform() < view.read(
            treatment.demand, where & (destination < 0)
        )
        if treatment.capacity:
            is_treated = _ration(people, ledger, number, is_treated)
        works = generator.fork(1).draw_uniform() < view.read(treatment.success, is_treated)
        ledger.value_procedure(view, number, is_treated)
        for name, value in treatment.sets:
            people.assign(name, works, view.read(value, works, people[name].dtype))
        people.assign(treatment.tried, is_treated, 1)
        people.assign(treatment.succeeded, works, 1)
        people.assign(treatment.clock, works, 0)
        if treatment.to is not None:
            destination = jnp.where(works, treatment.to, destination)
        if treatment.to is not None and people.program.is_continuous:
            before = people.copy()
            people.move(works, destination)
            ledger.count_changes(before, people, works)
        log_event(people, is_treated, FIRST_PROCEDURE - number)
    return destination


def _ration(people: Patients, ledger: Ledger, number: int, is_waiting: Array) -> Array:
    """The chunk is a whole replication. People are ranked by priority, and then at random."""
    chunk, view, treatment = people.chunk, people.view(), people.program.treatments[number]
    assert treatment.capacity
    priority = view.read(treatment.priority, is_waiting) if treatment.priority else chunk.fill(0)
    ticket = chunk.draw(treatment.stream, people.row).fork(2).draw_word() | np.uint32(1)
    rank, ticket, is_waiting = chunk.compute_once((_order_bits(priority), ticket, is_waiting))
    if chunk.draws.cutoffs is not None:
        cutoff = chunk.draws.cutoffs[people.row, number]
    else:
        weight = chunk.read_cell(chunk.draws.sampling_weight, people.row).ravel()
        capacity = view.read(
            treatment.capacity, chunk.model.cohorts.present[people.row][chunk.cohort], float
        )
        luck = threefry(chunk.sample_key, (people.row.astype(jnp.uint32), np.uint32(2 + number)))[0]
        share = (luck[0, 0, 0] + 0.5) / 2**32
        cutoff = _find_cutoff(
            is_waiting, rank, ticket, weight, capacity.max(), share, bool(treatment.priority)
        )
    ledger.cutoffs[number] = cutoff
    has_place = (rank > cutoff[0]) | ((rank == cutoff[0]) & (ticket > cutoff[1]))
    chunk.note_luck(name_place(number), has_place)
    return is_waiting & has_place


def _order_bits(priority: Array) -> Array:
    """Whole numbers above 0 that are in the same order."""
    bits = jax.lax.bitcast_convert_type(
        jnp.where(priority == 0, 0, priority).astype(jnp.float32), jnp.uint32
    )
    return jnp.where(bits >> 31 == 1, ~bits, bits | np.uint32(2**31))


def _find_cutoff(
    is_waiting: Array,
    rank: Array,
    ticket: Array,
    weight: Array,
    capacity: Array,
    share: Array,
    is_ranked: bool,
) -> Array:
    """The rank of the last to be treated, and the ticket that those of that rank must beat.

    A random `share` of a person's weight is added, so that a part of a place is filled as often.
    """

    def weigh(is_counted: Array) -> Array:
        return is_counted.sum(axis=(1, 2), dtype=jnp.int32) @ weight

    def search(key: Array, places: Array) -> Array:
        """The least bar that the weight of those above it does not pass."""

        def halve(step: Array, bar: Array) -> Array:
            bit = np.uint32(2**31) >> step.astype(jnp.uint32)
            return jnp.where(weigh(key >= (bar | bit)) > places, bar | bit, bar)

        return jax.lax.fori_loop(0, 32, halve, jnp.uint32(0))

    def ration() -> Array:
        places = capacity + (capacity > 0) * share * demand / is_waiting.sum()
        lowest = search(jnp.where(is_waiting, rank, 0), places) if is_ranked else rank[0, 0, 0]
        left = places - weigh(is_waiting & (rank > lowest))
        return jnp.stack(
            [lowest, search(jnp.where(is_waiting & (rank == lowest), ticket, 0), left)]
        )

    demand = weigh(is_waiting)
    return jax.lax.cond(demand > capacity, ration, lambda: jnp.zeros(2, jnp.uint32))

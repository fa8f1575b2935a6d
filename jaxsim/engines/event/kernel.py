"""Lives in continuous time, by the next-reaction method, as one pure JAX function.

Gibson and Bruck, J Phys Chem A 2000;104:1876-89. A person has a unit exponential for each hazard.
The hazard fires when its integral along the person's own history reaches that number, whatever has
happened meanwhile. So the same person in two scenarios lives the same life until a hazard differs,
and even then has their events at nearby times.

Arrays are [slot, lane]. Each step takes every lane to its person's next event, and a lane whose
life is over takes the next person of its block. All of a model is in the arrays, not in the code.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import limits
from jaxsim.arrays import Array, at
from jaxsim.engines.event import lookup
from jaxsim.engines.event.lookup import Axes, HazardTables, fusion_barrier
from jaxsim.sampling.streams import Words, threefry

ALONG_TIME, ALONG_AGE = -1, -2  # in place of a clock


class TermArrays(NamedTuple):
    """Where each term's rows lie in `HazardTables`."""

    axes: Axes
    clock: Array
    strides: Array  # [term, the state and then each fixed trait and condition]
    period_stride: Array


class CohortArrays(NamedTuple):
    key: Words
    begins: Array
    enters: Array
    ends: Array
    start_age: Array
    record_from: Array  # the time before which nobody wants their steps


class HazardArrays(NamedTuple):
    tables: HazardTables
    slots: Array  # [2, slot]: a first event and its recurrence share a slot, as only one is on
    rates: TermArrays
    rate_rows: Array  # [hazard, cohort]: the first
    fatalities: TermArrays
    fatality_rows: Array
    guard_mask: Array  # [hazard]: a bit for each condition that must be held or not
    guard_value: Array  # and for those that must be held
    stream: Array
    to: Array  # the state that it leads to, or for an event that kills; or -1
    is_certain: Array  # to lead there
    flips: Array  # a bit for each condition that it begins or ends
    restarts: Array  # [none and then each hazard]: a clock, or -1
    is_living: Array  # [state]
    periods: Axes


class StartingPeople(NamedTuple):
    """A block of them, as they start."""

    count: Array
    cohort: Array
    number: Array  # within the cohort
    state: Array
    condition_bits: Array  # a bit for each condition
    fixed: Array  # [trait, person]: attributes and bins


class Lanes(NamedTuple):
    person: Array  # idle from `count` on
    attempt: Array  # at living until the cohort enters
    is_new: Array
    is_recorded: Array  # whether a step of this attempt has been recorded
    events: Array
    time: Array
    state: Array
    condition_bits: Array
    origins: Array  # [clock, lane], which `hazard` has yet to restart
    hazard: Array  # that has just fired, or -1
    row: Array  # [slot, lane]
    target_hazard: Array  # the integral of that row at which it fires
    fired: Array
    taken: Array  # people so far
    capped: Array  # of them, those stopped at the most events
    lost: Array  # the cohort of someone who could not be kept alive until it enters, or -1


class Steps(NamedTuple):
    """A stretch of a life. State, conditions and clocks are those before the event that ends it."""

    person: Array  # or -1
    attempt: Array
    is_first: Array
    start: Array
    end: Array
    hazard: Array  # or -1, if no event ends it
    state: Array
    state_after: Array
    condition_bits: Array
    origins: tuple[Array, ...]


class _LanePeople(NamedTuple):
    """What a step knows of each lane's person."""

    cohort: Array
    start_age: Array
    fixed: list[Array]
    period: Array
    key: Words


def start_lanes(slots: int, clocks: int, count: int) -> Lanes:
    whole, by_slot = np.zeros(count, np.int32), np.zeros((slots, count), np.int32)
    return Lanes(
        person=np.arange(count, dtype=np.int32),
        attempt=whole,
        is_new=np.ones(count, bool),
        is_recorded=np.zeros(count, bool),
        events=whole,
        time=np.zeros(count),
        state=whole,
        condition_bits=whole,
        origins=np.zeros((clocks, count)),
        hazard=whole,
        row=by_slot,
        target_hazard=by_slot.astype(float),
        fired=by_slot.astype(np.uint32),
        taken=np.int32(count),
        capped=np.int32(0),
        lost=np.int32(-1),
    )


def advance(
    most: int, model: tuple[HazardArrays, CohortArrays], blocks: tuple[StartingPeople, Lanes]
) -> tuple[Lanes, Steps, Array]:
    """Steps [block, step, ...] until all lives are over or `most` are taken, and their number.

    The blocks lie along the first axis, and share nothing. Needs 64-bit mode.
    """
    people, lanes = blocks
    step = partial(jax.vmap(partial(_step, *model)), people)

    def onward(carry: tuple[Lanes, Steps, Array]) -> tuple[Lanes, Steps, Array]:
        lanes, steps, number = carry
        lanes, step_outputs = step(lanes)
        steps = jax.tree.map(
            lambda all, step_values: all.at[:, number].set(step_values), steps, step_outputs
        )
        return lanes, steps, number + 1

    def is_busy(carry: tuple[Lanes, Steps, Array]) -> Array:
        return (carry[2] < most) & (carry[0].person < people.count[:, None]).any()

    def room(example: Array) -> Array:
        return jnp.zeros((len(example), most, *example.shape[1:]), example.dtype)

    like = Steps(
        *(lanes.person, lanes.attempt, lanes.is_new, lanes.time, lanes.time, lanes.hazard),
        *(lanes.state, lanes.state, lanes.condition_bits, (lanes.time,) * lanes.origins.shape[1]),
    )
    start = lanes, jax.tree.map(room, like), jnp.int32(0)
    lanes, steps, number = jax.lax.while_loop(is_busy, onward, start)
    return lanes, steps, jnp.full_like(people.count, number)


def _step(
    hazards: HazardArrays, cohorts: CohortArrays, people: StartingPeople, lanes: Lanes
) -> tuple[Lanes, Steps]:
    is_busy = lanes.person < people.count
    # The last first: a warm-up makes the old slow, and the young then fill the other lanes.
    person = jnp.maximum(people.count - 1 - lanes.person, 0)
    cohort = at(people.cohort, person)
    lane_cohorts = jax.tree.map(lambda values: at(values, cohort), cohorts)
    lanes = _begin_lives(
        lanes, lane_cohorts.begins, at(people.state, person), at(people.condition_bits, person)
    )
    counter = at(people.number, person), lanes.attempt.astype(jnp.uint32)
    period = lookup.find_cell(hazards.tables, hazards.periods, lanes.time)
    fixed = [at(values, person) for values in people.fixed]
    key = threefry(*fusion_barrier(hazards.tables, (lane_cohorts.key, counter)))
    who = _LanePeople(cohort, lane_cohorts.start_age, fixed, period, key)

    lanes, hazard, fired, soonest, must_stop = _find_next_event(hazards, who, lanes)
    stop = at(hazards.tables.edges, hazards.periods.first_edge + period + 1)
    stop = jnp.minimum(jnp.where(must_stop, stop, jnp.inf), lane_cohorts.ends)
    fires, end = is_busy & (soonest < stop), jnp.minimum(soonest, stop)
    to, flips = at(hazards.to, hazard), jnp.where(fires, at(hazards.flips, hazard), 0)
    kills = _draw_fatality(hazards, who, lanes, hazard, fired, end)
    moves = fires & (to >= 0) & (at(hazards.is_certain, hazard) | kills)

    is_recorded = is_busy & (end >= lane_cohorts.record_from)
    recorded = Steps(
        person=jnp.where(is_recorded, person, -1),
        attempt=lanes.attempt,
        is_first=~lanes.is_recorded,
        start=jnp.maximum(lanes.time, lane_cohorts.record_from),
        end=end,
        hazard=jnp.where(fires, hazard, -1),
        state=lanes.state,
        state_after=jnp.where(moves, to, lanes.state),
        condition_bits=lanes.condition_bits,
        origins=tuple(lanes.origins),
    )
    lanes = lanes._replace(
        is_recorded=is_recorded,
        events=lanes.events + fires,
        time=end,
        state=recorded.state_after,
        condition_bits=lanes.condition_bits ^ flips,
        hazard=recorded.hazard,
    )
    return _end_lives(hazards, lanes, lane_cohorts, cohort, is_busy), recorded


def _begin_lives(lanes: Lanes, begins: Array, state: Array, condition_bits: Array) -> Lanes:
    fresh = {
        "is_recorded": False,
        "events": 0,
        "hazard": -1,
        "state": state,
        "condition_bits": condition_bits,
    }
    fresh |= {"time": begins, "origins": begins}
    return lanes._replace(
        **{n: jnp.where(lanes.is_new, v, getattr(lanes, n)) for n, v in fresh.items()}
    )


def _find_next_event(
    hazards: HazardArrays, who: _LanePeople, lanes: Lanes
) -> tuple[Lanes, Array, Array, Array, Array]:
    """The hazard that is due first, how often its slot has fired, when it is due, and whether any
    rate holds only until the period ends."""
    tables, pairs = hazards.tables, hazards.slots[..., None]
    is_alive, restarted = at(hazards.is_living, lanes.state), at(hazards.restarts, lanes.hazard + 1)
    is_alive, restarted, condition_bits, state, fixed = _add_slot_axis(
        fusion_barrier(tables, (is_alive, restarted, lanes.condition_bits, lanes.state, who.fixed))
    )
    time, is_new, last_hazard, origins = _add_slot_axis(
        (lanes.time, lanes.is_new, lanes.hazard, tuple(lanes.origins))
    )
    who = _add_slot_axis(who)
    is_first, is_second = (
        (condition_bits & hazards.guard_mask[pair]) == hazards.guard_value[pair] for pair in pairs
    )
    is_on = is_alive & (is_first | is_second)

    def chosen(first: Array, second: Array) -> Array:
        return jnp.where(is_second, second, first)

    hazard = chosen(*pairs)
    both = [
        jax.tree.map(lambda values, hazard_numbers=pair: values[hazard_numbers], hazards.rates)
        for pair in pairs
    ]
    rates = jax.tree.map(chosen, *(term._replace(strides=None) for term in both))
    offset = chosen(
        *(_find_offset(term, state, fixed, condition_bits, who.period) for term in both)
    )
    origin = _find_origin(rates.clock, origins, who.start_age)
    is_restarted = (restarted >= 0) & (rates.clock == restarted)
    has_fired = (last_hazard == pairs[0]) | (last_hazard == pairs[1])
    fired = jnp.where(is_new, 0, lanes.fired + has_fired)
    exponential = _draw_exponential(threefry(who.key, (hazards.stream[pairs[0]], fired))[0])
    hazard, offset, axes, x = fusion_barrier(tables, (hazard, offset, rates.axes, time - origin))
    row = jnp.where(is_on, at(hazards.rate_rows, (hazard, who.cohort)) + offset, 0)

    # What is left of each exponential is carried over to the row that now holds.
    spent, so_far = fusion_barrier(tables, lookup.integrate_rows(tables, axes, x, lanes.row, row))
    target_hazard = jnp.where(
        is_new | has_fired, exponential, jnp.maximum(lanes.target_hazard - spent, 0.0)
    )
    target_hazard += jnp.where(is_restarted, 0.0, so_far)
    due = fusion_barrier(tables, lookup.invert_integral(tables, axes, row, target_hazard))
    due += jnp.where(is_restarted, time, origin)

    winner = due[0], hazard[0], fired[0]
    for rival in zip(due[1:], hazard[1:], fired[1:], strict=True):
        winner = jax.tree.map(partial(jnp.where, rival[0] < winner[0]), rival, winner)
    must_stop = (is_on & (rates.period_stride > 0)).any(axis=0)
    soonest, hazard, count, must_stop = fusion_barrier(tables, (*winner, must_stop))
    is_clock = jnp.arange(len(lanes.origins))[:, None] == restarted
    lanes = lanes._replace(origins=jnp.where(is_clock, time, lanes.origins))
    lanes = lanes._replace(row=row, target_hazard=target_hazard, fired=fired)
    return lanes, hazard, count, jnp.maximum(soonest, lanes.time), must_stop


def _add_slot_axis(by_lane: Array) -> Array:
    """A tree of arrays [lane], as [1, lane]."""
    return jax.tree.map(lambda values: values[None], by_lane)


def _draw_fatality(
    hazards: HazardArrays, who: _LanePeople, lanes: Lanes, hazard: Array, fired: Array, time: Array
) -> Array:
    tables = hazards.tables
    term = jax.tree.map(lambda values: at(values, hazard), hazards.fatalities)
    row = at(hazards.fatality_rows, (hazard, who.cohort))
    period = lookup.find_cell(tables, hazards.periods, time)  # a step may span many
    row += _find_offset(term, lanes.state, who.fixed, lanes.condition_bits, period)
    x = time - _find_origin(term.clock, lanes.origins, who.start_age)
    chance = lookup.read_value(tables, term.axes, row, x)
    word = threefry(who.key, fusion_barrier(tables, (at(hazards.stream, hazard), fired)))[1]
    return (fusion_barrier(tables, word) + 0.5) / 2**32 < chance


def _end_lives(
    hazards: HazardArrays, lanes: Lanes, cohorts: CohortArrays, cohort: Array, is_busy: Array
) -> Lanes:
    """A life that ends before its cohort enters is tried again. Others make way for the next."""
    fires = lanes.hazard >= 0
    died = fires & ~at(hazards.is_living, lanes.state)
    is_capped = fires & ~died & (lanes.events >= limits.EVENTS)
    again = died & (lanes.time < cohorts.enters)
    is_over = is_busy & ~again & (died | is_capped | (lanes.time >= cohorts.ends))
    turn = jnp.cumsum(is_over, dtype=jnp.int32)
    is_lost = again & (lanes.attempt >= limits.WARM_UPS)
    return lanes._replace(
        person=jnp.where(is_over, lanes.taken + turn - 1, lanes.person),
        is_new=is_over | again,
        attempt=jnp.where(is_over, 0, lanes.attempt + again),
        taken=lanes.taken + turn[-1],
        capped=lanes.capped + is_capped.sum(dtype=jnp.int32),
        lost=jnp.maximum(lanes.lost, jnp.where(is_lost, cohort, -1).max()),
    )


def _find_offset(
    terms: TermArrays, state: Array, fixed: list[Array], condition_bits: Array, period: Array
) -> Array:
    """Of a person's row, from the first of their cohort."""
    conditions = terms.strides.shape[-1] - 1 - len(fixed)
    traits = [state, *fixed, *((condition_bits >> bit) & 1 for bit in range(conditions))]
    parts = (terms.strides[..., number] * trait for number, trait in enumerate(traits))
    return sum(parts, terms.period_stride * period)


def _find_origin(clock: Array, origins: Array, start_age: Array) -> Array:
    """The time at which a term's axis is at 0."""
    origin = jnp.where(clock == ALONG_AGE, -start_age, 0.0)
    for number, clock_origin in enumerate(origins):
        origin = jnp.where(clock == number, clock_origin, origin)
    return origin


def _draw_exponential(word: Array) -> Array:
    """In 32 bits. The series keeps their relative precision near 0; `log1p` is not vectorised."""
    u, rest = ((bits.astype(jnp.float32) + 0.5) * 2**-32 for bits in (word, ~word))
    series = u * (1 + u * (1 / 2 + u * (1 / 3 + u * (1 / 4 + u / 5))))
    return jnp.where(u < 1 / 32, series, -jnp.log(rest))

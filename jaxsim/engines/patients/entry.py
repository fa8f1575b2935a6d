"""Draws people as they enter."""

import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, at
from jaxsim.engines.patients.chunk import Chunk, per_tile
from jaxsim.engines.patients.likelihood import LIKELIHOOD
from jaxsim.engines.patients.log import start_log
from jaxsim.engines.patients.people import (
    ELAPSED,
    FAULT,
    NO_FAULT,
    RECORD,
    SEEN,
    START_AGE,
    Patients,
    find_tolerance,
    name_rank,
)
from jaxsim.engines.patients.program import CategoryStart, NumberStart, name_level
from jaxsim.engines.patients.racing import start_hazards
from jaxsim.process.observers import CAUSE_OF_DEATH
from jaxsim.process.variables import STATE
from jaxsim.sampling.streams import threefry

LAST_CYCLE = "_last_cycle"


def draw_people(chunk: Chunk) -> dict[str, Array]:
    program, cohorts = chunk.program, chunk.model.cohorts
    values = {STATE: chunk.fill(0, jnp.int32), START_AGE: cohorts.start_age[chunk.cohort]}
    values |= {LAST_CYCLE: cohorts.last_cycle[chunk.cohort]} | _draw_records(chunk)
    values |= {clock: chunk.fill(0) for clock, _ in program.clocks} | _start_bookkeeping(chunk)
    for factor in program.factors:
        rank = chunk.draw(name_rank(factor.name)).draw_uniform().astype(chunk.real)
        values |= {name_rank(factor.name): rank, factor.percentile: rank}
    people = Patients(chunk, cohorts.first_row[chunk.cohort], values)
    counts = {condition.name: condition.event_count for condition in program.conditions}
    for start in program.starts:
        if isinstance(start, NumberStart):
            dtype = jnp.float64 if start.name in program.exact_variables else chunk.real
            value = people.view().read(start.value, chunk.occupied, dtype)
        else:
            value = _draw_category(people, start)
            if start.name in dict(program.subgroups):
                people.values[name_level(start.name)] = value
            if start.name in chunk.model.codes:
                value = at(chunk.model.codes[start.name], value)
            value = value if start.name == STATE else value.astype(chunk.real)
        people.values |= dict.fromkeys(filter(None, [start.name, counts.get(start.name)]), value)
    return people.values | start_hazards(chunk)


def _start_bookkeeping(chunk: Chunk) -> dict[str, Array]:
    task, program = chunk.task, chunk.program
    values = {ELAPSED: chunk.fill(0)} if program.is_continuous else {}
    if task.output != "pilot":  # whose averages may be far off, and make values wrong
        values[FAULT] = chunk.fill(NO_FAULT, jnp.int32)
    if task.output == "fault":
        inputs = {s.argument for s in program.steps if s.operation == "input" and s.late}
        values[SEEN] = dict.fromkeys(
            {"", STATE, "age", *inputs - program.streams}, chunk.fill(jnp.nan, float)
        )
    if chunk.draws.changes is not None:
        values[LIKELIHOOD] = chunk.fill(1)
    if program.observers:
        values[CAUSE_OF_DEATH] = chunk.fill(0, jnp.int32)
    return values | start_log(chunk)


def _draw_records(chunk: Chunk) -> dict[str, Array]:
    """At even steps through their weights, from one random offset."""
    if not (records := chunk.model.records):
        return {}
    offset = (threefry(chunk.sample_key, (np.uint32(0), np.uint32(1)))[0] + 0.5) / 2**32
    share = jnp.minimum((chunk.person + offset) / per_tile(chunk.tiles.sample_size), 1 - 1e-10)
    record = jnp.searchsorted(records.ends, records.group[chunk.cohort] + share, side="right")
    values = {RECORD: record} | {
        name_level(n): at(levels, record) for n, levels in records.levels.items()
    }
    for name, column in records.columns.items():
        value = at(column, record)
        value = (
            at(chunk.model.codes[name], value.astype(int)) if name in chunk.model.codes else value
        )
        values[name] = value if name in chunk.program.exact_variables else value.astype(chunk.real)
    if records.age is not None:
        values[START_AGE] = at(records.age, record)
        if (end_age := chunk.model.cohorts.end_age) is not None:
            cycles = (end_age[chunk.cohort] - values[START_AGE]) / chunk.program.cycle_years
            values[LAST_CYCLE] = jnp.round(cycles).astype(jnp.int32)
    return values


def _draw_category(people: Patients, start: CategoryStart) -> Array:
    chunk, view = people.chunk, people.view()
    uniform, total = chunk.draw(f"start of {start.name}").draw_uniform(), chunk.fill(0)
    value = chunk.fill(
        start.shares[-1][0] if start.rest is None and start.shares else start.rest or 0, jnp.int32
    )
    for number, share in start.shares:
        view = people.view(state=jnp.int32(number)) if start.name == STATE else view
        before, total = total, total + view.read(share, chunk.occupied)
        value = jnp.where((before <= uniform) & (uniform < total), number, value)
    if start.name == STATE:
        missed = jnp.abs(total - 1) if start.rest is None else total - 1
        view.require(start.total, chunk.occupied & (missed > find_tolerance(total)), total)
    return value

"""Follows some people of the first replication again, and keeps each row of their lives."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsim.arrays import Array, Integers
from jaxsim.engines.allocation import apportion
from jaxsim.engines.patients.chunk import DrawArrays, per_tile
from jaxsim.engines.patients.log import LOG, LOGGED
from jaxsim.engines.patients.people import RECORD, START_AGE, name_rank
from jaxsim.engines.patients.planning import PatientPlan
from jaxsim.engines.patients.program import KernelTask, PatientHazard, Program, name_level
from jaxsim.engines.patients.sample import LANES
from jaxsim.engines.patients.simulation import PatientSimulation
from jaxsim.engines.protocol import EventHistories, PatientHistories
from jaxsim.process.variables import STATE

_FIRST_LOG = 32  # events in a life; a longer one makes it run again


def replay_patients(
    simulation: PatientSimulation,
    arrays: DrawArrays,
    draws: Mapping[int, int],
    people: int,
    *,
    logs_events: bool,
) -> PatientHistories:
    sample = simulation.sample
    arrays = settle_capacity(simulation, arrays, draws)
    chosen = np.minimum(apportion(people, sample.people), sample.people)
    task = simulation.task._replace(
        output="lives", takes_census=False, logged=_FIRST_LOG * logs_events
    )
    lives = follow_lives(simulation, task, arrays, draws, chosen)
    if logs_events and (most := int(lives["fixed"][LOGGED].max())) > task.logged:
        lives = follow_lives(
            simulation, task._replace(logged=1 << most.bit_length()), arrays, draws, chosen
        )
    process, fixed, rows, cohort = (
        simulation.plan.process,
        lives["fixed"],
        lives["rows"],
        lives["cohort"],
    )
    traits = {trait.name: fixed[name_level(trait.name)] for trait in process.attributes}
    traits |= {f.bin: (fixed[name_rank(f.name)] * f.bins).astype(int) for f in process.risk_factors}
    events = _list_events(simulation.plan, cohort, rows, fixed, traits) if logs_events else None
    weight = arrays.sampling_weight[..., next(iter(draws))] * sample.people / np.maximum(chosen, 1)
    return PatientHistories(
        cohort, fixed[START_AGE], fixed.get(RECORD), traits, rows, weight, events
    )


def settle_capacity(
    simulation: PatientSimulation, arrays: DrawArrays, draws: Mapping[int, int]
) -> DrawArrays:
    """Who is treated depends on everyone, but then only on where the last place went."""
    if not simulation.plan.program.is_rationed:
        return arrays
    chunk, blocks = simulation.list_blocks(simulation.sample, draws, 1)
    return arrays._replace(
        cutoffs=simulation.run_block(simulation.task, chunk, arrays, next(blocks))["cutoffs"][0]
    )


def follow_lives(
    simulation: PatientSimulation,
    task: KernelTask,
    arrays: DrawArrays,
    draws: Mapping[int, int],
    chosen: Integers,
) -> dict[str, Any]:
    """Arrays over people, in the order of their cohorts and numbers."""
    chunk = simulation.choose_chunks()[0]
    position = np.arange(task.depth * LANES).reshape(1, -1, LANES)
    parts = []
    for block in simulation.sample.list_blocks(draws, range(1), chunk, chosen):
        tiles, lives = block.tiles, simulation.run_block(task, chunk, arrays, block)
        is_occupied = position < per_tile(tiles.people)
        lives["cohort"] = per_tile(tiles.cohort) + 0 * position
        lives["number"] = per_tile(tiles.first) + per_tile(tiles.stride) * position
        parts.append(jax.tree.map(itemgetter(is_occupied), lives))
    lives = jax.tree.map(lambda *values: np.concatenate(values), *parts)
    return dict(jax.tree.map(itemgetter(np.lexsort((lives["number"], lives["cohort"]))), lives))


def _list_events(
    plan: PatientPlan,
    cohort: Integers,
    rows: Mapping[str, Array],
    fixed: Mapping[str, Array],
    traits: Mapping[str, Integers],
) -> EventHistories:
    process, program = plan.process, plan.program
    everyone, first_row = np.arange(len(cohort)), process.timeline.first_row[cohort]
    starting = {"start": everyone}
    starting |= {
        f"has {n}": everyone[rows[n][everyone, first_row] == 1] for n in process.conditions
    }
    started = np.concatenate(list(starting.values()))
    person, place = np.nonzero(np.arange(fixed[LOG].shape[1]) < fixed[LOGGED][:, None])
    cycles, number, state = fixed[LOG][person, place].T
    labels = [
        _label(program, hazard, is_again)
        for is_again in (False, True)
        for hazard in program.hazards
    ]
    labels += [*(procedure.name for procedure in reversed(process.procedures)), "forced move"]
    event = np.append(
        np.repeat(list(starting), list(map(len, starting.values()))),
        np.array(labels, object)[number.astype(int)],
    )
    state = np.append(rows[STATE][started, first_row[started]], state).astype(int)
    person, time = (
        np.append(started, person),
        np.append(first_row[started], cycles) * program.cycle_years,
    )
    order = np.argsort(person, kind="stable")
    person = person[order]
    return EventHistories(
        cohort[person],
        person + 1,
        time[order],
        event[order],
        state[order],
        {n: x[person] for n, x in traits.items()},
        fixed[START_AGE][person],
    )


def _label(program: Program, hazard: PatientHazard, is_again: bool) -> str:
    if hazard.effect == "move":
        return "move"
    what = {"death": "death from", "remission": "remission of"}.get(
        hazard.effect, "recurrent" if is_again else "first"
    )
    return f"{what} {program.conditions[hazard.condition].name}"

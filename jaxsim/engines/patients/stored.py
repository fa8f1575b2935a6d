"""Some people's lives with every number that chance gave them, for a workbook to repeat."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxsim.arrays import Array, Floats, Integers
from jaxsim.engines.allocation import apportion
from jaxsim.engines.patients.chunk import DrawArrays
from jaxsim.engines.patients.people import RECORD, START_AGE
from jaxsim.engines.patients.planning import PatientPlan
from jaxsim.engines.patients.program import CategoryStart, PatientHazard, Program
from jaxsim.engines.patients.replay import follow_lives, settle_capacity
from jaxsim.engines.patients.simulation import PatientSimulation
from jaxsim.sampling.personal import PersonalGenerator, Stream, derive_stream
from jaxsim.sampling.streams import Words

MOVE_CHOICE, MOVE_TIME = "uniform for the move", "exponential for the time of death"


class StoredLives(NamedTuple):
    """Of people who are there from row 0. Arrays are [person], or [person, row]."""

    plan: PatientPlan
    cohort: Integers
    start_age: Floats
    record: Integers | None
    on_entry: Mapping[str, Floats]
    luck: Mapping[
        str, Floats
    ]  # and averages. A hazard's numbers are by its firings, and not by row
    history: Mapping[str, Floats]  # the state, the variables and the conditions
    outcomes: Mapping[str, Floats]  # undiscounted
    discounted: Mapping[str, Floats]  # of the whole life


def name_start_choice(variable: str) -> str:
    return f"uniform for the start of {variable.lstrip('_')}"


def name_luck(program: Program, hazard: PatientHazard) -> tuple[str, str]:
    """Of its exponentials, and of the uniforms for its fatality."""
    subject = (
        program.conditions[hazard.condition].name
        if hazard.condition >= 0
        else program.hazards.index(hazard) + 1
    )
    return f"exponential for {hazard.effect} {subject}", f"uniform for the fatality of {subject}"


def name_offer_luck(procedure: int) -> tuple[str, str]:
    return (
        f"uniform for uptake of procedure {procedure + 1}",
        f"uniform for success of procedure {procedure + 1}",
    )


def store_lives(simulation: PatientSimulation, arrays: DrawArrays, people: int) -> StoredLives:
    plan, process, timeline = (
        simulation.plan,
        simulation.plan.process,
        simulation.plan.process.timeline,
    )
    present = simulation.sample.people * (timeline.first_row == 0)
    arrays = settle_capacity(simulation, arrays, {0: 0})
    arrays = arrays._replace(
        weight=np.ones_like(arrays.weight), joining=1.0 * timeline.entering[..., None]
    )
    task = simulation.task._replace(output="lives", takes_census=False, is_detailed=True)
    lives = follow_lives(
        simulation, task, arrays, {0: 0}, np.minimum(apportion(people, present), present)
    )
    fixed, rows, cohort = lives["fixed"], lives["rows"], lives["cohort"]
    with jax.enable_x64(True):
        drawn = {
            name: np.asarray(x, float)
            for name, x in _draw_luck(
                plan.program, (fixed["key"][0][:, None], fixed["key"][1][:, None])
            )
        }
    starts = {
        name: drawn.pop(name)[:, 0]
        for name in [name_start_choice(s.name) for s in plan.program.starts]
        if name in drawn
    }
    cells = timeline.find_cells_in((process.base or process).timeline).T[cohort]
    averages = {
        name: arrays.inputs[name][cells, 0]
        for name in process.scope.averages
        if name in arrays.inputs
    }
    luck, outcomes = (
        rows.pop("luck"),
        dict(zip(process.outcomes, rows.pop("outcomes"), strict=False)),
    )
    discounted = {
        name: fixed["discounted"].get(n, outcomes[name].sum(axis=1))
        for n, name in enumerate(outcomes)
    }
    return StoredLives(
        plan,
        cohort,
        fixed[START_AGE],
        fixed.get(RECORD),
        fixed["luck"] | starts,
        luck | drawn | averages,
        rows,
        outcomes,
        discounted,
    )


def _draw_luck(program: Program, key: Words) -> Iterator[tuple[str, Array]]:
    def open_stream(stream: str | Stream) -> PersonalGenerator:
        return PersonalGenerator(
            key,
            derive_stream(stream) if isinstance(stream, str) else stream,
            np.arange(program.rows)[None],
        )

    for start in (start for start in program.starts if isinstance(start, CategoryStart)):
        yield name_start_choice(start.name), open_stream(f"start of {start.name}").draw_uniform()
    for number, treatment in enumerate(program.treatments):
        generator = open_stream(treatment.stream)
        yield from zip(
            name_offer_luck(number),
            (generator.draw_uniform(), generator.fork(1).draw_uniform()),
            strict=True,
        )
    if program.has_probabilities:
        yield from (
            (MOVE_CHOICE, open_stream("move").draw_uniform()),
            (MOVE_TIME, open_stream("move").draw_exponential()),
        )
    for hazard in (
        h for h in program.hazards if not (program.has_probabilities and h.effect == "move")
    ):
        generator, names = open_stream(hazard.stream), name_luck(program, hazard)
        yield names[0], generator.draw_exponential()
        yield from [(names[1], generator.fork(1).draw_uniform())] * bool(hazard.fatality)

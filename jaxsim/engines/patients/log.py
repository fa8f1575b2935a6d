"""The events of each life in continuous time, for `events.csv`."""

import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.patients.chunk import Chunk
from jaxsim.engines.patients.people import ELAPSED, Patients
from jaxsim.process.variables import STATE

LOG, LOGGED = "log of events", "events logged"
# A hazard's event is its position. For a recurrence, the number of hazards is added.
FORCED_MOVE, FIRST_PROCEDURE = -1, -2


def start_log(chunk: Chunk) -> dict[str, Array]:
    if not (size := chunk.task.logged):
        return {}
    return {LOG: jnp.zeros((size, *chunk.shape, 3)), LOGGED: chunk.fill(0, jnp.int32)}


def log_event(people: Patients, where: Array, event: Array) -> None:
    """Its time in cycles, its number, and the state that it has left the person in."""
    if LOG in people.values:
        parts = people.row + people[ELAPSED], event, people[STATE]
        entry = jnp.stack([people.chunk.fill(part, float) for part in parts], axis=-1)
        place = jnp.where(where, people[LOGGED], people.chunk.task.logged)
        index = place, *jnp.indices(people.chunk.shape)
        people.values[LOG] = people[LOG].at[index].set(entry, mode="drop")
        people.values[LOGGED] = people[LOGGED] + where

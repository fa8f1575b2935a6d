"""How each cohort's first people start, and every event of their lives."""

import numpy as np

from jaxsim.engines.allocation import apportion
from jaxsim.engines.event.simulation import EventSimulation
from jaxsim.engines.event.terms import list_fixed_traits
from jaxsim.engines.protocol import EventHistories
from jaxsim.process.variables import STATE

_COLUMNS = ("attempt", "start", "end", "hazard", "state_after")


def replay_lives(simulation: EventSimulation, people: int) -> EventHistories:
    process, sample = simulation.context.process, apportion(people, simulation.people)
    blocks = simulation.paths.collect_episodes(
        sample, [*_COLUMNS, "person", STATE, "condition_bits"]
    )
    cohort = np.concatenate([block.cohort for block in blocks])
    number = np.concatenate([block.block.number[block["person"]] for block in blocks])
    person = (sample.cumsum() - sample)[cohort] + number + 1
    attempt, start, end, hazard, state_after = (
        np.concatenate([block[name] for block in blocks]) for name in _COLUMNS
    )
    traits = {n: np.concatenate([block.get_trait(n) for block in blocks]) for n in process.sizes}
    np.maximum.at(last_attempt := np.zeros(person.max() + 1, int), person, attempt)
    order = np.lexsort((start, person))
    order = order[(attempt == last_attempt[person])[order]]
    firsts, ended = order[np.unique(person[order], return_index=True)[1]], order[hazard[order] >= 0]
    at_start = {"start": firsts}
    at_start |= {f"has {name}": firsts[traits[name][firsts] == 1] for name in process.conditions}
    started = np.concatenate(list(at_start.values()))
    labels = np.array([hazard.event.label for hazard in simulation.hazards], object)[hazard[ended]]
    labels = np.append(np.repeat(list(at_start), list(map(len, at_start.values()))), labels)
    episode, time = np.append(started, ended), np.append(start[started], end[ended])
    state = np.append(traits[STATE][started], state_after[ended])
    order = np.lexsort((time, person[episode]))
    episode = episode[order]
    fixed = {name: traits[name][episode] for name in list_fixed_traits(process)}
    return EventHistories(
        cohort[episode], person[episode], time[order], labels[order], state[order], fixed
    )

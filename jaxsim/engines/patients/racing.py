"""Which hazards fire, by the next-reaction method (Gibson and Bruck, J Phys Chem A 2000;104:1876).

A person has a unit exponential for each hazard, which fires when its integral along their life
reaches that number. In a cycle a rate r then fires with r / R * (1 - exp(-R * cycle_years)), among
rates that sum to R. Most cycles need no random number, and scenarios differ only as their rates do.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.patients.chunk import Chunk, look_up
from jaxsim.engines.patients.ledger import Ledger
from jaxsim.engines.patients.likelihood import log_where, weigh_life
from jaxsim.engines.patients.people import Patients, PatientView, find_tolerance
from jaxsim.engines.patients.program import PatientHazard, Program
from jaxsim.process.variables import STATE

_LEAST = 1e-30


class Firing(NamedTuple):
    hazard: PatientHazard
    fires: Array
    time: Array  # in years from the start of the step
    kills: Array  # or makes a move, if that is its effect


def start_hazards(chunk: Chunk) -> dict[str, Array]:
    values = {}
    for hazard in _list_rates(chunk.program):
        values[_name_left(hazard)] = chunk.draw(hazard.stream).draw_exponential().astype(chunk.real)
        values |= {_name_fired(hazard): chunk.fill(0, jnp.uint32)} if hazard.recurs else {}
    return values


def race(
    people: Patients, ledger: Ledger, where: Array, years: Array, ahead: Array = None
) -> list[Firing]:
    """Over so many `years`, at the rates that hold `ahead`. Moves come first."""
    view, firings = people.view(ahead=ahead), dict[PatientHazard, Firing]()
    rates = {
        h: _read_rate(people, ledger, h, where, years, ahead) for h in _list_rates(people.program)
    }
    integrals = {}
    for group in dict.fromkeys(hazard.group for hazard in rates):
        rivals = {h: people[_name_left(h)] / rate for h, rate in rates.items() if h.group == group}
        soonest = reduce(jnp.minimum, rivals.values())
        is_open, exposure = soonest < years, jnp.minimum(soonest, years)
        for hazard, time in rivals.items():
            fires = is_open & (time <= soonest)
            is_open &= ~fires
            firings[hazard] = Firing(
                hazard, fires, time, _draw_fatality(people, view, hazard, fires)
            )
            integrals[hazard] = rates[hazard] * jax.lax.stop_gradient(exposure)
    ordered = _keep(
        people.chunk, [*_draw_moves(people, where, years), *(firings[h] for h in rates)]
    )
    for hazard, fires, _, _ in ordered[len(ordered) - len(rates) :]:
        _spend(people, hazard, fires, integrals[hazard])
        weigh_life(people.values, partial(_log_hazard, fires, rates[hazard], integrals[hazard]))
    return ordered


def _log_hazard(fires: Array, rate: Array, integral: Array) -> Array:
    return log_where(fires, rate) - integral


def _keep(chunk: Chunk, firings: Sequence[Firing]) -> list[Firing]:
    """As bits of a few words, or XLA would work each out again wherever it is used."""
    words = [chunk.fill(0, jnp.uint32)] * -(-len(firings) // 16)
    for number, firing in enumerate(firings):
        pair = firing.fires.astype(jnp.uint32) | (firing.kills.astype(jnp.uint32) << 1)
        words[number // 16] |= pair << (2 * (number % 16))
    words = chunk.compute_once(words)
    pairs = (words[number // 16] >> (2 * (number % 16)) for number in range(len(firings)))
    return [
        f._replace(fires=pair & 1 != 0, kills=pair & 2 != 0)
        for f, pair in zip(firings, pairs, strict=True)
    ]


def find_spoilt(program: Program, people: Mapping[str, Array]) -> list[Array]:
    """A wrong rate leaves NaN for good."""
    return [jnp.isnan(people[_name_left(hazard)]) for hazard in _list_rates(program)]


def _list_rates(program: Program) -> list[PatientHazard]:
    return [h for h in program.hazards if not (program.has_probabilities and h.effect == "move")]


def _read_rate(
    people: Patients,
    ledger: Ledger,
    hazard: PatientHazard,
    where: Array,
    years: Array,
    ahead: Array,
) -> Array:
    states = {"to": look_up(hazard.targets, people[STATE])} if hazard.effect == "move" else {}
    rate = people.view(ahead=ahead, **states).read_by_state(hazard.rate, where)
    if hazard.rate[0][1].kind == "rate with an average":
        ledger.add_negative_hazard(hazard, jnp.maximum(-rate, 0) * years)
    rate = jnp.minimum(jnp.where(rate <= 0, 0, rate), 1 / _LEAST)
    return jnp.where(jnp.isnan(rate), 0, rate) if people.chunk.task.output == "pilot" else rate


def _draw_fatality(
    people: Patients, view: PatientView, hazard: PatientHazard, fires: Array
) -> Array:
    if not hazard.fatality:
        return fires if hazard.effect in ("move", "death") else jnp.zeros_like(fires)
    count = people.values.get(_name_fired(hazard), 0)
    uniform = people.chunk.draw(hazard.stream, count).fork(1).draw_uniform()
    fatality = view.read(hazard.fatality, fires)
    weigh_life(
        people.values,
        lambda: log_where(fires, jnp.where(uniform < fatality, fatality, 1 - fatality)),
    )
    return fires & (uniform < fatality)


def _spend(people: Patients, hazard: PatientHazard, fires: Array, integral: Array) -> None:
    left = jnp.maximum(people[_name_left(hazard)] - integral, _LEAST)
    if hazard.recurs:
        count = people.values[_name_fired(hazard)] = people[_name_fired(hazard)] + fires
        left = jnp.where(fires, people.chunk.draw(hazard.stream, count).draw_exponential(), left)
    people.values[_name_left(hazard)] = left


def _draw_moves(people: Patients, where: Array, years: Array) -> Iterator[Firing]:
    """By their probabilities, deaths first. A death is timed as if its rate were constant."""
    moves = [
        h for h in people.program.hazards if people.program.has_probabilities and h.effect == "move"
    ]
    if not moves:
        return
    generator = people.chunk.draw("move", people.row)
    uniform, total = generator.draw_uniform(), people.chunk.fill(0)
    chosen, dying, chance = [], total, total
    for hazard in moves:
        view = people.view(to=look_up(hazard.targets, people[STATE]))
        before, total = total, total + view.read_by_state(hazard.rate, where, is_summed=False)
        chosen.append((before <= uniform) & (uniform < total))
        chance = jnp.where(chosen[-1], total - before, chance)
        dying = dying if hazard.recurs else total
    people.view().require(people.program.exits, total > 1 + find_tolerance(total), total)
    weigh_life(
        people.values, lambda: log_where(where, jnp.where(uniform < total, chance, 1 - total))
    )
    time = years * generator.draw_exponential() / -jnp.log(jnp.maximum(1 - dying, _LEAST))
    for hazard, fires in zip(moves, chosen, strict=True):
        yield Firing(hazard, fires, jnp.minimum(jnp.abs(time), years), fires)


def _name_left(hazard: PatientHazard) -> str:
    return f"exponential left of {hazard.stream}"


def _name_fired(hazard: PatientHazard) -> str:
    return f"firings of {hazard.stream}"

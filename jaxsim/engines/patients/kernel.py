"""Follows a block of people through every row, as one pure function. Needs JAX's 64-bit mode."""

import operator
from collections.abc import Mapping
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim.arrays import Array, at
from jaxsim.engines.patients.chunk import Chunk, DrawArrays, ModelArrays, per_tile
from jaxsim.engines.patients.continuous import live_continuously
from jaxsim.engines.patients.cycles import live_cycle
from jaxsim.engines.patients.entry import LAST_CYCLE, draw_people
from jaxsim.engines.patients.events import force_moves
from jaxsim.engines.patients.lanes import LaneSums, sum_lanes
from jaxsim.engines.patients.ledger import Accounts, Ledger, open_accounts
from jaxsim.engines.patients.likelihood import LIKELIHOOD, extrapolate
from jaxsim.engines.patients.log import LOG, LOGGED
from jaxsim.engines.patients.people import (
    FAULT,
    NO_FAULT,
    RECORD,
    SEEN,
    START_AGE,
    Patients,
    find_bin,
    name_rank,
)
from jaxsim.engines.patients.procedures import offer_procedures
from jaxsim.engines.patients.program import KernelTask, name_level
from jaxsim.engines.patients.racing import find_spoilt
from jaxsim.engines.patients.sample import PatientTiles
from jaxsim.process.variables import STATE


def simulate_block(
    shape: tuple[KernelTask, int], arrays: tuple[ModelArrays, DrawArrays], tiles: PatientTiles
) -> dict[str, Array]:
    """Arrays over tiles. It takes so many tiles at a time as stay in a processor's cache."""
    task, size = shape
    simulate = jax.jit(partial(_simulate_changed, task, *arrays))  # so that it is traced once
    if len(tiles.people) % size or len(tiles.people) == size:
        return dict(simulate(tiles))
    chunks = jax.tree.map(lambda array: array.reshape(-1, size), tiles)
    nothing = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(simulate, jax.tree.map(itemgetter(0), chunks))
    )
    sums = jax.lax.map(
        lambda t: jax.lax.cond(t.people[0] > 0, simulate, lambda _: nothing, t), chunks
    )
    return dict(jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), sums))


def _simulate_changed(
    task: KernelTask, model: ModelArrays, draws: DrawArrays, tiles: PatientTiles
) -> Any:
    def simulate(inputs: Mapping[str, Array]) -> dict[str, Array]:
        return _simulate_chunk(task, model, draws._replace(inputs=inputs), tiles)

    return (
        simulate(draws.inputs)
        if draws.changes is None
        else extrapolate(simulate, draws.inputs, draws.changes)
    )


def _simulate_chunk(
    task: KernelTask, model: ModelArrays, draws: DrawArrays, tiles: PatientTiles
) -> dict[str, Array]:
    chunk = Chunk(task, model, draws, tiles)
    entering = draw_people(chunk)
    on_entry = chunk.luck | {
        factor.percentile: entering[factor.percentile] for factor in task.program.factors
    }
    rows = jnp.arange(task.program.rows, dtype=jnp.int32)
    (people, accounts), by_row = jax.lax.scan(
        partial(_live_row, chunk), (entering, open_accounts(chunk)), rows
    )
    by_row = {name: x.unpack() if isinstance(x, LaneSums) else x for name, x in by_row.items()}
    cutoffs = (
        {
            "cutoffs": jnp.broadcast_to(
                by_row.pop("cutoffs")[None],
                (chunk.shape[0], len(rows), len(task.program.treatments), 2),
            )
        }
        if "cutoffs" in by_row
        else {}
    )
    match task.output:
        case "fault":
            known = {
                FAULT: people[FAULT],
                SEEN: people[SEEN],
                RECORD: people.get(RECORD),
                "person": chunk.person,
            }
            return dict(jax.tree.map(lambda x: x.reshape(len(x), -1), known))
        case "lives":
            fixed = {n: people[n] for n in (START_AGE, RECORD, LOGGED) if n in people}
            fixed |= {
                name_level(name): people[name_level(name)] for name, _ in task.program.subgroups
            }
            fixed |= {
                name_rank(factor.name): people[name_rank(factor.name)]
                for factor in task.program.factors
            }
            fixed |= (
                {"key": chunk.key, "luck": on_entry, "discounted": accounts.discounted}
                if task.is_detailed
                else {}
            )
            log = {LOG: jnp.moveaxis(people[LOG], 0, 3)} if task.logged else {}
            fixed = jax.tree.map(lambda values: jnp.broadcast_to(values, chunk.shape), fixed)
            return {
                "rows": jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), by_row),
                "fixed": fixed | log,
            }
    sums: dict[str, Array] = {
        "rows": {n: jnp.moveaxis(x.astype(float).sum(axis=-1), -1, 0) for n, x in by_row.items()}
    }
    if task.output == "pilot":
        return sums
    sums |= cutoffs | _total_lives(chunk, people, accounts, by_row["outcomes"])
    spoilt = [
        *find_spoilt(task.program, people),
        *(~jnp.isfinite(x) for x in (sums["totals"], *sums["rows"].values())),
    ]
    is_faulty = [x.reshape(len(x), -1).any(axis=1) for x in (people[FAULT] != NO_FAULT, *spoilt)]
    return sums | {FAULT: reduce(operator.or_, is_faulty)}


def _live_row(
    chunk: Chunk, carry: tuple[dict[str, Array], Accounts], row: Array
) -> tuple[Any, dict[str, Array]]:
    program, people, ledger = (
        chunk.program,
        Patients(chunk, row, carry[0]),
        Ledger(chunk, row, carry[1]),
    )
    is_present = (
        chunk.occupied
        & at(chunk.model.cohorts.present, (row, chunk.cohort))
        & (row <= people[LAST_CYCLE])
    )
    is_moving = is_present & (row < people[LAST_CYCLE])
    chunk.luck = {}
    _find_percentiles(people)
    if program.forced:
        force_moves(people, ledger, is_present)
    arrived, is_alive = people.copy(), is_present & people.is_alive
    ledger.value_entry(people, is_present)
    ledger.count_people(people, is_present)
    if not program.is_continuous:
        ledger.add_births(people.view(), is_alive & is_moving, program.cycle_years)
    destination = offer_procedures(people, ledger, is_alive & is_moving)
    ledger.value_cycle_start(people.view(), is_moving)
    shown = _describe_row(arrived, people.copy(), is_present)
    if program.is_continuous:
        live_continuously(people, ledger, is_moving)
    else:
        live_cycle(people, ledger, is_present, is_moving, destination)
    if chunk.task.is_detailed:
        percentiles = {factor.percentile: people[factor.percentile] for factor in program.factors}
        shown |= {
            "luck": chunk.luck | percentiles,
            "outcomes": list(map(chunk.fill, ledger.sums["outcomes"])),
        }
    sums = ledger.close(people.values.get(LIKELIHOOD))
    if chunk.task.output == "pilot":
        shown |= {name: sums[name] for name in ("averages", "births") if name in sums}
    elif chunk.task.output == "totals":
        shown |= sums | ({"cutoffs": jnp.stack(ledger.cutoffs)} if program.is_rationed else {})
    return (people.values, ledger.accounts), shown


def _find_percentiles(people: Patients) -> None:
    """Among the survivors of each person's cohort in `base`."""
    chunk = people.chunk
    for factor in people.program.factors:
        if (below := chunk.draws.ranks.get(factor.name)) is not None:
            place = people[name_rank(factor.name)] * factor.bins
            edge = find_bin(people, factor)
            lower, upper = (
                at(below, (people.row, chunk.cohort, edge + n, chunk.column)) for n in (0, 1)
            )
            percentile = lower + (place - edge) * (upper - lower)
            people.values[factor.percentile] = percentile.astype(chunk.real)


def _describe_row(arrived: Patients, treated: Patients, is_present: Array) -> dict[str, Array]:
    """People as the row shows them: each by themselves, or in sums [..., tile, lane]."""
    chunk, program, is_alive = arrived.chunk, arrived.program, is_present & arrived.is_alive
    match chunk.task.output:
        case "fault":
            return {}
        case "lives":
            names = [*program.shown, *(condition.name for condition in program.conditions)]
            values = {
                STATE: jnp.where(is_present, arrived[STATE], -1),
                **{n: treated[n] for n in names},
            }
            return values | {
                f.name: chunk.fill(treated.view().peek(f.value)) for f in program.factors
            }
        case "pilot":
            view = arrived.view()
            values = {
                "at start": sum_lanes(
                    [chunk.fill(is_alive), *(view.read(x, is_alive) for x in program.averages)]
                )
            }
            for factor in program.factors:
                edge = find_bin(arrived, factor)
                values[name_rank(factor.name)] = _count_by(chunk, edge, is_alive, factor.bins)
            return values
    values = {"states": _count_by(chunk, arrived[STATE], is_present, len(program.state_codes))}
    if program.shown:
        values["variables"] = sum_lanes(
            [jnp.where(is_alive, treated[n], 0).astype(chunk.real) for n in program.shown]
        )
    return values


def _count_by(chunk: Chunk, number: Array, where: Array, count: int) -> Array:
    if count <= 12:
        return sum_lanes([where & (number == n) for n in range(count)])
    tile = per_tile(jnp.arange(chunk.shape[0]))
    return (
        jnp.zeros((count, chunk.shape[0], 1), jnp.int32)
        .at[number, tile, 0]
        .add(where.astype(jnp.int32))
    )


def _total_lives(
    chunk: Chunk, people: Mapping[str, Array], accounts: Accounts, by_row: Array
) -> dict[str, Array]:
    """[tile, lane, any level, outcome and last the people, undiscounted and discounted]."""
    weight = chunk.draws.weight[:, chunk.tiles.cohort, chunk.tiles.column]
    plain = (by_row.astype(float) * weight[:, None, :, None]).sum(axis=0)
    discounted = [
        accounts.discounted[n].astype(float).sum(axis=1) if n in accounts.discounted else total
        for n, total in enumerate(plain)
    ]
    totals = {"totals": jnp.stack([plain, jnp.stack(discounted)], axis=-1).transpose(1, 2, 0, 3)}
    if accounts.undiscounted:
        order = [*range(len(plain) - 1), -1]
        each = jnp.stack(
            [
                jnp.stack(
                    [accounts.undiscounted[n], (accounts.undiscounted | accounts.discounted)[n]]
                )
                for n in order
            ]
        )
        members = jnp.concatenate(
            [
                people[name_level(name)][..., None] == jnp.arange(size)[None, None, None]
                for name, size in chunk.program.subgroups
            ],
            axis=-1,
        )
        totals["subgroups"] = jnp.einsum(
            "oktdl,tdlm->tlmok", each.astype(float), members.astype(float)
        )
    return totals

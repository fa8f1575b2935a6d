"""The kernel for small models, made of nothing but 32-bit arithmetic that fuses.

Each move is one compare and one select, and one call of the generator serves two cycles. The
kernel only counts. Outcomes are linear in the counts, and follow from them on the host.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Floats
from jaxsim.engines.micro import tiles as tiling
from jaxsim.engines.micro.counting import MOST_COLUMNS, NOBODY, encode_column, tally, unpack_counts
from jaxsim.engines.micro.rationing import allocate_capacity
from jaxsim.engines.micro.tiles import DEPTH, GROUPS, LANES, BlockSums, Exposure, TileBlock, Tiles
from jaxsim.formula.program import Field
from jaxsim.passes.folding import Plan
from jaxsim.passes.layout import Layout, ValueField, evaluate_start_shares
from jaxsim.process.states import Move
from jaxsim.sampling.streams import Purpose

_BYTE = np.uint32(8)


class PackedShape(NamedTuple):
    """All that the kernel is compiled for, so that scenarios share it."""

    rows: int
    states: int
    living: tuple[int, ...]
    moves: tuple[Move, ...]
    events: tuple[int, ...]  # the moves that have a value, or are counted
    counted_moves: tuple[int, ...]
    procedures: tuple[tuple[int, bool], ...]  # the state reached, and whether it is rationed


class PackedTables(NamedTuple):
    """The first two axes are [cohort, draw]."""

    start: Array  # [state]
    exits: Array  # [row, move]
    procedures: Array  # [row, treatment, state, treated or cured]
    capacity: Array  # [row, treatment]
    sampling_weight: Array  # [row]


def can_run(layout: Layout) -> bool:
    small = (
        max(layout.states, len(_list_counted_moves(layout))) <= MOST_COLUMNS
        and len(layout.moves) <= 64
    )
    return small and len(layout.procedures) <= 8 and layout.times_in_state == 1


def find_shape(layout: Layout) -> PackedShape:
    procedures = tuple(
        (cast(int, procedure.to), bool(procedure.capacity)) for procedure in layout.procedures
    )
    return PackedShape(
        layout.rows,
        layout.states,
        layout.living,
        layout.moves,
        _list_counted_moves(layout),
        layout.counted_moves,
        procedures,
    )


def prepare(
    plan: Plan, inputs: Mapping[str, Floats], exposure: Exposure
) -> tuple[PackedTables, Floats]:
    """The kernel's tables, and what one count is worth [cohort, draw, row, column, outcome, 2].

    A column is a state, a move with a value, or a state in which one has a procedure.
    """
    layout, evaluation = plan.layout, plan.evaluate(inputs)
    grid = exposure.weight.shape
    weight, new_entrants = (by_row[:, :, :, None, None] for by_row in exposure[:2])

    def whole(field: Field | None) -> Floats:
        """[row, cohort, draw, entry]."""
        values = evaluation.read_whole(field).swapaxes(2, 3) if field else np.zeros((1, 1, 1, 1))
        return np.broadcast_to(values, (*grid, values.shape[3]))

    def dense(values: ValueField | None, subjects: Sequence[int] = range(layout.states)) -> Floats:
        table = np.zeros((*grid, layout.outcomes, len(subjects)))
        if values:
            table[..., values.outcomes, np.searchsorted(subjects, values.subjects)] = whole(
                values.field
            )
        return table

    now = whole(layout.discount)[..., None]
    next_row = np.concatenate([now[1:], now[-1:]])
    in_state = weight * whole(layout.years)[..., None] * dense(layout.state_values)
    columns = [
        (in_state + new_entrants * dense(layout.start_values), now),
        (weight * dense(layout.move_values, _list_counted_moves(layout)), next_row),
        *((weight * dense(procedure.values), now) for procedure in layout.procedures),
    ]
    rewards = np.concatenate([[values, values * factor] for values, factor in columns], axis=-1)
    probabilities = np.zeros((*grid, len(layout.procedures), layout.states, 2))
    capacity = np.zeros((*grid, len(layout.procedures)))
    for n, procedure in enumerate(layout.procedures):
        demand = whole(procedure.demand)
        probabilities[..., n, :, :] = np.stack([demand, demand * whole(procedure.success)], axis=-1)
        capacity[..., n] = whole(procedure.capacity).max(axis=1, keepdims=True)[..., 0]
    start = np.cumsum(evaluate_start_shares(evaluation, layout), axis=1).swapaxes(1, 2)
    exits = tiling.compute_exit_thresholds(np, whole(layout.probability), layout)
    tables = PackedTables(
        start=tiling.compute_thresholds(np, np.broadcast_to(start, (*grid[1:], layout.states))),
        exits=np.moveaxis(exits, 0, 2),
        procedures=np.moveaxis(tiling.compute_thresholds(np, probabilities), 0, 2),
        capacity=np.moveaxis(capacity, 0, 2),
        sampling_weight=np.moveaxis(exposure.sampling_weight, 0, 2),
    )
    return tables, np.ascontiguousarray(rewards.transpose(2, 3, 1, 5, 4, 0))


def simulate(shape: PackedShape, tables: PackedTables, tiles: Tiles) -> Array:
    """Counts [tile, group, row, column]."""
    tile_tables = PackedTables(*(table[tiles.cohort, tiles.column] for table in tables))
    start = jnp.where(
        tiles.find_occupied(),
        encode_column(tiling.draw_start_states(tile_tables.start, tiles)),
        NOBODY,
    )
    start = tiles.compute_once(start)
    cycles = _run_treated_cycles if shape.procedures else _run_plain_cycles
    widths = [shape.states, len(shape.events), *[shape.states] * len(shape.procedures)]
    arrived, *during = (
        unpack_counts(words.reshape(-1, *words.shape[2:]), width)[: shape.rows - 1]
        for words, width in zip(
            cycles(shape, tile_tables, tiles, start), filter(None, widths), strict=True
        )
    )
    columns = [
        jnp.concatenate([unpack_counts(tally(start, shape.states), shape.states)[None], arrived])
    ]
    columns += [jnp.concatenate([counts, jnp.zeros_like(counts[:1])]) for counts in during]
    return jnp.concatenate(columns, axis=1).transpose(2, 3, 0, 1)


def sum_block(shape: PackedShape, counts: Array, rewards: Floats, block: TileBlock) -> BlockSums:
    runs = block.list_runs()
    cells = [(block.tiles.cohort[run.start], block.tiles.column[run.start]) for run in runs]
    by_run, totals = [], []
    for run, cell in zip(runs, cells, strict=True):
        by_group = counts[run].astype(float).reshape(run.stop - run.start, GROUPS, -1)
        by_run.append(by_group.sum(axis=(0, 1)).reshape(shape.rows, -1))
        totals.append(by_group @ rewards[cell].reshape(by_group.shape[2], -1))
    whole = np.array(by_run)
    moves = (shape.states + shape.events.index(move) for move in shape.counted_moves)
    return BlockSums(
        counts=whole[..., [*range(shape.states), *moves]].astype(np.int64),
        accrued=(whole[:, :, None] @ rewards[(*np.array(cells).T,)][..., 0])[:, :, 0],
        totals=np.concatenate(totals).reshape(runs[-1].stop, GROUPS, -1, 2),
    )


def _run_plain_cycles(
    shape: PackedShape, tables: PackedTables, tiles: Tiles, start: Array
) -> list[Array]:
    """Tallies [turn, cycle in it, word, tile, lane] of the states reached, and of any events."""
    # Two calls of the generator overlap in the processor, where one would wait on its own results.
    cycles = 2 if shape.events else 4
    last = np.uint32(cycles - 1) * _BYTE

    def turn(word: Array, first: Array) -> tuple[Array, list[Array]]:
        # One word holds all that comes of a turn, so that XLA works it out once.
        code, word = (word >> last) & NOBODY, jnp.zeros_like(word)
        pairs = [tiles.draw_uniforms(Purpose.MOVE, first // 2 + n) for n in range(cycles // 2)]
        for n, uniform in enumerate(chain(*pairs)):
            code, event = _move_people(shape, code, uniform, tables.exits[:, first + n, :, None])
            word |= (code | (event << 2 * _BYTE) if shape.events else code) << n * _BYTE
        parts = [(word >> n * _BYTE) & NOBODY for n in range(4)]
        tallied = [(parts[:cycles], shape.states), (parts[cycles:], len(shape.events))]
        return word, [jnp.stack([tally(c, n) for c in codes]) for codes, n in tallied if n]

    return jax.lax.scan(turn, start << last, jnp.arange(0, shape.rows - 1, cycles))[1]


def _run_treated_cycles(
    shape: PackedShape, tables: PackedTables, tiles: Tiles, start: Array
) -> list[Array]:
    """The same, then tallies of the states in which people have each procedure."""

    def stacked(people: Array) -> Array:
        return people.reshape(-1, DEPTH, LANES)

    def cycle(word: Array, row: Array) -> tuple[Array, list[Array]]:
        # The bytes of a word: the state, the event, the state before, and a bit for each procedure.
        code, cure, had = word & NOBODY, jnp.full_like(word, NOBODY), jnp.zeros_like(word)
        for n, (to, is_rationed) in enumerate(shape.procedures):
            uniform = stacked(tiles.draw_uniform(Purpose.TREATMENT + 2 * n, row))
            is_demanding, works = (
                (uniform < _pick(shape, code, tables.procedures[:, row, n, :, k]))
                & (cure == NOBODY)
                for k in (0, 1)
            )
            wishes = tiles.compute_once(is_demanding + np.uint32(2) * works)
            treated = wishes & 1
            if is_rationed:
                capacity = tables.capacity[0, row, n]
                treated = allocate_capacity(
                    treated, capacity, tables.sampling_weight[:, row], tiles, row, n
                )
            cure = jnp.where(treated & (wishes >> 1) == 1, encode_column(to), cure)
            had |= treated.astype(jnp.uint32) << n
        uniform = stacked(tiles.draw_uniform(Purpose.MOVE, row))
        following, event = _move_people(
            shape, code, uniform, tables.exits[:, row, :, None, None], cure
        )
        word = following | event << _BYTE | code << 2 * _BYTE | had << 3 * _BYTE
        following, event, code, had = ((word >> n * _BYTE) & NOBODY for n in range(4))
        tallied = [(following, shape.states), (event, len(shape.events))]
        for n in range(len(shape.procedures)):
            tallied.append((jnp.where((had >> n) & 1 == 1, code, NOBODY), shape.states))
        return word, [tally(codes, width)[None] for codes, width in tallied if width]

    return jax.lax.scan(cycle, stacked(start), jnp.arange(shape.rows - 1))[1]


def _move_people(
    shape: PackedShape, code: Array, uniform: Array, limits: Array, cure: Array = None
) -> tuple[Array, Array]:
    """The codes of everyone's next state and of their event. A `cure` yields to death alone."""
    # Signed numbers compare in one instruction, where unsigned ones take two.
    uniform, highest = uniform.astype(jnp.int32), (limits - np.uint32(1)).astype(jnp.int32)
    following, event = code, jnp.full_like(code, NOBODY)
    for state in sorted({source for source, _ in shape.moves}):
        target, event_of_state = jnp.uint32(encode_column(state)), jnp.uint32(NOBODY)
        moves = [(move, to) for move, (source, to) in enumerate(shape.moves) if source == state]
        for among_living in (True, False):
            for move, to in reversed(moves):
                if (to in shape.living) == among_living:
                    passes = uniform > highest[:, move]
                    coded = (
                        encode_column(shape.events.index(move)) if move in shape.events else NOBODY
                    )
                    target = jnp.where(passes, target, encode_column(to))
                    event_of_state = jnp.where(passes, event_of_state, coded)
            if among_living and cure is not None:
                target = jnp.where(cure == NOBODY, target, cure)
                event_of_state = jnp.where(cure == NOBODY, event_of_state, NOBODY)
        following = jnp.where(code == encode_column(state), target, following)
        event = jnp.where(code == encode_column(state), event_of_state, event)
    return following, event


def _pick(shape: PackedShape, code: Array, by_state: Array) -> Array:
    picked = jnp.zeros_like(code)
    for state in shape.living:
        picked = jnp.where(code == encode_column(state), by_state[:, state, None, None], picked)
    return picked


def _list_counted_moves(layout: Layout) -> tuple[int, ...]:
    valued = layout.move_values.subjects if layout.move_values else ()
    return tuple(sorted({*valued, *layout.counted_moves}))

"""The kernel for small models, made of nothing but 32-bit arithmetic that fuses.

Each move is one compare and one select, and one call of the generator serves two cycles. The
kernel only counts. Outcomes are linear in the counts, and follow from them on the host.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import Array, Floats
from jaxsim.engines.layout import Layout, Values, start_shares
from jaxsim.engines.micro import tiles as tiling
from jaxsim.engines.micro.counting import MOST_COLUMNS, NOBODY, code_of, tally, unpacked
from jaxsim.engines.micro.rationing import given_places
from jaxsim.engines.micro.tiles import DEPTH, GROUPS, LANES, Block, Exposure, Sums, Tiles
from jaxsim.engines.plan import Plan
from jaxsim.engines.random import Decision
from jaxsim.formula.program import Field
from jaxsim.model.states import Move

_BYTE = np.uint32(8)


class Shape(NamedTuple):
    """All that the kernel is compiled for, so that scenarios share it."""

    rows: int
    states: int
    living: tuple[int, ...]
    moves: tuple[Move, ...]
    events: tuple[int, ...]  # the moves that have a value
    treatments: tuple[tuple[int, bool], ...]  # the state reached, and whether it is rationed


class Tables(NamedTuple):
    """The first two axes are [cohort, draw]."""

    start: Array  # [state]
    exits: Array  # [row, move]
    treatments: Array  # [row, treatment, state, treated or cured]
    capacity: Array  # [row, treatment]
    stands_for: Array  # [row]


def suits(layout: Layout) -> bool:
    small = max(layout.states, len(_events(layout))) <= MOST_COLUMNS and len(layout.moves) <= 64
    return small and len(layout.treatments) <= 8 and layout.times_in_state == 1


def shape_of(layout: Layout) -> Shape:
    treatments = tuple((own.to, bool(own.capacity)) for own in layout.treatments)
    return Shape(
        layout.rows, layout.states, layout.living, layout.moves, _events(layout), treatments
    )


def prepare(plan: Plan, inputs: Mapping[str, Floats], exposure: Exposure) -> tuple[Tables, Floats]:
    """The kernel's tables, and what one count is worth [cohort, draw, row, column, outcome, 2].

    A column is a state, a move with a value, or a state in which one has a procedure.
    """
    layout, evaluation = plan.layout, plan.evaluate(inputs)
    grid = exposure.weight.shape
    weight, joining = (own[:, :, :, None, None] for own in exposure[:2])

    def whole(field: Field | None) -> Floats:
        """[row, cohort, draw, entry]."""
        values = evaluation.whole(field).swapaxes(2, 3) if field else np.zeros((1, 1, 1, 1))
        return np.broadcast_to(values, (*grid, values.shape[3]))

    def dense(values: Values | None, subjects: Sequence[int] = range(layout.states)) -> Floats:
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
        (in_state + joining * dense(layout.start_values), now),
        (weight * dense(layout.move_values, _events(layout)), next_row),
        *((weight * dense(treatment.values), now) for treatment in layout.treatments),
    ]
    worth = np.concatenate([[values, values * factor] for values, factor in columns], axis=-1)
    chances = np.zeros((*grid, len(layout.treatments), layout.states, 2))
    capacity = np.zeros((*grid, len(layout.treatments)))
    for n, treatment in enumerate(layout.treatments):
        demand = whole(treatment.demand)
        chances[..., n, :, :] = np.stack([demand, demand * whole(treatment.success)], axis=-1)
        capacity[..., n] = whole(treatment.capacity).max(axis=1, keepdims=True)[..., 0]
    start = np.cumsum(start_shares(evaluation, layout), axis=1).swapaxes(1, 2)
    exits = tiling.exit_thresholds(np, whole(layout.probability), layout)
    tables = Tables(
        start=tiling.thresholds(np, np.broadcast_to(start, (*grid[1:], layout.states))),
        exits=np.moveaxis(exits, 0, 2),
        treatments=np.moveaxis(tiling.thresholds(np, chances), 0, 2),
        capacity=np.moveaxis(capacity, 0, 2),
        stands_for=np.moveaxis(exposure.stands_for, 0, 2),
    )
    return tables, np.ascontiguousarray(worth.transpose(2, 3, 1, 5, 4, 0))


def simulate(shape: Shape, tables: Tables, tiles: Tiles) -> Array:
    """Counts [tile, group, row, column]."""
    own = Tables(*(table[tiles.cohort, tiles.column] for table in tables))
    start = jnp.where(tiles.occupied(), code_of(tiling.start_states(own.start, tiles)), NOBODY)
    start = tiles.once(start)
    cycles = _treated_cycles if shape.treatments else _plain_cycles
    widths = [shape.states, len(shape.events), *[shape.states] * len(shape.treatments)]
    arrived, *during = (
        unpacked(words.reshape(-1, *words.shape[2:]), width)[: shape.rows - 1]
        for words, width in zip(cycles(shape, own, tiles, start), filter(None, widths), strict=True)
    )
    columns = [jnp.concatenate([unpacked(tally(start, shape.states), shape.states)[None], arrived])]
    columns += [jnp.concatenate([counts, jnp.zeros_like(counts[:1])]) for counts in during]
    return jnp.concatenate(columns, axis=1).transpose(2, 3, 0, 1)


def summed(shape: Shape, counts: Array, worth: Floats, block: Block) -> Sums:
    runs = block.runs()
    cells = [(block.tiles.cohort[run.start], block.tiles.column[run.start]) for run in runs]
    by_run, totals = [], []
    for run, cell in zip(runs, cells, strict=True):
        own = counts[run].astype(float).reshape(run.stop - run.start, GROUPS, -1)
        by_run.append(own.sum(axis=(0, 1)).reshape(shape.rows, -1))
        totals.append(own @ worth[cell].reshape(own.shape[2], -1))
    whole = np.array(by_run)
    return Sums(
        states=whole[..., : shape.states].astype(np.int64),
        accrued=(whole[:, :, None] @ worth[(*np.array(cells).T,)][..., 0])[:, :, 0],
        totals=np.concatenate(totals).reshape(runs[-1].stop, GROUPS, -1, 2),
    )


def _plain_cycles(shape: Shape, own: Tables, tiles: Tiles, start: Array) -> list[Array]:
    """Tallies [turn, cycle in it, word, tile, lane] of the states reached, and of any events."""
    # Two calls of the generator overlap in the processor, where one would wait on its own results.
    cycles = 2 if shape.events else 4
    last = np.uint32(cycles - 1) * _BYTE

    def turn(word: Array, first: Array) -> tuple[Array, list[Array]]:
        # One word holds all that comes of a turn, so that XLA works it out once.
        code, word = (word >> last) & NOBODY, jnp.zeros_like(word)
        pairs = [tiles.uniforms(Decision.MOVE, first // 2 + n) for n in range(cycles // 2)]
        for n, uniform in enumerate(chain(*pairs)):
            code, event = _moved(shape, code, uniform, own.exits[:, first + n, :, None])
            word |= (code | (event << 2 * _BYTE) if shape.events else code) << n * _BYTE
        parts = [(word >> n * _BYTE) & NOBODY for n in range(4)]
        tallied = [(parts[:cycles], shape.states), (parts[cycles:], len(shape.events))]
        return word, [jnp.stack([tally(c, n) for c in codes]) for codes, n in tallied if n]

    return jax.lax.scan(turn, start << last, jnp.arange(0, shape.rows - 1, cycles))[1]


def _treated_cycles(shape: Shape, own: Tables, tiles: Tiles, start: Array) -> list[Array]:
    """The same, then tallies of the states in which people have each procedure."""

    def stacked(people: Array) -> Array:
        return people.reshape(-1, DEPTH, LANES)

    def cycle(word: Array, row: Array) -> tuple[Array, list[Array]]:
        # The bytes of a word: the state, the event, the state before, and a bit for each procedure.
        code, cure, had = word & NOBODY, jnp.full_like(word, NOBODY), jnp.zeros_like(word)
        for n, (to, is_rationed) in enumerate(shape.treatments):
            uniform = stacked(tiles.uniform(Decision.TREATMENT + 2 * n, row))
            forward, works = (
                (uniform < _pick(shape, code, own.treatments[:, row, n, :, k])) & (cure == NOBODY)
                for k in (0, 1)
            )
            wishes = tiles.once(forward + np.uint32(2) * works)
            treated = wishes & 1
            if is_rationed:
                capacity = own.capacity[0, row, n]
                treated = given_places(treated, capacity, own.stands_for[:, row], tiles, row, n)
            cure = jnp.where(treated & (wishes >> 1) == 1, code_of(to), cure)
            had |= treated.astype(jnp.uint32) << n
        uniform = stacked(tiles.uniform(Decision.MOVE, row))
        following, event = _moved(shape, code, uniform, own.exits[:, row, :, None, None], cure)
        word = following | event << _BYTE | code << 2 * _BYTE | had << 3 * _BYTE
        following, event, code, had = ((word >> n * _BYTE) & NOBODY for n in range(4))
        tallied = [(following, shape.states), (event, len(shape.events))]
        for n in range(len(shape.treatments)):
            tallied.append((jnp.where((had >> n) & 1 == 1, code, NOBODY), shape.states))
        return word, [tally(codes, width)[None] for codes, width in tallied if width]

    return jax.lax.scan(cycle, stacked(start), jnp.arange(shape.rows - 1))[1]


def _moved(
    shape: Shape, code: Array, uniform: Array, limits: Array, cure: Array = None
) -> tuple[Array, Array]:
    """The codes of everyone's next state and of their event. A `cure` yields to death alone."""
    # Signed numbers compare in one instruction, where unsigned ones take two.
    uniform, highest = uniform.astype(jnp.int32), (limits - np.uint32(1)).astype(jnp.int32)
    following, event = code, jnp.full_like(code, NOBODY)
    for state in sorted({source for source, _ in shape.moves}):
        own, own_event = jnp.uint32(code_of(state)), jnp.uint32(NOBODY)
        moves = [(move, to) for move, (source, to) in enumerate(shape.moves) if source == state]
        for among_living in (True, False):
            for move, to in reversed(moves):
                if (to in shape.living) == among_living:
                    passes = uniform > highest[:, move]
                    coded = code_of(shape.events.index(move)) if move in shape.events else NOBODY
                    own = jnp.where(passes, own, code_of(to))
                    own_event = jnp.where(passes, own_event, coded)
            if among_living and cure is not None:
                own = jnp.where(cure == NOBODY, own, cure)
                own_event = jnp.where(cure == NOBODY, own_event, NOBODY)
        following = jnp.where(code == code_of(state), own, following)
        event = jnp.where(code == code_of(state), own_event, event)
    return following, event


def _pick(shape: Shape, code: Array, by_state: Array) -> Array:
    picked = jnp.zeros_like(code)
    for state in shape.living:
        picked = jnp.where(code == code_of(state), by_state[:, state, None, None], picked)
    return picked


def _events(layout: Layout) -> tuple[int, ...]:
    return tuple(sorted(set(layout.move_values.subjects))) if layout.move_values else ()

"""Lays the tables of a scenario's hazards end to end, as the kernel reads them.

Every size is rounded up, so that models of like size share their compiled code.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxsim.arrays import Array, Floats
from jaxsim.engines.event.evaluation import DrawContext
from jaxsim.engines.event.kernel import (
    ALONG_AGE,
    ALONG_TIME,
    CohortArrays,
    HazardArrays,
    TermArrays,
)
from jaxsim.engines.event.lookup import (
    BUCKETS,
    HALVINGS_IN_A_TURN,
    Axes,
    HazardTables,
    Unrolled,
    find_bucket,
)
from jaxsim.engines.event.tables import TermTable
from jaxsim.engines.event.tabulation import tabulate
from jaxsim.engines.event.terms import (
    Hazard,
    assign_condition_bits,
    build_living_term,
    list_fixed_traits,
)
from jaxsim.location import key_path
from jaxsim.parallel import devices
from jaxsim.process.calendar import Axis
from jaxsim.process.events import Event
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE
from jaxsim.sampling.streams import Words, derive_stream_key


def tabulate_hazards(
    context: DrawContext, hazards: Sequence[Hazard], *, strict: bool
) -> list[TermTable]:
    """The rate of each hazard, and then the fatality of each."""
    process = context.process
    never = build_living_term(process, process.scope.formula(0.0, key_path("rates")))
    harmless = tabulate(context, never, "probability", warm_up=True)
    rates, fatalities = [], []
    for hazard in hazards:
        kills = not hazard.event.can_be_survived and hazard.event.to not in process.states.living
        options = {"warm_up": True, "strict": strict}
        rates.append(
            tabulate(context, hazard.rate, "rate of death" if kills else "rate", **options)
        )
        fatality = hazard.fatality and tabulate(context, hazard.fatality, "probability", **options)
        fatalities.append(fatality or harmless)
    return rates + fatalities


def pack_hazards(
    context: DrawContext, hazards: Sequence[Hazard], tables: Sequence[TermTable]
) -> HazardArrays:
    process, count, slots = context.process, len(hazards), _assign_slots(hazards)
    clocks, bit, padded = process.clocks, assign_condition_bits(process), slots.size + 1
    flat, axes, first_rows = _lay_end_to_end(tables, context.calendar.periods, 2 * padded)
    terms = [_pack_term(process, *pair) for pair in zip(tables, axes, strict=False)]
    rows = [
        first + _locate_rows(context, table)
        for table, first in zip(tables, first_rows, strict=False)
    ]

    def each(*values: Array) -> Array:
        array = np.array(values)
        return pad_to(
            array.astype(np.int32) if array.dtype == int else array, padded, *array.shape[1:]
        )

    def restarted(hazard: Hazard) -> int:
        clock = process.variables[hazard.event.cause or STATE].clock
        return clocks.index(clock) if clock in clocks else -1

    def flipped(event: Event) -> int:
        return sum(bit[name] for name, _ in event.assignments.items() - event.guard.items())

    events = [hazard.event for hazard in hazards]
    streams = np.array([derive_stream_key(0, hazard.name)[0][0] for hazard in hazards])
    for first, second in slots.T[slots[1] < count]:
        streams[second] = streams[first]
    guard_value = [
        sum(bit[name] * held for name, held in hazard.rate.when.items()) for hazard in hazards
    ]
    return HazardArrays(
        tables=flat,
        slots=slots,
        rates=jax.tree.map(each, *terms[:count]),
        rate_rows=each(*rows[:count]),
        fatalities=jax.tree.map(each, *terms[count:]),
        fatality_rows=each(*rows[count:]),
        guard_mask=each(*(sum(bit[name] for name in hazard.rate.when) for hazard in hazards)),
        guard_value=each(*guard_value, -1),  # so those that pad are never on
        stream=each(*streams),
        to=each(*(-1 if event.to is None else event.to for event in events)),
        is_certain=each(*(not event.can_be_survived for event in events)),
        flips=each(*map(flipped, events)),
        restarts=each(-1, *map(restarted, hazards)),
        is_living=_pad_to_power_of_two(process.is_living),
        periods=axes[-1],
    )


def pack_cohorts(context: DrawContext, key: Words, *, warm_up: bool) -> CohortArrays:
    """Only with `warm_up` are the steps before a cohort enters recorded."""
    calendar = context.calendar
    record_from = calendar.begins if warm_up else calendar.enters
    exact = CohortArrays(
        key, calendar.begins, calendar.enters, calendar.ends, calendar.start_age, record_from
    )
    return jax.tree.map(_pad_to_power_of_two, exact)


def round_up_to_even(count: int) -> int:
    """The room that the kernel has for so many clocks, fixed traits or conditions."""
    return max(2, count + count % 2)


def pad_to(values: Array, *shape: int) -> Array:
    """By repeating the last entry along each axis."""
    return np.pad(
        values, [(0, n - length) for n, length in zip(shape, values.shape, strict=True)], "edge"
    )


def _pad_to_power_of_two(values: Array) -> Array:
    return pad_to(values, max(512, 1 << len(values).bit_length()), *values.shape[1:])


def _assign_slots(hazards: Sequence[Hazard]) -> Array:
    """[2, slot]. Where a slot lacks a hazard, it has the one after the last."""
    slots: list[list[int]] = []
    alone: dict[str | None, list[int]] = {}  # for each condition, the slot of a first event
    for number, event in enumerate(hazard.event for hazard in hazards):
        if event.is_recurrence and event.cause in alone:
            alone.pop(event.cause)[1] = number
        else:
            slots.append([number, len(hazards)])
            if event.is_onset and not event.is_recurrence:
                alone[event.cause] = slots[-1]
    return np.array(slots + [[len(hazards)] * 2] * (4 - len(slots)), np.int32).T


def _lay_end_to_end(
    tables: Sequence[TermTable], periods: Axis, most_axes: int
) -> tuple[HazardTables, list[Axes], Array]:
    """Also the axis of each table and last that of the periods, and each table's first row."""
    axes = [*(table.axis for table in tables), periods]
    longest = max(map(len, axes))
    first_edges = np.cumsum([0, *(len(axis.edges) for axis in axes)])
    first_rows = np.cumsum([longest + 1, *(len(t.mean) * len(t.axis.edges) for t in tables)])
    edges, (integral, bend) = (
        _allocate_room(first_edges[-1]),
        (_allocate_room(first_rows[-1]) for _ in range(2)),
    )
    np.concatenate([axis.edges for axis in axes], out=edges[: first_edges[-1]])
    for table, first, last in zip(tables, first_rows, first_rows[1:], strict=False):
        _integrate(
            table,
            *(
                flat_values[first:last].reshape(len(table.mean), -1)
                for flat_values in (integral, bend)
            ),
        )
    guides, spreads = zip(*map(_build_guide, axes), strict=True)
    count = np.int32 if devices.is_on_cpu() else Unrolled
    flat = HazardTables(
        edges,
        pad_to(np.array(guides), most_axes, BUCKETS).ravel(),
        integral,
        bend,
        halvings=count(max(spreads).bit_length()),
        turns=count(-(-(longest - 1).bit_length() // HALVINGS_IN_A_TURN)),
    )
    places = [
        Axes(axis.edges[0], *map(np.int32, (first_edges[number], len(axis), number * BUCKETS)))
        for number, axis in enumerate(axes)
    ]
    return flat, places, first_rows


def _allocate_room(size: int) -> Floats:
    return np.zeros(1 << max(18, int(size).bit_length()))


def _build_guide(axis: Axis) -> tuple[Array, int]:
    """The first cell of each bucket, and the most further cells that any has."""
    years = axis.edges[1:-1] - axis.edges[0]
    before, after = (
        find_bucket(np.nextafter(years, 0)),
        find_bucket(years),
    )  # those on each side of an edge
    firsts = np.bincount(before + 1, minlength=BUCKETS + 1).cumsum(dtype=np.int32)[:-1]
    return firsts, int(np.bincount(after[before == after], minlength=1).max())


def _integrate(table: TermTable, integral: Floats, bend: Floats) -> None:
    mass = table.mean * table.axis.widths
    np.cumsum(mass, axis=1, out=integral[:, 1:])
    if table.rise is not None:  # so steep a line would dip below 0, and its slope is then eased
        np.clip(table.rise * table.axis.widths / 2, -mass, mass, out=bend[:, :-1])


def _pack_term(process: Process, table: TermTable, axes: Axes) -> TermArrays:
    term, length = table.term, len(table.axis) + 1
    sizes = [*term.traits.values(), table.periods, length]
    strides = {name: math.prod(sizes[n + 1 :]) for n, name in enumerate(term.traits)}
    along = ALONG_AGE if table.lines.shift.any() else ALONG_TIME
    traits = [STATE]
    for names in (list_fixed_traits(process), list(process.conditions)):
        traits += names + [""] * (round_up_to_even(len(names)) - len(names))
    return TermArrays(
        axes,
        clock=process.clocks.index(term.clocks[0]) if term.clocks else along,
        strides=np.array([strides.get(name, 0) for name in traits]),
        period_stride=length * (table.periods > 1),
    )


def _locate_rows(context: DrawContext, table: TermTable) -> Array:
    """[cohort]: where its rows start within the table, as from the calendar's first period."""
    lines, calendar = table.lines, context.calendar
    rows = lines.of_cohort * table.rows_in_a_line
    if table.periods > 1:
        # Those who enter as the model ends are read in the last period.
        first = np.minimum(
            lines.periods.find_node(calendar.begins + lines.shift), table.periods - 1
        )
        rows = rows + first - calendar.periods.find_cell(calendar.begins)
    return _pad_to_power_of_two(rows * (len(table.axis) + 1))

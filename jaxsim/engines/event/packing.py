"""Lays the tables of a scenario's hazards end to end, as the kernel reads them.

Every size is rounded up, so that models of like size share their compiled code.
"""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxsim.arrays import Array, Floats
from jaxsim.engines import devices
from jaxsim.engines.event.calendar import Axis
from jaxsim.engines.event.kernel import ALONG_AGE, ALONG_TIME, Cohorts, Hazards, Terms
from jaxsim.engines.event.lookup import BUCKETS, HALVINGS_IN_A_TURN, Axes, Tables, Unrolled, bucket
from jaxsim.engines.event.reading import Setting
from jaxsim.engines.event.tables import Table
from jaxsim.engines.event.tabulation import tabulate
from jaxsim.engines.event.terms import (
    STATE,
    Hazard,
    bits_of,
    clocks_of,
    fixed_of,
    is_living,
    of_living,
)
from jaxsim.engines.layout import TIME_IN_STATE
from jaxsim.engines.random import Words, stream_key
from jaxsim.model.health import SINCE
from jaxsim.model.scenario import Scenario


def tabulated(setting: Setting, hazards: Sequence[Hazard], *, strict: bool) -> list[Table]:
    """The rate of each hazard, and then the fatality of each."""
    scenario = setting.scenario
    never = of_living(scenario, scenario.scope.formula(0.0, "rates"))
    harmless = tabulate(setting, never, "probability", warm_up=True)
    rates, fatalities = [], []
    for own in hazards:
        kills = not own.is_event and own.to not in scenario.states.living
        options = {"warm_up": True, "strict": strict}
        rates.append(tabulate(setting, own.rate, "rate of death" if kills else "rate", **options))
        fatality = own.fatality and tabulate(setting, own.fatality, "probability", **options)
        fatalities.append(fatality or harmless)
    return rates + fatalities


def packed(setting: Setting, hazards: Sequence[Hazard], tables: Sequence[Table]) -> Hazards:
    scenario, count, slots = setting.scenario, len(hazards), _slots(hazards)
    clocks, bit, padded = clocks_of(scenario), bits_of(scenario), slots.size + 1
    flat, axes, first_rows = _end_to_end(tables, setting.calendar.periods, 2 * padded)
    terms = [_term(scenario, *own) for own in zip(tables, axes, strict=False)]
    rows = [first + _rows(setting, table) for table, first in zip(tables, first_rows, strict=False)]

    def each(*values: Array) -> Array:
        own = np.array(values)
        return grown(own.astype(np.int32) if own.dtype == int else own, padded, *own.shape[1:])

    def restarted(hazard: Hazard) -> int:
        clock = SINCE + hazard.condition if hazard.condition else TIME_IN_STATE
        return clocks.index(clock) if clock in clocks else -1

    streams = np.array([stream_key(0, own.name)[0][0] for own in hazards])
    for first, second in slots.T[slots[1] < count]:
        streams[second] = streams[first]
    wants = [sum(bit[name] * held for name, held in own.rate.when.items()) for own in hazards]
    return Hazards(
        tables=flat,
        slots=slots,
        rates=jax.tree.map(each, *terms[:count]),
        rate_rows=each(*rows[:count]),
        fatalities=jax.tree.map(each, *terms[count:]),
        fatality_rows=each(*rows[count:]),
        asks=each(*(sum(bit[name] for name in own.rate.when) for own in hazards)),
        wants=each(*wants, -1),  # so those that pad are never on
        stream=each(*streams),
        to=each(*(-1 if own.to is None else own.to for own in hazards)),
        gives=each(*(bit[str(own.condition)] if own.is_event else 0 for own in hazards)),
        restarts=each(-1, *map(restarted, hazards)),
        is_living=_rounded(is_living(scenario)),
        periods=axes[-1],
    )


def cohorts(setting: Setting, key: Words, *, warm_up: bool) -> Cohorts:
    """Only with `warm_up` are the steps before a cohort enters told."""
    own = setting.calendar
    told_from = own.begins if warm_up else own.enters
    exact = Cohorts(key, own.begins, own.enters, own.ends, own.start_age, told_from)
    return jax.tree.map(_rounded, exact)


def even(count: int) -> int:
    """The room that the kernel has for so many clocks, fixed traits or conditions."""
    return max(2, count + count % 2)


def grown(values: Array, *shape: int) -> Array:
    """By repeating the last entry along each axis."""
    return np.pad(
        values, [(0, n - own) for n, own in zip(shape, values.shape, strict=True)], "edge"
    )


def _rounded(values: Array) -> Array:
    return grown(values, max(512, 1 << len(values).bit_length()), *values.shape[1:])


def _slots(hazards: Sequence[Hazard]) -> Array:
    """[2, slot]. Where a slot lacks a hazard, it has the one after the last."""
    slots: list[list[int]] = []
    alone: dict[str | None, list[int]] = {}  # for each condition, the slot of a first event
    for number, own in enumerate(hazards):
        if own.is_recurrence and own.condition in alone:
            alone.pop(own.condition)[1] = number
        else:
            slots.append([number, len(hazards)])
            if own.is_event and not own.is_recurrence:
                alone[own.condition] = slots[-1]
    return np.array(slots + [[len(hazards)] * 2] * (4 - len(slots)), np.int32).T


def _end_to_end(
    tables: Sequence[Table], periods: Axis, most_axes: int
) -> tuple[Tables, list[Axes], Array]:
    """Also the axis of each table and last that of the periods, and each table's first row."""
    axes = [*(table.axis for table in tables), periods]
    longest = max(map(len, axes))
    first_edges = np.cumsum([0, *(len(axis.edges) for axis in axes)])
    first_rows = np.cumsum([longest + 1, *(len(t.mean) * len(t.axis.edges) for t in tables)])
    edges, (integral, bend) = _room(first_edges[-1]), (_room(first_rows[-1]) for _ in range(2))
    np.concatenate([axis.edges for axis in axes], out=edges[: first_edges[-1]])
    for table, first, last in zip(tables, first_rows, first_rows[1:], strict=False):
        _integrate(
            table, *(own[first:last].reshape(len(table.mean), -1) for own in (integral, bend))
        )
    guides, spreads = zip(*map(_guide, axes), strict=True)
    count = np.int32 if devices.on_cpu() else Unrolled
    flat = Tables(
        edges,
        grown(np.array(guides), most_axes, BUCKETS).ravel(),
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


def _room(size: int) -> Floats:
    return np.zeros(1 << max(18, int(size).bit_length()))


def _guide(axis: Axis) -> tuple[Array, int]:
    """The first cell of each bucket, and the most further cells that any has."""
    years = axis.edges[1:-1] - axis.edges[0]
    before, after = bucket(np.nextafter(years, 0)), bucket(years)  # those on each side of an edge
    firsts = np.bincount(before + 1, minlength=BUCKETS + 1).cumsum(dtype=np.int32)[:-1]
    return firsts, int(np.bincount(after[before == after], minlength=1).max())


def _integrate(table: Table, integral: Floats, bend: Floats) -> None:
    mass = table.mean * table.axis.widths
    np.cumsum(mass, axis=1, out=integral[:, 1:])
    if table.rise is not None:  # so steep a line would dip below 0, and its slope is then eased
        np.clip(table.rise * table.axis.widths / 2, -mass, mass, out=bend[:, :-1])


def _term(scenario: Scenario, table: Table, axes: Axes) -> Terms:
    term, length = table.term, len(table.axis) + 1
    sizes = [*term.traits.values(), table.periods, length]
    strides = {name: math.prod(sizes[n + 1 :]) for n, name in enumerate(term.traits)}
    along = ALONG_AGE if table.lines.shift.any() else ALONG_TIME
    traits = [STATE]
    for names in (fixed_of(scenario), list(scenario.health.conditions)):
        traits += names + [""] * (even(len(names)) - len(names))
    return Terms(
        axes,
        clock=clocks_of(scenario).index(term.clocks[0]) if term.clocks else along,
        strides=np.array([strides.get(name, 0) for name in traits]),
        period_stride=length * (table.periods > 1),
    )


def _rows(setting: Setting, table: Table) -> Array:
    """[cohort]: where its rows start within the table, as from the calendar's first period."""
    lines, calendar = table.lines, setting.calendar
    rows = lines.of_cohort * table.rows_in_a_line
    if table.periods > 1:
        # Those who enter as the model ends are read in the last period.
        first = np.minimum(lines.periods.node(calendar.begins + lines.shift), table.periods - 1)
        rows = rows + first - calendar.periods.cell(calendar.begins)
    return _rounded(rows * (len(table.axis) + 1))

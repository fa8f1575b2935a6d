"""Lowers `[start]`, `[transitions]` and `[rates]`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.constants import forbid_variables
from jaxsim.formula.references import select_columns
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.location import Location, key_path
from jaxsim.lowering.names import forbid_undrawn, name_clock
from jaxsim.process.events import Event
from jaxsim.process.states import Cell, Move, SectionEntry, States, normalise_move, refuse_ties
from jaxsim.process.variables import STATE, TIME_IN_STATE, Variable
from jaxsim.spec import schema


def get_section_of_moves(spec: schema.ScenarioSpec) -> Literal["rates", "transitions"]:
    return "rates" if spec.rates or spec.conditions else "transitions"


def lower_start(spec: schema.ScenarioSpec, states: States, scope: Scope) -> Variable:
    shares, rest = {}, None
    later = [name for c in spec.conditions for name in (c, name_clock(c))]
    for name, source in spec.start.items():
        location = key_path("start", name)
        with locate_errors(location):
            state = states.get_position(name)
            if source == "rest" and rest is not None:
                raise ModelError('only one state may be "rest"')
        if source == "rest":
            rest = state
        else:
            shares[state] = forbid_variables(scope.formula(source, location), "to")
            forbid_undrawn(shares[state], spec, later)
            if scope.base is scope:
                forbid_variables(shares[state], AVERAGE)  # which would be an average over itself
    return Variable(STATE, "state", len(states.names), shares, rest, clock=TIME_IN_STATE)


def lower_moves(spec: schema.ScenarioSpec, states: States, scope: Scope) -> list[Event]:
    section = get_section_of_moves(spec)
    read_key = partial(states.read_move_entry, to_groups=False)
    entries = resolve_entries(key_path(section), getattr(spec, section), read_key, states, scope)
    return [
        build_move(spec, move, formula)._replace(wildcards=entry.wildcards)
        for move, (entry, formula) in entries.items()
    ]


def build_move(spec: schema.ScenarioSpec, move: Move, formula: Formula) -> Event:
    if get_section_of_moves(spec) == "rates":
        return Event("rate", require_yearly(formula), *move)
    return Event("probability", formula, *move)


def require_yearly(rate: Formula) -> Formula:
    if rate.is_per_cycle:
        raise ModelError(
            f"{rate.location}: a yearly rate is needed, but a curve or prob() gives a probability "
            "per cycle. For a curve's hazard, write rate(weibull(...), cycle_years)"
        )
    return rate


def find_tables_of_transitions(spec: schema.ScenarioSpec, scope: Scope) -> set[str]:
    """The tables with the key `to` that "* -> *" reads."""
    section = get_section_of_moves(spec)
    return {
        column.table
        for key, source in getattr(spec, section).items()
        if normalise_move(key) == "* -> *"
        for column in select_columns(scope.formula(source, key_path(section, key)).uses)
        if "to" in scope.tables[column.table].keys
    }


def resolve_entries(
    location: Location,
    section: Mapping[str, float | str],
    read_key: Callable[[str], SectionEntry[Cell]],
    states: States,
    scope: Scope,
    ties: dict[Cell, str] | None = None,
) -> dict[Cell, tuple[SectionEntry[Cell], Formula]]:
    """The entry that holds for each state or move that a section covers, and its formula.

    Ties are refused, unless they are to be gathered in `ties` until the moves are all known.
    """
    entries = {}
    for key in section:
        with locate_errors(location.at(key)):
            entries[key] = read_key(key)
    formulas = {key: scope.formula(source, location.at(key)) for key, source in section.items()}
    winners, tied = states.find_winners(entries.values())
    tied = {cell: f"{location}: {message}" for cell, message in tied.items()}
    if ties is None:
        refuse_ties(tied, winners.keys)
    else:
        ties |= tied
    return {cell: (entries[key], formulas[key]) for cell, key in sorted(winners.items())}

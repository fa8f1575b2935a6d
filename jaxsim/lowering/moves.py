"""Lowers `[start]`, `[transitions]`, `[rates]` and `[forced]`."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Literal

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.constants import forbid_variables
from jaxsim.formula.references import select_columns
from jaxsim.formula.scope import AVERAGE, Formula, Scope, add_formula
from jaxsim.formula.tree import Text
from jaxsim.location import Location, key_path
from jaxsim.lowering.names import forbid_undrawn, list_declared_names, name_clock
from jaxsim.process.events import Event
from jaxsim.process.states import Cell, Move, SectionEntry, States, normalise_move, refuse_ties
from jaxsim.process.variables import STATE, TIME_IN_STATE, Variable
from jaxsim.spec import schema


def get_section_of_moves(spec: schema.ScenarioSpec) -> Literal["rates", "transitions"]:
    return "rates" if (spec.rates or spec.conditions) and not spec.transitions else "transitions"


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
    """A move that takes the rest has a probability of 0, until `add_rest_moves`."""
    section = get_section_of_moves(spec)
    given = {
        key: 0.0 if x == "rest" and _has_rest(spec) else x
        for key, x in getattr(spec, section).items()
    }
    read_key = partial(states.read_move_entry, to_groups=False)
    entries = resolve_entries(key_path(section), given, read_key, states, scope)
    return [
        build_move(spec, move, formula)._replace(
            wildcards=entry.wildcards, is_rest=given[entry.key] != getattr(spec, section)[entry.key]
        )
        for move, (entry, formula) in entries.items()
    ]


def _has_rest(spec: schema.ScenarioSpec) -> bool:
    if "rest" in list_declared_names(spec):
        return False
    for key in (key for key, source in spec.rates.items() if source == "rest"):
        raise ModelError(
            f'{key_path("rates", key)}: "rest" is for [transitions], where a cycle leaves a share '
            "of people over. For a move that takes no time, use [forced]"
        )
    return True


def add_rest_moves(events: Sequence[Event], states: States, scope: Scope) -> list[Event]:
    """Once the interventions have changed the other moves."""
    rests: dict[int | None, Event] = {}
    for event in (event for event in events if event.is_rest):
        if rests.setdefault(event.state, event) is not event:
            name = states.names[event.state or 0]
            raise ModelError(f'{event.formula.location}: only one move from {name} may be "rest"')
    others = defaultdict(list)
    for event in events if rests else ():
        if event.timing == "probability" and event.state in rests and not event.is_rest:
            target = Text(states.get_formula_name(event.to or 0))
            others[event.state].append(scope.substitute_value(event.formula, "to", target))

    def take_rest(event: Event) -> Event:
        total = scope.add_up(others[event.state], location := event.formula.location)
        return event._replace(formula=scope.from_template("max(0, 1 - x)", location, x=total))

    return [take_rest(event) if event.is_rest else event for event in events]


def lower_forced(spec: schema.ScenarioSpec, states: States, scope: Scope) -> Iterator[Event]:
    """Of the moves from a state whose conditions hold, the first in the file is made."""
    read_key = partial(states.read_move_entry, to_groups=False)
    entries = resolve_entries(key_path("forced"), spec.forced, read_key, states, scope)
    order = list(spec.forced)
    earlier: dict[int, Formula] = {}
    for move, (_, condition) in sorted(entries.items(), key=lambda e: order.index(e[1][0].key)):
        location = condition.location
        condition = scope.substitute_value(condition, "to", Text(states.names[move[1]]))
        # A probability here would be a mistake that nothing else shows.
        holds = scope.from_template("if(x == 1, 1, within(x, 0, 0))", location, x=condition)
        if before := earlier.get(move[0]):
            holds = scope.from_template("if(before, 0, x)", location, before=before, x=holds)
        earlier[move[0]] = add_formula(before, holds)
        yield Event("forced", holds, *move, label="forced move")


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
        if normalise_move(key) == "* -> *" and source != "rest"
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

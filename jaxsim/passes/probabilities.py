"""Rates and fixed times as probabilities per cycle, for the engines that have cycles.

A move with rate r, among exits whose rates sum to R, has r / R * (1 - exp(-R * cycle_years)).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxsim.formula.scope import Formula, Scope, add_formula
from jaxsim.formula.tree import Node, Text
from jaxsim.location import Location, key_path
from jaxsim.process.events import CERTAIN_DEATH, Event
from jaxsim.process.outcomes import Outcome
from jaxsim.process.process import AnyProcess, Process
from jaxsim.process.states import Move

_RATES = key_path("rates")


def convert_to_probabilities(process: AnyProcess) -> AnyProcess:
    """Convert the moves, as they are where nothing else competes with them."""
    if all(event.timing in ("probability", "forced") for event in process.events):
        return process
    moves = dict(process.moves)
    for state in process.states.living if process.has_rates else ():
        years = define_exposure(process, state)
        for to, probability in convert_rates(process, state, years).items():
            moves[state, to] = moves[state, to]._replace(timing="probability", formula=probability)
    for event in process.events:
        if event.timing == "years" and (move := event.move):
            moves[move] = _convert_fixed_time(process, event, moves)
    others = [event for event in process.events if event.timing == "forced" or not event.move]
    return replace(process, events=[*moves.values(), *others])


def define_exposure(process: Process, state: int, others: Sequence[Formula] = ()) -> Formula:
    """The years that someone spends in a state during a cycle, which turn a rate into a chance."""
    scope, label = process.scope, process.states.names[state]
    exits = [
        scope.substitute_value(rate, "to", Text(process.states.get_formula_name(to)))
        for to, rate in _list_exit_rates(process, state).items()
    ]
    name = f"rate of leaving {label}{' or falling ill' if others else ''}"
    total = scope.define(f"_{name}", scope.add_up([*exits, *others], _RATES))
    years = "if(R * cycle_years > 1e-8, prob(R) / R, cycle_years * (1 - R * cycle_years / 2))"
    return scope.define(f"_years at the {name}", scope.from_template(years, _RATES, R=total))


def convert_rates(process: Process, state: int, years: Formula) -> dict[int, Formula]:
    """The probability of each move out of a state, by where it leads."""
    exits = _list_exit_rates(process, state)
    converted = {rate: convert_rate(process.scope, rate, years) for rate in set(exits.values())}
    return {to: converted[rate] for to, rate in exits.items()}


def convert_rate(scope: Scope, rate: Formula, years: Formula) -> Formula:
    return scope.from_template("r * years", rate.location, r=rate, years=years)


def _list_exit_rates(process: Process, state: int) -> Mapping[int, Formula]:
    """Moves that share a formula go on sharing it, so that they are evaluated together."""
    checked: dict[tuple[Node, Location], Formula] = {}
    exits = {}
    for (source, to), rate in process.transitions.items():
        if source == state:
            kills = to not in process.states.living
            template = f"min(within(x, 0), {CERTAIN_DEATH})" if kills else "within(x, 0)"
            if (key := (rate.tree, rate.location)) not in checked:
                checked[key] = process.scope.define_check(template, rate)
            exits[to] = checked[key]
    return exits


def _convert_fixed_time(process: Process, event: Event, moves: Mapping[Move, Event]) -> Event:
    """When the time is up, whoever would have stayed makes the move."""
    scope, years = process.scope, event.formula
    stay, before = scope.formula(1.0, years.location), scope.formula(0.0, years.location)
    for (state, to), other in moves.items():
        if (state, to) == event.move:
            before = other.formula
        elif state == event.state:
            target = Text(process.states.get_formula_name(to))
            stay = add_formula(stay, scope.substitute(other.formula, {"to": target}), "-")
    parts = {"up": build_time_is_up(scope, event), "stay": stay, "before": before}
    formula = scope.from_template("if(up, stay, before)", years.location, **parts)
    return event._replace(timing="probability", formula=formula)


def build_time_is_up(scope: Scope, event: Event) -> Formula:
    """1 in the last cycle before an event's fixed time, or later."""
    template = "time_in_state + cycle_years > within(years, 0) - 1e-9"
    return scope.from_template(template, event.formula.location, years=event.formula)


def settle_target(process: Process, probability: Formula, to: int) -> Formula:
    return process.scope.substitute_value(
        probability, "to", Text(process.states.get_formula_name(to))
    )


def subtract_from_one(scope: Scope, *probabilities: Formula) -> Formula:
    """Where they pass 1, the check of the exits says so."""
    total = scope.add_up(probabilities, key_path("transitions"))
    return scope.from_template("max(0, 1 - x)", total.location, x=total)


def list_recurrent_values(process: Process, outcome: Outcome) -> list[Formula]:
    """Where a cycle allows one move, a recurrence is none, and counts for a year at its rate."""
    rates = {e.cause: e.formula for e in process.events if e.is_recurrence and e.is_possible}
    return [
        process.scope.from_template(f"if({name}, _r * _x, 0)", x.location, _r=rates[name], _x=x)
        for name, x in outcome.event.items()
        if name in rates
    ]

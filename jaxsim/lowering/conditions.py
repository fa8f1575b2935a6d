"""Lowers `[conditions]`: each is a variable, the events that change it, and outcomes.

Each key becomes a named formula, `_NAME_KEY`, so that `average` can read it in `base`.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.constants import evaluate_scalar, forbid_variables
from jaxsim.formula.scope import AVERAGE, Definition, Formula, Scope
from jaxsim.location import key_path
from jaxsim.lowering.moves import require_yearly
from jaxsim.lowering.names import (
    DISUTILITIES,
    MODELLED_MORTALITY,
    forbid_undrawn,
    name_clock,
    name_count,
    name_lost,
)
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.events import Event
from jaxsim.process.outcomes import Outcome
from jaxsim.process.states import States
from jaxsim.process.variables import Variable, build_history
from jaxsim.spec import schema

_RATES = ("onset", "recurrence", "mortality", "remission")
_KEYS = ("onset", "ratio", "recurrence", "fatality", "mortality", "remission", "disutility")


def list_definitions(
    spec: schema.ScenarioSpec, base: schema.ScenarioSpec
) -> Iterator[tuple[str, Definition]]:
    deaths, losses = [], []
    for name, given in spec.conditions.items():
        prefix, location = f"_{name}_", key_path("conditions", name)
        for key in _KEYS:
            source = getattr(given, key)
            yield (
                prefix + key,
                (location.at(key), float(key == "ratio") if source is None else source),
            )
        hazard = f"{prefix}onset" + f" * within({prefix}ratio, 0)" * (given.ratio is not None)
        if base.conditions[name].ratio is not None:
            # The mean ratio of those at risk is the second average over the first.
            free, risk = (f"average({x})" for x in _list_risk_sums(name, base.conditions[name]))
            if base.conditions[name].onset_year is not None:
                free, risk = prefix + "free", prefix + "risk"
            hazard = f"if({free} > 0, {hazard} * {free} / {risk}, {prefix}onset)"
        if _relapses_at_recurrence(given):
            hazard = f"if({name_lost(name)}, {prefix}recurrence, {hazard})"
        yield prefix + "hazard", (location.at("onset"), hazard)
        if given.start_ratio is not None:
            yield prefix + "start_ratio", (location.at("start_ratio"), given.start_ratio)
        if given.fatality is not None:
            events = f"if({name}, {prefix}recurrence, {prefix}hazard)"
            deaths.append(f"average({events} * {prefix}fatality)")
        if given.mortality is not None:
            deaths.append(f"average(if({name}, {prefix}mortality, 0))")
        if given.disutility is not None:
            losses.append(f"if({name}, within({prefix}disutility, 0, 1), 0)")
    if spec.conditions:
        kept = " * ".join(f"(1 - {loss})" for loss in losses) or "1"
        losses = losses or ["0"]
        combined = f"max({', '.join(losses)})", " + ".join(losses), f"1 - {kept}"
        yield MODELLED_MORTALITY, (key_path("conditions"), " + ".join(deaths) or "0")
        for name, source in zip(DISUTILITIES, combined, strict=True):
            yield name, (key_path("conditions"), source)


def _relapses_at_recurrence(given: schema.ConditionSpec) -> bool:
    return given.remission is not None and given.recurrence is not None


def _list_risk_sums(name: str, given: schema.ConditionSpec) -> tuple[str, str]:
    """Whether someone is at risk of `onset`, and their ratio if they are."""
    spared = f"({name} or {name_lost(name)})" if _relapses_at_recurrence(given) else name
    return f"1 - {spared}", f"if({spared}, 0, _{name}_ratio)"


def define_onset_years(base: schema.ScenarioSpec, scope: Scope) -> None:
    """The averages by which `ratio` is rebalanced, where they are those of one year."""
    for name, given in base.conditions.items():
        if given.onset_year is not None and given.ratio is not None:
            location = key_path("conditions", name, "onset_year")
            year, first = (
                evaluate_scalar(scope.base.formula(source, location), scope.base)
                for source in (given.onset_year, base.time.start_year or 0.0)
            )
            row = math.floor((year - first) / (scope.base.cycle_years or 1) + 1e-9)
            for key, source in zip(("free", "risk"), _list_risk_sums(name, given), strict=True):
                scope.define(f"_{name}_{key}", scope.resolve_average(source, location, row))


def lower_conditions(
    spec: schema.ScenarioSpec,
    base: schema.ScenarioSpec,
    states: States,
    scope: Scope,
    taken: Collection[str],
) -> Iterator[tuple[Variable, list[Event]]]:
    """`taken` are the model's own names, which hide a condition's count."""
    names = list(spec.conditions)
    for position, (name, given) in enumerate(spec.conditions.items()):
        events, location = (
            list(_list_events(name, given, states, scope)),
            key_path("conditions", name),
        )
        start = scope.formula(given.start, location.at("start"))
        later = [*names[position:], *map(name_clock, names)]
        forbid_undrawn(forbid_variables(start, "to", AVERAGE), spec, later)
        if given.start_ratio is not None:
            ratio = scope.formula(f"_{name}_start_ratio", location.at("start_ratio"))
            forbid_undrawn(forbid_variables(ratio, "to", AVERAGE), spec, later)
            start = _apply_start_ratio(name, start, ratio, base.conditions[name], scope)
        start = scope.define_check("within(x, 0, 1)", start)
        shares = {0: scope.from_template("1 - x", start.location, x=start), 1: start}
        count = None if name_count(name) in taken else name_count(name)
        lost = name_lost(name) if given.remission is not None else None
        yield (
            Variable(name, "condition", 2, shares, clock=name_clock(name), count=count, lost=lost),
            events,
        )
        if lost:
            yield build_history(lost, scope, f"had remission of {name}"), []


def _apply_start_ratio(
    name: str, start: Formula, ratio: Formula, in_base: schema.ConditionSpec, scope: Scope
) -> Formula:
    if in_base.start_ratio is None:
        raise ModelError(f"{ratio.location}: it is rebalanced on base, so give it there too")
    mean = scope.resolve_average(f"_{name}_start_ratio", ratio.location, None)
    ratio = scope.define_check("within(x, 0)", ratio)
    location, parts = (
        start.location.with_change(ratio.location),
        {"x": start, "r": ratio, "m": mean},
    )
    return scope.from_template("if(m > 0, x * r / m, x)", location, **parts)


def _list_events(
    name: str, given: schema.ConditionSpec, states: States, scope: Scope
) -> Iterator[Event]:
    location = key_path("conditions", name)
    formulas = {
        key: forbid_variables(scope.formula(f"_{name}_{key}", location.at(key)), "to")
        for key in _KEYS
        if getattr(given, key) is not None
    }
    for key in formulas.keys() & _RATES:
        require_yearly(formulas[key])
    hazard = scope.formula(f"_{name}_hazard", location.at("onset"))
    with locate_errors(location):
        death, fatality = _find_dead_state(given, states), formulas.get("fatality")
    free, held = {name: 0}, {name: 1}
    event = partial(Event, "rate", cause=name)
    onset = partial(event, to=death if fatality else None, assignments=held, fatality=fatality)
    yield onset(hazard, guard=free, label=f"first {name}", stream=f"{name} 0")
    if fatality or "recurrence" in formulas:
        rate = formulas.get("recurrence") or scope.formula(0.0)
        yield onset(rate, guard=held, label=f"recurrent {name}", stream=f"{name} 1")
    if mortality := formulas.get("mortality"):
        label, stream = f"death from {name}", f"death of {name}"
        yield event(mortality, to=death, guard=held, label=label, stream=stream)
    if remission := formulas.get("remission"):
        label, lost = f"remission of {name}", {name: 0, name_lost(name): 1}
        yield event(remission, guard=held, assignments=lost, label=label, stream=label)


def _find_dead_state(given: schema.ConditionSpec, states: States) -> int | None:
    if given.fatality is None and given.mortality is None:
        return None
    if given.death is None and len(states.dead) != 1:
        raise ModelError(
            "give 'death', the dead state that it leads to"
            if states.dead
            else "it kills, so the model needs a state under 'dead'"
        )
    death = states.get_position(given.death or states.dead[0])
    if death in states.living:
        raise ModelError(f"death: '{given.death}' is not listed under 'dead'")
    return death


def add_condition_outcomes(scenario: Scenario) -> Scenario:
    """Add the conditions' costs, and outcomes that count their events and deaths."""
    scope, outcomes = scenario.scope, dict(scenario.outcomes)
    for name, given in scenario.spec.conditions.items():
        location = key_path("conditions", name)
        nothing = Outcome(scope.formula(0.0, location))
        for key in ("cost", "event_cost"):
            if (source := getattr(given, key)) is None:
                continue
            if "cost" not in outcomes:
                raise ModelError(f"{location}.{key}: this needs [outcomes.cost]")
            amount = forbid_variables(scope.formula(source, location.at(key)), "to")
            if key == "cost":
                yearly = scope.from_template(f"if({name}, _x, 0)", amount.location, _x=amount)
                cost = replace(nothing, state=dict.fromkeys(scenario.states.living, yearly))
            else:
                cost = replace(nothing, event={name: amount})
            outcomes["cost"] = outcomes["cost"].add(cost)
        again = name if given.remission is None else f"({name} or {name_lost(name)})"
        counts = {"first": replace(nothing, event={name: scope.formula(f"1 - {again}", location)})}
        if given.recurrence is not None or given.remission is not None:
            counts["recurrent"] = replace(nothing, event={name: scope.formula(again, location)})
        if any(event.cause == name and event.to is not None for event in scenario.events):
            counts["deaths"] = replace(nothing, death={name: scope.formula(1.0, location)})
        for counted, outcome in counts.items():
            if (title := f"{counted}_{name}") in outcomes:
                raise ModelError(f"{location}: the outcome '{title}' is needed for its count")
            outcomes[title] = outcome
    return replace(scenario, outcomes=outcomes)

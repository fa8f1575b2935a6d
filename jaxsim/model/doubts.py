"""Finds what is valid in a model but probably not meant."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsim.errors import ModelError, listed, suggestion
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import fold
from jaxsim.model import schema, time_warnings
from jaxsim.model.conditions import DISUTILITIES
from jaxsim.model.mortality_warnings import warn_of_immortality
from jaxsim.model.overlay import Sections
from jaxsim.model.sample_points import evaluate_along_trace
from jaxsim.model.scenario import Scenario
from jaxsim.model.schema import key_path
from jaxsim.tables.table import Table


def in_scenario(scenario: Scenario) -> Iterator[str]:
    yield from scenario.scope.warnings
    for table in scenario.tables.values():
        yield from table.sheet.notes
        if table.of_transitions:
            yield from _unread_deaths(scenario, table)
    yield from _distant_distributions(scenario)
    yield from _doubtful_outcomes(scenario)
    yield from time_warnings.warn_of_curve_units(scenario)
    yield from time_warnings.warn_of_spot_rates(scenario)
    yield from time_warnings.warn_of_idle_interventions(scenario)
    yield from warn_of_immortality(scenario)
    yield from _keys_without_effect(scenario)
    losses = [name for name, own in scenario.spec.conditions.items() if own.disutility is not None]
    if losses and scenario.uses.isdisjoint(DISUTILITIES):
        yield (
            f"conditions.{losses[0]}.disutility: no outcome counts it. Take one of "
            f"{listed(DISUTILITIES)} from the utility"
        )


def in_overlay(scenario: Scenario, overlay: Sections) -> Iterator[str]:
    """Changes that nothing reads, or that lose in some cell to a more specific entry of `base`."""
    states = scenario.states
    for section in ("parameters", "formulas", "tables"):
        for name in overlay.get(section, {}):
            if name not in _mentioned(scenario):
                yield f"{key_path(section, name)}: nothing uses it, so changing it has no effect"
    sections: list[tuple[tuple[str, ...], Sections, Mapping[Any, Formula]]]
    sections = [(("transitions",), overlay.get("transitions", {}), scenario.transitions)]
    sections.append((("rates",), overlay.get("rates", {}), scenario.rates or {}))
    for name, given in overlay.get("outcomes", {}).items():
        outcome = scenario.outcomes[str(name)]
        sections.append((("outcomes", name, "move"), given.get("move", {}), outcome.move))
        sections.append((("outcomes", name, "state"), given.get("state", {}), outcome.state))
    for path, keys, winners in sections:
        own = {key_path(*path, key): key for key in keys}
        for place, key in own.items():
            is_state = path[-1] == "state"
            entry = states.state_entry(key) if is_state else states.move_entry(key, to_groups=True)
            # An intervention adds its own place to that of the entry.
            places = dict.fromkeys(
                re.split(" with (interventions|conditions)[.]", winners[cell].place)[0]
                for cell in entry.cells
            )
            if stronger := [winner for winner in places if winner not in own]:
                yield f"{place}: loses to the more specific {listed(stronger)} of base"


def across_scenarios(scenarios: Sequence[Scenario]) -> Iterator[str]:
    """Values of moves that nobody can make, and interventions that nobody applies."""
    applied = {name for scenario in scenarios for name in scenario.spec.apply}
    for name in dict.fromkeys(
        name for scenario in scenarios for name in scenario.spec.interventions
    ):
        if name not in applied:
            yield f'interventions.{name}: it does nothing until a scenario has apply = ["{name}"]'
    entries: dict[str, bool] = {}
    for scenario in scenarios:
        deaths = {condition.death for condition in scenario.health.conditions.values()}
        for outcome in scenario.outcomes.values():
            for move, formula in outcome.move.items():
                is_made = move in scenario.transitions or move[1] in deaths
                entries[formula.place] = entries.get(formula.place) or is_made
    for place, is_made in entries.items():
        if not is_made:
            yield f"{place}: no transition makes this move, so its value is never counted"


def refuse_unused_additions(scenario: Scenario, base: Scenario) -> None:
    """A name that a scenario adds and nothing uses is a misspelt change."""
    for section in ("parameters", "formulas", "tables"):
        known: Mapping[str, object] = getattr(base.spec, section)
        for name in getattr(scenario.spec, section):
            if name not in known and name not in _mentioned(scenario):
                raise ModelError(
                    f"{key_path(section, name)}: base has no '{name}' among its {section}, and "
                    f"nothing uses it. {suggestion(name, known)}".rstrip()
                )


def _mentioned(scenario: Scenario) -> set[str]:
    return {name.partition(".")[0] for name in scenario.scope.mentioned}


def _unread_deaths(scenario: Scenario, table: Table) -> Iterator[str]:
    targets = set(map(fold, table.column_texts("to")))
    for dead in scenario.states.dead:
        position = scenario.states.position(dead)
        uses = [f.uses for (_, to), f in scenario.transitions.items() if to == position]
        is_read = any(name.startswith(f"{table.name}.") for names in uses for name in names)
        if fold(dead) in targets and not is_read:
            yield (
                f"table '{table.name}' has moves to '{dead}', which \"* -> *\" does not cover, so "
                f'they are not used. To use them, read the table in "* -> {dead}" too'
            )


def _doubtful_outcomes(scenario: Scenario) -> Iterator[str]:
    for outcome in scenario.outcomes.values():
        rates = evaluate_along_trace(scenario, outcome.discount, [(0, 0)])
        if 1 <= (rate := np.fmax.reduce(rates, axis=None)) < np.inf:
            yield (
                f"{outcome.discount.place}: a rate of {rate:g} is {rate:.0%} a year. "
                f"For {rate:g}%, write {rate / 100:g}"
            )
    if (qaly := scenario.spec.outcomes.get("qaly")) and qaly.state:
        valued, states = scenario.outcomes["qaly"].state, scenario.states
        if lacking := [states.names[state] for state in states.living if state not in valued]:
            yield (
                f"outcomes.qaly.state: there is no value for {listed(lacking)}, so time there is "
                "worth nothing. If that is meant, write 0"
            )


def _keys_without_effect(scenario: Scenario) -> Iterator[str]:
    for name, condition in scenario.spec.conditions.items():
        if condition.death and condition.fatality is None and condition.mortality is None:
            yield f"conditions.{name}.death: this has no effect without 'fatality' or 'mortality'"
    for name, table in scenario.spec.tables.items():
        for position, entry in enumerate(table.uncertain):
            if "over" in entry.model_fields_set and entry.dist != "dirichlet":
                place = key_path("tables", name, "uncertain", position, "over")
                yield f'{place}: this has no effect without dist = "dirichlet"'
    age, timeline = scenario.warm_up_from, scenario.timeline
    if age is not None and age >= timeline.start_age.max():
        yield f"time.warm_up_from: nobody enters above the age of {age:g}, so there is no warm-up"


def warn_of_shared_quantiles(
    scenario: Scenario, overlay: Sections, earlier: Sequence[Scenario]
) -> Iterator[str]:
    """Two arms' own estimates of one input move together unless they are told not to."""
    streams = {
        source.stream: other.name for other in earlier[::-1] for source in other.uncertainties
    }
    inputs: dict[str, tuple[str, schema.Parameter | schema.Table, list[str]]] = {}
    for name, given in overlay.get("parameters", {}).items():
        if isinstance(given, Mapping) and given.keys() - {"note", "source"}:
            inputs[name] = "parameters", scenario.spec.parameters[name], [name]
    for name in overlay.get("tables", {}):
        if name in scenario.own or "together" in overlay["tables"][name]:
            columns = [f"{name}.{column}" for column in scenario.tables[name].sheet.columns]
            inputs[name] = "tables", scenario.spec.tables[name], columns
    for name, (section, spec, drawn) in inputs.items():
        sources = [source for source in scenario.uncertainties if set(source.inputs) & set(drawn)]
        if spec.together is not None:
            if not sources:
                yield f"{key_path(section, name, 'together')}: '{name}' has no distribution here"
        elif others := [streams[source.stream] for source in sources if source.stream in streams]:
            yield (
                f"{key_path(section, name)}: it has a distribution here and in {others[0]}, and "
                "both are drawn at the same quantile, so their difference is far too certain if "
                "they are separate estimates. Add together = false to draw them independently, or "
                "together = true to keep this"
            )


def _distant_distributions(scenario: Scenario) -> Iterator[str]:
    """Catches a gamma's rate given as its scale, and alpha and beta swapped."""
    for source in scenario.uncertainties:
        name = source.inputs[0]
        spec = scenario.spec.parameters.get(name)
        if spec and (spec.shape is not None or spec.alpha is not None):
            low, middle, high = source.draw(np.array([[-2.0, 0.0, 2.0]]))[1][0]
            if abs(scenario.parameters[name] - middle) > high - low:
                yield (
                    f"{source.place}: the value {scenario.parameters[name]:g} is far from its "
                    f"distribution, most of which lies between {low:.4g} and {high:.4g}"
                )

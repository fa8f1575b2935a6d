"""Finds what is valid in a model but probably not meant."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxsim.data.table import Table
from jaxsim.errors import ModelError, join_names, suggest_name
from jaxsim.formula.references import ColumnReference, get_declaration
from jaxsim.formula.tree import normalise_label
from jaxsim.location import Location, key_path
from jaxsim.lowering.lint import time as time_warnings
from jaxsim.lowering.lint.mortality import warn_of_immortality
from jaxsim.lowering.names import DISUTILITIES
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.sample_points import evaluate_along_trace
from jaxsim.process.states import SectionEntry, States
from jaxsim.spec import schema
from jaxsim.spec.overlay import Sections


def lint_scenario(scenario: Scenario) -> Iterator[str]:
    yield from scenario.scope.warnings
    for table in scenario.tables.values():
        yield from table.sheet.notes
        if table.of_transitions:
            yield from _warn_of_unread_deaths(scenario, table)
    yield from _warn_of_distant_distributions(scenario)
    yield from _warn_of_outcomes(scenario)
    yield from time_warnings.warn_of_curve_units(scenario)
    yield from time_warnings.warn_of_spot_rates(scenario)
    yield from time_warnings.warn_of_part_cycles(scenario)
    yield from time_warnings.warn_of_idle_interventions(scenario)
    yield from warn_of_immortality(scenario)
    yield from _warn_of_keys_without_effect(scenario)
    losses = [
        name
        for name, condition in scenario.spec.conditions.items()
        if condition.disutility is not None
    ]
    if losses and scenario.uses.isdisjoint(DISUTILITIES):
        yield (
            f"conditions.{losses[0]}.disutility: no outcome counts it. Take one of "
            f"{join_names(DISUTILITIES)} from the utility"
        )


def lint_overlay(scenario: Scenario, overlay: Sections) -> Iterator[str]:
    """Changes that nothing reads, or that lose in some cell to a more specific entry of `base`."""
    spec = scenario.spec
    for section in ("parameters", "formulas", "tables"):
        for name in overlay.get(section, {}):
            if name not in _list_mentioned(scenario):
                yield f"{key_path(section, name)}: nothing uses it, so changing it has no effect"
    states = States(spec.states, spec.dead, spec.groups)
    read_move = partial(states.read_move_entry, to_groups=True)

    def warn_of_losers(
        location: Location,
        keys: Iterable[str],
        changed: Collection[str],
        read_key: Callable[[str], SectionEntry[Any]],
    ) -> Iterator[str]:
        entries = list(map(read_key, keys if changed else ()))
        winners, _ = states.find_winners(entries)
        for entry in (entry for entry in entries if entry.key in changed):
            rivals = dict.fromkeys(winners[cell] for cell in entry.cells)
            if stronger := [location.at(key) for key in rivals if key not in changed]:
                loser = location.at(entry.key)
                yield f"{loser}: loses to the more specific {join_names(stronger)} of base"

    for section in ("transitions", "rates", "forced"):
        keys, changed = getattr(spec, section), overlay.get(section, {})
        yield from warn_of_losers(key_path(section), keys, changed, read_move)
    for name, given in overlay.get("outcomes", {}).items():
        location, merged = key_path("outcomes", str(name)), spec.outcomes[str(name)]
        moves = [key for key in merged.move if key not in scenario.outcomes[str(name)].joint_move]
        yield from warn_of_losers(location.at("move"), moves, given.get("move", {}), read_move)
        changed = given.get("state", {})
        yield from warn_of_losers(
            location.at("state"), merged.state, changed, states.read_state_entry
        )


def lint_across_scenarios(scenarios: Sequence[Scenario]) -> Iterator[str]:
    """Values of moves that nobody can make, and interventions that nobody applies."""
    applied = {name for scenario in scenarios for name in scenario.spec.apply}
    for name in dict.fromkeys(
        name for scenario in scenarios for name in scenario.spec.interventions
    ):
        if name not in applied:
            yield f'interventions.{name}: it does nothing until a scenario has apply = ["{name}"]'
    entries: dict[Location, bool] = {}
    for scenario in scenarios:
        for outcome in scenario.outcomes.values():
            for move, formula in outcome.move.items():
                is_made = move in scenario.all_moves
                entries[formula.location] = entries.get(formula.location) or is_made
    for location, is_made in entries.items():
        if not is_made:
            yield f"{location}: no transition makes this move, so its value is never counted"


def refuse_unused_additions(scenario: Scenario, base: Scenario) -> None:
    """A name that a scenario adds and nothing uses is a misspelt change."""
    for section in ("parameters", "formulas", "tables"):
        known: Mapping[str, object] = getattr(base.spec, section)
        for name in getattr(scenario.spec, section):
            if name not in known and name not in _list_mentioned(scenario):
                raise ModelError(
                    f"{key_path(section, name)}: base has no '{name}' among its {section}, and "
                    f"nothing uses it. {suggest_name(name, known)}".rstrip()
                )


def _list_mentioned(scenario: Scenario) -> set[str]:
    return set(map(get_declaration, scenario.scope.mentioned))


def _warn_of_unread_deaths(scenario: Scenario, table: Table) -> Iterator[str]:
    targets = set(map(normalise_label, table.column_texts("to")))
    for dead in scenario.states.dead:
        position = scenario.states.get_position(dead)
        uses = [f.uses for (_, to), f in scenario.transitions.items() if to == position]
        is_read = any(table.name in map(get_declaration, names) for names in uses)
        if normalise_label(dead) in targets and not is_read:
            yield (
                f"table '{table.name}' has moves to '{dead}', which \"* -> *\" does not cover, so "
                f'they are not used. To use them, read the table in "* -> {dead}" too'
            )


def _warn_of_outcomes(scenario: Scenario) -> Iterator[str]:
    for outcome in scenario.outcomes.values():
        rates = evaluate_along_trace(scenario, outcome.discount, [(0, 0)])
        if 1 <= (rate := np.fmax.reduce(rates, axis=None)) < np.inf:
            yield (
                f"{outcome.discount.location}: a rate of {rate:g} is {rate:.0%} a year. "
                f"For {rate:g}%, write {rate / 100:g}"
            )
    if (qaly := scenario.spec.outcomes.get("qaly")) and qaly.state:
        valued, states = scenario.outcomes["qaly"].state, scenario.states
        if lacking := [states.names[state] for state in states.living if state not in valued]:
            yield (
                f"outcomes.qaly.state: there is no value for {join_names(lacking)}, so time there "
                "is worth nothing. If that is meant, write 0"
            )


def _warn_of_keys_without_effect(scenario: Scenario) -> Iterator[str]:
    for name, condition in scenario.spec.conditions.items():
        if condition.death and condition.fatality is None and condition.mortality is None:
            yield f"conditions.{name}.death: this has no effect without 'fatality' or 'mortality'"
        if condition.onset_year is not None and condition.ratio is None:
            yield f"conditions.{name}.onset_year: this has no effect without 'ratio'"
        if condition.start_ratio is not None and condition.start == 0:
            yield f"conditions.{name}.start_ratio: this has no effect without 'start'"
    for name, table in scenario.spec.tables.items():
        for position, entry in enumerate(table.uncertain):
            if "over" in entry.model_fields_set and entry.dist != "dirichlet":
                location = key_path("tables", name, "uncertain", position, "over")
                yield f'{location}: this has no effect without dist = "dirichlet"'
    age, timeline = scenario.timeline.warm_up_from, scenario.timeline
    if age is not None and age >= timeline.start_age.max():
        yield f"time.warm_up_from: nobody enters above the age of {age:g}, so there is no warm-up"


def warn_of_shared_quantiles(
    scenario: Scenario, overlay: Sections, earlier: Sequence[Scenario]
) -> Iterator[str]:
    """Two arms' own estimates of one input move together unless they are told not to."""
    streams = {
        source.stream: other.name for other in earlier[::-1] for source in other.uncertainties
    }
    inputs: dict[str, tuple[str, schema.ParameterSpec | schema.TableSpec, Sequence[str]]] = {}
    for name, given in overlay.get("parameters", {}).items():
        if isinstance(given, Mapping) and given.keys() - {"note", "source"}:
            inputs[name] = "parameters", scenario.spec.parameters[name], [name]
    for name in overlay.get("tables", {}):
        if name in scenario.overridden_inputs or "together" in overlay["tables"][name]:
            columns = [
                ColumnReference(name, column) for column in scenario.tables[name].sheet.columns
            ]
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


def _warn_of_distant_distributions(scenario: Scenario) -> Iterator[str]:
    """Catches a gamma's rate given as its scale, and alpha and beta swapped."""
    for source in scenario.uncertainties:
        name = source.inputs[0]
        spec = scenario.spec.parameters.get(name)
        if spec and (spec.shape is not None or spec.alpha is not None):
            low, middle, high = source.draw(np.array([[-2.0, 0.0, 2.0]]))[1][0]
            if abs(scenario.parameters[name] - middle) > high - low:
                yield (
                    f"{source.location}: the value {scenario.parameters[name]:g} is far from its "
                    f"distribution, most of which lies between {low:.4g} and {high:.4g}"
                )

"""Lowers the validated sections of one scenario, in turn, to a `Scenario`."""

import itertools
from collections.abc import Mapping, Set
from dataclasses import replace
from functools import partial

from jaxsim import limits
from jaxsim.data.table import Table
from jaxsim.errors import ModelError
from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.scope import Clock, Scope
from jaxsim.location import key_path
from jaxsim.lowering import (
    attributes,
    checks,
    conditions,
    intervention_formulas,
    interventions,
    names,
    risk_factors,
)
from jaxsim.lowering.moves import find_tables_of_transitions, lower_moves, lower_start
from jaxsim.lowering.outcomes import lower_outcomes
from jaxsim.lowering.parameters import evaluate_parameters, list_uncertainties
from jaxsim.lowering.population import lower_population
from jaxsim.lowering.scenario import Scenario
from jaxsim.lowering.tables import TableCache
from jaxsim.lowering.timeline import lower_timeline
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.states import Move, States, refuse_ties
from jaxsim.process.variables import TIME_IN_STATE
from jaxsim.spec import schema


def build_scenario(
    name: str,
    origin: str,
    spec: schema.ScenarioSpec,
    fixed: Set[str],
    overridden_inputs: frozenset[str],
    cache: TableCache,
    base: Scenario | None,
) -> Scenario:
    """`fixed` names the parameters that keep one value in every draw."""
    states = States(spec.states, spec.dead, spec.groups)
    names.check_names(spec)
    checks.check_sections(spec, base)
    tables = {table: cache.read_table(table, spec, states) for table in spec.tables}
    scope = _build_scope(spec, states, tables, base)
    factors = dict(risk_factors.lower_risk_factors(spec, scope))
    fixed_traits = [*attributes.lower_attributes(spec, scope), *factors.values()]
    held = dict(conditions.lower_conditions(spec, states, scope))
    for table in find_tables_of_transitions(spec, scope):
        tables[table] = replace(tables[table], of_transitions=True)
    for definition in list(scope.definitions):
        if definition != names.MODELLED_MORTALITY:  # whose averages are wanted only if it is used
            scope.definition(definition)
    moves = lower_moves(spec, states, scope)
    variables = [*fixed_traits, lower_start(spec, states, scope), *held]
    timeline = lower_timeline(spec, scope)
    ties: dict[Move, str] = {}
    scenario = Scenario(
        name=name,
        origin=origin,
        scope=scope,
        timeline=timeline,
        population=lower_population(spec.population, timeline, scope),
        states=states,
        variables={variable.name: variable for variable in variables},
        risk_factors=list(factors),
        events=[*moves, *itertools.chain(*held.values())],
        outcomes=lower_outcomes(spec, states, scope, ties),
        base=base,
        spec=spec,
        tables=tables,
        parameters=evaluate_parameters(spec, scope),
        uncertainties=list_uncertainties(name, spec, fixed, tables, scope),
        overridden_inputs=overridden_inputs,
    )
    scenario = interventions.apply_interventions(conditions.add_condition_outcomes(scenario))
    refuse_ties(ties, partial(find_possible_moves, scenario))
    for lookup, text_keys in scope.text_keys.items():
        tables[lookup.table].index(text_keys)
    checks.check_scenario(scenario)
    return scenario


def _build_scope(
    spec: schema.ScenarioSpec, states: States, tables: Mapping[str, Table], base: Scenario | None
) -> Scope:
    numeric = [
        n for n in names.NUMERIC_VARIABLES if n != "year" or spec.time.start_year is not None
    ]
    texts = {"state": spec.states, "to": spec.states, **spec.strata}
    variables = {**dict.fromkeys(numeric), **texts, **names.list_personal_variables(spec)}
    definitions = {
        "cycle_years": (key_path("time", "cycle_years"), spec.time.cycle_years),
        **{n: (key_path("parameters", n), given.value) for n, given in spec.parameters.items()},
        **{n: (key_path("formulas", n), source) for n, source in spec.formulas.items()},
        **dict(risk_factors.list_definitions(spec)),
        **dict(conditions.list_definitions(spec, base.spec if base else spec)),
        **dict(intervention_formulas.list_definitions(spec)),
    }
    groups = {**states.groups, "*": states.members["*"]}
    scope = Scope(variables, definitions, tables, groups, base.scope if base else None)
    scope.public = names.list_public_names(spec)
    clocks = ["time", "age", "year", TIME_IN_STATE, *map(names.name_clock, spec.conditions)]
    scope.clocks = {"cycle": Clock.STEPPED, **dict.fromkeys(clocks, Clock.CONTINUOUS)}
    scope.aliases = dict(intervention_formulas.list_aliases(spec))
    cycle_years = scope.formula("cycle_years", key_path("time", "cycle_years"))
    scope.cycle_years = evaluate_scalar(cycle_years, scope)
    if not 0 < scope.cycle_years <= limits.CYCLE_YEARS:
        raise ModelError(
            f"time.cycle_years: must be above 0 and at most {limits.CYCLE_YEARS:,}, "
            f"not {scope.cycle_years:g}"
        )
    return scope

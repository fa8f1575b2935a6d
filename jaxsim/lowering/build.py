"""Lowers the validated sections of one scenario, in turn, to a `Scenario`."""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from functools import partial

from jaxsim import limits
from jaxsim.data.table import Table
from jaxsim.errors import ModelError
from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.scope import Clock, Definition, Scope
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
from jaxsim.lowering.intervention_formulas import name_formula
from jaxsim.lowering.lasting_effects import add_had_variables
from jaxsim.lowering.measures import lower_measures
from jaxsim.lowering.moves import (
    add_rest_moves,
    find_tables_of_transitions,
    lower_forced,
    lower_moves,
    lower_start,
)
from jaxsim.lowering.outcomes import lower_outcomes
from jaxsim.lowering.parameters import evaluate_parameters, list_uncertainties
from jaxsim.lowering.patients import PatientTable
from jaxsim.lowering.population import lower_population
from jaxsim.lowering.scenario import Scenario
from jaxsim.lowering.tables import TableCache
from jaxsim.lowering.timeline import lower_timeline
from jaxsim.lowering.variables import lower_variables
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.states import Move, States, refuse_ties
from jaxsim.process.variables import TIME_IN_STATE, NumericVariable, Variable
from jaxsim.spec import schema
from jaxsim.spec.measures import MeasuresSpec


def build_scenario(
    name: str,
    origin: str,
    spec: schema.ScenarioSpec,
    fixed: Set[str],
    overridden_inputs: frozenset[str],
    cache: TableCache,
    base: Scenario | None,
    measures: MeasuresSpec,
    levelled: Mapping[str, float] = {},
) -> Scenario:
    """`fixed` names the parameters that keep one value in every draw. `levelled` has the value of
    each risk factor that is the same for everyone."""
    states = States(spec.states, spec.dead, spec.groups)
    names.check_names(spec)
    checks.check_sections(spec, base)
    tables = {table: cache.read_table(table, spec, states) for table in spec.tables}
    patients = PatientTable(spec, cache) if spec.population.records else None
    columns = patients.levels if patients else {}
    taken, in_base = {*names.list_declared_names(spec), *columns}, base.spec if base else spec
    scope = _build_scope(spec, states, tables, columns, base)
    scope.definitions |= {
        n: (key_path("measures", "attributable", n), x) for n, x in levelled.items()
    }
    scope.warnings += patients.list_warnings() if patients else ()
    factors = dict(risk_factors.lower_risk_factors(spec, scope))
    uptake = dict(intervention_formulas.lower_uptake(spec, scope))
    conditions.define_onset_years(in_base, scope)
    fixed_traits = [*attributes.lower_attributes(spec, scope), *factors.values()]
    fixed_traits += [trait for trait in uptake.values() if isinstance(trait, Variable)]
    numbers = {name: x for name, x in uptake.items() if isinstance(x, NumericVariable)}
    numbers = lower_variables(spec, scope) | numbers
    held = dict(conditions.lower_conditions(spec, in_base, states, scope, taken))
    for table in find_tables_of_transitions(spec, scope):
        tables[table] = replace(tables[table], of_transitions=True)
    for definition in list(scope.definitions):
        if definition != names.MODELLED_MORTALITY:  # whose averages are wanted only if it is used
            scope.definition(definition)
    moves = [*lower_moves(spec, states, scope), *lower_forced(spec, states, scope)]
    variables = [*fixed_traits, lower_start(spec, states, scope), *held]
    timeline = lower_timeline(spec, scope, patients)
    ties: dict[Move, str] = {}
    scenario = Scenario(
        name=name,
        origin=origin,
        scope=scope,
        timeline=timeline,
        population=lower_population(spec.population, timeline, scope),
        states=states,
        variables={variable.name: variable for variable in variables},
        numbers=numbers,
        risk_factors=list(factors),
        events=[*moves, *itertools.chain(*held.values())],
        outcomes=lower_outcomes(spec, states, timeline, scope, ties),
        base=base,
        spec=spec,
        tables=tables,
        parameters=evaluate_parameters(spec, scope),
        uncertainties=list_uncertainties(name, spec, fixed, tables, scope),
        overridden_inputs=overridden_inputs,
    )
    scenario = interventions.apply_interventions(conditions.add_condition_outcomes(scenario))
    scenario = add_had_variables(scenario, taken)
    scenario = replace(scenario, events=add_rest_moves(scenario.events, scenario.states, scope))
    if patients:
        records = patients.lower(timeline, scenario.population.size, scope)
        population = replace(scenario.population, records=records)
        scenario = replace(scenario, population=population, record_sheet=patients.sheet)
    scenario = lower_measures(scenario, measures)
    refuse_ties(ties, partial(find_possible_moves, scenario))
    for lookup, text_keys in scope.text_keys.items():
        tables[lookup.table].index(text_keys)
    checks.check_scenario(scenario)
    return scenario


def _build_scope(
    spec: schema.ScenarioSpec,
    states: States,
    tables: Mapping[str, Table],
    columns: Mapping[str, Sequence[str] | None],
    base: Scenario | None,
) -> Scope:
    numeric = [
        n for n in names.NUMERIC_VARIABLES if n != "year" or spec.time.start_year is not None
    ]
    texts = {"state": spec.states, "to": spec.states, **spec.strata}
    procedures = [name for name, given in spec.interventions.items() if given.kind == "procedure"]
    # A model's own names hide these.
    taken = {*names.list_declared_names(spec), *columns}
    had = {h: name for name in procedures if (h := names.name_had(name)) not in taken}
    numeric += [name for name in map(names.name_count, spec.conditions) if name not in taken]
    numeric += [name for name, procedure in had.items() if procedure in spec.apply]
    numeric += [*spec.variables, *map(names.name_lost, spec.conditions)]
    numeric += [
        *intervention_formulas.list_variables(spec),
        *map(names.name_half_width, spec.risk_factors),
    ]
    group_clocks = {name: names.name_group_clock(name) for name in states.members}
    numeric += group_clocks.values()
    variables = {
        **dict.fromkeys(numeric),
        **texts,
        **names.list_personal_variables(spec),
        **columns,
    }
    definitions: dict[str, Definition] = {
        **{n: (key_path("interventions", p), 0.0) for n, p in had.items() if p not in spec.apply},
        "cycle_years": (key_path("time", "cycle_years"), spec.time.cycle_years),
        **{n: (key_path("parameters", n), given.value) for n, given in spec.parameters.items()},
        **{n: (key_path("formulas", n), source) for n, source in spec.formulas.items()},
        **dict(risk_factors.list_definitions(spec)),
        **dict(conditions.list_definitions(spec, base.spec if base else spec)),
        **dict(intervention_formulas.list_definitions(spec)),
    }
    groups = {**states.groups, "*": states.members["*"]}
    scope = Scope(variables, definitions, tables, groups, base.scope if base else None)
    scope.public = names.list_public_names(spec) | columns.keys()
    scope.spellings, scope.group_clocks = {name: name for name in columns}, group_clocks
    clocks = ["time", "age", "year", TIME_IN_STATE, *map(names.name_clock, spec.conditions)]
    clocks += [*group_clocks.values(), *(name_formula(name, "years") for name in procedures)]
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

"""Refuses sections that are valid alone, but not together."""

from collections.abc import Mapping

from jaxsim import limits
from jaxsim.errors import ModelError, suggest_name
from jaxsim.formula.constants import forbid_variables
from jaxsim.location import key_path
from jaxsim.lowering.names import TRAIT_SECTIONS
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.entry import order_starts
from jaxsim.spec import schema


def check_sections(spec: schema.ScenarioSpec, base: Scenario | None) -> None:
    if spec.transitions and (spec.rates or (spec.conditions and spec.time.moves == "one")):
        raise ModelError(
            "transitions: give [transitions] or [rates], not both"
            if spec.rates
            else "transitions: conditions compete with the other moves, so those need [rates]. "
            'Or make them parallel processes, with time.moves = "several"'
        )
    inputs: dict[str, Mapping[str, schema.ParameterSpec | schema.TableSpec]]
    inputs = {} if base else {"parameters": spec.parameters, "tables": spec.tables}
    for section, entries in inputs.items():
        for name in (name for name, given in entries.items() if given.together is not None):
            raise ModelError(
                f"{key_path(section, name, 'together')}: this says whether a scenario draws it "
                "together with base, so it belongs in a scenario"
            )
    limits.refuse_above(limits.CONDITIONS, len(spec.conditions), "conditions")
    others = len(spec.attributes) + len(spec.risk_factors)
    limits.refuse_above(limits.ATTRIBUTES, others, "attributes and risk factors")
    limits.refuse_above(limits.VARIABLES, len(spec.variables), "variables")
    for section in (*TRAIT_SECTIONS, "variables") if base else ():
        assert base
        for name in getattr(spec, section):
            if name not in (known := getattr(base.spec, section)):
                hint = suggest_name(name, known)
                raise ModelError(
                    f"{key_path(section, name)}: base has no '{name}'. {hint}".rstrip()
                )
    if base and any(
        attribute.levels != base.spec.attributes[n].levels
        for n, attribute in spec.attributes.items()
    ):
        raise ModelError("attributes: a scenario may change their shares, but not their levels")


def _check_uncertain(scenario: Scenario) -> None:
    seen: set[str] = set()
    for source in scenario.uncertainties:
        for name in source.inputs:
            if name in seen:
                raise ModelError(f"{source.location}: '{name}' has two distributions")
            if name in scenario.structural:
                raise ModelError(
                    f"{source.location}: '{name}' shapes the trace through [time] or [population], "
                    "so it cannot have a distribution"
                )
            seen.add(name)


def _check_traits(scenario: Scenario) -> None:
    """Refuse them in formulas that are not about one living person."""
    population, factors = scenario.population, scenario.risk_factors
    formulas = [scenario.timeline.weights, population.size, population.entrants]
    formulas += [population.migration, *(o.discount for o in scenario.outcomes.values())]
    formulas += [procedure.capacity for procedure in scenario.procedures]
    traits = [*(factor.name for factor in factors), *scenario.personal_names]
    columns = population.records.columns if population.records else {}
    for formula in filter(None, formulas):
        forbid_variables(formula, *traits, *scenario.numbers, *columns)
    for outcome in scenario.outcomes.values():
        for state, value in [*outcome.state.items(), *outcome.each_cycle.items()]:
            forbid_variables(value, *(() if state in scenario.states.living else traits))
    for name, given in scenario.spec.risk_factors.items():
        if scenario.scope.formula(given.bins).uses & scenario.uncertain:
            raise ModelError(f"risk_factors.{name}.bins: this cannot have a distribution")
    if scenario.base and [f.bins for f in factors] != [f.bins for f in scenario.base.risk_factors]:
        raise ModelError("risk_factors: every scenario has the 'bins' of base")


def _check_migration(scenario: Scenario) -> None:
    for outcome in scenario.outcomes.values() if scenario.population.migration else ():
        values = {**outcome.state, **outcome.each_cycle}
        for state in values.keys() - scenario.states.living:
            raise ModelError(
                f"{values[state].location}: with migration, time spent dead has no value. "
                "Put the value on the move to that state"
            )


def _check_onset_years(scenario: Scenario) -> None:
    timeline = scenario.timeline
    for name, row in () if scenario.base else scenario.scope.average_rows.items():
        if row is not None and not 0 <= row < timeline.last_cycle.min():
            first = timeline.start_year or 0
            end = first + timeline.last_cycle.min() * timeline.cycle_years
            raise ModelError(
                f"{scenario.scope.averages[name].location}: this lies outside the model's years, "
                f"{first:g} to {end:g}"
            )
    for name, given in scenario.spec.conditions.items() if scenario.base else ():
        assert scenario.base
        if given.onset_year != scenario.base.spec.conditions[name].onset_year:
            raise ModelError(f"conditions.{name}.onset_year: every scenario has that of base")


def check_scenario(scenario: Scenario) -> None:
    _check_onset_years(scenario)
    if scenario.numbers:
        order_starts(scenario)
    _check_uncertain(scenario)
    _check_migration(scenario)
    _check_traits(scenario)

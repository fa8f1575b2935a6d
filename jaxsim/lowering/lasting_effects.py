"""What a procedure leaves with a person: that they had it, its effect, and variables it sets."""

from collections.abc import Collection
from dataclasses import replace

from jaxsim.errors import ModelError, unknown
from jaxsim.formula.constants import forbid_variables
from jaxsim.formula.tree import Name
from jaxsim.location import key_path
from jaxsim.lowering.intervention_formulas import has_effect, name_formula
from jaxsim.lowering.names import name_had
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.events import Procedure
from jaxsim.process.variables import NumericVariable, build_history


def add_lasting_effects(scenario: Scenario, procedure: Procedure) -> Scenario:
    """The scenario with the procedure, and with the variables that it needs."""
    name, scope, variables = procedure.name, scenario.scope, dict(scenario.variables)
    given = scenario.spec.interventions[name]
    if has_effect(given):
        succeeded = name_formula(name, "succeeded")
        clock = None if given.lasts is None else name_formula(name, "years")
        lasts = None if given.lasts is None else scope.definition(name_formula(name, "lasts"))
        variables[succeeded] = build_history(succeeded, scope, f"{name} worked", clock=clock)
        procedure = replace(procedure, succeeded=succeeded, lasts=lasts)
    numbers, sets = dict(scenario.numbers), {}
    for variable, source in given.set.items():
        location = key_path("interventions", name, "set", variable)
        if variable not in scenario.spec.variables:
            raise ModelError(
                f"{location}: {unknown('variable', variable, scenario.spec.variables)}"
            )
        value = scope.formula(source, location, stream=f"{variable} set by {name}")
        sets[variable] = forbid_variables(value, "to")
        if given.lasts is not None:
            without = name_formula(name, f"without_{variable}")
            numbers |= _undo_on_expiry(scenario, name, variable, numbers[variable])
            sets[without] = scope.formula(
                f"if({name_formula(name, 'effect')}, {without}, {variable})"
            )
    procedures = [*scenario.procedures, replace(procedure, sets=sets)]
    return replace(scenario, variables=variables, numbers=numbers, procedures=procedures)


def add_had_variables(scenario: Scenario, taken: Collection[str]) -> Scenario:
    """Each `had_NAME` that some formula reads, unless it is among the model's own names."""
    variables, procedures = dict(scenario.variables), []
    for procedure in scenario.procedures:
        if (had := name_had(procedure.name)) in scenario.scope.mentioned and had not in taken:
            variables[had] = build_history(had, scenario.scope, f"had {procedure.name}")
            procedure = replace(procedure, tried=had)
        procedures.append(procedure)
    return replace(scenario, variables=variables, procedures=procedures)


def _undo_on_expiry(
    scenario: Scenario, procedure: str, name: str, variable: NumericVariable
) -> dict[str, NumericVariable]:
    """A twin goes on as the variable would have, and hands its value back as the effect ends."""
    scope, prefix = scenario.scope, name_formula(procedure, "")
    twin, location = f"{prefix}without_{name}", key_path("interventions", procedure, "lasts")
    following = variable.next or scope.formula(name, location)
    untreated = scope.substitute(following, {name: Name(twin)})
    ends = scope.formula(
        f"{prefix}effect and {prefix}years + cycle_years >= {prefix}lasts", location
    )
    parts = {"ends": ends, "untreated": untreated, "treated": following}
    following = scope.from_template("if(ends, untreated, treated)", following.location, **parts)
    return {
        name: replace(variable, next=following),
        twin: NumericVariable(scope.formula(name, location), untreated, is_shown=False),
    }

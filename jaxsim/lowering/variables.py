"""Lowers `[variables]`."""

from jaxsim.formula.constants import forbid_variables
from jaxsim.formula.scope import AVERAGE, Scope
from jaxsim.location import key_path
from jaxsim.process.variables import NumericVariable
from jaxsim.spec import schema


def lower_variables(spec: schema.ScenarioSpec, scope: Scope) -> dict[str, NumericVariable]:
    variables = {}
    for name, given in spec.variables.items():
        location = key_path("variables", name)
        start = scope.formula(given.start, location.at("start"), stream=f"{name} start")
        following = None
        if given.next is not None:
            following = scope.formula(given.next, location.at("next"), stream=f"{name} next")
        variables[name] = NumericVariable(forbid_variables(start, "to", AVERAGE), following)
    return variables

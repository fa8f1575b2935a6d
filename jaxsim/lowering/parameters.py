"""Lowers `[parameters]`, and gathers every input that has a distribution."""

from collections.abc import Mapping, Set

from jaxsim.arrays import Floats
from jaxsim.data.table import Table
from jaxsim.formula import builder
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.constants import evaluate_constant
from jaxsim.formula.scope import Scope
from jaxsim.location import key_path
from jaxsim.lowering import uncertainty
from jaxsim.sampling.uncertainty import Uncertainty
from jaxsim.spec import schema


def evaluate_parameters(spec: schema.ScenarioSpec, scope: Scope) -> dict[str, float]:
    """A parameter whose formula gives text or reads `age` or the like acts as a named formula."""
    formulas = {name: scope.definition(name) for name in spec.parameters}
    compiler, values = Compiler(scope), dict[str, Floats]()
    # Each after those that it reads, so that a long chain of them is worked out once.
    for name, formula in sorted(formulas.items(), key=lambda item: item[1].chain):
        if formula.texts is None and not formula.uses & scope.variables.keys():
            context = EvaluationContext(
                compiler, {used: values[used] for used in values.keys() & formula.uses}
            )
            values[name] = builder.fill_grid(evaluate_constant(formula, context)[0])
    return {name: values[name].item() for name in formulas if name in values}


def list_uncertainties(
    scenario: str,
    spec: schema.ScenarioSpec,
    fixed: Set[str],
    tables: Mapping[str, Table],
    scope: Scope,
) -> list[Uncertainty]:
    sources = []
    for source in uncertainty.lower_parameter_distributions(spec.parameters, fixed, scope):
        is_apart = any(spec.parameters[name].together is False for name in source.inputs)
        sources.append(source.make_independent(scenario) if is_apart else source)
    for name, table in spec.tables.items():
        for position, entry in enumerate(table.uncertain):
            location = key_path("tables", name, "uncertain", position)
            source = uncertainty.lower_table_distribution(tables[name], entry, location)
            sources.append(source.make_independent(scenario) if table.together is False else source)
    return [source for source in sources if source.inputs]

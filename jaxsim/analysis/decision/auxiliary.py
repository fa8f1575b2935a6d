"""Outcomes that a run counts for the comparison alone, and takes out of its tables again.

Counted beside the others, they come from the same draws and the same simulated people.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from enum import Enum, auto

from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.formula.references import get_declaration
from jaxsim.lowering.names import name_treated
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.outcomes import Outcome

_RULES = (
    "start",
    "transitions",
    "rates",
    "forced",
    "variables",
    "attributes",
    "risk_factors",
    "conditions",
    "outcomes",
)


class Auxiliary(Enum):
    """All are discounted as the cost is."""

    ONE_OFF_COST = auto()
    PEOPLE_TREATED = auto()  # by the programme
    PROGRAMME_COST = auto()
    # Of interventions with a period, in the cycle that starts at a row and in the one that ends.
    COST_FROM_ROW = auto()
    COST_UP_TO_ROW = auto()


def list_programme(scenario: Scenario, reference: Scenario) -> list[str]:
    """The interventions that set a scenario apart from the reference."""
    return [name for name in dict.fromkeys(scenario.spec.apply) if name not in reference.spec.apply]


def differs_otherwise(scenario: Scenario, reference: Scenario) -> bool:
    """Whether it changes anything that the reference reads, besides applying interventions."""
    spec, other, read = scenario.spec, reference.spec, reference.declared.uses
    tables = set(map(get_declaration, read))
    digests = [{n: t.sheet.digest for n, t in s.tables.items()} for s in (scenario, reference)]
    return (
        any(digests[0].get(name) != digests[1].get(name) for name in tables)
        or any(spec.parameters.get(name) != other.parameters.get(name) for name in read)
        or any(spec.formulas.get(name) != other.formulas.get(name) for name in read)
        or any(getattr(spec, section) != getattr(other, section) for section in _RULES)
    )


def add_auxiliary_outcomes(
    scenarios: Mapping[str, Scenario],
    settings: ComparisonSettings,
    prepare: Callable[[Mapping[str, Scenario]], dict[str, Scenario]],
) -> dict[str, Scenario]:
    """Return the scenarios as an engine prepares them, each with those that it needs."""
    competing = settings.scenarios if len(settings.scenarios) > 1 else ()
    extended = dict(scenarios)
    for name in competing:
        outcomes = _list_programme_outcomes(
            scenarios[name], scenarios[settings.reference], settings
        )
        extended[name] = replace(
            scenarios[name], auxiliary={**scenarios[name].auxiliary, **outcomes}
        )
    prepared = prepare(extended)
    # Only now is it known which costs fall at a moment, and which accrue over a row.
    for name in competing if settings.cost else ():
        scenario = prepared[name]
        cost = replace(scenario.outcomes[str(settings.cost)], state={})
        spreads_events = cost.event and scenario.get_counting(cost).rule != "start"
        if cost.move or cost.start or cost.procedure or cost.each_cycle or spreads_events:
            auxiliary = {**scenario.auxiliary, Auxiliary.ONE_OFF_COST: cost}
            prepared[name] = replace(scenario, auxiliary=auxiliary)
    return prepared


def _list_programme_outcomes(
    scenario: Scenario, reference: Scenario, settings: ComparisonSettings
) -> dict[Hashable, Outcome]:
    outcomes: dict[Hashable, Outcome] = {}

    def add(key: Auxiliary, values: Outcome) -> None:
        nothing = scenario.outcomes[settings.cost or str(settings.effect)].drop_values()
        outcomes[key] = outcomes.get(key, nothing).add(values)

    for name, contribution in scenario.contributions.items():
        cost = contribution.get(settings.cost or "")
        if settings.effect and name in list_programme(scenario, reference):
            add(Auxiliary.PEOPLE_TREATED, contribution[name_treated(name)])
            if cost:
                add(Auxiliary.PROGRAMME_COST, cost)
        if cost and any(value.has_period for value in cost.running):
            starting = [value._replace(cycles=("starting",)) for value in cost.running]
            ending = [value._replace(cycles=("ending",)) for value in cost.running]
            add(Auxiliary.COST_FROM_ROW, replace(cost, running=starting))
            add(Auxiliary.COST_UP_TO_ROW, replace(cost, running=ending))
    return outcomes

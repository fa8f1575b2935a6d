"""Outcomes that a run counts for the comparison alone, and takes out of its findings again.

Counted beside the others, they come from the same draws and the same simulated people.
"""

from collections.abc import Mapping
from dataclasses import replace

from jaxsim.analysis.findings import Findings
from jaxsim.analysis.terms import Terms
from jaxsim.arrays import Floats
from jaxsim.formula.scope import Formula
from jaxsim.model.interventions import TREATED
from jaxsim.model.person_years import value_person_year
from jaxsim.model.scenario import Outcome, Scenario

# No name in a model can start with a space. All are discounted as the cost is.
ONCE = " one-off cost"
REACHED = " people treated by the programme"
SPENT = " cost of the programme"
# Of interventions with a period, in the cycle that starts at a row and in the one that ends there.
STARTING, ENDING = " running cost from the row", " running cost up to the row"
_RULES = ("start", "transitions", "rates", "attributes", "risk_factors", "conditions", "outcomes")


def programme(scenario: Scenario, reference: Scenario) -> list[str]:
    """The interventions that set a scenario apart from the reference."""
    return [name for name in dict.fromkeys(scenario.spec.apply) if name not in reference.spec.apply]


def differs_otherwise(scenario: Scenario, reference: Scenario) -> bool:
    """Whether it changes anything that the reference reads, besides applying interventions."""
    own, other, read = scenario.spec, reference.spec, reference.uses
    tables = {name.partition(".")[0] for name in read}
    digests = [{n: t.sheet.digest for n, t in s.tables.items()} for s in (scenario, reference)]
    return (
        any(digests[0].get(name) != digests[1].get(name) for name in tables)
        or any(own.parameters.get(name) != other.parameters.get(name) for name in read)
        or any(own.formulas.get(name) != other.formulas.get(name) for name in read)
        or any(getattr(own, section) != getattr(other, section) for section in _RULES)
    )


def opened(scenarios: Mapping[str, Scenario], terms: Terms) -> dict[str, Scenario]:
    """The scenarios, each with the accounts that it needs."""
    extended = dict(scenarios)
    for name in terms.scenarios if len(terms.scenarios) > 1 else ():
        scenario = scenarios[name]
        if terms.cost:
            scenario = _with_one_off_cost(scenario, terms.cost)
        new = programme(scenario, scenarios[terms.reference]) if terms.effect else []
        for intervention in dict.fromkeys(scenario.spec.apply):
            spec = scenario.spec.interventions[intervention]
            charges = [
                spec.outcomes.get(terms.cost or ""),
                spec.cost if terms.cost == "cost" else None,
            ]
            entries: list[tuple[str, float | str | None]] = []
            if intervention in new:
                entries += [(REACHED, 1.0), *((SPENT, charge) for charge in charges)]
            if spec.kind == "transitions" and spec.period:
                entries += [(part, charge) for part in (STARTING, ENDING) for charge in charges]
            for account, amount in entries:
                if amount is not None:
                    scenario = _charged(scenario, account, intervention, amount, terms)
        extended[name] = scenario
    return extended


def closed(found: Findings, scenario: Scenario) -> Findings:
    """The findings as `scenario`, which has no accounts, would have given them."""
    count = len(scenario.outcomes)
    if count == len(found.scenario.outcomes):
        return found

    def own(values: Floats) -> Floats:
        return values[:, :count]

    return replace(
        found,
        scenario=scenario,
        per_person=found.per_person.map(own),
        total=found.total.map(own),
        accrued=found.accrued[..., :count],
        accrued_bounds=None if found.accrued_bounds is None else found.accrued_bounds[..., :count],
        replications=None if found.replications is None else own(found.replications),
    )


def _with_one_off_cost(scenario: Scenario, name: str) -> Scenario:
    cost = scenario.outcomes[name]
    if not (cost.move or cost.start or any(name in own.values for own in scenario.procedures)):
        return scenario
    procedures = [
        replace(own, values={**own.values, ONCE: own.values[name]}) if name in own.values else own
        for own in scenario.procedures
    ]
    outcomes = {**scenario.outcomes, ONCE: replace(cost, state={})}
    return replace(scenario, outcomes=outcomes, procedures=procedures)


def _charged(
    scenario: Scenario, account: str, intervention: str, amount: float | str, terms: Terms
) -> Scenario:
    """Adds `amount` to the account wherever the intervention treats someone."""
    treated = TREATED + intervention
    each = scenario.scope.formula(amount, f"interventions.{intervention}")

    def plus(old: Formula | None, new: Formula) -> Formula:
        return scenario.scope.total([old, new], each.place) if old else new

    def added(old: Formula | None, count: Formula) -> Formula:
        return plus(
            old, scenario.scope.composed("if(n > 0, n * x, 0)", each.place, n=count, x=each)
        )

    discount = scenario.outcomes[terms.cost or str(terms.effect)].discount
    old = scenario.outcomes.get(account, Outcome({}, {}, None, discount))
    counts = scenario.outcomes[treated]
    state = dict(old.state)
    if counts.state:
        value = value_person_year(scenario, intervention, each)
        chosen = {STARTING: value[:1], ENDING: value[1:]}.get(account, value)
        if not (parts := [part for part in chosen if part]):
            return scenario
        yearly = scenario.scope.total(parts, each.place)
        state |= {s: plus(state.get(s), yearly) for s in counts.state}
    outcome = replace(
        old,
        state=state,
        start=added(old.start, counts.start) if counts.start else old.start,
    )
    procedures = [
        replace(own, values={**own.values, account: added(own.values.get(account), count)})
        if (count := own.values.get(treated))
        else own
        for own in scenario.procedures
    ]
    return replace(
        scenario, outcomes={**scenario.outcomes, account: outcome}, procedures=procedures
    )

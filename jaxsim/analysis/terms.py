"""The terms of a model's comparison: who competes, on which outcomes, at which thresholds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsim import limits
from jaxsim.errors import ModelError, located, unknown
from jaxsim.model.constants import scalar
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE, Scenario
from jaxsim.model.schema import Outcome, key_path

USUAL_THRESHOLDS = (50_000.0, 20_000.0, 100_000.0)
MOST_THRESHOLDS = 100


@dataclass(frozen=True)
class Terms:
    cost: str | None  # None if the model has no such outcome
    effect: str | None
    thresholds: tuple[float, ...]  # rising
    threshold: float  # the main one, which is the first that the model lists
    scenarios: tuple[str, ...]  # those that compete, the reference first; maybe none
    apart: Mapping[str, str]  # each of the others, and why: it "follows other people"
    groups: Mapping[str, Sequence[str]]
    lower_is_better: bool  # of the effect
    declared_reference: str  # which a run of some scenarios may leave out

    @property
    def effect_sign(self) -> float:
        """Turns an amount of the effect into a gain."""
        return -1.0 if self.lower_is_better else 1.0

    @property
    def comparator(self) -> str:
        """The scenario from which differences are shown: the reference, or `base` without one."""
        has_reference = self.declared_reference in self.scenarios or len(self.scenarios) > 1
        return self.reference if has_reference else BASE

    @property
    def reference(self) -> str:
        return self.scenarios[0]

    @property
    def can_rank(self) -> bool:
        return bool(self.cost and self.effect and self.scenarios)

    @property
    def can_decide(self) -> bool:
        return self.can_rank and len(self.scenarios) > 1


def terms_of(model: Model, among: Collection[str] | None = None) -> Terms:
    """The terms for the scenarios in `among`, or for all. Raises `ModelError`."""
    given = model._file.comparison
    with located(model._document.origin):
        competing, apart = _contest(model)
        cost, effect = (_outcome(model, key, competing) for key in ("cost", "effect"))
        if cost and cost == effect:
            raise ModelError(f"comparison: '{cost}' cannot be both the cost and the effect")
        thresholds = _thresholds(model) or USUAL_THRESHOLDS
        _check_groups(model)
    among = model.scenarios if among is None else among
    return Terms(
        cost,
        effect,
        tuple(sorted(set(thresholds))),
        thresholds[0],
        tuple(name for name in competing if name in among),
        {name: reason for name, reason in apart.items() if name in among},
        given.groups,
        bool(given.lower_is_better),
        competing[0],
    )


def peers(scenarios: Mapping[str, Scenario], terms: Terms) -> dict[str, str]:
    """For each scenario that has one, an earlier one that follows the same people as long."""
    found: dict[str, str] = {}
    kinds: list[object] = []
    firsts: list[str] = []
    for name in dict.fromkeys([*terms.scenarios[:1], *scenarios]):
        if (kind := (_people(scenarios[name]), _horizon(scenarios[name]))) in kinds:
            found[name] = firsts[kinds.index(kind)]
        else:
            kinds.append(kind)
            firsts.append(name)
    return found


def _contest(model: Model) -> tuple[list[str], dict[str, str]]:
    given, scenarios = model._file.comparison, model._scenarios
    entered = given.scenarios or list(scenarios)
    reference = given.reference or (BASE if BASE in entered else entered[0])
    for key, names in (("scenarios", entered), ("reference", [reference])):
        for name in names:
            if name not in scenarios:
                raise ModelError(f"comparison.{key}: {unknown('scenario', name, scenarios)}")
    if reference not in entered:
        raise ModelError(f"comparison.reference: '{reference}' is not among comparison.scenarios")
    apart, standard = {}, scenarios[reference]
    people = _people(standard)
    for name, scenario in scenarios.items():
        if differences := [key for key, own in _people(scenario).items() if own != people[key]]:
            apart[name] = f"follows other people than {reference} (by {differences[0]})"
            if name in (given.scenarios or ()):
                raise ModelError(
                    f"comparison.scenarios: '{name}' {apart[name]}, so the two cannot be ranked"
                )
        elif name not in entered:
            apart[name] = "is not listed in comparison.scenarios"
        elif not given.scenarios and (reason := _other_accounts(model, scenario, standard)):
            apart[name] = f"{reason} than {reference}"
    others = [name for name in scenarios if name != reference and name not in apart]
    return [reference, *others], apart


def _people(scenario: Scenario) -> dict[str, object]:
    """Starting states are no part of it, since prevention is often modelled by changing them."""
    timeline, population = scenario.timeline, scenario.spec.population
    numbers = (population.size, population.entrants, population.migration)
    return {
        "strata": [(name, list(levels)) for name, levels in timeline.strata.items()],
        "age": timeline.ages or timeline.start_age.tolist(),
        "year": timeline.start_year,
        "number": [_meaning(scenario, source) for source in numbers],
    }


def _other_accounts(model: Model, one: Scenario, other: Scenario) -> str | None:
    """A scenario that only counts differently is a sensitivity analysis, and not an option."""
    if _horizon(one) != _horizon(other):
        return "has another time horizon"
    for name in (model._file.comparison.cost, model._file.comparison.effect):
        if name in one.outcomes and name in other.outcomes:
            first, second = (s.spec.outcomes.get(name, Outcome()).discount for s in (one, other))
            if _meaning(one, first) != _meaning(other, second):
                return "has another discount rate"
    return None


def _horizon(scenario: Scenario) -> list[float]:
    return np.unique(scenario.timeline.years(scenario.timeline.last_cycle)).tolist()


def _meaning(scenario: Scenario, source: float | str | Mapping[str, float | str] | None) -> object:
    """Equal for two formulas that give the same numbers: its value, or all that it rests on."""
    if source is None:
        return None
    if isinstance(source, Mapping):
        return {years: _meaning(scenario, rate) for years, rate in source.items()}
    formula = scenario.scope.formula(source, "")
    if not formula.uses & scenario.scope.variables.keys():
        return scalar(formula, scenario.scope)
    names = {name.partition(".")[0] for name in formula.uses}
    definitions = {n: own[1] for n, own in scenario.scope.definitions.items() if n in names}
    tables = {n: own.sheet.digest for n, own in scenario.tables.items() if n in names}
    return source, definitions, tables


def _outcome(model: Model, key: str, competing: Sequence[str]) -> str | None:
    name = getattr(model._file.comparison, key)
    for scenario in competing:
        if name not in (outcomes := model._scenarios[scenario].outcomes):
            if key in model._file.comparison.model_fields_set:
                raise ModelError(f"comparison.{key}: {unknown('outcome', name, outcomes)}")
            return None
    return name


def _thresholds(model: Model) -> tuple[float, ...]:
    scope, sources = model._scenarios[BASE].scope, model._file.comparison.thresholds
    limits.refuse_above(MOST_THRESHOLDS, len(sources), "thresholds")
    values = []
    for position, source in enumerate(sources):
        place = key_path("comparison", "thresholds", position)
        values.append(value := scalar(scope.formula(source, place), scope))
        if value < 0:
            raise ModelError(f"{place}: a threshold cannot be negative, and this is {value:g}")
    return tuple(values)


def _check_groups(model: Model) -> None:
    known: set[str] = set()
    for scenario in model._scenarios.values():
        known |= {*scenario.spec.parameters, *scenario.tables, *scenario.uncertain}
    for group, members in model._file.comparison.groups.items():
        for name in members:
            if name not in known:
                place = key_path("comparison", "groups", group)
                raise ModelError(f"{place}: {unknown('input', name, sorted(known))}")

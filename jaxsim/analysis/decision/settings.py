"""The terms of a model's comparison: who competes, on which outcomes, at which thresholds."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsim import limits
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.references import get_declaration
from jaxsim.loading import LoadedModel
from jaxsim.location import key_path
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.process import BASE
from jaxsim.spec.schema import OutcomeSpec

USUAL_THRESHOLDS = (50_000.0, 20_000.0, 100_000.0)
MOST_THRESHOLDS = 100


@dataclass(frozen=True)
class ComparisonSettings:
    cost: str | None  # None if the model has no such outcome
    effect: str | None
    thresholds: tuple[float, ...]  # rising
    threshold: float  # the main one, which is the first that the model lists
    scenarios: tuple[str, ...]  # those that compete, the reference first; maybe none
    excluded: Mapping[str, str]  # each of the others, and why: it "follows other people"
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


def read_settings(model: LoadedModel, among: Collection[str] | None = None) -> ComparisonSettings:
    """The terms for the scenarios in `among`, or for all. Raises `ModelError`."""
    given = model.file.comparison
    with locate_errors(model.document.origin):
        competing, excluded = _select_strategies(model)
        cost, effect = (_read_outcome(model, key, competing) for key in ("cost", "effect"))
        if cost and cost == effect:
            raise ModelError(f"comparison: '{cost}' cannot be both the cost and the effect")
        thresholds = _read_thresholds(model) or USUAL_THRESHOLDS
        _check_groups(model)
    among = model.scenarios if among is None else among
    return ComparisonSettings(
        cost,
        effect,
        tuple(sorted(set(thresholds))),
        thresholds[0],
        tuple(name for name in competing if name in among),
        {name: reason for name, reason in excluded.items() if name in among},
        given.groups,
        bool(given.lower_is_better),
        competing[0],
    )


def find_peers(scenarios: Mapping[str, Scenario], settings: ComparisonSettings) -> dict[str, str]:
    """For each scenario that has one, an earlier one that follows the same people as long."""
    peers: dict[str, str] = {}
    kinds: list[object] = []
    firsts: list[str] = []
    for name in dict.fromkeys([*settings.scenarios[:1], *scenarios]):
        if (kind := (_describe_people(scenarios[name]), _find_horizon(scenarios[name]))) in kinds:
            peers[name] = firsts[kinds.index(kind)]
        else:
            kinds.append(kind)
            firsts.append(name)
    return peers


def _select_strategies(model: LoadedModel) -> tuple[list[str], dict[str, str]]:
    given, scenarios = model.file.comparison, model.declared
    entered = given.scenarios or list(scenarios)
    reference = given.reference or (BASE if BASE in entered else entered[0])
    for key, names in (("scenarios", entered), ("reference", [reference])):
        for name in names:
            if name not in scenarios:
                raise ModelError(f"comparison.{key}: {unknown('scenario', name, scenarios)}")
    if reference not in entered:
        raise ModelError(f"comparison.reference: '{reference}' is not among comparison.scenarios")
    excluded, standard = {}, scenarios[reference]
    people = _describe_people(standard)
    for name, scenario in scenarios.items():
        if differences := [
            key for key, value in _describe_people(scenario).items() if value != people[key]
        ]:
            excluded[name] = f"follows other people than {reference} (by {differences[0]})"
            if name in (given.scenarios or ()):
                raise ModelError(
                    f"comparison.scenarios: '{name}' {excluded[name]}, so the two cannot be ranked"
                )
        elif name not in entered:
            excluded[name] = "is not listed in comparison.scenarios"
        elif not given.scenarios and (reason := _find_other_counting(model, scenario, standard)):
            excluded[name] = f"{reason} than {reference}"
    others = [name for name in scenarios if name != reference and name not in excluded]
    return [reference, *others], excluded


def _describe_people(scenario: Scenario) -> dict[str, object]:
    """Starting states are no part of it, since prevention is often modelled by changing them."""
    timeline, population = scenario.timeline, scenario.spec.population
    numbers = (population.size, population.entrants, population.migration)
    return {
        "strata": [(name, list(levels)) for name, levels in timeline.strata.items()],
        "age": timeline.ages or timeline.start_age.tolist(),
        "year": timeline.start_year,
        "number": [_identify_formula(scenario, source) for source in numbers],
    }


def _find_other_counting(model: LoadedModel, one: Scenario, other: Scenario) -> str | None:
    """A scenario that only counts differently is a sensitivity analysis, and not an option."""
    if _find_horizon(one) != _find_horizon(other):
        return "has another time horizon"
    for name in (model.file.comparison.cost, model.file.comparison.effect):
        if name in one.outcomes and name in other.outcomes:
            first, second = (
                s.spec.outcomes.get(name, OutcomeSpec()).discount for s in (one, other)
            )
            if _identify_formula(one, first) != _identify_formula(other, second):
                return "has another discount rate"
    return None


def _find_horizon(scenario: Scenario) -> list[float]:
    return np.unique(scenario.timeline.convert_to_years(scenario.timeline.last_cycle)).tolist()


def _identify_formula(
    scenario: Scenario, source: float | str | Mapping[str, float | str] | None
) -> object:
    """Equal for two formulas that give the same numbers: its value, or all that it rests on."""
    if source is None:
        return None
    if isinstance(source, Mapping):
        return {years: _identify_formula(scenario, rate) for years, rate in source.items()}
    formula = scenario.scope.formula(source)
    if not formula.uses & scenario.scope.variables.keys():
        return evaluate_scalar(formula, scenario.scope)
    names = set(map(get_declaration, formula.uses))
    definitions = {
        n: definition[1] for n, definition in scenario.scope.definitions.items() if n in names
    }
    tables = {n: table.sheet.digest for n, table in scenario.tables.items() if n in names}
    return source, definitions, tables


def _read_outcome(model: LoadedModel, key: str, competing: Sequence[str]) -> str | None:
    name = getattr(model.file.comparison, key)
    for scenario in competing:
        if name not in (outcomes := model.declared[scenario].outcomes):
            if key in model.file.comparison.model_fields_set:
                raise ModelError(f"comparison.{key}: {unknown('outcome', name, outcomes)}")
            return None
    return name


def _read_thresholds(model: LoadedModel) -> tuple[float, ...]:
    scope, sources = model.declared[BASE].scope, model.file.comparison.thresholds
    limits.refuse_above(MOST_THRESHOLDS, len(sources), "thresholds")
    values = []
    for position, source in enumerate(sources):
        location = key_path("comparison", "thresholds", position)
        values.append(value := evaluate_scalar(scope.formula(source, location), scope))
        if value < 0:
            raise ModelError(f"{location}: a threshold cannot be negative, and this is {value:g}")
    return tuple(values)


def _check_groups(model: LoadedModel) -> None:
    known: set[str] = set()
    for scenario in model.declared.values():
        known |= {*scenario.spec.parameters, *scenario.tables, *scenario.uncertain}
    for group, members in model.file.comparison.groups.items():
        for name in members:
            if name not in known:
                location = key_path("comparison", "groups", group)
                raise ModelError(f"{location}: {unknown('input', name, sorted(known))}")

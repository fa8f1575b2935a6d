"""Lowers `[measures]` to what a run must count for them."""

import operator
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Mask
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.formula.constants import forbid_variables
from jaxsim.location import key_path
from jaxsim.lowering.counting import lower_rule
from jaxsim.lowering.scenario import MeasurePlan, Scenario
from jaxsim.lowering.standards import lower_standard
from jaxsim.process.observers import EventCount, Observer, PeopleCount, PersonValues
from jaxsim.process.outcomes import Outcome
from jaxsim.process.variables import STATE, Variable
from jaxsim.spec import schema
from jaxsim.spec.measures import MeasuresSpec

YLD, YLL, DALY = "yld", "yll", "daly"
YEARS_AFTER, HEALTHY_YEARS_AFTER, DEATHS_BEFORE = (
    "years after",
    "healthy years after",
    "deaths before",
)


class MeasureKey(NamedTuple):
    """Of an auxiliary outcome."""

    name: str
    age: int = 0


def lower_measures(scenario: Scenario, spec: MeasuresSpec) -> Scenario:
    """DALYs are an outcome too, unless the file has one of that name."""
    timeline, outcomes, burden = (
        scenario.timeline,
        dict(scenario.outcomes),
        dict[Hashable, Outcome](),
    )
    for key in ("daly", "attributable") if not scenario.conditions else ():
        if getattr(spec, key):
            raise ModelError(f"measures.{key}: this needs [conditions]")
    if spec.daly:
        where = key_path("measures", "daly", "years_lost")
        lost = scenario.scope.define_check(
            "within(x, 0)",
            forbid_variables(scenario.scope.formula(spec.daly.years_lost, where), "to"),
        )
        nothing = Outcome(scenario.scope.formula(0.0, where))
        disability = dict.fromkeys(
            scenario.states.living,
            scenario.scope.formula("disutility_product", key_path("conditions")),
        )
        yld, yll = (
            replace(nothing, state=disability),
            replace(nothing, death=dict.fromkeys(scenario.conditions, lost)),
        )
        burden = {MeasureKey(YLD): yld, MeasureKey(YLL): yll}
        outcomes.setdefault(DALY, yld.add(yll))
    ages = np.unique(
        np.floor(timeline.age[timeline.moving & (timeline.cycle >= timeline.report_row)]).astype(
            int
        )
    )
    at = spec.life_expectancy.at if spec.life_expectancy else []
    for key in ("life_expectancy", "standard") if timeline.has_own_ages else ():
        if getattr(spec, key):
            raise ModelError(
                f"measures.{key}: this needs people of one age in each cohort, and the records "
                "have ages of their own"
            )
    _check_ages(scenario, at)
    if spec.inequality and spec.inequality.by not in {*scenario.subgroups, *timeline.strata}:
        error = unknown(
            "attribute or stratum", spec.inequality.by, [*scenario.subgroups, *timeline.strata]
        )
        raise ModelError(f"measures.inequality.by: {error}")
    for name, value in spec.attributable.items():
        with locate_errors(key_path("measures", "attributable", name)):
            _check_counterfactual(scenario, name, value)
    standard = lower_standard(spec.standard, ages, scenario.scope) if spec.standard else None
    return replace(
        scenario,
        outcomes=outcomes,
        measures=MeasurePlan(burden, tuple(dict.fromkeys(at)), standard),
    )


def add_measure_counts(scenario: Scenario, *, is_continuous: bool) -> Scenario:
    """With the auxiliary outcomes and the observers that its measures need."""
    plan, is_population = scenario.measures, bool(scenario.timeline.ages)
    outcomes = {**scenario.auxiliary, **plan.burden}
    for age in () if is_population else plan.ages:
        outcomes |= _count_years_after(scenario, age, is_continuous)
    observers = _list_observers(scenario) if plan.standard or (is_population and plan.ages) else ()
    return replace(
        scenario, auxiliary=outcomes, observers=observers, measures=plan._replace(is_counted=True)
    )


def hold_at(spec: schema.ScenarioSpec, values: Mapping[str, float | str]) -> schema.ScenarioSpec:
    """With those attributes and variables the same for all, and no intervention on them alone."""
    attributes, variables, interventions = dict(spec.attributes), dict(spec.variables), {}
    for name, value in values.items():
        if name in attributes:
            share = {value if isinstance(value, str) else f"{value:g}": 1.0}
            attributes[name] = attributes[name].model_copy(update={"share": share, "logit": None})
        elif name in variables:
            variables[name] = schema.VariableSpec(start=value)
    applied = []
    for name, given in spec.interventions.items():
        kept = {n: values.get(n, x) for n, x in given.set.items()}
        interventions[name] = given.model_copy(update={"set": kept}) if kept else given
        acts_otherwise = (
            given.to or given.shift or {*given.add, *given.ratio, *given.set} - values.keys()
        )
        applied += [name] * (name in spec.apply and bool(acts_otherwise))
    changes = {"attributes": attributes, "variables": variables, "interventions": interventions}
    return spec.model_copy(update=changes | {"apply": applied})


def _check_ages(scenario: Scenario, ages: Sequence[int]) -> None:
    timeline = scenario.timeline
    ends = timeline.convert_to_years(timeline.last_cycle, timeline.start_age)
    first, last = timeline.ages or (
        timeline.start_age.max() + timeline.report_time,
        ends.min() - 1e-6,
    )
    for age in ages:
        if not first <= age <= last:
            raise ModelError(
                f"measures.life_expectancy.at: the model follows people from {first:g} to "
                f"{last:.5g}, and not at {age}"
            )


def _check_counterfactual(scenario: Scenario, name: str, value: float | str) -> None:
    spec = scenario.spec
    if name in spec.attributes:
        if (level := value if isinstance(value, str) else f"{value:g}") not in spec.attributes[
            name
        ].levels:
            raise unknown("level", level, spec.attributes[name].levels)
    elif name not in {*spec.risk_factors, *spec.variables}:
        raise unknown(
            "risk factor, variable or attribute",
            name,
            [*spec.risk_factors, *spec.variables, *spec.attributes],
        )
    elif isinstance(value, str) or not np.isfinite(value):
        raise ModelError("expected a number")


def _count_years_after(
    scenario: Scenario, age: int, is_continuous: bool
) -> Mapping[Hashable, Outcome]:
    """A cycle in which people reach the age counts in part."""
    scope, where, states = scenario.scope, key_path("measures", "life_expectancy"), scenario.states
    after = (
        f"(age >= {age})" if is_continuous else f"min(1, max(0, (age - {age}) / cycle_years + 1))"
    )
    rule = lower_rule(
        "life-table", where, scenario.timeline.report_row, scenario.timeline.last_cycle, scope
    )
    nothing = Outcome(scope.formula(0.0, where), counting=None if is_continuous else rule)
    healthy = " * ".join([after, *(f"(1 - {name})" for name in scenario.conditions)])
    deaths = [move for move in scenario.all_moves if move[1] not in states.living]
    return {
        MeasureKey(YEARS_AFTER, age): replace(
            nothing, state=dict.fromkeys(states.living, scope.formula(after, where))
        ),
        MeasureKey(HEALTHY_YEARS_AFTER, age): replace(
            nothing, state=dict.fromkeys(states.living, scope.formula(healthy, where))
        ),
        MeasureKey(DEATHS_BEFORE, age): replace(
            nothing,
            state={states.living[0]: nothing.discount},
            move=dict.fromkeys(deaths, scope.formula(f"1 - {after}", where)),
        ),
    }


def _list_observers(scenario: Scenario) -> list[Observer]:
    """The living, the healthy, deaths, and for each condition those free of it and first events."""
    conditions = list(scenario.conditions.values())

    def is_alive(person: PersonValues, *free_of: Variable) -> Mask:
        tests = [reduce(operator.or_, (person(STATE) == s for s in scenario.states.living))]
        return reduce(operator.and_, tests + [person(condition.name) == 0 for condition in free_of])

    def observe(condition: Variable) -> list[Observer]:
        def is_first(before: PersonValues, after: PersonValues) -> Mask:
            is_new = is_alive(before, condition) & (before(condition.lost or condition.name) == 0)
            return is_new & (after(condition.name) == 1)

        return [PeopleCount(lambda person: is_alive(person, condition)), EventCount(is_first)]

    return [
        PeopleCount(is_alive),
        PeopleCount(lambda person: is_alive(person, *conditions)),
        EventCount(lambda before, after: is_alive(before) & ~is_alive(after)),
        *(
            observer
            for c in conditions * bool(scenario.measures.standard)
            for observer in observe(c)
        ),
    ]

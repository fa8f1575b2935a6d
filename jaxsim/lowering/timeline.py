"""Lowers `[time]` and `[strata]`."""

import itertools
import math

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.constants import evaluate_constant, evaluate_scalar
from jaxsim.formula.scope import Scope
from jaxsim.location import Location, key_path
from jaxsim.lowering.counting import lower_rule, lower_weights
from jaxsim.lowering.patients import PatientTable
from jaxsim.process.timeline import Timeline, TimeSettings, encode_strata
from jaxsim.spec import schema


def lower_timeline(
    spec: schema.ScenarioSpec, scope: Scope, patients: PatientTable | None
) -> Timeline:
    time, population = spec.time, spec.population
    _check_keys(spec)
    levels = list(itertools.product(*spec.strata.values()))
    compiler = Compiler(scope)
    strata = encode_strata(compiler, spec.strata, levels)
    uses = set(scope.definition("cycle_years").uses)

    def setting(source: float | str, location: Location, *, by_stratum: bool = False) -> Floats:
        formula = scope.formula(source, location)
        uses.update(formula.uses)
        values = evaluate_constant(
            formula, EvaluationContext(compiler, strata if by_stratum else {})
        )
        return np.broadcast_to(values, len(levels))

    assert scope.cycle_years is not None
    start_age = setting(time.start_age, key_path("time", "start_age"), by_stratum=True)
    start_year = (
        None
        if time.start_year is None
        else setting(time.start_year, key_path("time", "start_year"))[0]
    )
    has_own_ages, end_age = bool(patients and patients.has_own_ages), None
    if patients and has_own_ages:
        start_age, youngest = patients.measure_ages()
    if time.end_age is None:
        assert time.cycles is not None
        cycles = setting(time.cycles, key_path("time", "cycles"), by_stratum=not population.ages)
        last_cycle = _require_whole_cycles(cycles, "time.cycles")
    elif has_own_ages:
        end_age = setting(time.end_age, key_path("time", "end_age"), by_stratum=True)
        cycles = np.maximum(np.round((end_age - youngest) / scope.cycle_years), 1)
        last_cycle = _require_whole_cycles(cycles, "time.end_age")
    else:
        years = setting(time.end_age, key_path("time", "end_age"), by_stratum=True) - start_age
        last_cycle = _require_whole_cycles(years / scope.cycle_years, "time.end_age")
    first_row, ages = np.zeros(len(levels), int), None
    if population.ages:
        ages = _require_whole_ages(
            *(setting(age, key_path("population", "ages"))[0] for age in population.ages)
        )
        is_open = population.entrants is not None or population.fertility is not None
        age, row = _list_birth_cohorts(ages, scope.cycle_years, int(last_cycle[0]) * is_open)
        cells = len(age) * len(levels) * (int(last_cycle[0]) + 1)
        limits.refuse_above(limits.CELLS, cells, "cells (cycles x strata x birth cohorts)")
        start_age, first_row = np.tile(age, len(levels)), np.tile(row, len(levels))
        last_cycle = np.repeat(last_cycle, len(age))
    for name, condition in spec.conditions.items():
        if condition.onset_year is not None:
            setting(condition.onset_year, key_path("conditions", name, "onset_year"))
    report_row = 0
    if time.report_from is not None:
        year = setting(time.report_from, key_path("time", "report_from"))[0]
        report_row = _find_report_row(year - (start_year or 0), scope.cycle_years, last_cycle.min())
    if time.weights is None:
        rule, location = time.count or "half-cycle", key_path("time", "count")
        count, weights = lower_rule(rule, location, report_row, last_cycle, scope)
    else:
        count, weights = None, lower_weights(time.weights, report_row, scope)
    return Timeline(
        strata=spec.strata,
        start_age=start_age,
        first_row=first_row,
        last_cycle=last_cycle,
        ages=ages,
        cycle_years=scope.cycle_years,
        start_year=start_year,
        count=count,
        weights=weights,
        warm_up_from=_read_warm_up(time, scope),
        settings=_read_settings(spec, scope),
        uses=frozenset(uses),
        report_row=report_row,
        has_several_moves=time.moves == "several",
        has_own_ages=has_own_ages,
        end_age=end_age,
    )


def _find_report_row(years: float, cycle_years: float, last_cycle: int) -> int:
    row = round(years / cycle_years)
    if not 0 <= row < last_cycle:
        raise ModelError(
            f"time.report_from: this is {years:g} years from the start, and the model runs for "
            f"{last_cycle * cycle_years:g}"
        )
    if abs(years / cycle_years - row) > 1e-9:
        raise ModelError(f"time.report_from: no cycle starts {years:g} years from the start")
    return row


def _read_settings(spec: schema.ScenarioSpec, scope: Scope) -> TimeSettings:
    time, ages = spec.time, spec.population.ages
    start_age = time.start_age if "start_age" in time.model_fields_set else None
    sources = time.cycles, time.end_age, start_age, time.start_year, ages[0] if ages else None
    return TimeSettings(*(None if source is None else scope.formula(source) for source in sources))


def _read_warm_up(time: schema.TimeSpec, scope: Scope) -> float | None:
    if time.warm_up_from is None:
        return None
    age = evaluate_scalar(scope.formula(time.warm_up_from, key_path("time", "warm_up_from")), scope)
    if not (age.is_integer() and 0 <= age <= limits.AGE):
        raise ModelError(f"time.warm_up_from: expected a whole age, not {age:g}")
    return age


def _check_keys(spec: schema.ScenarioSpec) -> None:
    time = spec.time
    if spec.population.ages and (wrong := {"start_age", "end_age"} & time.model_fields_set):
        raise ModelError(
            f"time.{min(wrong)}: in a population each person has their own age. "
            "Give population.ages and time.cycles alone"
        )
    if (time.cycles is None) == (time.end_age is None):
        raise ModelError("time: give either 'cycles' or 'end_age'")
    if time.count and time.weights is not None:
        raise ModelError("time: give 'count' or 'weights', not both")
    with locate_errors("strata"):
        limits.refuse_above(limits.STRATA, math.prod(map(len, spec.strata.values())), "strata")


def _require_whole_cycles(cycles: Floats, location: str) -> Integers:
    with locate_errors(location):
        limits.refuse_above(limits.CYCLES, cycles.max(), "cycles")
        whole = np.round(cycles)
        if (wrong := cycles[(np.abs(cycles - whole) > 1e-9) | (whole < 1)]).size:
            raise ModelError(
                f"this gives {wrong[0]:.10g} cycles, and a whole number of 1 or more is needed"
                + ('. A month is "1/12"' if 0 < abs(wrong[0] - round(wrong[0])) < 0.2 else "")
            )
    return whole.astype(int)


def _require_whole_ages(youngest: float, oldest: float) -> tuple[int, int]:
    if not (
        youngest.is_integer() and oldest.is_integer() and 0 <= youngest <= oldest <= limits.AGE
    ):
        raise ModelError(
            f"population.ages: expected whole ages from 0 to {limits.AGE}, the youngest first, "
            f"not [{youngest:g}, {oldest:g}]"
        )
    return int(youngest), int(oldest)


def _list_birth_cohorts(
    ages: tuple[int, int], cycle_years: float, last_entry: int
) -> tuple[Floats, Integers]:
    """The age in row 0 and the first row of everyone, from the youngest to the oldest."""
    ratio = max(cycle_years, 1 / cycle_years)
    if abs(ratio - round(ratio)) > 1e-9:
        raise ModelError(
            "time.cycle_years: in a population it is a whole number or one over a whole number, "
            f'such as 2 or "1/12", not {cycle_years:g}'
        )
    years, cycles = max(1, round(cycle_years)), max(1, round(1 / cycle_years))
    everyone = range(ages[0], ages[1] + 1)
    cohorts = [(age, 0) for age in everyone] + [
        (age - row // cycles * years, row)
        for row in range(cycles, last_entry + 1, cycles)
        for age in everyone[:years]
    ]
    age, first_row = np.array(sorted(cohorts)).T
    return age.astype(float), first_row

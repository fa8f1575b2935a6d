"""Who is followed for how long: the cohorts of a model, and the variables that time gives them."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.errors import ModelError, located
from jaxsim.formula.compiler import Compiler, Place
from jaxsim.formula.scope import AVERAGE, Formula, Scope
from jaxsim.model import schema
from jaxsim.model.constants import PERSONAL, constant, restricted

_ENDS = "cycle == 0 or cycle == _last_cycle"
_COUNTING_RULES = {
    "half-cycle": f"if({_ENDS}, 1 / 2, 1)",
    "start": "cycle < _last_cycle",
    "end": "cycle > 0",
    "all": "1",
    "simpson": f"if({_ENDS}, 1 / 3, if(mod(cycle, 2) == 1, 4 / 3, 2 / 3))",
}


@dataclass(frozen=True, eq=False)
class Timeline:
    """A cohort is people of one stratum and one year of birth.

    Arrays run over cohorts, stratum by stratum, and every stratum has as many.
    """

    strata: Mapping[str, Sequence[str]]
    start_age: Floats  # in row 0, even for those who enter later
    first_row: Integers
    last_cycle: Integers  # the row at which the model ends
    ages: tuple[int, int] | None  # the youngest and oldest, if the model is a population
    cycle_years: float
    start_year: float | None
    count: str | None
    weights: Formula
    uses: frozenset[str]  # the inputs that shape the trace, and so cannot vary

    @property
    def combinations(self) -> list[tuple[str, ...]]:
        """The levels of each stratum."""
        return list(itertools.product(*self.strata.values()))

    @property
    def stratum(self) -> Integers:
        return np.arange(self.cohorts) // (self.cohorts // len(self.combinations))

    @property
    def levels(self) -> list[tuple[str, ...]]:
        combinations = self.combinations
        return [combinations[stratum] for stratum in self.stratum]

    @property
    def cohorts(self) -> int:
        return len(self.start_age)

    @property
    def rows(self) -> int:
        return int(self.last_cycle.max()) + 1

    @property
    def cycle(self) -> Integers:
        return np.arange(self.rows)[:, None]

    @property
    def age(self) -> Floats:
        """[row, cohort]."""
        return self.years(self.cycle, self.start_age)

    @property
    def present(self) -> Mask:
        """[row, cohort]: whether the cohort stands in the row."""
        present = (self.first_row <= self.cycle) & (self.cycle <= self.last_cycle)
        return present & (self.age < self.ages[1] + 1) if self.ages else present

    @property
    def entering(self) -> Mask:
        return self.cycle == self.first_row

    @property
    def moving(self) -> Mask:
        """[row, cohort]: whether the cohort makes moves out of the row."""
        return self.present & (self.cycle < self.last_cycle)

    @property
    def whole_clocks(self) -> set[str]:
        """The clocks that only ever hold whole numbers."""
        starts: dict[str, Floats | float | None]
        starts = {"time": 0.0, "time_in_state": 0.0, "age": self.start_age, "year": self.start_year}
        whole = {
            name for name, start in starts.items() if start is not None and not np.any(start % 1)
        }
        return {"cycle", "_first_cycle", "_last_cycle", *(() if self.cycle_years % 1 else whole)}

    def years(self, cycles: Integers, since: Floats | float = 0.0) -> Floats:
        """Cycles as years. Twelve months make exactly one, so that `age >= 65` holds on time."""
        years = since + cycles * self.cycle_years
        rounded = np.round(years, 6)
        return np.where(np.abs(years - rounded) < 1e-11, rounded, years)

    def clock(self) -> dict[str, Floats]:
        """The numeric variables, each broadcastable to [row, cohort]."""
        same_age = (self.start_age == self.start_age[0]).all()
        variables = {
            "cycle": self.cycle.astype(float),
            "time": self.years(self.cycle),
            "age": self.age[:, :1] if same_age else self.age,
            "_first_cycle": self.first_row[None].astype(float),
            "_last_cycle": self.last_cycle[None].astype(float),
        }
        if self.start_year is not None:
            variables["year"] = self.years(self.cycle, self.start_year)
        return variables

    def variables(self, compiler: Compiler) -> dict[str, Floats]:
        """Every variable of time and stratum, on the grid [row, cohort, 1]."""
        clock = {name: values[..., None] for name, values in self.clock().items()}
        return clock | strata_variables(compiler, self.strata, self.levels)

    def cells_in(self, base: "Timeline") -> Integers:
        """[row, cohort]: the flat cell of `base` with the same age, stratum and date, or -1."""
        if self is base:
            return np.arange(self.rows * self.cohorts).reshape(self.rows, -1)
        dated = self.start_year is not None and base.start_year is not None
        date = "year" if dated else "time" if base.ages else "age"

        def keys(timeline: Timeline) -> list[tuple[object, ...]]:
            dates = np.broadcast_to(timeline.clock()[date], timeline.age.shape)
            named = [dict(zip(timeline.strata, own, strict=True)) for own in timeline.levels]
            levels = [tuple(map(own.get, base.strata)) for own in named] * timeline.rows
            numbers = (np.round(values, 8).ravel().tolist() for values in (timeline.age, dates))
            return list(zip(levels, *numbers, strict=True))

        present = base.present.ravel()
        known = {key: cell for cell, key in enumerate(keys(base)) if present[cell]}
        return np.array([known.get(key, -1) for key in keys(self)]).reshape(self.rows, -1)


def strata_variables(
    compiler: Compiler, strata: Mapping[str, Sequence[str]], levels: Sequence[tuple[str, ...]]
) -> dict[str, Floats]:
    columns = zip(strata, zip(*levels, strict=True), strict=True)
    return {name: compiler.codes(column)[None, :, None] for name, column in columns}


def read_timeline(spec: schema.Scenario, scope: Scope) -> Timeline:
    time, population = spec.time, spec.population
    _check_keys(spec)
    levels = list(itertools.product(*spec.strata.values()))
    compiler = Compiler(scope)
    strata = strata_variables(compiler, spec.strata, levels)
    uses = set(scope.definition("cycle_years").uses)

    def setting(source: float | str, place: str, *, by_stratum: bool = False) -> Floats:
        formula = scope.formula(source, place)
        uses.update(formula.uses)
        values = constant(formula, Place(compiler, strata if by_stratum else {}))
        return np.broadcast_to(values, len(levels))

    assert scope.cycle_years is not None
    start_age = setting(time.start_age, "time.start_age", by_stratum=True)
    start_year = None if time.start_year is None else setting(time.start_year, "time.start_year")[0]
    if time.end_age is None:
        assert time.cycles is not None
        cycles = setting(time.cycles, "time.cycles", by_stratum=not population.ages)
        last_cycle = _whole_cycles(cycles, "time.cycles")
    else:
        years = setting(time.end_age, "time.end_age", by_stratum=True) - start_age
        last_cycle = _whole_cycles(years / scope.cycle_years, "time.end_age")
    first_row, ages = np.zeros(len(levels), int), None
    if population.ages:
        ages = _whole_ages(*(setting(age, "population.ages")[0] for age in population.ages))
        is_open = population.entrants is not None or population.fertility is not None
        age, row = _birth_cohorts(ages, scope.cycle_years, int(last_cycle[0]) * is_open)
        cells = len(age) * len(levels) * (int(last_cycle[0]) + 1)
        limits.refuse_above(limits.CELLS, cells, "cells (cycles x strata x birth cohorts)")
        start_age, first_row = np.tile(age, len(levels)), np.tile(row, len(levels))
        last_cycle = np.repeat(last_cycle, len(age))
    count = None if time.weights is not None else time.count or "half-cycle"
    if count == "simpson" and (odd := last_cycle[last_cycle % 2 == 1]).size:
        raise ModelError(f"time.count: 'simpson' needs an even number of cycles, not {odd[0]}")
    rule = _COUNTING_RULES[count] if count else time.weights
    assert rule is not None
    return Timeline(
        strata=spec.strata,
        start_age=start_age,
        first_row=first_row,
        last_cycle=last_cycle,
        ages=ages,
        cycle_years=scope.cycle_years,
        start_year=start_year,
        count=count,
        weights=restricted(scope.formula(rule, "time.weights"), *PERSONAL, AVERAGE),
        uses=frozenset(uses),
    )


def _check_keys(spec: schema.Scenario) -> None:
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
    with located("strata"):
        limits.refuse_above(limits.STRATA, math.prod(map(len, spec.strata.values())), "strata")


def _whole_cycles(cycles: Floats, place: str) -> Integers:
    with located(place):
        limits.refuse_above(limits.CYCLES, cycles.max(), "cycles")
        whole = np.round(cycles)
        if (wrong := cycles[(np.abs(cycles - whole) > 1e-9) | (whole < 1)]).size:
            raise ModelError(
                f"this gives {wrong[0]:.10g} cycles, and a whole number of 1 or more is needed"
                + ('. A month is "1/12"' if 0 < abs(wrong[0] - round(wrong[0])) < 0.2 else "")
            )
    return whole.astype(int)


def _whole_ages(youngest: float, oldest: float) -> tuple[int, int]:
    if not (
        youngest.is_integer() and oldest.is_integer() and 0 <= youngest <= oldest <= limits.AGE
    ):
        raise ModelError(
            f"population.ages: expected whole ages from 0 to {limits.AGE}, the youngest first, "
            f"not [{youngest:g}, {oldest:g}]"
        )
    return int(youngest), int(oldest)


def _birth_cohorts(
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

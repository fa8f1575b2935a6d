"""Who is followed for how long: the cohorts of a model, and the variables that time gives them."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats, Integers, Mask
from jaxsim.formula.compiler import Compiler
from jaxsim.formula.scope import Formula

# The levels of results that are pooled over a stratum or over ages.
ALL, STANDARDISED = "all", "standardised"


class Counting(NamedTuple):
    """How many cycles each row of the trace counts for."""

    rule: str | None  # None for weights of the user's own
    weights: Formula

    @property
    def is_life_table(self) -> bool:
        """The weights then hold for the people who end the row's cycle, too."""
        return self.rule == "life-table"


class TimeSettings(NamedTuple):
    """The formulas from which a timeline follows, where the file gives them."""

    cycles: Formula | None
    end_age: Formula | None
    start_age: Formula | None
    start_year: Formula | None
    youngest: Formula | None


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
    warm_up_from: float | None  # an age
    settings: TimeSettings
    uses: frozenset[str]  # the inputs that shape the trace, and so cannot vary
    report_row: int = 0  # before which there are no outcomes
    has_several_moves: bool = False  # in a cycle: the main move, and each condition's event
    has_own_ages: bool = False  # people of a cohort differ in age, and `start_age` is their mean
    end_age: Floats | None = None  # where it ends each of their lives

    @property
    def counting(self) -> Counting:
        return Counting(self.count, self.weights)

    @property
    def report_time(self) -> float:
        """In years from the start. Discounting starts there."""
        return float(self.convert_to_years(np.array(self.report_row)))

    @property
    def has_many_ages(self) -> bool:
        return bool(self.ages) or self.has_own_ages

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
        return self.convert_to_years(self.cycle, self.start_age)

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

    @property
    def cohort_names(self) -> list[str]:
        """By levels and, in a population, age. They key random numbers, so they never change."""
        ages = self.start_age if self.ages else [None] * self.cohorts
        return [f"{levels!r} {age}" for levels, age in zip(self.levels, ages, strict=True)]

    def convert_to_years(self, cycles: Integers, since: Floats | float = 0.0) -> Floats:
        """Cycles as years. Twelve months make exactly one, so that `age >= 65` holds on time."""
        years = since + cycles * self.cycle_years
        rounded = np.round(years, 6)
        return np.where(np.abs(years - rounded) < 1e-11, rounded, years)

    def list_clocks(self) -> dict[str, Floats]:
        """The numeric variables, each broadcastable to [row, cohort]."""
        same_age = (self.start_age == self.start_age[0]).all()
        variables = {
            "cycle": self.cycle.astype(float),
            "time": self.convert_to_years(self.cycle),
            "age": self.age[:, :1] if same_age else self.age,
            "_first_cycle": self.first_row[None].astype(float),
            "_last_cycle": self.last_cycle[None].astype(float),
        }
        if self.start_year is not None:
            variables["year"] = self.convert_to_years(self.cycle, self.start_year)
        return variables

    def list_variables(self, compiler: Compiler) -> dict[str, Floats]:
        """Every variable of time and stratum, on the grid [row, cohort, 1]."""
        clock = {name: values[..., None] for name, values in self.list_clocks().items()}
        return clock | encode_strata(compiler, self.strata, self.levels)

    def find_cohorts_at(self, row: int, age: Floats) -> Integers:
        """For each `age` [..., cohort], its stratum's cohort that is so old in a row, or -1."""
        cohorts = np.flatnonzero(self.present[row])
        if not self.ages:
            return np.broadcast_to(np.where(self.present[row], self.stratum, -1), age.shape)
        known = np.full((len(self.combinations), self.ages[1] + 2), -1)
        known[self.stratum[cohorts], self.age[row, cohorts].astype(int)] = cohorts
        whole = np.floor(age).astype(int).clip(-1, self.ages[1] + 1)
        return known[np.broadcast_to(self.stratum, age.shape), whole]

    def find_cells_at(self, row: int | None) -> Integers:
        """For each flat cell, that of the same stratum and age in a row, if there is one.

        With None, it is the cell in which the cohort enters.
        """
        cohort, cells = np.arange(self.cohorts), self.find_cells_in(self)
        if row is None:
            return np.tile(self.first_row * self.cohorts + cohort, self.rows)
        alike = self.find_cohorts_at(row, self.age)
        return np.where(alike < 0, cells, row * self.cohorts + alike).ravel()

    def find_cells_in(self, base: "Timeline") -> Integers:
        """[row, cohort]: the flat cell of `base` with the same age, stratum and date, or -1."""
        if self is base:
            return np.arange(self.rows * self.cohorts).reshape(self.rows, -1)
        dated = self.start_year is not None and base.start_year is not None
        date = "year" if dated else "time" if base.ages else "age"

        def keys(timeline: Timeline) -> list[tuple[object, ...]]:
            dates = np.broadcast_to(timeline.list_clocks()[date], timeline.age.shape)
            named = [dict(zip(timeline.strata, level, strict=True)) for level in timeline.levels]
            levels = [tuple(map(by_name.get, base.strata)) for by_name in named] * timeline.rows
            numbers = (np.round(values, 8).ravel().tolist() for values in (timeline.age, dates))
            return list(zip(levels, *numbers, strict=True))

        present = base.present.ravel()
        known = {key: cell for cell, key in enumerate(keys(base)) if present[cell]}
        return np.array([known.get(key, -1) for key in keys(self)]).reshape(self.rows, -1)


def encode_strata(
    compiler: Compiler, strata: Mapping[str, Sequence[str]], levels: Sequence[tuple[str, ...]]
) -> dict[str, Floats]:
    columns = zip(strata, zip(*levels, strict=True), strict=True)
    return {name: compiler.encode(column)[None, :, None] for name, column in columns}

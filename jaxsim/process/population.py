"""How many people there are, and who joins them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxsim.arrays import Floats, Integers
from jaxsim.formula.scope import Formula


class Subgrouping(NamedTuple):
    levels: Sequence[str]
    level: Integers  # [record]


@dataclass(frozen=True, eq=False)
class Records:
    """Kinds of people, in groups from each of which some cohorts are filled."""

    columns: Mapping[str, Floats]  # those that formulas read; text as a position among its levels
    age: Floats | None  # on entry
    ends: Floats  # [record]: its group's number, plus its share and those of the records before it
    group: Integers  # [cohort]
    size_factor: Floats  # [cohort]: by which `size` is multiplied
    subgroupings: Mapping[str, Subgrouping]
    describe: Callable[[int], str]  # where a record stands in its file


@dataclass(frozen=True, eq=False)
class Population:
    size: Formula
    entrants: Formula | None
    migration: Formula | None  # net, in a year, at the age and date of arrival
    fertility: Formula | None  # births in a year, to a person in a state
    birth_share: Floats  # of each stratum
    birth_share_formula: Formula | None
    age_bands: Integers  # their first ages
    standard: Floats | None  # [stratum, age]: the weights of age-standardised prevalence
    standard_formula: Formula | None
    structural: frozenset[str]  # the inputs of `birth_share` and `standard`, which cannot vary
    records: Records | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [f for f in (self.size, self.entrants, self.migration, self.fertility) if f]

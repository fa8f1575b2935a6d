"""How many people there are, and who joins them."""

from dataclasses import dataclass

from jaxsim.arrays import Floats, Integers
from jaxsim.formula.scope import Formula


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

    @property
    def formulas(self) -> list[Formula]:
        return [f for f in (self.size, self.entrants, self.migration, self.fertility) if f]

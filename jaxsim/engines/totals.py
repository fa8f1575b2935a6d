"""What an engine gives for one scenario."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax

from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers, Mask, Namespace
from jaxsim.engines.census import Census

_NOTABLE_HAZARD = 1e-4  # cumulative, in a life


class Subgroups(NamedTuple):
    """Real people by each level of each attribute. A part is a batch of the simulated people."""

    people: Floats  # [level, part, draw]
    outcomes: Floats  # [level, outcome, undiscounted and discounted, part, draw]


class SamplingError(NamedTuple):
    """Values are per person, [stratum, outcome, undiscounted and discounted, ...].

    With several draws, the batches of each follow those of the one before.
    """

    errors: Floats  # [..., batch]: their squares sum to the variance
    replications: Floats | None  # [..., replication], if there are several
    alive: Floats  # [row, cohort]: simulated people
    census_squares: Census | None = None  # with the square of each person's weight
    is_dependent: bool = False  # people who share a capacity are


class Approximations(NamedTuple):
    capped: int = 0  # lives that were stopped at the most events
    negative: Mapping[str, float] = {}  # the cumulative hazard taken as 0, by key of the file
    lost_migrants: float = 0.0  # for want of simulated people alive in their cohort

    def merge(self, other: "Approximations") -> "Approximations":
        worst = {key: max(mass, self.negative.get(key, 0)) for key, mass in other.negative.items()}
        lost = max(self.lost_migrants, other.lost_migrants)
        return Approximations(self.capped + other.capped, {**self.negative, **worst}, lost)

    def list_warnings(self) -> Iterator[str]:
        if self.capped:
            yield (
                f"{self.capped:,} lives reached the cap of {limits.EVENTS:,} events, and were "
                "followed no further, so the results lack the rest. Is a rate too high?"
            )
        if self.lost_migrants:
            yield (
                f"population.migration: {self.lost_migrants:,.4g} migrants are left out, since too "
                "few of their age are alive to leave, or none for them to join. More people may "
                "mend it"
            )
        for key, mass in self.negative.items():
            if mass > _NOTABLE_HAZARD:
                yield (
                    f"{key}: with a simulated average the rate dips below 0, and is taken as 0 "
                    f"there, which adds {mass:.2g} to a life's cumulative hazard. More people may "
                    "mend it"
                )


class Totals(NamedTuple):
    """Every array has the draws on its last axis. Outcomes are the process's `rewards`."""

    shares: Array  # [row, cohort, state]
    weight: Array  # [row or 1, cohort]: the people for whom a share of 1 stands
    new_entrants: Array  # [row or 1, cohort]: the part of the weight that is new in the row
    outcomes: Array  # [stratum, outcome, undiscounted and discounted], per person
    accrued: Array  # [row, stratum, outcome], undiscounted and per person
    total_entrants: Array  # [stratum]: the people ever in the model
    averages: Mapping[str, Array]  # each [row and cohort, then one NaN]
    valid: Array
    flows: Array | None = None  # [row, cohort, move]: the shares that make each counted move
    observed: Floats | None = None  # [row, cohort, observer]: real people or events
    draws: Integers | None = None  # the number of each
    census: Census | None = None
    subgroups: Subgroups | None = None
    sampling_error: SamplingError | None = None
    approximations: Approximations | None = None
    variables: Floats | None = None  # [row, stratum, each shown and then 1]: sums over the living
    expected: "Totals | None" = None  # what the cohort engine gives, beside a microsimulation


def take_draws(arrays: Array, columns: Integers) -> Array:
    """Some draws of every array in a tree."""
    return jax.tree.map(lambda array: array.take(columns, axis=-1), arrays)


def count_people(xp: Namespace, shares: Array, weight: Array, migrating: Mask | None) -> Array:
    """[row, cohort, state, draw]. Migrants change the states in `migrating`, and not the dead."""
    people = shares * weight[:, :, None]
    if migrating is None:
        return people
    added = xp.diff(weight, axis=0, prepend=weight[:1]) * (xp.cumsum(weight, axis=0) != weight)
    unmoved = xp.cumsum(shares * added[:, :, None], axis=0)
    return xp.where(migrating[:, None], people, people - unmoved)

"""A cohort's row as products of factors. It holds no numbers, so it keys the compiled code.

An axis or a factor is a number. A factor is a formula, read at every level of the axes that it has.
"""

from typing import NamedTuple, TypeAlias

Terms: TypeAlias = tuple[tuple[int, ...], ...]  # a sum of products of factors
# Sums over the people of some moments. A moment is the living or the dead at one point of a row.
CohortSum: TypeAlias = tuple[tuple[str, Terms], ...]

ACROSS_CHAINS = -1

ARRIVING = "before forced moves"
PRESENT = "in the row"
TREATED = "after procedures"
DYING = "scaled to all deaths"  # the treated, so weighted that deaths by cause add up
ENDED = "as the cycle ends"


def name_offered(procedure: int) -> str:
    return f"before procedure {procedure + 1}"


def name_dead(cause: int, moment: str) -> str:
    """`moment` is `PRESENT` or `ENDED`."""
    return f"dead {cause} {moment}"


class Transition(NamedTuple):
    """Along one axis. Whoever takes no branch dies."""

    axis: int
    branches: tuple[tuple[tuple[int, ...], int | None], ...]  # each level's target, and the chance
    is_deferred: bool = False  # until later transitions have read the level that is left


class Passage(NamedTuple):
    """A way through a cycle, in which the transitions are independent."""

    chance: int | None
    transitions: tuple[Transition, ...]


class Chain(NamedTuple):
    """Variables that are independent of all others among the living, given the fixed axes."""

    changing: tuple[int, ...]  # each before those that it reads, where that is possible
    axes: tuple[int, ...]  # with the fixed ones that it depends on
    start: tuple[int, ...]
    passages: tuple[Passage, ...]


class Offer(NamedTuple):
    """A procedure."""

    transition: Transition
    demand: int
    capacity: int | None
    priority: int | None


class Death(NamedTuple):
    state: int
    condition: str | None
    terms: Terms
    forced: Terms


class Dynamics(NamedTuple):
    """The first chain has the main state."""

    sizes: tuple[int, ...]  # of the axes
    fixed: tuple[int, ...]
    chains: tuple[Chain, ...]
    shares: tuple[int, ...]  # of the fixed axes, read on entry
    first_shares: tuple[int, ...]  # likewise, read as the warm-up begins
    forced: Transition | None
    offers: tuple[Offer, ...]
    deaths: tuple[Death, ...]
    has_rival_deaths: bool  # whose terms are then close, and are scaled to the exact total
    has_entered: int | None  # 0 in a warm-up
    factor_axes: tuple[tuple[int, ...], ...] = ()
    factor_chains: tuple[int | None, ...] = ()  # the one that each reads, or `ACROSS_CHAINS`

    def describe_death(self, cause: int) -> str:
        condition = self.deaths[cause].condition
        return f"Dead of {condition or 'other causes'}" + f" ({cause + 1})" * (
            cause > 0 and not condition
        )


class RewardSums(NamedTuple):
    yearly: CohortSum
    yearly_at_end: CohortSum  # for the life-table rule
    on_entry: CohortSum
    now: CohortSum
    later: CohortSum  # discounted to the next row

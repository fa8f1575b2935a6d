"""One row of a proportional multistate life table: its people at each moment, and sums over them.

A chain holds shares of the living. The chains meet only in the share who are alive, which is the
product of their survival. Each moment is worked out when it is first asked for.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from jaxsim.arrays import Namespace
from jaxsim.passes.tensor.algebra import Mover, Tensor, add_up, multiply
from jaxsim.passes.tensor.model import (
    ACROSS_CHAINS,
    ARRIVING,
    DYING,
    ENDED,
    PRESENT,
    TREATED,
    CohortSum,
    Dynamics,
    Terms,
    name_dead,
    name_offered,
)


class Arithmetic(Protocol):
    xp: Namespace
    zero: Tensor
    one: Tensor

    def read(self, factor: int) -> Tensor: ...

    def divide(self, part: Tensor, whole: Tensor) -> Tensor:
        """0 where the whole is."""

    def keep(
        self, tensor: Tensor, label: str, chain: int | None, factors: Sequence[int] = ()
    ) -> Tensor:
        """A result that is used again, and is weighted by some factors."""


class People(NamedTuple):
    """`alive` and `dead` are shares of the birth cohort, over the fixed axes."""

    alive: Tensor
    chains: tuple[Tensor, ...]
    dead: tuple[Tensor, ...]  # by cause


class CohortRow:
    def __init__(self, dynamics: Dynamics, arithmetic: Arithmetic, arriving: People) -> None:
        self.dynamics, self.arithmetic = dynamics, arithmetic
        self._people = {ARRIVING: arriving}
        self._partial_sums: dict[tuple[object, ...], Tensor] = {}
        self._before = [PRESENT, *map(name_offered, range(1, len(dynamics.offers))), TREATED]

    def find_people(self, moment: str) -> People:
        moment = PRESENT if moment == name_offered(0) else moment
        if moment not in self._people:
            self._people[moment] = self._work_out(moment)
        return self._people[moment]

    def add_up(self, parts: CohortSum) -> Tensor:
        """Per person of the birth cohort, over all the fixed axes."""
        sums = [
            self.find_weight(moment) * self.expect(moment, terms)
            for moment, terms in parts
            if terms
        ]
        return add_up(sums or [self.arithmetic.zero])

    def expect(self, moment: str, terms: Terms, kept: Collection[int] = ()) -> Tensor:
        """Per person of those alive. It is not summed over the `kept` axes of the first chain."""
        return add_up(
            [self._expect_product(moment, factors, kept) for factors in terms]
            or [self.arithmetic.zero]
        )

    def forget_sums(self) -> None:
        """For when factors have new values."""
        self._partial_sums.clear()

    @cached_property
    def survival(self) -> Tensor:
        return self._cycle[0]

    def _work_out(self, moment: str) -> People:
        if moment == PRESENT:
            return self._force()
        if moment == ENDED:
            return self._live()
        if moment == DYING:
            return self._scale_to_deaths()
        if not self.dynamics.offers:
            return self.find_people(PRESENT)
        number = self._before.index(moment) - 1
        people = self.find_people(self._before[number])
        shares = self._build_mover(0).move(
            people.chains[0], self.dynamics.offers[number].transition
        )
        return people._replace(chains=(self.arithmetic.keep(shares, moment, 0), *people.chains[1:]))

    def _force(self) -> People:
        people, dynamics, keep = self._people[ARRIVING], self.dynamics, self.arithmetic.keep
        if not dynamics.forced:
            return people
        shares = keep(
            self._build_mover(0).move(people.chains[0], dynamics.forced), "after forced moves", 0
        )
        if not any(death.forced for death in dynamics.deaths):
            return people._replace(chains=(shares, *people.chains[1:]))
        survival, shares = self._normalise(0, shares, "forced moves")
        dying = self._after_entry(people.alive)
        dead = [
            dead + dying * self.expect(ARRIVING, x.forced)
            for dead, x in zip(people.dead, dynamics.deaths, strict=True)
        ]
        return People(
            keep(self._thin(people.alive, survival), "Alive after forced moves", None),
            (keep(shares, "of those alive after forced moves", 0), *people.chains[1:]),
            tuple(
                keep(x, f"{self.dynamics.describe_death(n)}, after forced moves", None)
                for n, x in enumerate(dead)
            ),
        )

    @cached_property
    def _cycle(self) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The share who survive the cycle, and the chains of those who do."""
        treated, ends = self.find_people(TREATED), []
        for number, (chain, shares) in enumerate(
            zip(self.dynamics.chains, treated.chains, strict=True)
        ):
            ways = [self._build_mover(number).follow(shares, passage) for passage in chain.passages]
            survivors = (
                self.arithmetic.keep(add_up(ways), "survivors", number) if ways[1:] else ways[0]
            )
            ends.append(self._normalise(number, survivors, "the cycle"))
        survival = self.arithmetic.keep(multiply(s for s, _ in ends), "Survives the cycle", None)
        return survival, tuple(shares for _, shares in ends)

    def _live(self) -> People:
        treated, keep = self.find_people(TREATED), self.arithmetic.keep
        dying = self.find_people(DYING).alive
        dead = tuple(
            dead + dying * risk for dead, risk in zip(treated.dead, self._risks, strict=True)
        )
        chains = tuple(keep(shares, ENDED, number) for number, shares in enumerate(self._cycle[1]))
        return People(
            keep(self._thin(treated.alive, self.survival), f"Alive {ENDED}", None), chains, dead
        )

    @cached_property
    def _risks(self) -> list[Tensor]:
        return [
            self.arithmetic.keep(
                self.expect(TREATED, death.terms),
                f"Chance of: {self.dynamics.describe_death(n)}",
                None,
            )
            for n, death in enumerate(self.dynamics.deaths)
        ]

    def _scale_to_deaths(self) -> People:
        arithmetic, treated = self.arithmetic, self.find_people(TREATED)
        dying = self._after_entry(treated.alive)
        if self.dynamics.has_rival_deaths:
            scale = arithmetic.divide(arithmetic.one - self.survival, add_up(self._risks))
            dying = arithmetic.keep(dying * scale, f"Alive, {DYING}", None)
        return treated._replace(alive=dying)

    def _after_entry(self, alive: Tensor) -> Tensor:
        has_entered = self.dynamics.has_entered
        return alive if has_entered is None else alive * self.arithmetic.read(has_entered)

    def _thin(self, alive: Tensor, survival: Tensor) -> Tensor:
        """In a warm-up, whoever dies is replaced by someone like them."""
        if self.dynamics.has_entered is None:
            return alive * survival
        has_entered, one = self.arithmetic.read(self.dynamics.has_entered), self.arithmetic.one
        return alive * (
            has_entered * survival
            + (one - has_entered) * self.arithmetic.divide(survival, survival)
        )

    def _normalise(self, chain: int, shares: Tensor, what: str) -> tuple[Tensor, Tensor]:
        survival = self.arithmetic.keep(
            shares.sum(self.dynamics.chains[chain].changing), f"Survives {what}", chain
        )
        return survival, self.arithmetic.divide(shares, survival)

    def _build_mover(self, chain: int) -> Mover:
        arithmetic = self.arithmetic
        return Mover(
            arithmetic.xp,
            arithmetic.zero,
            arithmetic.read,
            lambda axis, shares: arithmetic.keep(
                shares,
                f"survivors, step {self.dynamics.chains[chain].changing.index(axis) + 1}",
                chain,
            ),
        )

    def find_weight(self, moment: str) -> Tensor:
        for when in (PRESENT, ENDED) if moment.startswith("dead") else ():
            for cause in range(len(self.dynamics.deaths)):
                if moment == name_dead(cause, when):
                    return self.find_people(when).dead[cause]
        return self.find_people(moment).alive

    def _expect_product(
        self, moment: str, factors: tuple[int, ...], kept: Collection[int]
    ) -> Tensor:
        by_chain: dict[int | None, list[int]] = defaultdict(list, {0: []} if kept else {})
        for factor in factors:
            by_chain[self.dynamics.factor_chains[factor]].append(factor)
        read, joint = self.arithmetic.read, by_chain.pop(ACROSS_CHAINS, [])
        parts = list(map(read, by_chain.pop(None, [])))
        if not joint:
            parts += [
                self._eliminate(moment, chain, own, kept)
                for chain, own in by_chain.items()
                if chain is not None
            ]
            return multiply(parts or [self.arithmetic.one])
        together = multiply(map(read, joint))
        for number, chain in enumerate(self.dynamics.chains):
            shared = {*chain.changing}.intersection(together.axes)
            if shared or number in by_chain:
                partial = self._eliminate(moment, number, by_chain[number], {*shared, *kept})
                summed = (together * partial).sum(shared.difference(kept))
                together = self.arithmetic.keep(summed, moment, None, (*joint, *by_chain[number]))
        return multiply([*parts, together])

    def _eliminate(
        self, moment: str, chain: int, factors: Sequence[int], kept: Collection[int]
    ) -> Tensor:
        """Axis by axis, first those that no factor reads. Sums that begin alike are shared."""
        axes, shares = self.dynamics.factor_axes, self.find_people(moment).chains[chain]
        if (whole := (shares, *factors, None, *kept)) in self._partial_sums:
            return self._partial_sums[whole]
        read = {axis for factor in factors for axis in axes[factor]}
        order = sorted(
            (a for a in self.dynamics.chains[chain].changing if a not in kept),
            key=read.__contains__,
        )
        key: tuple[object, ...] = (shares, "by axis")
        left, used = sorted(factors), list[int]()
        for axis in order:
            now = [factor for factor in left if axis in axes[factor]]
            left, key, used = (
                [f for f in left if f not in now],
                (*key, axis, *now, None),
                used + now,
            )
            if key not in self._partial_sums:
                weighted = multiply([shares, *map(self.arithmetic.read, now)])
                self._partial_sums[key] = self.arithmetic.keep(
                    weighted.sum([axis]), moment, chain, used
                )
            shares = self._partial_sums[key]
        self._partial_sums[whole] = multiply([shares, *map(self.arithmetic.read, left)])
        return self._partial_sums[whole]

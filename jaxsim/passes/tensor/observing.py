"""The observers and the census of a process, as sums over the people of a tensor cohort."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Name, Node, Number, Text
from jaxsim.location import key_path
from jaxsim.passes.joint_space import BOUND_FOR
from jaxsim.passes.tensor.axes import POSITION, CohortAxis
from jaxsim.passes.tensor.factors import multiply_terms, read_hidden
from jaxsim.passes.tensor.model import (
    ARRIVING,
    DYING,
    ENDED,
    PRESENT,
    TREATED,
    CohortSum,
    Terms,
    name_dead,
)
from jaxsim.passes.tensor.rewards import RewardPlanner
from jaxsim.passes.thresholds import integrate_share
from jaxsim.process.observers import CAUSE_OF_DEATH, EventCount, Observer, PersonValues
from jaxsim.process.variables import BIN_POSITIONS, STATE, RiskFactor

_LOWER, _UPPER, _IS_INNER = "_start of the piece", "_end of the piece", "_piece ends inside"


@dataclass(frozen=True, eq=False)
class _Test:
    """Stands where an observer expects an array of truths, and so gives its formula."""

    tree: Node
    __array_ufunc__ = None  # so that NumPy leaves the operators to it

    def __and__(self, other: Any) -> Any:
        return (
            _Test(Call("and", (self.tree, other.tree)))
            if isinstance(other, _Test)
            else other and self
        )

    def __or__(self, other: Any) -> Any:
        return (
            _Test(Call("or", (self.tree, other.tree)))
            if isinstance(other, _Test)
            else np.bool_(other) or self
        )

    def __invert__(self) -> "_Test":
        return _Test(Call("not", (self.tree,)))

    __rand__, __ror__ = __and__, __or__


@dataclass(frozen=True, eq=False)
class _Levels:
    """Likewise, for the value of a variable."""

    name: str
    values: Mapping[int, Node]

    def __eq__(self, level: object) -> Any:
        if level not in self.values or len(self.values) == 1:
            return np.bool_(level in self.values)
        return _Test(Call("in", (Name(self.name), self.values[level])))  # type: ignore[index]

    def __lt__(self, level: int) -> Any:
        return np.bool_(max(self.values) < level)

    __hash__ = None  # type: ignore[assignment]


class ObserverPlanner:
    def __init__(self, rewards: RewardPlanner) -> None:
        self.rewards, self.planner, self.factors = rewards, rewards.planner, rewards.factors
        self.process, self.scope, self.deaths = rewards.process, rewards.scope, rewards.deaths
        self._causes = [None, *self.process.conditions]

    def plan(self, observer: Observer) -> CohortSum:
        value = observer.value and integrate_share(self.process, observer.value)
        if isinstance(observer, EventCount):
            weight = self.factors.separate(value, "", self.planner.moving) if value else ((),)
            parts = [
                (moment, multiply_terms(terms, weight))
                for moment, terms in self._count_events(observer)
            ]
        else:
            weight = self.factors.separate(value, "") if value else ((),)
            parts = [
                (PRESENT, multiply_terms(self._select(observer.includes(self._read({}))), weight))
            ]
            for number in range(0 if value else len(self.deaths)):
                values = dict.fromkeys(self.process.conditions, 0) | self._describe_death(number)
                parts.append(
                    (
                        name_dead(number, PRESENT),
                        self._select(observer.includes(self._read(values))),
                    )
                )
        return tuple(part for part in parts if part[1])

    def plan_census(self) -> tuple[CohortSum, ...]:
        """By cause, measure, and everyone or else one living state."""
        living, moving = self.process.states.living, self.planner.moving
        tests = [
            self.planner.write(f"x == {state}", key_path("states"), x=read_hidden(POSITION))
            for state in living
        ]
        margins = [
            (),
            *((self.factors.add(test, "", moving),) for test in tests * (len(living) > 1)),
        ]
        return tuple(
            tuple((moment, multiply_terms(terms, (margin,))) for moment, terms in parts)
            for cause in self._causes * bool(self.process.conditions)
            for parts in self._list_measures(cause)
            for margin in margins
        )

    def plan_risks(self) -> tuple[CohortSum, ...]:
        """The years, and then for each risk factor its sum and the years above each cut."""
        if not self.process.risk_factors:
            return ()
        pieces = range(len(BIN_POSITIONS) - 1)
        values = {
            _LOWER: BIN_POSITIONS[:-1].tolist(),
            _UPPER: BIN_POSITIONS[1:].tolist(),
            _IS_INNER: [1 - n % 2 for n in pieces],
        }
        self.factors.add_axis(CohortAxis("piece of a bin", values, list(map(str, pieces))))
        formulas = [
            x for factor in self.process.risk_factors for x in self._integrate_over_bins(factor)
        ]
        return (
            self._count_years(((),)),
            *(
                self._count_years(self.factors.separate(x, "", self.planner.moving))
                for x in formulas
            ),
        )

    def _integrate_over_bins(self, factor: RiskFactor) -> Iterator[Formula]:
        write, where, count = (
            self.planner.write,
            key_path("risk_factors", factor.name),
            len(BIN_POSITIONS) - 1,
        )
        rank = {"p": read_hidden(factor.percentile), "h": read_hidden(factor.half_width)}
        a, b = (
            self.scope.substitute(
                self.scope.formula(factor.name, where),
                {
                    factor.percentile: write(
                        "p + (2 * x - 1) * h", where, x=read_hidden(end), **rank
                    ).tree
                },
            )
            for end in (_LOWER, _UPPER)
        )
        # A curve without bounds soars at the very ends, so it is read between them.
        mean = "(a + b) / 2" if factor.is_even else "if(inner, b, a)"
        yield write(f"{mean} / {count}", where, a=a, b=b, inner=read_hidden(_IS_INNER))
        top = write("max(a, b) + 1e-12", where, a=a, b=b)
        span = write("top - min(a, b)", where, a=a, b=b, top=top)
        for cut in factor.bounds[1:-1]:
            yield write(
                f"min(1, max(0, (top - {cut!r}) / span)) / {count}", where, top=top, span=span
            )

    def _count_years(self, terms: Terms) -> CohortSum:
        """The mean of the people at a cycle's two ends."""
        half = self.planner.add_chance(self.scope.formula("cycle_years / 2"), "Half a cycle")
        return tuple((moment, multiply_terms(terms, ((half,),))) for moment in (TREATED, ENDED))

    def _list_measures(self, cause: str | None) -> list[CohortSum]:
        dying = [(DYING, death.terms) for death in self.deaths if cause in (None, death.condition)]
        if cause is None:
            return [
                self._count_years(((),)),
                (),
                (),
                (*dying, *((ARRIVING, x.forced) for x in self.deaths)),
            ]
        add, risks, lost = (
            self.planner.add_chance,
            self.planner.risks,
            self.process.conditions[cause].lost,
        )
        has_had, event = f"({cause} or {lost or cause})", self.rewards.weigh_event(cause)
        first, again = (
            multiply_terms(event, ((add(self.scope.formula(x), ""),),))
            for x in (f"not {has_had}", has_had)
        )
        rate = risks.rates[cause].recurrence if risks.has_one_move else None
        recurrent = self._count_years(((add(rate, ""),),)) if rate else ()
        held = self._count_years(((add(self.scope.formula(cause), ""),),))
        return [held, ((TREATED, first),), ((TREATED, again), *recurrent), tuple(dying)]

    def _count_events(self, observer: EventCount) -> Iterator[tuple[str, Terms]]:
        def test(after: Mapping[str, int]) -> Any:
            return observer.includes(self._read({}), self._read(after))

        for name in self.process.conditions:
            yield (
                TREATED,
                multiply_terms(self._select(test({name: 1})), self.rewards.weigh_event(name)),
            )
        for to in self.planner.moves:
            yield (
                TREATED,
                multiply_terms(self._select(test({STATE: to})), self.rewards.weigh_move(to)),
            )
        for to, holds in self.planner.forced.items():
            yield ARRIVING, multiply_terms(self._select(test({STATE: to})), ((holds,),))
        for number, death in enumerate(self.deaths):
            is_counted = test(self._describe_death(number))
            if death.condition:  # a fatal event has been counted as an event
                is_counted = is_counted & ~test({death.condition: 1})
            yield DYING, multiply_terms(self._select(is_counted), death.terms)
        less = self.factors.add(self.scope.formula(-1.0), "")
        for number, procedure in enumerate(self.process.procedures, start=1):
            if procedure.to is not None:
                is_bound = _Test(Call("==", (Name(BOUND_FOR), Number(float(number)))))
                yield TREATED, (moved := self._select(is_bound & test({STATE: procedure.to})))
                yield from (
                    (DYING, multiply_terms(moved, ((less,),), x.terms)) for x in self.deaths
                )

    def _describe_death(self, number: int) -> dict[str, int]:
        death = self.deaths[number]
        return {STATE: death.state, CAUSE_OF_DEATH: self._causes.index(death.condition)}

    def _read(self, known: Mapping[str, int]) -> PersonValues:
        def read(name: str) -> Any:
            if name in known or name == CAUSE_OF_DEATH:
                return np.int64(known.get(name, 0))
            if name == STATE:
                return _Levels(POSITION, {s: Number(float(s)) for s in self.process.states.living})
            variable = self.process.variables[name]
            values = (
                map(Text, variable.levels)
                if variable.levels
                else map(Number, map(float, range(variable.size)))
            )
            return _Levels(name, dict(enumerate(values)))

        return read

    def _select(self, test: Any) -> Terms:
        return (
            self.factors.separate(Formula(test.tree), "")
            if isinstance(test, _Test)
            else ((),) * bool(test)
        )

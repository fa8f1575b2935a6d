"""The chances of everything that can happen in a cycle, as formulas.

They are those that the microsimulation samples. Where several deaths compete, the earliest wins.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsim.formula.scope import Formula
from jaxsim.location import key_path
from jaxsim.passes.layout import TOLERANCE
from jaxsim.passes.probabilities import (
    build_time_is_up,
    convert_rate,
    convert_rates,
    define_exposure,
    settle_target,
)
from jaxsim.passes.tensor.factors import Factors
from jaxsim.process.events import CERTAIN_DEATH
from jaxsim.process.process import Process

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SHARES_OF_CYCLE, _SPANS = ((_NODES + 1) / 2).tolist(), (_WEIGHTS / 2).tolist()
_EXPOSURE = "if(R * t > 1e-8, (1 - exp(-R * t)) / R, t * (1 - R * t / 2))"


class ConditionRates(NamedTuple):
    """For a person as they are. None is 0."""

    event: Formula
    fatality: Formula | None
    mortality: Formula | None
    remission: Formula | None
    recurrence: Formula | None
    death: int | None  # the state


class _Rival(NamedTuple):
    """A way to die, as if there were no other. Functions are of the years into the cycle."""

    survival: Callable[[Formula], Formula]
    causes: Mapping[
        tuple[int, str | None], tuple[Formula, Callable[[Formula], Formula]]
    ]  # chance, density
    name: str


class CycleRisks:
    def __init__(self, process: Process, factors: Factors) -> None:
        self.process, self.scope, self.write = process, process.scope, factors.write
        self._select = factors.select_by_state
        self.has_one_move = bool(process.conditions) and not process.timeline.has_several_moves
        self.where = key_path("rates" if process.has_rates else "transitions")
        self._is_by_rates = not any(e.timing == "probability" for e in process.events)
        self.rates = {name: self._read_rates(name) for name in process.conditions}
        self._rivals = {n: self._sum_rivals(n) for n in self.rates} if self.has_one_move else {}
        living = process.states.living
        self._years = {
            s: define_exposure(process, s, [*self._rivals.values()])
            for s in living
            if self._is_by_rates
        }
        exits = {state: dict(self._list_exits(state)) for state in living}
        targets = sorted({to for by_target in exits.values() for to in by_target})
        self.exits = {
            to: self._select({s: x[to] for s, x in exits.items() if to in x}) for to in targets
        }

    @cached_property
    def no_exit(self) -> Formula:
        """That the main state is not left. With one move a cycle, that nothing at all happens."""
        others = [self.convert(rate) for rate in self._rivals.values()]
        total = self.scope.add_up([*self.exits.values(), *others], self.where)
        return self.write(f"1 - within(x, 0, {1 + TOLERANCE!r})", self.where, x=total)

    @cached_property
    def time_is_up(self) -> dict[int, Formula]:
        """By the state that a fixed time leads to."""
        tests: dict[int, dict[int, Formula]] = {}
        for event in self.process.events:
            if event.timing == "years" and (move := event.move):
                tests.setdefault(move[1], {})[move[0]] = build_time_is_up(self.scope, event)
        return {to: self._select(by_state) for to, by_state in tests.items()}

    def convert(self, rate: Formula) -> Formula:
        """A condition's rate as a chance in the cycle."""
        if self.has_one_move:
            return convert_rate(self.scope, rate, self._exposure)
        return self.write("prob(r)", rate.location, r=rate)

    def spare(self, name: str, chance: Formula) -> Formula:
        """The part of a condition's events that is not fatal."""
        fatality = self.rates[name].fatality
        return (
            self.write("x * (1 - p)", chance.location, x=chance, p=fatality) if fatality else chance
        )

    @cached_property
    def events(self) -> dict[str, Formula]:
        """The chance of each condition's event. With one move a cycle, a recurrence is none."""
        return {
            name: self.convert(
                self._if_held(name, None, rates.event) if self.has_one_move else rates.event
            )
            for name, rates in self.rates.items()
        }

    @cached_property
    def survival(self) -> dict[str, Formula]:
        """Of each condition that kills, where they are parallel processes."""
        whole = self.scope.formula("cycle_years")
        return {rival.name: rival.survival(whole) for rival in self._list_fatal_conditions()}

    def list_deaths(self) -> dict[tuple[int, str | None], list[list[tuple[Formula, str]]]]:
        """By state and cause, as a sum of products of labelled formulas.

        The chance that a cause comes first is its own, less the integral of its density times the
        chance that a rival has come already. Gauss-Legendre quadrature gives that small part.
        """
        dead = [to for to in self.exits if to not in self.process.states.living]
        if self.has_one_move:
            chances = {(to, None): self.exits[to] for to in dead} | dict(self._list_single_deaths())
            return {cause: [[(x, self._label(cause))]] for cause, x in chances.items()}
        rivals = (
            [*[self._build_main_rival(dead)] * bool(dead), *self._list_fatal_conditions()]
            if dead
            else [*self._list_fatal_conditions()]
        )
        times = [self.scope.formula(f"{share!r} * cycle_years") for share in _SHARES_OF_CYCLE]
        survivals = {r.name: [r.survival(t) for t in times] for r in rivals} if rivals[1:] else {}
        deaths = {}
        for rival in rivals:
            for cause, (chance, density) in rival.causes.items():
                label, products = self._label(cause), []
                for number, (time, span) in enumerate(
                    zip(times, _SPANS, strict=True) if survivals else ()
                ):
                    when = f"{_SHARES_OF_CYCLE[number]:.0%} into the cycle"
                    part = self.write(
                        f"{span!r} * cycle_years * f", chance.location, f=density(time)
                    )
                    others = [
                        (x[number], f"Survives {n}, {when}")
                        for n, x in survivals.items()
                        if n != rival.name
                    ]
                    products.append([(part, f"{label}, about {when}"), *others])
                    chance = self.write("a - b", chance.location, a=chance, b=part)
                deaths[cause] = [*products, [(chance, label + ", the remainder" * bool(survivals))]]
        return deaths

    @cached_property
    def _exposure(self) -> Formula:
        return self._select(self._years)

    def _label(self, cause: tuple[int, str | None]) -> str:
        return (
            f"Dies of {cause[1]}" if cause[1] else f"Moves to {self.process.states.names[cause[0]]}"
        )

    def _if_held(self, name: str, held: Formula | None, free: Formula | None = None) -> Formula:
        nothing, location = (
            self.scope.formula(0.0),
            (held or free or self.scope.formula(0.0)).location,
        )
        return self.write(
            f"if({name}, _held, _free)", location, _held=held or nothing, _free=free or nothing
        )

    def _read_rates(self, name: str) -> ConditionRates:
        events = [event for event in self.process.events if event.cause == name]
        rates = {
            (e.is_onset, e.is_recurrence or not e.assignments): self.scope.define_check(
                "within(x, 0)", e.formula
            )
            for e in events
            if e.is_possible
        }
        mortality, remission = (rates.get((False, keeps)) for keeps in (True, False))
        mortality = mortality and self.write(
            f"min(x, {CERTAIN_DEATH})", mortality.location, x=mortality
        )
        fatality = next((event.fatality for event in events if event.fatality), None)
        return ConditionRates(
            self._if_held(name, rates.get((True, True)), rates.get((True, False))),
            fatality and self.scope.define_check("within(x, 0, 1)", fatality),
            mortality and self._if_held(name, mortality),
            remission and self._if_held(name, remission),
            (again := rates.get((True, True))) and self._if_held(name, again),
            next((event.to for event in events if event.to is not None), None),
        )

    def _sum_rivals(self, name: str) -> Formula:
        """The rates of a condition that compete for a cycle's one move."""
        event, fatality, mortality, remission, recurrence, _ = self.rates[name]
        fatal = (
            recurrence
            and fatality
            and self.write("r * p", event.location, r=recurrence, p=fatality)
        )
        parts = [self._if_held(name, None, event), fatal, mortality, remission]
        return self.scope.add_up(list(filter(None, parts)), event.location)

    def _list_exits(self, state: int) -> Iterator[tuple[int, Formula]]:
        process = self.process
        if self._is_by_rates:
            chances = convert_rates(process, state, self._years[state])
        else:
            template = f"within(x, {-TOLERANCE!r}, {1 + TOLERANCE!r})"
            given = ((to, p) for (source, to), p in process.transitions.items() if source == state)
            chances = {to: self.write(template, p.location, x=p) for to, p in given}
        return ((to, settle_target(process, chance, to)) for to, chance in chances.items())

    def _list_single_deaths(self) -> Iterator[tuple[tuple[int, str | None], Formula]]:
        for name, (event, fatality, mortality, _, _, death) in self.rates.items():
            fatal = fatality and self.write("r * p", event.location, r=event, p=fatality)
            if death is not None:
                yield (
                    (death, name),
                    self.convert(
                        self.scope.add_up(list(filter(None, [fatal, mortality])), event.location)
                    ),
                )

    def _list_fatal_conditions(self) -> Iterator[_Rival]:
        for name, rates in self.rates.items():
            if rates.death is not None:
                yield self._build_condition_rival(name, rates, rates.death)

    def _build_condition_rival(self, name: str, rates: ConditionRates, death: int) -> _Rival:
        given = {"r": rates.event, "p": rates.fatality, "m": rates.mortality}
        parts = {key: formula for key, formula in given.items() if formula}
        spared, fatal = "(1 - p * (1 - exp(-r * t)))", "p * r * exp(-r * t)"
        survival, density = spared, fatal
        if rates.mortality:
            survival = f"{spared} * " * bool(rates.fatality) + "exp(-m * t)"
            density = (
                f"({fatal} + m * {spared}) * exp(-m * t)" if rates.fatality else "m * exp(-m * t)"
            )

        def read(template: str) -> Callable[[Formula], Formula]:
            return lambda time: self.write(template, key_path("conditions", name), t=time, **parts)

        chance = read(f"1 - {survival}")(self.scope.formula("cycle_years"))
        return _Rival(read(survival), {(death, name): (chance, read(density))}, name)

    def _build_main_rival(self, dead: list[int]) -> _Rival:
        """A death at a probability is timed as if its rate were constant."""
        where, exits = self.where, self.exits
        dying = self.scope.add_up([exits[to] for to in dead], where)
        if self._is_by_rates:
            leaving, years = self.scope.add_up([*exits.values()], where), self._exposure
            total = self.write("x / years", where, x=leaving, years=years)
        else:
            total = self.write("-ln(max(1 - x, 1e-30)) / cycle_years", where, x=dying)
            years = self.write(_EXPOSURE, where, R=total, t=self.scope.formula("cycle_years"))

        def read(template: str, chance: Formula) -> Callable[[Formula], Formula]:
            return lambda time: self.write(template, where, x=chance, years=years, R=total, t=time)

        causes = {
            (to, None): (exits[to], read("x / years * exp(-R * t)", exits[to])) for to in dead
        }
        return _Rival(
            read(f"1 - x / years * {_EXPOSURE}", dying), dict(causes.items()), "other causes"
        )

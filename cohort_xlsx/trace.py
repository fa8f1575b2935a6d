"""The cohort trace of one page, step for step as `jaxsim.engines.cohort` runs it.

People are followed as shares of their birth cohort. Only a state in which some formula asks for
`time_in_state` is split by it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from operator import mul

from cohort_xlsx.expression import CYCLE, ONE, STAY, ZERO, Block, Expr, choose
from cohort_xlsx.functions import compared
from cohort_xlsx.labels import source_of
from cohort_xlsx.page import Page
from cohort_xlsx.translation import WORKINGS, Subject
from jaxsim.arrays import Mask
from jaxsim.formula.scope import Formula
from jaxsim.model.states import Move

TRACE = "Trace: share of the cohort in each state"
CHANCES = "Transition probabilities"


class Trace:
    """Procedures take their patients out of `untreated` before `close` writes the formulas."""

    def __init__(self, page: Page, averages: Sequence[str]) -> None:
        self.page, self.scenario = page, page.scenario
        self.names, self.living = self.scenario.states.names, self.scenario.states.living
        self.chances = dict(self._chances())
        timed = self._timed_states(averages)
        self.split: list[Block] = []  # by time in state, where that matters
        self.shares: list[Block] = []
        for state, name in enumerate(self.names):
            self.shares.append(share := page.block(TRACE, name, page.frame, always=True))
            if state in timed:
                label = f"{name}, by time in state"
                self.split.append(page.block(TRACE, label, page.frame | {STAY}, always=True))
                share.define(page.summed(STAY, self.split[-1:]))
            else:
                self.split.append(share)
        self.untreated = list(self.split)
        self.arrivals: list[list[Expr]] = [[] for _ in self.names]
        self.staying: list[Block] = []
        self.alive = page.keep(TRACE, "Alive", page.total([self.shares[s] for s in self.living]))
        for name in averages:
            page.average(name).define(self._average(name))

    @cached_property
    def everyone(self) -> Block:
        dead = [share for state, share in enumerate(self.shares) if state not in self.living]
        return self.page.keep(
            TRACE, "All states", self.page.total([self.alive, *dead]), always=True
        )

    def translated(
        self, formula: Formula, state: int, to: int | None = None, *, new: bool = False
    ) -> Expr:
        seen_as = self.scenario.seen_as
        subject = Subject(seen_as(state), None if to is None else seen_as(to), new)
        return self.page.translated(formula, subject)

    def value(
        self,
        section: str,
        label: str,
        formula: Formula,
        where: Mask,
        state: int,
        to: int | None = None,
    ) -> Expr:
        """A formula in labelled cells, unless it is 0, 1 or a column that has a label already."""
        value = self.translated(formula, state, to)
        is_labelled = isinstance(value, Block) and value.axes and STAY not in value.axes
        if is_labelled or value in (ZERO, ONE):
            return value
        return self.page.keep(section, label, value, source_of(formula), where=where)

    def over_stays(self, share: Expr, *values: Expr) -> list[Expr]:
        """The factors of `share * values`, summed over time in state."""
        if any(STAY in value.axes for value in values):
            return [self.page.summed(STAY, [share, *values])]
        if share in self.split:
            return [self.shares[self.split.index(share)], *values]
        return [self.page.summed(STAY, [share]), *values]

    def expected(self, share: Expr, *values: Expr) -> Expr:
        return reduce(mul, self.over_stays(share, *values))

    def at_risk(self, move: Move) -> Block:
        """Those whom a procedure cures may die in that cycle, but make no other move."""
        return (self.untreated if move[1] in self.living else self.split)[move[0]]

    def dying(self, state: int) -> Expr:
        chances = self.chances.items()
        return self.page.total([p for (a, b), p in chances if a == state and b not in self.living])

    def close(self) -> None:
        page = self.page
        for move, chance in self.chances.items():
            self.arrivals[move[1]].append(self.expected(self.at_risk(move), chance))
        for state, share in enumerate(self.split):
            stayed = self.untreated[state] * self._staying(state)
            share.define(self._start(state), page.entering)
            if STAY in share.axes:
                share.define(page.previous(stayed), page.stays > 0)
                stayed = ZERO
            share.define(page.previous(page.total([stayed, *self.arrivals[state]])))

    def _chances(self) -> Iterator[tuple[Move, Block]]:
        page = self.page
        for move, formula in sorted(self.scenario.transitions.items()):
            chance = self.translated(formula, *move)
            if chance != ZERO or "*" not in formula.place:
                label = " → ".join(self.names[state] for state in move)
                axes = () if page.timeline.ages or STAY in chance.axes else {CYCLE}
                yield (
                    move,
                    page.keep(
                        CHANCES,
                        label,
                        chance,
                        source_of(formula),
                        axes=axes,
                        where=page.moving,
                        always=True,
                    ),
                )

    def _staying(self, state: int) -> Expr:
        page = self.page
        exits = [chance for move, chance in self.chances.items() if move[0] == state]
        if not exits:
            return ONE
        label, chance = f"Stay in {self.names[state]}", ONE - page.total(exits)
        self.staying.append(page.keep(CHANCES, label, chance, where=page.moving, always=True))
        return self.staying[-1]

    def _start(self, state: int) -> Expr:
        scenario = self.scenario
        if state == scenario.rest:
            return ONE - self.page.total([self.split[other] for other in scenario.start])
        if state in scenario.start:
            return self.translated(scenario.start[state], state, new=True)
        return ZERO

    def _timed_states(self, averages: Sequence[str]) -> set[int]:
        scenario, population = self.scenario, self.scenario.population
        of_living = [scenario.scope.averages[name] for name in averages]
        of_living += [population.fertility] if population.fertility else []
        of_living += [own for procedure in scenario.procedures for own in procedure.formulas]
        values: list[tuple[int, Expr]] = [(move[0], p) for move, p in self.chances.items()]
        for outcome in scenario.outcomes.values():
            of_living += [outcome.start] if outcome.start and population.migration else []
            values += [(state, self.translated(f, state)) for state, f in outcome.state.items()]
            moves = outcome.move.items()
            values += [(m[0], self.translated(f, *m)) for m, f in moves if m in self.chances]
        values += [(s, self.translated(own, s)) for own in of_living for s in self.living]
        return {state for state, value in values if STAY in value.axes}

    def _average(self, name: str) -> Expr:
        """Where nobody is alive, each living state counts the same."""
        page, formula = self.page, self.scenario.scope.averages[name]
        weighted, plain = [], []
        for state in self.living:
            label = f"{source_of(formula)} ({self.names[state]})"
            value = self.value(WORKINGS, label, formula, page.present, state)
            weighted.append(self.expected(self.split[state], value))
            plain.append(self.translated(formula, state, new=True) if STAY in value.axes else value)
        mean = page.total(weighted) / self.alive
        return choose(compared(self.alive, ">", 0), mean, page.total(plain) / len(plain))

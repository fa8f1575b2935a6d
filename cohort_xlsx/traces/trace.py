"""The cohort trace of one page, step for step as `jaxsim.engines.cohort` runs it.

People are followed as shares of their birth cohort. Only a state in which some formula asks for
`time_in_state` is split by it.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from operator import mul

from cohort_xlsx.cells.expression import CYCLE, ONE, TIME_IN_STATE_AXIS, ZERO, Block, Expr
from cohort_xlsx.traces.averages import write_average
from cohort_xlsx.traces.instants import InstantColumns
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.translation import Subject
from jaxsim.process.states import Move
from jaxsim.toolkit import Mask
from jaxsim.toolkit.formulas import Formula

TRACE = "Trace: share of the cohort in each state"
CHANCES = "Transition probabilities"


class TraceColumns:
    """Procedures take their patients out of `untreated` before `close` writes the formulas."""

    def __init__(self, page: TraceSheet, averages: Sequence[str]) -> None:
        self.page, self.scenario = page, page.scenario
        self.names, self.living = self.scenario.states.names, self.scenario.states.living
        self.probabilities = dict(self._write_probabilities())
        timed = self._find_timed_states(averages)
        self.split: list[Block] = []  # by time in state, where that matters
        self.shares: list[Block] = []
        for state, name in enumerate(self.names):
            self.shares.append(share := page.add_block(TRACE, name, page.frame, always=True))
            if state in timed:
                label = f"{name}, by time in state"
                self.split.append(
                    page.add_block(TRACE, label, page.frame | {TIME_IN_STATE_AXIS}, always=True)
                )
                share.define(page.sum_along(TIME_IN_STATE_AXIS, self.split[-1:]))
            else:
                self.split.append(share)
        self.instants = InstantColumns(self)
        self.offered = self.instants.force_moves()  # as procedures find them
        self.untreated = list(self.offered)
        self.arrivals: list[list[Expr]] = [[] for _ in self.names]
        self.continuing: list[Expr] = []  # into the next row, with their time in state
        self.staying: list[Block] = []
        alive = [self.write_expected(self.offered[state]) for state in self.living]
        self.alive = page.keep(TRACE, "Alive", page.add_up(alive))
        for name in averages:
            write_average(self, name)

    @cached_property
    def everyone(self) -> Block:
        dead = [share for state, share in enumerate(self.shares) if state not in self.living]
        return self.page.keep(
            TRACE, "All states", self.page.add_up([self.alive, *dead]), always=True
        )

    def list_shares(self) -> Sequence[Block]:
        return (*self.probabilities.values(), *self.staying, *self.shares)

    def translate(
        self, formula: Formula, state: int, to: int | None = None, *, new: bool = False
    ) -> Expr:
        seen_as = self.scenario.states.get_formula_name
        subject = Subject(seen_as(state), None if to is None else seen_as(to), new)
        return self.page.translate(formula, subject)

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
        value = self.translate(formula, state, to)
        is_labelled = (
            isinstance(value, Block) and value.axes and TIME_IN_STATE_AXIS not in value.axes
        )
        if is_labelled or value in (ZERO, ONE):
            return value
        return self.page.keep(section, label, value, quote_source(formula), where=where)

    def sum_over_time_in_state(self, share: Expr, *values: Expr) -> list[Expr]:
        """The factors of `share * values`, summed over time in state."""
        if any(TIME_IN_STATE_AXIS in value.axes for value in values):
            return [self.page.sum_along(TIME_IN_STATE_AXIS, [share, *values])]
        if share in self.split:
            return [self.shares[self.split.index(share)], *values]
        return [self.page.sum_along(TIME_IN_STATE_AXIS, [share]), *values]

    def write_expected(self, share: Expr, *values: Expr) -> Expr:
        return reduce(mul, self.sum_over_time_in_state(share, *values))

    def get_at_risk(self, move: Move) -> Block:
        """Those whom a procedure cures may die in that cycle, but make no other move."""
        return (self.untreated if move[1] in self.living else self.split)[move[0]]

    def sum_deaths(self, state: int) -> Expr:
        probabilities = self.probabilities.items()
        return self.page.add_up(
            [p for (a, b), p in probabilities if a == state and b not in self.living]
        )

    def close(self) -> None:
        page, states = self.page, self.scenario.states
        self.untreated = self.instants.close(self.untreated)
        kept: list[list[Expr]] = [[] for _ in self.names]
        for move, probability in self.probabilities.items():
            if states.keeps_clock(move) and TIME_IN_STATE_AXIS in self.split[move[1]].axes:
                kept[move[1]].append(self.get_at_risk(move) * probability)
            else:
                self.arrivals[move[1]].append(
                    self.write_expected(self.get_at_risk(move), probability)
                )
        for state, share in enumerate(self.instants.arriving):
            stayed = page.add_up([self.untreated[state] * self._write_staying(state), *kept[state]])
            self.continuing.append(stayed)
            share.define(self.write_start(state), page.entering)
            if TIME_IN_STATE_AXIS in share.axes:
                share.define(page.read_previous(stayed), page.stays > 0)
                stayed = ZERO
            share.define(page.read_previous(page.add_up([stayed, *self.arrivals[state]])))

    def _write_probabilities(self) -> Iterator[tuple[Move, Block]]:
        page = self.page
        for move, formula in sorted(self.scenario.transitions.items()):
            probability = self.translate(formula, *move)
            if probability != ZERO or not self.scenario.moves[move].wildcards:
                label = " → ".join(self.names[state] for state in move)
                axes = (
                    () if page.timeline.ages or TIME_IN_STATE_AXIS in probability.axes else {CYCLE}
                )
                yield (
                    move,
                    page.keep(
                        CHANCES,
                        label,
                        probability,
                        quote_source(formula),
                        axes=axes,
                        where=page.moving,
                        always=True,
                    ),
                )

    def _write_staying(self, state: int) -> Expr:
        page = self.page
        exits = [
            probability for move, probability in self.probabilities.items() if move[0] == state
        ]
        if not exits:
            return ONE
        label, probability = f"Stay in {self.names[state]}", ONE - page.add_up(exits)
        self.staying.append(page.keep(CHANCES, label, probability, where=page.moving, always=True))
        return self.staying[-1]

    def write_start(self, state: int) -> Expr:
        scenario = self.scenario
        if state == scenario.rest:
            return ONE - self.page.add_up(
                [self.instants.arriving[other] for other in scenario.start]
            )
        if state in scenario.start:
            return self.translate(scenario.start[state], state, new=True)
        return ZERO

    def _find_timed_states(self, averages: Sequence[str]) -> set[int]:
        scenario, population = self.scenario, self.scenario.population
        of_living = [scenario.scope.averages[name] for name in averages]
        of_living += [population.fertility] if population.fertility else []
        of_living += [
            formula for procedure in scenario.procedures for formula in procedure.formulas
        ]
        values: list[tuple[int, Expr]] = [(move[0], p) for move, p in self.probabilities.items()]
        values += [(move[0], self.translate(f, *move)) for move, f in scenario.forced.items()]
        for outcome in scenario.outcomes.values():
            values += [(state, self.translate(f, state)) for state, f in outcome.each_cycle.items()]
            of_living += outcome.procedure.values()
            of_living += [outcome.start] if outcome.start and population.migration else []
            values += [(state, self.translate(f, state)) for state, f in outcome.state.items()]
            moves = outcome.move.items()
            values += [
                (m[0], self.translate(f, *m))
                for m, f in moves
                if m in self.probabilities or m in scenario.forced
            ]
        values += [(s, self.translate(formula, s)) for formula in of_living for s in self.living]
        timed = {state for state, value in values if TIME_IN_STATE_AXIS in value.axes}
        if timed and any(procedure.targets for procedure in scenario.procedures):
            return {*timed, *self.living}
        made = [*self.probabilities, *scenario.forced]
        linked = {s for move in made if scenario.states.keeps_clock(move) for s in move}
        return timed | {
            s for s in linked if any(scenario.states.keeps_clock((s, t)) for t in timed)
        }

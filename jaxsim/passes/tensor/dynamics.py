"""From a process to the transitions along each axis, and the chains that they link."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Name, Node, Text
from jaxsim.location import key_path
from jaxsim.passes.joint_space import BOUND_FOR
from jaxsim.passes.layout import TOLERANCE
from jaxsim.passes.probabilities import settle_target
from jaxsim.passes.tensor.axes import (
    EVENT,
    FAILURE,
    FORCED,
    IDLE,
    MOVE,
    POSITION,
    REMISSION,
    SUCCESS,
    name_copy,
    name_is_first,
)
from jaxsim.passes.tensor.factors import Factors, read_hidden
from jaxsim.passes.tensor.model import Chain, Death, Dynamics, Offer, Passage, Terms, Transition
from jaxsim.passes.tensor.risks import CycleRisks
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE

_MAIN = 0


def name_served(procedure: int) -> str:
    """The share of its demand that a capacity allows, which is known only as the row is run."""
    return f"_share served by procedure {procedure + 1}"


class DynamicsPlanner:
    def __init__(self, process: Process, factors: Factors) -> None:
        self.process, self.scope, self.factors, self.axes = (
            process,
            process.scope,
            factors,
            factors.axes,
        )
        self.risks, self.write = CycleRisks(process, factors), factors.write
        self.moving = self.scope.formula("cycle < _last_cycle")
        self.has_warm_up = process.timeline.warm_up_from is not None
        self.axis_of = {axis.name: number for number, axis in enumerate(self.axes)}
        self.treated: list[int] = []  # the chance of each procedure

    def plan(self) -> Dynamics:
        offers = tuple(map(self._plan_offer, range(len(self.process.procedures))))
        forced, (shares, first_shares, starts) = self._plan_forced(), self._plan_start()
        passages = list(
            self._list_single_moves() if self.risks.has_one_move else self._list_parallel()
        )
        instants = [*filter(None, [forced]), *(offer.transition for offer in offers)]
        chains = self._link(passages, instants, starts)
        self.factors.chain_of = {
            axis: n for n, chain in enumerate(chains) for axis in chain.changing
        }
        deaths = tuple(self._list_deaths())
        has_entered = self.scope.formula("cycle >= _first_cycle")
        return Dynamics(
            sizes=tuple(axis.size for axis in self.axes),
            fixed=tuple(n for n, axis in enumerate(self.axes) if not axis.targets),
            chains=chains,
            shares=shares,
            first_shares=first_shares,
            forced=forced,
            offers=offers,
            deaths=deaths,
            has_rival_deaths=any(len(death.terms) > 1 for death in deaths),
            has_entered=self.factors.add(has_entered, "Has entered") if self.has_warm_up else None,
        )

    def add_chance(self, formula: Formula, label: str) -> int:
        return self.factors.add(formula, label, self.moving)

    @cached_property
    def forced(self) -> dict[int, int]:
        """Whether it holds, by the state that a forced move leads to."""
        return {
            to: self.factors.add(x, f"Forced to {self._name(to)}")
            for to, x in self._forcing.items()
        }

    @cached_property
    def survival(self) -> tuple[int, ...]:
        """Of the conditions, where they are parallel processes."""
        chances = {} if self.risks.has_one_move else self.risks.survival
        return tuple(
            self.add_chance(chance, f"Survives {name}") for name, chance in chances.items()
        )

    @cached_property
    def moves(self) -> dict[int, Formula]:
        """The chance of moving to each living state, unless a condition or procedure acts."""
        risks, living = self.risks, self.process.states.living
        chances = {to: chance for to, chance in risks.exits.items() if to in living}
        staying = [risks.no_exit, *(x for _, _, x in self._list_single_changes())]
        for to, is_up in risks.time_is_up.items():
            fixed = self.write(
                "up * p", is_up.location, up=is_up, p=self.scope.add_up(staying, risks.where)
            )
            chances[to] = self.scope.add_up(
                [fixed, *[chances[to]] * (to in chances)] if to in chances else [fixed],
                fixed.location,
            )
        return chances

    @cached_property
    def _forcing(self) -> dict[int, Formula]:
        tests: dict[int, dict[int, Formula]] = {}
        for (state, to), holds in self.process.forced.items():
            tests.setdefault(to, {})[state] = settle_target(self.process, holds, to)
        return {to: self.factors.select_by_state(by_state) for to, by_state in tests.items()}

    def _name(self, state: int) -> str:
        return self.process.states.names[state]

    def _multiply(self, *parts: Formula | None) -> Formula:
        given = list(filter(None, parts))
        return reduce(lambda a, b: self.write("a * b", a.location, a=a, b=b), given)

    def _complement(self, *chances: Formula | None) -> Formula | None:
        if given := list(filter(None, chances)):
            return self.write(
                "1 - x", given[0].location, x=self.scope.add_up(given, given[0].location)
            )
        return None

    def _branch(self, axis: int, chances: Mapping[Hashable, Formula | None]) -> Transition:
        targets = self.axes[axis].targets
        return Transition(
            axis,
            tuple(
                (
                    targets[change],
                    self.add_chance(chance, self._describe(axis, change)) if chance else None,
                )
                for change, chance in chances.items()
                if change in targets
            ),
        )

    def _describe(self, axis: int, change: Hashable) -> str:
        if isinstance(change, tuple):
            return f"Moves to {self._name(change[1])}"
        name = self.axes[axis].name
        words = {
            IDLE: f"No change in {name}",
            EVENT: f"Has an event of {name}",
            REMISSION: f"Loses {name}",
        }
        return words[str(change)] + ", and survives"

    def _branch_main(self, staying: Formula | None, exits: Mapping[int, Formula]) -> Transition:
        """Of those who stay, a fixed time moves on any for whom it is up."""
        ends, chances = self.risks.time_is_up, dict[Hashable, Formula | None]()
        left = self._complement(*ends.values())
        chances[IDLE] = self._multiply(staying, left) if staying or left else None
        for to in sorted({*ends, *exits}):
            parts = [exits.get(to), ends.get(to) and self._multiply(ends[to], staying)]
            chances[MOVE, to] = self.scope.add_up(list(filter(None, parts)), self.risks.where)
        return self._branch(_MAIN, chances)

    def _list_parallel(self) -> Iterator[Passage]:
        risks = self.risks
        transitions = [self._branch_main(risks.no_exit, risks.exits)]
        for name, rates in risks.rates.items():
            event = risks.events[name]
            lives = self._complement(rates.mortality and risks.convert(rates.mortality))
            remits = rates.remission and risks.convert(rates.remission)
            quiet = self._multiply(self._complement(event), lives)
            chances: dict[Hashable, Formula | None] = {
                IDLE: self._multiply(quiet, self._complement(remits)),
                EVENT: self._multiply(risks.spare(name, event), lives),
                REMISSION: remits and self._multiply(quiet, remits),
            }
            transitions.append(self._branch(self.axis_of[name], chances))
        yield Passage(None, tuple(transitions))

    def _list_single_changes(self) -> Iterator[tuple[str, str, Formula]]:
        """Where a cycle allows one move: each condition's that is survived, with its chance."""
        for name, rates in self.risks.rates.items() if self.risks.has_one_move else ():
            yield name, EVENT, self.risks.spare(name, self.risks.events[name])
            if rates.remission:
                yield name, REMISSION, self.risks.convert(rates.remission)

    def _list_single_moves(self) -> Iterator[Passage]:
        """A recurrence that is survived is no move, and changes only the clock and the count."""
        risks, process = self.risks, self.process

        def follow(name: str, change: str) -> Transition:
            condition, again = process.conditions[name], risks.rates[name].recurrence
            if change == EVENT or not (
                again and {condition.clock, condition.count} & process.reads
            ):
                return self._branch(self.axis_of[name], {change: None})
            recurs = self.write("prob(r)", again.location, r=risks.spare(name, again))
            return self._branch(
                self.axis_of[name], {change: self._complement(recurs), EVENT: recurs}
            )

        idle = {name: follow(name, IDLE) for name in process.conditions}
        yield Passage(None, (self._branch_main(risks.no_exit, risks.exits), *idle.values()))
        for name, change, chance in self._list_single_changes():
            label = self._describe(self.axis_of[name], change)
            transitions = (
                self._branch_main(None, {}),
                *(idle | {name: follow(name, change)}).values(),
            )
            yield Passage(self.add_chance(chance, label), transitions)

    def _plan_forced(self) -> Transition | None:
        if not (staying := self._complement(*self._forcing.values())):
            return None
        targets = self.axes[_MAIN].targets
        moves = [
            (targets[FORCED, to], x) for to, x in self.forced.items() if (FORCED, to) in targets
        ]
        return Transition(
            _MAIN, ((self._everyone, self.factors.add(staying, "Is not forced to move")), *moves)
        )

    @property
    def _everyone(self) -> tuple[int, ...]:
        return tuple(range(self.axes[_MAIN].size))

    def _plan_offer(self, number: int) -> Offer:
        procedure, targets = self.process.procedures[number], self.axes[_MAIN].targets
        name, demand, priority = procedure.name, procedure.demand, procedure.priority
        if any(other.to is not None for other in self.process.procedures[:number]):
            demand = self.write("if(b, 0, x)", demand.location, b=read_hidden(BOUND_FOR), x=demand)
        treated = demand
        if procedure.capacity:
            self.factors.owners[name_served(number)] = (
                self.factors.find_axes(priority.tree) if priority else frozenset()
            )
            treated = self._multiply(demand, read_hidden(name_served(number)))
        treated = self.write("if(a, x, 0)", demand.location, a=self.moving, x=treated)
        self.treated.append(self.add_chance(treated, f"Has {name}"))
        left = self.write("1 - x", demand.location, x=treated)
        works = self._multiply(treated, procedure.success)
        branches = [
            (self._everyone, self.factors.add(left, f"Does not have {name}")),
            (targets[SUCCESS, number], self.add_chance(works, f"Has {name}, which works")),
        ]
        if procedure.can_fail:
            fails = self._multiply(treated, self._complement(procedure.success))
            branches.append(
                (targets[FAILURE, number], self.add_chance(fails, f"Has {name}, which fails"))
            )
        return Offer(
            Transition(_MAIN, tuple(branches)),
            self.add_chance(demand, f"Comes forward for {name}"),
            self.add_chance(procedure.capacity, f"Capacity of {name}")
            if procedure.capacity
            else None,
            self.add_chance(priority, f"Priority for {name}") if priority else None,
        )

    def _plan_start(self) -> tuple[tuple[int, ...], tuple[int, ...], dict[int, int]]:
        """The shares of the fixed axes on entry, those as a warm-up begins, and the others'."""
        process, add = self.process, self.factors.add
        shares, first_shares, starts = list[int](), list[int](), dict[int, int]()
        for trait in (t for t in process.traits if t.kind in ("attribute", "bin", "uptake")):
            cases = {trait.levels[n] if trait.levels else n: x for n, x in trait.start.items()}
            share = (
                trait.start[0]
                if trait.kind == "bin"
                else self.scope.switch(trait.name, cases, trait.start[0].location)
            )
            shares.append(add(share, f"Share by {(trait.label or trait.name).lstrip('_')}"))
        given = {STATE: self._write_state_shares()}
        for name, condition in process.conditions.items():
            given[name] = self.scope.switch(
                name, dict(condition.start.items()), condition.start[1].location
            )
        copies: dict[str, Node] = {name: Name(name_copy(name)) for name in (POSITION, *given)}
        copies |= {c.count: copies[name] for name, c in process.conditions.items() if c.count}
        for name, share in given.items():
            if self.has_warm_up:
                (shares if name == STATE else first_shares).append(
                    add(self.scope.substitute(share, copies), f"Share by {name} at first")
                )
                own = POSITION if name == STATE else name
                share = self.write(
                    "a == b", share.location, a=read_hidden(own), b=read_hidden(name_copy(own))
                )
            share = self.write(
                "if(a, x, 0)", share.location, a=read_hidden(name_is_first(name)), x=share
            )
            starts[self.axis_of[name]] = add(share, f"Starting share by {name}")
        return tuple(shares), tuple(first_shares), starts

    def _write_state_shares(self) -> Formula:
        process, where = self.process, key_path("start")
        bounded = f"within(x, {-TOLERANCE!r}, {1 + TOLERANCE!r})"
        shares = {
            state: self.write(
                bounded,
                x.location,
                x=self.scope.substitute_value(x, STATE, Text(self._name(state))),
            )
            for state, x in process.start.items()
        }
        total = self.scope.add_up(list(shares.values()), where)
        if process.rest is not None:
            shares[process.rest] = self.write(f"1 - {bounded}", where, x=total)
            return replace(self.factors.select_by_state(shares), location=where)
        template = f"x + 0 * within(total, {1 - TOLERANCE!r}, {1 + TOLERANCE!r})"
        return self.write(template, where, x=self.factors.select_by_state(shares), total=total)

    def _list_deaths(self) -> Iterator[Death]:
        deaths, states = self.risks.list_deaths(), self.process.states
        forced = [(to, None) for to in self.forced if to not in states.living]
        for state, cause in dict.fromkeys([*deaths, *forced]):
            products = deaths.get((state, cause), ())
            terms = tuple(
                tuple(self.add_chance(*factor) for factor in product) for product in products
            )
            instant: Terms = ((self.forced[state],),) if (state, cause) in forced else ()
            yield Death(state, cause, terms, instant)

    def _link(
        self, passages: Sequence[Passage], instants: Sequence[Transition], starts: Mapping[int, int]
    ) -> tuple[Chain, ...]:
        """Axes share a chain if a chance along one reads another."""
        count = len(starts)
        reads = np.zeros((count, len(self.axes)), bool)
        for passage in passages:
            for transition in passage.transitions:
                reads[
                    transition.axis,
                    self._list_axes([passage.chance, *(x for _, x in transition.branches)]),
                ] = True
        links = reads.copy()
        links[_MAIN, self._list_axes(x for instant in instants for _, x in instant.branches)] = True
        for axis, share in starts.items():
            links[axis, self._list_axes([share])] = True
        links[_MAIN, :count] |= self.risks.has_one_move
        _, chain_of = connected_components(links[:, :count], directed=False)
        chains = []
        for number in dict.fromkeys(chain_of.tolist()):
            changing = _order_readers_first(np.flatnonzero(chain_of == number).tolist(), reads)
            axes = sorted({*changing, *np.flatnonzero(links[changing].any(axis=0)).tolist()})
            own = tuple(self._narrow(passage, changing) for passage in passages)
            chains.append(
                Chain(tuple(changing), tuple(axes), tuple(starts[axis] for axis in changing), own)
            )
        return tuple(chains)

    def _narrow(self, passage: Passage, changing: Sequence[int]) -> Passage:
        by_axis = {transition.axis: transition for transition in passage.transitions}
        kept: list[Transition] = []
        for transition in (by_axis[axis] for axis in reversed(changing)):
            unchanged = ((tuple(range(self.axes[transition.axis].size)), None),)
            is_read = transition.axis in self._list_axes(
                x for later in kept for _, x in later.branches
            )
            is_still = all(t in (n, -1) for to, _ in transition.branches for n, t in enumerate(to))
            if transition.branches != unchanged:
                kept.append(transition._replace(is_deferred=is_read and not is_still))
        return passage._replace(transitions=tuple(reversed(kept)))

    def _list_axes(self, factors: Iterable[int | None]) -> list[int]:
        return [axis for n in factors if n is not None for axis in self.factors.listed[n].axes]


def _order_readers_first(axes: Sequence[int], reads: np.ndarray) -> list[int]:
    left, order = list(axes), []
    while left:
        order.append(
            min(left, key=lambda axis: sum(reads[other, axis] for other in left if other != axis))
        )
        left.remove(order[-1])
    return order

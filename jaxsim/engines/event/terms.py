"""A scenario's formulas, cut into terms that each read few of a person's variables.

A term is tabulated over just the traits that it reads, so many conditions cost no more than the sum
of their terms.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from jaxsim import limits
from jaxsim.errors import ModelError, join_names, locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Lookup, Name
from jaxsim.location import Location, key_path
from jaxsim.process.events import Event
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE, TIME_IN_STATE

_MOST_CASES = 64
_MOST_COMBINATIONS = 256  # of traits, past which the parts of a sum get a term each


def list_fixed_traits(process: Process) -> list[str]:
    """Those that never change: attributes, and the bins of risk factors."""
    return [trait.name for trait in process.traits if trait.kind != "condition"]


def count_attribute_levels(process: Process) -> dict[str, int]:
    """The number of levels of each attribute."""
    return {trait.name: trait.size for trait in process.attributes}


def assign_condition_bits(process: Process) -> dict[str, int]:
    """Of each condition, in the word that holds them all."""
    return {name: 1 << position for position, name in enumerate(process.conditions)}


@dataclass(frozen=True, eq=False)
class Term:
    """A formula for each of some states. It is 0 in the others, and where `when` does not hold."""

    process: Process
    formulas: Mapping[int, Formula]
    when: Mapping[str, int] = field(default_factory=dict)  # conditions that are held (1) or not
    to: int | None = None

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables that it reads."""
        names, seen = set(), set()
        scope, pending = self.process.scope, [formula.tree for formula in self.formulas.values()]
        while pending:
            if (node := pending.pop()) in seen:
                continue
            seen.add(node)
            match node:
                case Name(name) if name in scope.definitions:
                    pending.append(scope.definition(name).tree)
                case Name(name):
                    names.add(name)
                case Choice((Name(name),), (then,), otherwise) if otherwise and name in self.when:
                    names.add(name)
                    pending.append(then if self.when[name] else otherwise)
                case Choice(conditions, branches, default):
                    pending += [*conditions, *branches, *([default] if default else [])]
                case Call(_, arguments):
                    pending += arguments
                case Lookup(_, _, keys):
                    pending += [tree for _, tree in keys]
        names |= {
            risk_factor.bin
            for risk_factor in self.process.risk_factors
            if risk_factor.percentile in names
        }
        return frozenset(names)

    @cached_property
    def clocks(self) -> list[str]:
        """The time since a condition that is not held is 0, and so no clock."""
        running = [
            c for c, name in self.process.condition_clocks.items() if self.when.get(name) != 0
        ]
        return sorted(self.names & {TIME_IN_STATE, *running})

    @cached_property
    def traits(self) -> dict[str, int]:
        """Those that it differs by, with their sizes. Without the state, it is for the living."""
        is_common = sorted(self.formulas) == self.process.states.living and len(self.shared) == 1
        names = (self.names if is_common else self.names | {STATE}) - self.when.keys()
        return {name: size for name, size in self.process.sizes.items() if name in names}

    @cached_property
    def shared(self) -> list[tuple[Formula, list[int]]]:
        """Each distinct formula, and its states."""
        states = defaultdict(list)
        for state, formula in self.formulas.items():
            states[formula.tree].append(state)
        return [(self.formulas[state[0]], state) for state in states.values()]

    @property
    def location(self) -> Location:
        return self.shared[0][0].location

    def list_undecided(self) -> list[str]:
        """The conditions whose clocks it reads, whether they are held or not."""
        timed = self.process.condition_clocks.items()
        return [name for clock, name in timed if clock in self.clocks and name not in self.when]


@dataclass(frozen=True, eq=False)
class Hazard:
    """One of the competing times to event. Moves to one state share one, and `event` is any."""

    name: str  # of its stream of random numbers, which scenarios share
    event: Event
    rate: Term
    fatality: Term | None = None

    @property
    def terms(self) -> list[Term]:
        return [self.rate, self.fatality] if self.fatality else [self.rate]


def build_living_term(process: Process, formula: Formula, **when: int) -> Term:
    return Term(process, dict.fromkeys(process.states.living, formula), when)


def list_hazards(process: Process) -> list[Hazard]:
    """Each reads one clock at most, which runs. There is one at least, which may be 0."""
    hazards = [
        hazard for whole in _list_whole_hazards(process) for hazard in _split_hazard_by_clock(whole)
    ]
    never = process.scope.formula(0.0, key_path("rates"))
    return hazards or [Hazard("none", Event("rate", never), build_living_term(process, never))]


def _list_whole_hazards(process: Process) -> Iterator[Hazard]:
    moves: dict[tuple[int, tuple[str, ...]], dict[int, Formula]] = defaultdict(dict)
    for (state, to), rate in process.transitions.items():
        moves[to, tuple(Term(process, {state: rate}).clocks)][state] = rate
    for (to, clocks), rates in moves.items():
        name, event = f"to {process.states.names[to]} {clocks}", process.moves[min(rates), to]
        yield Hazard(name, event, Term(process, rates, to=to))
    for event in process.events:
        if event.is_possible and not event.move:
            living, fatality = process.states.living, event.fatality
            rate_term = Term(process, dict.fromkeys(living, event.formula), event.guard)
            fatality_term = (
                Term(process, dict.fromkeys(living, fatality), event.guard) if fatality else None
            )
            yield Hazard(event.stream, event, rate_term, fatality_term)


def _split_hazard_by_clock(hazard: Hazard) -> Iterator[Hazard]:
    for rate, *fatality in split_by_clock(*hazard.terms):
        cases = [f" {n} {held}" for n, held in rate.when.items() if n not in hazard.rate.when]
        name = hazard.name + "".join(cases)
        yield replace(hazard, name=name, rate=rate, fatality=fatality[0] if fatality else None)


def split_by_clock(*terms: Term) -> list[Sequence[Term]]:
    """The terms in each of some cases that cover everyone, and in which any clock is running."""
    pending, cases = [terms], list[Sequence[Term]]()
    while pending:
        case = pending.pop()
        if name := min((name for term in case for name in term.list_undecided()), default=None):
            pending += [tuple(replace(t, when={**t.when, name: n}) for t in case) for n in (0, 1)]
            continue
        cases.append(case)
        for term in case:
            with locate_errors(term.location):
                limits.refuse_above(_MOST_CASES, len(cases), "cases of the conditions it times")
                if len(term.clocks) > 1:
                    raise ModelError(
                        "a rate or a fatality may read one time since an event, and this reads "
                        + join_names(term.clocks)
                    )
    return cases


def split_summands(process: Process, formulas: Mapping[int, Formula]) -> list[Term]:
    """Terms that add up to a value for each state."""
    split = {formula.tree: list(_list_addends(formula)) for formula in formulas.values()}
    alone = {part: build_living_term(process, part) for parts in split.values() for part in parts}
    traits = {name: size for single in alone.values() for name, size in single.traits.items()}
    is_small = math.prod(traits.values()) <= _MOST_COMBINATIONS
    alike: dict[object, dict[int, list[Formula]]] = defaultdict(lambda: defaultdict(list))
    for state, formula in formulas.items():
        for part in split[formula.tree]:
            single = alone[part]
            key = (*single.clocks, *(() if is_small and not single.clocks else single.traits))
            alike[key][state].append(part)
    sums: dict[Sequence[Formula], Formula] = {}
    terms = []
    for by_state in alike.values():
        for parts in by_state.values():
            sums.setdefault(tuple(parts), process.scope.add_up(parts, parts[0].location))
        term = Term(process, {state: sums[tuple(parts)] for state, parts in by_state.items()})
        terms += [case for [case] in split_by_clock(term)] if len(term.clocks) == 1 else [term]
    return terms


def _list_addends(formula: Formula) -> Iterator[Formula]:
    pending = [formula.tree]
    while pending:
        match pending.pop():
            case Call("+", parts):
                pending += reversed(parts)
            case tree:
                yield formula if tree is formula.tree else replace(formula, tree=tree)

"""A scenario's formulas, cut into terms that each read few of a person's variables.

A term is tabulated over just the traits that it reads, so many conditions cost no more than the sum
of their terms.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Mask
from jaxsim.engines.layout import TIME_IN_STATE
from jaxsim.errors import ModelError, listed, located
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Lookup, Name
from jaxsim.model.health import SINCE
from jaxsim.model.scenario import Scenario

STATE = "state"
_MOST_CASES = 64
_MOST_COMBINATIONS = 256  # of traits, past which the parts of a sum get a term each


def sizes_of(scenario: Scenario) -> dict[str, int]:
    """The number of values of each trait. The main state is the first."""
    traits = {trait.name: len(trait.shares) for trait in scenario.health.traits}
    return {STATE: len(scenario.states.names), **traits}


def fixed_of(scenario: Scenario) -> list[str]:
    """The traits that never change: attributes, and the bins of risk factors."""
    health = scenario.health
    return [trait.name for trait in health.traits if trait.name not in health.conditions]


def kinds_of(scenario: Scenario) -> dict[str, int]:
    """The number of levels of each attribute."""
    return {trait.name: len(trait.shares) for trait in scenario.health.attributes}


def bits_of(scenario: Scenario) -> dict[str, int]:
    """Of each condition, in the word that holds them all."""
    return {name: 1 << position for position, name in enumerate(scenario.health.conditions)}


def is_living(scenario: Scenario) -> Mask:
    """[state]."""
    return np.isin(np.arange(len(scenario.states.names)), scenario.states.living)


def clocks_of(scenario: Scenario) -> list[str]:
    """The times since an event that any formula reads."""
    uses = scenario.uses.union(*(own.uses for own in scenario.scope.averages.values()))
    clocks = [TIME_IN_STATE, *(SINCE + name for name in scenario.health.conditions)]
    return [clock for clock in clocks if clock in uses]


@dataclass(frozen=True, eq=False)
class Term:
    """A formula for each of some states. It is 0 in the others, and where `when` does not hold."""

    scenario: Scenario
    formulas: Mapping[int, Formula]
    when: Mapping[str, int] = field(default_factory=dict)  # conditions that are held (1) or not
    to: int | None = None

    @cached_property
    def names(self) -> frozenset[str]:
        """The variables that it reads."""
        names, seen = set(), set()
        scope, pending = self.scenario.scope, [own.tree for own in self.formulas.values()]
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
        names |= {own.bin for own in self.scenario.health.factors if own.percentile in names}
        return frozenset(names)

    @cached_property
    def clocks(self) -> list[str]:
        """The time since a condition that is not held is 0, and so no clock."""
        clocks = [n for n in self.names if n == TIME_IN_STATE or self._timed_by(n)]
        return sorted(n for n in clocks if self.when.get(n.removeprefix(SINCE)) != 0)

    @cached_property
    def traits(self) -> dict[str, int]:
        """Those that it differs by, with their sizes. Without the state, it is for the living."""
        is_common = sorted(self.formulas) == self.scenario.states.living and len(self.shared) == 1
        names = (self.names if is_common else self.names | {STATE}) - self.when.keys()
        return {name: size for name, size in sizes_of(self.scenario).items() if name in names}

    @cached_property
    def shared(self) -> list[tuple[Formula, list[int]]]:
        """Each distinct formula, and its states."""
        states = defaultdict(list)
        for state, formula in self.formulas.items():
            states[formula.tree].append(state)
        return [(self.formulas[own[0]], own) for own in states.values()]

    @property
    def place(self) -> str:
        return self.shared[0][0].place

    def undecided(self) -> list[str]:
        """The conditions whose clocks it reads, whether they are held or not."""
        return [own for n in self.clocks if (own := self._timed_by(n)) and own not in self.when]

    def _timed_by(self, variable: str) -> str | None:
        name = variable.removeprefix(SINCE)
        return name if name != variable and name in self.scenario.health.conditions else None


@dataclass(frozen=True, eq=False)
class Hazard:
    """One of the competing times to event."""

    name: str  # of its stream of random numbers, which scenarios share
    rate: Term
    to: int | None = None  # the state that it leads to; for an event, if it kills
    condition: str | None = None
    is_event: bool = False  # of the condition, and not a death after one
    fatality: Term | None = None

    @property
    def is_recurrence(self) -> bool:
        return self.is_event and self.rate.when[str(self.condition)] == 1

    @property
    def terms(self) -> list[Term]:
        return [self.rate, self.fatality] if self.fatality else [self.rate]


def of_living(scenario: Scenario, formula: Formula, **when: int) -> Term:
    return Term(scenario, dict.fromkeys(scenario.states.living, formula), when)


def hazards_of(scenario: Scenario) -> list[Hazard]:
    """Each reads one clock at most, which runs. There is one at least, which may be 0."""
    hazards = [own for whole in _whole_hazards(scenario) for own in _by_clock(whole)]
    return hazards or [Hazard("none", of_living(scenario, scenario.scope.formula(0.0, "rates")))]


def _whole_hazards(scenario: Scenario) -> Iterator[Hazard]:
    moves: dict[tuple[int, tuple[str, ...]], dict[int, Formula]] = defaultdict(dict)
    for (state, to), rate in (scenario.rates or {}).items():
        moves[to, tuple(Term(scenario, {state: rate}).clocks)][state] = rate
    for (to, clocks), rates in moves.items():
        yield Hazard(f"to {scenario.states.names[to]} {clocks}", Term(scenario, rates, to=to), to)
    for name, condition in scenario.health.conditions.items():
        for held, event in enumerate((condition.onset, condition.recurrence)):
            if event:
                term = Term(scenario, dict.fromkeys(scenario.states.living, event), {name: held})
                fatality = None
                if condition.fatality:
                    fatality = replace(
                        term, formulas=dict.fromkeys(term.formulas, condition.fatality)
                    )
                yield Hazard(f"{name} {held}", term, condition.death, name, True, fatality)
        if condition.mortality:
            rates = dict.fromkeys(scenario.states.living, condition.mortality)
            yield Hazard(
                f"death of {name}", Term(scenario, rates, {name: 1}), condition.death, name
            )


def _by_clock(hazard: Hazard) -> Iterator[Hazard]:
    for rate, *fatality in by_clock(*hazard.terms):
        cases = [f" {n} {held}" for n, held in rate.when.items() if n not in hazard.rate.when]
        name = hazard.name + "".join(cases)
        yield replace(hazard, name=name, rate=rate, fatality=fatality[0] if fatality else None)


def by_clock(*terms: Term) -> list[Sequence[Term]]:
    """The terms in each of some cases that cover everyone, and in which any clock is running."""
    pending, cases = [terms], list[Sequence[Term]]()
    while pending:
        case = pending.pop()
        if name := min((name for term in case for name in term.undecided()), default=None):
            pending += [tuple(replace(t, when={**t.when, name: n}) for t in case) for n in (0, 1)]
            continue
        cases.append(case)
        for term in case:
            with located(term.place):
                limits.refuse_above(_MOST_CASES, len(cases), "cases of the conditions it times")
                if len(term.clocks) > 1:
                    raise ModelError(
                        "a rate or a fatality may read one time since an event, and this reads "
                        + listed(term.clocks)
                    )
    return cases


def summands(scenario: Scenario, formulas: Mapping[int, Formula]) -> list[Term]:
    """Terms that add up to a value for each state."""
    split = {formula.tree: list(_addends(formula)) for formula in formulas.values()}
    alone = {part: of_living(scenario, part) for parts in split.values() for part in parts}
    traits = {name: size for own in alone.values() for name, size in own.traits.items()}
    is_small = math.prod(traits.values()) <= _MOST_COMBINATIONS
    alike: dict[object, dict[int, list[Formula]]] = defaultdict(lambda: defaultdict(list))
    for state, formula in formulas.items():
        for part in split[formula.tree]:
            own = alone[part]
            key = (*own.clocks, *(() if is_small and not own.clocks else own.traits))
            alike[key][state].append(part)
    sums: dict[Sequence[Formula], Formula] = {}
    terms = []
    for by_state in alike.values():
        for parts in by_state.values():
            sums.setdefault(tuple(parts), scenario.scope.total(parts, parts[0].place))
        term = Term(scenario, {state: sums[tuple(parts)] for state, parts in by_state.items()})
        terms += [own for [own] in by_clock(term)] if len(term.clocks) == 1 else [term]
    return terms


def _addends(formula: Formula) -> Iterator[Formula]:
    pending = [formula.tree]
    while pending:
        match pending.pop():
            case Call("+", parts):
                pending += reversed(parts)
            case tree:
                yield formula if tree is formula.tree else replace(formula, tree=tree)

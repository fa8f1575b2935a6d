"""One scenario, as all that an engine or the workbook needs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np

from jaxsim.arrays import Mask
from jaxsim.formula.scope import Formula, Scope
from jaxsim.process.events import Event, Procedure
from jaxsim.process.observers import Observer
from jaxsim.process.outcomes import Outcome
from jaxsim.process.population import Population
from jaxsim.process.states import Move, States
from jaxsim.process.timeline import Counting, Timeline
from jaxsim.process.variables import STATE, NumericVariable, RiskFactor, Variable

BASE = "base"
AnyProcess = TypeVar("AnyProcess", bound="Process")


class JointState(NamedTuple):
    state: int
    values: Mapping[str, int]  # of each other variable; the dead have none
    cause: str | None = None  # the condition that they died of


class JointStates(NamedTuple):
    """What the states of a process stand for, where they are combinations of variables."""

    members: Sequence[JointState]
    # A formula of those variables as one of the states, at a position in each factor's bin.
    translate: Callable[[Formula, float], Formula]


@dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    name: str
    origin: str  # the file and the scenario, for messages
    scope: Scope  # the names that its formulas read
    timeline: Timeline
    population: Population
    states: States
    variables: Mapping[str, Variable]  # in the order in which people draw them
    numbers: Mapping[str, NumericVariable] = field(default_factory=dict)
    risk_factors: Sequence[RiskFactor] = ()
    events: Sequence[Event] = ()
    procedures: Sequence[Procedure] = ()
    outcomes: Mapping[str, Outcome]
    auxiliary: Mapping[Hashable, Outcome] = field(default_factory=dict)  # counted for an analysis
    observers: Sequence[Observer] = ()
    joint: JointStates | None = None
    before_passes: Self | None = None
    base: Self | None = None  # None in `base` itself

    @property
    def start(self) -> Mapping[int, Formula]:
        return self.variables[STATE].start

    @property
    def rest(self) -> int | None:
        return self.variables[STATE].rest

    @cached_property
    def traits(self) -> list[Variable]:
        """The variables beside the main state."""
        return [variable for variable in self.variables.values() if variable.kind != "state"]

    @cached_property
    def attributes(self) -> list[Variable]:
        return [variable for variable in self.traits if variable.kind == "attribute"]

    @cached_property
    def conditions(self) -> dict[str, Variable]:
        return {trait.name: trait for trait in self.traits if trait.kind == "condition"}

    @cached_property
    def personal_names(self) -> list[str]:
        """Those whose values differ between people of one cohort and state."""
        names = [trait.name for trait in self.traits]
        names += [factor.percentile for factor in self.risk_factors]
        return names + [name for t in self.traits for name in (t.clock, t.count) if name]

    @cached_property
    def subgroups(self) -> dict[str, Sequence[str]]:
        """The levels of each attribute, and of each column that divides the records."""
        records = self.population.records
        columns = records.subgroupings.items() if records else ()
        return {t.name: t.levels for t in self.attributes} | {n: c.levels for n, c in columns}

    @cached_property
    def moves(self) -> dict[Move, Event]:
        """The events that lead from one state to another at a rate or a probability."""
        events = (event for event in self.events if event.timing in ("rate", "probability"))
        return {move: event for event in events if (move := event.move)}

    @cached_property
    def forced(self) -> dict[Move, Formula]:
        """At most one of those from a state is 1."""
        events = (event for event in self.events if event.timing == "forced")
        return {move: event.formula for event in events if (move := event.move)}

    @cached_property
    def transitions(self) -> dict[Move, Formula]:
        return {move: event.formula for move, event in self.moves.items()}

    @cached_property
    def all_moves(self) -> set[Move]:
        """Between states, by any event."""
        return {
            (state, event.to)
            for event in self.events
            for state in (self.states.living if event.state is None else [event.state])
            if event.to is not None
        }

    @property
    def rewards(self) -> dict[Hashable, Outcome]:
        """All that an engine adds up, in the order of its totals."""
        return dict([*self.outcomes.items(), *self.auxiliary.items()])

    @property
    def declared(self) -> Self:
        """With the variables and rates that the model file gives."""
        return self.before_passes or self

    @property
    def has_rates(self) -> bool:
        return any(event.timing == "rate" for event in self.events)

    @property
    def is_living(self) -> Mask:
        """[state]."""
        return np.isin(np.arange(len(self.states.names)), self.states.living)

    @property
    def migrating(self) -> Mask | None:
        """[state]: those that migrants join and leave, if there are any."""
        return self.is_living if self.population.migration else None

    @cached_property
    def condition_clocks(self) -> dict[str, str]:
        """For the time since each condition's last event, that condition."""
        return {str(variable.clock): name for name, variable in self.conditions.items()}

    @property
    def sizes(self) -> dict[str, int]:
        """The number of values of each variable, the main state first."""
        return {variable.name: variable.size for variable in (self.variables[STATE], *self.traits)}

    @property
    def structural(self) -> frozenset[str]:
        """The inputs that shape the trace, and so cannot vary within a run."""
        return self.timeline.uses | self.population.structural

    @property
    def uncertain(self) -> frozenset[str]:
        """The inputs that have a distribution."""
        return frozenset()

    @cached_property
    def formulas(self) -> list[Formula]:
        """All that the results depend on, but for the averages."""
        parts: list[Population | Outcome | Procedure]
        parts = [self.population, *self.rewards.values(), *self.procedures]
        formulas = [self.timeline.weights, *(f for part in parts for f in part.formulas)]
        formulas += [share for v in self.variables.values() for share in v.start.values()]
        formulas += [observer.value for observer in self.observers if observer.value]
        formulas += [f for v in self.numbers.values() for f in (v.start, v.next) if f]
        return formulas + [f for event in self.events for f in (event.formula, event.fatality) if f]

    @cached_property
    def uses(self) -> frozenset[str]:
        """Every variable, parameter, formula and column that the results depend on."""
        return self.structural.union(*{formula.uses for formula in self.formulas})

    @cached_property
    def reads(self) -> frozenset[str]:
        """Its `uses`, and those of the averages."""
        return self.uses.union(*(formula.uses for formula in self.scope.averages.values()))

    @cached_property
    def clocks(self) -> list[str]:
        """The times since an event that any formula reads."""
        clocks = (variable.clock for variable in self.variables.values())
        return [clock for clock in clocks if clock and clock in self.reads]

    @cached_property
    def counts(self) -> list[str]:
        """The numbers of events that any formula reads."""
        return [c.count for c in self.conditions.values() if c.count and c.count in self.reads]

    @cached_property
    def group_clocks(self) -> dict[str, list[int]]:
        """The states of each group whose `time_in` any formula reads, by the name of that clock."""
        clocks = self.scope.group_clocks.items()
        return {c: self.states.read_state_entry(g).cells for g, c in clocks if c in self.reads}

    def get_counting(self, outcome: Outcome) -> Counting:
        return outcome.counting or self.timeline.counting

    def map_outcomes(self, change: Callable[[Outcome], Outcome]) -> Self:
        outcomes = {name: change(outcome) for name, outcome in self.outcomes.items()}
        auxiliary = {key: change(outcome) for key, outcome in self.auxiliary.items()}
        return replace(self, outcomes=outcomes, auxiliary=auxiliary)


def map_scenarios(
    processes: Mapping[str, AnyProcess], change: Callable[[AnyProcess], AnyProcess]
) -> dict[str, AnyProcess]:
    """`base` comes first, and the others are handed over with the changed one as their base."""
    changed: dict[str, AnyProcess] = {}
    for name, process in processes.items():
        changed[name] = change(replace(process, base=changed.get(BASE)))
    return changed

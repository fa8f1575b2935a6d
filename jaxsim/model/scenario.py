"""One scenario, checked and resolved: all that an engine or the workbook needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxsim.formula.scope import Formula, Scope
from jaxsim.model import schema
from jaxsim.model.health import Health
from jaxsim.model.population import Population
from jaxsim.model.states import Move, States
from jaxsim.model.timeline import Timeline
from jaxsim.model.uncertainty import Uncertainty
from jaxsim.tables.table import Table

BASE = "base"


@dataclass(frozen=True, eq=False)
class Outcome:
    state: Mapping[int, Formula]
    move: Mapping[Move, Formula]
    start: Formula | None
    discount: Formula
    event: Mapping[str, Formula] = field(default_factory=dict)  # at each event of a condition
    cause: str | None = None  # the condition whose deaths it counts
    joint: Mapping[str, Formula] = field(default_factory=dict)  # moves between a mirror's states

    @property
    def formulas(self) -> list[Formula]:
        start = [self.start] if self.start else []
        values = (self.state, self.move, self.event, self.joint)
        return [*(f for own in values for f in own.values()), *start, self.discount]


@dataclass(frozen=True, eq=False)
class Procedure:
    """Offered as a cycle starts. If it succeeds, the person ends the cycle in `to`, or dead."""

    name: str
    to: int
    demand: Formula  # the chance that a person comes forward in a cycle
    success: Formula
    capacity: Formula | None  # in a cycle, for everyone together
    values: Mapping[str, Formula]  # what each procedure adds to an outcome

    @property
    def formulas(self) -> list[Formula]:
        capacity = [self.capacity] if self.capacity else []
        return [self.demand, self.success, *capacity, *self.values.values()]


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    origin: str  # the file and the scenario, for messages
    spec: schema.Scenario
    scope: Scope
    tables: Mapping[str, Table]
    states: States
    timeline: Timeline
    population: Population
    start: Mapping[int, Formula]
    rest: int | None  # the state that takes whoever `start` leaves over
    transitions: Mapping[Move, Formula]
    outcomes: Mapping[str, Outcome]
    parameters: Mapping[str, float]  # those that are one number
    uncertainties: Sequence[Uncertainty]
    base: "Scenario | None"  # None in `base` itself
    own: frozenset[str]  # the parameters and tables whose values it does not take from `base`
    procedures: Sequence[Procedure] = ()
    likeness: Mapping[int, int] = field(default_factory=dict)  # what formulas take a state for
    rates: Mapping[Move, Formula] | None = None  # from which `transitions` are composed
    health: Health = field(default_factory=Health)
    warm_up_from: float | None = None  # an age
    continuous_outcomes: Mapping[str, Outcome] | None = None  # where rows' weights change them
    written: "Scenario | None" = None  # in a mirror, the scenario with traits that it stands for

    @property
    def uncertain(self) -> frozenset[str]:
        return frozenset(name for source in self.uncertainties for name in source.inputs)

    @property
    def structural(self) -> frozenset[str]:
        """The inputs that shape the trace, and so cannot vary within a run."""
        return self.timeline.uses | self.population.structural

    @property
    def uses(self) -> frozenset[str]:
        """Every variable, parameter, formula and `table.column` that the results depend on."""
        parts: list[Population | Outcome | Procedure | Health]
        parts = [self.population, *self.outcomes.values(), *self.procedures, self.health]
        formulas = [self.timeline.weights, *self.start.values(), *self.transitions.values()]
        formulas += [formula for part in parts for formula in part.formulas]
        return self.structural.union(*{formula.uses for formula in formulas})

    def seen_as(self, state: int) -> str:
        """The value of `state` and `to` in formulas."""
        return self.states.names[self.likeness.get(state, state)]

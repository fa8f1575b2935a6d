"""A process as the patient kernel is compiled for it. It holds no numbers of the model's."""

from typing import Literal, NamedTuple, TypeAlias

from jaxsim.formula.program import Operand, Step
from jaxsim.process.observers import Observer
from jaxsim.process.states import Move
from jaxsim.sampling.personal import Stream

QuantityKind: TypeAlias = Literal[
    "value", "probability", "rate", "rate of death", "rate with an average"
]


class CheckedFormula(NamedTuple):
    """A formula, and the number by which a wrong value of it is reported."""

    operand: Operand
    check: int
    kind: QuantityKind = "value"


# A formula for each of some sets of states. It is 0 in the others.
ByState: TypeAlias = tuple[tuple[tuple[int, ...], CheckedFormula], ...]


class CategoryStart(NamedTuple):
    name: str
    shares: tuple[tuple[int, CheckedFormula], ...]
    rest: int | None
    total: int  # the check of their sum


class NumberStart(NamedTuple):
    name: str
    value: CheckedFormula


class Factor(NamedTuple):
    name: str
    bin: str
    bins: int
    percentile: str
    value: CheckedFormula
    cuts: tuple[float, ...]


class Condition(NamedTuple):
    name: str
    clock: str | None  # these two only where they are read
    event_count: str | None
    lost: str | None


class PatientHazard(NamedTuple):
    """Those of one group compete. With [transitions], a move's `rate` is its probability."""

    effect: Literal["move", "event", "uncounted event", "death", "remission"]
    stream: Stream
    rate: ByState
    group: int
    targets: tuple[int, ...] = ()  # for each state, if it moves or kills
    condition: int = -1
    fatality: CheckedFormula | None = None
    recurs: bool = False


class SetMove(NamedTuple):
    """A move that is forced, or that ends a fixed time."""

    state: int
    to: int
    holds: CheckedFormula


class Treatment(NamedTuple):
    stream: str
    to: int | None
    demand: CheckedFormula
    success: CheckedFormula
    capacity: CheckedFormula | None
    priority: CheckedFormula | None
    tried: str | None
    succeeded: str | None
    clock: str | None
    sets: tuple[tuple[str, CheckedFormula], ...]


class Reward(NamedTuple):
    weights: CheckedFormula
    is_life_table: bool
    discount: CheckedFormula | None  # the factor
    state: ByState
    each_cycle: ByState
    start: CheckedFormula | None
    move: tuple[tuple[tuple[Move, ...], CheckedFormula], ...]
    event: tuple[tuple[int, CheckedFormula], ...]  # by condition
    procedure: tuple[tuple[int, CheckedFormula], ...]
    death: tuple[tuple[int, CheckedFormula], ...]  # by condition
    is_count: bool  # it values the events of one condition alone, each at 1 or 0


class Program(NamedTuple):
    rows: int
    report_row: int
    cycle_years: float
    start_year: float
    is_continuous: bool
    has_probabilities: bool  # for its moves
    counts_recurrence_rates: bool  # as the cohort engine does, where a cycle allows one move
    has_poles: bool  # a rate may be infinite where a clock starts
    state_codes: tuple[int, ...]  # what formulas take each state for
    living: tuple[int, ...]
    starts: tuple[CategoryStart | NumberStart, ...]
    updates: tuple[tuple[str, CheckedFormula, bool], ...]  # and whether each reads `to`
    factors: tuple[Factor, ...]
    conditions: tuple[Condition, ...]
    clocks: tuple[tuple[str, str | None], ...]  # each, and the variable without which it is 0
    group_clocks: tuple[tuple[str, tuple[int, ...]], ...]
    forced: tuple[SetMove, ...]
    treatments: tuple[Treatment, ...]
    rewards: tuple[Reward, ...]
    hazards: tuple[PatientHazard, ...]
    fixed_times: tuple[SetMove, ...]
    recurrences: tuple[tuple[int, CheckedFormula], ...]  # the rates that are counted
    fertility: CheckedFormula | None
    averages: tuple[CheckedFormula, ...]
    exits: int  # the check of their sum, or of the number of events
    checks: int
    margins: tuple[tuple[str, int], ...]
    subgroups: tuple[tuple[str, int], ...]  # each one's name and number of levels
    shown: tuple[str, ...]  # the numeric variables in results
    observers: tuple[tuple[Observer, CheckedFormula | None], ...]  # each with its value
    steps: tuple[Step, ...]
    operands: tuple[Operand, ...]  # that differ by row, cohort or draw at most
    streams: frozenset[str]
    exact_steps: frozenset[int]  # which always have 64 bits
    exact_variables: frozenset[str]
    defined_steps: frozenset[int]  # which are never NaN, unless a variable is

    @property
    def is_rationed(self) -> bool:
        return any(treatment.capacity for treatment in self.treatments)


class KernelTask(NamedTuple):
    """What one compiled kernel gives."""

    program: Program
    output: Literal["totals", "pilot", "lives", "fault"]
    depth: int  # of a tile
    has_64_bits: bool
    takes_census: bool = False
    watched: int = -1  # the check whose first failure is looked into
    logged: int = 0  # events in a life
    is_detailed: bool = False  # lives then come with their outcomes, and all that chance gave them


def name_place(procedure: int) -> str:
    return f"has a place in procedure {procedure + 1}"


def name_stepped(clock: str) -> str:
    return f"{clock} as the cycle began"


def name_level(variable: str) -> str:
    """Its position among its levels, where formulas read a code for the text."""
    return f"level of {variable}"

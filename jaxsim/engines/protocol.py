"""What every engine does, so that one driver runs them all."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.totals import Totals
from jaxsim.errors import Problem
from jaxsim.process.process import AnyProcess, Process
from jaxsim.process.states import Move

Inputs: TypeAlias = Mapping[str, Array]  # by parameter or column, each [rows, draw]
Varying: TypeAlias = Mapping[str, frozenset[str]]  # the names of each scenario's inputs
Advance: TypeAlias = Callable[[int], None]  # hears of the people who have been simulated


class Sampling(NamedTuple):
    people: int = 0  # in each replication
    replications: int = 1
    seed: int = 1
    takes_census: bool = True  # for the tables of conditions, risk factors and subgroups


class Batch(NamedTuple):
    """Some draws and their inputs. Draw 0 stands alone, and has the model's own values."""

    draws: Integers
    inputs: Mapping[str, Inputs]  # by scenario
    is_wanted: Mask  # the others only keep the batch to its usual size
    skipped: Collection[str] = ()  # scenarios whose totals are not wanted
    shares_luck: bool = False  # every draw then follows the people of draw 0
    # Like `inputs`. A simulator with `smooth_inputs` then follows these changes to first order.
    changes: Mapping[str, Inputs] | None = None

    @property
    def luck(self) -> Integers:
        """The numbers that key each draw's people."""
        return self.draws * (not self.shares_luck)


POINT = Batch(np.zeros(1, int), {}, np.ones(1, bool))


class InvalidDraws(NamedTuple):
    draws: Integers


class CycleHistories(NamedTuple):
    states: Sequence[Integers]  # [row, person] for each cohort


class EventHistories(NamedTuple):
    """Arrays over the events of some people, by person and time."""

    cohort: Integers
    person: Integers
    time: Floats
    event: Array  # its label
    state: Integers  # after it
    traits: Mapping[str, Integers]  # the attributes and bins
    start_age: Floats | None = None  # where it is not that of the cohort


class PatientHistories(NamedTuple):
    """Arrays over some people."""

    cohort: Integers
    start_age: Floats
    record: Integers | None
    traits: Mapping[str, Integers]  # the attributes and bins
    rows: Mapping[
        str, Array
    ]  # [person, row]: the state, or -1 outside the model, and each variable
    weight: Floats  # [row, cohort]: the real people for whom each stands
    events: EventHistories | None  # in continuous time


Histories: TypeAlias = CycleHistories | EventHistories | PatientHistories


class Simulator(Protocol):
    """An engine's plan for some scenarios."""

    @property
    def batch_size(self) -> int: ...

    @property
    def start_sizes(self) -> Mapping[str, Floats]:
        """For each scenario, the people in each cohort at the start."""

    @property
    def moves(self) -> Sequence[Move]:
        """Those that people can make in `base`."""

    @property
    def warnings(self) -> Sequence[str]: ...

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        """Yield each scenario's totals, in at least the wanted draws that are valid so far.

        It may stop once it has yielded `InvalidDraws`. Draw 0 raises `ModelError` instead.
        """

    def explain(self, name: str, batch: Batch) -> list[str]:
        """Give the cause for each of some draws that are invalid in a scenario."""

    def replay(self, batch: Batch, people: int) -> Mapping[str, Histories]:
        """Give the lives of some of each scenario's people, in a batch of one draw."""


class Engine(Protocol):
    def unsupported(self, process: Process) -> list[Problem]:
        """List why it cannot run a process. Nothing else makes it refuse a valid model."""

    def prepare(self, processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
        """Apply the passes that it needs to processes that it supports, `base` first."""

    def plan(
        self, processes: Mapping[str, Process], varying: Varying | None, sampling: Sampling
    ) -> Simulator:
        """Work out all that draws have in common. Without `varying`, there are none."""


def ignore_progress(_: int) -> None:
    return None

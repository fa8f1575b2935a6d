"""The axes of a cohort. Each has a level for every reachable combination of a few variables."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import partial
from typing import TypeAlias

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.formula.tree import Call, Name, Number
from jaxsim.passes.joint_space import BOUND_FOR
from jaxsim.passes.probabilities import build_time_is_up
from jaxsim.passes.tensor.saturation import Saturation
from jaxsim.process.events import Procedure
from jaxsim.process.process import Process
from jaxsim.process.sample_points import find_possible_moves
from jaxsim.process.variables import STATE, TIME_IN_STATE, Variable

POSITION = "_position of the state"  # which tells apart the states that formulas take for one
IDLE, EVENT, REMISSION = "idle", "event", "remission"
MOVE, FORCED, FAILURE, SUCCESS = "move", "forced", "failure", "success"

Level: TypeAlias = Mapping[str, int]  # clocks are in cycles
Change: TypeAlias = Callable[[Level], Level | None]  # None where it cannot happen


@dataclass(frozen=True, eq=False)
class CohortAxis:
    """One without `targets` is fixed for life."""

    name: str
    values: Mapping[str, Sequence[float | str]]  # of each variable, at each level
    labels: Sequence[str]
    targets: Mapping[Hashable, tuple[int, ...]] = field(default_factory=dict)  # of a change, or -1
    earliest: Sequence[int] = ()  # the cycles that it takes to reach each level

    @property
    def size(self) -> int:
        return len(self.labels)


def name_is_first(axis: str) -> str:
    """The variable that is 1 at the levels in which people can start."""
    return f"_{axis} is as at first"


def name_copy(variable: str) -> str:
    return f"_{variable} as the warm-up begins"


def may_start_with(condition: Variable, process: Process) -> bool:
    """Unless its start is written as the number 0."""
    tree = condition.start[1].tree
    while not isinstance(tree, Number):
        match tree:
            case Name(name) if name.startswith("_") and name in process.scope.defined:
                tree = process.scope.defined[name].tree
            case Call("within", (share, *_)):
                tree = share
            case _:
                return True
    return bool(tree.value)


def list_start_states(process: Process) -> list[int]:
    return [s for s in process.states.living if s in process.start or s == process.rest]


class AxisBuilder:
    def __init__(self, process: Process, varying: Set[str]) -> None:
        self.process, timeline = process, process.timeline
        ends = [build_time_is_up(process.scope, e) for e in process.events if e.timing == "years"]
        formulas = [*process.formulas, *process.scope.averages.values(), *ends]
        formulas = [f for f in formulas if f is not timeline.weights]
        self._saturation = Saturation(process.scope, (f.tree for f in formulas), varying)
        self._cycles = np.arange(timeline.present.sum(axis=0).max() + 1)
        self._years = timeline.convert_to_years(self._cycles)
        self._caps: dict[str, int] = {}

    def list_axes(self) -> list[CohortAxis]:
        """The main axis comes first, and then those of the conditions."""
        conditions = map(self._build_condition_axis, self.process.conditions.values())
        return [self._build_main_axis(), *conditions, *self._list_fixed_axes()]

    def _list_fixed_axes(self) -> Iterator[CohortAxis]:
        process = self.process
        factors = {factor.bin: factor.name for factor in process.risk_factors}
        for trait in (t for t in process.traits if t.kind in ("attribute", "bin", "uptake")):
            labels = [f"{trait.name} {level}" for level in trait.levels] or [
                f"not {trait.label}",
                trait.label,
            ]
            if trait.kind == "bin":
                labels = [f"{factors[trait.name]} bin {n + 1}" for n in range(trait.size)]
            yield CohortAxis(trait.name, {trait.name: trait.levels or range(trait.size)}, labels)
        if process.timeline.warm_up_from is None:
            return
        # The starting shares are of those who live to enter, so survival is reckoned within each.
        names = [process.states.names[state] for state in list_start_states(process)]
        values: dict[str, Sequence[float | str]] = {
            name_copy(STATE): names,
            name_copy(POSITION): list_start_states(process),
        }
        yield CohortAxis(name_copy(STATE), values, [f"{name} at first" for name in names])
        for name, condition in process.conditions.items():
            labels = [f"no {name} at first", f"{name} at first"][
                : 1 + may_start_with(condition, process)
            ]
            yield CohortAxis(name_copy(name), {name_copy(name): range(len(labels))}, labels)

    def _build_main_axis(self) -> CohortAxis:
        """The state and its clocks, and all that procedures leave with a person."""
        process, living = self.process, self.process.states.living
        histories = [name for p in process.procedures for name in (p.tried, p.succeeded) if name]
        clocks = [c for c in process.clocks if c not in process.condition_clocks]
        for clock in (*clocks, *process.group_clocks):
            self._cap(clock, self._years)
        first = dict.fromkeys([*clocks, *process.group_clocks, *histories, BOUND_FOR], 0)
        moves = {m for m in find_possible_moves(process) if m[1] in living}
        timed: dict[Hashable, Change] = {IDLE: partial(self._end_cycle, None, ())}
        timed |= {(MOVE, to): partial(self._end_cycle, to, moves) for _, to in sorted(moves)}
        instant: dict[Hashable, Change] = {
            (FORCED, to): partial(self._force, to) for _, to in process.forced if to in living
        }
        for number, procedure in enumerate(process.procedures):
            instant[SUCCESS, number] = partial(self._treat, procedure, number, works=True)
            if procedure.can_fail:
                instant[FAILURE, number] = partial(self._treat, procedure, number, works=False)
        starts = [{POSITION: state, **first} for state in list_start_states(process)]
        return self._explore(STATE, starts, timed, instant)

    def _end_cycle(
        self, to: int | None, moves: Iterable[tuple[int, int]], level: Level
    ) -> Level | None:
        process = self.process
        if to is not None and (level[POSITION], to) not in moves:
            return None
        idle = {c for c, group in process.group_clocks.items() if level[POSITION] not in group}
        idle |= {v.clock for v in process.traits if v.clock and not level.get(v.name)}
        later = {
            c: min(level[c] + 1, cap) for c, cap in self._caps.items() if c in level.keys() - idle
        }
        to = process.procedures[level[BOUND_FOR] - 1].to if level[BOUND_FOR] else to
        level = {**level, **later, BOUND_FOR: 0}
        return level if to is None else self._move(to, level)

    def _force(self, to: int, level: Level) -> Level | None:
        is_forced = (level[POSITION], to) in self.process.forced and not level[BOUND_FOR]
        return self._move(to, level) if is_forced else None

    def _move(self, to: int, level: Level) -> Level:
        groups = self.process.group_clocks.items()
        stopped = [clock for clock, group in groups if not {level[POSITION], to} <= {*group}]
        return _assign(level, {POSITION: to, **dict.fromkeys([TIME_IN_STATE, *stopped], 0)})

    def _treat(
        self, procedure: Procedure, number: int, level: Level, *, works: bool
    ) -> Level | None:
        changes = {procedure.tried: 1}
        if works and procedure.succeeded:
            changes |= {
                procedure.succeeded: 1,
                self.process.variables[procedure.succeeded].clock: 0,
            }
        if works and procedure.to is not None:
            changes[BOUND_FOR] = number + 1
        return None if level[BOUND_FOR] else _assign(level, changes)

    def _build_condition_axis(self, condition: Variable) -> CohortAxis:
        process, name, clock, count = (
            self.process,
            condition.name,
            condition.clock or "",
            condition.count or "",
        )
        first = dict.fromkeys(filter(None, [name, condition.lost]), 0)
        first |= (
            {clock: 0} if clock in process.clocks and self._cap(clock, self._years) >= 0 else {}
        )
        first |= (
            {count: 0}
            if count in process.counts and self._cap(count, self._cycles + 0.0) >= 0
            else {}
        )
        recurs = any(e.cause == name and e.is_recurrence and e.is_possible for e in process.events)

        def advance(level: Level, variable: str) -> dict[str | None, int]:
            return {variable: min(level.get(variable, 0) + 1, self._caps.get(variable, 0))}

        def have_event(level: Level) -> Level | None:
            changes = {name: 1, clock: 0, condition.lost: 0} | advance(level, count)
            return _assign(level, changes) if recurs or not level[name] else None

        def remit(level: Level) -> Level | None:
            return _assign(level, {name: 0, clock: 0, condition.lost: 1}) if level[name] else None

        timed: dict[Hashable, Change] = {
            IDLE: lambda level: _assign(level, advance(level, clock)) if level[name] else level,
            EVENT: have_event,
        }
        starts = [first, *filter(None, [have_event(first)] * may_start_with(condition, process))]
        return self._explore(
            name, starts, timed | ({REMISSION: remit} if condition.lost else {}), {}
        )

    def _cap(self, name: str, values: Floats) -> int:
        self._caps[name] = self._saturation.find_cap(name, values)
        return self._caps[name]

    def _explore(
        self,
        name: str,
        starts: Sequence[Level],
        timed: Mapping[Hashable, Change],
        instant: Mapping[Hashable, Change],
    ) -> CohortAxis:
        names, earliest = list(starts[0]), dict[tuple[int, ...], int]()
        changes, pending = {**instant, **timed}, deque((level, 0) for level in starts)
        while pending:
            level, cycles = pending.popleft()
            if _identify(level) not in earliest:
                earliest[_identify(level)] = cycles
                limits.refuse_above(
                    limits.AXIS_LEVELS, len(earliest), f"combinations of {name} and its clocks"
                )
                pending.extendleft(
                    (x, cycles) for change in instant.values() if (x := change(level))
                )
                pending.extend((x, cycles + 1) for change in timed.values() if (x := change(level)))
        numbers = {key: number for number, key in enumerate(sorted(earliest))}
        levels = [dict(zip(names, key, strict=True)) for key in numbers]
        targets = {
            key: tuple(numbers[_identify(x)] if (x := change(level)) else -1 for level in levels)
            for key, change in changes.items()
        }
        values = {n: [self._read(n, level[n]) for level in levels] for n in names}
        values[name_is_first(name)] = [float(level in starts) for level in levels]
        if name == STATE:
            values[STATE] = [self.process.states.get_formula_name(x[POSITION]) for x in levels]
        labels = [self._describe(name, level) for level in levels]
        return CohortAxis(name, values, labels, targets, [earliest[key] for key in numbers])

    def _read(self, name: str, value: int) -> float | str:
        is_clock = name in self._caps and name not in self.process.counts
        return float(self._years[value] if is_clock else value)

    def _describe(self, axis: str, level: Level) -> str:
        process = self.process
        parts = [
            process.states.names[level[POSITION]]
            if axis == STATE
            else f"{'' if level[axis] else 'no '}{axis}"
        ]
        for name, value in level.items():
            if value and name == BOUND_FOR:
                parts.append(f"moved by {process.procedures[value - 1].name}")
            elif value and name in self._caps:
                more = "+" * (value == self._caps[name])
                parts.append(f"{name.lstrip('_')} {self._read(name, value):.4g}{more}")
            elif value and name not in (POSITION, axis):
                parts.append(process.variables[name].label)
        return ", ".join(parts)


def _assign(level: Level, changes: Mapping[str | None, int]) -> Level:
    """Nothing happens to a variable that the axis does without."""
    return {name: changes.get(name, value) for name, value in level.items()}


def _identify(level: Level) -> tuple[int, ...]:
    return tuple(level.values())

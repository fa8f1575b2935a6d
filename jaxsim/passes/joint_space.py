"""The combinations of its variables that a process can reach, and their names."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

from jaxsim import limits
from jaxsim.process.process import AnyProcess, JointState, Process
from jaxsim.process.variables import build_history

BOUND_FOR = "_bound for"  # from 1, the procedure that takes someone to its state as the cycle ends


def add_destinations(process: AnyProcess) -> AnyProcess:
    """Someone on whom a procedure succeeds keeps their state for the rest of the cycle."""
    if all(procedure.to is None for procedure in process.procedures):
        return process
    bound_for = build_history(BOUND_FOR, process.scope, "", 1 + len(process.procedures))
    return replace(process, variables={**process.variables, BOUND_FOR: bound_for})


class JointSpace:
    """Of a process whose clocks have their places, and whose procedures have their destinations."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self._tunnels = [trait for trait in process.traits if trait.kind == "tunnel"]
        self._owners = {trait.clock: trait.name for trait in process.traits}

    def count_living(self) -> int:
        """At least so many, if that is past the limit."""
        count = len(self.process.states.living) * math.prod(
            len(t.start) for t in self.process.traits
        )
        return count if count > limits.JOINT_STATES else len(self.living)

    @cached_property
    def living(self) -> list[JointState]:
        process = self.process
        names = [trait.name for trait in process.traits]
        pending = [
            JointState(state, dict(zip(names, values, strict=True)))
            for state in process.states.living
            for values in itertools.product(*(sorted(trait.start) for trait in process.traits))
        ]
        known = {identify(joint): joint for joint in pending}
        has_later_values = any(trait.starts_at_zero for trait in process.traits)
        while has_later_values and pending and len(known) <= limits.JOINT_STATES:
            for joint in self._list_successors(pending.pop()):
                if joint.values and known.setdefault(identify(joint), joint) is joint:
                    pending.append(joint)
        return sorted(known.values(), key=identify)

    def follow(
        self,
        joint: JointState,
        state: int,
        assigned: Mapping[str, int] | None = None,
        *,
        is_instant: bool = False,
    ) -> JointState:
        """Where someone is in `state` after a cycle, or after a change that takes no time."""
        if state not in self.process.states.living:
            return JointState(state, {})
        values = {**joint.values, **(assigned or {})}
        for tunnel in self._tunnels:
            if group := self.process.group_clocks.get(tunnel.name):
                runs_on = joint.state in group and state in group
            else:
                owner = self._owners[tunnel.name]
                runs_on = bool(values[owner]) and owner not in (assigned or {})
            later = min(values[tunnel.name] + (not is_instant), tunnel.size - 1)
            values[tunnel.name] = later if runs_on else 0
        return JointState(
            state, values if is_instant or BOUND_FOR not in values else values | {BOUND_FOR: 0}
        )

    def get_destination(self, joint: JointState) -> int | None:
        number = joint.values.get(BOUND_FOR, 0)
        return self.process.procedures[number - 1].to if number else None

    def treat(self, joint: JointState, number: int) -> tuple[JointState, JointState] | None:
        """After a procedure has failed, and after it has succeeded, if it is offered at all."""
        if self.get_destination(joint) is not None:
            return None
        procedure = self.process.procedures[number]
        tried = {procedure.tried: 1} if procedure.tried else {}
        succeeded = {procedure.succeeded: 1} if procedure.succeeded else {}
        succeeded |= {} if procedure.to is None else {BOUND_FOR: number + 1}
        return (
            self.follow(joint, joint.state, tried, is_instant=True),
            self.follow(joint, joint.state, tried | succeeded, is_instant=True),
        )

    def _list_successors(self, joint: JointState) -> Iterator[JointState]:
        events = [e for e in self.process.events if e.state in (None, joint.state)]
        destination = self.get_destination(joint)
        ends = [joint.state, *(e.to for e in events if e.timing == "years" and e.to is not None)]
        for end in ends if destination is None else [destination]:
            yield self.follow(joint, end)
            for event in events:
                if event.guard and event.guard.items() <= joint.values.items():
                    yield self.follow(joint, end, event.assignments)
        for event in events if destination is None else ():
            if move := event.move:
                yield self.follow(joint, move[1], is_instant=event.timing == "forced")
        for number in range(len(self.process.procedures)):
            yield from self.treat(joint, number) or ()


def list_joint_states(process: Process) -> list[JointState]:
    return JointSpace(process).living + list_dead_by_cause(process)


def list_dead_by_cause(process: Process) -> list[JointState]:
    return [
        JointState(state, {}, cause)
        for state in map(process.states.get_position, process.states.dead)
        for cause in dict.fromkeys([None, *(e.cause for e in process.events if e.to == state)])
    ]


def name_joint_state(process: Process, joint: JointState) -> str:
    parts = [joint.cause] if joint.cause else []
    factors = {factor.bin: factor.name for factor in process.risk_factors}
    for name, value in joint.values.items():
        if levels := process.variables[name].levels:
            parts.append(f"{name} {levels[value]}")
        elif name in factors:
            parts.append(f"{factors[name]} bin {value + 1}")
        elif value and name == BOUND_FOR:
            parts.append(f"moved by {process.procedures[value - 1].name}")
        elif value and process.variables[name].kind == "tunnel":
            parts.append(f"{value} {process.variables[name].label}")
        elif value:
            parts.append(process.variables[name].label or name)
    if not (parts or process.conditions or process.attributes or process.risk_factors):
        # The main state's own name stands for all of it.
        return f"{process.states.names[joint.state]} ({'as at first' if joint.values else 'all'})"
    nothing = "no condition" if joint.values else "other causes"
    return f"{process.states.names[joint.state]} ({', '.join(parts) or nothing})"


def identify(joint: JointState) -> tuple[int, tuple[int, ...], str]:
    return joint.state, tuple(joint.values.values()), joint.cause or ""

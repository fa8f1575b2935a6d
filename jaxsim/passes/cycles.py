"""The passes that leave a process with one variable and probabilities per cycle."""

import math
from collections.abc import Mapping
from dataclasses import replace

from jaxsim import limits
from jaxsim.errors import ModelError, Problem, join_names, locate_errors
from jaxsim.passes.joint_states import expand_joint_states
from jaxsim.passes.probabilities import convert_to_probabilities
from jaxsim.passes.running_values import add_running_values
from jaxsim.process.process import AnyProcess, Process, map_scenarios


def find_obstacles(process: Process) -> list[Problem]:
    """What keeps a process from running in cycles."""
    if process.timeline.warm_up_from is not None:
        return [Problem("time.warm_up_from asks for lives before the start")]
    if not process.traits:
        return []
    if process.conditions and process.clocks:
        clocks = join_names(process.clocks)
        return [Problem(f"its formulas read the time since an event ({clocks}) beside conditions")]
    living = process.states.living
    if not {*process.start, process.rest} <= {*living, None}:
        return [Problem("some of its people start dead")]
    count = len(living) * math.prod(trait.size for trait in process.traits)
    if count > limits.JOINT_STATES:
        advice = " (fewer 'bins' would make fewer)" * bool(process.risk_factors)
        return [
            Problem(
                f"its states, attributes, risk factors and conditions make {count:,} combinations"
                f"{advice}, and the limit is {limits.JOINT_STATES:,}"
            )
        ]
    exits = len(process.moves) / len(living) + 2 * len(process.conditions)
    cells = process.timeline.rows * process.timeline.cohorts * count
    if cells * max(exits, len(process.outcomes)) > limits.CELLS:
        return [Problem(f"its {count:,} combinations are too many for so many cycles and cohorts")]
    return find_obstacles(process.base) if process.base else []


def convert_to_cycles(processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
    """`base` comes first. A process that has obstacles stays as it is."""

    def convert(process: AnyProcess) -> AnyProcess:
        declared = processes[process.name]
        if declared.before_passes or find_obstacles(declared):
            return declared
        with locate_errors(process.origin):
            convert_events = expand_joint_states if process.traits else convert_to_probabilities
            return replace(convert_events(add_running_values(process)), before_passes=declared)

    return map_scenarios(processes, convert)


def require_cycles(process: Process) -> None:
    for problem in find_obstacles(process.declared):
        raise ModelError(
            f"{process.origin}: the cohort engine, the microsimulation, the workbook and "
            f"calibration cannot run this model: {problem}. The event engine can: use --engine "
            "event"
        )

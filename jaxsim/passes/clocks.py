"""Finds room in a cohort trace, which has one clock, for the other clocks that formulas read.

Where it can, `time_in_state` runs on within each group, and so stands for `time_in`. Otherwise each
further clock counts its cycles in tunnel states.
"""

import math
from dataclasses import replace

from jaxsim.formula.constants import evaluate_scalar
from jaxsim.formula.walking import list_names
from jaxsim.process.process import AnyProcess, Process
from jaxsim.process.variables import TIME_IN_STATE, build_history


def place_clocks(process: AnyProcess) -> AnyProcess:
    if not needs_tunnels(process):
        spans = {state: group[0] for group in process.group_clocks.values() for state in group}
        process = (
            replace(process, states=replace(process.states, spans=spans)) if spans else process
        )
    tunnels = {
        clock: replace(build_history(clock, process.scope, label, size), kind="tunnel")
        for clock, (label, size) in _list_tunnels(process).items()
    }
    return replace(process, variables={**process.variables, **tunnels}) if tunnels else process


def needs_tunnels(process: Process) -> bool:
    """For its groups."""
    members = [state for group in process.group_clocks.values() for state in group]
    is_shared = len(members) > len(set(members)) or bool(process.procedures)
    return bool(members) and (is_shared or reads_time_in_state(process))


def reads_time_in_state(process: Process) -> bool:
    formulas = [*process.formulas, *process.scope.averages.values()]
    has_fixed_time = any(event.timing == "years" for event in process.events)
    return has_fixed_time or TIME_IN_STATE in list_names(process.scope, formulas)


def _list_tunnels(process: Process) -> dict[str, tuple[str, int]]:
    """The label and the size of each."""
    timeline, tunnels = process.timeline, {}
    for clock in process.group_clocks if needs_tunnels(process) else ():
        tunnels[clock] = f"cycles of {clock}", timeline.rows
    for procedure in process.procedures:
        if procedure.lasts and procedure.succeeded:
            cycles = evaluate_scalar(procedure.lasts, process.scope) / timeline.cycle_years
            size = min(timeline.rows, max(0, math.ceil(cycles - 1e-9)) + 1)
            clock = str(process.variables[procedure.succeeded].clock)
            tunnels[clock] = f"cycles since {procedure.name}", size
    return tunnels

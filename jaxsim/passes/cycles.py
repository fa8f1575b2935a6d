"""The passes that leave a process with one variable and probabilities per cycle."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from jaxsim import limits
from jaxsim.errors import join_names, locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.passes.clocks import needs_tunnels, place_clocks
from jaxsim.passes.joint_space import JointSpace, add_destinations
from jaxsim.passes.joint_states import expand_joint_states
from jaxsim.passes.probabilities import convert_to_probabilities
from jaxsim.passes.running_values import add_running_values
from jaxsim.passes.thresholds import integrate_thresholds
from jaxsim.process.outcomes import Key, Outcome, skip_run_in
from jaxsim.process.process import BASE, AnyProcess, Process, map_scenarios


def fits_joint_states(process: Process) -> bool:
    """Whether a trace with one move a cycle, one clock and few enough states can hold it."""
    timeline, outside = process.timeline, {*process.scope.variables, *process.uncertain}
    return not (
        explain_need_for_individuals(process)
        or timeline.warm_up_from is not None
        or (process.conditions and timeline.has_several_moves)
        or process.counts
        or process.observers
        or any(clock in process.condition_clocks for clock in process.clocks)
        or any(p.lasts and p.lasts.uses & outside for p in process.procedures)
        or _is_too_large(process)
        or (process.base and not fits_joint_states(process.base.declared))
    )


def explain_need_for_individuals(process: Process) -> str | None:
    if shown := [name for name, variable in process.numbers.items() if variable.is_shown]:
        return f"each person has their own [variables] ({join_names(shown, 4)})"
    for variable in process.numbers.values():
        return f"{variable.start.location} is drawn once, and changes in a person's life"
    return "each person comes from population.records" if process.population.records else None


def _is_too_large(process: Process) -> bool:
    process = place_clocks(process)
    if not process.traits:
        return False
    living = process.states.living
    if not {*process.start, process.rest} <= {*living, None}:
        return True
    if needs_tunnels(process) and not all({*g} <= {*living} for g in process.group_clocks.values()):
        return True
    if (count := JointSpace(add_destinations(process)).count_living()) > limits.JOINT_STATES:
        return True
    exits = len(process.moves) / len(living) + 2 * len(process.conditions)
    cells = process.timeline.rows * process.timeline.cohorts * count
    return cells * max(exits, len(process.outcomes)) > limits.CELLS


def convert_to_cycles(processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
    """`base` comes first. A process that does not fit stays as it is."""

    def convert(process: AnyProcess) -> AnyProcess:
        declared = processes[process.name]
        if declared.before_passes or not fits_joint_states(declared):
            return declared
        with locate_errors(process.origin):
            process = place_clocks(integrate_thresholds(add_running_values(process)))
            convert_events = expand_joint_states if process.traits else convert_to_probabilities
            return replace(_skip_run_in(convert_events(process)), before_passes=declared)

    return map_scenarios(processes, convert)


def prepare_cohorts(processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
    """All with joint states, or else all as a tensor cohort needs them."""
    if all(p.before_passes or fits_joint_states(p) for p in processes.values()):
        return dict(processes) if processes[BASE].before_passes else convert_to_cycles(processes)
    return map_scenarios({n: p.declared for n, p in processes.items()}, add_running_values)


def _skip_run_in(process: AnyProcess) -> AnyProcess:
    """The one-off values, that is. The rows of a run-in have no weight already."""
    row = process.timeline.report_row
    skip = cache(lambda value: skip_run_in(process.scope, value, row))

    def skip_each(values: Mapping[Key, Formula]) -> dict[Key, Formula]:
        return {key: skip(value) for key, value in values.items()}

    def change(outcome: Outcome) -> Outcome:
        return replace(
            outcome,
            start=outcome.start and skip(outcome.start),
            move=skip_each(outcome.move),
            procedure=skip_each(outcome.procedure),
            each_cycle=skip_each(outcome.each_cycle),
        )

    return process.map_outcomes(change) if row else process

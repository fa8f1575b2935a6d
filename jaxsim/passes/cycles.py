"""The passes that leave a process with one variable and probabilities per cycle."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from jaxsim import limits
from jaxsim.errors import ModelError, Problem, join_names, locate_errors
from jaxsim.formula.scope import Formula
from jaxsim.passes.clocks import needs_tunnels, place_clocks
from jaxsim.passes.joint_space import JointSpace, add_destinations
from jaxsim.passes.joint_states import expand_joint_states
from jaxsim.passes.probabilities import convert_to_probabilities
from jaxsim.passes.running_values import add_running_values
from jaxsim.passes.thresholds import integrate_thresholds
from jaxsim.process.outcomes import Key, Outcome, skip_run_in
from jaxsim.process.process import AnyProcess, Process, map_scenarios


def find_obstacles(process: Process) -> list[Problem]:
    """What keeps a process from running as a cohort trace."""
    if cause := _explain_need_for_individuals(process) or _explain_size(process):
        return [Problem(cause)]
    return find_obstacles(process.base) if process.base else []


def _explain_need_for_individuals(process: Process) -> str | None:
    if process.timeline.warm_up_from is not None:
        return "time.warm_up_from asks for lives before the start"
    if shown := [name for name, variable in process.numbers.items() if variable.is_shown]:
        return f"each person has their own [variables] ({join_names(shown, 4)})"
    for variable in process.numbers.values():
        return f"{variable.start.location} is drawn once, and changes in a person's life"
    if process.population.records:
        return "each person comes from population.records"
    if process.conditions and process.timeline.has_several_moves:
        return 'with time.moves = "several", conditions are parallel processes'
    if clocks := [clock for clock in process.clocks if clock in process.condition_clocks]:
        return f"its formulas read the time since an event ({join_names(clocks)})"
    if process.counts:
        return f"its formulas read the number of a person's events ({join_names(process.counts)})"
    for lasts in filter(None, (procedure.lasts for procedure in process.procedures)):
        if lasts.uses & {*process.scope.variables, *process.uncertain}:
            return f"{lasts.location} differs between people or draws"
    return None


def _explain_size(process: Process) -> str | None:
    process = place_clocks(process)
    if not process.traits:
        return None
    living = process.states.living
    if not {*process.start, process.rest} <= {*living, None}:
        return "some of its people start dead"
    if needs_tunnels(process) and not all({*g} <= {*living} for g in process.group_clocks.values()):
        return "time_in() reads a group with the dead beside another clock"
    if (count := JointSpace(add_destinations(process)).count_living()) > limits.JOINT_STATES:
        advice = " (fewer 'bins' would make fewer)" * bool(process.risk_factors)
        more = " or more" * any(trait.starts_at_zero for trait in process.traits)
        shown = f"{count:,}" if count < 10**15 else "over 10^15"
        return (
            f"its states, attributes, risk factors and conditions make {shown}{more} combinations"
            f"{advice}, and the limit is {limits.JOINT_STATES:,}"
        )
    exits = len(process.moves) / len(living) + 2 * len(process.conditions)
    cells = process.timeline.rows * process.timeline.cohorts * count
    if cells * max(exits, len(process.outcomes)) > limits.CELLS:
        return f"its {count:,} combinations are too many for so many cycles and cohorts"
    return None


def convert_to_cycles(processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
    """`base` comes first. A process that has obstacles stays as it is."""

    def convert(process: AnyProcess) -> AnyProcess:
        declared = processes[process.name]
        if declared.before_passes or find_obstacles(declared):
            return declared
        with locate_errors(process.origin):
            process = place_clocks(integrate_thresholds(add_running_values(process)))
            convert_events = expand_joint_states if process.traits else convert_to_probabilities
            return replace(_skip_run_in(convert_events(process)), before_passes=declared)

    return map_scenarios(processes, convert)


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


def require_cycles(process: Process) -> None:
    for problem in find_obstacles(process.declared):
        engine = "micro" if process.timeline.warm_up_from is None else "event"
        raise ModelError(
            f"{process.origin}: the cohort engine, the workbook and calibration cannot run this "
            f"model: {problem}. To simulate it, use --engine {engine}"
        )

"""Adds what an intervention costs for each year of it to the values of the living states.

A row's weight may stand for time on both sides of it: with a half-cycle correction, for half of the
cycle that ends there and half of the one that starts. An intervention with a period acts in whole
cycles, so each part is valued as its own cycle is. Two years of it are then paid for in full.
"""

from dataclasses import replace

import numpy as np

from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Name, Node, Number
from jaxsim.location import key_path
from jaxsim.process.outcomes import Outcome, RunningValue, add_by_key
from jaxsim.process.process import AnyProcess, Process
from jaxsim.process.sample_points import evaluate_along_trace
from jaxsim.process.timeline import Counting

# The share of a row's weight that stands for the cycle that ends there.
_HALVES = "if(cycle == {first}, 0, if(cycle == _last_cycle, 1, 1 / 2))"
_SHARES = {"start": None, "end": "cycle > {first}", "half-cycle": _HALVES, "simpson": _HALVES}


def add_running_values(process: AnyProcess) -> AnyProcess:
    def add_to_states(outcome: Outcome) -> Outcome:
        state = outcome.state
        for value in outcome.running:
            by_cycle = _split_by_cycle(process, value, process.get_counting(outcome))
            if parts := [by_cycle[cycle] for cycle in value.cycles if cycle in by_cycle]:
                yearly = process.scope.add_up(parts, value.formula.location)
                state = add_by_key(state, dict.fromkeys(process.states.living, yearly))
        # A state that a procedure adds comes last, and so does its term in a workbook's formula.
        order = sorted(state, key=lambda position: position in process.states.aliases and position)
        return replace(outcome, state={position: state[position] for position in order}, running=())

    return process.map_outcomes(add_to_states)


def _split_by_cycle(
    process: Process, value: RunningValue, counting: Counting
) -> dict[str, Formula]:
    """A row's yearly value, for the cycle that starts there and for the one that ends there."""
    scope, yearly, location = process.scope, value.formula, value.formula.location
    if not value.has_period or not (rule := _find_share_rule(process, counting)):
        return {"starting": yearly}
    share = scope.formula(rule.format(first=process.timeline.report_row), key_path("time"))
    by_rule = "" if counting == process.timeline.counting else f", by '{counting.rule}'"
    share = scope.define(f"_share of the row in the cycle before{by_rule}", share)
    # In a population the youngest have just entered, and were no younger in the model.
    dates = ("time", "year") if process.timeline.ages else ("time", "year", "age")
    steps: dict[str, Node] = {"cycle": Number(1.0), **dict.fromkeys(dates, Name("cycle_years"))}
    earlier = scope.substitute(yearly, {n: Call("-", (Name(n), step)) for n, step in steps.items()})
    return {
        "starting": scope.from_template("if(s < 1, (1 - s) * x, 0)", location, s=share, x=yearly),
        "ending": scope.from_template("if(s > 0, s * x, 0)", location, s=share, x=earlier),
    }


def _find_share_rule(process: Process, counting: Counting) -> str | None:
    """Weights of the user's own are taken for the rule that starts as they do."""
    if counting.rule:
        return _SHARES.get(counting.rule)
    weights = evaluate_along_trace(process, counting.weights, [(0, 0)])
    first = np.max(weights[min(process.timeline.report_row, len(weights) - 1)])
    return _SHARES["end" if first == 0 else "half-cycle" if first < 1 else "start"]

"""Warns of formulas that read time in a way that is surely not meant."""

from collections.abc import Iterator

import numpy as np

from jaxsim.formula.operations import EXACT
from jaxsim.formula.scope import Formula, Scope
from jaxsim.formula.tree import Call, Name
from jaxsim.formula.walking import walk
from jaxsim.location import key_path
from jaxsim.lowering.intervention_formulas import name_formula
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.sample_points import evaluate_along_trace
from jaxsim.process.variables import TIME_IN_STATE

_PAYMENT_CLOCKS = {"cycle", "time", "year", TIME_IN_STATE}
_MOST_MOVES = 100  # at which a curve's time is tried


def warn_of_curve_units(scenario: Scenario) -> Iterator[str]:
    """A curve steps on by `cycle_years`, so its `t` must too, but for a pause, a jump or a kink."""
    step, scope = scenario.timeline.cycle_years, scenario.scope
    every = list(scenario.transitions) or [(state, state) for state in scenario.states.living]
    for curve, t in scope.curves:
        is_years = isinstance(t.tree, Name) and t.tree.name in scope.clocks.keys() - {"cycle"}
        if is_years or curve == "exponential" or t.uses.isdisjoint(scope.clocks):
            continue
        moves = every[:: 1 + len(every) // _MOST_MOVES] if t.uses & {"state", "to"} else every[:1]
        with np.errstate(invalid="ignore"):
            advance = np.diff(evaluate_along_trace(scenario, t, moves), axis=0)
        is_wrong = (np.abs(advance) > 1e-6 * step) & (np.abs(advance - step) > 1e-6 * step)
        is_wrong[:-1] &= is_wrong[1:]
        if (
            wrong := advance[: max(1, len(advance) - 1)][is_wrong[: max(1, len(advance) - 1)]]
        ).size:
            yield (
                f"{t.location}: the time given to {curve}() advances by {wrong[0]:.6g} in a cycle, "
                f"but the curve steps on by cycle_years, which is {step:.6g}. Give it the time in "
                "years, and convert its parameters: a Weibull scale of 14 months is 14 / 12"
            )


def warn_of_spot_rates(scenario: Scenario) -> Iterator[str]:
    for name, declared in scenario.spec.outcomes.items():
        rate = scenario.outcomes[name].discount
        if isinstance(declared.discount, str) and rate.uses & scenario.scope.clocks.keys():
            rates = evaluate_along_trace(scenario, rate, [(0, 0)])
            if np.nan_to_num(np.diff(rates, axis=0)).any():
                yield (
                    f"{rate.location}: this rate changes with time, and is read as a spot rate: a "
                    "value at time t is discounted at the rate for t over all t years. To apply "
                    'each rate to its own years, write discount = { "0-30" = 0.035, "31+" = 0.03 }'
                )


def warn_of_idle_interventions(scenario: Scenario) -> Iterator[str]:
    timeline = scenario.timeline
    start = timeline.start_year or 0.0
    end = start + float(timeline.convert_to_years(timeline.last_cycle).max())
    for name in dict.fromkeys(scenario.spec.apply):
        spec, location = scenario.spec.interventions[name], key_path("interventions", name)
        is_for_entrants = spec.kind == "entrants"
        offered = evaluate_along_trace(
            scenario, scenario.scope.definition(name_formula(name, "offered")), [(0, 0)]
        )
        if (
            np.isnan(offered).any()
            or offered[timeline.entering if is_for_entrants else timeline.moving].any()
        ):
            continue
        if not spec.period:
            yield f"{location}: nobody enters the population after the start, so it never acts"
            continue
        first, last = (
            evaluate_along_trace(scenario, scenario.scope.formula(end, location), [(0, 0)]).flat[0]
            for end in spec.period
        )
        if first > end or last + 1 <= start:
            cause = f"lies outside the model's years, {start:g} to {end:g}"
        else:
            cause = "holds no date at which " + (
                "people enter" if is_for_entrants else "a cycle starts"
            )
        yield f"{location}.period: {first:g} to {last:g} {cause}, so the intervention never acts"


def warn_of_part_cycles(scenario: Scenario) -> Iterator[str]:
    """A payment that a clock stops is short by the part of the first row that is not counted."""
    scope, timeline = scenario.scope, scenario.timeline
    if timeline.count not in ("half-cycle", "simpson") or timeline.report_row:
        return
    starting = {*scenario.start, scenario.rest}
    for name, given in scenario.spec.outcomes.items():
        for key, source in given.state.items() if given.count is None else ():
            value = scope.formula(source, key_path("outcomes", name, "state", key))
            if value.uses.isdisjoint(_PAYMENT_CLOCKS) or not _is_timed_by_test(scope, value):
                continue
            states = [s for s in scenario.states.read_state_entry(key).cells if s in starting]
            paid = evaluate_along_trace(scenario, value, [(s, s) for s in states[:1]] or [(0, 0)])
            if states and ((np.abs(paid[0]) > 0) & (paid[1:-1] == 0).any(axis=0)).any():
                yield (
                    f"{value.location}: a test on the clock stops this value, and count = "
                    f"'{timeline.count}' pays only a part of the first row, so whole cycles of it "
                    "come out wrong. For doses use 'each_cycle'. For a course of treatment give "
                    'the outcome count = "life-table". To keep it as it is, '
                    f'give it count = "{timeline.count}"'
                )


def _is_timed_by_test(scope: Scope, value: Formula) -> bool:
    tests = (n for n in walk(scope, [value.tree]) if isinstance(n, Call) and n.function in EXACT)
    return any(isinstance(n, Name) and n.name in _PAYMENT_CLOCKS for n in walk(scope, tests))

"""Evaluates formulas along a model's trace before it runs, to find what is surely not meant."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.formula.builder import fixed
from jaxsim.formula.compiler import Compiler, Place
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Node
from jaxsim.model.scenario import Scenario
from jaxsim.model.states import Move

_MOST_CELLS = 5_000_000


def evaluate_along_trace(scenario: Scenario, formula: Formula, moves: Sequence[Move]) -> Floats:
    """[row, cohort, move], or NaN where that is unknown or too much work.

    The person has been in their state, with every condition, from the start.
    """
    scope, timeline = scenario.scope, scenario.timeline
    if timeline.rows * timeline.cohorts * len(moves) > _MOST_CELLS:
        return np.full((2, 1, len(moves)), np.nan)
    compiler = Compiler(scope)
    variables = {name: fixed(np.nan) for name in (*scope.variables, *scope.averages)}
    variables |= {name: fixed(1.0) for name in scenario.health.conditions}
    variables |= dict.fromkeys(scope.clocks, timeline.years(timeline.cycle)[..., None])
    variables |= timeline.variables(compiler)
    for name, states in zip(("state", "to"), zip(*moves, strict=True), strict=True):
        variables[name] = compiler.codes([scenario.seen_as(state) for state in states])[None, None]
    values = np.asarray(Place(compiler, variables).evaluate(formula.tree))
    return np.broadcast_to(values, (timeline.rows, timeline.cohorts, len(moves)))


def find_possible_moves(scenario: Scenario) -> set[Move]:
    """The transitions, less those that a table of them lacks, and the deaths from conditions."""
    written = scenario.transitions if scenario.rates is None else scenario.rates
    columns = {
        f"{name}.{column}"
        for name, table in scenario.tables.items()
        for column in table.sheet.columns
        if table.of_transitions
    }
    from_tables: dict[Node, list[Move]] = defaultdict(list)
    for move, formula in written.items():
        if formula.uses & columns:
            from_tables[formula.tree].append(move)
    possible = set(scenario.transitions)
    for moves in from_tables.values():
        values = evaluate_along_trace(scenario, written[moves[0]], moves)
        moving = scenario.timeline.moving if len(values) == scenario.timeline.rows else slice(None)
        is_lacking = (values[moving] == 0).reshape(-1, len(moves)).all(axis=0)
        if "time_in_state" not in written[moves[0]].uses:
            possible -= {move for move, lacks in zip(moves, is_lacking, strict=True) if lacks}
    deaths = {c.death for c in scenario.health.conditions.values() if c.death is not None}
    return possible | {(state, to) for state in scenario.states.living for to in deaths}

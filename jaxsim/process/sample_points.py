"""Evaluates formulas along a model's trace before it runs, to find what is surely not meant."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.formula.builder import fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.references import select_columns
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Node
from jaxsim.process.process import Process
from jaxsim.process.states import Move
from jaxsim.process.variables import TIME_IN_STATE

_MOST_CELLS = 5_000_000


def evaluate_along_trace(process: Process, formula: Formula, moves: Sequence[Move]) -> Floats:
    """[row, cohort, move], or NaN where that is unknown or too much work.

    The person has been in their state, with every condition, from the start.
    """
    scope, timeline = process.scope, process.timeline
    if timeline.rows * timeline.cohorts * len(moves) > _MOST_CELLS:
        return np.full((2, 1, len(moves)), np.nan)
    compiler = Compiler(scope)
    variables = {
        name: fill_grid(np.nan) for name in (*scope.variables, *scope.averages, *scope.streams)
    }
    variables |= {name: fill_grid(1.0) for name in process.conditions}
    variables |= dict.fromkeys(scope.clocks, timeline.convert_to_years(timeline.cycle)[..., None])
    variables |= timeline.list_variables(compiler)
    for name, states in zip(("state", "to"), zip(*moves, strict=True), strict=True):
        variables[name] = compiler.encode(
            [process.states.get_formula_name(state) for state in states]
        )[None, None]
    values = np.asarray(EvaluationContext(compiler, variables).evaluate(formula.tree))
    return np.broadcast_to(values, (timeline.rows, timeline.cohorts, len(moves)))


def find_possible_moves(process: Process) -> set[Move]:
    """The moves of every event, less those that a table of transitions lacks."""
    tables = {name for name, table in process.scope.tables.items() if table.of_transitions}
    from_tables: dict[Node, list[Move]] = defaultdict(list)
    for move, formula in process.transitions.items():
        is_tabulated = any(column.table in tables for column in select_columns(formula.uses))
        if is_tabulated and TIME_IN_STATE not in formula.uses:
            from_tables[formula.tree].append(move)
    lacking: set[Move] = set()
    for moves in from_tables.values():
        values = evaluate_along_trace(process, process.transitions[moves[0]], moves)
        moving = process.timeline.moving if len(values) == process.timeline.rows else slice(None)
        is_zero = (values[moving] == 0).reshape(-1, len(moves)).all(axis=0)
        lacking |= set(itertools.compress(moves, is_zero))
    others = [e for e in process.events if e.timing in ("years", "forced") or not e.move]
    return (process.all_moves - lacking) | replace(process, events=others).all_moves

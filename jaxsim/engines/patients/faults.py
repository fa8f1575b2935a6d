"""Finds a person who has a wrong value, and says which value and why."""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxsim import limits
from jaxsim.engines.patients.chunk import DrawArrays
from jaxsim.engines.patients.people import FAULT, NO_FAULT, RECORD, SEEN
from jaxsim.engines.patients.planning import PatientPlan
from jaxsim.engines.patients.program import CategoryStart, Program, QuantityKind
from jaxsim.engines.patients.simulation import PatientSimulation
from jaxsim.engines.protocol import Inputs
from jaxsim.errors import join_names
from jaxsim.formula.builder import fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.explain import evaluate_cell, explain_undefined
from jaxsim.formula.references import ColumnReference
from jaxsim.formula.tree import Name
from jaxsim.process.variables import STATE

_MOST_NAMED = 20
_PLACES = (STATE, "to", "age", "time", "year")


def explain_fault(
    simulation: PatientSimulation, arrays: DrawArrays, draws: Mapping[int, int], inputs: Inputs
) -> str:
    """`draws` has one column, and `inputs` are its own."""
    program = simulation.plan.program
    chunk, blocks = simulation.list_blocks(
        simulation.sample, draws, simulation.sampling.replications
    )
    for block in blocks:
        if simulation.run_block(simulation.task, chunk, arrays, block)[FAULT].any():
            task = simulation.task._replace(output="fault", takes_census=False)
            is_used = block.tiles.people > 0
            faults = simulation.run_block(task, chunk, arrays, block)[FAULT][is_used]
            if faults.min() == NO_FAULT:
                break
            row, check = divmod(int(faults.min()), program.checks)
            people = simulation.run_block(task._replace(watched=check), chunk, arrays, block)
            tile, position = np.unravel_index(faults.argmin(), faults.shape)
            person = jax.tree.map(itemgetter((tile, position)), people)
            return _describe(
                simulation.plan, check, row, int(block.tiles.cohort[tile]), person, inputs
            )
    return "outcomes: a sum is too large"


def _describe(
    plan: PatientPlan, check: int, row: int, cohort: int, person: Mapping[str, Any], inputs: Inputs
) -> str:
    process, timeline, seen = plan.process, plan.process.timeline, dict(person[SEEN])
    (formula, kind), value, states = plan.checked[check], seen.pop(""), process.states.names
    compiler = Compiler(process.scope)
    for texts in (states, *(process.scope.variables[name] or () for name in plan.codes)):
        compiler.encode(list(texts))  # as the plan did
    cell = EvaluationContext(compiler, timeline.list_variables(compiler)).select_cell(
        row, cohort, 0
    )
    cell.variables |= {
        name: fill_grid(x) for name, x in (dict.fromkeys(process.scope.streams, 0.0) | seen).items()
    }
    in_base = timeline.find_cells_in((process.base or process).timeline)[row, cohort]
    for name, values in inputs.items():
        if not isinstance(name, ColumnReference):
            cell.variables[name] = fill_grid(
                values[in_base if name in process.scope.averages else 0, 0]
            )
    cell.undefined = dict.fromkeys(
        process.scope.averages, "base has no value for this age, stratum and date"
    )

    where = [
        f"cycle {row}",
        f"age {seen['age']:.6g}",
        *map("{} = {}".format, timeline.strata, timeline.levels[cohort]),
    ]
    known = [
        n for n in seen if n in process.scope.public and n not in _PLACES and not np.isnan(seen[n])
    ]
    carried = [
        f"{name} = {compiler.decode(seen[name]) if name in plan.codes else f'{seen[name]:.6g}'}"
        for name in sorted(known, key=lambda name: (name not in formula.uses, name))
    ]
    carried += [
        f"{f.name} = {x:.6g}"
        for f in process.risk_factors
        if f.name in formula.uses and np.isfinite(x := evaluate_cell(cell, Name(f.name)))
    ]
    who = f"person {int(person['person']) + 1:,}"
    if records := process.population.records:
        who += f" (from {records.describe(int(person[RECORD]))})"
    if check not in _list_start_checks(plan.program):
        who += f" in state {states[int(seen[STATE])]}"
    has = f", who has {join_names(carried, _MOST_NAMED)}" if carried else ""
    cause = _find_cause(plan, check, kind, value, cell)
    return f"{formula.location}, at {', '.join(where)}, for {who}{has}: {cause}"


def _find_cause(
    plan: PatientPlan, check: int, kind: QuantityKind, value: float, cell: EvaluationContext
) -> str:
    program, tree = plan.program, plan.checked[check][0].tree
    if check == program.exits:
        if program.is_continuous:
            return (
                f"over {limits.EVENTS:,} events happen in a cycle. "
                "Is a rate too high, or do forced moves go round in a circle?"
            )
        return f"the exits sum to {value:.7g}, more than 1"
    for start in program.starts:
        if isinstance(start, CategoryStart) and check == start.total:
            trouble = "not 1" if start.rest is None else 'leaving less than nothing for "rest"'
            return f"the shares sum to {value:.7g}, {trouble}"
    if np.isfinite(value):
        return (
            f"the probability is {value:.7g}, outside 0 to 1"
            if kind == "probability"
            else f"the rate is {value:.6g}, below 0"
        )
    # A random number or a drawn table may be the cause, and the search sees neither.
    if not np.isfinite(evaluate_cell(cell, tree)):
        return explain_undefined(cell, tree)
    return "the value is undefined (NaN)" if np.isnan(value) else "the value is infinite"


def _list_start_checks(program: Program) -> range:
    last = program.starts[-1]
    return range(1 + (last.total if isinstance(last, CategoryStart) else last.value.check))

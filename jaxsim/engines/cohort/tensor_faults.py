"""Finds the first wrong number of a tensor cohort, and says where it is and why."""

from collections.abc import Mapping

import numpy as np

from jaxsim.arrays import Array, Floats
from jaxsim.engines.cohort.tensor_factors import FactorReader
from jaxsim.engines.cohort.tensor_plan import TensorPlan, encode_levels
from jaxsim.engines.cohort.tensor_trace import TensorKernel
from jaxsim.errors import ModelError
from jaxsim.formula.builder import fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.explain import evaluate_cell, explain_undefined
from jaxsim.formula.references import ColumnReference
from jaxsim.passes.layout import TOLERANCE


def explain_tensor_fault(plan: TensorPlan, inputs: Mapping[str, Floats]) -> str:
    """In one draw."""

    def watch(reader: FactorReader, outputs: Mapping[str, Array]) -> None:
        for factor, value in reader.factors.items():
            for cell in np.argwhere(~np.isfinite(value.values))[:1].tolist():
                raise ModelError(
                    _describe(
                        plan,
                        inputs,
                        reader,
                        factor,
                        dict(zip(value.axes, cell, strict=False)),
                        cell[-2],
                    )
                )
        for slot in np.flatnonzero(~(outputs.get("lowest", np.zeros(1)) >= -TOLERANCE))[
            :1
        ].tolist():
            where = _locate(plan, reader.row, reader.cohort[slot])
            if plan.arrays.entry_row[reader.cohort[slot]] == reader.row and plan.layout.lead:
                raise ModelError(
                    f"time.warm_up_from, at {where}: nobody lives to that age. Give it a size of "
                    "0, or check the rates of death"
                )
            raise ModelError(
                f"population.migration, at {where}: more people leave than are alive, or there are "
                "none to join"
            )

    try:
        with np.errstate(all="ignore"):
            totals = TensorKernel(np, plan.layout, plan.arrays, inputs, watch).run()
    except ModelError as error:
        return str(error)
    return (
        "outcomes: a sum is too large"
        if totals.total_entrants.any()
        else "population.size: the size is 0 in every stratum"
    )


def _locate(plan: TensorPlan, row: int, cohort: int) -> str:
    timeline = plan.cohort.process.timeline
    clocks = {
        n: np.broadcast_to(x, timeline.age.shape)[row, cohort]
        for n, x in timeline.list_clocks().items()
    }
    where = [f"{name} {clocks[name]:.6g}" for name in ("age", "year", "cycle") if name in clocks]
    return ", ".join([*where, *map("{} = {}".format, timeline.strata, timeline.levels[cohort])])


def _describe(
    plan: TensorPlan,
    inputs: Mapping[str, Floats],
    reader: FactorReader,
    number: int,
    levels: Mapping[int, int],
    slot: int,
) -> str:
    factor, process = plan.cohort.factors[number], plan.cohort.process
    row, cohort = (
        int(np.broadcast_to(reader.row, reader.cohort.shape)[slot]),
        int(reader.cohort[slot]),
    )
    compiler = Compiler(process.scope)
    encode_levels(compiler, plan.cohort)  # as the plan did
    cell = EvaluationContext(compiler, process.timeline.list_variables(compiler)).select_cell(
        row, cohort, 0
    )
    cell.variables |= {
        n: fill_grid(x.item())
        for n, x in inputs.items()
        if x.size == 1 and not isinstance(n, ColumnReference)
    }
    for name, (axes, values) in ((name, (x.axes, x.values)) for name, x in reader.late.items()):
        cell.variables[name] = fill_grid(
            values[(*(levels.get(axis, 0) for axis in axes), slot % values.shape[-2], 0)]
        )
    cell.undefined = dict.fromkeys(
        process.scope.averages, "base has no value for this age, stratum and date"
    )
    is_found = not np.isfinite(evaluate_cell(cell, factor.tree))  # a drawn table is not seen here
    cause = explain_undefined(cell, factor.tree) if is_found else "the value is undefined (NaN)"
    location = str(factor.location)
    if cause.startswith("in ") and not cause.startswith(("in '", "in average")):
        location, cause = cause.removeprefix("in ").split(", ", 1)
    who = [
        plan.cohort.axes[axis].labels[level]
        for axis, level in levels.items()
        if plan.cohort.axes[axis].size > 1
    ]
    subject = f"for people with {', '.join(who)}, " * bool(who)
    return f"{location}, {subject}at {_locate(plan, row, cohort)}: {cause}"

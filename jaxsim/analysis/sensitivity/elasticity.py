"""The exact slope of a result in every input, from one gradient of the cohort engine."""

from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from jaxsim.analysis.sensitivity.inputs import Input, get_declared_values
from jaxsim.analysis.sensitivity.outcome import Outcomes, SensitivityOutcome, pool_outcomes
from jaxsim.analysis.sensitivity.sweep import list_varied
from jaxsim.arrays import Array, Floats
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.formula.references import ColumnReference, get_declaration

_COLUMNS = ["scenario", "versus", "input", "row", "setting", "derivative", "elasticity"]


def tabulate_elasticities(
    measure: SensitivityOutcome, inputs: Sequence[Input], unchanged: Outcomes
) -> pd.DataFrame:
    """Elasticity is the percentage by which a result changes for 1% more of an input.

    A column has a row for all its cells scaled together, and one for each cell that matters.
    A parameter that is a formula of other inputs has none: its slope is part of theirs.
    """
    names = {varied.name for varied in inputs}
    inputs = [varied for varied in inputs if not varied.rests_on & names]
    gradient, rows = _compute_gradient(measure, inputs), []
    for number, result in enumerate(measure.compute_values(unchanged)[:, 0]):
        slopes = jax.tree.map(lambda slope, number=number: slope[:, number], gradient)
        parts = [list(_list_slopes(varied, slopes)) for varied in inputs]
        parts.sort(key=lambda part: -abs(np.nan_to_num(part[0][2] * part[0][3])))
        for label, row, setting, slope in (entry for part in parts for entry in part):
            slope = slope if np.isfinite(result) else np.nan
            elasticity = slope * setting / (result or np.nan) + 0.0
            rows.append((*measure.subjects[number], label, row, setting, slope, elasticity))
    return pd.DataFrame(rows, columns=_COLUMNS)


def _compute_gradient(
    measure: SensitivityOutcome, inputs: Sequence[Input]
) -> dict[str, dict[str, Floats]]:
    """By scenario and name, [rows, subject]. Each subject has its own copy of the inputs."""
    names, subjects = list_varied(inputs), measure.subjects
    cohorts = CohortModel(measure.scenarios, names)
    point = {
        name: {
            n: np.repeat(get_declared_values(scenario, n), len(subjects), axis=1)
            for n in names[name]
        }
        for name, scenario in measure.scenarios.items()
    }

    def summed(values: Mapping[str, Mapping[str, Array]]) -> Array:
        outcomes = {
            name: pool_outcomes(run) for name, run in cohorts.trace(values, len(subjects)).items()
        }
        return sum(
            measure.evaluate(
                {name: outcome[..., number] for name, outcome in outcomes.items()}, subject
            )
            for number, subject in enumerate(subjects)
        )

    # It runs once, so compiling it quickly matters more than its speed.
    quickly = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, jax.jit(jax.grad(summed), compiler_options=quickly)(point))


def _list_slopes(
    varied: Input, gradient: Mapping[str, Mapping[str, Floats]]
) -> Iterator[tuple[str, str | None, float, float]]:
    """The label, row, setting and derivative of an input, and then of its cells."""
    summed = {
        n: np.sum([gradient[s.name][n] for s in varied.scenarios], axis=0) for n in varied.moved
    }
    # Every setting is linear in what it moves. An empty cell is NaN, and is never read.
    steps = {n: np.diff(ends, axis=1)[:, 0] for n, ends in varied.at(np.array([0.0, 1.0])).items()}
    slope = sum(np.sum(summed[n] * step, where=~np.isnan(step)) for n, step in steps.items())
    yield varied.label, None, varied.value, float(slope)
    if isinstance(varied.name, ColumnReference):
        source = varied.scenarios[0].tables[get_declaration(varied.name)]
        for row in np.flatnonzero(summed[varied.name][: len(source.sheet)]).tolist():
            yield (
                varied.label,
                source.label(row) or "1",
                steps[varied.name][row],
                summed[varied.name][row],
            )

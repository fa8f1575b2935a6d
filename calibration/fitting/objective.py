"""The loss of a point and its gradient, through the cohort engine.

One compiled function serves the descent, the curvature and the checks, because compiling the
engine takes longer than most fits. Points lie along the engine's axis of draws.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from calibration.fitting.free import Quantity
from calibration.fitting.likelihood import Likelihood
from calibration.fitting.space import QuantityMap, Space
from calibration.modelling import add_sections
from calibration.targets.measures import Measures, ScenarioMeasures
from calibration.targets.sums import Ratios, WindowSums, stack_amounts
from jaxsim.passes.layout import Layout, PlanArrays
from jaxsim.process.process import BASE
from jaxsim.toolkit import Array, Floats, Mask, Namespace
from jaxsim.toolkit.formulas import ColumnReference
from jaxsim.toolkit.models import LoadedModel, Scenario, select_inherited
from jaxsim.toolkit.runs import CohortModel, DatedAverages, count_people, run_cohort


class ObjectiveShape(NamedTuple):
    """All that the compiled code depends on, so that other targets compile nothing.

    Here and in `ObjectiveData`, `base` is followed by each other scenario that has targets.
    """

    layouts: tuple[Layout, ...]
    inputs: tuple[tuple[str, int], ...]  # and the rows of each
    outcomes: tuple[tuple[int, ...], ...]
    dated_averages: DatedAverages


class ObjectiveData(NamedTuple):
    arrays: tuple[PlanArrays, ...]
    values: QuantityMap
    sums: tuple[WindowSums | None, ...]  # None if `base` has no targets
    ratios: Ratios
    likelihood: Likelihood


class LossEvaluation(NamedTuple):
    """Each has the points on its first axis."""

    loss: Floats  # the misfit and the cost of the priors; infinite where a number is invalid
    negative_log_likelihood: Floats
    predicted: Floats
    defined: Mask
    gradient: Floats


def _split_inputs(xp: Namespace, shape: ObjectiveShape, values: Array) -> dict[str, Array]:
    ends = xp.broadcast_to(xp.array([[0.0], [np.nan]]), (2, values.shape[1]))  # as in `padded`
    inputs, first = {}, 0
    for name, rows in shape.inputs:
        block, first = values[first : first + rows], first + rows
        inputs[name] = xp.concatenate([block, ends]) if isinstance(name, ColumnReference) else block
    return inputs


def compute_losses(
    shape: ObjectiveShape, data: ObjectiveData, numbers: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Pure. From [number, draw]: the loss, whether it is valid, and what it is made of."""
    values = data.values.evaluate(jnp, numbers)
    inputs = _split_inputs(jnp, shape, values + data.values.held[:, None])
    dated = shape.dated_averages.solve(
        lambda given: run_cohort(shape.layouts[0], data.arrays[0], inputs | given).averages,
        numbers.shape[1],
        is_traced=True,
    )
    inputs.update(dated)
    valid, parts = jnp.ones(numbers.shape[1], bool), []
    scenarios = zip(shape.layouts, shape.outcomes, data.arrays, data.sums, strict=True)
    for layout, outcomes, arrays, sums in scenarios:
        run = run_cohort(layout, arrays, inputs)
        inputs |= {**run.averages, **dated}  # which `base` finds, and the others read
        valid &= run.valid
        if sums is not None:
            people = count_people(jnp, run.shares, run.weight, layout.migrating)
            totals = run.accrued[:, :, np.array(outcomes, int)] * run.total_entrants[None, :, None]
            parts.append(sums.sum_amounts(jnp, people, totals))
    amounts = stack_amounts(jnp, parts)
    predicted, defined = data.ratios.evaluate(jnp, amounts)
    negative_log_likelihood = data.likelihood.compute_negative_log_likelihood(
        jnp, amounts, predicted
    )
    loss = negative_log_likelihood + data.values.compute_cost(jnp, numbers, values)
    valid &= defined.all(axis=0) & jnp.isfinite(loss)
    return loss, (valid, negative_log_likelihood, predicted.T, defined.T)


@partial(jax.jit, static_argnums=0)
def _evaluate(shape: ObjectiveShape, data: ObjectiveData, points: Array) -> tuple[Array, ...]:
    loss, pull_back, (valid, *rest) = jax.vjp(
        partial(compute_losses, shape, data), points.T, has_aux=True
    )
    [gradient] = pull_back(jnp.ones_like(loss))
    valid &= jnp.isfinite(gradient).all(axis=0)
    return jnp.where(valid, loss, jnp.inf), *rest, gradient.T


class Objective:
    """Use it in JAX's 64-bit mode. It is compiled for `width` points at a time."""

    def __init__(
        self,
        model: LoadedModel,
        space: Space,
        measures: Measures,
        likelihood: Likelihood,
        width: int,
    ) -> None:
        self.space, self.width, self.likelihood = space, width, likelihood
        names, additions = _declare_inputs(space)
        scenarios = {
            name: _keep_measured(scenario, measures.parts.get(name))
            for name, scenario in add_sections(model, additions, measures.parts).in_cycles.items()
        }
        self._cohorts = CohortModel(
            scenarios, {n: select_inherited(s, names) for n, s in scenarios.items()}
        )
        plans, parts = self._cohorts.plans.values(), list(map(measures.parts.get, scenarios))
        positions = tuple(
            tuple(map(list(scenario.outcomes).index, part.outcomes if part else ()))
            for scenario, part in zip(scenarios.values(), parts, strict=True)
        )
        self.shape = ObjectiveShape(
            tuple(plan.layout for plan in plans),
            tuple(names.items()),
            positions,
            self._cohorts.dated_averages,
        )
        arrays = tuple(plan.arrays for plan in plans)
        sums = tuple(part.sums if part else None for part in parts)
        self.data = jax.device_put(
            ObjectiveData(arrays, space.values, sums, measures.ratios, likelihood)
        )

    def __call__(self, points: Floats) -> LossEvaluation:
        """`points` is [point, number]."""
        count = len(points)
        if count == self.width:
            return LossEvaluation(*map(np.asarray, _evaluate(self.shape, self.data, points)))
        filled = points[np.minimum(np.arange(count + -count % self.width), count - 1)]
        batches = map(self, filled.reshape(-1, self.width, points.shape[1]))
        return LossEvaluation(
            *(np.concatenate(parts)[:count] for parts in zip(*batches, strict=True))
        )

    def explain_invalid(self, point: Floats) -> str | None:
        values = self.space.values
        inputs = _split_inputs(
            np, self.shape, values.evaluate(np, point[:, None]) + values.held[:, None]
        )
        runs = self._cohorts.run_numpy(dict.fromkeys(self._cohorts.plans, inputs))
        for name, run in runs.items():
            if not run.valid.all():
                [cause] = self._cohorts.explain_invalid(name, inputs, runs, np.zeros(1, int))
                return cause if name == BASE else f"scenario '{name}': {cause}"
        return None


def _keep_measured(scenario: Scenario, measures: ScenarioMeasures | None) -> Scenario:
    """Outcomes that no target measures would only take time."""
    needed = {
        "life_years",
        *(name for name, outcome in scenario.outcomes.items() if outcome.procedure),
    }
    if measures:
        scenario, needed = measures.add_counters(scenario), needed | set(measures.outcomes)
    outcomes = {name: outcome for name, outcome in scenario.outcomes.items() if name in needed}
    return replace(scenario, outcomes=outcomes)


def _declare_inputs(space: Space) -> tuple[dict[str, int], dict[str, Any]]:
    """The engine's name and rows for each quantity, and sections that make each curve a table."""
    names: dict[str, int] = {}
    additions: dict[str, Any] = {"tables": {}, "parameters": {}}
    for quantity in space.quantities:
        name = quantity.name
        if quantity.kind == "curve":
            name = ColumnReference(f"{quantity.name}__curve", "value")
            additions["tables"][f"{quantity.name}__curve"] = _build_curve_table(quantity)
            additions["parameters"][quantity.name] = {"value": str(name), "dist": None}
        names[name] = len(quantity.keys)
    return names, additions


def _build_curve_table(curve: Quantity) -> Mapping[str, Any]:
    data = curve.keys.assign(value=(curve.lower + curve.upper) / 2)
    return {"data": data, "keys": list(curve.keys), "steps": True, "extend": True}

"""The loss of a point and its gradient, through the cohort engine.

One compiled function serves the descent, the curvature and the checks, because compiling the
engine takes longer than most fits. Points lie along the engine's axis of draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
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
from calibration.targets.measures import Measures, TargetMeasures
from calibration.targets.sums import Ratios, WindowSums, stack_amounts
from jaxsim.process.process import BASE
from jaxsim.toolkit import Array, Floats, Mask, Namespace
from jaxsim.toolkit.formulas import ColumnReference
from jaxsim.toolkit.models import LoadedModel, Scenario, select_inherited
from jaxsim.toolkit.runs import (
    IN_FIXED_ORDER,
    CohortArrays,
    CohortLayout,
    CohortModel,
    DatedAverages,
    Totals,
    count_people,
    run_cohort,
)


class ObjectiveShape(NamedTuple):
    """All that the compiled code depends on, so that other targets compile nothing.

    Here and in `ObjectiveData`, `base` is followed by each other scenario that has targets.
    """

    layouts: tuple[CohortLayout, ...]
    inputs: tuple[tuple[str, int], ...]  # and the rows of each
    outcomes: tuple[tuple[int, ...], ...]
    dated_averages: DatedAverages
    is_observed: bool  # the targets are counted by observers, and not from the trace


class ObjectiveData(NamedTuple):
    arrays: tuple[CohortArrays, ...]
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


def split_inputs(
    xp: Namespace, rows_of: Iterable[tuple[str, int]], values: Array
) -> dict[str, Array]:
    ends = xp.broadcast_to(xp.array([[0.0], [np.nan]]), (2, values.shape[1]))  # as in `padded`
    inputs, first = {}, 0
    for name, rows in rows_of:
        block, first = values[first : first + rows], first + rows
        inputs[name] = xp.concatenate([block, ends]) if isinstance(name, ColumnReference) else block
    return inputs


def compute_losses(
    shape: ObjectiveShape, data: ObjectiveData, numbers: Array
) -> tuple[Array, tuple[Array, ...]]:
    """Pure. From [number, draw]: the loss, whether it is valid, and what it is made of."""
    values = data.values.evaluate(jnp, numbers)
    inputs = split_inputs(jnp, shape.inputs, values + data.values.held[:, None])
    dated = shape.dated_averages.solve(
        lambda given: run_cohort(shape.layouts[0], data.arrays[0], {**inputs, **given}).averages,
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
            parts.append(
                sum_run(jnp, sums, run, outcomes, layout.migrating, is_observed=shape.is_observed)
            )
    return weigh_amounts(data, numbers, stack_amounts(jnp, parts), valid)


def sum_run(
    xp: Namespace,
    sums: WindowSums,
    run: Totals,
    outcomes: Sequence[int],
    migrating: Mask | None,
    *,
    is_observed: bool,
) -> Array:
    people = run.shares[:, :, :0] if run.observed is None else run.observed
    people = people if is_observed else count_people(xp, run.shares, run.weight, migrating)
    totals = run.accrued[:, :, np.array(outcomes, int)] * run.total_entrants[None, :, None]
    return sums.sum_amounts(xp, people, totals)


def weigh_amounts(
    data: ObjectiveData, numbers: Array, amounts: Array, valid: Array
) -> tuple[Array, tuple[Array, ...]]:
    predicted, defined = data.ratios.evaluate(jnp, amounts)
    negative_log_likelihood = data.likelihood.compute_negative_log_likelihood(
        jnp, amounts, predicted
    )
    cost = data.values.compute_cost(jnp, numbers, data.values.evaluate(jnp, numbers))
    valid &= defined.all(axis=0) & jnp.isfinite(loss := negative_log_likelihood + cost)
    return loss, (valid, negative_log_likelihood, predicted.T, defined.T)


def differentiate(
    losses: Callable[[Array], tuple[Array, tuple[Array, ...]]], points: Array
) -> tuple[Array, ...]:
    """The parts of a `LossEvaluation`."""
    loss, pull_back, (valid, *rest) = jax.vjp(losses, points.T, has_aux=True)
    [gradient] = pull_back(jnp.ones_like(loss))
    valid &= jnp.isfinite(gradient).all(axis=0)
    return jnp.where(valid, loss, jnp.inf), *rest, gradient.T


@partial(jax.jit, static_argnums=0, compiler_options=IN_FIXED_ORDER)
def _evaluate(shape: ObjectiveShape, data: ObjectiveData, points: Array) -> tuple[Array, ...]:
    return differentiate(partial(compute_losses, shape, data), points)


class Loss(ABC):
    """Use it in JAX's 64-bit mode. It is compiled for `width` points at a time."""

    space: Space
    width: int
    likelihood: Likelihood

    def __call__(self, points: Floats) -> LossEvaluation:
        """`points` is [point, number]."""
        count = len(points)
        if count == self.width:
            return LossEvaluation(*map(np.asarray, self._evaluate(points)))
        filled = points[np.minimum(np.arange(count + -count % self.width), count - 1)]
        batches = map(self, filled.reshape(-1, self.width, points.shape[1]))
        return LossEvaluation(
            *(np.concatenate(parts)[:count] for parts in zip(*batches, strict=True))
        )

    @abstractmethod
    def explain_invalid(self, point: Floats) -> str | None: ...

    @abstractmethod
    def _evaluate(self, points: Floats) -> tuple[Array, ...]: ...


class FreeModel:
    """The scenarios that have targets, counting only for those, and with what is free as inputs."""

    def __init__(self, model: LoadedModel, space: Space, measures: Measures) -> None:
        names, additions = _declare_inputs(space)
        variant, self.is_observed = (
            add_sections(model, additions, measures.parts),
            not measures.scenario.before_passes,
        )
        given = variant.declared if self.is_observed else variant.in_cycles
        self.scenarios = {
            name: _keep_measured(s, measures.parts.get(name)) for name, s in given.items()
        }
        self.varying = {name: select_inherited(s, names) for name, s in self.scenarios.items()}
        self.inputs, parts = tuple(names.items()), list(map(measures.parts.get, given))
        self.outcomes = tuple(
            tuple(map(list(scenario.outcomes).index, part.outcomes if part else ()))
            for scenario, part in zip(self.scenarios.values(), parts, strict=True)
        )
        self.sums = tuple(part.sums if part else None for part in parts)


class Objective(Loss):
    def __init__(
        self,
        model: LoadedModel,
        space: Space,
        measures: Measures,
        likelihood: Likelihood,
        width: int,
    ) -> None:
        self.space, self.width, self.likelihood = space, width, likelihood
        free = FreeModel(model, space, measures)
        self._cohorts = CohortModel(free.scenarios, free.varying)
        plans = self._cohorts.plans.values()
        layouts, arrays = tuple(plan.layout for plan in plans), tuple(plan.arrays for plan in plans)
        self.shape = ObjectiveShape(
            layouts, free.inputs, free.outcomes, self._cohorts.dated_averages, free.is_observed
        )
        self._sums, self._ratios = free.sums, measures.ratios
        self.cells = sum(plan.cells for plan in plans)
        self.data = jax.device_put(
            ObjectiveData(arrays, space.values, free.sums, measures.ratios, likelihood)
        )

    def _evaluate(self, points: Floats) -> tuple[Array, ...]:
        evaluation: tuple[Array, ...] = _evaluate(self.shape, self.data, points)
        return evaluation

    def predict(self, point: Floats) -> Floats:
        """Without compiling."""
        runs, parts = self._run_numpy(point)[1].values(), []
        for run, layout, outcomes, sums in zip(
            runs, self.shape.layouts, self.shape.outcomes, self._sums, strict=True
        ):
            parts += (
                []
                if sums is None
                else [
                    sum_run(
                        np,
                        sums,
                        run,
                        outcomes,
                        layout.migrating,
                        is_observed=self.shape.is_observed,
                    )
                ]
            )
        predicted: Floats = self._ratios.evaluate(np, stack_amounts(np, parts))[0][:, 0]
        return predicted

    def explain_invalid(self, point: Floats) -> str | None:
        inputs, runs = self._run_numpy(point)
        for name, run in runs.items():
            if not run.valid.all():
                [cause] = self._cohorts.explain_invalid(name, inputs, runs, np.zeros(1, int))
                return cause if name == BASE else f"scenario '{name}': {cause}"
        return None

    def _run_numpy(self, point: Floats) -> tuple[dict[str, Array], dict[str, Totals]]:
        values = self.space.values
        inputs = split_inputs(
            np, self.shape.inputs, values.evaluate(np, point[:, None]) + values.held[:, None]
        )
        return inputs, self._cohorts.run_numpy(dict.fromkeys(self._cohorts.plans, inputs))


def _keep_measured(scenario: Scenario, measures: TargetMeasures | None) -> Scenario:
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

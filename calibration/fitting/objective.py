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
from calibration.fitting.space import Space, Values
from calibration.modelling import add_sections
from calibration.targets.measures import Measures, ScenarioMeasures
from calibration.targets.sums import Ratios, Sums, stack_amounts
from jaxsim.arrays import Array, Floats, Mask, Namespace
from jaxsim.engines.cohort import head_count, run_cohort
from jaxsim.engines.function import following_base
from jaxsim.engines.layout import Arrays, Layout
from jaxsim.engines.scenarios import Cohorts
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE, Scenario


class Shape(NamedTuple):
    """All that the compiled code depends on, so that other targets compile nothing.

    Here and in `Data`, `base` is followed by each other scenario that has targets.
    """

    layouts: tuple[Layout, ...]
    inputs: tuple[tuple[str, int], ...]  # and the rows of each
    outcomes: tuple[tuple[int, ...], ...]


class Data(NamedTuple):
    arrays: tuple[Arrays, ...]
    values: Values
    sums: tuple[Sums | None, ...]  # None if `base` has no targets
    ratios: Ratios
    likelihood: Likelihood


class Found(NamedTuple):
    """Each has the points on its first axis."""

    loss: Floats  # the misfit and the cost of the priors; infinite where a number is invalid
    misfit: Floats
    predicted: Floats
    defined: Mask
    gradient: Floats


def _inputs(xp: Namespace, shape: Shape, values: Array) -> dict[str, Array]:
    ends = xp.broadcast_to(xp.array([[0.0], [np.nan]]), (2, values.shape[1]))  # as in `padded`
    inputs, first = {}, 0
    for name, rows in shape.inputs:
        own, first = values[first : first + rows], first + rows
        inputs[name] = xp.concatenate([own, ends]) if "." in name else own
    return inputs


def losses(shape: Shape, data: Data, numbers: Array) -> tuple[Array, tuple[Array, ...]]:
    """Pure. From [number, draw]: the loss, and whether it is valid, with the rest of `Found`."""
    values = data.values.of(jnp, numbers)
    inputs = _inputs(jnp, shape, values + data.values.held[:, None])
    valid, parts = jnp.ones(numbers.shape[1], bool), []
    scenarios = zip(shape.layouts, shape.outcomes, data.arrays, data.sums, strict=True)
    for layout, outcomes, arrays, sums in scenarios:
        run = run_cohort(layout, arrays, inputs)
        inputs |= run.averages  # which `base` finds, and the others read
        valid &= run.valid
        if sums is not None:
            people = head_count(jnp, layout, run.shares, run.weight)
            totals = run.accrued[:, :, np.array(outcomes, int)] * run.ever[None, :, None]
            parts.append(sums.amounts(jnp, people, totals))
    amounts = stack_amounts(jnp, parts)
    predicted, defined = data.ratios.of(jnp, amounts)
    misfit = data.likelihood.misfit(jnp, amounts, predicted)
    loss = misfit + data.values.cost(jnp, numbers, values)
    valid &= defined.all(axis=0) & jnp.isfinite(loss)
    return loss, (valid, misfit, predicted.T, defined.T)


@partial(jax.jit, static_argnums=0)
def _evaluate(shape: Shape, data: Data, points: Array) -> tuple[Array, ...]:
    loss, pull_back, (valid, *rest) = jax.vjp(partial(losses, shape, data), points.T, has_aux=True)
    [gradient] = pull_back(jnp.ones_like(loss))
    valid &= jnp.isfinite(gradient).all(axis=0)
    return jnp.where(valid, loss, jnp.inf), *rest, gradient.T


class Objective:
    """Use it in JAX's 64-bit mode. It is compiled for `width` points at a time."""

    def __init__(
        self, model: Model, space: Space, measures: Measures, likelihood: Likelihood, width: int
    ) -> None:
        self.space, self.width, self.likelihood = space, width, likelihood
        names, additions = _as_inputs(space)
        scenarios = {
            name: _keep_measured(scenario, measures.parts.get(name))
            for name, scenario in add_sections(model, additions, measures.parts)._scenarios.items()
        }
        self._cohorts = Cohorts(scenarios, lambda scenario: following_base(scenario, names))
        plans, parts = self._cohorts.plans.values(), list(map(measures.parts.get, scenarios))
        positions = tuple(
            tuple(map(list(scenario.outcomes).index, part.outcomes if part else ()))
            for scenario, part in zip(scenarios.values(), parts, strict=True)
        )
        self.shape = Shape(tuple(plan.layout for plan in plans), tuple(names.items()), positions)
        arrays = tuple(plan.arrays for plan in plans)
        sums = tuple(part.sums if part else None for part in parts)
        self.data = jax.device_put(Data(arrays, space.values, sums, measures.ratios, likelihood))

    def __call__(self, points: Floats) -> Found:
        """`points` is [point, number]."""
        count = len(points)
        if count == self.width:
            return Found(*map(np.asarray, _evaluate(self.shape, self.data, points)))
        filled = points[np.minimum(np.arange(count + -count % self.width), count - 1)]
        batches = map(self, filled.reshape(-1, self.width, points.shape[1]))
        return Found(*(np.concatenate(own)[:count] for own in zip(*batches, strict=True)))

    def why_invalid(self, point: Floats) -> str | None:
        values = self.space.values
        inputs = _inputs(np, self.shape, values.of(np, point[:, None]) + values.held[:, None])
        runs = self._cohorts.run_once(dict.fromkeys(self._cohorts.plans, inputs))
        for name, run in runs.items():
            if not run.valid.all():
                [cause] = self._cohorts.why_invalid(name, inputs, runs, np.zeros(1, int))
                return cause if name == BASE else f"scenario '{name}': {cause}"
        return None


def _keep_measured(scenario: Scenario, measures: ScenarioMeasures | None) -> Scenario:
    """Outcomes that no target measures would only take time."""
    needed = {"life_years"}.union(*(procedure.values for procedure in scenario.procedures))
    if measures:
        scenario, needed = measures.add_counters(scenario), needed | set(measures.outcomes)
    outcomes = {name: outcome for name, outcome in scenario.outcomes.items() if name in needed}
    return replace(scenario, outcomes=outcomes)


def _as_inputs(space: Space) -> tuple[dict[str, int], dict[str, Any]]:
    """The engine's name and rows for each quantity, and sections that make each curve a table."""
    names: dict[str, int] = {}
    additions: dict[str, Any] = {"tables": {}, "parameters": {}}
    for own in space.quantities:
        name = own.name
        if own.kind == "curve":
            name = f"{own.name}__curve.value"
            additions["tables"][f"{own.name}__curve"] = _table(own)
            additions["parameters"][own.name] = {"value": name, "dist": None}
        names[name] = len(own.keys)
    return names, additions


def _table(curve: Quantity) -> Mapping[str, Any]:
    data = curve.keys.assign(value=(curve.lower + curve.upper) / 2)
    return {"data": data, "keys": list(curve.keys), "steps": True, "extend": True}

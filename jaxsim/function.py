"""The cohort engine as a pure function of the parameters."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.totals import count_people
from jaxsim.errors import ModelError, locate_errors, unknown
from jaxsim.loading import select_scenarios
from jaxsim.lowering.scenario import select_inherited
from jaxsim.model import ModelSource, open_model
from jaxsim.process.process import BASE


class CohortOutput(NamedTuple):
    """Outcomes are by name, per person and pooled over strata."""

    discounted: dict[str, Array]
    undiscounted: dict[str, Array]
    people: Array  # [cycle, cohort, state]


def cohort_function(
    model: ModelSource, *, scenario: str = BASE
) -> Callable[[Mapping[str, Array]], CohortOutput]:
    """Return the cohort engine as a pure function, for `jax.grad`, `jax.vmap` and `jax.jit`.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        scenario: The scenario whose results it gives.

    Returns:
        A function from a dict of parameter values to `discounted` and `undiscounted` outcomes by
        name, and `people` by cycle, cohort and state. Parameters that are left out keep their
        values, and a scenario's own value wins. Values that make a probability invalid give NaN.
        JAX must be in 64-bit mode when it is called.

    Raises:
        ModelError: The model is invalid, or the cohort engine cannot run it.

    Example:
        >>> f = jaxsim.cohort_function("sick-sicker")
        >>> with jax.enable_x64(True):
        ...     slope = jax.grad(lambda p: f(p).discounted["qaly"])({"r_HS1": 0.15})
        ...     bool(slope["r_HS1"] < 0)
        True
    """
    model = open_model(model)
    scenarios = select_scenarios(model.in_cycles, [scenario])
    chosen = scenarios[scenario]
    engines: dict[frozenset[str], CohortModel] = {}

    def function(parameters: Mapping[str, Array]) -> CohortOutput:
        if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
            raise ModelError("the cohort function needs 64 bits: use `with jax.enable_x64(True):`")
        if (names := frozenset(parameters)) not in engines:
            with locate_errors(chosen.origin):
                for name in sorted(names - chosen.parameters.keys()):
                    raise unknown("parameter", name, chosen.parameters)
            engines[names] = CohortModel(
                scenarios, {n: select_inherited(s, names) for n, s in scenarios.items()}
            )
        inputs = {
            name: jnp.asarray(value, float).reshape(1, 1) for name, value in parameters.items()
        }
        runs = engines[names].trace(dict.fromkeys(scenarios, inputs))
        run, plan = runs[scenario], engines[names].plans[scenario]
        valid = jnp.where(run.valid & runs[BASE].valid, 1.0, jnp.nan)[0]
        pooled = valid * jnp.tensordot(
            run.total_entrants[:, 0] / run.total_entrants.sum(), run.outcomes[..., 0], 1
        )
        people = count_people(jnp, run.shares, run.weight, plan.layout.migrating)[..., 0]
        return CohortOutput(
            discounted=dict(zip(chosen.outcomes, pooled[:, 1], strict=True)),
            undiscounted=dict(zip(chosen.outcomes, pooled[:, 0], strict=True)),
            people=valid * people * chosen.timeline.present[..., None],
        )

    return function

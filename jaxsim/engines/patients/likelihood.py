"""Slopes of a simulation in its inputs, by likelihood ratios (Glynn, Commun ACM 1990;33(10):75).

A sampled event has no derivative, but its chance does. Each life has a weight of 1, whose
derivative is that of the logarithm of the chance of all that has happened in it.
Variables carry their own.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsim.arrays import Array
from jaxsim.engines.patients.program import CategoryStart, NumberStart, Program
from jaxsim.formula.operations import ON_CLOCKS, TESTS

LIKELIHOOD = "likelihood ratio"
_JUMPS = {
    *TESTS,
    *ON_CLOCKS.values(),
    "floor",
    "mod",
    "band",
    "random_event",
    "random_gamma",
    "random_beta",
}


def weigh_life(values: dict[str, Array], log_chance: Callable[[], Array]) -> None:
    """Nothing happens in a run without slopes."""
    if LIKELIHOOD in values:
        change = log_chance()
        values[LIKELIHOOD] *= (1 + change - jax.lax.stop_gradient(change)).astype(
            values[LIKELIHOOD].dtype
        )


def log_where(holds: Array, chance: Array) -> Array:
    return jnp.log(jnp.where(holds & (chance > 0), chance, 1))


def extrapolate(simulate: Callable[[Any], Any], inputs: Any, changes: Any) -> Any:
    """What `simulate` would give after the changes, to first order."""
    sums, slopes = jax.jvp(simulate, [inputs], [changes])
    return jax.tree.map(
        lambda x, slope: x + slope if jnp.issubdtype(x.dtype, jnp.floating) else x, sums, slopes
    )


def list_rough_inputs(program: Program) -> set[str]:
    """Those that reach a jump, or a chance that a life's weight leaves out."""
    steps, sources = program.steps, defaultdict(list)
    assigned = [(s.name, s.value) for s in program.starts if isinstance(s, NumberStart)]
    assigned += [(name, value) for name, value, _ in program.updates]
    for name, value in (
        *assigned,
        *(x for treatment in program.treatments for x in treatment.sets),
    ):
        sources[name].append(value.operand.step)
    chances = [x for s in program.starts if isinstance(s, CategoryStart) for _, x in s.shares]
    chances += [
        x for treatment in program.treatments for x in (treatment.demand, treatment.success)
    ]
    pending = [chance.operand.step for chance in chances]
    pending += [number for number, step in enumerate(steps) if step.operation in _JUMPS]
    reached: set[int] = set()
    while pending:
        if (number := pending.pop()) not in reached:
            reached.add(number)
            pending += [operand.step for operand in steps[number].operands]
            pending += sources[steps[number].argument] if steps[number].operation == "input" else []
    return {steps[number].argument for number in reached if steps[number].operation == "input"}

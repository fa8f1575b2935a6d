"""Derivatives that an undefined branch cannot spoil.

Reverse mode sends a zero back into the branch that `if` did not choose, and zero times an infinite
or undefined slope is NaN. Counting such a slope as zero removes the fault at its source.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsim.arrays import Array
from jaxsim.formula.operations import LINEAR, NONLINEAR


@cache
def make_differentiable(name: str) -> Callable[..., Array]:
    """The operation `name` on JAX arrays."""
    if name in LINEAR:
        return partial(LINEAR[name], jnp)

    def plain(*arguments: Array) -> Array:
        return NONLINEAR[name](jnp, *arguments)

    def slope(arguments: tuple[Array, ...], position: int) -> Array:
        def along(x: Array) -> Array:
            return plain(*arguments[:position], x, *arguments[position + 1 :])

        value, change = jax.jvp(along, [arguments[position]], [jnp.ones_like(arguments[position])])
        return jnp.where(jnp.isfinite(change) & jnp.isfinite(value), change, 0.0)

    guarded = jax.custom_jvp(plain)

    @partial(guarded.defjvp, symbolic_zeros=True)
    def _(arguments: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return guarded(*arguments), sum(
            slope(arguments, position) * tangent
            for position, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        )

    return jax.jit(guarded)  # traced once for each shape, and not for each use

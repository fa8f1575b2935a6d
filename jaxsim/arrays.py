"""Types for code that runs on NumPy and on JAX alike."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = Any  # a NumPy or a JAX array
Namespace: TypeAlias = Any  # `numpy` or `jax.numpy`
Floats: TypeAlias = npt.NDArray[np.float64]
Integers: TypeAlias = npt.NDArray[np.integer[Any]]
Mask: TypeAlias = npt.NDArray[np.bool_]


def at(values: Array, index: Array) -> Array:
    """`values[index]` of a JAX array, for an index that is known to lie within it."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def compute_once(
    values: Array, *, always: Array, then: Callable[[Array], Array] = lambda unchanged: unchanged
) -> Array:
    """`then(values)`, fused neither with what makes the values nor with what uses the result.

    On a CPU, XLA fuses across a barrier but not across a branch. `always` is true wherever the
    result matters, in a way that it cannot see. On a GPU a branch would wait for the host.
    """
    import jax

    def branch(values: Array) -> Array:
        nothing = partial(jax.tree.map, jax.numpy.zeros_like, jax.eval_shape(then, values))
        return jax.lax.cond(always, then, lambda _: nothing(), values)

    def bar(values: Array) -> Array:
        return jax.lax.optimization_barrier(then(jax.lax.optimization_barrier(values)))

    return jax.lax.platform_dependent(values, cpu=branch, default=bar)


def special(xp: Namespace) -> Namespace:
    """The special functions that go with an array namespace."""
    if xp is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special

"""Types for code that runs on NumPy and on JAX alike."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = Any  # a NumPy or a JAX array
Namespace: TypeAlias = Any  # `numpy` or `jax.numpy`
Floats: TypeAlias = npt.NDArray[np.float64]
Integers: TypeAlias = npt.NDArray[np.integer[Any]]
Mask: TypeAlias = npt.NDArray[np.bool_]


def computed_once(values: Array, *, always: Array) -> Array:
    """Keeps XLA from working `values` out anew in each use: it fuses nothing across a branch.

    `always` is true wherever the values matter, in a way that XLA cannot see.
    """
    import jax

    return jax.lax.cond(always, lambda: values, lambda: jax.numpy.zeros_like(values))


def apart(function: Callable[[Array], Array], arrays: Array) -> Array:
    """`function(arrays)`, fused neither with what makes the arrays nor with what uses it."""
    import jax

    first = jax.tree.leaves(arrays)[-1].ravel()[0]
    nothing = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(function, arrays))
    return jax.lax.cond((first != first) | (first == first), function, lambda _: nothing, arrays)


def special(xp: Namespace) -> Namespace:
    """The special functions that go with an array namespace."""
    if xp is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special

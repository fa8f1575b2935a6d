"""What `make gpu-check` counts, on programs whose costs are plain to see."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim.arrays import compute_once
from scripts.hlo import count_costs
from tests.devices.test_devices import for_cuda

PEOPLE = np.ones(1_000)


def count(function):
    with jax.enable_x64(True):
        return count_costs(jax.jit(function).lower(PEOPLE).compile().as_text())


def test_a_loop_of_known_length_waits_for_nothing():
    costs = count(lambda x: jax.lax.fori_loop(0, 50, lambda _, y: jnp.exp(-y), x))
    assert (costs.open_loops, costs.branches, costs.scatters, costs.wide_f64) == (0, 0, 0, 1)


def test_a_loop_of_unknown_length_and_a_branch_in_it_are_found():
    def step(y):
        return jax.lax.cond(y[0] > 2, jnp.cumsum, jnp.sort, y) + 1

    costs = count(lambda x: jax.lax.while_loop(lambda y: y.sum() < 1e9, step, x))
    assert (costs.open_loops, costs.branches) == (1, 1)


def test_only_a_sum_into_shared_cells_has_no_fixed_order():
    def add(x, **options):
        return jnp.zeros(2_000).at[x.astype(int)].add(x, **options)

    assert count(add).float_scatters == 1
    assert count(lambda x: add(x, unique_indices=True)).float_scatters == 0


def test_a_value_that_is_computed_once_has_no_branch_on_a_gpu():
    code = for_cuda(lambda x: compute_once(2 * x, always=x[0] > 0), PEOPLE)
    assert "optimization_barrier" in code
    assert "stablehlo.compare" not in code

"""Transition matrices for another length of cycle.

Converting each probability on its own, as 1 - (1 - p) ^ (new / old), is wrong with more than one
move, since people can move twice in the longer cycle. The matrix as a whole has to be raised to
the power new / old, and a power below 1 need not be a matrix of probabilities.
"""

import itertools
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from numpy.linalg import matrix_power

from calibration.estimators.common import options
from jaxsim import ModelError
from jaxsim.toolkit import Array, Floats, Integers, Mask, limits

# For each matrix, the one that holds so many old cycles later.
Later: TypeAlias = Callable[[int], Integers]

_TOLERANCE = 1e-9
_MOST_PARTS, _MOST_ROOTS = 400, 5000


def find_cycle_ratio(from_years: float, to_years: float) -> Fraction:
    options.require_positive(from_years=from_years, cycle_years=to_years)
    ratio = Fraction(to_years / from_years).limit_denominator(_MOST_PARTS)
    if abs(ratio * from_years / to_years - 1) > 1e-3 or ratio > limits.CYCLES:
        raise ModelError(
            f"cycles of {to_years:g} and {from_years:g} years are not in a simple ratio"
        )
    return ratio


def convert_matrix(
    p: Floats,
    ratio: Fraction,
    later: Later,
    states: list[str],
    label: Callable[[int], str],
    *,
    nearest: bool,
) -> tuple[Floats, list[str]]:
    """Matrices [matrix, state, to] for a cycle `ratio` times as long, and what to say of them."""
    new, valid = list_powers(p, ratio, later)
    for matrix in np.flatnonzero(~valid):
        for root in _list_other_roots(p[matrix], ratio):
            new[matrix], valid[matrix] = root, True
            break
    if valid.all():
        return new, []
    faulty = np.flatnonzero(~valid)
    if not nearest:
        raise ModelError(
            f"no valid root exists for {len(faulty)} of {len(p)} matrices. For "
            f"{label(faulty[0])}, {_explain_failure(p[faulty[0]], ratio, states)}. Keep the cycle, "
            "or take the nearest matrix of probabilities with --nearest"
        )
    error = _measure_error(new, p, ratio)
    return new, [
        f"{len(faulty)} of {len(p)} matrices have no valid root, and the nearest probabilities "
        f"stand in. Over whole cycles they miss a probability by at most {error.max():.2g} "
        f"({label(int(error.argmax()))})"
    ]


def list_powers(p: Floats, ratio: Fraction, later: Later) -> tuple[Floats, Mask]:
    """The probabilities nearest to each principal power, and whether they are exact."""
    if ratio.denominator == 1:
        product = p
        for cycles in range(1, ratio.numerator):
            product = product @ p[..., later(cycles), :, :]
        return product.copy(), np.ones(p.shape[:-2], bool)
    new = _find_nearest_probabilities(_take_principal_root(p, ratio).real)
    return new, _measure_error(new, p, ratio) < _TOLERANCE


def _measure_error(new: Array, p: Floats, ratio: Fraction) -> Floats:
    missed = matrix_power(new, ratio.denominator) - matrix_power(p, ratio.numerator)
    return np.abs(missed).max(axis=(-2, -1))


def _take_principal_root(p: Floats, ratio: Fraction) -> Array:
    values, vectors = np.linalg.eig(p)
    values = np.where(np.abs(values) < 1e-14, 0, values).astype(complex)
    power = (vectors * values[..., None, :] ** float(ratio)) @ np.linalg.pinv(vectors)
    # A matrix without a full set of eigenvectors needs the slower way.
    for position in map(tuple, np.argwhere(~(_measure_error(power, p, ratio) < 1e-12))):
        from scipy.linalg import fractional_matrix_power

        with np.errstate(all="ignore"):
            power[position] = np.nan_to_num(fractional_matrix_power(p[position], float(ratio)))
    return power


def _list_other_roots(p: Floats, ratio: Fraction) -> Iterator[Floats]:
    """Valid powers that take another root of some eigenvalue, such as the real one of -0.2."""
    values, vectors = np.linalg.eig(p)
    turns = np.exp(2j * np.pi * np.arange(ratio.denominator) / ratio.denominator)
    choices = []
    for value in values.astype(complex):
        roots = value ** float(ratio) * turns
        real = roots[np.abs(roots.imag) < _TOLERANCE]
        choices.append([1.0] if abs(value - 1) < _TOLERANCE else roots if value.imag else real)
    tried = list(itertools.islice(itertools.product(*choices), _MOST_ROOTS * 16 // len(p) ** 2 + 1))
    if tried:
        roots = (vectors * np.array(tried)[:, None, :]) @ np.linalg.pinv(vectors)
        roots = _find_nearest_probabilities(roots.real)
        yield from roots[_measure_error(roots, p, ratio) < _TOLERANCE]


def _find_nearest_probabilities(rows: Floats) -> Floats:
    """Each row's nearest point, by squared distance, that is never negative and sums to 1."""
    falling = -np.sort(-rows, axis=-1)
    levels = (falling.cumsum(axis=-1) - 1) / np.arange(1, rows.shape[-1] + 1)
    nearest = rows - levels.max(axis=-1, keepdims=True)
    nearest[nearest < 1e-14] = 0  # rounding would otherwise open a move that cannot be made
    return nearest / nearest.sum(axis=-1, keepdims=True)


def _explain_failure(p: Floats, ratio: Fraction, states: list[str]) -> str:
    root = _take_principal_root(p[None], ratio)[0]
    if np.abs(root.imag).max() > _TOLERANCE:
        return "the root is not real, since the matrix has a negative eigenvalue"
    state, to = np.unravel_index(root.real.argmin(), root.shape)
    if root.real[state, to] >= 0:
        return "the matrix is singular"
    return f"the root gives {states[state]} -> {states[to]} a probability of {root.real.min():.3g}"

"""The mean of some results given a few inputs, by regression splines."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from jaxsim.arrays import Floats, special

_KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # as quantiles
_MOST_TERMS = 400
_SIGNIFICANCE = 0.01


class Regression:
    """Terms come in blocks: straight lines, curves, products of pairs, products of curves.

    A block is used only if it explains more than chance would, because a fit to noise looks like
    information. Blocks are made orthogonal, so that each can be judged alone.
    """

    def __init__(self, inputs: Floats, most_terms: int) -> None:
        """`inputs` is [draw, input]."""
        self._blocks: list[Floats] = []
        inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
        scores = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0)
        for block in _list_blocks(scores, min(most_terms, _MOST_TERMS)) if scores.size else ():
            block = block - block.mean(axis=0)
            size = np.linalg.norm(block, axis=0)
            block = block / np.where(size > 0, size, 1.0)
            for earlier in self._blocks:
                block = block - earlier @ (earlier.T @ block)
            variances, directions = np.linalg.eigh(block.T @ block)
            if (is_new := variances > 1e-9).any():
                self._blocks.append(block @ (directions[:, is_new] / np.sqrt(variances[is_new])))

    def fit(self, results: Floats) -> tuple[Floats, list[Floats]]:
        """Fitted values for [draw, result], and a few examples of the noise that is in them."""
        mean = results.mean(axis=0)
        parts = [block @ (block.T @ (results - mean)) for block in self._blocks]
        left = results - mean - sum(parts)
        freedom = len(results) - 1 - sum(block.shape[1] for block in self._blocks)
        variance = (left**2).sum(axis=0) / freedom
        fitted, used = mean + np.zeros_like(results), []
        for block, part in zip(self._blocks, parts, strict=True):
            terms = block.shape[1]
            by_chance = terms * special(np).fdtri(terms, freedom, 1 - _SIGNIFICANCE / len(mean))
            if ((part**2).sum(axis=0) > by_chance * variance).any():
                fitted += part
                used.append(block)
        # The residuals of other draws have the same spread, and nothing to do with the inputs.
        shuffled = [np.roll(left, shift, axis=0) for shift in range(1, 5)]
        return fitted, [
            sum((b @ (b.T @ residuals) for b in used), 0 * residuals) for residuals in shuffled
        ]


def _list_blocks(scores: Floats, most_terms: int) -> Iterator[Floats]:
    """As many as there is room for."""
    count, bends = scores.shape[1], len(_KNOTS) - 2
    pairs = count * (count - 1) // 2
    sizes = np.cumsum([count, count, pairs, count * (bends - 1), 3 * pairs])
    yield scores
    if sizes[1] > most_terms:
        return
    curves = [_build_natural_spline(column) for column in scores.T]
    simplest = [
        np.stack([x, curve[:, 0]], axis=1) for x, curve in zip(scores.T, curves, strict=True)
    ]
    yield np.stack([curve[:, 0] for curve in curves], axis=1)
    if pairs and sizes[2] <= most_terms:
        yield np.stack([a * b for a, b in combinations(scores.T, 2)], axis=1)
    if sizes[3] <= most_terms:
        yield np.concatenate([curve[:, 1:] for curve in curves], axis=1)
    if pairs and sizes[4] <= most_terms:
        products = [a[:, :, None] * b[:, None] for a, b in combinations(simplest, 2)]
        yield np.concatenate(
            [product.reshape(len(product), -1)[:, 1:] for product in products], axis=1
        )


def _build_natural_spline(x: Floats) -> Floats:
    """The curved terms of a cubic spline that runs straight beyond its outer knots."""
    knots = np.quantile(x, _KNOTS)
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    gaps = knots[-1] - knots[:-1]
    scaled = (cubes[:, :-1] - cubes[:, -1:]) / np.where(gaps > 0, gaps, 1.0)
    return scaled[:, :-1] - scaled[:, -1:]

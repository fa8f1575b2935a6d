"""All free numbers as one vector, and the values that the model gets from it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from calibration.fitting.free import Quantity
from calibration.fitting.splines import CURVE_SPREAD
from jaxsim.toolkit import Array, Floats, Mask, Namespace, special
from jaxsim.toolkit.models import Prior


class QuantityMap(NamedTuple):
    """From numbers [number, draw] to the values of all quantities, one after another."""

    basis: Floats
    held: Floats  # NaN in an empty cell
    is_curve: Mask
    lower: Floats  # of curves
    width: Floats
    prior: Prior
    centre: Floats  # [number]: of the joint normal priors and of the curves' roughness
    precision: Floats

    def evaluate(self, xp: Namespace, numbers: Array) -> Array:
        """Without the values that are held."""
        plain = self.basis @ numbers
        curved = self.lower[:, None] + self.width[:, None] * special(xp).expit(plain)
        return xp.where(self.is_curve[:, None], curved, plain)

    def compute_cost(self, xp: Namespace, numbers: Array, values: Array) -> Array:
        away = numbers - self.centre[:, None]
        return (
            self.prior.compute_cost(xp, values) + (away * (self.precision @ away)).sum(axis=0) / 2
        )


class Space:
    """A parameter or a cell is its own number. A curve's numbers are its logits at the knots.

    Points are arrays [..., number].
    """

    def __init__(
        self, quantities: Sequence[Quantity], joint: Iterable[tuple[list[str], Floats, Floats]]
    ) -> None:
        self.quantities = quantities
        self.labels = [label for quantity in quantities for label in quantity.labels]
        ends = np.cumsum([0, *(len(quantity.labels) for quantity in quantities)]).tolist()
        self.places = {
            quantity.name: slice(*ends[n : n + 2]) for n, quantity in enumerate(quantities)
        }
        self.is_bounded = np.array(
            [quantity.kind != "curve" for quantity in quantities for _ in quantity.labels]
        )
        # The bounds and the prior variance of the value that each number sets.
        self.lower, self.upper, variance = np.concatenate(
            list(map(_spread_by_number, quantities)), axis=1
        )
        self.width = self.upper - self.lower
        self.given = np.concatenate([quantity.start for quantity in quantities])
        self.least = np.where(self.is_bounded, self.lower, -np.inf)
        self.most = np.where(self.is_bounded, self.upper, np.inf)
        self.prior_sd = np.sqrt(variance)
        # How far a number can stray when nothing is known but its bounds.
        self.unit = self.width / np.sqrt(12)
        for quantity in quantities:
            if quantity.series:
                knots = len(quantity.labels) / len(quantity.series)
                self.unit[self.places[quantity.name]] = CURVE_SPREAD * np.sqrt(knots)
        self.values = self._compute_values(joint)

    def to_natural(self, points: Floats) -> Floats:
        """Each number as the model sees it."""
        curved = self.lower + self.width * special(np).expit(points)
        return np.where(self.is_bounded, points, curved)

    def compute_slope(self, point: Floats) -> Floats:
        """Of `to_natural`."""
        share = special(np).expit(point)
        return np.where(self.is_bounded, 1.0, self.width * share * (1 - share))

    def reflect(self, points: Floats) -> Floats:
        """Whatever passes a bound is mirrored in it."""
        back = np.abs((points - self.lower + self.width) % (2 * self.width) - self.width)
        return np.where((points < self.least) | (points > self.most), self.lower + back, points)

    def to_logits(self, point: Floats, se: Floats) -> Floats:
        """Of each number that has bounds, kept half a standard error inside them."""
        margin = np.minimum(se / self.width / 2, 0.25)
        share = np.clip((point - self.lower) / self.width, margin, 1 - margin)
        return np.where(self.is_bounded, special(np).logit(share), point)

    def compute_logit_slope(self, logits: Floats) -> Floats:
        """Of the points, in their logits."""
        share = special(np).expit(logits)
        return np.where(self.is_bounded, self.width * share * (1 - share), 1.0)

    def to_angles(self, points: Floats) -> Floats:
        """Any angle gives a value within bounds. Unlike a logit, it can reach them and return."""
        share = np.clip((points - self.lower) / self.width, 1e-12, 1 - 1e-12)
        return np.where(self.is_bounded, np.arcsin(np.sqrt(share)), points)

    def from_angles(self, angles: Floats) -> tuple[Floats, Floats]:
        """The points, and their slopes."""
        values = np.minimum(self.lower + self.width * np.sin(angles) ** 2, self.upper)
        slopes = np.where(self.is_bounded, self.width * np.sin(2 * angles), 1.0)
        return np.where(self.is_bounded, values, angles), slopes

    def draw_starts(self, count: int, random: np.random.Generator) -> Floats:
        """The model's own values, and then a Latin hypercube. A curve moves up or down whole."""
        cells = random.random((count - 1, len(self.labels))).argsort(axis=0)
        shares = (cells + random.random(cells.shape)) / (count - 1)
        for quantity in self.quantities:
            if quantity.series:
                place, knots = (
                    self.places[quantity.name],
                    len(quantity.labels) // len(quantity.series),
                )
                shares[:, place] = np.repeat(shares[:, place][:, ::knots], knots, axis=1)
        spread = np.where(
            self.is_bounded, self.lower + self.width * shares, self.given + 2 * shares - 1
        )
        margin = 1e-3 * self.width
        first = np.where(self.given <= self.least, self.lower + margin, self.given)
        return np.vstack([np.where(first >= self.most, self.upper - margin, first), spread])

    def _compute_values(self, joint: Iterable[tuple[list[str], Floats, Floats]]) -> QuantityMap:
        quantities = self.quantities
        centre, precision = self.given.copy(), np.zeros((len(self.labels),) * 2)
        for quantity in quantities:
            if quantity.roughness is not None:
                precision[self.places[quantity.name], self.places[quantity.name]] = (
                    quantity.roughness
                )
        for labels, mean, covariance in joint:
            numbers = list(map(self.labels.index, labels))
            centre[numbers] = mean
            precision[np.ix_(numbers, numbers)] = np.linalg.pinv(covariance, hermitian=True)
        is_curve = np.concatenate([np.full(len(q.keys), q.kind == "curve") for q in quantities])
        lower = np.concatenate([quantity.lower for quantity in quantities])
        width = np.concatenate([quantity.upper for quantity in quantities]) - lower
        return QuantityMap(
            block_diag(*(quantity.basis for quantity in quantities)),
            np.concatenate([quantity.held for quantity in quantities]),
            is_curve,
            np.where(is_curve, lower, 0.0),
            np.where(is_curve, width, 0.0),
            Prior(
                *map(np.concatenate, zip(*(quantity.prior for quantity in quantities), strict=True))
            ),
            centre,
            precision,
        )


def _spread_by_number(quantity: Quantity) -> Floats:
    rows = np.abs(quantity.basis).argmax(axis=0)
    return np.array([quantity.lower, quantity.upper, quantity.prior.variance])[:, rows]

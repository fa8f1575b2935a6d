"""A curve as a natural cubic spline through its knots, with a penalty on its roughness."""

import numpy as np
from scipy.interpolate import CubicSpline

from jaxsim import ModelError
from jaxsim.process.timeline import Timeline
from jaxsim.toolkit import Floats
from jaxsim.toolkit.models import CurveSpec

CURVE_SPREAD = 2.0  # of a curve about its start, in logits: about as wide as its bounds
_DECADE = 10.0  # roughness is per decade, whatever the number of knots


def place_knots_and_grid(
    timeline: Timeline, spec: CurveSpec, last_cycle: int
) -> tuple[Floats, Floats]:
    """The knots, and the points between them at which the model reads the curve."""
    if spec.over not in timeline.list_clocks():
        raise ModelError("a curve over 'year' needs time.start_year")
    clock = np.broadcast_to(timeline.list_clocks()[spec.over], timeline.age.shape)
    knots = np.array(spec.knots)
    if isinstance(spec.knots, int):
        seen = clock[timeline.present & (timeline.cycle <= last_cycle)]
        knots = np.unique(np.linspace(seen.min(), seen.max(), spec.knots).round(2))
    used = clock[timeline.present]
    if len(knots) > 1 and (knots[0] >= used.max() or knots[-1] <= used.min()):
        raise ModelError(
            f"knots: the model's {spec.over} runs from {used.min():g} to {used.max():g}"
        )
    points = np.union1d(used, np.arange(np.ceil(used.min()), used.max()))
    return knots, np.unique(np.clip(points, knots[0], knots[-1]))


def build_spline(knots: Floats, grid: Floats, spec: CurveSpec) -> tuple[Floats, Floats]:
    """The natural cubic spline through values at the knots, and the precision of those values."""
    anchor = np.eye(len(knots)) / (len(knots) * CURVE_SPREAD**2)
    if len(knots) == 1:
        return np.ones((len(grid), 1)), anchor
    ends = knots / _DECADE
    spline = CubicSpline(ends, np.eye(len(knots)), bc_type="natural")
    nodes, weights = np.polynomial.legendre.leggauss(3)  # exact for these squares
    half = np.diff(ends)[:, None] / 2
    slopes = spline((ends[:-1, None] + half * (1 + nodes)).ravel(), spec.order)
    integral = slopes.T @ (slopes * (half * weights).reshape(-1, 1))
    return spline(grid / _DECADE), anchor + spec.penalty * integral

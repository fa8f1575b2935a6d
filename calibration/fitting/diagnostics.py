"""What a fit says about itself, in plain words."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtrc

from calibration.fitting.curvature import Basin
from calibration.fitting.objective import Loss
from calibration.fitting.search import SearchResult
from calibration.fitting.space import Space
from calibration.fitting.splines import CURVE_SPREAD
from jaxsim.toolkit import Floats, Mask
from jaxsim.toolkit.wording import join_series

if TYPE_CHECKING:
    from calibration.fitting.posterior import Posterior

MOST_R_HAT, FEWEST_EFFECTIVE = 1.05, 100
_EQUAL = 2.0  # log-likelihood within which another optimum fits as well
_WEAK = 0.5  # the share of its prior spread that a combination keeps, if it is not identified
_CORRELATED = 0.95
_FLOWS = (
    ". Prevalence fixes net flows between states, not the gross flows each way: take one "
    "direction from a panel, as a fixed value or a prior"
)


def describe_failure(objective: Loss, best: SearchResult, iterations: int) -> str:
    cause = objective.explain_invalid(best.basin.beyond) if best.basin.beyond is not None else None
    if best.steps >= iterations:
        why = f"it used all {iterations:,} iterations. Allow more with --iterations"
    elif cause:
        why = (
            f"the targets pull it to where the model is invalid ({cause}). Narrow the bounds, or "
            "write competing moves so that they cannot pass 1"
        )
    else:
        why = (
            "no step leads further down. The loss may have a kink or a jump there, from min, max, "
            "floor or if on something free"
        )
    return f"the fit did not converge, and its estimates are not to be used: {why}"


def warn_of_separate_optima(space: Space, arrivals: Sequence[SearchResult]) -> Iterator[str]:
    optima = [arrival.basin for arrival in arrivals if arrival.basin.is_optimum]
    rivals = [basin for basin in optima if basin.loss < optima[0].loss + _EQUAL]
    if len(rivals) < 2:
        return
    apart = np.abs(rivals[1].point - rivals[0].point) / rivals[0].se
    shown = sorted(np.argsort(-apart)[:3])
    places = [
        ", ".join(f"{space.labels[n]} = {space.to_natural(rival.point)[n]:.6g}" for n in shown)
        for rival in rivals[:3]
    ]
    yield (
        f"there are {'two' if len(rivals) == 2 else len(rivals)} separate optima that fit about "
        f"equally well: ({') and ('.join(places)}). The estimates are the first's. Do not average "
        "them: rule one out with bounds, a prior or another kind of target. See optima.csv"
    )


def describe_other_starts(arrivals: Sequence[SearchResult]) -> Iterator[str]:
    best, starts = arrivals[0].basin, sum(arrival.starts for arrival in arrivals)
    worse = [arrival.basin.loss - best.loss for arrival in arrivals if arrival.basin.is_optimum]
    if worse := [gap for gap in worse if gap >= _EQUAL]:
        yield (
            f"there {'is a separate optimum' if len(worse) == 1 else 'are separate optima'} that "
            f"fit{'s' * (len(worse) == 1)} worse, by {min(worse):,.1f} in log-likelihood. "
            "See optima.csv"
        )
    if stalled := sum(arrival.starts for arrival in arrivals[1:] if not arrival.basin.is_optimum):
        yield f"{stalled} of {starts} starts stopped short of an optimum"
    if starts > 1 and arrivals[0].starts == 1 and best.is_optimum:
        yield "only one start reached the best optimum, so more --starts may find a better one"


def warn_of_bounds(space: Space, basin: Basin, is_idle: Mask) -> Iterator[str]:
    share = (space.to_natural(basin.point) - space.lower) / space.width
    # A curve only nears its bounds, and a small probability is not pressed against 0.
    is_near = ~space.is_bounded & ((share > 0.98) | ((share < 0.02) & (space.lower != 0)))
    for side, ends, is_there in (
        ("lower", space.lower, share < 0.5),
        ("upper", space.upper, share >= 0.5),
    ):
        if len(numbers := np.flatnonzero((basin.at_bound | is_near) & is_there & ~is_idle)):
            names = join_series([f"{space.labels[n]} ({ends[n]:g})" for n in numbers])
            yield (
                f"at the {side} bound: {names}. The bound sets the value there, and not the "
                "targets. Widen it, or check the model"
            )


def warn_of_idle(space: Space, is_idle: Mask) -> Iterator[str]:
    if names := join_series(list(np.array(space.labels)[is_idle])):
        yield (
            f"not identified: no target depends on {names}. "
            "Each keeps its value, and is drawn from all over its bounds"
        )


def warn_of_unidentified(
    space: Space, basin: Basin, is_idle: Mask, of_prevalence: bool
) -> tuple[list[str], list[str]]:
    """Warnings, and notes. Of a curve only the level is judged, as its penalty holds the rest."""
    labels, roots, has_prior = _list_summaries(space, basin, is_idle)
    covariance = roots @ roots.T
    kept, axes = np.linalg.eigh(covariance)
    weak = axes[:, kept > _WEAK**2]
    linked = np.abs(weak @ weak.T) > 0.05
    _, group = connected_components(linked)
    groups = [np.flatnonzero(group == g) for g in np.unique(group[linked.diagonal()])]
    messages, notes = [], []
    alone = [group[0] for group in groups if len(group) == 1]
    if vague := [labels[n] for n in alone if not has_prior[n]]:
        messages.append(
            f"not identified: the targets add little to the bounds of {join_series(vague)}"
        )
    if known := [labels[n] for n in alone if has_prior[n]]:
        notes.append(f"the targets add little to the prior of {join_series(known)}")
    for members in (group for group in groups if len(group) > 1):
        way = np.linalg.eigh(covariance[np.ix_(members, members)])[1][:, -1]
        signs = np.sign(way * way[np.abs(way).argmax()]) * (np.abs(way) > np.abs(way).max() / 10)
        up, down = (join_series([labels[n] for n in members[signs == sign]]) for sign in (1, -1))
        (notes if has_prior[members].all() else messages).append(
            "not identified: the targets cannot tell apart "
            f"{join_series([labels[n] for n in members])}. Raising "
            f"{up}{f' and lowering {down}' if down else ' together'} fits about as well"
            + _FLOWS
            * (of_prevalence and not down)
        )
    se = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(se, se)
    pairs = np.argwhere(np.triu(np.abs(correlation) > _CORRELATED, 1) & (group[:, None] != group))
    if len(pairs):
        shown = [f"{labels[a]} with {labels[b]} ({correlation[a, b]:.2f})" for a, b in pairs]
        notes.append(f"strongly correlated, so use them only together: {join_series(shown, 4)}")
    return messages, notes


def _list_summaries(space: Space, basin: Basin, is_idle: Mask) -> tuple[list[str], Floats, Mask]:
    """Each value, or level of a curve: its row of the factor in units of its prior spread."""
    labels, roots, has_prior = [], [], []
    spread = np.where(space.is_bounded, space.unit, CURVE_SPREAD)
    spread = np.minimum(
        spread, space.prior_sd / np.maximum(space.compute_slope(basin.point), 1e-300)
    )
    for quantity in space.quantities:
        names = quantity.series or quantity.labels
        numbers = np.arange(len(space.labels))[space.places[quantity.name]].reshape(len(names), -1)
        for name, members in zip(names, numbers, strict=True):
            if not (is_idle | basin.at_bound)[members].any():
                labels.append(name)
                roots.append(basin.factor[members].mean(axis=0) / spread[members].mean())
                has_prior.append(np.isfinite(space.prior_sd[members[0]]))
    return labels, np.reshape(roots, (-1, len(space.labels))), np.array(has_prior, bool)


def count_freedom_left(objective: Loss, basin: Basin) -> float:
    """The observations, less the free values that the targets settle."""
    space, precision = objective.space, objective.space.values.precision
    # The share of a value's variance that is left is the share that its prior or its bounds settle.
    kept = np.minimum(basin.se / np.minimum(space.prior_sd, space.unit), 1) ** 2
    by_priors = np.sum(basin.factor * (precision @ basin.factor)) + kept @ ~precision.any(axis=0)
    return max(0.0, float(objective.likelihood.freedom - len(basin.point) + by_priors))


def warn_of_lack_of_fit(objective: Loss, basin: Basin) -> Iterator[str]:
    deviance, freedom = (
        2 * basin.negative_log_likelihood,
        max(1.0, count_freedom_left(objective, basin)),
    )
    if chdtrc(freedom, deviance) < 1e-3:
        yield (
            f"the model misses the targets by more than their sampling error (deviance "
            f"{deviance:,.1f} on {freedom:,.0f} degrees of freedom), so the intervals are too "
            f"narrow. See the residuals. If they show no pattern, a design effect "
            f"{deviance / freedom:,.2f} times as large allows for it"
        )


def warn_of_sampling(space: Space, posterior: "Posterior") -> Iterator[str]:
    if (worst := posterior.r_hat.max()) > MOST_R_HAT:
        yield (
            f"the posterior's chains did not converge: R-hat is {worst:.2f} for "
            f"{space.labels[posterior.r_hat.argmax()]}, and should be below {MOST_R_HAT}. They "
            "may be held at separate optima. Rule one out, or take more --samples"
        )
    elif (fewest := posterior.ess.min()) < FEWEST_EFFECTIVE:
        yield (
            f"the effective sample size is only {fewest:.0f} for "
            f"{space.labels[posterior.ess.argmin()]}. Take more --samples"
        )
    if posterior.divergences > len(posterior.points) / 100:
        yield (
            f"{posterior.divergences:,} of {len(posterior.points):,} samples diverged or met an "
            "invalid probability, so the posterior's tails may be missing"
        )

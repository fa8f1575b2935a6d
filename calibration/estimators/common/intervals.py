"""How sure an estimate is."""

import numpy as np
from scipy.special import expit, logit

from jaxsim.toolkit import Z95, Floats


def spread(point: Floats, resampled: Floats) -> dict[str, Floats]:
    """Standard errors and 95% intervals, which are empty without resamples."""
    if not len(resampled):
        return dict.fromkeys(("se", "lower", "upper"), np.full_like(point, np.nan))
    lower, upper = np.percentile(resampled, [2.5, 97.5], axis=0)
    return {"se": resampled.std(axis=0, ddof=1), "lower": lower, "upper": upper}


def compute_dirichlet_counts(p: Floats, se: Floats, otherwise: Floats) -> Floats:
    """Those whose variances sum to the row's. A row without spread has the size `otherwise`."""
    variance = (se**2).sum(axis=-1, keepdims=True)
    size = np.broadcast_to(otherwise + 1.0, variance.shape).copy()
    np.divide((p * (1 - p)).sum(axis=-1, keepdims=True), variance, size, where=variance > 1e-20)
    return p * np.maximum(size - 1, 1)


def compute_effective_size(total: Floats, squares: Floats) -> Floats:
    """Kish's effective sample size, from the sums of the weights and of their squares."""
    return np.divide(total**2, squares, out=np.zeros(np.shape(total)), where=squares > 0)


def compute_share_interval(share: Floats, se: Floats) -> dict[str, Floats]:
    """A 95% interval that is symmetric in the log odds, so that it stays within 0 and 1."""
    inside = np.clip(share, 1e-15, 1 - 1e-15)
    reach = Z95 * se / (inside * (1 - inside))
    lower, upper = expit(logit(inside) - reach), expit(logit(inside) + reach)
    return {"lower": np.where(se > 0, lower, share), "upper": np.where(se > 0, upper, share)}

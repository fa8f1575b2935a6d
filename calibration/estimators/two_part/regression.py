"""The two-part regression: whether an amount is above 0, and its size when it is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from calibration.estimators.common import regression
from jaxsim.toolkit import Floats, Integers


@dataclass(frozen=True, eq=False)
class TwoParts:
    coefficients: Floats  # [part, term]: the logistic part, then the gamma part
    covariance: Floats  # of both parts together

    def compute_margin(self, design: Floats, share: Floats) -> tuple[float, float, Floats]:
        """Over rows with these shares: the mean, the chance of any amount, the mean's gradient."""
        logistic, gamma = self.coefficients @ design.T
        chance = expit(logistic)
        mean = share * chance * np.exp(gamma)
        return mean.sum(), share @ chance, np.append((mean * (1 - chance)) @ design, mean @ design)


def fit_two_parts(design: Floats, amount: Floats, weight: Floats, cluster: Integers) -> TwoParts:
    """The first term is the intercept. The covariance is the sandwich estimate, by `cluster`."""
    # Fitted on standardised terms, which keeps the equations well conditioned.
    rescale = np.diag(1 / np.append(1, design[:, 1:].std(axis=0)))
    rescale[0, 1:] = -design[:, 1:].mean(axis=0) * rescale.diagonal()[1:]
    terms, any_ = design @ rescale, amount > 0
    logistic = regression.fit_multinomial(terms, np.column_stack([~any_, any_]) * weight[:, None])[
        :, 0
    ]
    gamma = regression.fit_gamma(terms[any_], amount[any_], weight[any_])
    chance, ratio = expit(terms @ logistic), amount * np.exp(-terms @ gamma)
    influences = []
    for residual, curvature in ((any_ - chance, chance * (1 - chance)), (ratio - any_, ratio)):
        scores = np.array([np.bincount(cluster, weight * residual * term) for term in terms.T])
        information = (terms.T * (weight * curvature)) @ terms
        influences.append(rescale @ np.linalg.pinv(information, hermitian=True) @ scores)
    influence = np.vstack(influences)
    return TwoParts(np.array([logistic, gamma]) @ rescale.T, influence @ influence.T)

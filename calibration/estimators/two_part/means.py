"""The regressions of one stratum, and its means by state and age with their errors."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import models
from calibration.estimators.common.records import assign_classes
from calibration.estimators.two_part.regression import TwoParts, fit_two_parts
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers


@dataclass(frozen=True, eq=False)
class RegressionTerms:
    """The terms in age and state, for which the means are worked out."""

    states: list[str]
    edges: list[float]  # of the rows of the result
    degree: int | None  # None: a term for each band of age

    @property
    def ages(self) -> list[str]:
        return [models.format_age_label(*band) for band in pairwise(self.edges)]

    def build_design(self, age: Floats, state: Integers) -> dict[str, Any]:
        terms = {"intercept": np.ones(len(age))}
        if self.degree is None:
            band = assign_classes(age, self.edges) - 1
            terms |= {f"age = {name}": band == n for n, name in enumerate(self.ages) if n}
        for power in range(1, (self.degree or 0) + 1):
            terms["age" + f"^{power}" * (power > 1)] = age**power
        return terms | {f"state = {name}": state == n for n, name in enumerate(self.states) if n}


@dataclass(frozen=True, eq=False)
class FittedMeans:
    terms: list[str]
    fit: TwoParts
    mean: Floats  # [state, age]
    chance: Floats
    loadings: Floats  # [state, age, factor]: of the log of the mean, on independent normal errors


def fit_stratum(
    records: pd.DataFrame, others: pd.DataFrame, terms: RegressionTerms, notes: list[str]
) -> FittedMeans:
    columns = terms.build_design(records["age"].to_numpy(), records["state"].to_numpy())
    names = [*columns, *others.columns]
    design = np.column_stack([*columns.values(), others.to_numpy(float)])
    amount, weight = records["amount"].to_numpy(), records["weight"].to_numpy()
    _refuse_unidentified(design[amount > 0], names)
    fit = fit_two_parts(design, amount, weight / weight.mean(), pd.factorize(records["cluster"])[0])
    if np.abs(design @ fit.coefficients[0]).max() > 20:
        notes.append(
            "some group has no zero amounts. Its chance of an amount is 1, and the logistic "
            "coefficients behind that have no finite estimate"
        )
    # Records with the same covariates have the same predictions.
    kind = (
        others.groupby(list(others.columns)).ngroup() if others.shape[1] else 0 * records["state"]
    )
    rows, share = design[np.unique(kind, return_index=True)[1]], np.bincount(kind, weight)
    state, age = np.indices((len(terms.states), len(terms.ages))).reshape(2, -1)
    margins = []
    for cell in np.column_stack([*terms.build_design(np.array(terms.edges)[age], state).values()]):
        rows[:, : len(cell)] = cell
        margins.append(fit.compute_margin(rows, share / share.sum()))
    mean, chance, gradient = (np.array(part) for part in zip(*margins, strict=True))
    scale = np.sqrt(fit.covariance.diagonal()) + 1e-300
    variance, axes = np.linalg.eigh(fit.covariance / scale / scale[:, None])
    loadings = (gradient * scale / mean[:, None]) @ (axes * np.sqrt(np.maximum(variance, 0)))
    shape = (len(terms.states), len(terms.ages))
    return FittedMeans(
        names, fit, mean.reshape(shape), chance.reshape(shape), loadings.reshape(*shape, -1)
    )


def _refuse_unidentified(design: Floats, names: list[str]) -> None:
    if len(design) <= len(names):
        raise ModelError(
            f"{len(design)} records have an amount above 0: too few for {len(names)} terms"
        )
    unexplained = np.abs(np.diagonal(np.linalg.qr(design, mode="r")))
    for term in np.flatnonzero(unexplained <= 1e-9 * np.linalg.norm(design, axis=0))[:1]:
        raise ModelError(
            f"'{names[term]}' cannot be estimated: among the records with an amount above 0, some "
            "level is lacking, or this term follows from the others"
        )

"""The result of a calibration."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from calibration.fitting.draft import Draft
from calibration.result import Reported
from jaxsim import Model
from jaxsim.toolkit.data import output


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Reported):
    """Its tables are as `docs/calibration.md` describes them. One that does not apply is None."""

    model: Model  # with the fitted values and their joint uncertainty
    converged: bool
    log_likelihood: float
    estimates: pd.DataFrame
    covariance: pd.DataFrame
    curve_estimates: pd.DataFrame | None
    fit: pd.DataFrame
    optima: pd.DataFrame
    holdout: pd.DataFrame | None
    posterior: pd.DataFrame | None
    _draft: Draft

    def _list_model_writers(self, taken: Collection[str]) -> Mapping[str, output.Writer]:
        return self._draft.list_writers(taken)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<Fit of {self.model.name!r}: {len(self.estimates)} free values, {state}>"

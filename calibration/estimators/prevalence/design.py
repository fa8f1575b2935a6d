"""Shares with standard errors that follow a survey's design.

They are by Taylor linearisation, with clusters drawn with replacement within each stratum and year.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.estimators.common import intervals
from calibration.estimators.common.records import MISSING, Records
from jaxsim import ModelError
from jaxsim.toolkit import Floats, key_path, locate_errors
from jaxsim.toolkit.formulas import Compiler, EvaluationContext, Scope


def read_design(
    records: Records, weights: Floats, year: str | None, stratum: str | None, cluster: str | None
) -> pd.DataFrame:
    """Each record's `weight`, `year`, `stratum` and `cluster`. Without clusters it is its own."""
    years = 0 if year is None else _read_years(records, year)
    design = pd.DataFrame({"weight": weights, "year": years, "stratum": 0})
    design["cluster"] = design.index
    for name, column in (("stratum", stratum), ("cluster", cluster)):
        if column:
            design[name] = codes = records.read_levels(column, exact=True)[0]
            records.refuse((codes == MISSING) & (weights > 0), column, f"names no {name}")
    return design.assign(stratum=design.groupby(["year", "stratum"]).ngroup())


def _read_years(records: Records, source: str) -> Floats:
    """A column, a number or a formula of columns, such as `cycle_start + 1`."""
    if records.has(source) and not set(source) & set("+-*/"):
        years = records.read_numbers(source)
    else:
        with locate_errors(records.origin):
            scope = Scope(dict.fromkeys(records.sheets[0].columns), {}, {}, {})
            formula = scope.formula(source, key_path("year"))
        columns = {name: records.read_numbers(name)[None, :, None] for name in formula.uses}
        evaluated = EvaluationContext(Compiler(scope), columns).evaluate(formula.tree)
        years = np.broadcast_to(np.ravel(np.asarray(evaluated)), len(records))
        source = min(columns, default="year")
    for row in np.flatnonzero(~np.isfinite(years))[:1].tolist():
        raise ModelError(f"{records.place(row, source)}: this record has no year")
    return years


def estimate_shares(
    people: pd.DataFrame, keys: list[str], states: Sequence[str], messages: list[str]
) -> pd.DataFrame:
    """`people` has the design, the `keys` of each sample, `state`, and whether a record `counts`.

    Even those that do not count tell which clusters there are.
    """
    clusters = people[people["weight"] > 0].groupby("stratum")["cluster"].nunique()
    if clusters.sum() < 2:
        raise ModelError("a standard error needs at least two clusters or records")
    if lonely := int(clusters.eq(1).sum()):
        messages.append(
            f"{lonely} strata of the design have a single cluster. Each is compared with the mean "
            "of all, which overstates the standard errors a little"
        )
    parts = []
    for levels, members in people[people["counts"]].groupby(keys):
        weight = members["weight"].to_numpy()
        is_in = members["state"].to_numpy()[:, None] == np.arange(len(states))
        sums = weight @ is_in
        share = sums / sums.sum()
        pulls = pd.DataFrame(weight[:, None] / sums.sum() * (is_in - share), members.index)
        se = np.sqrt(
            _estimate_variance(
                pulls.groupby([members["stratum"], members["cluster"]]).sum(), clusters
            )
        )
        row = {
            "state": states,
            "value": share,
            "se": se,
            **intervals.compute_share_interval(share, se),
        }
        parts.append(
            pd.DataFrame({**dict(zip(keys, levels, strict=True)), **row, "n": len(members)})
        )
    return pd.concat(parts, ignore_index=True)


def _estimate_variance(totals: pd.DataFrame, clusters: "pd.Series[int]") -> Floats:
    """`totals` lacks the clusters with nobody in the sample, whose total is 0."""
    sums, squares = (sums.groupby(level="stratum").sum() for sums in (totals, totals**2))
    count = clusters.loc[sums.index].to_numpy()[:, None]
    within = (squares - sums**2 / count).to_numpy() * count / np.maximum(count - 1, 1)
    return np.maximum(np.where(count > 1, within, squares).sum(axis=0), 0.0)

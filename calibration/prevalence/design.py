"""Shares with standard errors that follow a survey's design.

They are by Taylor linearisation, with clusters drawn with replacement within each stratum and year.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calibration.estimation import intervals
from calibration.estimation.records import MISSING, Records
from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, located
from jaxsim.formula.compiler import Compiler, Place
from jaxsim.formula.scope import Scope


def design_of(
    records: Records, weights: Floats, year: str | None, stratum: str | None, cluster: str | None
) -> pd.DataFrame:
    """Each record's `weight`, `year`, `stratum` and `cluster`. Without clusters it is its own."""
    years = 0 if year is None else _years(records, year)
    design = pd.DataFrame({"weight": weights, "year": years, "stratum": 0})
    design["cluster"] = design.index
    for name, column in (("stratum", stratum), ("cluster", cluster)):
        if column:
            design[name] = codes = records.levels(column, exact=True)[0]
            records.refuse((codes == MISSING) & (weights > 0), column, f"names no {name}")
    return design.assign(stratum=design.groupby(["year", "stratum"]).ngroup())


def _years(records: Records, source: str) -> Floats:
    """A column, a number or a formula of columns, such as `cycle_start + 1`."""
    if records.has(source) and not set(source) & set("+-*/"):
        years = records.numbers(source)
    else:
        with located(records.origin):
            scope = Scope(dict.fromkeys(records.sheets[0].columns), {}, {}, {})
            formula = scope.formula(source, "year")
        columns = {name: records.numbers(name)[None, :, None] for name in formula.uses}
        found = Place(Compiler(scope), columns).evaluate(formula.tree)
        years = np.broadcast_to(np.ravel(np.asarray(found)), len(records))
        source = min(columns, default="year")
    for row in np.flatnonzero(~np.isfinite(years))[:1].tolist():
        raise ModelError(f"{records.place(row, source)}: this record has no year")
    return years


def shares(
    people: pd.DataFrame, keys: list[str], states: Sequence[str], doubts: list[str]
) -> pd.DataFrame:
    """`people` has the design, the `keys` of each sample, `state`, and whether a record `counts`.

    Even those that do not count tell which clusters there are.
    """
    clusters = people[people["weight"] > 0].groupby("stratum")["cluster"].nunique()
    if clusters.sum() < 2:
        raise ModelError("a standard error needs at least two clusters or records")
    if lonely := int(clusters.eq(1).sum()):
        doubts.append(
            f"{lonely} strata of the design have a single cluster. Each is compared with the mean "
            "of all, which overstates the standard errors a little"
        )
    parts = []
    for levels, own in people[people["counts"]].groupby(keys):
        weight = own["weight"].to_numpy()
        is_in = own["state"].to_numpy()[:, None] == np.arange(len(states))
        sums = weight @ is_in
        share = sums / sums.sum()
        pulls = pd.DataFrame(weight[:, None] / sums.sum() * (is_in - share), own.index)
        se = np.sqrt(_variance(pulls.groupby([own["stratum"], own["cluster"]]).sum(), clusters))
        found = {"state": states, "value": share, "se": se, **intervals.of_share(share, se)}
        parts.append(pd.DataFrame({**dict(zip(keys, levels, strict=True)), **found, "n": len(own)}))
    return pd.concat(parts, ignore_index=True)


def _variance(totals: pd.DataFrame, clusters: "pd.Series[int]") -> Floats:
    """`totals` lacks the clusters with nobody in the sample, whose total is 0."""
    sums, squares = (own.groupby(level="stratum").sum() for own in (totals, totals**2))
    count = clusters.loc[sums.index].to_numpy()[:, None]
    within = (squares - sums**2 / count).to_numpy() * count / np.maximum(count - 1, 1)
    return np.maximum(np.where(count > 1, within, squares).sum(axis=0), 0.0)

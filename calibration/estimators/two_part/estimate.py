"""Costs and utilities by age, stratum and state, from a two-part model.

A logistic regression gives the chance of any cost, and a gamma regression with a log link its
size. For a utility u, the same two parts describe the shortfall 1 - u.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.estimators.common import intervals, models, options
from calibration.estimators.common.records import (
    MISSING,
    Data,
    Records,
    assign_classes,
    read_records,
    require_remaining,
)
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.strata import Strata
from calibration.estimators.common.unused import note_idle_options, report_unread_columns
from calibration.estimators.two_part.means import FittedMeans, RegressionTerms, fit_stratum
from calibration.figures import label_series, plot_lines_and_points
from jaxsim.toolkit import Z95, Floats, limits, locate_errors

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

MOST_TERMS = 100
_FEWEST_SHOWN = 5  # records behind a point of the figure


def estimate_two_part(
    data: Data,
    *,
    value: str,
    kind: str = "cost",
    state: str = "state",
    cuts: Sequence[float] | None = None,
    states: Sequence[str] | None = None,
    by: Sequence[str] | None = None,
    weight: str | None = None,
    cluster: str | None = None,
    covariates: Sequence[str] = (),
    factors: Sequence[str] = (),
    degree: int = 1,
    age_bands: Sequence[float] | None = None,
    ages: Sequence[float] | None = None,
) -> Estimate:
    """Estimate the mean of a cost or a utility by stratum, state and age, in a two-part model.

    Args:
        data: The records: a path, a DataFrame, a dict with `file` and the keys that read it, or a
            list of those.
        value: The column of costs or utilities.
        kind: "cost", or "utility", whose shortfall from 1 is modelled.
        state: The column from which the state comes.
        cuts: The values that divide it into states. Without them the column holds the state.
        states: The names of the states, in order.
        by: The columns of the strata. Default: `sex`, if there is one. Each has regressions of its
            own.
        weight: The column of survey weights. Default: `weight`, if there is one.
        cluster: The column of clusters. Default: `id`, if there is one.
        covariates: Columns of numbers, over which the means are averaged.
        factors: Columns of levels, likewise.
        degree: Of the polynomial in age.
        age_bands: The edges of age bands, in place of the polynomial.
        ages: The youngest and the oldest age that is kept.

    Returns:
        An Estimate with `means` and `coefficients`, and a model.

    Raises:
        ModelError: The data or an option is invalid. The message names the file and the row.

    Example:
        >>> costs = {"state": ["Well"] * 4 + ["Ill"] * 4, "cost": [0, 0, 10, 30, 0, 40, 50, 70]}
        >>> data = pd.DataFrame({**costs, "age": 50})
        >>> means = calibration.estimate_two_part(data, value="cost", degree=0).means
        >>> dict(zip(means.state, means.value.round(4)))
        {'Well': 10.0, 'Ill': 40.0}
    """
    given = dict(locals())
    options.require_one_of("kind", kind, ("cost", "utility"))
    degree, (youngest, oldest) = (
        options.require_whole("degree", degree, 0, 3),
        options.require_span("ages", ages),
    )
    edges = None if age_bands is None else options.require_rising("age_bands", age_bands, least=2)
    covariates, factors = map(options.require_listed_once, (covariates, factors))
    records = read_records(data, [value, "age", state])
    is_utility, amount = kind == "utility", records.read_numbers(value)
    if is_utility:
        records.refuse(amount > 1, value, "is more than 1, and a utility cannot be")
    else:
        records.refuse(amount < 0, value, "is negative. For utilities, give --kind utility")
    own_state, names = records.read_states(state, cuts, states, MOST_TERMS)
    (stratum, strata), notes = records.read_strata(by), list[str]()
    table = pd.DataFrame({"stratum": stratum, "state": own_state, "age": records.read_ages()})
    table["amount"] = 1 - amount if is_utility else amount
    table["weight"] = records.read_survey_weights(
        weight, [value, state, *covariates, *factors], notes
    )
    cluster = records.read_optional(cluster, "id")
    table["cluster"] = (
        records.read_levels(cluster, exact=True)[0] if cluster else np.arange(len(table))
    )
    others = _read_other_terms(records, covariates, factors)

    complete = (
        table.notna().all(axis=1) & (table != MISSING).all(axis=1) & others.notna().all(axis=1)
    )
    inside = (table["age"] >= youngest) & (table["age"] < oldest + 1)
    inside &= table["age"].between(edges[0], edges[-1], "left") if edges else True
    with locate_errors(records.origin):
        reasons = {"lack a value or a weight": ~complete, "are of other ages": ~inside}
        table = table[require_remaining(reasons, notes)]
        model = models.ModelFile(f"Mean {kind} from a two-part model", names, strata)
        whole_ages = list(map(float, range(int(table["age"].min()), int(table["age"].max()) + 2)))
        terms = RegressionTerms(names, edges or whole_ages, None if edges else degree)
        fits = []
        for number in range(len(strata)):
            in_stratum = table[table["stratum"] == number]
            with locate_errors(f"the regression{strata.index_rows(number)}"):
                fits.append(fit_stratum(in_stratum, others.loc[in_stratum.index], terms, notes))
    warnings = report_unread_columns(records, notes)
    if (empty := (inside & np.isnan(amount)).sum()) and table["amount"].all() and not is_utility:
        warnings.append(
            f"{empty:,} records have no '{value}' and are left out, and none has a cost of 0. If "
            "an empty cell means no cost, the means are too high: write 0"
        )
    if edges:
        notes += note_idle_options(estimate_two_part, given, ["degree"], "with --age-bands")
    tables = _build_tables(fits, strata, terms, is_utility)
    tables |= _complete_model(
        model, table, terms, np.array([means.loadings for means in fits]), kind
    )
    return Estimate(
        **record_provenance(given, records.sheets, notes),
        warnings=tuple(f"{records.origin}: {warning}" for warning in warnings),
        _tables_by_name=tables,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"From {len(table):,} records.",
        _shown={"Coefficients": tables["coefficients"]},
        _plots=lambda: [_plot(tables["means"], table, strata, terms, kind)],
    )


def _read_other_terms(
    records: Records, covariates: Sequence[str], factors: Sequence[str]
) -> pd.DataFrame:
    terms: dict[str, Any] = {name: records.read_numbers(name) for name in covariates}
    for name in factors:
        codes, levels = records.read_levels(name)
        limits.refuse_above(MOST_TERMS, len(terms) + len(levels), "terms in a regression")
        for code, level in enumerate(levels[1:], start=1):
            terms[f"{name} = {level}"] = np.where(codes == MISSING, np.nan, codes == code)
    return pd.DataFrame(terms, index=range(len(records)))


def _build_tables(
    fits: list[FittedMeans], strata: Strata, terms: RegressionTerms, is_utility: bool
) -> dict[str, pd.DataFrame]:
    mean, chance = (
        np.array([means.mean for means in fits]),
        np.array([means.chance for means in fits]),
    )
    relative = np.array([np.linalg.norm(means.loadings, axis=-1) for means in fits])
    low, high = mean * np.exp(-Z95 * relative), mean * np.exp(Z95 * relative)
    columns = {"value": mean, "se": mean * relative, "lower": low, "upper": high}
    if is_utility:
        columns |= {"value": 1 - mean, "lower": 1 - high, "upper": 1 - low, "shortfall": mean}
    value = np.array([means.fit.coefficients for means in fits])
    se = np.sqrt([means.fit.covariance.diagonal() for means in fits]).reshape(value.shape)
    parts = {"part": ["logistic", "gamma"], "term": fits[0].terms}
    return {
        "means": strata.build_table(
            {"state": terms.states, "age": terms.ages}, **columns, p_any=chance
        ),
        "coefficients": strata.build_table(
            parts, value=value, se=se, lower=value - Z95 * se, upper=value + Z95 * se
        ),
    }


def _complete_model(
    model: models.ModelFile,
    table: pd.DataFrame,
    terms: RegressionTerms,
    loadings: Floats,
    kind: str,
) -> dict[str, pd.DataFrame]:
    """People keep their state. Draws move all the means of a stratum as its coefficients would."""
    strata, factors = model.strata, range(1, loadings.shape[-1] + 1)
    model.add_cohort(terms.edges[0], terms.edges[-1], 1)
    model["time"]["count"] = "start"
    # A state's value is read in the last row too, which lies past the last age.
    model.add_table("means", "means", ["state", "age"], extend=True)
    model.add_table("loadings", "loadings", ["state", "age"], extend=True)
    model.add_table(
        "score", "scores", ["factor"], uncertain=[{"column": "z", "dist": "normal", "se": 1}]
    )
    error = " + ".join(f"loadings.f{k} * score.z(factor = {k})" for k in factors)
    model["formulas"]["error"] = f"exp({error})"
    outcome = {
        "cost": ("cost", "means.value * error"),
        "utility": ("qaly", "1 - means.shortfall * error"),
    }
    name, formula = outcome[kind]
    model["outcomes"][name] = {"state": {"*": formula}}
    sums, squares = np.zeros((2, len(strata), len(terms.states)))
    np.add.at(sums, (table["stratum"], table["state"]), table["weight"])
    np.add.at(squares, (table["stratum"], table["state"]), table["weight"] ** 2)
    size = intervals.compute_effective_size(sums.sum(axis=1), squares.sum(axis=1))
    columns = {f"f{k}": loadings[..., k - 1] for k in factors}
    return {
        "start": model.start_from(sums / sums.sum(axis=1, keepdims=True), size),
        "loadings": strata.build_table({"state": terms.states, "age": terms.ages}, **columns),
        "scores": strata.build_table({"factor": factors}, z=0.0),
    }


def _plot(
    means: pd.DataFrame, table: pd.DataFrame, strata: Strata, terms: RegressionTerms, kind: str
) -> "Plot":
    edges = np.array(terms.edges)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    lines = means.assign(panel=label_series(means, list(strata.levels)), series=means["state"])
    lines = lines.assign(x=np.resize(middles, len(means)), y=means["value"])
    band = (
        assign_classes(table["age"].to_numpy(), edges.tolist())
        if terms.degree is None
        else table["age"] // 5
    )
    weighted = (
        table[["age", "amount"]].mul(table["weight"], axis=0).assign(weight=table["weight"], n=1)
    )
    sums = weighted.groupby(
        [table["stratum"], table["state"], pd.Series(band, table.index, name="band")]
    ).sum()
    sums = sums[sums["n"] >= _FEWEST_SHOWN].reset_index()
    mean = sums["amount"] / sums["weight"]
    points = {
        "panel": np.array(strata.labels)[sums["stratum"]],
        "series": np.array(terms.states)[sums["state"]],
        "x": sums["age"] / sums["weight"],
        "y": 1 - mean if kind == "utility" else mean,
    }
    caption = "Lines are the fitted means, with 95% intervals. Points are observed means."
    axes = "Age", f"Mean {kind}"
    return plot_lines_and_points(
        "fit", caption, lines, pd.DataFrame(points), axes=axes, percent=False
    )

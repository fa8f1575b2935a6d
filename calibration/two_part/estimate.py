"""Costs and utilities by age, stratum and state, from a two-part model.

A logistic regression gives the chance of any cost, and a gamma regression with a log link its
size. For a utility u, the same two parts describe the shortfall 1 - u.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.estimation import intervals, models, options
from calibration.estimation.records import MISSING, Data, Records, classes, read_records, remaining
from calibration.estimation.result import Estimate, provenance
from calibration.estimation.strata import Strata
from calibration.estimation.unused import note_idle_options, report_unread_columns
from calibration.figures import labelled, lines_and_points
from calibration.two_part.means import Found, Terms, fit_stratum
from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.errors import located
from jaxsim.model.distributions import Z95

if TYPE_CHECKING:
    from jaxsim.report.page import Plot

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
    """The mean of a cost or a utility, with its standard error, by stratum, state and age.

        estimate_two_part("costs.csv", value="cost", state="bmi", cuts=[25, 30]).means

    Each stratum has regressions of its own. Means are averaged over its `covariates` (numbers)
    and `factors` (levels). Each option is that of `jaxsim estimate two-part`, and
    `docs/estimation.md` describes them.
    """
    given = dict(locals())
    options.one_of("kind", kind, ("cost", "utility"))
    degree, (youngest, oldest) = options.whole("degree", degree, 0, 3), options.span("ages", ages)
    edges = None if age_bands is None else options.rising("age_bands", age_bands, least=2)
    covariates, factors = map(options.listed_once, (covariates, factors))
    records = read_records(data, [value, "age", state])
    is_utility, amount = kind == "utility", records.numbers(value)
    if is_utility:
        records.refuse(amount > 1, value, "is more than 1, and a utility cannot be")
    else:
        records.refuse(amount < 0, value, "is negative. For utilities, give --kind utility")
    own_state, names = records.states(state, cuts, states, MOST_TERMS)
    (stratum, strata), notes = records.strata(by), list[str]()
    table = pd.DataFrame({"stratum": stratum, "state": own_state, "age": records.ages()})
    table["amount"] = 1 - amount if is_utility else amount
    table["weight"] = records.survey_weights(weight, [value, state, *covariates, *factors], notes)
    cluster = records.optional(cluster, "id")
    table["cluster"] = records.levels(cluster, exact=True)[0] if cluster else np.arange(len(table))
    others = _other_terms(records, covariates, factors)

    complete = (
        table.notna().all(axis=1) & (table != MISSING).all(axis=1) & others.notna().all(axis=1)
    )
    inside = (table["age"] >= youngest) & (table["age"] < oldest + 1)
    inside &= table["age"].between(edges[0], edges[-1], "left") if edges else True
    with located(records.origin):
        reasons = {"lack a value or a weight": ~complete, "are of other ages": ~inside}
        table = table[remaining(reasons, notes)]
        model = models.ModelFile(f"Mean {kind} from a two-part model", names, strata)
        whole_ages = list(map(float, range(int(table["age"].min()), int(table["age"].max()) + 2)))
        terms = Terms(names, edges or whole_ages, None if edges else degree)
        found = []
        for number in range(len(strata)):
            own = table[table["stratum"] == number]
            with located(f"the regression{strata.of(number)}"):
                found.append(fit_stratum(own, others.loc[own.index], terms, notes))
    warnings = report_unread_columns(records, notes)
    if (empty := (inside & np.isnan(amount)).sum()) and table["amount"].all() and not is_utility:
        warnings.append(
            f"{empty:,} records have no '{value}' and are left out, and none has a cost of 0. If "
            "an empty cell means no cost, the means are too high: write 0"
        )
    if edges:
        notes += note_idle_options(estimate_two_part, given, ["degree"], "with --age-bands")
    tables = _tables(found, strata, terms, is_utility)
    tables |= _complete_model(model, table, terms, np.array([own.loadings for own in found]), kind)
    return Estimate(
        **provenance(given, records.sheets, notes),
        warnings=tuple(f"{records.origin}: {warning}" for warning in warnings),
        _found=tables,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"From {len(table):,} records.",
        _shown={"Coefficients": tables["coefficients"]},
        _plots=lambda: [_plot(tables["means"], table, strata, terms, kind)],
    )


def _other_terms(
    records: Records, covariates: Sequence[str], factors: Sequence[str]
) -> pd.DataFrame:
    terms: dict[str, Any] = {name: records.numbers(name) for name in covariates}
    for name in factors:
        codes, levels = records.levels(name)
        limits.refuse_above(MOST_TERMS, len(terms) + len(levels), "terms in a regression")
        for code, level in enumerate(levels[1:], start=1):
            terms[f"{name} = {level}"] = np.where(codes == MISSING, np.nan, codes == code)
    return pd.DataFrame(terms, index=range(len(records)))


def _tables(
    found: list[Found], strata: Strata, terms: Terms, is_utility: bool
) -> dict[str, pd.DataFrame]:
    mean, chance = np.array([own.mean for own in found]), np.array([own.chance for own in found])
    relative = np.array([np.linalg.norm(own.loadings, axis=-1) for own in found])
    low, high = mean * np.exp(-Z95 * relative), mean * np.exp(Z95 * relative)
    columns = {"value": mean, "se": mean * relative, "lower": low, "upper": high}
    if is_utility:
        columns |= {"value": 1 - mean, "lower": 1 - high, "upper": 1 - low, "shortfall": mean}
    value = np.array([own.fit.coefficients for own in found])
    se = np.sqrt([own.fit.covariance.diagonal() for own in found]).reshape(value.shape)
    parts = {"part": ["logistic", "gamma"], "term": found[0].terms}
    return {
        "means": strata.table({"state": terms.states, "age": terms.ages}, **columns, p_any=chance),
        "coefficients": strata.table(
            parts, value=value, se=se, lower=value - Z95 * se, upper=value + Z95 * se
        ),
    }


def _complete_model(
    model: models.ModelFile, table: pd.DataFrame, terms: Terms, loadings: Floats, kind: str
) -> dict[str, pd.DataFrame]:
    """People keep their state. Draws move all the means of a stratum as its coefficients would."""
    strata, factors = model.strata, range(1, loadings.shape[-1] + 1)
    model.cohort(terms.edges[0], terms.edges[-1], 1)
    model["time"]["count"] = "start"
    # A state's value is read in the last row too, which lies past the last age.
    model.table("means", "means", ["state", "age"], extend=True)
    model.table("loadings", "loadings", ["state", "age"], extend=True)
    model.table(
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
    size = intervals.effective_size(sums.sum(axis=1), squares.sum(axis=1))
    columns = {f"f{k}": loadings[..., k - 1] for k in factors}
    return {
        "start": model.start_from(sums / sums.sum(axis=1, keepdims=True), size),
        "loadings": strata.table({"state": terms.states, "age": terms.ages}, **columns),
        "scores": strata.table({"factor": factors}, z=0.0),
    }


def _plot(
    means: pd.DataFrame, table: pd.DataFrame, strata: Strata, terms: Terms, kind: str
) -> "Plot":
    edges = np.array(terms.edges)
    middles = (edges[:-1] + edges[1:] - 1) / 2
    lines = means.assign(panel=labelled(means, list(strata.levels)), series=means["state"])
    lines = lines.assign(x=np.resize(middles, len(means)), y=means["value"])
    band = (
        classes(table["age"].to_numpy(), edges.tolist())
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
    return lines_and_points("fit", caption, lines, pd.DataFrame(points), axes=axes, percent=False)

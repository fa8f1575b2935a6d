"""`estimate_hazard`: reads rates by age, fits each stratum, and writes the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calibration.estimators.common import models, options
from calibration.estimators.common.families import (
    FAMILIES,
    NO_CURVE,
    build_coefficient_columns,
    write_family_switch,
)
from calibration.estimators.common.records import (
    MISSING,
    Data,
    Records,
    read_records,
    require_remaining,
)
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.strata import Strata
from calibration.estimators.common.unused import report_unread_columns
from calibration.estimators.hazard.curves import HazardCurve, rank_curves
from calibration.figures import plot_lines_and_points
from jaxsim import ModelError
from jaxsim.toolkit import Z95, join_names, limits, locate_errors
from jaxsim.toolkit.data import normalise_header

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

CURVES = [name for name, family in FAMILIES.items() if family.hazard]
MOST_CURVES = 1000
_METHODS = {"regression": "regression of their logarithms", "poisson": "Poisson regression"}
_OPEN_BAND = 10  # years that a band such as 85+ is taken to span
_DOUBTFUL = 0.2  # how far the fitted cumulative hazard may be from the observed without a warning
_MEANINGS = {
    "scenario|arm|among|measure|units?|per|year": "One curve runs through all its rows. See --by",
    "population|exposure|pyrs|n|weight": "If it holds the person-years, give --person-years",
}
_RESULTS = (
    "lower",
    "upper",
    "family",
    "a",
    "b",
    "r2",
    "formula",
    "rank",
    "age",
    "observed",
    "predicted",
)


def estimate_hazard(
    data: Data,
    *,
    value: str = "incidence",
    by: Sequence[str] | None = None,
    person_years: str | None = None,
    per: float = 1,
    ages: Sequence[float] | None = None,
    method: str = "regression",
    families: Sequence[str] | None = None,
) -> Estimate:
    """Choose a family of hazard curve and fit it in each stratum, from rates by age.

    Args:
        data: A table with `age` and the rates: a path, a DataFrame, a dict with `file` and the keys
            that read it, or a list of those.
        value: The column of rates.
        by: The columns of the strata. Default: those that hold text.
        person_years: The column of person-years. Default: `person_years`, if there is one.
        per: The person-years for which a rate gives the cases, such as 100,000.
        ages: The youngest and the oldest age to fit.
        method: "regression" of log rates, or "poisson".
        families: The families to try. Default: all whose hazard has a closed form.

    Returns:
        An Estimate with `hazards`, `ranking` and `validation`, and a model.

    Raises:
        ModelError: The data or an option is invalid. The message names the file and the row.

    Example:
        >>> data = pd.DataFrame({"age": ["40-49", "50-59", "60-69"], "incidence": [1.0, 2.0, 4.0]})
        >>> calibration.estimate_hazard(data, per=1000).hazards.family.tolist()
        ['gompertz']
    """
    given = dict(locals())
    options.require_one_of("method", method, list(_METHODS))
    options.require_positive(per=per)
    for name in (families := options.require_listed_once(families or CURVES)):
        options.require_one_of("family", name, CURVES)
    records, notes = read_records(data, ["age", value]), list[str]()
    messages = list[str]()
    table, strata = _read_rates(records, value, by, person_years, per, ages, notes, messages)
    messages += report_unread_columns(records, notes, _MEANINGS)
    fits, ranks, shown = [], [], []
    with locate_errors(records.origin):
        model = models.ModelFile("Incidence from a fitted hazard", ["Free", "Affected"], strata)
        for stratum in range(len(strata)):
            rates, keys = table[table["stratum"] == stratum], strata.build_columns(stratum)
            curves, ratio = [HazardCurve(NO_CURVE, 0.0, 0.0, np.zeros((2, 2)))], np.nan
            if rates.empty:
                raise ModelError(
                    f"there is no rate{strata.index_rows(stratum)}. For no cases, give 0"
                )
            if rates["rate"].any():
                with locate_errors(f"the curve{strata.index_rows(stratum)}"):
                    curves = rank_curves(rates, families, method)
                ranks += [
                    keys | {"family": c.family, "r2": c.r2, "rank": n}
                    for n, c in enumerate(curves, 1)
                ]
                shown.append(_tabulate_fitted(rates, curves[0]))
                ratio = shown[-1]["predicted"] @ rates["years"] / (rates["rate"] @ rates["years"])
            else:
                notes.append(
                    f"there is no case{strata.index_rows(stratum)}, so the hazard is 0 "
                    f"('{NO_CURVE}')"
                )
            best = curves[0]
            numbers = build_coefficient_columns(best.a, best.b, best.covariance)
            quality = {"r2": best.r2, "predicted_to_observed": ratio, "formula": best.formula}
            fits.append({**keys, "family": best.family, **numbers, **quality})
        if not shown:
            raise ModelError(f"every rate in '{value}' is 0")
    hazards, fitted = pd.DataFrame(fits), pd.concat(shown, ignore_index=True)
    if method == "regression" and (zeros := int((fitted["observed"] == 0).sum())):
        messages.append(
            f"{zeros} rates of 0 have no logarithm and are left out, so the hazard is too high "
            "where cases are rare. --method poisson uses them"
        )
    if len(poor := np.flatnonzero((hazards["predicted_to_observed"] - 1).abs() > _DOUBTFUL)):
        where = join_names([f"'{strata.labels[number] or value}'" for number in poor], most=4)
        message = f"summed over age, the curve misses the rates by over {_DOUBTFUL:.0%} for {where}"
        messages.append(f"{message}. Try narrower --ages, or --method poisson")

    model.add_cohort(table["lower"].min(), (table["lower"] + table["years"]).max(), 1)
    model["start"]["Free"] = 1
    model.add_table("curve", "hazards", [], uncertain=[models.COVARIANCE])
    model["formulas"]["hazard"] = write_family_switch(
        "curve", "age", hazards["family"], hazard=True
    )
    model["transitions"]["Free -> Affected"] = write_family_switch(
        "curve", "age", hazards["family"]
    )
    model["outcomes"]["cases"] = {"move": {"Free -> Affected": 1}}
    validation = pd.DataFrame(strata.build_columns(fitted["stratum"]), fitted.index).join(
        fitted[["age", "observed", "predicted", "lower", "upper"]]
    )
    return Estimate(
        **record_provenance(given, records.sheets, notes),
        warnings=tuple(f"{records.origin}: {message}" for message in messages),
        _tables_by_name={
            "hazards": hazards,
            "ranking": pd.DataFrame(ranks),
            "validation": validation,
        },
        _sections=model.sections,
        _title=model["name"],
        _summary=f"Fitted to {len(table):,} rates by {_METHODS[method]}.",
        _shown={"Hazards": hazards.drop(columns=["var_a", "cov_ab", "var_b", "formula"])},
        _plots=lambda: [_plot(fitted, strata)],
    )


def _read_rates(
    records: Records,
    value: str,
    by: Sequence[str] | None,
    person_years: str | None,
    per: float,
    ages: Sequence[float] | None,
    notes: list[str],
    warnings: list[str],
) -> tuple[pd.DataFrame, Strata]:
    """Each rate stands at the middle of its band: that of age 60 at 60.5."""
    sheet, (youngest, oldest) = records.sheets[0], options.require_span("ages", ages)
    if by is None:
        probe = Records(records.parts)
        others = [
            n for n in sheet.columns if n not in ("age", normalise_header(value), "note", "source")
        ]
        by = [n for n in others if n == "sex" or (sheet.holds_text(n) and probe.read_levels(n)[1])]
    stratum, strata = records.read_strata(by)
    for name in strata.levels.keys() & _RESULTS:
        raise ModelError(f"{records.origin}: the stratum '{name}' has the name of a result")
    limits.refuse_above(MOST_CURVES, len(strata), "curves")
    (lower, upper), rate = records.read_bands("age"), records.read_numbers(value) / per
    lower, is_open = np.where(np.isinf(lower), 0, lower), np.isinf(upper)
    upper = np.where(is_open, lower + _OPEN_BAND, upper)
    records.refuse((lower < 0) | (upper > limits.AGE), "age", f"is not within 0 to {limits.AGE}")
    table = pd.DataFrame({"stratum": stratum, "lower": lower, "years": upper - lower, "rate": rate})
    if person_years := records.read_optional(person_years, "person_years"):
        table["exposure"] = records.read_weights(person_years)
    inside = (lower >= youngest) & (lower <= oldest)
    records.refuse(inside & (rate < 0), value, "is negative, and a rate cannot be")
    records.refuse(
        inside & (rate > 2), value, "is over 2 a person-year. For rates per 1000, give --per 1000"
    )
    twice = (
        f"stands twice for one stratum ({join_names(strata.levels) or 'there are none'}). See --by"
    )
    records.refuse(table.duplicated(["stratum", "lower"]).to_numpy(), "age", twice)
    complete = table.notna().all(axis=1) & (stratum != MISSING)
    with locate_errors(records.origin):
        kept = require_remaining({"are of other ages": ~inside, "lack a value": ~complete}, notes)
    if count := (inside & np.isnan(rate)).sum():
        warnings.append(
            f"{count} rates are empty, and are left out. If they stand for no cases or for few, "
            "the hazard is too high"
        )
    if count := (kept & is_open).sum():
        notes.append(f"{count} open bands are taken to span {_OPEN_BAND} years")
    table = table.assign(age=(lower + upper) / 2)[kept].sort_values("age")
    return table, strata


def _tabulate_fitted(rates: pd.DataFrame, curve: HazardCurve) -> pd.DataFrame:
    logarithm, se = curve.log_hazard(rates["age"].to_numpy())
    lower, predicted, upper = np.exp(logarithm + np.outer([-Z95, 0, Z95], se))
    fitted = rates[["stratum", "age"]].assign(family=curve.family, observed=rates["rate"])
    return fitted.assign(predicted=predicted, lower=lower, upper=upper)


def _plot(fitted: pd.DataFrame, strata: Strata) -> "Plot":
    table = fitted.assign(panel=np.array(strata.labels)[fitted["stratum"]], series=fitted["family"])
    return plot_lines_and_points(
        "fit",
        "Lines are the curves, with 95% intervals. Points are the observed rates.",
        table.assign(x=table["age"], y=table["predicted"]),
        table[["panel", "series"]].assign(x=table["age"], y=table["observed"]),
        axes=("Age", "Cases per person-year"),
        percent=False,
    )

"""`estimate_trend`: fits each stratum and age band, projects it, and tests that on the past."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.estimation import intervals, options
from calibration.estimation.result import Estimate, provenance
from calibration.estimation.series import Samples, read_samples
from calibration.figures import labelled, lines_and_points
from calibration.targets.reading import TargetSource
from calibration.trend.curves import Curves, fitted_curves
from calibration.trend.model import percentile_model
from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError, located

if TYPE_CHECKING:
    from jaxsim.report.page import Plot

MOST_STATES, MOST_YEARS = 20, 500
_AXES = {"year": "x", "state": "series"}


def estimate_trend(data: TargetSource, *, until: int, holdout: float | None = None) -> Estimate:
    """Project the prevalences of a targets file to the year `until`, with 95% intervals.

        estimate_trend("bmi.csv", until=2050).prevalence

    A back-test fits again without the surveys from the year `holdout` on (the last quarter of
    them, unless given) and predicts those.
    """
    given = dict(locals())
    samples = read_samples(data, "year")
    table, states, notes = samples.table, samples.states, samples.notes
    year = ((table["year_lower"] + table["year_upper"] - 1) / 2).to_numpy()
    for sample in np.flatnonzero(~np.isfinite(year))[:1].tolist():
        raise ModelError(
            f"{samples.place(sample)}: a trend needs a year, or a closed band of years"
        )
    limits.refuse_above(MOST_STATES, len(states), "states in a trend")
    first, last, surveyed = int(year.min()), int(np.ceil(year.max())), np.unique(year)
    until = options.whole("until", until, last, first + MOST_YEARS)
    years = np.arange(first, until + 1)
    holdout = _first_held_out(samples.targets.origin, surveyed, holdout)
    keys = [*samples.targets.strata, *["age"] * ("age" in samples.targets.clocks)]
    alike = [*samples.targets.strata, "age_lower", "age_upper"]
    number = table.groupby(alike, sort=False, dropna=False).ngroup().to_numpy()
    limits.refuse_above(limits.TABLE_ROWS, (number.max() + 1) * len(years) * len(states), "rows")
    series = [np.flatnonzero(number == own) for own in range(number.max() + 1)]
    sizes = _sizes(samples, series)
    for name in ("survey", "cycle"):
        if mixed := sum(table[name].iloc[rows].nunique() > 1 for rows in series):
            notes.append(f"{mixed} series pool several values of '{name}', with no term for it")

    curves, projections, tests = [], [], []
    for own in series:
        with located(samples.place(own[0])):
            curves.append(fitted_curves(year[own], samples.shares[own], sizes[own], last))
        labels = table.loc[own[0], keys].to_dict()
        share, se = curves[-1].shares(years.astype(float))
        projections.append(
            _long(labels, years, states, value=share, se=se, **intervals.of_share(share, se))
        )
        early, late = own[year[own] < holdout], own[year[own] >= holdout]
        if len(late) and len(set(year[early])) > 1:
            trained = fitted_curves(year[early], samples.shares[early], sizes[early], last)
            share, se = trained.shares(year[late])
            # A survey's result strays from the curve by its own sampling error too.
            se = np.sqrt(se**2 + trained.dispersion * share * (1 - share) / sizes[late, None])
            found = {
                "observed": samples.shares[late],
                "predicted": share,
                **intervals.of_share(share, se),
            }
            unchanged = samples.shares[early[year[early].argmax()]]
            tests.append(_long(labels, year[late], states, **found, unchanged=unchanged))
    if level := sum(own.level for own in curves):
        notes.append(f"{level} curves have people in fewer than two years, and so no slope")

    tables = {"prevalence": pd.concat(projections, ignore_index=True)}
    tables["coefficients"] = _coefficients(
        table.loc[[own[0] for own in series], keys], states, curves
    )
    shown, caption = {}, "Lines are the curves, with 95% intervals. Points are the surveys."
    drawn = [("fit", caption, tables["prevalence"].rename(columns={"value": "predicted"}))]
    if tests:
        tables["validation"] = pd.concat(tests, ignore_index=True)
        tables["errors"] = _errors(tables["validation"])
        shown[f"Back-test on the surveys from {holdout:g} (0.01 is one point)"] = tables["errors"]
        caption = f"Fitted to the surveys before {holdout:g}, with 95% intervals for a survey."
        drawn.append(("validation", caption, tables["validation"]))
    else:
        notes.append("there is no back-test, which needs two years to fit and one to hold out")
    shown[f"Projected for {until}"] = tables["prevalence"][tables["prevalence"]["year"] == until]
    sections, inputs = percentile_model(samples, number, curves, years)
    panels = labelled(table.loc[[series[own][0] for own in number]], keys)
    points = _long({}, year, states, y=samples.shares).rename(columns=_AXES)
    points["panel"] = np.repeat(panels, len(states))
    return Estimate(
        **provenance(given, samples.targets.sources, notes),
        warnings=samples.targets.warnings,
        _found=tables | inputs,
        _sections=sections,
        _title=sections["name"],
        _summary=f"From {len(surveyed)} survey years, {surveyed[0]:g} to {surveyed[-1]:g}.",
        _shown=shown,
        _plots=lambda: [_plot(*own, keys, points) for own in drawn],
    )


def _first_held_out(origin: str, surveyed: Floats, given: float | None) -> float:
    if given is None:
        return float(surveyed[-(len(surveyed) // 4)]) if len(surveyed) > 3 else np.inf
    if (surveyed < given).sum() < 2 or not (surveyed >= given).any():
        raise ModelError(
            f"{origin}: holdout {given:g} must leave two years to fit and one to forecast: it is "
            f"the first year held out, and the surveys run from {surveyed[0]:g} to {surveyed[-1]:g}"
        )
    return given


def _sizes(samples: Samples, series: Sequence[Integers]) -> Floats:
    sizes = samples.sizes.copy()
    for own in series:
        if np.isnan(sizes[own]).all():
            raise ModelError(f"{samples.place(own[0])}: this stratum and age has no 'n' or 'se'")
        sizes[own] = np.nan_to_num(sizes[own], nan=np.nanmedian(sizes[own]))
    if lacking := np.isnan(samples.sizes).sum():
        samples.notes.append(
            f"{lacking} samples have no 'n' or 'se', and take the median of the other years"
        )
    return sizes


def _long(labels: dict[Any, Any], years: Any, states: list[str], **values: Floats) -> pd.DataFrame:
    shape = (len(years), len(states))
    keys = {"year": np.repeat(years, len(states)), "state": np.tile(states, len(years))}
    cells = {name: np.broadcast_to(own, shape).ravel() for name, own in values.items()}
    return pd.DataFrame({**labels, **keys, **cells})


def _coefficients(keys: pd.DataFrame, states: list[str], curves: list[Curves]) -> pd.DataFrame:
    rows = [
        (state, own.origin, *both, *se, own.dispersion)
        for own in curves
        for state, both, se in zip(
            states, own.coefficients, np.sqrt(own.covariance.diagonal()).reshape(-1, 2), strict=True
        )
    ]
    numbers = pd.DataFrame(
        rows, columns=["state", "origin", "a", "b", "se_a", "se_b", "dispersion"]
    )
    return pd.concat(
        [keys.loc[keys.index.repeat(len(states))].reset_index(drop=True), numbers], axis=1
    )


def _errors(tests: pd.DataFrame) -> pd.DataFrame:
    error = tests["predicted"] - tests["observed"]
    columns = {
        "mean_error": error,
        "mean_absolute_error": error.abs(),
        "error_if_unchanged": (tests["unchanged"] - tests["observed"]).abs(),
        "coverage": tests["observed"].between(tests["lower"], tests["upper"]),
    }
    return pd.DataFrame(columns).groupby(tests["state"], sort=False).mean().reset_index()


def _plot(
    name: str, caption: str, table: pd.DataFrame, keys: list[str], points: pd.DataFrame
) -> "Plot":
    lines = table.assign(panel=labelled(table, keys), y=table["predicted"]).rename(columns=_AXES)
    return lines_and_points(name, caption, lines, points, axes=("Year", "Prevalence"))

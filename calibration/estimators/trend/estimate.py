"""`estimate_trend`: fits each stratum and age band, projects it, and tests that on the past."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.estimators.common import intervals, options
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.series import Samples, read_samples
from calibration.estimators.trend.curves import TrendCurves, fit_curves
from calibration.estimators.trend.model import build_percentile_model
from calibration.figures import label_series, plot_lines_and_points
from calibration.targets.reading import TargetSource
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, limits, locate_errors

if TYPE_CHECKING:
    from jaxsim.toolkit.pages import Plot

MOST_STATES, MOST_YEARS = 20, 500
_AXES = {"year": "x", "state": "series"}


def estimate_trend(data: TargetSource, *, until: int, holdout: float | None = None) -> Estimate:
    """Project prevalences to a later year, with 95% intervals.

    Args:
        data: A targets file or DataFrame with `year`, or a dict that declares a published table.
        until: The last year to project.
        holdout: The year from which a back-test predicts the surveys without fitting them. Default:
            the last quarter of them.

    Returns:
        An Estimate with `prevalence` and `coefficients`, and a model.

    Raises:
        ModelError: The data or an option is invalid. The message names the file and the row.

    Example:
        >>> years = {"year": [2000, 2005, 2010], "value": [0.2, 0.25, 0.3]}
        >>> data = pd.DataFrame({**years, "state": "Obese", "n": 1000})
        >>> int(calibration.estimate_trend(data, until=2020).prevalence.year.max())
        2020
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
    until = options.require_whole("until", until, last, first + MOST_YEARS)
    years = np.arange(first, until + 1)
    holdout = _find_first_held_out(samples.targets.origin, surveyed, holdout)
    keys = [*samples.targets.strata, *["age"] * ("age" in samples.targets.clocks)]
    alike = [*samples.targets.strata, "age_lower", "age_upper"]
    number = table.groupby(alike, sort=False, dropna=False).ngroup().to_numpy()
    limits.refuse_above(limits.TABLE_ROWS, (number.max() + 1) * len(years) * len(states), "rows")
    series = [np.flatnonzero(number == position) for position in range(number.max() + 1)]
    sizes = _find_sizes(samples, series)
    for name in ("survey", "cycle"):
        if mixed := sum(table[name].iloc[rows].nunique() > 1 for rows in series):
            notes.append(f"{mixed} series pool several values of '{name}', with no term for it")

    curves, projections, tests = [], [], []
    for rows_of_series in series:
        with locate_errors(samples.place(rows_of_series[0])):
            curves.append(
                fit_curves(
                    year[rows_of_series],
                    samples.shares[rows_of_series],
                    sizes[rows_of_series],
                    last,
                )
            )
        labels = table.loc[rows_of_series[0], keys].to_dict()
        share, se = curves[-1].predict_shares(years.astype(float))
        projections.append(
            _tabulate_shares(
                labels,
                years,
                states,
                value=share,
                se=se,
                **intervals.compute_share_interval(share, se),
            )
        )
        early, late = (
            rows_of_series[year[rows_of_series] < holdout],
            rows_of_series[year[rows_of_series] >= holdout],
        )
        if len(late) and len(set(year[early])) > 1:
            trained = fit_curves(year[early], samples.shares[early], sizes[early], last)
            share, se = trained.predict_shares(year[late])
            # A survey's result strays from the curve by its own sampling error too.
            se = np.sqrt(se**2 + trained.dispersion * share * (1 - share) / sizes[late, None])
            row = {
                "observed": samples.shares[late],
                "predicted": share,
                **intervals.compute_share_interval(share, se),
            }
            unchanged = samples.shares[early[year[early].argmax()]]
            tests.append(_tabulate_shares(labels, year[late], states, **row, unchanged=unchanged))
    if level := sum(curve.level for curve in curves):
        notes.append(f"{level} curves have people in fewer than two years, and so no slope")

    tables = {"prevalence": pd.concat(projections, ignore_index=True)}
    tables["coefficients"] = _tabulate_coefficients(
        table.loc[[rows_of_series[0] for rows_of_series in series], keys], states, curves
    )
    shown, caption = {}, "Lines are the curves, with 95% intervals. Points are the surveys."
    drawn = [("fit", caption, tables["prevalence"].rename(columns={"value": "predicted"}))]
    if tests:
        tables["validation"] = pd.concat(tests, ignore_index=True)
        tables["errors"] = _tabulate_errors(tables["validation"])
        shown[f"Back-test on the surveys from {holdout:g} (0.01 is one point)"] = tables["errors"]
        caption = f"Fitted to the surveys before {holdout:g}, with 95% intervals for a survey."
        drawn.append(("validation", caption, tables["validation"]))
    else:
        notes.append("there is no back-test, which needs two years to fit and one to hold out")
    shown[f"Projected for {until}"] = tables["prevalence"][tables["prevalence"]["year"] == until]
    sections, inputs = build_percentile_model(samples, number, curves, years)
    panels = label_series(table.loc[[series[position][0] for position in number]], keys)
    points = _tabulate_shares({}, year, states, y=samples.shares).rename(columns=_AXES)
    points["panel"] = np.repeat(panels, len(states))
    return Estimate(
        **record_provenance(given, samples.targets.sources, notes),
        warnings=samples.targets.warnings,
        _tables_by_name=tables | inputs,
        _sections=sections,
        _title=sections["name"],
        _summary=f"From {len(surveyed)} survey years, {surveyed[0]:g} to {surveyed[-1]:g}.",
        _shown=shown,
        _plots=lambda: [_plot(*curves_drawn, keys, points) for curves_drawn in drawn],
    )


def _find_first_held_out(origin: str, surveyed: Floats, given: float | None) -> float:
    if given is None:
        return float(surveyed[-(len(surveyed) // 4)]) if len(surveyed) > 3 else np.inf
    if (surveyed < given).sum() < 2 or not (surveyed >= given).any():
        raise ModelError(
            f"{origin}: holdout {given:g} must leave two years to fit and one to forecast: it is "
            f"the first year held out, and the surveys run from {surveyed[0]:g} to {surveyed[-1]:g}"
        )
    return given


def _find_sizes(samples: Samples, series: Sequence[Integers]) -> Floats:
    sizes = samples.sizes.copy()
    for rows_of_series in series:
        if np.isnan(sizes[rows_of_series]).all():
            raise ModelError(
                f"{samples.place(rows_of_series[0])}: this stratum and age has no 'n' or 'se'"
            )
        sizes[rows_of_series] = np.nan_to_num(
            sizes[rows_of_series], nan=np.nanmedian(sizes[rows_of_series])
        )
    if lacking := np.isnan(samples.sizes).sum():
        samples.notes.append(
            f"{lacking} samples have no 'n' or 'se', and take the median of the other years"
        )
    return sizes


def _tabulate_shares(
    labels: dict[Any, Any], years: Any, states: list[str], **values: Floats
) -> pd.DataFrame:
    shape = (len(years), len(states))
    keys = {"year": np.repeat(years, len(states)), "state": np.tile(states, len(years))}
    cells = {name: np.broadcast_to(value, shape).ravel() for name, value in values.items()}
    return pd.DataFrame({**labels, **keys, **cells})


def _tabulate_coefficients(
    keys: pd.DataFrame, states: list[str], curves: list[TrendCurves]
) -> pd.DataFrame:
    rows = [
        (state, curve.origin, *both, *se, curve.dispersion)
        for curve in curves
        for state, both, se in zip(
            states,
            curve.coefficients,
            np.sqrt(curve.covariance.diagonal()).reshape(-1, 2),
            strict=True,
        )
    ]
    numbers = pd.DataFrame(
        rows, columns=["state", "origin", "a", "b", "se_a", "se_b", "dispersion"]
    )
    return pd.concat(
        [keys.loc[keys.index.repeat(len(states))].reset_index(drop=True), numbers], axis=1
    )


def _tabulate_errors(tests: pd.DataFrame) -> pd.DataFrame:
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
    lines = table.assign(panel=label_series(table, keys), y=table["predicted"]).rename(
        columns=_AXES
    )
    return plot_lines_and_points(name, caption, lines, points, axes=("Year", "Prevalence"))

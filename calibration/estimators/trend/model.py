"""A model whose prevalences follow fitted trends, because each person keeps their percentile.

Someone in a state lies within that state's range of percentiles. The share of that range which
falls within another state's range a year later is the probability of moving there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common.models import ModelFile
from calibration.estimators.common.series import Samples
from calibration.estimators.trend.curves import TrendCurves
from jaxsim.toolkit import Integers, limits, locate_errors

_OLDEST = 100  # where an open band ends


def build_percentile_model(
    samples: Samples,
    series: Integers,
    curves: Sequence[TrendCurves],
    years: Integers,
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """`series` gives each sample's place in `curves`."""
    is_part, stratum, strata = samples.list_parts()
    chosen, first = np.unique(series[is_part], return_index=True)
    rows = samples.table[is_part].iloc[first]
    has_ages = bool(rows["age"].ne("").all())
    with locate_errors(samples.targets.origin):
        model = ModelFile("Trends in prevalence", samples.states, strata)
    ranks = range(1, len(samples.states) + 1)
    names = [f"{letter}{rank}" for rank in ranks for letter in "ab"]
    cov = [[f"cov_{min(one, other)}_{max(one, other)}" for other in names] for one in names]
    values = np.array(
        [
            np.append(curves[position].coefficients, curves[position].covariance)
            for position in chosen
        ]
    )
    numbers = dict(zip([*names, *np.ravel(cov).tolist()], values.T, strict=True))
    ages = {"age": rows["age"].to_numpy()} if has_ages else {}
    table = pd.DataFrame({**strata.build_columns(stratum[first]), **ages, **numbers})
    drawn = {"columns": names, "dist": "normal", "cov": cov}
    model.add_table("curve", "curves", list(ages), extend=True, uncertain=[drawn])
    model["tables"]["order"] = {"file": "order.csv", "keys": ["state"]}

    model["time"].update(start_year=int(years[0]), cycles=max(1, len(years) - 1))
    if has_ages:
        youngest, oldest = np.ceil(max(0, rows["age_lower"].min())), rows["age_upper"].max() - 1
        oldest = max(_OLDEST, rows["age_lower"].max()) if np.isinf(oldest) else oldest
        span = [int(youngest), int(min(max(youngest, oldest), limits.AGE - 1))]
        model["population"].update(ages=span, size=1, entrants=1)
    model["formulas"].update(
        _write_formulas(ranks, int(curves[0].origin), "(age = age + 1)" * has_ages)
    )
    model.start("now_top - now_bottom")
    model["transitions"]["* -> *"] = "if(overlap > 0, overlap / (now_top - now_bottom), 0)"
    model.add_years_in(samples.states)
    order = pd.DataFrame({"state": samples.states, "rank": ranks})
    return model.sections, {"curves": table, "order": order}


def _write_formulas(ranks: range, origin: int, older: str) -> dict[str, str]:
    formulas = {}
    for when, key, year, rank in (
        ("now", "", f"year - {origin}", "order.rank"),
        ("next", older, f"year + 1 - {origin}", "order.rank(state = to)"),
    ):
        for k in ranks:
            formulas[f"{when}_{k}"] = f"expit(curve.a{k}{key} + curve.b{k}{key} * ({year}))"
        formulas[f"{when}_total"] = " + ".join(f"{when}_{k}" for k in ranks)
        for end, sign in (("bottom", ">"), ("top", ">=")):
            below = " + ".join(f"{when}_{k} * ({rank} {sign} {k})" for k in ranks)
            formulas[f"{when}_{end}"] = f"({below}) / {when}_total"
    formulas["overlap"] = "min(now_top, next_top) - max(now_bottom, next_bottom)"
    return formulas

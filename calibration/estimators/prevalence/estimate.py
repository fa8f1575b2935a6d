"""`estimate_prevalence`: puts each record in its sample and its state, and writes targets."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import options
from calibration.estimators.common.models import format_age_label
from calibration.estimators.common.records import (
    MISSING,
    Data,
    Source,
    assign_classes,
    read_records,
    require_remaining,
)
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.unused import note_idle_options, report_unread_columns
from calibration.estimators.prevalence import bmi, design
from calibration.targets.figures import plot_overlay
from jaxsim import ModelError
from jaxsim.process.states import refuse_clashes
from jaxsim.toolkit import locate_errors
from jaxsim.toolkit.data import normalise_header
from jaxsim.toolkit.formulas import EDGE_TOLERANCE

MOST_STATES = 100
_FEW = 0.05  # of the records
_RESULTS = ("year", "age", "measure", "state", "value", "se", "lower", "upper", "n")


def estimate_prevalence(
    data: Data,
    *,
    value: str | None = None,
    cuts: Sequence[float] | None = None,
    states: Sequence[str] | None = None,
    # BMI
    height: str | None = None,
    body_weight: str | None = None,
    units: str = "metric",
    child_cuts: Source | None = None,
    # The samples
    by: Sequence[str] | None = None,
    rename: Mapping[Any, str] | None = None,
    age_bands: Sequence[float] | None = None,
    year: str | float | None = None,
    leave_out: Mapping[str, Any] | None = None,
    # The design
    weight: str | None = None,
    stratum: str | None = None,
    cluster: str | None = None,
) -> Estimate:
    """Estimate the share in each state from the records of a survey, as a table of targets.

    Args:
        data: The records: a path, a DataFrame, a dict with `file` and the keys that read it, or a
            list of those.
        value: The column that is measured.
        cuts: The values that divide it into states. Without them the column holds the state.
        states: The names of the states, in order.
        height: The column of heights, for a BMI in place of `value`.
        body_weight: The column of body weights, likewise.
        units: "metric" or "imperial", of those two.
        child_cuts: A table of the cuts in BMI for each age and sex under 18.
        by: The columns of the strata. Default: `sex`, if there is one.
        rename: The model's word for each level of a stratum.
        age_bands: The edges of the age bands.
        year: A column, a number or a formula. Default: `year`, if there is one.
        leave_out: For each column, the word, number or band whose records are dropped.
        weight: The column of survey weights. Default: `weight`, if there is one.
        stratum: The column of the strata of the survey's design.
        cluster: The column of its clusters.

    Returns:
        An Estimate with `targets`.

    Raises:
        ModelError: The data or an option is invalid. The message names the file and the row.

    Example:
        >>> data = pd.DataFrame({"bmi": [22, 24, 27, 33]})
        >>> calibration.estimate_prevalence(data, value="bmi", cuts=[30]).targets.value.tolist()
        [0.75, 0.25]
    """
    given = dict(locals())
    options.require_one_of("units", units, list(bmi.UNITS))
    if not bool(height) == bool(body_weight) != bool(value):
        raise ModelError("give either 'value', or both 'height' and 'body_weight'")
    if cuts is None and (height or child_cuts is not None):
        raise ModelError("a BMI needs 'cuts'")
    edges = None if age_bands is None else options.require_rising("age_bands", age_bands, least=2)
    measured = [name for name in (value, height, body_weight) if name]
    records, notes, messages = read_records(data, measured), list[str](), list[str]()
    sheets = records.sheets
    is_bmi = not value or (
        "bmi" in normalise_header(value) and bmi.are_bmi_cuts(() if cuts is None else cuts)
    )

    unknown = np.full(len(records), np.nan)
    if value:
        state, names = records.read_states(value, cuts, states, MOST_STATES)
        values = unknown if cuts is None else records.read_numbers(value)
    else:
        names = options.read_named_classes("bmi", cuts or (), states)
        values = bmi.compute_bmi(records, measured[0], measured[1], units)
        state = assign_classes(values, cuts or ())
    refuse_clashes(names, "the states")
    group, strata = records.read_strata(by, rename)
    for name in strata.levels.keys() & _RESULTS:
        raise ModelError(f"by: '{name}' is no stratum. Ages and years have their own options")
    needs_age = bool(edges) or child_cuts is not None
    age = records.read_ages() if needs_age or (is_bmi and records.has("age")) else unknown
    band = assign_classes(age, edges) - 1 if edges else np.zeros(len(records), int)
    weights = records.read_survey_weights(weight, measured, notes)
    year = records.read_optional(None if year is None else str(year), "year")
    people = design.read_design(
        records, weights, year, stratum, records.read_optional(cluster, "id")
    )
    reasons = {
        **records.find_unwanted(leave_out, notes),
        "have no weight": np.isnan(weights),
        "have no age or stratum": (group == MISSING) | (np.isnan(age) & needs_age),
        "are of other ages": (band < 0) | (band == len(edges or ()) - 1),
        "have no value": state == MISSING,
        "have an impossible BMI": bmi.is_impossible(values) & is_bmi,
    }
    with locate_errors(records.origin):
        counts = require_remaining(reasons, notes)
    if (impossible := reasons["have an impossible BMI"].sum()) > _FEW * counts.sum():
        messages.append(
            f"{impossible:,} records have an impossible BMI, and are left out. Unless those are "
            "codes for a missing answer, the shares are wrong"
        )

    is_child = counts & (age < bmi.ADULT)
    if child_cuts is not None:
        children = read_records([child_cuts], ["age", "sex"])
        sheets, (codes, levels) = (
            [*sheets, *children.sheets],
            records.read_levels("sex", rename=rename),
        )
        if is_child.any():
            sexes = np.array([*levels, ""])[codes[is_child]].tolist()
            cuts_by_age = bmi.find_children_cuts(children, names, age[is_child], sexes, rename)
            state[is_child] = (values[is_child, None] + EDGE_TOLERANCE >= cuts_by_age).sum(axis=1)
    elif is_child.any() and is_bmi:
        raise ModelError(
            f"{records.origin}: {is_child.sum():,} records are of people under {bmi.ADULT}, for "
            f"whom adult cut-offs do not hold. Give --child-cuts, or --age-bands from {bmi.ADULT}"
        )

    messages += report_unread_columns(records, notes)
    if value:
        notes += note_idle_options(estimate_prevalence, given, ["units"], "without --height")
    renamed = [*strata.levels, *["sex"] * (child_cuts is not None)]
    for old in rename or {}:
        if not any(records.holds(name, str(old)).any() for name in renamed):
            notes.append(f"no stratum has the level '{old}', which 'rename' names")

    people = people.assign(group=group, age=band, state=state, counts=counts)
    with locate_errors(records.origin):
        table = design.estimate_shares(people, ["group", "year", "age"], names, messages)
    if edges:
        table["age"] = np.array([format_age_label(*ages) for ages in pairwise(edges)])[table["age"]]
    if not (table["year"] % 1).any():
        table["year"] = table["year"].astype(int)
    unused = ["year"] * (year is None) + ["age"] * (edges is None)
    table = pd.DataFrame(strata.build_columns(table.pop("group")), table.index).join(table)
    table = table.drop(columns=unused).sort_values([*strata.levels], kind="stable")
    table = table.reset_index(drop=True)
    drawn = table.assign(predicted=table["value"])
    drawn.insert(list(drawn.columns).index("state"), "measure", "prevalence")
    return Estimate(
        **record_provenance(given, sheets, notes),
        warnings=tuple(f"{records.origin}: {message}" for message in messages),
        _tables_by_name={"targets": table},
        _title="Prevalence from a survey",
        _summary=f"{len(table):,} targets from {counts.sum():,} records.",
        _shown={"Targets": table},
        _plots=lambda: [plot_overlay("targets", drawn, "The shares, with 95% intervals.")],
    )

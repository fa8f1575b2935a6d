"""`estimate_prevalence`: puts each record in its sample and its state, and writes targets."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimation import options
from calibration.estimation.models import age_label
from calibration.estimation.records import MISSING, Data, Source, classes, read_records, remaining
from calibration.estimation.result import Estimate, provenance
from calibration.estimation.unused import note_idle_options, report_unread_columns
from calibration.prevalence import bmi, design
from calibration.targets.figures import overlay
from jaxsim.errors import ModelError, located
from jaxsim.formula.functions import EDGE_TOLERANCE
from jaxsim.model.states import refuse_clashes
from jaxsim.tables.reader import column_name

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
    """The share in each state, as a table of targets, from the records of a survey.

        estimate_prevalence("survey.csv", value="bmi", cuts=[25, 30]).targets

    `cuts` divide `value`, or the BMI from `height` and `body_weight`, into `states`. Each option is
    that of `jaxsim estimate prevalence`, and `docs/estimation.md` describes them.
    """
    given = dict(locals())
    options.one_of("units", units, list(bmi.UNITS))
    if not bool(height) == bool(body_weight) != bool(value):
        raise ModelError("give either 'value', or both 'height' and 'body_weight'")
    if cuts is None and (height or child_cuts is not None):
        raise ModelError("a BMI needs 'cuts'")
    edges = None if age_bands is None else options.rising("age_bands", age_bands, least=2)
    measured = [name for name in (value, height, body_weight) if name]
    records, notes, doubts = read_records(data, measured), list[str](), list[str]()
    sheets = records.sheets
    is_bmi = not value or (
        "bmi" in column_name(value) and bmi.are_bmi_cuts(() if cuts is None else cuts)
    )

    unknown = np.full(len(records), np.nan)
    if value:
        state, names = records.states(value, cuts, states, MOST_STATES)
        values = unknown if cuts is None else records.numbers(value)
    else:
        names = options.named_classes("bmi", cuts or (), states)
        values = bmi.from_measures(records, measured[0], measured[1], units)
        state = classes(values, cuts or ())
    refuse_clashes(names, "the states")
    group, strata = records.strata(by, rename)
    for name in strata.levels.keys() & _RESULTS:
        raise ModelError(f"by: '{name}' is no stratum. Ages and years have their own options")
    needs_age = bool(edges) or child_cuts is not None
    age = records.ages() if needs_age or (is_bmi and records.has("age")) else unknown
    band = classes(age, edges) - 1 if edges else np.zeros(len(records), int)
    weights = records.survey_weights(weight, measured, notes)
    year = records.optional(None if year is None else str(year), "year")
    people = design.design_of(records, weights, year, stratum, records.optional(cluster, "id"))
    reasons = {
        **records.unwanted(leave_out, notes),
        "have no weight": np.isnan(weights),
        "have no age or stratum": (group == MISSING) | (np.isnan(age) & needs_age),
        "are of other ages": (band < 0) | (band == len(edges or ()) - 1),
        "have no value": state == MISSING,
        "have an impossible BMI": bmi.is_impossible(values) & is_bmi,
    }
    with located(records.origin):
        counts = remaining(reasons, notes)
    if (impossible := reasons["have an impossible BMI"].sum()) > _FEW * counts.sum():
        doubts.append(
            f"{impossible:,} records have an impossible BMI, and are left out. Unless those are "
            "codes for a missing answer, the shares are wrong"
        )

    is_child = counts & (age < bmi.ADULT)
    if child_cuts is not None:
        children = read_records([child_cuts], ["age", "sex"])
        sheets, (codes, levels) = [*sheets, *children.sheets], records.levels("sex", rename=rename)
        if is_child.any():
            sexes = np.array([*levels, ""])[codes[is_child]].tolist()
            own = bmi.children_cuts(children, names, age[is_child], sexes, rename)
            state[is_child] = (values[is_child, None] + EDGE_TOLERANCE >= own).sum(axis=1)
    elif is_child.any() and is_bmi:
        raise ModelError(
            f"{records.origin}: {is_child.sum():,} records are of people under {bmi.ADULT}, for "
            f"whom adult cut-offs do not hold. Give --child-cuts, or --age-bands from {bmi.ADULT}"
        )

    doubts += report_unread_columns(records, notes)
    if value:
        notes += note_idle_options(estimate_prevalence, given, ["units"], "without --height")
    renamed = [*strata.levels, *["sex"] * (child_cuts is not None)]
    for old in rename or {}:
        if not any(records.holds(name, str(old)).any() for name in renamed):
            notes.append(f"no stratum has the level '{old}', which 'rename' names")

    people = people.assign(group=group, age=band, state=state, counts=counts)
    with located(records.origin):
        table = design.shares(people, ["group", "year", "age"], names, doubts)
    if edges:
        table["age"] = np.array([age_label(*own) for own in pairwise(edges)])[table["age"]]
    if not (table["year"] % 1).any():
        table["year"] = table["year"].astype(int)
    unused = ["year"] * (year is None) + ["age"] * (edges is None)
    table = pd.DataFrame(strata.columns(table.pop("group")), table.index).join(table)
    table = table.drop(columns=unused).sort_values([*strata.levels], kind="stable")
    table = table.reset_index(drop=True)
    drawn = table.assign(predicted=table["value"])
    drawn.insert(list(drawn.columns).index("state"), "measure", "prevalence")
    return Estimate(
        **provenance(given, sheets, notes),
        warnings=tuple(f"{records.origin}: {doubt}" for doubt in doubts),
        _found={"targets": table},
        _title="Prevalence from a survey",
        _summary=f"{len(table):,} targets from {counts.sum():,} records.",
        _shown={"Targets": table},
        _plots=lambda: [overlay("targets", drawn, "The shares, with 95% intervals.")],
    )

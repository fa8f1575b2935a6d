"""Cross-sections by stratum and age group: from a targets file, from records or from counts."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from calibration.estimators.common import options
from calibration.estimators.common.intervals import compute_effective_size
from calibration.estimators.common.models import format_age_label
from calibration.estimators.common.records import (
    MISSING,
    Data,
    Records,
    assign_classes,
    read_records,
    require_remaining,
)
from calibration.estimators.common.series import read_samples
from calibration.estimators.common.strata import Strata
from calibration.estimators.common.unused import report_unread_columns
from calibration.estimators.cross_sections.states import CrossedStates
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, join_names, limits, locate_errors
from jaxsim.toolkit.data import DataSheet, normalise_header

# Cuts of a number; levels in order; levels by their codes; or None, for levels as they appear.
Variable: TypeAlias = Sequence[float] | Sequence[str] | Mapping[Any, str] | None


@dataclass(frozen=True, eq=False)
class CrossSections:
    states: CrossedStates
    strata: Strata
    bands: Floats  # [age group, 2]: from, and up to
    shares: Floats  # [stratum, age group, state]
    sizes: Floats  # [stratum, age group]: effective, or NaN
    sheets: Sequence[DataSheet]
    notes: Sequence[str]
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        with locate_errors(self.origin):
            if len(self.bands) < 2:
                raise ModelError("there is one age group, and transitions need two")
            lower, upper = self.bands.T
            if not 0 <= lower[0] <= lower[-1] <= limits.AGE:
                raise ModelError(f"each age group must start at an age from 0 to {limits.AGE}")
            for first in np.flatnonzero(upper[:-1] > lower[1:] + 1e-9)[:1]:
                raise ModelError(
                    f"the age groups {join_names(self.ages[first : first + 2])} overlap"
                )
            for stratum, age in np.argwhere(~self.shares.any(axis=2))[:1]:
                raise ModelError(
                    f"nobody is aged {self.ages[age]}{self.strata.index_rows(stratum)}"
                )

    @property
    def origin(self) -> str:
        return join_names([sheet.origin for sheet in self.sheets if len(sheet)], most=3)

    @property
    def ages(self) -> list[str]:
        return [format_age_label(*band) for band in self.bands]

    def step(self, stratum: int, age: int) -> str:
        return f"from age {self.ages[age]} to {self.ages[age + 1]}{self.strata.index_rows(stratum)}"


def read_from_targets(source: Any) -> CrossSections:
    samples = read_samples(source, "age")
    is_part, stratum, strata = samples.list_parts()
    table, notes = samples.table[is_part], samples.notes
    if not is_part.all():
        notes.append(f"{(~is_part).sum()} samples are totals of others, and are left out")
    for sample in table.index[table["age"].eq("")][:1]:
        raise ModelError(f"{samples.place(sample)}: 'age' is empty")
    bands, age = np.unique(table[["age_lower", "age_upper"]], axis=0, return_inverse=True)
    for sample in table.index[table.assign(at=stratum * len(bands) + age).duplicated("at")][:1]:
        raise ModelError(
            f"{samples.place(sample)}: this stratum and age has a cross-section already. Keep one "
            "year and one survey"
        )
    for name in ("year", "cycle", "survey"):
        if (count := table[name].nunique()) > 1:
            notes.append(f"the rows have {count} values of '{name}', and are read as one survey")
    shares = np.zeros((len(strata), len(bands), len(samples.states)))
    sizes = np.full(shares.shape[:2], np.nan)
    shares[stratum, age], sizes[stratum, age] = samples.shares[is_part], samples.sizes[is_part]
    states = CrossedStates({"state": samples.states})
    sheets, warnings = samples.targets.sources, samples.targets.warnings
    return CrossSections(states, strata, bands, shares, sizes, sheets, notes, warnings)


def read_from_records(
    data: Data,
    variables: Mapping[str, Variable],
    age_bands: Sequence[float] | None,
    by: Sequence[str] | None,
    weight: str | None,
    count: str | None,
    leave_out: Mapping[str, Any] | None,
) -> CrossSections:
    records = read_records(data, ["age", *variables])
    read = {
        normalise_header(n): _read_variable(records, n, variable)
        for n, variable in variables.items()
    }
    with locate_errors(records.origin):
        states = CrossedStates({name: levels for name, (_, levels) in read.items()})
    codes = np.array([variable for variable, _ in read.values()])
    stratum, strata = records.read_strata(by)
    age, bands = _read_age_groups(records, age_bands)
    notes = [
        f"the levels of '{name}' are in the order in which they first appear, which sets the "
        f"distances between them: {join_names(read[normalise_header(name)][1])}"
        for name, variable in variables.items()
        if variable is None
    ]
    weights = records.read_survey_weights(weight, variables, notes)
    people = records.read_numbers(count) if count else np.ones(len(records))
    if count:
        records.refuse(~(people >= 0), count, "is not a number of people")
    reasons = {
        **records.find_unwanted(leave_out, notes),
        "are of no age group or stratum": (age == MISSING) | (stratum == MISSING),
        "have no weight": np.isnan(weights),
        "lack a variable": (codes == MISSING).any(axis=0),
    }
    with locate_errors(records.origin):
        kept = require_remaining(reasons, notes)
    shape = (len(strata), len(bands), len(states.names))
    limits.refuse_above(limits.CELLS, math.prod(shape) * shape[2], "cells of transitions")
    state = np.ravel_multi_index(tuple(codes[:, kept]), states.shape)
    cell = np.ravel_multi_index((stratum[kept], age[kept], state), shape)
    sums, squares = (
        np.bincount(cell, (people * weights**power)[kept], math.prod(shape)).reshape(shape)
        for power in (1, 2)
    )
    totals = sums.sum(axis=2)
    shares = sums / np.where(totals > 0, totals, 1)[..., None]
    sizes = compute_effective_size(totals, squares.sum(axis=2))
    warnings = [f"{records.origin}: {text}" for text in report_unread_columns(records, notes)]
    return CrossSections(states, strata, bands, shares, sizes, records.sheets, notes, warnings)


def _read_variable(records: Records, name: str, given: Variable) -> tuple[Integers, list[str]]:
    if given is None:
        return records.read_levels(name)
    if isinstance(given, Mapping):
        # Several codes may share a level.
        levels = list(dict.fromkeys(given.values()))
        positions = np.array([*map(levels.index, given.values()), MISSING])
        return positions[records.find_among(name, [str(code) for code in given])], levels
    if isinstance(given, str) or not len(given):
        raise ModelError(f"variable '{name}': expected a list of cuts or of levels")
    if all(isinstance(edge, numbers.Real) for edge in given):
        cuts = options.require_rising(f"the cuts of '{name}'", [float(edge) for edge in given])
        return assign_classes(records.read_numbers(name), cuts), options.read_class_names(cuts)
    levels = [str(level) for level in given]
    return records.find_among(name, levels), levels


def _read_age_groups(records: Records, edges: Sequence[float] | None) -> tuple[Integers, Floats]:
    if edges is None:
        bands, age = np.unique(
            np.column_stack(records.read_bands("age")), axis=0, return_inverse=True
        )
        return age, bands
    edges = options.require_rising("age_bands", edges, least=3)
    above = assign_classes(records.read_ages(), edges)
    age = np.where((above > 0) & (above < len(edges)), above - 1, MISSING)
    return age, np.array([*pairwise(edges)])

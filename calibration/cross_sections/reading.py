"""Cross-sections by stratum and age group: from a targets file, from records or from counts."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from calibration.cross_sections.states import JointStates
from calibration.estimation import options
from calibration.estimation.intervals import effective_size
from calibration.estimation.models import age_label
from calibration.estimation.records import MISSING, Data, Records, classes, read_records, remaining
from calibration.estimation.series import read_samples
from calibration.estimation.strata import Strata
from calibration.estimation.unused import report_unread_columns
from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError, listed, located
from jaxsim.tables.reader import Sheet, column_name

# Cuts of a number; levels in order; levels by their codes; or None, for levels as they appear.
Variable: TypeAlias = Sequence[float] | Sequence[str] | Mapping[Any, str] | None


@dataclass(frozen=True, eq=False)
class Sections:
    states: JointStates
    strata: Strata
    bands: Floats  # [age group, 2]: from, and up to
    shares: Floats  # [stratum, age group, state]
    sizes: Floats  # [stratum, age group]: effective, or NaN
    sheets: Sequence[Sheet]
    notes: Sequence[str]
    warnings: Sequence[str] = ()

    def __post_init__(self) -> None:
        with located(self.origin):
            if len(self.bands) < 2:
                raise ModelError("there is one age group, and transitions need two")
            lower, upper = self.bands.T
            if not 0 <= lower[0] <= lower[-1] <= limits.AGE:
                raise ModelError(f"each age group must start at an age from 0 to {limits.AGE}")
            for first in np.flatnonzero(upper[:-1] > lower[1:] + 1e-9)[:1]:
                raise ModelError(f"the age groups {listed(self.ages[first : first + 2])} overlap")
            for stratum, age in np.argwhere(~self.shares.any(axis=2))[:1]:
                raise ModelError(f"nobody is aged {self.ages[age]}{self.strata.of(stratum)}")

    @property
    def origin(self) -> str:
        return listed([sheet.origin for sheet in self.sheets if len(sheet)], most=3)

    @property
    def ages(self) -> list[str]:
        return [age_label(*band) for band in self.bands]

    def step(self, stratum: int, age: int) -> str:
        return f"from age {self.ages[age]} to {self.ages[age + 1]}{self.strata.of(stratum)}"


def from_targets(source: Any) -> Sections:
    samples = read_samples(source, "age")
    is_part, stratum, strata = samples.parts()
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
    states = JointStates({"state": samples.states})
    sheets, warnings = samples.targets.sources, samples.targets.warnings
    return Sections(states, strata, bands, shares, sizes, sheets, notes, warnings)


def from_records(
    data: Data,
    variables: Mapping[str, Variable],
    age_bands: Sequence[float] | None,
    by: Sequence[str] | None,
    weight: str | None,
    count: str | None,
    leave_out: Mapping[str, Any] | None,
) -> Sections:
    records = read_records(data, ["age", *variables])
    read = {column_name(n): _variable(records, n, own) for n, own in variables.items()}
    with located(records.origin):
        states = JointStates({name: levels for name, (_, levels) in read.items()})
    codes = np.array([own for own, _ in read.values()])
    stratum, strata = records.strata(by)
    age, bands = _age_groups(records, age_bands)
    notes = [
        f"the levels of '{name}' are in the order in which they first appear, which sets the "
        f"distances between them: {listed(read[column_name(name)][1])}"
        for name, own in variables.items()
        if own is None
    ]
    weights = records.survey_weights(weight, variables, notes)
    people = records.numbers(count) if count else np.ones(len(records))
    if count:
        records.refuse(~(people >= 0), count, "is not a number of people")
    reasons = {
        **records.unwanted(leave_out, notes),
        "are of no age group or stratum": (age == MISSING) | (stratum == MISSING),
        "have no weight": np.isnan(weights),
        "lack a variable": (codes == MISSING).any(axis=0),
    }
    with located(records.origin):
        kept = remaining(reasons, notes)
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
    sizes = effective_size(totals, squares.sum(axis=2))
    warnings = [f"{records.origin}: {text}" for text in report_unread_columns(records, notes)]
    return Sections(states, strata, bands, shares, sizes, records.sheets, notes, warnings)


def _variable(records: Records, name: str, given: Variable) -> tuple[Integers, list[str]]:
    if given is None:
        return records.levels(name)
    if isinstance(given, Mapping):
        # Several codes may share a level.
        levels = list(dict.fromkeys(given.values()))
        positions = np.array([*map(levels.index, given.values()), MISSING])
        return positions[records.among(name, [str(code) for code in given])], levels
    if isinstance(given, str) or not len(given):
        raise ModelError(f"variable '{name}': expected a list of cuts or of levels")
    if all(isinstance(own, numbers.Real) for own in given):
        cuts = options.rising(f"the cuts of '{name}'", [float(own) for own in given])
        return classes(records.numbers(name), cuts), options.class_names(cuts)
    levels = [str(own) for own in given]
    return records.among(name, levels), levels


def _age_groups(records: Records, edges: Sequence[float] | None) -> tuple[Integers, Floats]:
    if edges is None:
        bands, age = np.unique(np.column_stack(records.bands("age")), axis=0, return_inverse=True)
        return age, bands
    edges = options.rising("age_bands", edges, least=3)
    above = classes(records.ages(), edges)
    age = np.where((above > 0) & (above < len(edges)), above - 1, MISSING)
    return age, np.array([*pairwise(edges)])

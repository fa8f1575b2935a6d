"""Body mass index: from height and weight, its possible values, and its cut-offs for children."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calibration.estimators.common.records import Records
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Mask, label_location
from jaxsim.toolkit.data import Table, normalise_header
from jaxsim.toolkit.formulas import Compiler, EvaluationContext, Scope

ADULT = 18
# Metres and kilograms in one unit of height and of body weight, and the usual median height.
UNITS = {"metric": (0.01, 1.0, (45, 200)), "imperial": (0.0254, 0.45359237, (18, 80))}
_POSSIBLE = (8, 150)


def compute_bmi(records: Records, height: str, body_weight: str, units: str) -> Floats:
    """Infinite where a measure is one that nobody has. Each file may have cm or m."""
    metres, kilograms, (least, most) = UNITS[units]
    measured = []
    for part_records in (Records([part], records.used) for part in records.parts):
        tall, mass = (
            part_records.read_numbers(height),
            part_records.read_numbers(body_weight) * kilograms,
        )
        if not (is_given := ~np.isnan(tall + mass)).any():
            raise ModelError(
                f"{part_records.origin}: no record has both '{height}' and '{body_weight}'"
            )
        if units == "metric" and np.nanmedian(tall) < 2.5:
            tall = 100 * tall  # from metres
        is_possible = (tall > 0) & (tall * metres < 2.8) & (mass < 450)
        bmi = mass / np.where(is_possible, tall * metres, np.nan) ** 2
        is_usual = least <= np.nanmedian(tall) <= most and is_possible.any()
        if not (is_usual and 13 < np.nanmedian(bmi) < 45):
            raise ModelError(
                f"{part_records.origin}: these heights and body weights give no likely BMI in "
                f"{units} units. Metric is cm (or m) and kg, and imperial inches and pounds"
            )
        measured.append(np.where(is_given & ~is_possible, np.inf, bmi))
    return np.concatenate(measured)


def are_bmi_cuts(cuts: Sequence[float]) -> bool:
    """Those of a percentile, a z-score or a change in BMI are not, and any value may be real."""
    return _POSSIBLE[0] < min(cuts, default=0) < 60


def is_impossible(bmi: Floats) -> Mask:
    """Such as a code of 9999."""
    return (bmi <= _POSSIBLE[0]) | (bmi >= _POSSIBLE[1])


def find_children_cuts(
    cuts: Records,
    states: Sequence[str],
    ages: Floats,
    sexes: Sequence[str],
    rename: Mapping[Any, str] | None,
) -> Floats:
    """[child, cut] from a table by `age` and `sex`, with the lowest value of each higher state."""
    [sheet], (codes, levels) = cuts.sheets, cuts.read_levels("sex", rename=rename)
    renamed = np.array([*levels, ""])[codes].tolist()
    sheet = replace(sheet, columns={**sheet.columns, "sex": renamed})
    # Whole numbers are completed years, so such a child is half a year older on average.
    is_finer = any(band.is_plain_number and band.lower % 1 for band in sheet.bands("age"))
    ages = ages + 0.5 * (is_finer and not (ages % 1).any())
    table = Table("child_cuts", sheet, ("age", "sex"), {}, frozenset(["sex"]), steps=True)
    scope = Scope({"age": None, "sex": set(sexes)}, {}, {table.name: table}, {})
    compiler = Compiler(scope)
    variables = {"age": ages[None, :, None], "sex": compiler.encode(sexes)[None, :, None]}
    by_state = []
    for state in map(normalise_header, states[1:]):
        sheet.cells(state)
        tree = scope.formula(f"{table.name}.{state}", label_location(sheet.origin)).tree
        by_state.append(np.ravel(np.asarray(EvaluationContext(compiler, variables).evaluate(tree))))
    last = max(band.upper for band in sheet.bands("age"))
    for child in np.flatnonzero(np.isnan(by_state).any(axis=0) | (ages >= last))[:1]:
        raise ModelError(
            f"{sheet.origin} has no cut-offs for age {ages[child]:g} and sex '{sexes[child]}'"
        )
    if (np.diff(by_state, axis=0) <= 0).any():
        raise ModelError(f"{sheet.origin}: the cut-offs must rise from each state to the next")
    return np.transpose(by_state)

"""Reads a life table as the chance of dying between one cross-section and the next."""

from collections.abc import Sequence

import numpy as np

from calibration.estimators.common.records import Data, read_records
from calibration.estimators.common.unused import report_unread_columns
from calibration.estimators.cross_sections.reading import CrossSections
from jaxsim import ModelError
from jaxsim.toolkit import Floats, join_names, limits, locate_errors
from jaxsim.toolkit.data import DataSheet


def read_death_risks(
    data: Data, sections: CrossSections, notes: list[str]
) -> tuple[Floats, Sequence[DataSheet]]:
    """[stratum, age group, state]: the chance of dying before the next age group starts.

    The table has `age`, the yearly `qx`, and those strata and variables that it depends on.
    """
    records, states, strata = read_records(data, ["age", "qx"]), sections.states, sections.strata
    qx, (lower, upper) = records.read_numbers("qx"), records.read_bands("age")
    starts = sections.bands[:, 0]
    years = np.minimum(upper[:, None], starts[1:]) - np.maximum(lower[:, None], starts[:-1])
    years = np.maximum(years, 0)  # [row, age group]
    is_used = years.any(axis=1)
    records.refuse(is_used & ~((qx >= 0) & (qx < 1)), "qx", "is not a probability below 1")
    limits.refuse_above(limits.CELLS, len(qx) * len(states.names), "cells of mortality")
    applies = np.ones((len(qx), len(states.names)), bool)
    for name in filter(records.has, dict.fromkeys(["state", *states.variables])):
        codes, levels = records.read_levels(name)
        with locate_errors(f"{records.origin}, column '{name}'"):
            masks = [
                states.members(level if name == "state" else f"{name}={level}") for level in levels
            ]
        applies &= np.array([*masks, states.members("*")])[codes]
    risks = []
    for stratum, combination in enumerate(strata.combinations):
        is_matching = is_used.copy()
        for name, level in zip(strata.levels, combination, strict=True):
            if (
                records.has(name)
                and not (is_matching := is_matching & records.holds(name, level)).any()
            ):
                present = join_names(records.read_levels(name)[1]) or "nothing"
                raise ModelError(
                    f"{records.origin}: column '{name}' has {present}, but not '{level}'"
                )
        missed = years[is_matching].T @ applies[is_matching] - np.diff(starts)[:, None]
        for age, state in np.argwhere(np.abs(missed) > 1e-9)[:1]:
            fault = "overlap" if missed[age, state] > 0 else "are lacking"
            raise ModelError(
                f"{records.origin}: rows {fault} for {states.names[state]} at ages "
                f"{starts[age]:g} to under {starts[age + 1]:g}{strata.index_rows(stratum)}"
            )
        risks.append(
            -np.expm1((years[is_matching].T * np.log1p(-qx[is_matching])) @ applies[is_matching])
        )
    report_unread_columns(records, notes, {})
    return np.array(risks), records.sheets

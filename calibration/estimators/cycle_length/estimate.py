"""`convert_cycle`: reads a table of transitions as matrices, and writes their powers as one."""

from functools import partial

import numpy as np
import pandas as pd

from calibration.estimators.common.records import MISSING, Data, Records, read_records
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.unused import report_unread_columns
from calibration.estimators.cycle_length.roots import convert_matrix, find_cycle_ratio
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, join_names, limits, locate_errors
from jaxsim.toolkit.formulas import EDGE_TOLERANCE, normalise_label

_CLOCKS = ("year", "time", "cycle", "time_in_state")
_NOT_KEYS = (
    *("p", "se", "lower", "upper", "count", "n", "years", "flow"),
    *("filled", "pooled", "bounded", "note", "source"),
)


def convert_cycle(
    data: Data, *, cycle_years: float, from_years: float | None = None, nearest: bool = False
) -> Estimate:
    """Convert a table of transition probabilities to another length of cycle.

    Args:
        data: A table with `state`, `to`, `p` and any keys: a path, a DataFrame, a dict with `file`
            and the keys that read it, or a list of those.
        cycle_years: The new length.
        from_years: The table's length of cycle. Default: its column `years`.
        nearest: Where a matrix has no valid root, whether to take the nearest probabilities.

    Returns:
        An Estimate with `transitions`.

    Raises:
        ModelError: The table is invalid, or a matrix has no valid root.

    Example:
        >>> data = pd.DataFrame({"state": "Well", "to": ["Well", "Ill"], "p": [0.81, 0.19]})
        >>> moves = calibration.convert_cycle(data, cycle_years=0.5, from_years=1).transitions
        >>> moves.query("state == 'Well' and to == 'Ill'").p.round(4).tolist()
        [0.1]
    """
    given = dict(locals())
    records, notes = read_records(data, ["state", "to", "p"]), list[str]()
    if from_years is None:
        if not records.has("years"):
            raise ModelError(f"{records.origin} has no column 'years'. Give --from-years")
        years = records.read_numbers("years")
        records.refuse(~(years > 0), "years", "is not a length of cycle")
        from_years = float(years[0])
    ratio = find_cycle_ratio(from_years, cycle_years)
    if records.has("years"):
        is_other = np.abs(records.read_numbers("years") / from_years - 1) > 1e-3
        records.refuse(is_other, "years", f"is not the {from_years:g} that it is converted from")
    keys, states, p = _read_matrices(records, notes)
    labels = [
        join_names(map("{} = {}".format, keys, row)) or "the matrix" for row in keys.to_numpy()
    ]
    ages = records.read_bands("age")[0][keys.index] if "age" in keys else None
    later = partial(_find_later, keys, ages, from_years)
    with locate_errors(records.origin):
        new, remarks = convert_matrix(p, ratio, later, states, labels.__getitem__, nearest=nearest)
    if records.has("se") or records.has("count"):
        notes.append("the uncertainty is not converted. 'estimate panel --cycle-years' does that")
    report_unread_columns(records, notes, {})
    warnings = [
        f"{records.origin}: '{name}' does not move on within the longer cycle, as only 'age' does. "
        "Each matrix is multiplied by itself"
        for name in keys
        if name in _CLOCKS and ratio > 1 and keys[name].nunique() > 1
    ]
    matrix, state, to = np.nonzero(new)
    table = keys.iloc[matrix].reset_index(drop=True)
    table = table.assign(state=np.array(states)[state], to=np.array(states)[to])
    table = table.assign(p=new[matrix, state, to], years=cycle_years)
    return Estimate(
        **record_provenance(given, records.sheets, [*remarks, *notes]),
        warnings=tuple(warnings),
        _tables_by_name={"transitions": table},
        _title="Transitions for another length of cycle",
        _summary=f"From a {from_years:.4g}-year cycle to a {cycle_years:.4g}-year cycle.",
        _shown={"Transitions": table},
    )


def _read_matrices(records: Records, notes: list[str]) -> tuple[pd.DataFrame, list[str], Floats]:
    """As in a model, pairs that are lacking are 0, and whoever does not move stays."""
    columns = {}
    for name in [name for name in records.sheets[0].columns if name not in _NOT_KEYS]:
        codes, levels = records.read_levels(name)
        records.refuse(codes == MISSING, name, "is empty")
        columns[name] = np.array(levels, dtype=object)[codes]
    table, p = pd.DataFrame(columns), records.read_numbers("p")
    records.refuse(~((p >= 0) & (p <= 1)), "p", "is not a probability")
    records.refuse(table.duplicated().to_numpy(), "to", "stands twice with the same keys")
    states = list(
        {normalise_label(name): name for name in [*table["state"], *table["to"]]}.values()
    )
    keys = table.drop(columns=["state", "to"])
    matrix = np.zeros(len(table), int)
    if len(keys.columns):
        matrix = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    state, to = records.find_among("state", states), records.find_among("to", states)
    limits.refuse_above(limits.CELLS, (matrix.max() + 1) * len(states) ** 2, "cells of matrices")
    matrices = np.zeros((matrix.max() + 1, len(states), len(states)))
    matrices[matrix, state, to] = p
    rest = 1 - matrices.sum(axis=2)
    missed = np.where(state == to, np.abs(rest[matrix, state]), -rest[matrix, state])
    records.refuse(missed > 1e-6, "state", "has probabilities that do not sum to 1")
    given = np.zeros(rest.shape, bool)
    given[matrix, state] = True
    if final := [name for name, column in zip(states, given.T, strict=True) if not column.any()]:
        notes.append(f"no row starts in {join_names(final)}, so nobody leaves")
    for matrix_number, lacking in np.argwhere(~given & given.any(axis=0))[:1]:
        place = records.place(int(np.argmax(matrix == matrix_number)), "state")
        raise ModelError(f"{place}: no row with these keys starts in {states[lacking]}")
    stays = np.arange(len(states))
    matrices[:, stays, stays] += rest
    return keys.iloc[np.unique(matrix, return_index=True)[1]], states, matrices


def _find_later(keys: pd.DataFrame, ages: Floats | None, years: float, cycles: int) -> Integers:
    """For each matrix, that of the same strata at the age so many cycles on, or at the last."""
    later = np.arange(len(keys))
    if ages is None:
        return later
    others = [key for key in keys if key != "age"]
    for group in keys.groupby(others).indices.values() if others else [later.copy()]:
        rising = np.asarray(group)[np.argsort(ages[group])]
        reached = ages[rising] + cycles * years + EDGE_TOLERANCE
        later[rising] = rising[np.searchsorted(ages[rising], reached, side="right") - 1]
    return later

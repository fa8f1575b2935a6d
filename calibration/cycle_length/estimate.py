"""`convert_cycle`: reads a table of transitions as matrices, and writes their powers as one."""

from functools import partial

import numpy as np
import pandas as pd

from calibration.cycle_length.roots import converted, cycle_ratio
from calibration.estimation.records import MISSING, Data, Records, read_records
from calibration.estimation.result import Estimate, provenance
from calibration.estimation.unused import report_unread_columns
from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError, listed, located
from jaxsim.formula.functions import EDGE_TOLERANCE
from jaxsim.formula.tree import fold

_CLOCKS = ("year", "time", "cycle", "time_in_state")
_NOT_KEYS = (
    *("p", "se", "lower", "upper", "count", "n", "years", "flow"),
    *("filled", "pooled", "bounded", "note", "source"),
)


def convert_cycle(
    data: Data, *, cycle_years: float, from_years: float | None = None, nearest: bool = False
) -> Estimate:
    """Convert a table of transitions (`state`, `to`, `p`) to cycles of `cycle_years`.

        convert_cycle("transitions.csv", cycle_years=1 / 12).transitions

    Its own cycle is `from_years`, or else in its column `years`. Where no valid root exists this is
    a `ModelError`, unless `nearest` allows the nearest matrix of probabilities.
    """
    given = dict(locals())
    records, notes = read_records(data, ["state", "to", "p"]), list[str]()
    if from_years is None:
        if not records.has("years"):
            raise ModelError(f"{records.origin} has no column 'years'. Give --from-years")
        years = records.numbers("years")
        records.refuse(~(years > 0), "years", "is not a length of cycle")
        from_years = float(years[0])
    ratio = cycle_ratio(from_years, cycle_years)
    if records.has("years"):
        is_other = np.abs(records.numbers("years") / from_years - 1) > 1e-3
        records.refuse(is_other, "years", f"is not the {from_years:g} that it is converted from")
    keys, states, p = _matrices(records, notes)
    labels = [listed(map("{} = {}".format, keys, row)) or "the matrix" for row in keys.to_numpy()]
    ages = records.bands("age")[0][keys.index] if "age" in keys else None
    later = partial(_later, keys, ages, from_years)
    with located(records.origin):
        new, remarks = converted(p, ratio, later, states, labels.__getitem__, nearest=nearest)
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
        **provenance(given, records.sheets, [*remarks, *notes]),
        warnings=tuple(warnings),
        _found={"transitions": table},
        _title="Transitions for another length of cycle",
        _summary=f"From a {from_years:.4g}-year cycle to a {cycle_years:.4g}-year cycle.",
        _shown={"Transitions": table},
    )


def _matrices(records: Records, notes: list[str]) -> tuple[pd.DataFrame, list[str], Floats]:
    """As in a model, pairs that are lacking are 0, and whoever does not move stays."""
    columns = {}
    for name in [name for name in records.sheets[0].columns if name not in _NOT_KEYS]:
        codes, levels = records.levels(name)
        records.refuse(codes == MISSING, name, "is empty")
        columns[name] = np.array(levels, dtype=object)[codes]
    table, p = pd.DataFrame(columns), records.numbers("p")
    records.refuse(~((p >= 0) & (p <= 1)), "p", "is not a probability")
    records.refuse(table.duplicated().to_numpy(), "to", "stands twice with the same keys")
    states = list({fold(name): name for name in [*table["state"], *table["to"]]}.values())
    keys = table.drop(columns=["state", "to"])
    matrix = np.zeros(len(table), int)
    if len(keys.columns):
        matrix = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    state, to = records.among("state", states), records.among("to", states)
    limits.refuse_above(limits.CELLS, (matrix.max() + 1) * len(states) ** 2, "cells of matrices")
    matrices = np.zeros((matrix.max() + 1, len(states), len(states)))
    matrices[matrix, state, to] = p
    rest = 1 - matrices.sum(axis=2)
    missed = np.where(state == to, np.abs(rest[matrix, state]), -rest[matrix, state])
    records.refuse(missed > 1e-6, "state", "has probabilities that do not sum to 1")
    given = np.zeros(rest.shape, bool)
    given[matrix, state] = True
    if final := [name for name, own in zip(states, given.T, strict=True) if not own.any()]:
        notes.append(f"no row starts in {listed(final)}, so nobody leaves")
    for own, lacking in np.argwhere(~given & given.any(axis=0))[:1]:
        place = records.place(int(np.argmax(matrix == own)), "state")
        raise ModelError(f"{place}: no row with these keys starts in {states[lacking]}")
    stays = np.arange(len(states))
    matrices[:, stays, stays] += rest
    return keys.iloc[np.unique(matrix, return_index=True)[1]], states, matrices


def _later(keys: pd.DataFrame, ages: Floats | None, years: float, cycles: int) -> Integers:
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

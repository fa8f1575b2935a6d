"""Prevalences from a targets file, as whole distributions over the states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calibration.estimators.common.strata import Strata
from calibration.targets.reading import TargetSource, read_targets
from calibration.targets.table import ALL, MOST_OFF, Targets, compute_effective_sizes
from jaxsim import ModelError
from jaxsim.toolkit import Floats, Integers, Mask, join_names, limits, locate_errors

_ROUNDED = 1e-6


@dataclass(frozen=True, eq=False)
class Samples:
    """`table` has the first target of each sample."""

    targets: Targets
    table: pd.DataFrame
    states: list[str]
    shares: Floats  # [sample, state], summing to 1
    sizes: Floats  # effective; NaN where the file does not say
    notes: list[str]

    def place(self, sample: int) -> str:
        return f"{self.targets.origin}, {self.targets.sheet.line(self.table['row'].iloc[sample])}"

    def list_parts(self) -> tuple[Mask, Integers, Strata]:
        """The samples that are not totals of others, and the stratum of each of those."""
        table, is_part = self.table, np.ones(len(self.table), bool)
        names = [name for name in self.targets.strata if table[name].str.casefold().ne(ALL).any()]
        for name in names:
            is_part &= table[name].str.casefold().ne(ALL).to_numpy()
        ends = table[["age_lower", "age_upper"]].fillna({"age_lower": -np.inf, "age_upper": np.inf})
        for rows in table.groupby(names).indices.values() if names else [np.arange(len(table))]:
            bands, band = np.unique(ends.to_numpy()[rows], axis=0, return_inverse=True)
            lower, upper = bands.T
            holds_others = ((lower[:, None] <= lower) & (upper <= upper[:, None])).sum(axis=1) > 1
            is_part[rows] &= ~holds_others[band]
            if (upper[~holds_others][:-1] > lower[~holds_others][1:] + 1e-9).any():
                raise ModelError(
                    f"{self.place(int(rows[0]))}: the age bands of this stratum overlap"
                )
        stratum, levels = np.zeros(is_part.sum(), int), {}
        for name in names:
            codes, present = pd.factorize(table[name][is_part])
            stratum, levels[name] = stratum * len(present) + codes, list(present)
        strata = Strata(levels)
        with locate_errors(self.targets.origin):
            limits.refuse_above(limits.STRATA, len(strata), "strata")
            for lacking in np.setdiff1d(np.arange(len(strata)), stratum)[:1]:
                raise ModelError(
                    f"there is no row{strata.index_rows(lacking)}. Every column with no other "
                    "meaning is taken for a stratum"
                )
        return is_part, stratum, strata


def read_samples(data: TargetSource | Sequence[TargetSource], clock: str) -> Samples:
    """Every sample must have `clock`: `age` or `year`."""
    sources = data if isinstance(data, Sequence) and not isinstance(data, str) else [data]
    if len(sources) != 1:
        raise ModelError(f"give one targets file, not {len(sources)}")
    targets = read_targets(sources[0])
    notes = list(targets.notes)
    if not (is_prevalence := targets.table["measure"].eq("prevalence").to_numpy()).any():
        raise ModelError(f"{targets.origin}: no row is a prevalence")
    if not is_prevalence.all():
        notes.append(f"{(~is_prevalence).sum()} rows are not prevalences, and are left out")
    targets = targets.select(is_prevalence)
    rows, states = targets.table, targets.states
    for name in targets.qualifiers:
        if len(levels := rows[name].replace("", "everyone").unique()) > 1:
            raise ModelError(
                f"{targets.origin}: the column '{name}' has {join_names(levels)}, and an estimate "
                "is of one population. Give the rows of one, or choose it with 'keep' in a "
                "declaration"
            )
        notes.append(f"every row has {name} = {levels[0]}, so the estimate is of those people only")
    if clock not in targets.clocks:
        raise ModelError(f"{targets.origin}: this needs a column '{clock}'")
    with locate_errors(targets.origin):
        limits.refuse_above(limits.STATES, len(states), "states")
    sample = pd.factorize(rows["sample"])[0]
    shares = np.zeros((sample.max() + 1, len(states)))
    shares[sample, pd.Index(states).get_indexer(pd.Index(rows["state"]))] = rows["value"]
    totals = shares.sum(axis=1)
    for state, count in rows["state"].value_counts(sort=False).items():
        if count < len(shares):
            notes.append(f"'{state}' has no row in {len(shares) - count} samples, and is 0 there")
    if len(states) == 1:
        states, shares = [*states, f"not {states[0]}"], np.column_stack([shares, 1 - shares])
        notes.append(f"everyone else is in the state '{states[1]}'")
    else:
        for target in np.flatnonzero(np.abs(totals[sample] - 1) > MOST_OFF)[:1].tolist():
            raise ModelError(
                f"{targets.place(target)}: the shares of this sample sum to "
                f"{totals[sample[target]]:.4g}. The states must cover everyone, once"
            )
        if (missed := np.abs(totals - 1)).max() > _ROUNDED:
            notes.append(
                f"the shares of {(missed > _ROUNDED).sum()} samples miss 1, by at most "
                f"{missed.max():.2g}, and are rescaled"
            )
    sizes = pd.Series(compute_effective_sizes(rows)).groupby(sample).median()
    first = rows.drop_duplicates("sample").reset_index(drop=True)
    shares = shares / shares.sum(axis=1, keepdims=True)
    return Samples(targets, first, states, shares, np.asarray(sizes), notes)

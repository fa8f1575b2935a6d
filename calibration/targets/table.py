"""Targets as one table, and what must hold of them whatever the model."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import Floats, Mask, join_names, quote
from jaxsim.toolkit.data import DataSheet

ALL = "all"
CLOCKS = ("age", "year", "cycle")
COLUMNS = (
    *("scenario", *CLOCKS, "survey", "measure", "state", "among"),
    *("value", "n", "se", "design_effect"),
)
SHARES = ("prevalence", "survival")
MOST_OFF = 0.03  # by which the shares of a whole sample may miss 1


@dataclass(frozen=True, eq=False)
class Targets:
    """`table` has a row for each target, in the order of the file, and these columns:

    scenario                 text; `base` unless given
    each stratum             its level as text; `all` where the cell is empty
    age, year, cycle         as written; empty where the file does not say
    age_lower, age_upper...  each of the three as a band [lower, upper); NaN where it is empty
    survey, measure, state   text; `measure` is `prevalence` unless given
    among                    text; empty for everyone. Read it as `Targets.among`
    value, n, se             shares, not percent; `n` and `se` are NaN where they are not given
    design_effect            by which to divide `n`
    sample                   a number shared by the rows that differ only in their state
    row                      in `sheet`
    """

    table: pd.DataFrame
    strata: tuple[str, ...]
    sheet: DataSheet
    notes: tuple[str, ...] = ()  # what was left out or filled in, for the user to see
    sources: tuple[DataSheet, ...] = ()  # any declaration's file, and then `sheet`
    warnings: tuple[str, ...] = ()  # of what the file says to no effect, for the user to see
    unread: Mapping[str, Set[str]] = field(default_factory=dict)  # such columns, and their words

    @property
    def origin(self) -> str:
        return self.sheet.origin

    @property
    def clocks(self) -> list[str]:
        """Those of `age`, `year` and `cycle` that some target gives."""
        return [name for name in CLOCKS if self.table[name].ne("").any()]

    @property
    def states(self) -> list[str]:
        """In the order in which they first appear."""
        return [state for state in self.table["state"].unique() if state]

    @property
    def among(self) -> "pd.Series[str]":
        """A stratum of that name keeps its meaning."""
        return pd.Series("", self.table.index) if "among" in self.strata else self.table["among"]

    @property
    def qualifiers(self) -> list[str]:
        """Those of `scenario` and `among` by which some target is not about everyone in `base`."""
        is_given = {"scenario": self.table["scenario"].ne(BASE), "among": self.among.ne("")}
        return [name for name, rows in is_given.items() if rows.any()]

    @property
    def files(self) -> list[Path]:
        return [source.path for source in self.sources if source.path]

    def place(self, target: int) -> str:
        return f"{self.origin}, {self.sheet.line(self.table['row'].iloc[target])}"

    def refuse(self, faulty: Any, cause: str) -> None:
        """Raise at the first target in a mask. `cause` may name its columns, as in `{value}`."""
        for target in np.flatnonzero(faulty)[:1]:
            cells = self.table.iloc[target].to_dict()
            raise ModelError(f"{self.place(target)}: {cause.format_map(cells)}")

    def refuse_undefined(self, defined: Mask, advice: str = "") -> None:
        cause = "the model cannot reach this target: it has nobody to measure it in"
        self.refuse(~defined, cause + advice)

    def split_rows_by_scenario(self, scenarios: Iterable[str]) -> dict[str, Mask]:
        """Of those of the `scenarios` that have targets, in their order."""
        rows = {name: self.table["scenario"].eq(name).to_numpy() for name in scenarios}
        return {name: chosen for name, chosen in rows.items() if chosen.any()}

    def tabulate_as_given(self) -> pd.DataFrame:
        """The columns of a targets file, without the optional ones that say nothing."""
        surveys = ["survey"] * bool(self.table["survey"].ne("").any())
        effects = ["design_effect"] * bool(self.table["design_effect"].ne(1).any())
        scenario, among = ([name] * (name in self.qualifiers) for name in ("scenario", "among"))
        keys = [*scenario, *self.strata, *self.clocks, *surveys, "measure", "state", *among]
        return self.table[[*keys, "value", "n", "se", *effects]]

    def select(self, kept: Mask) -> "Targets":
        return replace(self, table=self.table[kept].reset_index(drop=True))


def compute_effective_sizes(table: pd.DataFrame) -> Floats:
    """`n`, or the size that a sample's errors imply if that is less, over the design effect."""
    variances = pd.DataFrame(
        {"simple": table["value"] * (1 - table["value"]), "design": table["se"] ** 2}
    )
    pooled = variances.dropna().groupby(table["sample"]).transform("sum").reindex(table.index)
    is_implied = (pooled.min(axis=1) > 0) & table["measure"].isin(SHARES)
    implied = (pooled["simple"] / pooled["design"]).where(is_implied)
    return np.asarray(np.fmin(table["n"], implied) / table["design_effect"])


def refuse_invalid(targets: Targets) -> None:
    table, sheet = targets.table, targets.sheet
    if table.empty:
        raise ModelError(f"{targets.origin}: no row has a value")
    is_share = table["measure"].isin(SHARES)
    targets.refuse(table["value"].isna(), "'value' is empty")
    targets.refuse(
        is_share & (table["value"] > 1 + 1e-9),
        "a {measure} of {value:g} is more than 1. Write shares, or declare percent = true",
    )
    targets.refuse(is_share & (table["value"] < 0), "a {measure} of {value:g} is negative")
    targets.refuse(table["n"] <= 0, "'n' is {n:g}, and must be more than 0")
    targets.refuse(table["se"] < 0, "'se' is {se:g}, and cannot be negative")
    targets.refuse(table["design_effect"] <= 0, "'design_effect' must be more than 0")
    targets.refuse(
        table["measure"].eq("prevalence") & table["state"].eq(""), "a prevalence needs a 'state'"
    )
    for target in np.flatnonzero(table.duplicated(["sample", "state"]))[:1]:
        row = table.iloc[target]
        first = table[table["sample"].eq(row["sample"]) & table["state"].eq(row["state"])].iloc[0]
        keys = join_names(
            [*targets.qualifiers, *targets.strata, *targets.clocks, "measure", "state"]
        )
        advice = "Leave one out, or tell separate surveys apart in a column 'survey'"
        unread = sorted(sheet.columns.keys() - {*table, *sheet.repeated})
        for column in filter(sheet.holds_text, unread):
            texts = sheet.texts(column)
            if texts[row["row"]].casefold() != texts[first["row"]].casefold():
                advice += f". They differ in '{column}': if that is a stratum, rename the column"
                break
        raise ModelError(
            f"{targets.place(target)}: the target {quote(row['state'] or row['measure'])} stands "
            f"in {targets.sheet.line(first['row'])} already, with the same {keys}. {advice}"
        )

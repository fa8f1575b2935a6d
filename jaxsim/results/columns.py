"""Arrays that broadcast together, as the columns of a long table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsim.arrays import Array, Floats, Mask
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.timeline import ALL, Timeline


def join_scenarios(
    scenarios: Mapping[str, Scenario], parts: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """The scenarios' tables as one. A scenario without some stratum has its level `all`."""
    strata = dict.fromkeys(
        name for scenario in scenarios.values() for name in scenario.timeline.strata
    )
    whole = [
        part.assign(scenario=name, **{stratum: ALL for stratum in strata if stratum not in part})
        for name, part in parts.items()
    ]
    columns = ["scenario", *strata, *max(whole, key=lambda part: len(part.columns))]
    columns += [name for part in whole for name in part]
    table, order = pd.concat(whole, ignore_index=True), dict.fromkeys(columns)
    return pd.DataFrame({name: table[name] for name in order}, copy=False)


def list_groups(timeline: Timeline) -> list[tuple[str, ...]]:
    """The levels of each stratum, and then of all together."""
    return timeline.combinations + [(ALL,) * len(timeline.strata)] * bool(timeline.strata)


def build_group_table(
    timeline: Timeline, scenarios: Sequence[str], columns: Mapping[str, Array]
) -> pd.DataFrame:
    """From columns that broadcast to [group, scenario, any other axis].

    A stratum named like one of the columns becomes `stratum_NAME`.
    """
    levels = build_level_columns(timeline, list_groups(timeline), 3)
    keys = {f"stratum_{name}" if name in columns else name: level for name, level in levels.items()}
    return build_long_table({"scenario": build_text_column(scenarios, 2), **keys, **columns})


def build_level_columns(
    timeline: Timeline, levels: Sequence[tuple[str, ...]], axis: int
) -> dict[str, Array]:
    return {
        name: build_text_column([level[n] for level in levels], axis)
        for n, name in enumerate(timeline.strata)
    }


def build_date_columns(
    timeline: Timeline, axis: int, age: Floats | None = None
) -> dict[str, Array]:
    """Rows lie along `axis`, counted from the end, and are the second axis of `age`."""
    shape = (-1,) + (1,) * (axis - 1)
    columns = {"cycle": timeline.cycle.reshape(shape)}
    if age is not None:
        columns["age"] = _narrow_to_integers(age.reshape(*age.shape, *(1,) * (axis + 1 - age.ndim)))
    if timeline.start_year is not None:
        columns["year"] = _narrow_to_integers(timeline.list_clocks()["year"].reshape(shape))
    return columns


def _narrow_to_integers(values: Floats) -> Array:
    return values.astype(int) if (values % 1 == 0).all() and np.abs(values).max() < 1e15 else values


def build_text_column(texts: Sequence[str], axis: int) -> Array:
    """Along `axis`, counted from the end."""
    return np.array(texts, dtype=object).reshape(-1, *(1,) * (axis - 1))


def build_long_table(columns: Mapping[str, Array], kept: Mask | None = None) -> pd.DataFrame:
    """A row for each cell of arrays that broadcast together."""
    shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
    cells = slice(None) if kept is None else np.broadcast_to(kept, shape).ravel()
    flat = {
        name: np.broadcast_to(column, shape).flatten()[cells] for name, column in columns.items()
    }
    return pd.DataFrame(flat, copy=False)

"""How far a workbook's outcomes lie from the engine's."""

import math
from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

TOLERANCE = 1e-9
Key: TypeAlias = tuple[str, ...]  # the scenario, the level of each stratum, the outcome, yes or no


def index_by_key(outcomes: pd.DataFrame, column: str = "value") -> dict[Key, float]:
    keys = outcomes.iloc[:, : list(outcomes.columns).index("value")]
    return dict(zip(map(tuple, keys.to_numpy().tolist()), outcomes[column].tolist(), strict=True))


def find_largest_gap(
    actual: Mapping[Key, object], expected: Mapping[Key, float]
) -> tuple[float, Key]:
    """As a share of the engine's value, or of 1 if that is smaller; and where it is."""
    gaps = {key: _measure_gap(actual.get(key), value) for key, value in expected.items()}
    worst = max(gaps, key=gaps.__getitem__)
    return gaps[worst], worst


def describe_key(key: Key) -> str:
    return ", ".join([*key[:-1], "discounted" if key[-1] == "yes" else "undiscounted"])


def _measure_gap(value: object, reference: float) -> float:
    if not isinstance(value, int | float) or math.isnan(value):
        return 0.0 if math.isnan(reference) else math.inf
    return math.inf if math.isnan(reference) else abs(value - reference) / max(1, abs(reference))

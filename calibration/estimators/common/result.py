"""The one result type of the estimators."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomlkit

import jaxsim
from calibration.result import Reported
from jaxsim.toolkit.data import DataSheet, output

_HEADING = "# Written by `jaxsim estimate`, with the tables beside it."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Reported):
    """Tables for a model, as `docs/estimation.md` describes them, and a model that reads them."""

    _tables_by_name: Mapping[str, pd.DataFrame]
    _sections: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def model(self) -> "jaxsim.Model | None":
        """What `save` writes as `model.toml`. None where the estimate is a table only."""
        if not self._sections:
            return None
        tables = {
            name: {**table, "file": self._tables_by_name[Path(table["file"]).stem]}
            for name, table in self._sections["tables"].items()
        }
        return jaxsim.load({**self._sections, "tables": tables})

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or name not in self._tables_by_name:
            raise AttributeError(f"this estimate has no table '{name}'")
        return self._tables_by_name[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables_by_name]

    def _list_tables(self) -> Mapping[str, pd.DataFrame]:
        return self._tables_by_name

    def _list_model_writers(self, taken: Collection[str]) -> Mapping[str, output.Writer]:
        if not self._sections:
            return {}
        text = f"{_HEADING}\n{tomlkit.dumps({'format': 1, **self._sections})}"
        return {output.MODEL: lambda path: path.write_bytes(text.encode())}


def record_provenance(
    arguments: Mapping[str, Any], sheets: Sequence[DataSheet], notes: Iterable[str]
) -> dict[str, Any]:
    """The fields of an `Estimate` that say where it is from. `arguments` are the estimator's."""
    options = _make_plain({name: given for name, given in arguments.items() if name != "data"})
    return {
        "notes": tuple(
            dict.fromkeys([*(note for sheet in sheets for note in sheet.notes), *notes])
        ),
        "_record": {
            "command": "estimate",
            "version": jaxsim.__version__,
            **({"seed": options.pop("seed")} if "seed" in options else {}),
            "options": options,
            "inputs": {sheet.origin: sheet.digest for sheet in sheets},
        },
        "_inputs": [sheet.path for sheet in sheets if sheet.path],
    }


def _make_plain(given: Any) -> Any:
    if isinstance(given, pd.DataFrame):
        return "a DataFrame"
    if isinstance(given, Mapping):
        return {str(key): _make_plain(value) for key, value in given.items()}
    if isinstance(given, list | tuple | range | np.ndarray):
        return [_make_plain(item) for item in given]
    given = given.item() if isinstance(given, np.generic) else given
    is_plain = isinstance(given, int | None) or (isinstance(given, float) and np.isfinite(given))
    return given if is_plain else str(given)

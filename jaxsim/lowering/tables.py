"""Opens the tables that a model declares."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from jaxsim.data.reader import DataSheet, normalise_header, read_table
from jaxsim.data.table import Table
from jaxsim.errors import ModelError, join_names, locate_errors
from jaxsim.location import key_path
from jaxsim.lowering.lint.tables import find_misspelt_levels, find_omitted_keys
from jaxsim.lowering.records import summarise_records
from jaxsim.process.states import States, refuse_clashes
from jaxsim.spec import schema


class TableCache:
    """Reads each file once, however many scenarios use it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._tables: dict[object, Table] = {}
        self._records: dict[object, DataSheet] = {}

    def fork(self) -> "TableCache":
        """With the files read so far. A DataFrame is known by its address, which may be reused."""
        table_cache = TableCache(self.folder)
        table_cache._tables = {
            key: table for key, table in self._tables.items() if table.sheet.path
        }
        return table_cache

    def read_table(self, name: str, model: schema.ScenarioSpec, states: States) -> Table:
        spec = model.tables[name]
        with locate_errors(key_path("tables", name)):
            keys = tuple(map(normalise_header, spec.keys))
            refuse_clashes(keys, "the keys")
            reading = repr((spec.model_dump(exclude={"data", "uncertain"}), id(spec.data)))
            strata = model.strata | {
                n: attribute.levels for n, attribute in model.attributes.items()
            }
            identity = (name, reading, repr(states), repr(strata))
            if identity not in self._tables:
                levels = {normalise_header(n): list(v) for n, v in strata.items()}
                levels |= {"state": [*states.members], "to": [*states.members]}
                sheet = self._read_sheet(spec, keys, levels)
                notes = [
                    *find_omitted_keys(name, sheet, model, levels),
                    *find_misspelt_levels(sheet, spec, levels),
                ]
                sheet = replace(sheet, notes=[*sheet.notes, *notes])
                self._tables[identity] = Table(
                    name,
                    summarise_records(sheet, keys, spec.records, states) if spec.records else sheet,
                    keys,
                    states.members,
                    frozenset(map(normalise_header, strata)),
                    steps=spec.steps,
                    extend=spec.extend,
                )
        return self._tables[identity]

    def read_records(
        self, spec: schema.PatientRecordsSpec, strata: Mapping[str, Sequence[str]]
    ) -> DataSheet:
        identity = repr((spec.model_dump(exclude={"data"}), id(spec.data)))
        if identity not in self._records:
            self._records[identity] = read_table(
                self._find_source(spec),
                wanted=[spec.weight] if spec.weight else [],
                sheet=spec.sheet,
                encoding=spec.encoding,
                decimal=spec.decimal,
                words=[level for levels in strata.values() for level in levels],
                advice="Mend 'weight'",
                is_of_records=True,
            )
        return self._records[identity]

    def _find_source(self, spec: schema.FileSource) -> Path | pd.DataFrame:
        if (spec.file is None) == (spec.data is None):
            raise ModelError("give 'file' (or, in Python, a DataFrame as 'data')")
        # Windows users write either slash.
        return self.folder / str(spec.file).replace("\\", "/") if spec.data is None else spec.data

    def _read_sheet(
        self, spec: schema.TableSpec, keys: tuple[str, ...], levels: Mapping[str, list[str]]
    ) -> DataSheet:
        wide_key = normalise_header(spec.wide.key) if spec.wide else None
        if wide_key is not None and wide_key not in keys:
            raise ModelError(f"wide.key '{wide_key}' must be one of 'keys'")
        sheet = read_table(
            self._find_source(spec),
            wanted=[key for key in keys if key != wide_key],
            sheet=spec.sheet,
            encoding=spec.encoding,
            decimal=spec.decimal,
            words=[level for names in levels.values() for level in names],
            advice="Mend 'keys', or declare a table with a column for each level with 'wide'",
        )
        if spec.wide is None or wide_key is None:
            return sheet
        columns = spec.wide.columns
        if columns is None:
            candidates = levels.get(wide_key, [])
            columns = [level for level in candidates if normalise_header(level) in sheet.columns]
        if not columns:
            raise ModelError(
                f"wide: no column of {sheet.origin} ({join_names(sheet.columns)}) is named after a "
                f"level of '{wide_key}'. Give them, as in columns = {{ F = \"female\" }}"
            )
        named = columns if isinstance(columns, dict) else {level: level for level in columns}
        by_column = {normalise_header(header): level for header, level in named.items()}
        return sheet.to_long(wide_key, normalise_header(spec.wide.value), by_column)

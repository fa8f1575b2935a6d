"""Opens the tables that a model declares."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from jaxsim.errors import ModelError, listed, located
from jaxsim.model import schema
from jaxsim.model.records import summarised
from jaxsim.model.states import States, refuse_clashes
from jaxsim.model.table_warnings import find_misspelt_levels, find_omitted_keys
from jaxsim.tables.reader import Sheet, column_name, read_table
from jaxsim.tables.table import Table


class Shelf:
    """Reads each file once, however many scenarios use it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._tables: dict[object, Table] = {}

    def fork(self) -> "Shelf":
        """With the files read so far. A DataFrame is known by its address, which may be reused."""
        shelf = Shelf(self.folder)
        shelf._tables = {key: table for key, table in self._tables.items() if table.sheet.path}
        return shelf

    def table(self, name: str, model: schema.Scenario, states: States) -> Table:
        spec = model.tables[name]
        with located(schema.key_path("tables", name)):
            keys = tuple(map(column_name, spec.keys))
            refuse_clashes(keys, "the keys")
            if (spec.file is None) == (spec.data is None):
                raise ModelError("give 'file' (or, in Python, a DataFrame as 'data')")
            reading = repr((spec.model_dump(exclude={"data", "uncertain"}), id(spec.data)))
            strata = model.strata | {n: own.levels for n, own in model.attributes.items()}
            identity = (name, reading, repr(states), repr(strata))
            if identity not in self._tables:
                levels = {column_name(n): list(v) for n, v in strata.items()}
                levels |= {"state": [*states.members], "to": [*states.members]}
                sheet = self._sheet(spec, keys, levels)
                notes = [
                    *find_omitted_keys(name, sheet, model, levels),
                    *find_misspelt_levels(sheet, spec, levels),
                ]
                sheet = replace(sheet, notes=[*sheet.notes, *notes])
                self._tables[identity] = Table(
                    name,
                    summarised(sheet, keys, spec.records, states) if spec.records else sheet,
                    keys,
                    states.members,
                    frozenset(map(column_name, strata)),
                    steps=spec.steps,
                    extend=spec.extend,
                )
        return self._tables[identity]

    def _sheet(
        self, spec: schema.Table, keys: tuple[str, ...], levels: Mapping[str, list[str]]
    ) -> Sheet:
        wide_key = column_name(spec.wide.key) if spec.wide else None
        if wide_key is not None and wide_key not in keys:
            raise ModelError(f"wide.key '{wide_key}' must be one of 'keys'")
        # Windows users write either slash.
        path = self.folder / str(spec.file).replace("\\", "/")
        sheet = read_table(
            path if spec.data is None else spec.data,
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
            columns = [level for level in candidates if column_name(level) in sheet.columns]
        if not columns:
            raise ModelError(
                f"wide: no column of {sheet.origin} ({listed(sheet.columns)}) is named after a "
                f"level of '{wide_key}'. Give them, as in columns = {{ F = \"female\" }}"
            )
        named = columns if isinstance(columns, dict) else {level: level for level in columns}
        by_column = {column_name(header): level for header, level in named.items()}
        return sheet.to_long(wide_key, column_name(spec.wide.value), by_column)

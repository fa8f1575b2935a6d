"""Reads the edited cells of tables, and keeps their distributions valid."""

from dataclasses import replace
from typing import Any, TypeAlias

from cohort_xlsx.readback.changes import (
    CENTRED,
    FIXED,
    STALE,
    describe_change,
    get_scenario,
    is_same,
)
from cohort_xlsx.readback.opened import CellAddress, OpenWorkbook, read_cell_number
from cohort_xlsx.sheets.record import TableCells
from cohort_xlsx.sheets.tables import MISSING, identify_content, list_cells
from jaxsim import ModelError
from jaxsim.process.states import States
from jaxsim.toolkit import NOWHERE, unknown
from jaxsim.toolkit.data import Table, normalise_header, read_text
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import LoadedModel, TableCache, schema, uncertainty

Cells: TypeAlias = dict[tuple[str, int], float | str]  # by column and row
_COLUMN_FIXED = "its whole column is fixed in every draw, since the distribution cannot follow"


class _EditedTableCache(TableCache):
    def __init__(self, original: TableCache) -> None:
        super().__init__(original.folder)
        self.original = original
        self.edits: dict[str, Cells] = {}  # by the content of the table
        self._edited: dict[Table, Table] = {}

    def fork(self) -> TableCache:
        table_cache = _EditedTableCache(self.original.fork())
        table_cache.edits = self.edits
        return table_cache

    def read_table(self, name: str, model: schema.ScenarioSpec, states: States) -> Table:
        table = self.original.read_table(name, model, states)
        if table not in self._edited:
            self._edited[table] = _replace_cells(table, self.edits.get(identify_content(table), {}))
        return self._edited[table]


class TableEdits:
    """Takes a distribution out of `sections` where nothing else makes its draws fit an edit."""

    def __init__(self, model: LoadedModel, sections: dict[str, Any]) -> None:
        self.model, self.sections = model, sections
        self.table_cache = _EditedTableCache(model.document.table_cache)
        self.changes: list[str] = []
        self._uncertain: dict[
            tuple[str, str], list[schema.UncertainSpec]
        ] = {}  # by scenario and table

    def read(self, given: TableCells, book: OpenWorkbook, calculated: OpenWorkbook) -> None:
        scenario = get_scenario(self.model, given.scenarios[0])
        if given.name not in scenario.tables:
            raise ModelError(
                f"it is not from {scenario.origin}: {unknown('table', given.name, scenario.tables)}"
            )
        table = scenario.tables[given.name]
        old, cells = list_cells(table), Cells()
        for column, defined_name in given.defined_names.items():
            places = book.find_named(defined_name)
            if column not in old or len(places) - given.has_zero_row != len(table.sheet):
                raise ModelError(
                    f"'{places[0].sheet}' has other rows or columns than {table.sheet.origin}. "
                    "Only values can be edited: change the table's file and export again"
                )
            for row, (place, before) in enumerate(zip(places, old[column], strict=False)):
                new = _edit(table, column, before, book.read_entered(place, calculated), place)
                if new is not None:
                    cells[column, row] = new
        if not cells:
            return
        notes = self._take(table, cells)
        for (column, row), new in cells.items():
            name = f"{table.name}.{column}" + f"[{table.label(row)}]" * bool(table.keys)
            self.changes.append(
                describe_change(name, scenario.name, old[column][row], new, notes[column, row])
            )

    def _take(self, table: Table, cells: Cells) -> dict[tuple[str, int], str]:
        """Into each scenario that has this table. Gives a note on the draws of each cell."""
        notes, edits, shared = dict.fromkeys(cells, ""), dict(cells), identify_content(table)
        fixed: list[schema.UncertainSpec] = []
        settled: list[schema.UncertainSpec] = []
        having = [owner for owner in self.model.declared.values() if table.name in owner.tables]
        sharing = [
            owner for owner in having if identify_content(owner.tables[table.name]) == shared
        ]
        for entry in (e for owner in sharing for e in owner.spec.tables[table.name].uncertain):
            if entry not in settled:
                settled.append(entry)
                notes |= (settled_notes := self._settle(table, entry, edits))
                fixed += [entry] * (_COLUMN_FIXED in settled_notes.values())
        self.table_cache.edits.setdefault(shared, {}).update(edits)
        # Every scenario gets its list, since one with rows of its own must keep what `base` loses.
        for scenario in having if fixed else ():
            kept = self._uncertain.setdefault(
                (scenario.name, table.name), list(scenario.spec.tables[table.name].uncertain)
            )
            kept[:] = [
                distribution
                for distribution in kept
                if scenario not in sharing or distribution not in fixed
            ]
            overlay = self.sections["scenarios"][scenario.name] if scenario.base else self.sections
            tables = overlay.setdefault("tables", {})
            tables[table.name] = {
                **schema.as_table(tables.get(table.name, {})),
                "uncertain": [distribution.model_dump(exclude_unset=True) for distribution in kept],
            }
            if not kept:
                tables[table.name].pop("together", None)
        return notes

    def _settle(
        self, table: Table, entry: schema.UncertainSpec, edits: Cells
    ) -> dict[tuple[str, int], str]:
        """What becomes of the draws of each edited cell. Fixing one adds to `edits`."""
        drawn = [normalise_header(header) for header in entry.columns or [entry.column or ""]]
        arguments = entry.list_arguments()
        spreads = [normalise_header(source) for sources in arguments.values() for source in sources]
        cells = [cell for cell in edits if cell[0] in drawn]
        stale = [
            cell
            for cell in cells
            if arguments.keys() & STALE and not any((n, cell[1]) in edits for n in spreads)
        ]
        notes = dict.fromkeys(cells, CENTRED)
        if not cells or (not stale and _can_draw(table, entry, edits)):
            return notes
        used = frozenset().union(*(scenario.uses for scenario in self.model.declared.values()))
        is_free = all(n in table.sheet.columns and f"{table.name}.{n}" not in used for n in spreads)
        if is_free and arguments.keys() & {"ci", "range", "se", "sdlog"}:
            stale = stale or [
                cell for cell in cells if not _can_draw(table, entry, {cell: edits[cell]})
            ]
            has_bounds = bool(arguments.keys() & STALE)
            no_spread = {
                (n, cell[1]): edits[cell] if has_bounds else 0.0 for cell in stale for n in spreads
            }
            if _can_draw(table, entry, edits | no_spread):
                edits |= no_spread
                return notes | dict.fromkeys(stale, FIXED)
        return dict.fromkeys(cells, _COLUMN_FIXED)


def _edit(
    table: Table, column: str, old: float | str | None, entered: Any, place: CellAddress
) -> float | str | None:
    """The new value of a cell, or None if it has not changed."""
    text = read_text(entered)
    if text == read_text(old) or (not isinstance(old, float) and text == MISSING):
        return None
    if column in table.keys:
        if normalise_label(text) == normalise_label(read_text(old)):
            return None
        raise ModelError(
            f"{place}: the key is '{text}', but '{read_text(old)}' in {table.sheet.origin}. "
            "Only values can be edited: keep the keys and the order of the rows"
        )
    if table.column(column).numbers is None:
        return text
    number = read_cell_number(entered, place)
    return None if old is not None and is_same(old, number) else number


def _replace_cells(table: Table, cells: Cells) -> Table:
    if not cells:
        return table
    columns = {name: list(column) for name, column in table.sheet.columns.items()}
    for (column, row), value in cells.items():
        columns[column][row] = value
    return replace(table, sheet=replace(table.sheet, columns=columns))


def _can_draw(table: Table, entry: schema.UncertainSpec, cells: Cells) -> bool:
    try:
        uncertainty.lower_table_distribution(_replace_cells(table, cells), entry, NOWHERE)
    except ModelError:
        return False
    return True

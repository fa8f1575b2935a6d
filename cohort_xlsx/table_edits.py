"""Reads the edited cells of tables, and keeps their distributions valid."""

from dataclasses import replace
from typing import Any, TypeAlias

from cohort_xlsx.changes import CENTRED, FIXED, STALE, change, is_same, scenario_of
from cohort_xlsx.opened import Opened, Place, number_in
from cohort_xlsx.record import TableCells
from cohort_xlsx.tables import MISSING, cells_of, content
from jaxsim.errors import ModelError, unknown
from jaxsim.formula.tree import fold
from jaxsim.model import schema, uncertainty
from jaxsim.model.load import Model
from jaxsim.model.states import States
from jaxsim.model.tables import Shelf
from jaxsim.tables.cells import text_of
from jaxsim.tables.reader import column_name
from jaxsim.tables.table import Table

Cells: TypeAlias = dict[tuple[str, int], float | str]  # by column and row
_COLUMN_FIXED = "its whole column is fixed in every draw, since the distribution cannot follow"


class _EditedShelf(Shelf):
    def __init__(self, original: Shelf) -> None:
        super().__init__(original.folder)
        self.original = original
        self.edits: dict[str, Cells] = {}  # by the content of the table
        self._edited: dict[Table, Table] = {}

    def fork(self) -> Shelf:
        shelf = _EditedShelf(self.original.fork())
        shelf.edits = self.edits
        return shelf

    def table(self, name: str, model: schema.Scenario, states: States) -> Table:
        table = self.original.table(name, model, states)
        if table not in self._edited:
            self._edited[table] = _with_cells(table, self.edits.get(content(table), {}))
        return self._edited[table]


class TableEdits:
    """Takes a distribution out of `sections` where nothing else makes its draws fit an edit."""

    def __init__(self, model: Model, sections: dict[str, Any]) -> None:
        self.model, self.sections = model, sections
        self.shelf = _EditedShelf(model._document.shelf)
        self.changes: list[str] = []
        self._uncertain: dict[tuple[str, str], list[schema.Uncertain]] = {}  # by scenario and table

    def read(self, given: TableCells, book: Opened, calculated: Opened) -> None:
        scenario = scenario_of(self.model, given.scenarios[0])
        if given.name not in scenario.tables:
            raise ModelError(
                f"it is not from {scenario.origin}: {unknown('table', given.name, scenario.tables)}"
            )
        table = scenario.tables[given.name]
        old, cells = cells_of(table), Cells()
        for column, defined_name in given.defined_names.items():
            places = book.named(defined_name)
            if column not in old or len(places) - given.has_zero_row != len(table.sheet):
                raise ModelError(
                    f"'{places[0].sheet}' has other rows or columns than {table.sheet.origin}. "
                    "Only values can be edited: change the table's file and export again"
                )
            for row, (place, before) in enumerate(zip(places, old[column], strict=False)):
                new = _edit(table, column, before, book.entered(place, calculated), place)
                if new is not None:
                    cells[column, row] = new
        if not cells:
            return
        notes = self._take(table, cells)
        for (column, row), new in cells.items():
            name = f"{table.name}.{column}" + f"[{table.label(row)}]" * bool(table.keys)
            self.changes.append(
                change(name, scenario.name, old[column][row], new, notes[column, row])
            )

    def _take(self, table: Table, cells: Cells) -> dict[tuple[str, int], str]:
        """Into each scenario that has this table. Gives a note on the draws of each cell."""
        notes, edits, shared = dict.fromkeys(cells, ""), dict(cells), content(table)
        fixed: list[schema.Uncertain] = []
        settled: list[schema.Uncertain] = []
        having = [own for own in self.model._scenarios.values() if table.name in own.tables]
        sharing = [own for own in having if content(own.tables[table.name]) == shared]
        for entry in (e for own in sharing for e in own.spec.tables[table.name].uncertain):
            if entry not in settled:
                settled.append(entry)
                notes |= (own := self._settle(table, entry, edits))
                fixed += [entry] * (_COLUMN_FIXED in own.values())
        self.shelf.edits.setdefault(shared, {}).update(edits)
        # Every scenario gets its list, since one with rows of its own must keep what `base` loses.
        for scenario in having if fixed else ():
            kept = self._uncertain.setdefault(
                (scenario.name, table.name), list(scenario.spec.tables[table.name].uncertain)
            )
            kept[:] = [own for own in kept if scenario not in sharing or own not in fixed]
            overlay = self.sections["scenarios"][scenario.name] if scenario.base else self.sections
            tables = overlay.setdefault("tables", {})
            tables[table.name] = {
                **schema.as_table(tables.get(table.name, {})),
                "uncertain": [own.model_dump(exclude_unset=True) for own in kept],
            }
            if not kept:
                tables[table.name].pop("together", None)
        return notes

    def _settle(
        self, table: Table, entry: schema.Uncertain, edits: Cells
    ) -> dict[tuple[str, int], str]:
        """What becomes of the draws of each edited cell. Fixing one adds to `edits`."""
        drawn = [column_name(own) for own in entry.columns or [entry.column or ""]]
        arguments = entry.arguments()
        spreads = [column_name(source) for sources in arguments.values() for source in sources]
        cells = [cell for cell in edits if cell[0] in drawn]
        stale = [
            own
            for own in cells
            if arguments.keys() & STALE and not any((n, own[1]) in edits for n in spreads)
        ]
        notes = dict.fromkeys(cells, CENTRED)
        if not cells or (not stale and _can_draw(table, entry, edits)):
            return notes
        used = frozenset().union(*(own.uses for own in self.model._scenarios.values()))
        is_free = all(n in table.sheet.columns and f"{table.name}.{n}" not in used for n in spreads)
        if is_free and arguments.keys() & {"ci", "range", "se", "sdlog"}:
            stale = stale or [
                own for own in cells if not _can_draw(table, entry, {own: edits[own]})
            ]
            has_bounds = bool(arguments.keys() & STALE)
            no_spread = {
                (n, own[1]): edits[own] if has_bounds else 0.0 for own in stale for n in spreads
            }
            if _can_draw(table, entry, edits | no_spread):
                edits |= no_spread
                return notes | dict.fromkeys(stale, FIXED)
        return dict.fromkeys(cells, _COLUMN_FIXED)


def _edit(
    table: Table, column: str, old: float | str | None, found: Any, place: Place
) -> float | str | None:
    """The new value of a cell, or None if it has not changed."""
    text = text_of(found)
    if text == text_of(old) or (not isinstance(old, float) and text == MISSING):
        return None
    if column in table.keys:
        if fold(text) == fold(text_of(old)):
            return None
        raise ModelError(
            f"{place}: the key is '{text}', but '{text_of(old)}' in {table.sheet.origin}. "
            "Only values can be edited: keep the keys and the order of the rows"
        )
    if table.column(column).numbers is None:
        return text
    number = number_in(found, place)
    return None if old is not None and is_same(old, number) else number


def _with_cells(table: Table, cells: Cells) -> Table:
    if not cells:
        return table
    columns = {name: list(own) for name, own in table.sheet.columns.items()}
    for (column, row), value in cells.items():
        columns[column][row] = value
    return replace(table, sheet=replace(table.sheet, columns=columns))


def _can_draw(table: Table, entry: schema.Uncertain, cells: Cells) -> bool:
    try:
        uncertainty.of_table(_with_cells(table, cells), entry, "")
    except ModelError:
        return False
    return True

"""A sheet for each table, and the formulas that read them."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from cohort_xlsx.cells.expression import (
    CYCLE,
    UNDEFINED,
    ZERO,
    Block,
    Expr,
    TableCell,
    call,
    choose,
    span_block,
)
from cohort_xlsx.cells.sheet import HEADER_ROW, Names, Sheet, count_down
from cohort_xlsx.sheets.lookups import Lookups
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import READ, Translator
from jaxsim.process.process import BASE
from jaxsim.toolkit import limits
from jaxsim.toolkit.data import Table
from jaxsim.toolkit.formulas import Lookup, Name
from jaxsim.toolkit.models import Scenario

MISSING = "missing"  # an empty cell would be read as 0
MOST_TABLE_CELLS = 500_000
FIRST_ROW = HEADER_ROW + 2


def identify_content(table: Table) -> str:
    """Equal for the tables of two scenarios that share a sheet."""
    return hashlib.sha256(repr((table.name, table.keys, table.sheet.columns)).encode()).hexdigest()


def list_cells(table: Table) -> dict[str, list[float | str | None]]:
    """Keys as they were written, and numbers as the model reads them."""
    sheet, columns = table.sheet, {}
    for name in sheet.columns.keys() - sheet.repeated:
        pairs = zip(sheet.texts(name), sheet.numbers(name).tolist(), strict=True)
        columns[name] = [
            (text or None)
            if math.isnan(number) or (name in table.keys and text != f"{number:.15g}")
            else number
            for text, number in pairs
        ]
    return {
        name: columns[name]
        for name in dict.fromkeys([*table.keys, *sheet.columns])
        if name in columns
    }


class TableSheet:
    def __init__(self, table: Table, scenario: Scenario, names: Names) -> None:
        self.table, self.spec, self.scenarios = (
            table,
            scenario.spec.tables[table.name],
            [scenario.name],
        )
        self.words = [table.name] + [scenario.name] * (scenario.name != BASE)
        self.name = (
            names.name_sheet("Table", *self.words)
            if len(" ".join(self.words)) < 20
            else names.name_sheet(*self.words)
        )
        self.has_zero_row = table.of_transitions  # for the moves that the table lacks
        self.cells = list_cells(table)
        self.columns = {name: self._write_column(name, names) for name in self.cells}
        self.read: set[str] = set()
        self.locked: set[str] = set()  # the columns that shape the sheets

    def build_sheet(self) -> Sheet:
        table, spec, rows = self.table, self.spec, len(self.table.sheet)
        origin = f", from {spec.file.name}" if spec.file else ""
        about = [
            f"The table {' of '.join(self.words)}{origin}.",
            spec.note,
            spec.source and f"Source: {spec.source}",
        ]
        sheet = Sheet(self.name, " ".join(" ".join(about).split()), "input", is_protected=True)
        copies = [name for name in self.cells if name in self.read and name not in table.keys]
        headers = [*self.cells, "", *copies]
        sheet.put_heading(f"Table: {' of '.join(self.words)}")
        sheet.put_row(
            HEADER_ROW,
            [self._describe_role(name) for name in self.cells]
            + [""]
            + ["as exported"] * len(copies),
            "source",
        )
        sheet.put_headers(HEADER_ROW + 1, headers, range(len(table.keys), len(headers)))
        sheet.put(HEADER_ROW + 1, len(self.cells), "")
        sheet.widths = [min(40, max(14, len(name) + 2)) if name else 3 for name in headers]
        sheet.frozen, sheet.heights[HEADER_ROW] = (FIRST_ROW, 0), 23
        for column, (name, block) in enumerate(self.columns.items()):
            style = "key" if name in table.keys else "input" if name in self.read else "idle input"
            style = "locked" if name in self.locked else style
            lines = np.minimum(
                count_down(block, FIRST_ROW), FIRST_ROW + rows - 1 + self.has_zero_row
            )
            self._fill(sheet, sheet.place(block, lines, column, ""), name, style)
            if name in copies:
                copy = Block(name, {CYCLE}, block.domain, values=block.values)
                sheet.place(copy, lines, headers.index(name, len(self.cells)), "")
                self._fill(sheet, copy, name, "pasted")
                sheet.editable.append((block, copy))
                sheet.locked += sheet.editable[-1:] * (name in self.locked)
        return sheet

    def _fill(self, sheet: Sheet, block: Block, name: str, style: str) -> None:
        column, is_text = block.corners[1], block.values.dtype == object
        for row, value in enumerate(self.cells[name]):
            if name in self.read and name not in self.table.keys:
                value = block.values[row, 0, 0] if is_text or isinstance(value, float) else MISSING
            sheet.put(FIRST_ROW + row, column, "" if value is None else value, style)
        if self.has_zero_row:
            other = "any other" if name in self.table.keys else "" if is_text else 0
            sheet.put(
                FIRST_ROW + len(self.table.sheet),
                column,
                other,
                "key" if name in self.table.keys else "locked",
            )

    def _describe_role(self, name: str) -> str:
        if name in self.table.keys:
            return "key (locked)"
        if name in self.locked:
            return "locked: it shapes the sheets"
        drawn = [
            entry.dist
            for entry in self.spec.uncertain
            if name in map(str.casefold, entry.columns or [entry.column or ""])
        ]
        return ", ".join(
            ["not read by the trace"] * (name not in self.read)
            + [f"drawn: {dist}" for dist in drawn]
        )

    def _write_column(self, name: str, names: Names) -> Block:
        column = self.table.column(name)
        values = (
            np.array([*column.texts, ""], object)
            if column.numbers is None
            else np.append(column.numbers, 0.0)
        )
        block = Block(
            name, {CYCLE}, np.ones((len(values), 1, 1), bool), values=values[:, None, None]
        )
        block.name = names.name_range("tb", *self.words, name)
        return block


class TableSheets:
    def __init__(self, scenarios: Mapping[str, Scenario], names: Names) -> None:
        self.sheets: dict[str, TableSheet] = {}
        self.lookups = Lookups(names)
        self._content = cache(identify_content)
        for scenario in scenarios.values():
            for table in scenario.tables.values():
                cells = len(table.sheet) * len(table.sheet.columns)
                limits.refuse_above(
                    MOST_TABLE_CELLS, cells, f"cells in table '{table.name}' for a workbook"
                )
                if existing := self.sheets.get(self._content(table)):
                    existing.scenarios.append(scenario.name)
                    existing.has_zero_row |= table.of_transitions
                else:
                    self.sheets[self._content(table)] = TableSheet(table, scenario, names)

    def read(self, page: Translator, lookup: Lookup, keys: Sequence[Expr]) -> Expr:
        table = page.scenario.tables[lookup.table]
        table_sheet = self.sheets[self._content(table)]
        table_sheet.read.add(lookup.column)
        if f"{table.name}.{lookup.column}" in page.scenario.structural:
            table_sheet.locked.add(lookup.column)
        column = table_sheet.columns[lookup.column]
        row, settled = self.lookups.find_row(
            page, table, table.index(page.scope.text_keys[lookup]), keys
        )
        is_text = column.values.dtype == object
        if isinstance(row, int) and row >= len(table.sheet):
            return ZERO if row == len(table.sheet) and not is_text else UNDEFINED
        given = [
            f"{key} = {tree.name}"
            for key, tree in lookup.keys
            if isinstance(tree, Name) and tree.name.casefold() != key
        ]
        states = [text for key, text in settled.items() if key not in table.strata]
        place = (
            f" ({' → '.join(states) if {'state', 'to'} <= settled.keys() else ', '.join(states)})"
            * bool(states)
        )
        if isinstance(row, int):
            value: Expr = TableCell(column, row)
        else:
            if sum(name.startswith(f"{table.name}.") for name in page.uses) > 1:
                row = page.keep(READ, f"row of {table.name}{place}", row)
            value = call("INDEX", span_block(column), row)
        filled = column.values[: len(table.sheet) + table_sheet.has_zero_row]
        if is_text and (filled == "").any():
            value = choose(compare(value, "==", ""), UNDEFINED, value)
        elif not is_text and np.isnan(filled).any():
            value = call("*", value, 1)  # which is an error for text, where a comparison is not
        if isinstance(value, TableCell):
            return value
        return page.keep(READ, f"{table.name}.{lookup.column}{place}", value, ", ".join(given))

"""What a workbook carries on a hidden sheet: a copy of its model, and which cell is which input.

Users keep workbooks for years. Whatever else changes, the record stays compressed JSON in the first
column, with a `format` and a `version`, so that every release can tell whether it can read one.
"""

import base64
import json
import warnings
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from cohort_xlsx import spelling
from cohort_xlsx.book import RECORD, Book
from cohort_xlsx.comparison import Contest
from cohort_xlsx.sheet import Sheet
from cohort_xlsx.tables import content
from jaxsim import limits
from jaxsim.errors import ModelError, ModelWarning
from jaxsim.model.load import Document, Model, assemble
from jaxsim.model.scenario import BASE
from jaxsim.model.schema import as_table
from jaxsim.model.tables import Shelf
from jaxsim.version import __version__

FORMAT = 1  # raise it when an earlier release could misread a workbook
_PER_CELL = 30_000
_READING = ("file", "data", "sheet", "wide", "records", "encoding")  # how a table got its rows


class InputCell(BaseModel):
    defined_name: str
    name: str
    scenario: str
    position: int | None  # among the thresholds, if it is one
    source: float | str
    exported: float | str  # the number or the formula in the cell
    is_locked: bool


class TableCells(BaseModel):
    name: str
    scenarios: list[str]
    defined_names: dict[str, str]  # by column
    has_zero_row: bool


class _Stamp(BaseModel):
    format: int
    version: str  # of the program that wrote it


class Record(_Stamp):
    sections: dict[str, Any]
    fixed: dict[str, float | str]
    contest: Contest | None
    extreme: bool
    exact_clocks: bool = True  # as version 0.1.0 tested them, with no tolerance
    inputs: list[InputCell]
    tables: list[TableCells]

    def model(self, origin: str) -> Model:
        """The model as it was exported. It reads no file."""
        sections = _copied(self.sections)
        for overlay in (sections, *sections["scenarios"].values()):
            for table in overlay.get("tables", {}).values():
                table.pop("file", None)
                if "data" in table:
                    table["data"] = pd.DataFrame(table["data"], dtype=object)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # they were given at export
            return assemble(Document(sections, origin, origin, "", Shelf(Path())), self.fixed)

    def sheet(self) -> Sheet:
        text = base64.b64encode(zlib.compress(self.model_dump_json().encode())).decode()
        sheet = Sheet(RECORD, "", "hidden", widths=(100,))
        sheet.put(0, 0, f"The model as exported, for jaxsim verify and --inputs. Format {FORMAT}.")
        for row, start in enumerate(range(0, len(text), _PER_CELL), start=1):
            sheet.put(row, 0, text[start : start + _PER_CELL])
        return sheet


def record_of(model: Model, book: Book) -> Record:
    inputs = [
        InputCell(
            defined_name=own.block.name,
            name=own.name,
            scenario=own.scenario,
            position=own.position,
            source=own.spec.value,
            exported=next(
                (text for _, _, text, _ in spelling.formulas(own.block)), own.block.values.item()
            ),
            is_locked=own.is_locked,
        )
        for own in book.inputs.cells
    ]
    tables = [
        TableCells(
            name=own.table.name,
            scenarios=own.scenarios,
            defined_names={n: c.name for n, c in own.columns.items()},
            has_zero_row=own.has_zero_row,
        )
        for own in book.inputs.tables.sheets.values()
    ]
    sections, fixed = editable_sections(model)
    return Record(
        format=FORMAT,
        version=__version__,
        sections=json.loads(json.dumps(_standing_alone(sections, book), default=float)),
        fixed=fixed,
        contest=book.contest,
        extreme=book.inputs.extreme,
        exact_clocks=book.inputs.exact_clocks,
        inputs=inputs,
        tables=tables,
    )


def read_record(cells: Iterable[object]) -> Record:
    try:
        packed = base64.b64decode("".join(str(own) for own in cells if own))
        text = zlib.decompressobj().decompress(packed, limits.TABLE_BYTES)
        if (stamp := _Stamp.model_validate_json(text)).format <= FORMAT:
            return Record.model_validate_json(text)
    except (ValueError, zlib.error):
        raise ModelError(
            f"its hidden sheet '{RECORD}' is damaged. Export the model again"
        ) from None
    raise ModelError(
        f"version {stamp.version} wrote it in workbook format {stamp.format}, and this is version "
        f"{__version__}, which reads up to format {FORMAT}. Upgrade jaxsim-health"
    )


def editable_sections(model: Model) -> tuple[dict[str, Any], dict[str, float | str]]:
    """A copy of a model's sections, and the values set in `base`. Any others go into the copy."""
    sections = _copied(model._document.sections)
    sections["scenarios"] = {name: _copied(own) for name, own in model._file.scenarios.items()}
    fixed = {name: own for name, own in model._set.items() if name in model._file.parameters}
    for overlay in sections["scenarios"].values():
        for name in (model._set.keys() - fixed.keys()) & overlay.get("parameters", {}).keys():
            overlay["parameters"][name] = model._set[name]
    return sections, fixed


def _copied(sections: Mapping[str, Any]) -> dict[str, Any]:
    """Down to the values, so that a DataFrame stays the one that has been read."""
    return {key: _copied(own) if isinstance(own, Mapping) else own for key, own in sections.items()}


def _standing_alone(sections: dict[str, Any], book: Book) -> dict[str, Any]:
    """Only the scenarios in the workbook, each table with its rows in place of its file."""
    sections = {
        key: own for key, own in sections.items() if key not in ("calibration", "comparison")
    }
    sections["comparison"] = {"thresholds": book.contest.thresholds if book.contest else []}
    overlays = sections["scenarios"] = {
        n: own for n, own in sections["scenarios"].items() if n in book.scenarios
    }
    sheets, base = book.inputs.tables.sheets, book.scenarios[BASE].tables
    for name, overlay in {BASE: sections, **overlays}.items():
        tables = overlay.setdefault("tables", {})
        for title, table in book.scenarios[name].tables.items():
            given = as_table(tables.get(title, {}))
            tables[title] = {key: own for key, own in given.items() if key not in _READING}
            if name == BASE or title not in base or content(base[title]) != content(table):
                tables[title]["data"] = sheets[content(table)].cells
    return sections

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

from cohort_xlsx.book import RECORD, Book
from cohort_xlsx.cells import rendering as spelling
from cohort_xlsx.cells.sheet import Sheet
from cohort_xlsx.patients.book import PatientBook
from cohort_xlsx.sheets.comparison import Competitors
from cohort_xlsx.sheets.tables import identify_content
from jaxsim import ModelError, ModelWarning, __version__
from jaxsim.process.process import BASE
from jaxsim.toolkit import limits
from jaxsim.toolkit.models import Document, LoadedModel, TableCache, as_table, assemble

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
    # The names of all fields are keys in released workbooks.
    contest: Competitors | None
    extreme: bool
    exact_clocks: bool = True  # as version 0.1.0 tested them, with no tolerance
    inputs: list[InputCell]
    tables: list[TableCells]
    patients: tuple[int, int] | None = None  # the people and the seed of the run that they are from

    def load_model(self, origin: str) -> LoadedModel:
        """The model as it was exported. It reads no file."""
        sections = _copy(self.sections)
        for overlay in (sections, *sections["scenarios"].values()):
            for table in overlay.get("tables", {}).values():
                table.pop("file", None)
                if "data" in table:
                    table["data"] = pd.DataFrame(table["data"], dtype=object)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ModelWarning)  # they were given at export
            return assemble(Document(sections, origin, origin, "", TableCache(Path())), self.fixed)

    def build_sheet(self) -> Sheet:
        text = base64.b64encode(zlib.compress(self.model_dump_json().encode())).decode()
        sheet = Sheet(RECORD, "", "hidden", widths=(100,))
        sheet.put(0, 0, f"The model as exported, for jaxsim verify and --inputs. Format {FORMAT}.")
        for row, start in enumerate(range(0, len(text), _PER_CELL), start=1):
            sheet.put(row, 0, text[start : start + _PER_CELL])
        return sheet


def build_workbook_record(
    model: LoadedModel, book: Book | PatientBook, patients: tuple[int, int] | None = None
) -> Record:
    inputs = [
        InputCell(
            defined_name=cell.block.name,
            name=cell.name,
            scenario=cell.scenario,
            position=cell.position,
            source=cell.spec.value,
            exported=next(
                (text for _, _, text, _ in spelling.render_formulas(cell.block)),
                cell.block.values.item(),
            ),
            is_locked=cell.is_locked,
        )
        for cell in book.inputs.cells
    ]
    tables = [
        TableCells(
            name=sheet.table.name,
            scenarios=sheet.scenarios,
            defined_names={n: c.name for n, c in sheet.columns.items()},
            has_zero_row=sheet.has_zero_row,
        )
        for sheet in book.inputs.tables.sheets.values()
    ]
    sections, fixed = copy_editable_sections(model)
    return Record(
        format=FORMAT,
        version=__version__,
        sections=json.loads(json.dumps(_embed_tables(sections, book), default=float)),
        fixed=fixed,
        contest=book.competitors,
        extreme=book.inputs.overflow_safe,
        exact_clocks=book.inputs.exact_clocks,
        inputs=inputs,
        tables=tables,
        patients=patients,
    )


def read_record(cells: Iterable[object]) -> Record:
    try:
        packed = base64.b64decode("".join(str(cell) for cell in cells if cell))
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


def copy_editable_sections(model: LoadedModel) -> tuple[dict[str, Any], dict[str, float | str]]:
    """A copy of a model's sections, and the values set in `base`. Any others go into the copy."""
    sections = _copy(model.document.sections)
    sections["scenarios"] = {
        name: _copy(scenario) for name, scenario in model.file.scenarios.items()
    }
    fixed = {
        name: override
        for name, override in model.overrides.items()
        if name in model.file.parameters
    }
    for overlay in sections["scenarios"].values():
        for name in (model.overrides.keys() - fixed.keys()) & overlay.get("parameters", {}).keys():
            overlay["parameters"][name] = model.overrides[name]
    return sections, fixed


def _copy(sections: Mapping[str, Any]) -> dict[str, Any]:
    """Down to the values, so that a DataFrame stays the one that has been read."""
    return {
        key: _copy(section) if isinstance(section, Mapping) else section
        for key, section in sections.items()
    }


def _embed_tables(sections: dict[str, Any], book: Book | PatientBook) -> dict[str, Any]:
    """Only the scenarios in the workbook, each table with its rows in place of its file."""
    sections = {
        key: section
        for key, section in sections.items()
        if key not in ("calibration", "comparison")
    }
    sections["comparison"] = {"thresholds": book.competitors.thresholds if book.competitors else []}
    overlays = sections["scenarios"] = {
        n: overlay for n, overlay in sections["scenarios"].items() if n in book.scenarios
    }
    for name, overlay in {BASE: sections, **overlays}.items():
        # Patient records are not handed on in a hidden sheet, so verifying needs their file.
        records, source = (
            overlay.get("population", {}).get("records"),
            book.scenarios[name].record_sheet,
        )
        if isinstance(records, dict) and source and source.path:
            records["file"] = str(source.path.resolve())
        elif isinstance(records, dict) and source and "data" in records:
            records["data"] = None
    sheets, base = book.inputs.tables.sheets, book.scenarios[BASE].tables
    for name, overlay in {BASE: sections, **overlays}.items():
        tables = overlay.setdefault("tables", {})
        for title, table in book.scenarios[name].tables.items():
            given = as_table(tables.get(title, {}))
            tables[title] = {key: value for key, value in given.items() if key not in _READING}
            if (
                name == BASE
                or title not in base
                or identify_content(base[title]) != identify_content(table)
            ):
                tables[title]["data"] = sheets[identify_content(table)].cells
    return sections

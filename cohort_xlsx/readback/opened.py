"""A workbook that someone may have edited, opened for reading."""

import hashlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from xlsxwriter.utility import xl_cell_to_rowcol, xl_rowcol_to_cell

from cohort_xlsx.book import RECORD
from cohort_xlsx.gaps import Key
from cohort_xlsx.sheets.record import Record, read_record
from cohort_xlsx.sheets.results import OUTCOMES
from jaxsim import ModelError
from jaxsim.toolkit import limits, locate_errors, quote
from jaxsim.toolkit.data import read_bytes, read_number

_MOST_BYTES_UNPACKED = 2_000_000_000
_TOKEN = re.compile(r'("[^"]*")|(?<![\w$.])(\d+\.?\d*(?:E[+-]?\d+)?)|_xlfn\.|[\s\']', re.IGNORECASE)


class CellAddress(NamedTuple):
    sheet: str
    row: int
    column: int

    def __str__(self) -> str:
        return f"'{self.sheet}'!{xl_rowcol_to_cell(self.row, self.column)}"


class OpenWorkbook:
    """Gives the formula of a cell or, with `stored`, the value that was last saved with it."""

    def __init__(self, path: Path) -> None:
        import openpyxl  # which takes long, and is not needed to write a workbook

        self.data = read_bytes(path, limits.TABLE_BYTES)
        self.digest = hashlib.sha256(self.data).hexdigest()
        with _require_readable():
            unpacked = sum(
                part.file_size for part in zipfile.ZipFile(io.BytesIO(self.data)).infolist()
            )
            limits.refuse_above(_MOST_BYTES_UNPACKED, unpacked, "bytes in the workbook")
            self._books = [
                openpyxl.load_workbook(io.BytesIO(self.data), read_only=True, data_only=stored)
                for stored in (False, True)
            ]
        self._rows: dict[tuple[str, bool], list[tuple[Any, ...]]] = {}

    def has(self, sheet: str) -> bool:
        return sheet in self._books[0].sheetnames

    def read_record(self) -> Record:
        if not self.has(RECORD):
            raise ModelError(
                f"jaxsim excel did not write it, or its hidden sheet '{RECORD}' is gone"
            )
        return read_record(row[0] for row in self.read_rows(RECORD)[1:] if row)

    def read_rows(self, sheet: str, *, stored: bool = False) -> list[tuple[Any, ...]]:
        if not self.has(sheet):
            raise ModelError(f"the sheet '{sheet}' has been deleted or renamed")
        if (sheet, stored) not in self._rows:
            with _require_readable():
                page = self._books[stored][sheet]
                page.reset_dimensions()  # which some programs state wrongly
                self._rows[sheet, stored] = list(page.iter_rows(values_only=True))
        return self._rows[sheet, stored]

    def read_cell(self, sheet: str, row: int, column: int, *, stored: bool = False) -> Any:
        rows = self.read_rows(sheet, stored=stored)
        return rows[row][column] if row < len(rows) and column < len(rows[row]) else None

    def find_named(self, name: str) -> list[CellAddress]:
        """The cells of a defined name, which follows them when rows are inserted."""
        defined = self._books[0].defined_names.get(name)
        match = re.fullmatch(
            r"'?([^!]+?)'?!(\$[A-Z]+\$\d+)(?::(\$[A-Z]+\$\d+))?", defined.value if defined else ""
        )
        if not match:
            raise ModelError(f"the name '{name}' or its cell has been deleted")
        (top, column), (bottom, _) = map(xl_cell_to_rowcol, (match[2], match[3] or match[2]))
        return [CellAddress(match[1], row, column) for row in range(top, bottom + 1)]

    def read_entered(self, place: CellAddress, calculated: "OpenWorkbook") -> Any:
        """What was typed or, if that is a formula, its value in `calculated`."""
        typed = self.read_cell(*place)
        if not (isinstance(typed, str) and typed.startswith("=")):
            return typed
        if (value := calculated.read_cell(*place, stored=True)) is None:
            raise ModelError(
                f"{place}: the formula has no value yet. Open the workbook and save it"
            )
        return value

    def read_outcomes(self, width: int) -> dict[Key, Any]:
        """The stored values, by the `width` cells before each."""
        rows = [row for row in self.read_rows(OUTCOMES, stored=True)[1:] if len(row) > width]
        return {tuple(str(cell).strip() for cell in row[:width]): row[width] for row in rows}


def read_cell_number(value: Any, place: CellAddress) -> float:
    def refuse(_: str) -> NoReturn:
        raise ModelError(f"the text {quote(value)} is ambiguous. Enter it as a number")

    with locate_errors(str(place)):
        return read_number(value, refuse)


def is_same_formula(written: str, actual: object) -> bool:
    """Programs save the same formula with other quotes, spaces and digits."""

    def plain(match: re.Match[str]) -> str:
        return match[1] or (f"{float(match[2]):.13g}" if match[2] else "")

    if not isinstance(actual, str):
        return False
    return (
        written == actual or _TOKEN.sub(plain, written).upper() == _TOKEN.sub(plain, actual).upper()
    )


@contextmanager
def _require_readable() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of features that openpyxl passes over
            yield
    except (ModelError, MemoryError):
        raise
    except Exception:  # a damaged file fails in as many ways as it has parts
        raise ModelError(
            "this is not an xlsx workbook, or it is damaged or has a password"
        ) from None

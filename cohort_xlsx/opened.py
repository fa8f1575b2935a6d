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
from cohort_xlsx.record import Record, read_record
from cohort_xlsx.results import OUTCOMES
from jaxsim import limits
from jaxsim.errors import ModelError, located, quoted
from jaxsim.tables.cells import number_of
from jaxsim.tables.files import read_bytes

_MOST_BYTES_UNPACKED = 2_000_000_000
_TOKEN = re.compile(r'("[^"]*")|(?<![\w$.])(\d+\.?\d*(?:E[+-]?\d+)?)|_xlfn\.|[\s\']', re.IGNORECASE)


class Place(NamedTuple):
    sheet: str
    row: int
    column: int

    def __str__(self) -> str:
        return f"'{self.sheet}'!{xl_rowcol_to_cell(self.row, self.column)}"


class Opened:
    """Gives the formula of a cell or, with `stored`, the value that was last saved with it."""

    def __init__(self, path: Path) -> None:
        import openpyxl  # which takes long, and is not needed to write a workbook

        self.data = read_bytes(path, limits.TABLE_BYTES)
        self.digest = hashlib.sha256(self.data).hexdigest()
        with _readable():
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

    def record(self) -> Record:
        if not self.has(RECORD):
            raise ModelError(
                f"jaxsim excel did not write it, or its hidden sheet '{RECORD}' is gone"
            )
        return read_record(row[0] for row in self.rows(RECORD)[1:] if row)

    def rows(self, sheet: str, *, stored: bool = False) -> list[tuple[Any, ...]]:
        if not self.has(sheet):
            raise ModelError(f"the sheet '{sheet}' has been deleted or renamed")
        if (sheet, stored) not in self._rows:
            with _readable():
                page = self._books[stored][sheet]
                page.reset_dimensions()  # which some programs state wrongly
                self._rows[sheet, stored] = list(page.iter_rows(values_only=True))
        return self._rows[sheet, stored]

    def cell(self, sheet: str, row: int, column: int, *, stored: bool = False) -> Any:
        rows = self.rows(sheet, stored=stored)
        return rows[row][column] if row < len(rows) and column < len(rows[row]) else None

    def named(self, name: str) -> list[Place]:
        """The cells of a defined name, which follows them when rows are inserted."""
        defined = self._books[0].defined_names.get(name)
        found = re.fullmatch(
            r"'?([^!]+?)'?!(\$[A-Z]+\$\d+)(?::(\$[A-Z]+\$\d+))?", defined.value if defined else ""
        )
        if not found:
            raise ModelError(f"the name '{name}' or its cell has been deleted")
        (top, column), (bottom, _) = map(xl_cell_to_rowcol, (found[2], found[3] or found[2]))
        return [Place(found[1], row, column) for row in range(top, bottom + 1)]

    def entered(self, place: Place, calculated: "Opened") -> Any:
        """What was typed or, if that is a formula, its value in `calculated`."""
        typed = self.cell(*place)
        if not (isinstance(typed, str) and typed.startswith("=")):
            return typed
        if (value := calculated.cell(*place, stored=True)) is None:
            raise ModelError(
                f"{place}: the formula has no value yet. Open the workbook and save it"
            )
        return value

    def outcomes(self, width: int) -> dict[Key, Any]:
        """The stored values, by the `width` cells before each."""
        rows = [row for row in self.rows(OUTCOMES, stored=True)[1:] if len(row) > width]
        return {tuple(str(own).strip() for own in row[:width]): row[width] for row in rows}


def number_in(value: Any, place: Place) -> float:
    def refuse(_: str) -> NoReturn:
        raise ModelError(f"the text {quoted(value)} is ambiguous. Enter it as a number")

    with located(str(place)):
        return number_of(value, refuse)


def is_same_formula(written: str, found: object) -> bool:
    """Programs save the same formula with other quotes, spaces and digits."""

    def plain(match: re.Match[str]) -> str:
        return match[1] or (f"{float(match[2]):.13g}" if match[2] else "")

    if not isinstance(found, str):
        return False
    return (
        written == found or _TOKEN.sub(plain, written).upper() == _TOKEN.sub(plain, found).upper()
    )


@contextmanager
def _readable() -> Iterator[None]:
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

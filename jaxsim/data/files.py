"""A CSV, TSV or xlsx file to a grid of cells, in every way that it could be meant."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from jaxsim import limits
from jaxsim.errors import ModelError, unknown
from jaxsim.writing.incomplete import refuse_incomplete

Cell: TypeAlias = Any  # text, a number, a date or None
Rows: TypeAlias = Iterator[tuple[int, Sequence[Cell]]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZIP = b"PK\x03\x04"
_CODE_PAGES = (
    *("cp1252", "mac_roman", "cp850", "cp1250", "cp1251"),
    *("cp1253", "cp1254", "cp932", "gb18030", "cp949"),
)
_LARGEST_WITH_MERGED_CELLS = 20_000_000  # bytes unpacked; finding them holds the file in memory


@dataclass(frozen=True)
class FileLayout:
    """One way to read a file: a delimiter, or a sheet."""

    rows: Callable[[], Rows]
    delimiter: str = ""
    sheet: str = ""


def read_bytes(path: Path, limit: int) -> bytes:
    refuse_incomplete(path)
    try:
        if not path.is_file():
            raise ModelError("this is a folder" if path.is_dir() else "there is no such file")
        limits.refuse_above(limit, path.stat().st_size, "bytes in the file")
        return path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read the file: {error.strerror}") from None


def decode(data: bytes, encoding: str | None = None, words: Iterable[str] = ()) -> str:
    """Bytes as text. Of the legacy code pages, take the one that spells most of `words`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if not encoding and b"\0" in data[:1000]:
        encoding = "utf-16-be" if data[:1000:2].count(0) > data[1:1000:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ModelError(f"unknown encoding '{encoding}'") from None
    except UnicodeError:
        if encoding:
            raise ModelError(f"this is not text in the encoding {encoding}") from None
    accented = [word.casefold() for word in words if not word.isascii()]

    def fit(text: str) -> tuple[int, bool]:
        folded = text.casefold()
        return sum(word in folded for word in accented), bool(re.search(r"\d ?[–—] ?\d", text))

    return max((data.decode(page, "replace") for page in _CODE_PAGES), key=fit)


def explain_unused_encoding(data: bytes, encoding: str) -> str:
    """Why the file overrules the encoding that was given, or "" if it does not."""
    if data.startswith(_ZIP):
        return "this is a workbook"
    marked = next((name.removesuffix("-sig") for mark, name in _MARKS if data.startswith(mark)), "")
    with suppress(LookupError):
        if codecs.lookup(encoding).name.startswith(marked):
            return ""
    return marked and f"the file is marked as {marked.upper()}"


def list_layouts(
    data: bytes,
    *,
    sheet: str | None,
    encoding: str | None,
    words: Iterable[str],
    most_rows: int = limits.TABLE_ROWS,
) -> list[FileLayout]:
    if data.startswith(_ZIP):
        return _read_sheets(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError("this is an old .xls or a password-protected workbook. Save it as .xlsx")
    if sheet is not None:
        raise ModelError("'sheet' is given, but this is not an xlsx file")
    text = decode(data, encoding, words).rstrip("\x1a")
    lines = max(text.count("\n"), text.count("\r"))
    limits.refuse_above(most_rows, lines - 1, "rows in a table")
    delimiters = [mark for mark in ",;\t|" if mark in text] or [","]
    return [FileLayout(partial(_read_delimited, text, mark), mark) for mark in delimiters]


def _read_delimited(text: str, delimiter: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and sum(cell.count(delimiter) for cell in row) > 0:
                _refuse_open_quote(row, delimiter, line)
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f"line {line} cannot be read: {error}") from None


def _refuse_open_quote(row: list[str], delimiter: str, line: int) -> None:
    # A quote that never closes swallows the rest of the file, which ends in a line break.
    if row[-1].endswith(("\n", "\r")) and row[-1].count(delimiter) >= max(1, len(row) - 1):
        raise ModelError(f"line {line} opens a quotation mark that is never closed")


def _read_sheets(data: bytes, sheet: str | None) -> list[FileLayout]:
    import openpyxl

    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.refuse_above(5 * limits.TABLE_BYTES, unpacked, "bytes in the unpacked workbook")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(
                io.BytesIO(data), data_only=True, read_only=unpacked > _LARGEST_WITH_MERGED_CELLS
            )
    except ModelError:
        raise
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise ModelError(f"this is not a readable xlsx workbook ({error})") from None
    pages = book.worksheets
    if sheet is not None:
        pages = [
            page for page in pages if page.title.strip().casefold() == sheet.strip().casefold()
        ]
        if not pages:
            raise unknown("sheet", sheet, book.sheetnames)
    return [FileLayout(partial(_read_sheet_rows, page), sheet=page.title) for page in pages]


def _read_sheet_rows(page: Any) -> Rows:
    if hasattr(page, "reset_dimensions"):
        page.reset_dimensions()  # some writers state them wrongly
    else:
        limits.refuse_above(limits.CELLS, page.max_row * page.max_column, "cells in the sheet")
    # Cells merged down a column all mean the value on top.
    merged = {
        (row, area.min_col - 1): page.cell(area.min_row, area.min_col).value
        for area in getattr(page, "merged_cells", ())
        if area.min_col == area.max_col
        for row in range(area.min_row, area.max_row + 1)
    }
    for line, row in enumerate(page.iter_rows(values_only=True), start=1):
        yield line, [merged.get((line, n), cell) for n, cell in enumerate(row)] if merged else row

"""Checks a workbook against the engine, trusting none of the values stored in it."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jaxsim
from cohort_xlsx.book import Book
from cohort_xlsx.cells import rendering as spelling
from cohort_xlsx.gaps import TOLERANCE, describe_key, find_largest_gap, index_by_key
from cohort_xlsx.readback import libreoffice
from cohort_xlsx.readback.edits import apply_edits
from cohort_xlsx.readback.opened import CellAddress, OpenWorkbook, is_same_formula
from cohort_xlsx.sheets.checks import CHECKS, FAILED
from cohort_xlsx.sheets.record import Record
from cohort_xlsx.sheets.results import Runs
from jaxsim import ModelWarning, Result, __version__
from jaxsim.toolkit import locate_errors, quote
from jaxsim.toolkit.models import open_model


@dataclass(frozen=True)
class Verification:
    """`difference` is the largest, at `where`, as a share of the engine's value or of 1 if that is
    smaller. The engine ran on the workbook's inputs, with the `changes` since it was exported."""

    difference: float
    where: str
    changes: tuple[str, ...]
    overwritten: tuple[str, ...]
    failed_checks: tuple[str, ...]

    @property
    def passed(self) -> bool:
        return self.difference <= TOLERANCE and not self.overwritten and not self.failed_checks


def verify(path: str | os.PathLike[str]) -> Verification:
    """Recalculate a workbook in LibreOffice, and compare it with the model that it was made from.

    Args:
        path: A workbook that `write` made, whether or not it has been edited since.

    Returns:
        A Verification.

    Raises:
        ModelError: `write` did not make it, the engine refuses its inputs, or LibreOffice is
            missing.

    Example:
        >>> cohort_xlsx.verify(cohort_xlsx.write("sick-sicker", "model.xlsx")).passed
        True
    """
    with locate_errors(str(path)), tempfile.TemporaryDirectory() as folder:
        book = OpenWorkbook(Path(path))
        book.read_record()  # before the wait
        return compare_workbook(
            book, OpenWorkbook(libreoffice.recalculate([book.data], Path(folder))[0])
        )


def compare_workbook(book: OpenWorkbook, calculated: OpenWorkbook) -> Verification:
    record = book.read_record()
    original = record.load_model("its copy of the model")
    model, changes = apply_edits(original, record, book, calculated)
    run = jaxsim.run(model)
    expected = index_by_key(run.outcomes)
    gap, worst = find_largest_gap(calculated.read_outcomes(len(next(iter(expected)))), expected)
    overwritten = tuple(_list_overwritten(jaxsim.run(original) if changes else run, record, book))
    if overwritten and record.version != __version__:
        warnings.warn(
            f"version {record.version} wrote this workbook, and this is {__version__}. A formula "
            "that the two write differently is listed as overwritten",
            ModelWarning,
            stacklevel=3,
        )
    rows = [row for row in calculated.read_rows(CHECKS, stored=True) if FAILED in row[3:4]]
    failed = tuple(f"{row[0]}{f' ({row[1]})' if row[1] else ''}: {row[2]}" for row in rows)
    return Verification(gap, describe_key(worst), changes, overwritten, failed)


def _list_overwritten(original: Result, record: Record, book: OpenWorkbook) -> Iterator[str]:
    """Against the workbook that the model gives afresh."""
    model = open_model(original.model)
    fresh = Book(
        model,
        model.in_cycles,
        record.contest,
        Runs(original, {}),
        overflow_safe=record.extreme,
        exact_clocks=record.exact_clocks,
    )
    inputs = {cell.block for cell in fresh.inputs.cells}
    for sheet in fresh.sheets:
        blocks = [block for block, _ in sheet.blocks if block.pieces and block not in inputs]
        if blocks and not book.has(sheet.name):
            yield f"'{sheet.name}': the sheet has been deleted or renamed"
            continue
        for block in blocks:
            for row, column, formula, _ in spelling.render_formulas(block):
                if not is_same_formula(formula, actual := book.read_cell(sheet.name, row, column)):
                    text = quote(getattr(actual, "text", actual), 80)  # an array formula has `text`
                    now = "is empty" if actual is None else f"holds {text}"
                    place = CellAddress(sheet.name, row, column)
                    yield f"{place} {now}, and should be {quote(formula, 80)}"

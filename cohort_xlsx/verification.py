"""Checks a workbook against the engine, trusting none of the values stored in it."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jaxsim
from cohort_xlsx import libreoffice, spelling
from cohort_xlsx.book import Book
from cohort_xlsx.checks import CHECKS, FAILED
from cohort_xlsx.edits import edited
from cohort_xlsx.gaps import TOLERANCE, by_key, described, largest_gap
from cohort_xlsx.opened import Opened, Place, is_same_formula
from cohort_xlsx.record import Record
from cohort_xlsx.results import Runs
from jaxsim.errors import ModelWarning, located, quoted
from jaxsim.result import Result
from jaxsim.version import __version__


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

    Raises `ModelError` if `jaxsim excel` did not write it, or the engine refuses its inputs.
    """
    with located(str(path)), tempfile.TemporaryDirectory() as folder:
        book = Opened(Path(path))
        book.record()  # before the wait
        return compared(book, Opened(libreoffice.recalculated([book.data], Path(folder))[0]))


def compared(book: Opened, calculated: Opened) -> Verification:
    record = book.record()
    original = record.model("its copy of the model")
    model, changes = edited(original, record, book, calculated)
    run = jaxsim.run(model)
    expected = by_key(run.outcomes)
    gap, worst = largest_gap(calculated.outcomes(len(next(iter(expected)))), expected)
    overwritten = tuple(_overwritten(jaxsim.run(original) if changes else run, record, book))
    if overwritten and record.version != __version__:
        warnings.warn(
            f"version {record.version} wrote this workbook, and this is {__version__}. A formula "
            "that the two write differently is listed as overwritten",
            ModelWarning,
            stacklevel=3,
        )
    rows = [row for row in calculated.rows(CHECKS, stored=True) if FAILED in row[3:4]]
    failed = tuple(f"{row[0]}{f' ({row[1]})' if row[1] else ''}: {row[2]}" for row in rows)
    return Verification(gap, described(worst), changes, overwritten, failed)


def _overwritten(original: Result, record: Record, book: Opened) -> Iterator[str]:
    """Against the workbook that the model gives afresh."""
    model = original.model
    fresh = Book(
        model,
        model._scenarios,
        record.contest,
        Runs(original, {}),
        extreme=record.extreme,
        exact_clocks=record.exact_clocks,
    )
    inputs = {own.block for own in fresh.inputs.cells}
    for sheet in fresh.sheets:
        blocks = [block for block, _ in sheet.blocks if block.pieces and block not in inputs]
        if blocks and not book.has(sheet.name):
            yield f"'{sheet.name}': the sheet has been deleted or renamed"
            continue
        for block in blocks:
            for row, column, formula, _ in spelling.formulas(block):
                if not is_same_formula(formula, found := book.cell(sheet.name, row, column)):
                    text = quoted(getattr(found, "text", found), 80)  # an array formula has `text`
                    now = "is empty" if found is None else f"holds {text}"
                    place = Place(sheet.name, row, column)
                    yield f"{place} {now}, and should be {quoted(formula, 80)}"

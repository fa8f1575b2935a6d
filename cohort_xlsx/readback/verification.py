"""Checks a workbook against the engine, trusting none of the values stored in it."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jaxsim
from cohort_xlsx.book import Book, prepare_scenarios
from cohort_xlsx.cells import rendering as spelling
from cohort_xlsx.gaps import TOLERANCE, Key, describe_key, find_largest_gap, index_by_key
from cohort_xlsx.patients.book import SET_PATIENT, PatientBook, list_history, store_patients
from cohort_xlsx.readback import libreoffice
from cohort_xlsx.readback.edits import apply_edits
from cohort_xlsx.readback.opened import CellAddress, OpenWorkbook, is_same_formula
from cohort_xlsx.sheets.checks import CHECKS, FAILED
from cohort_xlsx.sheets.record import Record
from cohort_xlsx.sheets.results import Runs
from jaxsim import ModelError, ModelWarning, __version__
from jaxsim.toolkit import locate_errors, quote
from jaxsim.toolkit.models import LoadedModel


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
    compare = _compare_patient if record.patients else _compare_cohort
    gap, where, fresh = compare(original, model, record, calculated)
    overwritten = tuple(_list_overwritten(fresh, book))
    if overwritten and record.version != __version__:
        warnings.warn(
            f"version {record.version} wrote this workbook, and this is {__version__}. A formula "
            "that the two write differently is listed as overwritten",
            ModelWarning,
            stacklevel=3,
        )
    rows = [row for row in calculated.read_rows(CHECKS, stored=True) if FAILED in row[3:4]]
    failed = tuple(f"{row[0]}{f' ({row[1]})' if row[1] else ''}: {row[2]}" for row in rows)
    return Verification(gap, where, changes, overwritten, failed)


def _compare_cohort(
    original: LoadedModel, model: LoadedModel, record: Record, calculated: OpenWorkbook
) -> tuple[float, str, Book | PatientBook]:
    """The largest difference, where it is, and the model as exported, in a fresh workbook."""
    run = jaxsim.run(model)
    expected = index_by_key(run.outcomes)
    gap, worst = find_largest_gap(calculated.read_outcomes(len(next(iter(expected)))), expected)
    runs = Runs(run if model is original else jaxsim.run(original), {})
    fresh = Book(
        original,
        prepare_scenarios(original),
        record.contest,
        runs,
        overflow_safe=record.extreme,
        exact_clocks=record.exact_clocks,
    )
    return gap, describe_key(worst), fresh


def _compare_patient(
    original: LoadedModel, model: LoadedModel, record: Record, calculated: OpenWorkbook
) -> tuple[float, str, Book | PatientBook]:
    """Likewise, of the chosen patient's life in every scenario."""
    assert record.patients
    lives = store_patients(original, None, *record.patients)
    fresh = PatientBook(original, lives, {}, overflow_safe=record.extreme)
    [place] = calculated.find_named(SET_PATIENT)
    patient, count = (
        calculated.read_cell(*place, stored=True),
        min(len(x.cohort) for x in lives.values()),
    )
    if patient not in range(1, count + 1):
        raise ModelError(f"{place}: choose a patient from 1 to {count}")
    actual, expected = dict[Key, object](), dict[Key, float]()
    for name, stored in (
        lives if model is original else store_patients(model, None, *record.patients)
    ).items():
        for label, values in list_history(stored).items():
            block = fresh.compared[name][label].live
            for row, value in enumerate(np.atleast_1d(values[int(patient) - 1]).tolist()):
                key = name, label, *[f"cycle {row}"] * bool(block.axes)
                actual[key] = calculated.read_cell(
                    block.sheet, block.corners[0] + row, block.corners[1], stored=True
                )
                expected[key] = value
    gap, worst = find_largest_gap(actual, expected)
    return gap, ", ".join([f"patient {patient:g}", *worst]), fresh


def _list_overwritten(fresh: Book | PatientBook, book: OpenWorkbook) -> Iterator[str]:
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

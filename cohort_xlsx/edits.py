"""The way back: a model with the inputs that stand in a workbook."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import jaxsim
from cohort_xlsx.gaps import TOLERANCE, by_key, described, largest_gap
from cohort_xlsx.opened import Opened
from cohort_xlsx.parameter_edits import ParameterEdits
from cohort_xlsx.record import Record
from cohort_xlsx.results import OUTCOMES
from cohort_xlsx.table_edits import TableEdits
from jaxsim.errors import ModelWarning, located
from jaxsim.model.load import Model, ModelSource, as_model, assemble


@dataclass(frozen=True)
class Edits:
    """A model with a workbook's inputs, and the `changes` from its own."""

    model: Model
    changes: tuple[str, ...]


def read_inputs(model: ModelSource, path: str | os.PathLike[str]) -> Edits:
    """Give a model the parameters, table values and thresholds that stand in one of its workbooks.

    Draws are centred on an edited value where its distribution follows the value. Otherwise the
    value is fixed in every draw. Each change says which. Raises `ModelError`, and warns if the
    workbook shows results that these inputs do not give.
    """
    model = as_model(model)
    with located(str(path)):
        book = Opened(Path(path))
        record = book.record()
        model, changes = edited(model, record, book, book)
        doubt = _other_results(model, record, book) if book.has(OUTCOMES) else None
    if doubt:
        warnings.warn(f"{path} {doubt}", ModelWarning, stacklevel=2)
    # So that the record of a run names the workbook among its inputs.
    document = replace(model._document, workbook=(str(path), book.digest))
    return Edits(replace(model, _document=document), changes)


def edited(
    model: Model, record: Record, book: Opened, calculated: Opened
) -> tuple[Model, tuple[str, ...]]:
    """`calculated` has the values of any formulas that were typed into the inputs of `book`."""
    parameters = ParameterEdits(model)
    for cell in record.inputs:
        parameters.read(cell, book, calculated)
    tables = TableEdits(model, parameters.sections)
    for table in record.tables:
        tables.read(table, book, calculated)
    if changes := (*parameters.changes, *tables.changes):
        document = replace(model._document, sections=parameters.sections, shelf=tables.shelf)
        with warnings.catch_warnings():
            # It does so in the workbook too, so that is no surprise.
            warnings.filterwarnings("ignore", ".*keeps its own value", ModelWarning)
            model = assemble(document, parameters.fixed, model._warnings)
    return model, changes


def _other_results(model: Model, record: Record, book: Opened) -> str | None:
    names = [name for name in record.sections["scenarios"] if name in model.scenarios]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the user's own run will give them
        expected = by_key(jaxsim.run(model, scenarios=names).outcomes)
    shown = book.outcomes(len(next(iter(expected))))
    # A program that does not calculate saves a formula without its value.
    gap, worst = largest_gap(expected | {k: v for k, v in shown.items() if v is not None}, expected)
    if gap <= TOLERANCE:
        return None
    return (
        f"shows {shown[worst]} for {described(worst)}, but its inputs give {expected[worst]:.10g}. "
        "Only inputs are read, so a formula may have been overwritten, or the model changed since. "
        "To find out, run jaxsim verify"
    )

"""The way back: a model with the inputs that stand in a workbook."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import jaxsim
from cohort_xlsx.gaps import TOLERANCE, describe_key, find_largest_gap, index_by_key
from cohort_xlsx.readback.opened import OpenWorkbook
from cohort_xlsx.readback.parameter_edits import ParameterEdits
from cohort_xlsx.readback.table_edits import TableEdits
from cohort_xlsx.sheets.record import Record
from cohort_xlsx.sheets.results import OUTCOMES
from jaxsim import Model, ModelWarning
from jaxsim.toolkit import locate_errors
from jaxsim.toolkit.models import LoadedModel, ModelSource, assemble, open_model, publish_model


@dataclass(frozen=True)
class Edits:
    """A model with a workbook's inputs, and the `changes` from its own."""

    model: Model
    changes: tuple[str, ...]


def read_inputs(model: ModelSource, path: str | os.PathLike[str]) -> Edits:
    """Give a model the parameters, table values and thresholds that stand in its workbook.

    Draws are centred on an edited value where its distribution follows the value. Otherwise the
    value is fixed in every draw, and each change says which. A `ModelWarning` says if the workbook
    shows results that these inputs do not give.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        path: A workbook that `write` made from that model.

    Returns:
        The model with those inputs, and a list of the changes.

    Raises:
        ModelError: The workbook is not of this model, or an input is invalid.

    Example:
        >>> path = cohort_xlsx.write("sick-sicker", "model.xlsx")
        >>> cohort_xlsx.read_inputs("sick-sicker", path).changes
        ()
    """
    model = open_model(model)
    with locate_errors(str(path)):
        book = OpenWorkbook(Path(path))
        record = book.read_record()
        model, changes = apply_edits(model, record, book, book)
        message = _warn_of_other_results(model, record, book) if book.has(OUTCOMES) else None
    if message:
        warnings.warn(f"{path} {message}", ModelWarning, stacklevel=2)
    # So that the record of a run names the workbook among its inputs.
    document = replace(model.document, workbook=(str(path), book.digest))
    return Edits(publish_model(replace(model, document=document)), changes)


def apply_edits(
    model: LoadedModel, record: Record, book: OpenWorkbook, calculated: OpenWorkbook
) -> tuple[LoadedModel, tuple[str, ...]]:
    """`calculated` has the values of any formulas that were typed into the inputs of `book`."""
    parameters = ParameterEdits(model)
    for cell in record.inputs:
        parameters.read(cell, book, calculated)
    tables = TableEdits(model, parameters.sections)
    for table in record.tables:
        tables.read(table, book, calculated)
    if changes := (*parameters.changes, *tables.changes):
        document = replace(
            model.document, sections=parameters.sections, table_cache=tables.table_cache
        )
        with warnings.catch_warnings():
            # It does so in the workbook too, so that is no surprise.
            warnings.filterwarnings("ignore", ".*keeps its own value", ModelWarning)
            model = assemble(document, parameters.fixed, model.warnings)
    return model, changes


def _warn_of_other_results(model: LoadedModel, record: Record, book: OpenWorkbook) -> str | None:
    names = [name for name in record.sections["scenarios"] if name in model.scenarios]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the user's own run will give them
        expected = index_by_key(jaxsim.run(model, scenarios=names).outcomes)
    shown = book.read_outcomes(len(next(iter(expected))))
    # A program that does not calculate saves a formula without its value.
    gap, worst = find_largest_gap(
        expected | {k: v for k, v in shown.items() if v is not None}, expected
    )
    if gap <= TOLERANCE:
        return None
    return (
        f"shows {shown[worst]} for {describe_key(worst)}, but its inputs give "
        f"{expected[worst]:.10g}. Only inputs are read, so a formula may have been overwritten, or "
        "the model changed since. To find out, run jaxsim verify"
    )

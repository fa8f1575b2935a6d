"""A model to a workbook."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import jaxsim
from cohort_xlsx.book import Book
from cohort_xlsx.comparison import Contest
from cohort_xlsx.gaps import TOLERANCE, by_key, described, largest_gap
from cohort_xlsx.record import record_of
from cohort_xlsx.results import Runs
from cohort_xlsx.size import refuse_too_large
from cohort_xlsx.writer import write_sheets
from jaxsim import output
from jaxsim.analysis.terms import USUAL_THRESHOLDS
from jaxsim.engines.scenarios import chosen_scenarios
from jaxsim.errors import ModelError, located
from jaxsim.model.load import Model, ModelSource, as_model
from jaxsim.result import Result


def write(
    model: ModelSource,
    path: str | os.PathLike[str],
    *,
    scenarios: Sequence[str] | str | None = None,
    draws: int | None = None,
    people: int | None = None,
    seed: int = 1,
) -> Path:
    """Write `base` and the `scenarios` named (all, unless given) as a live workbook.

    With `draws` or `people`, the engine's uncertainty or microsimulation results are pasted beside
    the live ones. Raises `ModelError`, and then leaves any file that was there as it was.
    """
    model, path = as_model(model), Path(path)
    if path.suffix.lower() != ".xlsx":
        raise ModelError(f"cannot write {path}: the name of a workbook ends in .xlsx")
    if path.resolve() in map(Path.resolve, model._files):
        raise ModelError(f"{path} is an input of the model. Write the workbook to another file")
    output.refuse_unusable_folder(path.parent)
    runs = _runs(model, scenarios, draws, people, seed)
    with _no_garbage_collection():
        book = build(runs)
        sheets = [*book.sheets, record_of(model, book).sheet()]
        output.write_file(path, lambda staged: write_sheets(sheets, model.name, staged))
    return path


def build(runs: Runs) -> Book:
    """A workbook whose formulas have been shown to give the engine's results."""
    model, expected = runs.trace.model, by_key(runs.trace.outcomes)
    scenarios = chosen_scenarios(model, runs.trace.record["options"]["scenarios"])
    with located(model._document.origin):
        for extreme in (False, True):
            book = Book(model, scenarios, _contest(runs.trace), runs, extreme=extreme)
            found = {key: block.values.item() for key, block in book.results.values.items()}
            gap, worst = largest_gap(found, expected)
            if gap <= TOLERANCE:
                return book
        raise ModelError(
            f"a spreadsheet cannot repeat this model: for {described(worst)} it would give "
            f"{_failure(book, found[worst])}, and the engine gives {expected[worst]:.12g}"
        )


def _runs(
    model: Model,
    names: Sequence[str] | str | None,
    draws: int | None,
    people: int | None,
    seed: int,
) -> Runs:
    scenarios = chosen_scenarios(model, names)
    with located(model._document.origin):
        refuse_too_large(scenarios)

    def run(**options: Any) -> Result:
        return jaxsim.run(model, scenarios=names, seed=seed, **options)

    trace, beside = run(), {}
    if draws:
        beside["draws"] = run(draws=draws)
    if people is not None:
        beside["people"] = run(engine="micro", people=people)
    titles = {n: f"{own.record['options'][n]:,} {n}, seed {seed}" for n, own in beside.items()}
    return Runs(trace, {titles[name]: own for name, own in beside.items()})


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Formulas and cells live to the end, and Python would go through them many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _contest(trace: Result) -> Contest | None:
    terms = trace._terms
    if not (terms.cost and terms.effect and terms.scenarios):
        return None
    thresholds = tuple(trace.model._file.comparison.thresholds) or USUAL_THRESHOLDS
    return Contest(terms.cost, terms.effect, terms.scenarios, thresholds)


def _failure(book: Book, value: float) -> str:
    if not np.isnan(value):
        return f"{value:.12g}"
    pages = [stratum.page for mirror in book.mirrors.values() for stratum in mirror.strata]
    for page in pages:
        for block in page.blocks:
            if block.note and block.cells.any() and (block.values != block.values).any():
                return f"an error, since it has no infinity (see '{block.label}': {block.note})"
    return "an error, since it has no infinity"

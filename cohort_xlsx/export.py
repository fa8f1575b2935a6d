"""A model to a workbook."""

import gc
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxsim
from cohort_xlsx.book import Book, prepare_scenarios
from cohort_xlsx.cells.writer import write_sheets
from cohort_xlsx.choice import choose_part, describe_part
from cohort_xlsx.gaps import TOLERANCE, describe_key, find_largest_gap, index_by_key
from cohort_xlsx.life_table.fitting import refuse_large_life_table
from cohort_xlsx.patients.book import PatientBook, store_patients
from cohort_xlsx.refusals import refuse_unwritable
from cohort_xlsx.sheets.comparison import Competitors
from cohort_xlsx.sheets.record import build_workbook_record
from cohort_xlsx.sheets.results import Runs
from cohort_xlsx.size import refuse_too_large
from jaxsim import ModelError, Result
from jaxsim.passes.cycles import explain_need_for_individuals
from jaxsim.process.process import BASE
from jaxsim.toolkit import locate_errors
from jaxsim.toolkit.data import output
from jaxsim.toolkit.models import LoadedModel, ModelSource, open_model, select_scenarios
from jaxsim.toolkit.runs import USUAL_THRESHOLDS, open_result


def write(
    model: ModelSource,
    path: str | os.PathLike[str],
    *,
    scenarios: Sequence[str] | str | None = None,
    draws: int | None = None,
    people: int | None = None,
    seed: int = 1,
    bins: int | None = None,
    cohort: int | None = None,
) -> Path:
    """Write a model as a workbook of live formulas.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        path: The file to write, which ends in `.xlsx`.
        scenarios: Names of the scenarios to write beside `base`. Default: all.
        draws: Number of draws whose results are pasted beside the live ones.
        people: Individuals of a microsimulation whose results are pasted likewise.
        seed: Fixes every random number.
        bins: Number of bins of each risk factor, for a smaller workbook.
        cohort: Age at the start of the one birth cohort of a population that is written.

    Returns:
        The path.

    Raises:
        ModelError: The model is invalid or too large, or the file cannot be written. Any file that
            was there stays as it was.

    Example:
        >>> cohort_xlsx.write("sick-sicker", "model.xlsx").exists()
        True
    """
    model, path = open_model(model), Path(path)
    if path.suffix.lower() != ".xlsx":
        raise ModelError(f"cannot write {path}: the name of a workbook ends in .xlsx")
    if path.resolve() in map(Path.resolve, model.files):
        raise ModelError(f"{path} is an input of the model. Write the workbook to another file")
    output.refuse_unusable_folder(path.parent)
    whole, model = model, choose_part(model, bins, cohort)
    if any(map(explain_need_for_individuals, select_scenarios(model.declared, scenarios).values())):
        return _write_patients(model, path, scenarios, draws, people, seed)
    chosen = prepare_scenarios(model, scenarios)
    refuse_unwritable(chosen)
    with locate_errors(model.document.origin):
        if chosen[BASE].before_passes:
            refuse_too_large(chosen)
        else:
            refuse_large_life_table(whole, chosen, bins, cohort)
    runs = _run_engines(model, scenarios, draws, people, seed)
    with _pause_garbage_collection():
        book = build(runs, describe_part(bins, cohort))
        sheets = [*book.sheets, build_workbook_record(model, book).build_sheet()]
        output.write_file(path, lambda staged: write_sheets(sheets, model.name, staged))
    return path


def _write_patients(
    model: LoadedModel,
    path: Path,
    names: Sequence[str] | str | None,
    draws: int | None,
    people: int | None,
    seed: int,
) -> Path:
    run = partial(jaxsim.run, model, engine="micro", people=people, scenarios=names, seed=seed)
    options = (result := run()).record["options"]
    runs = {f"{options['people']:,} people, seed {seed}": result}
    runs |= {f"{draws:,} draws of those, seed {seed}": run(draws=draws)} if draws else {}
    lives = store_patients(model, options["scenarios"], options["people"], seed)
    with locate_errors(model.document.origin):
        books = (
            PatientBook(model, lives, runs, overflow_safe=is_safe) for is_safe in (False, True)
        )
        if not (book := next((book for book in books if book.gap <= TOLERANCE), None)):
            raise ModelError(
                "a spreadsheet cannot repeat this model: the first stored patient's life differs "
                "from the engine's"
            )
    sheets = [
        *book.sheets,
        build_workbook_record(model, book, (options["people"], seed)).build_sheet(),
    ]
    output.write_file(path, lambda staged: write_sheets(sheets, model.name, staged))
    return path


def build(runs: Runs, part: str = "") -> Book:
    """A workbook whose formulas have been shown to give the engine's results."""
    model, expected = open_model(runs.trace.model), index_by_key(runs.trace.outcomes)
    scenarios = prepare_scenarios(model, runs.trace.record["options"]["scenarios"])
    with locate_errors(model.document.origin):
        for overflow_safe in (False, True):
            book = Book(
                model,
                scenarios,
                _find_competitors(runs.trace),
                runs,
                overflow_safe=overflow_safe,
                part=part,
            )
            calculated = {key: block.values.item() for key, block in book.results.values.items()}
            gap, worst = find_largest_gap(calculated, expected)
            if gap <= TOLERANCE:
                return book
        raise ModelError(
            f"a spreadsheet cannot repeat this model: for {describe_key(worst)} it would give "
            f"{_describe_failure(book, calculated[worst])}, and the engine gives "
            f"{expected[worst]:.12g}"
        )


def _run_engines(
    model: LoadedModel,
    names: Sequence[str] | str | None,
    draws: int | None,
    people: int | None,
    seed: int,
) -> Runs:
    def run(**options: Any) -> Result:
        return jaxsim.run(model, scenarios=names, seed=seed, **options)

    trace, beside = run(), {}
    if draws:
        beside["draws"] = run(draws=draws)
    if people is not None:
        beside["people"] = run(engine="micro", people=people)
    titles = {
        n: f"{result.record['options'][n]:,} {n}, seed {seed}" for n, result in beside.items()
    }
    return Runs(trace, {titles[name]: result for name, result in beside.items()})


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Formulas and cells live to the end, and Python would go through them many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _find_competitors(trace: Result) -> Competitors | None:
    tables = open_result(trace)
    settings = tables.settings
    if not (settings.cost and settings.effect and settings.scenarios):
        return None
    thresholds = tuple(tables.model.file.comparison.thresholds) or USUAL_THRESHOLDS
    return Competitors(settings.cost, settings.effect, settings.scenarios, thresholds)


def _describe_failure(book: Book, value: float) -> str:
    if not np.isnan(value):
        return f"{value:.12g}"
    pages = [
        stratum.page
        for scenario_sheets in book.sheets_by_scenario.values()
        for stratum in scenario_sheets.strata
    ]
    for page in pages:
        for block in page.blocks:
            if block.note and block.cells.any() and (block.values != block.values).any():
                return f"an error, since it has no infinity (see '{block.label}': {block.note})"
    return "an error, since it has no infinity"

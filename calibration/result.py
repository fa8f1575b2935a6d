"""What the results of calibration, validation and the estimators have in common."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsim import output
from jaxsim.errors import ModelWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsim.report.page import Block, Page, Plot


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reported:
    """Each table is an attribute, under the name of its file."""

    warnings: tuple[str, ...] = ()  # what is doubtful
    notes: tuple[str, ...] = ()  # what was dropped, filled in or changed
    _record: Mapping[str, Any]
    _inputs: Sequence[Path]  # that must not be written over
    _title: str
    _summary: str
    _shown: Mapping[str, pd.DataFrame]  # in the report and the terminal, by caption
    _plots: Callable[[], Sequence["Plot"]] = tuple

    def __post_init__(self) -> None:
        for doubt in self.warnings:
            warnings.warn(doubt, ModelWarning, stacklevel=4)

    @property
    def record(self) -> dict[str, Any]:
        """What `run.json` holds."""
        return {**self._record, "warnings": list(self.warnings), "notes": list(self.notes)}

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name, newly made, to show, change or save."""
        return {plot.name: plot.figure for plot in self._plots()}

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> list[Path]:
        """Write each table as CSV, any model, `run.json` and the report: all, or none."""
        writers = {f"{name}.csv": output.csv_writer(own) for name, own in self._tables().items()}
        if report:
            writers |= self._page().writers()
        writers |= self._model_writers([*writers, output.RECORD])
        return output.write_folder(Path(folder), writers, self.record, self._inputs)

    def _tables(self) -> Mapping[str, pd.DataFrame]:
        values = {own.name: getattr(self, own.name) for own in fields(self)}
        return {
            name: own.reset_index(allow_duplicates=True) if own.index.name else own
            for name, own in values.items()
            if isinstance(own, pd.DataFrame)
        }

    def _model_writers(self, taken: Collection[str]) -> Mapping[str, output.Writer]:
        return {}

    def _page(self) -> "Page":
        from jaxsim.report.page import Bullets, Heading, Page, Section, Table

        remarks: list[Block] = []
        for title, own in (("Warnings", self.warnings), ("Notes", self.notes)):
            remarks += [Heading(title), Bullets(list(map(_sentence, own)))] if own else []
        sections = [
            Section("Remarks", remarks),
            Section("Figures", self._plots()),
            Section("Tables", [Table(own, caption) for caption, own in self._shown.items()]),
        ]
        return Page(self._title, self._summary, sections)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._title!r} with {', '.join(self._tables())}>"


def _sentence(remark: str) -> str:
    """A remark that starts with a file's name keeps its case."""
    first = remark.partition(" ")[0]
    return f"{remark[0].upper() + remark[1:] if first.isalpha() else remark}."

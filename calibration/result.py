"""What the results of calibration, validation and the estimators have in common."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsim import ModelWarning
from jaxsim.toolkit.data import output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxsim.toolkit.pages import Block, Page, Plot


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Reported:
    """Each table is an attribute, under the name of its file."""

    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # what was dropped, filled in or changed
    _record: Mapping[str, Any]
    _inputs: Sequence[Path]  # that must not be written over
    _title: str
    _summary: str
    _shown: Mapping[str, pd.DataFrame]  # in the report and the terminal, by caption
    _plots: Callable[[], Sequence["Plot"]] = tuple

    def __post_init__(self) -> None:
        for message in self.warnings:
            warnings.warn(message, ModelWarning, stacklevel=4)

    @property
    def record(self) -> dict[str, Any]:
        """What `run.json` holds."""
        return {**self._record, "warnings": list(self.warnings), "notes": list(self.notes)}

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's figures anew, to show, change or save.

        Returns:
            Each Matplotlib figure, by the name of its file.
        """
        return {plot.name: plot.figure for plot in self._plots()}

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> list[Path]:
        """Write each table as CSV, any model, `run.json` and the report: all, or none.

        Args:
            folder: It is made if need be.
            report: Whether to write `report.html` and its figures.

        Returns:
            The files that were written.

        Raises:
            ModelError: A file cannot be written, or would replace an input or an edited file.
        """
        writers = {
            f"{name}.csv": output.build_csv_writer(table)
            for name, table in self._list_tables().items()
        }
        if report:
            writers |= self._build_page().list_writers()
        writers |= self._list_model_writers([*writers, output.RECORD])
        return output.write_folder(Path(folder), writers, self.record, self._inputs)

    def _list_tables(self) -> Mapping[str, pd.DataFrame]:
        values = {attribute.name: getattr(self, attribute.name) for attribute in fields(self)}
        return {
            name: value.reset_index(allow_duplicates=True) if value.index.name else value
            for name, value in values.items()
            if isinstance(value, pd.DataFrame)
        }

    def _list_model_writers(self, taken: Collection[str]) -> Mapping[str, output.Writer]:
        return {}

    def _build_page(self) -> "Page":
        from jaxsim.toolkit.pages import Bullets, Heading, Page, ReportSection, ReportTable

        remarks: list[Block] = []
        for title, messages in (("Warnings", self.warnings), ("Notes", self.notes)):
            remarks += (
                [Heading(title), Bullets(list(map(_format_sentence, messages)))] if messages else []
            )
        sections = [
            ReportSection("Remarks", remarks),
            ReportSection("Figures", self._plots()),
            ReportSection(
                "Tables", [ReportTable(table, caption) for caption, table in self._shown.items()]
            ),
        ]
        return Page(self._title, self._summary, sections)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._title!r} with {', '.join(self._list_tables())}>"


def get_overview(result: Reported) -> tuple[str, str, Mapping[str, pd.DataFrame]]:
    """Its title, its summary, and the tables to show by their captions."""
    return result._title, result._summary, result._shown  # noqa: SLF001


def _format_sentence(remark: str) -> str:
    """A remark that starts with a file's name keeps its case."""
    first = remark.partition(" ")[0]
    return f"{remark[0].upper() + remark[1:] if first.isalpha() else remark}."

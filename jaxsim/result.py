"""The one result type."""

import operator
import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxsim.model import Model, publish_model
from jaxsim.report.omissions import attempt
from jaxsim.tables import TABLES, ResultTables
from jaxsim.writing import output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """The tables of a run. `jaxsim.run` and `jaxsim.sensitivity` make one.

    Each table is an attribute under the name of its file: a DataFrame, or None if it does not
    apply. `docs/results.md`, `docs/decisions.md` and `docs/diseases.md` describe them.

    Example:
        >>> result = jaxsim.run("sick-sicker")
        >>> list(result.outcomes.columns[:4])
        ['scenario', 'outcome', 'discounted', 'value']
        >>> result.draws is None
        True
    """

    def __init__(self, tables: ResultTables) -> None:
        self._tables = tables

    @cached_property
    def model(self) -> Model:
        """The model that was run."""
        return publish_model(self._tables.model)

    @property
    def record(self) -> Mapping[str, Any]:
        """What `run.json` holds."""
        return self._tables.record

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the model and of the run."""
        return self._tables.warnings

    def figures(self) -> dict[str, "Figure"]:
        """Draw the report's figures anew, to show, change or save.

        Returns:
            Each Matplotlib figure, by the name of its file.

        Example:
            >>> "plane" in jaxsim.run("sick-sicker").figures()
            True
        """
        from jaxsim.report.assembly import build_page

        return {plot.name: plot.figure for plot in build_page(self._tables).plots}

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> list[Path]:
        """Write each table as CSV, `run.json`, and the report with its figures.

        All are written or none, but a figure that cannot be drawn is left out with a warning.

        Args:
            folder: It is made if need be, and the files of an earlier run in it are replaced.
            report: Whether to write `report.html` and its figures.

        Returns:
            The files that were written.

        Raises:
            ModelError: A file cannot be written, or would replace an input or a fit.

        Example:
            >>> jaxsim.run("sick-sicker").save("results", report=False)[0].name
            'outcomes.csv'
        """
        tables = self._tables.list_tables()
        writers = {f"{name}.csv": output.build_csv_writer(table) for name, table in tables.items()}
        if report and not isinstance(
            pages := attempt("the report", self._list_report_writers), str
        ):
            writers |= pages
        return output.write_folder(Path(folder), writers, self.record, self._tables.model.files)

    def _list_report_writers(self) -> dict[str, output.Writer]:
        from jaxsim.report.assembly import build_page

        return build_page(self._tables).list_writers()

    def __repr__(self) -> str:
        return f"<Result of {self.model.name!r} with {', '.join(self._tables.list_tables())}>"

    def _repr_html_(self) -> str:
        from jaxsim.report.notebook import render_overview

        return render_overview(self._tables)

    if TYPE_CHECKING:

        def __getattr__(self, table: str) -> Any: ...


for _name in TABLES:
    setattr(Result, _name, property(operator.attrgetter(f"_tables.{_name}")))


def open_result(result: Result) -> ResultTables:
    return result._tables  # noqa: SLF001

"""The one result type."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from jaxsim import output
from jaxsim.analysis.contents import Contents
from jaxsim.report.omissions import attempt

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Contents):
    """The tables of a run, as `docs/results.md`, `docs/decisions.md` and `docs/diseases.md`
    describe them. One that does not apply is None.
    """

    conditions: pd.DataFrame | None = None
    hazard_ratios: pd.DataFrame | None = None
    risk_factors: pd.DataFrame | None = None
    subgroups: pd.DataFrame | None = None
    uncertainty: pd.DataFrame | None = None
    events: pd.DataFrame | None = None

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by name, newly made, to show, change or save."""
        from jaxsim.report.assembly import page

        return {plot.name: plot.figure for plot in page(self).plots}

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> list[Path]:
        """Write each table as CSV, `run.json`, and the report with its figures.

        All are written or none, but a figure that cannot be drawn is left out with a warning.
        """
        writers = {f"{name}.csv": output.csv_writer(own) for name, own in self._tables.items()}
        if report and not isinstance(made := attempt("the report", self._report_writers), str):
            writers |= made
        return output.write_folder(Path(folder), writers, self.record, self.model._files)

    def _report_writers(self) -> dict[str, output.Writer]:
        from jaxsim.report.assembly import page

        return page(self).writers()

    def __repr__(self) -> str:
        return f"<Result of {self.model.name!r} with {', '.join(self._tables)}>"

    def _repr_html_(self) -> str:
        from jaxsim.report.notebook import overview

        return overview(self)

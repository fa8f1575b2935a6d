"""A page of text, tables and figures, as one HTML file that needs nothing else.

    blocks = ["Some text.", ReportTable(frame, "Estimates"), Plot("fit", figure, "Fit")]
    fit = ReportSection("Fit", blocks)
    output.write_folder(folder, Page("Calibration", "A subtitle", [fit]).writers(), record)

All text is escaped, so names from a model can go in as they are.
"""

import base64
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import jinja2
import pandas as pd

from jaxsim.errors import ModelWarning
from jaxsim.report import wording
from jaxsim.report.omissions import attempt
from jaxsim.version import __version__
from jaxsim.writing.output import Writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"
MOST_ROWS = 200


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True, eq=False)
class ReportTable:
    """Text is shown as it is, and numbers rounded. A long table is cut, and says so."""

    frame: pd.DataFrame
    caption: str = ""
    left: int | None = None  # the first columns, set to the left; unless given, those of text

    @property
    def rows(self) -> list[list[str]]:
        return [
            list(map(_format_cell, row))
            for row in self.frame.head(MOST_ROWS).itertuples(index=False)
        ]

    @property
    def is_right(self) -> list[bool]:
        if self.left is None:
            return list(map(pd.api.types.is_numeric_dtype, self.frame.dtypes))
        return [position >= self.left for position in range(self.frame.shape[1])]


@dataclass(frozen=True, eq=False)
class Plot:
    """It is also saved as `name`.svg and `name`.png. `canvas.open_panels` makes a quick figure."""

    name: str
    figure: "Figure"
    caption: str

    def render(self, kind: str) -> bytes:
        from jaxsim.report.canvas import render_figure

        return render_figure(self.figure, kind)

    @cached_property
    def svg(self) -> bytes:
        return self.render("svg")

    @cached_property
    def png(self) -> bytes:
        return self.render("png")

    @property
    def address(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()

    def list_writers(self) -> dict[str, Writer]:
        return {
            f"{self.name}.svg": _write_bytes(self.svg),
            f"{self.name}.png": _write_bytes(self.png),
        }


Block: TypeAlias = str | Heading | Bullets | ReportTable | Plot  # text is a paragraph


@dataclass(frozen=True)
class ReportSection:
    """One without blocks is left out."""

    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: Sequence[ReportSection]

    @property
    def plots(self) -> list[Plot]:
        return [b for section in self.sections for b in section.blocks if isinstance(b, Plot)]

    def render_html(self) -> str:
        sections = [section for section in self.sections if section.blocks]
        return (
            _load_templates()
            .get_template("page.html")
            .render(page=self, sections=sections, version=__version__)
        )

    def list_writers(self) -> dict[str, Writer]:
        """`report.html` and each figure's two files, for `jaxsim.output`.

        All are made here, so that one which fails is left out and does not stop the writing.
        """
        figures: dict[str, Writer] = {}

        def render(block: Block) -> Block:
            if not isinstance(block, Plot):
                return block
            writers = attempt(f"the figure '{block.name}'", block.list_writers)
            if isinstance(writers, str):
                return writers
            figures.update(writers)
            return block

        sections = [replace(part, blocks=list(map(render, part.blocks))) for part in self.sections]
        page = replace(self, sections=sections)
        _warn_of_missing_letters(page.plots)
        html = attempt(REPORT, lambda: page.render_html().encode())
        return figures if isinstance(html, str) else {REPORT: _write_bytes(html), **figures}


def render_fragment(blocks: Sequence[Block]) -> str:
    """HTML without a page around it, for a notebook."""
    return _load_templates().get_template("blocks.html").render(blocks=blocks)


def _write_bytes(content: bytes) -> Writer:
    return partial(Path.write_bytes, data=content)


def _warn_of_missing_letters(plots: Sequence[Plot]) -> None:
    if not plots:
        return
    from jaxsim.report.fonts import add_fallback_fonts

    if letters := sorted({letter for plot in plots for letter in add_fallback_fonts(plot.figure)}):
        warnings.warn(
            f"no installed font has the letters {wording.join_series(letters)}, so the PNG figures "
            "show boxes for them. Install a font that has them, such as one of the Noto family. "
            "The report and the SVG figures use the fonts of whoever opens them",
            ModelWarning,
            stacklevel=2,
        )


def _format_cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return wording.format_number(value, 5) if isinstance(value, float) else str(value)


@cache
def _load_templates() -> jinja2.Environment:
    folder = resources.files(__package__) / "templates"
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text(encoding="utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment

"""Sheets to an xlsx file, through XlsxWriter."""

import datetime
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xlsxwriter
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.utility import xl_rowcol_to_cell

from cohort_xlsx.cells import rendering as spelling
from cohort_xlsx.cells import styles
from cohort_xlsx.cells.expression import Block
from cohort_xlsx.cells.sheet import Chart, Sheet
from cohort_xlsx.cells.worksheet import FormulaSheet

_LONGEST_TEXT = 32_767
_ROWS_ON_A_PAGE = 45
_WIDEST_UPRIGHT, _WIDEST_PAGE = 150, 240  # in characters, when printed


def write_sheets(sheets: Sequence[Sheet], title: str, path: Path) -> None:
    writer = _WorkbookWriter(xlsxwriter.Workbook(path, {"default_format_properties": styles.FONT}))
    # With a fixed date, the same model gives the same bytes.
    writer.book.set_properties({"title": title[:255], "created": datetime.datetime(2000, 1, 1)})
    for sheet in sheets:
        writer.add(sheet)
    try:
        writer.book.close()
    except FileCreateError as error:
        raise error.args[0] from None


class _WorkbookWriter:
    def __init__(self, book: Any) -> None:
        self.book = book
        self.format = cache(self._format)

    def add(self, sheet: Sheet) -> None:
        page = self.book.add_worksheet(sheet.name, FormulaSheet)
        for (row, column), (value, style) in sheet.constants.items():
            if target := sheet.links.get((row, column)):
                page.write_url(row, column, f"internal:{spelling.render_prefix(target)}A1")
            _write_constant(page, row, column, value, self.format(style, "General"))
        for block, style in sheet.blocks:
            if block.name:
                self.book.define_name(block.name, f"={spelling.render_address(block)}")
            if style:
                self._write_block(page, block, style)
        for chart in sheet.charts:
            options = {"description": chart.title, "y_offset": 6}
            page.insert_chart(chart.row, chart.column, self._write_chart(chart), options)
        for block, original in sheet.editable:
            self._watch(page, block, original)
        for block, choices in sheet.choices:
            listed = ",".join(map(str, choices))  # as Excel keeps it, and may take for a formula
            if len(listed) <= 255 and listed.count(",") < len(choices) and listed[0] != "=":
                page.data_validation(*block.corners, {"validate": "list", "source": list(choices)})
        self._set_up(page, sheet)

    def _format(self, style: str, number_format: str) -> Any:
        return self.book.add_format({**styles.STYLES[style], "num_format": number_format})

    def _write_block(self, page: Any, block: Block, style: str) -> None:
        look = self.format(style, styles.choose_number_format(block, style))
        if block.pieces:
            page.write_formulas(spelling.render_formulas(block), block.corners, look)
        else:
            grids = np.broadcast_arrays(block.rows, block.columns, block.values)
            for row, column, value in zip(
                *(grid[block.cells].tolist() for grid in grids), strict=True
            ):
                _write_constant(page, row, column, value, look)
        if style in ("status", "verdict"):
            rule = {"type": "text", "criteria": "containing", "stop_if_true": True}
            for word, colour in styles.SIGNALS.items():
                signal = {"value": word, "format": self.book.add_format({"font_color": colour})}
                page.conditional_format(*block.corners, rule | signal)

    def _watch(self, page: Any, block: Block, original: Block) -> None:
        live, copy = (xl_rowcol_to_cell(*corner_of.corners[:2]) for corner_of in (block, original))
        test = f"=IFERROR(ABS({live}-{copy})>1E-13*ABS({copy}),{live}<>{copy})"
        rule = {"type": "formula", "criteria": test, "format": self.book.add_format(styles.EDITED)}
        page.conditional_format(*block.corners, rule)
        if block.values.dtype != object:
            number = {"validate": "decimal", "criteria": ">", "value": -1e300}
            page.data_validation(
                *block.corners, number | {"error_message": "This input is a number."}
            )

    def _set_up(self, page: Any, sheet: Sheet) -> None:
        corners = [*sheet.constants, *(block.corners[2:] for block, _ in sheet.blocks)]
        corners += [(chart.row + 17, chart.column + 8) for chart in sheet.charts]
        bottom, right = np.max(corners, axis=0).tolist()
        widths = [*sheet.widths, *sheet.widths[-1:] * (right + 1 - len(sheet.widths))]
        for column, width in enumerate(widths):
            page.set_column(column, column, min(width, 120))
        page.set_default_row(15)
        for row, height in sheet.heights.items():
            page.set_row(row, height)
        if sheet.kind == "hidden":
            page.hide()
            return
        page.set_tab_color(styles.TABS[sheet.kind])
        page.hide_gridlines(1 if sheet.kind == "calculation" else 2)
        if sheet.kind == "calculation":
            unused = self.book.add_format(styles.UNUSED)
            page.conditional_format(0, 0, bottom, right, {"type": "errors", "format": unused})
        if sheet.is_protected:
            page.protect("", {"format_columns": True, "format_rows": True, "format_cells": True})
        if any(sheet.frozen):
            page.freeze_panes(*sheet.frozen)
        _set_up_printing(page, sheet, bottom, sum(widths))

    def _write_chart(self, spec: Chart) -> Any:
        chart = self.book.add_chart({"type": "scatter", "subtype": "straight"})
        for number, (name, x, y) in enumerate(spec.series):
            dashed, colour = divmod(number, len(styles.LINES))
            line = {
                "color": styles.LINES[colour],
                "width": 1.75,
                "dash_type": "dash" if dashed else "solid",
            }
            chart.add_series(
                {
                    "name": _format_caption(name),
                    "categories": _build_range(x),
                    "values": _build_range(y),
                    "line": line,
                }
            )
        dates = np.concatenate([x.values[x.cells] for _, x, _ in spec.series])
        font = {"size": 9, "bold": False}
        axis = {"name_font": font, "num_font": font, "line": {"color": styles.FAINT}}
        ends = {"min": math.floor(dates.min()), "max": math.ceil(dates.max())}
        grid = {"visible": True, "line": {"color": "#E5E5E5"}}
        chart.set_title({"name": _format_caption(spec.title), "name_font": {"size": 11}})
        chart.set_x_axis({**axis, **ends, "name": spec.series[0][1].label, "num_format": "General"})
        chart.set_y_axis(
            {
                **axis,
                "name": spec.y_title,
                "min": 0,
                "max": 1 if spec.y_format == "0%" else None,
                "num_format": spec.y_format,
                "major_gridlines": grid,
            }
        )
        chart.set_legend({"position": "right", "font": font})
        chart.set_size({"width": 560, "height": 345})
        return chart


def _set_up_printing(page: Any, sheet: Sheet, bottom: int, width: float) -> None:
    rows, columns = sheet.frozen
    if rows and bottom > _ROWS_ON_A_PAGE:
        page.repeat_rows(0, rows - 1)
    if columns and width > _WIDEST_PAGE:
        page.repeat_columns(0, columns - 1)
    if width > _WIDEST_UPRIGHT:
        page.set_landscape()
    page.set_paper(9)  # A4
    page.set_margins(0.4, 0.4, 0.5, 0.6)
    page.set_footer("&L&A&RPage &P of &N")
    page.fit_to_pages(math.ceil(width / _WIDEST_PAGE), 0)
    if sheet.charts:
        page.set_h_pagebreaks([chart.row for chart in sheet.charts[4::4]])


def _write_constant(page: Any, row: int, column: int, value: float | str, look: Any) -> None:
    """Never through `write`, which takes text that starts with = for a formula."""
    if value == "" or value != value:
        page.write_blank(row, column, None, look)
    elif isinstance(value, str):
        text = value if len(value) <= _LONGEST_TEXT else value[: _LONGEST_TEXT - 1] + "…"
        # XlsxWriter takes <r>...</r> for markup of its own.
        page.write_string(row, column, text + " " * text.endswith("</r>"), look)
    else:
        page.write_number(row, column, value, look)


def _build_range(block: Block) -> list[object]:
    return [block.sheet, *block.corners]


def _format_caption(text: str) -> str:
    """XlsxWriter takes a caption such as Sheet!A1 for a reference."""
    return text.replace("!", "!\u200b")[:250]

"""Puts the blocks of a page on sheets: single cells and columns on one, and grids on another."""

from collections.abc import Iterator, Sequence

import numpy as np

from cohort_xlsx.cells.expression import AGE, CYCLE, TIME_IN_STATE_AXIS, Block, Expr, anywhere_along
from cohort_xlsx.cells.sheet import Names, Sheet, count_down
from cohort_xlsx.traces.instants import ARRIVING, FORCED
from cohort_xlsx.traces.outcomes import DISCOUNTING, OUTCOME, WEIGHTS
from cohort_xlsx.traces.page import TIME, TraceSheet
from cohort_xlsx.traces.people import HEADS, POPULATION
from cohort_xlsx.traces.prevalence import PREVALENCE
from cohort_xlsx.traces.procedures import PROCEDURE
from cohort_xlsx.traces.trace import CHANCES, TRACE
from cohort_xlsx.translate.translation import NAMED, READ, WORKINGS
from jaxsim.toolkit import Integers

PASTED = "Pasted values"
# Results come first, and then what they rest on.
ORDER = (
    HEADS,
    TRACE,
    PREVALENCE,
    CHANCES,
    ARRIVING,
    FORCED,
    POPULATION,
    PROCEDURE,
    WEIGHTS,
    DISCOUNTING,
    OUTCOME,
    NAMED,
    READ,
    WORKINGS,
    TIME,
    PASTED,
)
_SINGLES, _COLUMNS, _FIRST_ROW = 1, 5, 8  # the rows in which the parts of a sheet start
_WIDTH = 13


def lay_out_sheets(page: TraceSheet, names: Names) -> Iterator[Sheet]:
    blocks = sort_blocks([block for block in page.blocks if block.is_needed])
    words = [page.scenario.name, *page.levels.values()]
    sheet = Sheet(names.name_sheet(*words), f"{page.title}: the calculation, one row per cycle.")
    clocks = list(dict.fromkeys([page.clocks["cycle"], page.date]))
    columns = clocks + [block for block in blocks if block.axes == {CYCLE} and block not in clocks]
    lay_out_by_cycle(sheet, page.title, [block for block in blocks if not block.axes], columns)
    yield sheet
    if grids := [block for block in blocks if block.axes - {CYCLE}]:
        across = "age" if page.timeline.ages else "time in state"
        name = names.name_sheet(*words, "by age" if page.timeline.ages else "by stay")
        sheet = Sheet(name, f"{page.title}: whatever differs by {across}, one grid below another.")
        _lay_out_by_grid(sheet, page, grids)
        yield sheet


def sort_blocks(blocks: Sequence[Block], order: Sequence[str] = ORDER) -> list[Block]:
    sections = list(dict.fromkeys(block.section for block in blocks))

    def rank(section: str) -> int:
        return next(n for n, start in enumerate(order) if section.startswith(start))

    ranks = {section: (rank(section), number) for number, section in enumerate(sections)}
    return sorted(blocks, key=lambda block: ranks[block.section])


def lay_out_by_cycle(sheet: Sheet, title: str, singles: list[Block], columns: list[Block]) -> None:
    sheet.put(0, 0, title, "title")
    sheet.widths, sheet.frozen = (7, 8, _WIDTH), (_FIRST_ROW, 2)
    sheet.heights = {0: 24, _SINGLES + 1: _measure_height(singles), _COLUMNS - 1: 6}
    sheet.heights |= {_COLUMNS + 1: _measure_height(columns), _COLUMNS + 2: 34}
    _write_headers(sheet, _SINGLES, 2, singles)
    for column, block in enumerate(singles, start=2):
        sheet.place(block, _SINGLES + 2, column)
    _write_headers(sheet, _COLUMNS, 0, columns)
    for column, block in enumerate(columns):
        sheet.put(_COLUMNS + 2, column, block.note, "source")
        style = (
            "clock" if column < 2 else "pasted" if block.section.startswith(PASTED) else "formula"
        )
        sheet.place(block, count_down(block, _FIRST_ROW), column, style)


def _write_headers(sheet: Sheet, row: int, left: int, blocks: list[Block]) -> None:
    """Sections take turns in two shades."""
    section, shade = None, False
    for column, block in enumerate(blocks, start=left):
        is_new = block.section != section
        section, shade = block.section, shade ^ is_new
        sheet.put(row, column, section if is_new else "", "section" if shade else "other section")
        sheet.put(row + 1, column, block.label, "label" if shade else "other label")


def _measure_height(blocks: list[Block]) -> float:
    longest = max((len(block.label) for block in blocks), default=0)
    return 3 + 12 * min(4, 1 + longest // _WIDTH)


def _lay_out_by_grid(sheet: Sheet, page: TraceSheet, grids: list[Block]) -> None:
    is_population = bool(page.timeline.ages)
    header, across = (
        (page.whole_age, AGE) if is_population else (page.cycles_in_state, TIME_IN_STATE_AXIS)
    )
    clocks: list[Block] = [page.clocks["cycle"], page.date]
    if is_population and any(TIME_IN_STATE_AXIS in grid.axes for grid in grids):
        clocks.append(page.cycles_in_state)
    positions = np.indices(header.domain.shape)[across] + len(clocks)
    sheet.put(0, 0, f"{page.title}: {header.label.lower()} across, cycles down", "title")
    sheet.put_row(1, [clock.label for clock in clocks], "label")
    sheet.place(header, 1, positions, "label")
    sheet.widths, sheet.frozen = (*(8,) * len(clocks), 11), (2, len(clocks))
    sheet.heights = {0: 24, 1: 27}
    top = 2
    for grid in (grid for grid in grids if grid is not header):
        note = f"   =   {grid.note}" if grid.note else ""
        title = f"{grid.section}  ·  {grid.label}{note}"
        sheet.put_row(top, [title] + [""] * int(positions.max()), "section")
        rows = top + 1 + _compute_offsets(page, grid)
        sheet.place(grid, rows, positions if across in grid.axes else len(clocks))
        for column, clock in enumerate(clocks):
            if clock.axes <= grid.axes:
                sheet.place(copy_beside(grid, across, clock), rows, column, "clock")
        top = int(rows.max()) + 2


def _compute_offsets(page: TraceSheet, grid: Block) -> Integers:
    """In a population, each cycle has a row for every time in state that can have been reached."""
    if page.timeline.ages and TIME_IN_STATE_AXIS in grid.axes:
        return page.row * (page.row + 1) // 2 + np.minimum(page.stays, page.row)
    return count_down(grid, 0)


def copy_beside(grid: Block, across: int, clock: Expr) -> Block:
    domain = anywhere_along(grid.domain, across)
    return Block(grid.label, grid.axes - {across}, domain).define(clock)

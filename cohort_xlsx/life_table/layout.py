"""Puts a life table on sheets: the main table, each disease, and the impact fractions."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from cohort_xlsx.cells.expression import AGE, CYCLE, Block
from cohort_xlsx.cells.sheet import Names, Sheet, count_down
from cohort_xlsx.life_table.page import (
    CHANCES,
    GROUP,
    GROUPS,
    LIFE_TABLE,
    RISKS,
    SHARES,
    SUMS,
    LifeTablePage,
)
from cohort_xlsx.life_table.scenario import DISEASE, IMPACT
from cohort_xlsx.traces.layout import ORDER, PASTED, copy_beside, lay_out_by_cycle, sort_blocks
from cohort_xlsx.traces.page import TIME
from cohort_xlsx.translate.translation import NAMED

_ORDER = (DISEASE, *ORDER[:2], LIFE_TABLE, SHARES, IMPACT, RISKS, GROUPS, CHANCES, *ORDER[2:], SUMS)
_MAIN_SECTIONS = (*ORDER[: ORDER.index(NAMED)], LIFE_TABLE, TIME, PASTED)
_MAIN, _WORKINGS, _IMPACT = "", "workings", "impact"


def lay_out_life_table(page: LifeTablePage, names: Names) -> Iterator[Sheet]:
    conditions, words = page.scenario.conditions, [page.scenario.name, *page.levels.values()]
    subjects: dict[str, list[Block]] = defaultdict(
        list, {name: [] for name in (_MAIN, _IMPACT, *conditions)}
    )
    for block in sort_blocks([block for block in page.blocks if block.is_needed], _ORDER):
        subjects[_find_subject(page, block)].append(block)
    subjects[_IMPACT].sort(key=lambda block: (GROUP in block.axes, "fraction" not in block.label))
    linked = [subject for subject in subjects if " + " in subject]
    for subject, blocks in ((subject, blocks) for subject, blocks in subjects.items() if blocks):
        word = f"linked {linked.index(subject) + 1}" if subject in linked else subject
        title = ": ".join(filter(None, [page.title, subject]))
        sheet = Sheet(
            names.name_sheet(" ".join(words), *filter(None, [word])),
            f"{page.title}: {_describe(page, subject)}",
        )
        clocks = list(dict.fromkeys([page.clocks["cycle"], page.date]))
        if any(block.axes - {CYCLE} for block in blocks):
            _lay_out_grids(sheet, page, title, blocks)
        else:
            copies = [
                Block(clock.label, clock.axes, clock.domain).define(clock) for clock in clocks
            ]
            columns = (clocks if subject == _MAIN else copies) + [
                b for b in blocks if b.axes and b not in clocks
            ]
            lay_out_by_cycle(sheet, title, [block for block in blocks if not block.axes], columns)
        yield sheet


def _find_subject(page: LifeTablePage, block: Block) -> str:
    if not block.axes or (block in page.clocks.values() and block.axes == {CYCLE}):
        return _MAIN
    if block.section in (IMPACT, RISKS):
        return _IMPACT
    named = [
        n
        for n in page.scenario.conditions
        if block.section == NAMED and block.label.startswith(f"{n}_")
    ]
    is_main = block.axes == {CYCLE} and block.section.startswith(_MAIN_SECTIONS)
    return page.subjects.get(block) or max(named, key=len, default=_MAIN if is_main else _WORKINGS)


def _describe(page: LifeTablePage, subject: str) -> str:
    if subject in page.scenario.conditions:
        return f"the rates of {subject}, and its prevalence among the living."
    known = {
        _MAIN: "the main life table, one row per cycle.",
        _WORKINGS: "the living and dead of each group, and the workings of the main table.",
        _IMPACT: "each disease's incidence over the groups, and the share that is averted.",
    }
    return known.get(subject, f"the joint shares of {subject}, which depend on each other.")


def _lay_out_grids(sheet: Sheet, page: LifeTablePage, title: str, blocks: Sequence[Block]) -> None:
    """One below another. A cohort has its groups across; a population its ages, and groups down."""
    is_population, groups = bool(page.timeline.ages), page.stays.size
    labels = [page.tensor.axes[axis].labels for axis in page.fixed_levels]
    names = [
        ", ".join(texts[n] for texts, n in zip(labels, levels, strict=True) if texts[1:])
        for levels in zip(*page.fixed_levels.values(), strict=True)
    ]
    clocks, across = [page.clocks["cycle"], page.date], AGE if is_population else GROUP
    headers = (
        list(range(page.timeline.ages[0], page.timeline.ages[1] + 1))
        if page.timeline.ages
        else names
    )
    left = len(clocks) + (is_population and groups > 1)
    sheet.put(0, 0, f"{title}: {'age' if is_population else 'groups'} across, cycles down", "title")
    sheet.put_row(
        1,
        [*(clock.label for clock in clocks), *["Group"] * (left - len(clocks)), *headers],
        "label",
    )
    sheet.widths, sheet.frozen, sheet.heights = (
        (8, 8, *[24] * (left - 2), 13),
        (2, left),
        {0: 24, 1: 42},
    )
    top, columns = (
        2,
        left + np.arange(len(headers)).reshape([-1 if axis == across else 1 for axis in range(3)]),
    )
    for block in blocks:
        note = f"   =   {block.note}" if block.note else ""
        reach = "" if across in block.axes else " (one column, for everyone)"
        heading = f"{block.section}  ·  {block.label}{reach}{note}"
        sheet.put_row(top, [heading] + [""] * int(columns.max()), "section")
        is_deep = is_population and GROUP in block.axes
        rows = (
            top
            + 1
            + (count_down(block, 0) * groups + page.stays if is_deep else count_down(block, 0))
        )
        sheet.place(block, rows, columns if across in block.axes else left)
        for column, clock in enumerate(clocks if CYCLE in block.axes else ()):
            sheet.place(copy_beside(block, across, clock), rows, column, "clock")
        for row, group in (
            zip(rows.ravel().tolist(), names * len(rows), strict=True) if is_deep else ()
        ):
            sheet.put(row, len(clocks), group, "source")
        top = int(rows.max()) + 2

"""The first sheet of a workbook: a guide to the others."""

from collections.abc import Mapping, Sequence

from cohort_xlsx.cells.expression import Expr
from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet
from jaxsim import __version__
from jaxsim.process.process import BASE
from jaxsim.toolkit.models import LoadedModel, Noted, Scenario
from jaxsim.toolkit.wording import format_value

GUIDE = "Guide"
_WIDTHS = (32, 100)
_COLOURS = (
    ("input", "Input", "Type here. It turns orange while it differs from what was exported."),
    (
        "derived",
        "Input that is a formula",
        "A parameter worked out from others. A number may replace it.",
    ),
    (
        "idle input",
        "Input that no formula reads",
        "Such as a standard error, which only the engine's draws use.",
    ),
    (
        "locked",
        "Locked",
        "It shapes the sheets, as the number of cycles and the keys of a table do. Change it in "
        "the model and export again. No sheet has a password.",
    ),
    (
        "text",
        "Calculation",
        "A formula. A number that the model file writes into a formula is part of that formula.",
    ),
    (
        "pasted",
        "Pasted value",
        "From the engine, or a copy of an input as exported. It does not follow edits.",
    ),
)
_COUNTS = {
    "half-cycle": "The first and the last row count for half a cycle.",
    "start": "People count where they are at the start of each cycle.",
    "end": "People count where they are at the end of each cycle.",
    "all": "Every row counts for a whole cycle, the first and the last too.",
    "life-table": "A cycle's values apply to the mean of the people in its row and the next.",
    "simpson": "Rows are weighted by Simpson's rule.",
    None: "Rows are weighted by the model's own formula.",
}
_CONVENTIONS = {
    "Trace": "A row holds the share of the cohort in each state, and the probabilities of the "
    "moves out of that row. Whoever does not move stays. Single values stand above the rows.",
    "Discounting": "By (1 + rate) ^ −years passed. A value on a move is discounted to the row "
    "that the move arrives in. One-off values are not weighted.",
    "Names": "in_ is a parameter, sc_ a scenario's own value of one, tb_ a column of a table, "
    "and rows_ a list on Look-ups.",
    "Empty and grey cells": "A cell that nothing needs is empty, and counts as 0. A grey error is "
    "in a branch that no result takes, or is a share of nobody. Any other makes a check fail.",
    "To check this file": "jaxsim verify FILE.xlsx recalculates it, compares it with the engine, "
    "and lists overwritten formulas. A hidden sheet holds a copy of the model for that.",
    "To run your edits": "jaxsim run MODEL --inputs FILE.xlsx runs any engine on the inputs as "
    "they stand here.",
}
_POPULATION = (
    "Grids have ages across and cycles down, so a birth cohort runs down a diagonal. Migrants take "
    "the mix of states of the living. Outcomes are per person ever in the model."
)
_PATIENT = (
    "People differ too much for a cohort trace, so the formulas follow one stored patient from "
    "pasted random numbers. A hazard fires when its rate, summed over the years, uses up an "
    "exponential number. The earliest death in a cycle wins. Averages, percentiles, places under a "
    "capacity, and gamma and beta numbers are pasted too, and do not follow edits. The results for "
    "everyone are the engine's."
)
_LIFE_TABLE = (
    "A group is a combination of attributes and bins. Each disease's sheet follows its share among "
    "the living of each group, and diseases that depend on each other share a sheet of joint "
    "shares. The main table multiplies their survival. Where deaths compete in a cycle, they are "
    "shared by their rates at three times in it, and scaled to the exact total."
)


def build_guide_sheet(
    model: LoadedModel,
    scenarios: Mapping[str, Scenario],
    sheets: Sequence[Sheet],
    verdict: Expr,
    part: str = "",
    *,
    is_of_patients: bool = False,
) -> Sheet:
    kind = "patient" if is_of_patients else "cohort"
    purpose = f"A live {kind} model, written by jaxsim-health {__version__}. It has no macros."
    sheet, base = Sheet(GUIDE, purpose, "guide", widths=_WIDTHS), scenarios[BASE]
    sheet.put_heading(model.name)
    sheet.put_formula(HEADER_ROW, 0, verdict, "verdict")
    conventions = {**_describe_counting(base), **_CONVENTIONS}
    if is_of_patients:
        conventions = {
            "One patient": _PATIENT,
            **{k: v for k, v in conventions.items() if k != "Trace"},
        }
    elif any(scenario.timeline.ages for scenario in scenarios.values()):
        conventions = {"Population": _POPULATION, **conventions}
    if not (base.before_passes or is_of_patients):
        conventions = {"Life table": _LIFE_TABLE, **conventions}
    if part:
        conventions = {"Chosen at export": part, **conventions}
    if model.overrides:
        conventions["Set at export"] = format_value(model.overrides)
    parts = {
        "Colours": _COLOURS,
        "Sheets": [("link", sheet.name, sheet.purpose) for sheet in sheets],
        "Conventions": [("strong", *pair) for pair in conventions.items()],
        "Sources": [("strong", *pair) for pair in _list_sources(scenarios)],
    }
    row = HEADER_ROW + 2
    for title, lines in parts.items():
        if not lines:
            continue
        sheet.put_headers(row, [title, ""])
        for style, label, text in lines:
            row += 1
            sheet.put(row, 0, label, style)
            sheet.put(row, 1, text, "wrapped")
            sheet.fit_row(row, [label, text])
            if style == "link":
                sheet.links[row, 0] = label
        row += 2
    return sheet


def _describe_counting(base: Scenario) -> dict[str, str]:
    conventions = {"Counting": _COUNTS[base.timeline.count]}
    for name, outcome in base.outcomes.items():
        if outcome.counting:
            conventions[f"Counting of {name}"] = _COUNTS[outcome.counting.rule]
    if any(outcome.each_cycle for outcome in base.outcomes.values()):
        conventions["Each cycle"] = "It is paid in full to whoever starts a cycle in the state."
    if row := base.timeline.report_row:
        conventions["Run-in"] = f"Outcomes and their discounting start in row {row}."
    if base.spec.forced:
        conventions["Forced moves"] = "They happen as a row begins, before it is valued."
    return conventions


def _list_sources(scenarios: Mapping[str, Scenario]) -> list[tuple[str, str]]:
    """What each source is cited for, and the source."""
    cited: dict[str, dict[str, None]] = {}
    for scenario in scenarios.values():
        spec = scenario.spec
        parts: list[Mapping[str, Noted]] = [
            {"the model": spec},
            spec.parameters,
            spec.tables,
            spec.outcomes,
            spec.interventions,
        ]
        for name, entry in (pair for part in parts for pair in part.items()):
            if entry.source:
                cited.setdefault(format_value(entry.source), {})[name] = None
    return [(", ".join(names), source) for source, names in cited.items()]

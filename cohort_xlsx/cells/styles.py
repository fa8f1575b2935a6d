"""How cells look."""

import math
from typing import Any

import numpy as np

from cohort_xlsx.cells.expression import Block

INK, FAINT, LINE = "#1F3A5F", "#666666", "#D0D5DD"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
LINES = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
TABS = {"guide": FAINT, "input": "#E69F00", "result": "#009E73", "calculation": "#0072B2"}
FONT = {"font_name": "Arial", "font_size": 10}

_INDENTED = {"align": "left", "indent": 1}
_BOX = {"border": 1, "border_color": LINE, "valign": "top"}
_INPUT = {**_BOX, "bg_color": "#FFF9DB", "align": "right", "locked": False}
_HEADER = {"bold": True, "font_color": "#FFFFFF", "bg_color": INK}
_LABEL = {"bold": True, "text_wrap": True, "align": "right", "valign": "top"}
STYLES: dict[str, dict[str, Any]] = {
    "title": {"bold": True, "font_size": 15, "font_color": INK},
    "remark": {"font_color": FAINT},
    "text": _INDENTED,
    "wrapped": {"text_wrap": True, "valign": "top", **_INDENTED},
    "strong": {"bold": True, **_INDENTED, "text_wrap": True, "valign": "top"},
    "link": {"font_color": "#0563C1", "underline": 1, **_INDENTED, "valign": "top"},
    "header": {**_HEADER, "text_wrap": True, **_INDENTED},
    "number header": {**_HEADER, "text_wrap": True, "align": "right"},
    "section": _HEADER,
    "other section": {**_HEADER, "bg_color": "#4A6D99"},
    "label": {**_LABEL, "bg_color": "#DCE4EF"},
    "other label": {**_LABEL, "bg_color": "#EEF2F8"},
    "source": {
        "italic": True,
        "font_size": 8,
        "font_color": FAINT,
        "text_wrap": True,
        "align": "right",
        "valign": "top",
        "bottom": 1,
        "bottom_color": LINE,
    },
    "input": {**_INPUT, "font_color": "#0000FF"},
    "derived": _INPUT,
    "idle input": {**_INPUT, "font_color": "#0000FF", "bg_color": "#FFFFFF"},
    "locked": {**_BOX, "bg_color": "#EDEDED", "align": "right"},
    "key": {**_BOX, "bg_color": "#EDEDED", **_INDENTED},
    "pasted": {"italic": True, "font_color": "#6B3FA0", "align": "right"},
    "exported": {"italic": True, "font_color": "#6B3FA0", "align": "right", "valign": "top"},
    "formula": {"align": "right"},
    "difference": {"align": "right"},
    "result": {"align": "right", "bold": True},
    "working": {"align": "right", "font_color": FAINT},
    "clock": {"bg_color": "#EEF2F8"},
    "status": {"bold": True, **_INDENTED},
    "verdict": {"bold": True, "font_size": 12},
}
EDITED = {"bg_color": "#FFC98B"}
UNUSED = {"font_color": "#BBBBBB"}
# The first word that a check's result has gives it its colour.
SIGNALS = {"FAILED": "#C00000", "edited": "#B45F06", "OK": "#1B7F3B", "pass": "#1B7F3B"}


def choose_number_format(block: Block, style: str) -> str:
    """About six digits of the block's largest number."""
    if block.number_format:
        return block.number_format
    values = block.values[block.cells]
    if values.dtype == object or not (values := values[np.isfinite(values)]).size:
        return "General"
    largest = np.abs(values).max()
    if style == "difference" and largest < 1e-9:  # rounding, unless an edit makes it more
        return "#,##0.00000"
    if largest >= 1e13 or 0 < largest < 1e-4:
        return "0.000E+00"
    if (values % 1 == 0).all():
        # An edit may give a small whole number a fraction, which must show.
        return "General" if largest < 10_000 else "#,##0"
    decimals = 5 - max(0, math.floor(math.log10(largest)))
    return f"#,##0.{'0' * decimals}" if decimals > 0 else "#,##0"

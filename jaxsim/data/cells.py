"""What one cell says: a number, a band or a level."""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.data.files import Cell
from jaxsim.errors import ModelError, quote
from jaxsim.formula.operations import EDGE_TOLERANCE

_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
_INVISIBLE = str.maketrans(dict.fromkeys("\u200b\u200e\u200f\ufeff"))
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)[$€£¥]? ?(?P<inner_sign>-?)(?P<digits>[.,]?\d[\d.,'’ ]{0,400}?)"
    r"(?P<exponent>[eE][+-]?\d{1,4})? ?(?P<unit>[%$€£]?)"
)
# Most cells are like this. One such as 1.234 is not, since its point could group thousands.
_PLAIN = re.compile(
    r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}(?![0-9]))[0-9]{1,30}(\.[0-9]{1,30})?(?:[eE][+-]?[0-9]{1,2})?"
)
_MAY_GROUP = re.compile(r"\.[0-9]{3}(?![0-9])")
_ONE_MARK = re.compile(r"-?(?:([1-9][0-9]{0,2}[.,][0-9]{3})|[0-9]{1,30},[0-9]{1,30})")
_MONTH = "(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"\d+[-./ ]+{_MONTH}\b.*|{_MONTH}[-./ ]+\d.*|\d+([-./])\d+\1\d+([ t].*)?", re.IGNORECASE
)
_RANGE = re.compile(r"(-?\d{1,15}) ?(?:-|to) ?(-?\d{1,15})")
_OPEN = re.compile(r"(.+?) ?(?:\+|(?:and|or) (?:over|older|more|above))")
_BOUND = re.compile(r"(<=|>=|<|>|≤|≥|under ) ?(.+)")
_INTERVAL = re.compile(r"([\[(])(.+)([\])])")
_JUST_PAST = 2 * EDGE_TOLERANCE

# Given the one mark in a cell such as `1,234`, the file's decimal mark, if it is known.
DecimalMark: TypeAlias = Callable[[str], str | None]


class Band(NamedTuple):
    """From `lower` up to, but without, `upper`."""

    lower: float
    upper: float
    is_plain_number: bool = False


def read_text(cell: Cell) -> str:
    if isinstance(cell, str):
        text = cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
        text = text.strip()
        # An apostrophe keeps a spreadsheet from reading what follows as a formula.
        return text[1:] if text.startswith(("'=", "'+", "'-", "'@")) else text
    if isinstance(cell, float):
        return "" if math.isnan(cell) else f"{cell:.15g}"
    return "" if cell is None else str(cell)


def _tidy(text: str) -> str:
    return " ".join(read_text(text).translate(_DASHES).split())


def list_readings(text: str) -> dict[str, float]:
    """What the text is worth with a decimal point, and with a decimal comma, where it can be."""
    if plain := _PLAIN.fullmatch(text):
        return dict.fromkeys("." if plain[1] else ".,", float(text))
    if match := _ONE_MARK.fullmatch(text):
        mark, other = ",." if "," in text else ".,"
        as_decimal = {mark: float(text.replace(",", "."))}
        return as_decimal | {other: float(text.replace(mark, ""))} if match[1] else as_decimal
    tidy = _tidy(text)
    if tidy.startswith("(") and tidy.endswith(")"):  # as accountants write a negative amount
        tidy = f"-{tidy[1:-1].strip()}"
    match = _NUMBER.fullmatch(tidy)
    if not match or (match["sign"] and match["inner_sign"]):
        return {}
    power = int((match["exponent"] or "e0")[1:]) - (2 if match["unit"] == "%" else 0)
    values = {}
    for decimal, thousands in (".,", ",."):
        whole, _, fraction = match["digits"].strip().partition(decimal)
        grouped = rf"[1-9]\d{{0,2}}([{thousands}'’ ])(\d{{2,3}}\1)*\d{{3}}"
        if re.fullmatch(rf"\d*|{grouped}", whole) and re.fullmatch(r"\d*", fraction):
            digits = re.sub(r"\D", "", whole)
            value = float(f"{match['sign']}{match['inner_sign']}{digits}.{fraction}e{power}")
            if math.isfinite(value):
                values[decimal] = value
    return values


def find_decimal_marks(columns: Iterable[Sequence[Cell]]) -> tuple[set[str], bool]:
    """The decimal marks that some cell can only be read with, and whether one has both marks."""
    certain, groups_thousands = set(), False
    for column in columns:
        texts = [cell for cell in column if isinstance(cell, str)]
        joined = "\n".join(texts)
        if "." not in joined and "," not in joined:
            continue
        only_points = _has_bare_numbers(joined)
        for text in skip_repeats(texts):
            if len(values := list_readings(text)) == 1:
                [mark] = values
                certain.add(mark)
                groups_thousands |= ".,".replace(mark, "") in text
                if only_points:  # the other cells can add nothing
                    break
    return certain, groups_thousands


def read_plain_numbers(column: Sequence[Cell], decimals: DecimalMark) -> Floats:
    """A quick first pass. Where it gives no finite number, the cell needs a closer look."""
    with suppress(TypeError, ValueError):  # of a cell that is not text, or not a number
        joined = "\n".join(column)
        if _has_bare_numbers(joined) and (not _MAY_GROUP.search(joined) or decimals(".") == "."):
            return np.fromiter(map(float, column), float, len(column))
    return np.array(
        [
            float(cell)
            if (_PLAIN.fullmatch(cell) if isinstance(cell, str) else isinstance(cell, float | int))
            else math.nan
            for cell in column
        ]
    )


def _has_bare_numbers(lines: str) -> bool:
    """Whether each line has nothing but digits, minus signs and at most one point."""
    others = lines.encode("ascii", "replace").translate(None, b"0123456789-")
    return b".." not in others and not others.translate(None, b".\n")


def skip_repeats(column: Iterable[Cell]) -> Iterator[Cell]:
    seen = set()
    for cell in column:
        if cell not in seen:
            seen.add(cell)
            yield cell


def read_number(cell: Cell, decimals: DecimalMark) -> float:
    if not isinstance(cell, str) and isinstance(cell, numbers.Real) and math.isfinite(cell):
        return float(cell)
    text = read_text(cell)
    if not text:
        raise ModelError("the cell is empty")
    if not (values := list_readings(text)):
        _refuse_date(cell)
        if text.casefold() in ("true", "false"):
            return float(text.casefold() == "true")
        raise ModelError(f"{quote(text)} is not a number")
    if len(set(values.values())) == 1:
        return next(iter(values.values()))
    if mark := decimals("," if "," in text else "."):
        return values[mark]
    raise ModelError(
        f"{quote(text)} is ambiguous: with a thousands separator it is "
        f"{max(values.values(), key=abs):.15g}, and with a decimal mark "
        f'{min(values.values(), key=abs):.15g}. Give the table decimal = "." or decimal = ","'
    )


def read_band(cell: Cell, decimals: DecimalMark) -> Band:
    if not isinstance(cell, str):
        return _read_unit_band(read_number(cell, decimals))
    _refuse_date(cell)
    text = re.sub(r" ?(?:years?|yrs?)\b", "", _tidy(cell).casefold())
    if match := _RANGE.fullmatch(text):
        band = Band(float(match[1]), float(match[2]) + 1)
    elif match := _INTERVAL.fullmatch(text):
        band = _read_interval(match[1], match[2], match[3], decimals)
    elif match := _OPEN.fullmatch(text):
        band = Band(read_number(match[1], decimals), math.inf)
    elif match := _BOUND.fullmatch(text):
        edge = read_number(match[2], decimals) + _JUST_PAST * (match[1] in ("<=", "≤", ">"))
        band = Band(edge, math.inf) if match[1][0] in ">≥" else Band(-math.inf, edge)
    elif list_readings(text) or not text:
        band = _read_unit_band(read_number(text, decimals))
    else:
        raise ModelError(
            f"{quote(cell)} is not a number or a band. Write 35-49 (whole numbers only), "
            "[18.5,25) or 70+"
        )
    if band.lower >= band.upper:
        raise ModelError(f"the band {quote(cell)} ends before it starts")
    return band


def _read_unit_band(number: float) -> Band:
    return Band(number, number + 1, is_plain_number=True)


def _read_interval(opening: str, inside: str, closing: str, decimals: DecimalMark) -> Band:
    ends = inside.split(";") if ";" in inside else re.split(", " if ", " in inside else ",", inside)
    if len(ends) != 2:
        raise ModelError(
            f"the band {quote(opening + inside + closing)} does not have two ends. "
            "With decimal commas, write [18,5;25)"
        )
    infinite = {"inf": math.inf, "∞": math.inf, "-inf": -math.inf, "-∞": -math.inf}
    lower, upper = (infinite.get(end.strip()) or read_number(end, decimals) for end in ends)
    return Band(lower + _JUST_PAST * (opening == "("), upper + _JUST_PAST * (closing == "]"))


def is_date(cell: Cell) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.fullmatch(cell.strip()[:100])) and not list_readings(cell)
    return isinstance(cell, datetime.date | datetime.time)


def _refuse_date(cell: Cell) -> None:
    if is_date(cell):
        raise ModelError(
            f"{quote(cell)} is a date. Excel turns a band such as 5-9 into one: "
            "format the column as text and type it again, or write [5,10)"
        )

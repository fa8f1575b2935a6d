"""Names the columns and options that had no part in an estimate."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from calibration.estimators.common.records import Records
from jaxsim.toolkit import join_names, quote

_MOST_NAMED = 12
_NAMED_FIRST = ("year", "sex", "gender", "age", "weight", "se")
# Columns that change what a row means, with the remedy.
MEANINGS = {
    r"scenario|arm|among|measure|units?": "Its rows are pooled: keep one kind, or use it in --by",
    r"n|count|freq|frequency": "Each row counts once",
    r"(survey|sample|sampling|person)_?(weight|wt)|weights|wt|wgt|pweight": (
        "If it holds survey weights, give --weight"
    ),
}


def report_unread_columns(
    records: Records, notes: list[str], meanings: Mapping[str, str] = MEANINGS
) -> list[str]:
    """Notes every column that nothing has read, and warns of those that change a row's meaning."""
    unread, warnings = records.list_unread_columns(), []
    for name, kinds in unread.items():
        for pattern, remedy in meanings.items():
            if kinds > 1 and re.fullmatch(pattern, name):
                warnings.append(f"the column '{name}' is not used. {remedy}")
    if unread:
        names = sorted(unread, key=lambda name: name not in _NAMED_FIRST)
        shown = join_names(map(quote, names), most=_MOST_NAMED)
        notes.append(f"these columns of {records.origin} are not used: {shown}")
    return warnings


def note_idle_options(
    estimator: Callable[..., Any], given: Mapping[str, Any], names: Iterable[str], reason: str
) -> list[str]:
    """A note for each of these options that is not at its default."""
    parameters = inspect.signature(estimator).parameters
    return [
        f"'{name}' has no effect on the estimate {reason}"
        for name in names
        if not np.array_equal(given[name], parameters[name].default)
    ]

"""Names whatever a targets file says that has no effect, since it may change a row's meaning."""

import difflib
import re
from collections.abc import Iterator

import numpy as np

from calibration.targets.table import ALL, COLUMNS, SHARES, Targets
from jaxsim.toolkit import join_names
from jaxsim.toolkit.data import DataSheet, normalise_header, read_text
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import TargetsSpec

_DESCRIPTIVE = re.compile(
    r"(note|source|comment|remark|reference|citation|description|label|url|doi)s?(_.*|\d+)?"
    r"|id|predicted|residual|error|percentage_error"  # the last four, from a fit or a validation
)
_ADVICE = {
    "lower": "Give a 95% interval as 'se': its width over 3.92",
    "upper": "Give a 95% interval as 'se': its width over 3.92",
    "sd": "A standard error is 'se'",
    "weight": "A row counts by its 'n', 'se' and 'design_effect'",
    "sample": "The size of a sample is 'n', and its name is 'survey'",
}
_OF_LONG_TABLES = ("state", "value", "se")


def warn_of_unread_columns(targets: Targets, declared: TargetsSpec) -> dict[str, set[str]]:
    """The folded words of each column that is neither read, descriptive nor empty."""
    read = {*COLUMNS, *targets.strata, *declared.columns.values()}
    if declared.states:
        read -= set(_OF_LONG_TABLES)
        read |= {name for names in declared.states.values() for name in names}
    read = set(map(normalise_header, read))
    filters = set(map(normalise_header, [*declared.keep, *declared.leave_out]))
    unread = {}
    for name, cells in targets.sheet.columns.items():
        if name in read or _DESCRIPTIVE.fullmatch(name):
            continue
        words = {normalise_label(read_text(cell)) for cell in set(cells)}
        is_settled = name in filters and len(words) == 1
        if words - {"", "na", ALL} and not is_settled and not _repeats_se(targets, name):
            unread[name] = words
    return unread


def report_unread(targets: Targets, declared: TargetsSpec) -> tuple[list[str], list[str]]:
    """Warnings and notes. A wide table's other numbers are most likely other states."""
    sheet, warnings, spare = targets.sheet, [], []
    # Short names resemble too much: `sex` is no misspelt `se`.
    absent = [name for name in COLUMNS if name not in sheet.columns and len(name) > 2]
    for name in targets.unread:
        advice = _ADVICE.get(name)
        if name in _OF_LONG_TABLES:
            advice = "Beside the declaration's 'states' it has no meaning"
        elif nearest := difflib.get_close_matches(name, absent, n=1, cutoff=0.7):
            advice = f"Did you mean '{nearest[0]}'?"
        if not advice and declared.states and not _holds_words(sheet, name):
            spare.append(name)
            continue
        advice = advice or (
            "It is no stratum, so each row is taken to be about everyone. If it only describes "
            f"the rows, call it 'note_{name}'"
        )
        warnings.append(f"{targets.origin}: the column '{name}' is ignored. {advice}")
    notes = [f"{targets.origin}: these columns are not read: {join_names(spare)}"] * bool(spare)
    return [*warnings, *_warn_of_unread_cells(targets, declared)], [
        *notes,
        *_warn_of_unused_levels(sheet, declared),
    ]


def _holds_words(sheet: DataSheet, column: str) -> bool:
    return column in sheet.repeated or sheet.holds_text(column)


def _repeats_se(targets: Targets, column: str) -> bool:
    """Whether a column is an end of each value's interval, beside its standard error."""
    table, sheet = targets.table, targets.sheet
    if column not in ("lower", "upper") or column in sheet.repeated:
        return False
    ends = sheet.numbers(column)[table["row"]]
    return bool((table["se"].notna() | np.isnan(ends)).all())


def _warn_of_unread_cells(targets: Targets, declared: TargetsSpec) -> Iterator[str]:
    table = targets.table
    is_total = ~table["measure"].isin([*SHARES, "incidence"])
    has_size = table["n"].notna()
    for chosen, cause in (
        (
            is_total & has_size,
            "'n' is ignored for '{measure}', which is a total over the model's own people",
        ),
        (
            table["measure"].eq("incidence") & has_size & table["se"].notna(),
            "'n' is ignored for an incidence that has an 'se'",
        ),
        (
            is_total & declared.percent,
            "'{measure}' is a total, but percent = true divides it by 100 as well",
        ),
    ):
        for target in table.index[chosen][:1]:
            others = f" ({chosen.sum()} rows are like this)" * bool(chosen.sum() > 1)
            cause = cause.format(measure=table["measure"][target])
            yield f"{targets.place(target)}: {cause}{others}"


def _warn_of_unused_levels(sheet: DataSheet, declared: TargetsSpec) -> Iterator[str]:
    for column, levels in declared.levels.items():
        words = {
            normalise_label(read_text(cell))
            for cell in sheet.columns.get(normalise_header(column), ())
        }
        if absent := [word for word in levels if normalise_label(word) not in words]:
            named = join_names(absent)
            yield f"{sheet.origin}: no row has {column} = {named}, which 'levels' names"

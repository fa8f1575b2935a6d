"""Finds columns and rows of a table that its author probably meant the model to use."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxsim.data.cells import read_text
from jaxsim.data.reader import DataSheet, normalise_header
from jaxsim.errors import join_names, quote
from jaxsim.formula.tree import normalise_label
from jaxsim.spec import schema

_EVERYONE = {"", "all", "any", "both", "total", "persons", "all ages", "both sexes"}
_SYNONYMS = {"gender": "sex", "sex": "gender"}


def find_omitted_keys(
    name: str, sheet: DataSheet, model: schema.ScenarioSpec, levels: Mapping[str, Sequence[str]]
) -> Iterator[str]:
    """Columns that say whom a row is for, but are neither keys nor read by any formula."""
    spec = model.tables[name]
    keys = [normalise_header(key) for key in spec.keys]
    for column, cells in sheet.columns.items():
        variable = column if column in levels else _SYNONYMS.get(column, column)
        if variable not in (*levels, "age", "year", "cycle", "time_in_state", "scenario"):
            continue
        # Beside the key `age_start` or `sex_code`, the column is a label for people to read.
        if any(f"_{word}_" in f"_{key}_" for key in keys for word in (column, variable)):
            continue
        texts = [t for t in dict.fromkeys(map(read_text, dict.fromkeys(cells))) if t]
        values = set(map(normalise_label, texts)) - _EVERYONE
        if not _selects_rows(variable, values, model, levels, is_pooled=bool(spec.records)):
            continue
        if _is_read(name, column, model):
            continue
        effect = "records are pooled over it" if spec.records else "rows apply whatever it says"
        advice = "Add it to 'keys'" if column == variable else f"Make it the key '{variable}'"
        if variable == "scenario":
            advice = "Give each scenario a file of its own"
        yield (
            f"{sheet.origin}: the column '{column}' ({join_names(texts, 4)}) is not among the keys "
            f"of table '{name}', so {effect}. {advice}, or rename the column if that is meant"
        )


def _selects_rows(
    variable: str,
    values: set[str],
    model: schema.ScenarioSpec,
    levels: Mapping[str, Sequence[str]],
    *,
    is_pooled: bool,
) -> bool:
    if variable in ("state", "to"):  # which may also be Ohio, or the end of an age band
        return not is_pooled and not values.isdisjoint(map(normalise_label, levels[variable]))
    if variable in levels:
        return bool(values) and not (
            len(values) == 1 and values == {*map(normalise_label, levels[variable])}
        )
    if is_pooled:  # over ages and survey years, as is usual
        return False
    if variable == "year":  # one year is the source's, and without a calendar they are price years
        return len(values) > 1 and model.time.start_year is not None
    return bool(values - {"base"})


def _is_read(table: str, column: str, model: schema.ScenarioSpec) -> bool:
    spec = model.tables[table]
    formulas = repr(model.model_dump(exclude={"tables"}))
    options = [spec.records.model_dump(exclude={"age_bands"})] if spec.records else []
    options += [entry.model_dump() for entry in spec.uncertain]
    arguments = repr([list(option.values()) for option in options])
    return bool(
        re.search(rf"\b{table}\.{column}\b", formulas, re.IGNORECASE)
        or re.search(rf"\b{column}\b", arguments, re.IGNORECASE)
        or (spec.wide and column == normalise_header(spec.wide.value))
    )


def find_misspelt_levels(
    sheet: DataSheet, spec: schema.TableSpec, levels: Mapping[str, Sequence[str]]
) -> Iterator[str]:
    """A misspelt level leaves a gap, which is an error unless other rows fill it or are summed."""
    if not (spec.steps or spec.extend or spec.records):
        return
    keys = [normalise_header(key) for key in spec.keys]
    for key in (key for key in keys if key in levels):
        known = {normalise_label(level): level for level in levels[key]}
        texts = sheet.texts(key)
        spellings = {text: normalise_label(text) for text in dict.fromkeys(texts)}
        present = [level for level in known if level in spellings.values()]
        for text, folded in spellings.items():
            if folded in known or not (level := _find_similar(folded, present)):
                continue
            rows, level_rows = (
                [row for row, other in enumerate(texts) if spellings[other] == wanted]
                for wanted in (folded, level)
            )
            others = [other for other in keys if other != key]
            # A level in its own right, such as Sicker beside Sick, has rows for the same ages.
            if spec.records or _list_keys(sheet, others, rows).isdisjoint(
                _list_keys(sheet, others, level_rows)
            ):
                yield (
                    f"{sheet.place(rows[0], key)}: the model has no {quote(text)}, so rows with "
                    f"it are not used. Did you mean '{known[level]}'?"
                )


def _find_similar(text: str, levels: Sequence[str]) -> str | None:
    """A level that the text misspells or abbreviates. Stage 2 is no misspelling of stage 1."""
    levels = [level for level in levels if re.findall(r"\d+", level) == re.findall(r"\d+", text)]
    similar = difflib.get_close_matches(text, levels, n=1, cutoff=0.82)  # male to female is 0.8
    abbreviated = (level for level in levels if level.startswith(text) or text.startswith(level))
    return next(iter(similar), None) or (next(abbreviated, None) if text else None)


def _list_keys(
    sheet: DataSheet, keys: Sequence[str], rows: Sequence[int]
) -> set[tuple[object, ...]]:
    columns = [sheet.cells(key) for key in keys]
    return {tuple(column[row] for column in columns) for row in rows}

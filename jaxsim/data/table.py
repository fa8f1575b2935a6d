"""A table of a model: a sheet with keys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from jaxsim.data.cells import is_date
from jaxsim.data.index import Key, OverlapError, TextKey, build_index, extend_steps
from jaxsim.data.reader import DataSheet, factorize, normalise_header
from jaxsim.errors import ModelError, join_names, locate_errors, unknown
from jaxsim.formula.sources import Column, RowIndex
from jaxsim.formula.tree import normalise_label


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    sheet: DataSheet
    keys: tuple[str, ...]
    states: Mapping[str, Sequence[str]]  # what each state or group stands for
    strata: frozenset[str]
    steps: bool = False
    extend: bool = False
    of_transitions: bool = False  # read by "* -> *": the pairs that it lacks are 0
    _columns: dict[str, Column] = field(default_factory=dict, init=False)
    _indexes: dict[tuple[bool, ...], RowIndex] = field(default_factory=dict, init=False)

    def column(self, name: str) -> Column:
        name = normalise_header(name)
        if name not in self._columns:
            if self.sheet.holds_text(name):
                self._columns[name] = Column(name, None, self.sheet.texts(name))
            else:
                self._columns[name] = Column(name, self.sheet.numbers(name))
        return self._columns[name]

    def index(self, text_keys: tuple[bool, ...]) -> RowIndex:
        if text_keys not in self._indexes:
            with locate_errors(f"table '{self.name}'"):
                self._indexes[text_keys] = self._build_index(text_keys)
        return self._indexes[text_keys]

    def __len__(self) -> int:
        return len(self.sheet)

    def label(self, row: int) -> str:
        """The keys of a row as they were written."""
        return self._labels[row]

    @cached_property
    def _labels(self) -> list[str]:
        if not self.keys:
            return [""] * len(self.sheet)
        return list(map(", ".join, zip(*map(self.column_texts, self.keys), strict=True)))

    def column_texts(self, name: str) -> Sequence[str]:
        key = f"text of {name}"
        if key not in self._columns:
            self._columns[key] = Column(name, None, self.sheet.texts(name))
        return self._columns[key].texts

    def explain_undefined(self, column: str, row: int, keys: Mapping[str, float | str]) -> str:
        if row < len(self.sheet):
            try:
                self.sheet.number(row, column)
            except ModelError as error:
                return f"table '{self.name}': {error}"
        wanted = ", ".join(
            f"{key} = '{value}'" if isinstance(value, str) else f"{key} = {value:.10g}"
            for key, value in keys.items()
        )
        gap = f"table '{self.name}' ({self.sheet.origin}) has no row for {wanted}"
        all_text = all(isinstance(value, str) for value in keys.values())
        inapplicable = ". 'steps' and 'extend' fill in numeric keys only, and these are text" * (
            all_text and (self.steps or self.extend)
        )
        for key, value in keys.items():
            if isinstance(value, str) and not any(
                normalise_label(value) in levels for levels in self._list_levels(key).choices
            ):
                return f"{gap}. {self._find_absent_level(key, value)}{inapplicable}"
        if self.extend or all_text:
            return gap + inapplicable
        return (
            f"{gap}. Add one, let each row run up to the next with steps = true, or take the "
            "nearest row with extend = true"
        )

    def _find_absent_level(self, key: str, value: str) -> str:
        for row, cell in enumerate(self.sheet.cells(key)):
            if is_date(cell):
                return f"In {self.sheet.line(row)}, Excel seems to have turned '{key}' into a date"
        present = list(dict.fromkeys(self.column_texts(key)))
        return f"Its column '{key}' has {join_names(present)}, but not '{value}'"

    def _build_index(self, text_keys: tuple[bool, ...]) -> RowIndex:
        keys: Sequence[Key] = [
            self._list_levels(key) if is_text else self.sheet.numeric_key(key)
            for key, is_text in zip(self.keys, text_keys, strict=True)
        ]
        sparse = self.keys.index("to") if self.of_transitions else None
        try:
            keys = extend_steps(keys) if self.steps else keys
            return build_index(keys, len(self.sheet), extend=self.extend, sparse=sparse)
        except OverlapError as overlap:
            first, second = (f"{self.sheet.line(r)} ({self.label(r)})" for r in overlap.rows)
            raise ModelError(
                f"{self.sheet.origin}: {first} and {second} overlap. Do the keys "
                f"({', '.join(self.keys)}) tell all rows apart? A plain number covers one unit, "
                "unless steps = true"
            ) from None

    def _list_levels(self, key: str) -> TextKey:
        """For each row, the text that it matches: its own, and the states of a group."""
        texts = self.column_texts(key)
        covers = {
            normalise_label(name): [*map(normalise_label, members)]
            for name, members in self.states.items()
        }
        spellings, codes = factorize(texts)
        distinct = {text: normalise_label(text) for text in spellings}
        if "" in distinct:
            raise ModelError(f"{self.sheet.place(texts.index(''), key)}: the key is empty")
        strangers = [text for text, folded in distinct.items() if folded not in covers]
        if strangers and self.of_transitions and key in ("state", "to"):
            with locate_errors(self.sheet.place(texts.index(strangers[0]), key)):
                raise unknown("state", strangers[0], self.states)
        if key not in ("state", "to") and (strangers or key in self.strata):
            covers = {}
        levels, level_codes = factorize(list(distinct.values()))
        choices = [tuple(dict.fromkeys([level, *covers.get(level, [])])) for level in levels]
        return TextKey(choices, level_codes[codes])

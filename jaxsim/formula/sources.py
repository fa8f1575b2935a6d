"""What a formula needs from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from jaxsim.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers, with NaN where a cell is unusable; or text, with "" where it is empty."""

    name: str
    numbers: Floats | None
    texts: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The row for every combination of keys.

    An axis is the sorted edges of a numeric key, with a position before, between and after them,
    or the position of each level of a text key, with 0 for any other text. For a table of n rows,
    row n stands for a transition that the table lacks, which is 0, and row n + 1 for a gap.
    """

    axes: tuple[Floats | Mapping[str, int], ...]
    rows: Integers


class TableSource(Protocol):
    @property
    def keys(self) -> tuple[str, ...]: ...

    @property
    def of_transitions(self) -> bool: ...

    def __len__(self) -> int: ...

    def column(self, name: str) -> Column: ...

    def index(self, text_keys: tuple[bool, ...]) -> RowIndex: ...

    def explain_undefined(self, column: str, row: int, keys: Mapping[str, float | str]) -> str: ...

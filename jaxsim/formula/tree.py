"""The one formula tree.

Nodes compare by identity, so a subtree that several formulas share is handled once.
"""

from dataclasses import dataclass
from typing import TypeAlias

from jaxsim.formula.references import ColumnReference


@dataclass(frozen=True, eq=False)
class Number:
    value: float


@dataclass(frozen=True, eq=False)
class Text:
    value: str


@dataclass(frozen=True, eq=False)
class Name:
    name: str


@dataclass(frozen=True, eq=False)
class Call:
    """A function or an operator applied to its arguments."""

    function: str
    arguments: tuple["Node", ...]


@dataclass(frozen=True, eq=False)
class Lookup:
    """`table.column(key = ...)`. Once resolved it holds every key, in the table's order."""

    table: str
    column: str
    keys: tuple[tuple[str, "Node"], ...]

    @property
    def reference(self) -> ColumnReference:
        return ColumnReference(self.table, self.column)


@dataclass(frozen=True, eq=False)
class Choice:
    """What `if` and `switch` resolve to: the branch of the first true condition."""

    conditions: tuple["Node", ...]
    branches: tuple["Node", ...]
    default: "Node | None"


Node: TypeAlias = Number | Text | Name | Call | Lookup | Choice


def normalise_label(text: str) -> str:
    """Text as it is compared: without regard to case or outer spaces."""
    return text.strip().casefold()

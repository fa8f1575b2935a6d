"""References to the columns of tables."""

from collections.abc import Iterable
from typing import Self


class ColumnReference(str):
    """`table.column`. As text, it keys a mapping or a JAX tree beside the names of parameters."""

    table: str
    column: str

    def __new__(cls, table: str, column: str) -> Self:
        reference = super().__new__(cls, f"{table}.{column}")
        reference.table, reference.column = table, column
        return reference

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.table, self.column)


def parse_reference(text: str) -> str:
    """What a user means by a name: a column if it has a dot, and otherwise that name."""
    table, dot, column = text.partition(".")
    return ColumnReference(table, column) if dot else text


def get_declaration(reference: str) -> str:
    """The name under which the model file declares it, which for a column is its table's."""
    return reference.table if isinstance(reference, ColumnReference) else reference


def select_columns(references: Iterable[str]) -> list[ColumnReference]:
    return sorted(name for name in references if isinstance(name, ColumnReference))

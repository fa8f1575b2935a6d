"""Standard populations, by which rates are compared as if all had the same ages."""

from typing import NamedTuple

import numpy as np

from jaxsim import limits
from jaxsim.arrays import Floats, Integers
from jaxsim.errors import ModelError, unknown
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.constants import evaluate_constant
from jaxsim.formula.scope import Scope
from jaxsim.formula.tree import Lookup
from jaxsim.location import key_path

# The first age of each band, and its weight. From Eurostat's task force (2013), and from Ahmad et
# al., GPE Discussion Paper 31 (WHO 2001).
_PUBLISHED = {
    "ESP2013": (
        [0, 1, *range(5, 100, 5)],
        [10, 40, 55, 55, 55, 60, 60, 65, 70, 70, 70, 70, 65, 60, 55, 50, 40, 25, 15, 8, 2],
    ),
    "WHO": (
        [*range(0, 105, 5)],
        [
            886,
            869,
            860,
            847,
            822,
            793,
            761,
            715,
            659,
            604,
            537,
            455,
            372,
            296,
            221,
            152,
            91,
            44,
            15,
            4,
            0.5,
        ],
    ),
}


class Standard(NamedTuple):
    """Of some whole ages."""

    ages: Integers
    band: Integers  # [age]
    weight: Floats  # [band]. They sum to 1


def lower_standard(name: str, ages: Integers, scope: Scope) -> Standard:
    """A band that the model has only a part of counts for that part, unless it is the last."""
    every_age = np.arange(limits.AGE + 1)
    if name in _PUBLISHED and name not in scope.tables:
        firsts, weights = _PUBLISHED[name]
        row: Integers = np.searchsorted(firsts, every_age, side="right") - 1
        values = np.array(weights, float)[row[ages]]
    else:
        row, values = _read_table(name, ages, every_age, scope)
    rows, first, band, covered = np.unique(
        row[ages], return_index=True, return_inverse=True, return_counts=True
    )
    share = np.where(rows == row[-1], 1.0, covered / np.bincount(row)[rows])
    weight = values[first] * share
    if weight.min() < 0 or not weight.any():
        raise ModelError("measures.standard: these weights are negative, or all 0")
    return Standard(ages, band, weight / weight.sum())


def _read_table(
    name: str, ages: Integers, every_age: Integers, scope: Scope
) -> tuple[Integers, Floats]:
    """Its row for every age, and its values for the model's."""
    table, _, column = name.partition(".")
    if table not in scope.tables:
        raise ModelError(
            "measures.standard: "
            f"{unknown('standard or table', table, [*_PUBLISHED, *scope.tables])}"
        )
    columns = [column] if column else [c for c in scope.tables[table].sheet.columns if c != "age"]  # type: ignore[attr-defined]
    if list(scope.tables[table].keys) != ["age"] or len(columns) != 1:
        raise ModelError(
            "measures.standard: the table needs the one key 'age'. If it has several other "
            f"columns, name one, as in '{table}.people'"
        )
    formula = scope.formula(f"{table}.{columns[0]}", key_path("measures", "standard"))
    assert isinstance(formula.tree, Lookup)
    own, whole = (
        EvaluationContext(Compiler(scope), {"age": x[None, :, None].astype(float)})
        for x in (ages, every_age)
    )
    return np.asarray(whole.find_row(formula.tree)).ravel().astype(int), evaluate_constant(
        formula, own
    )

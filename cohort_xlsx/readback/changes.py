"""What edits to parameters and to tables have in common."""

import math
from typing import TypeAlias

from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import unknown
from jaxsim.toolkit.models import LoadedModel, Scenario

Cell: TypeAlias = float | str | None
# A distribution given by one of these does not move with the value.
STALE = frozenset({"shape", "alpha", "range", "ci", "count"})
CENTRED = "draws follow the new value"
FIXED = "fixed in every draw, since its distribution cannot follow"


def describe_change(name: str, scenario: str, old: Cell, new: Cell, note: str = "") -> str:
    """`name` is a parameter, or a cell such as `life.qx[female, 40]`."""
    old, new = (
        repr(cell or "") if isinstance(cell, str | None) else f"{cell:.15g}" for cell in (old, new)
    )
    where = "" if scenario == BASE else f" in {scenario}"
    return f"{name}{where}: {old} -> {new}" + (f" ({note})" if note else "")


def is_same(old: float | str, new: float | str) -> bool:
    """A spreadsheet keeps 15 digits."""
    if isinstance(old, str) or isinstance(new, str):
        return old == new
    return math.isclose(old, new, rel_tol=1e-14)


def get_scenario(model: LoadedModel, name: str) -> Scenario:
    if name not in model.scenarios:
        raise ModelError(
            f"it is not from {model.document.origin}: {unknown('scenario', name, model.scenarios)}"
        )
    return model.declared[name]

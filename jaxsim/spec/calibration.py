"""The section `[calibration]`."""

from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator

from jaxsim.errors import locate_errors
from jaxsim.formula.parser import parse
from jaxsim.formula.tree import Lookup
from jaxsim.spec.sections import Label, Noted, NumberOrFormula, Section


def _wrap_in_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


Labels: TypeAlias = Annotated[list[Label], BeforeValidator(_wrap_in_list), Field(min_length=1)]


class TargetsSpec(Noted):
    """How to read a published table as targets."""

    file: Path | None = None
    sheet: Label | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    columns: dict[str, Label] = {}  # our name for a column, and the file's
    strata: list[str] | None = None
    levels: dict[str, dict[Label, Label]] = {}  # by column: the file's word, and ours
    states: dict[Label, Labels] = {}  # of a wide table: the columns that add up to each state
    percent: bool = False
    keep: dict[str, Labels] = {}
    leave_out: dict[str, Labels] = {}
    design_effect: Annotated[float, Field(gt=0, allow_inf_nan=False)] = 1.0


def _count_or_list(given: Any) -> int | list[float]:
    if type(given) is int and given >= 1:
        return given
    if isinstance(given, list | tuple) and all(type(knot) in (int, float) for knot in given):
        knots = [float(knot) for knot in given]
        if knots and knots == sorted(set(knots)) and all(abs(knot) < 1e9 for knot in knots):
            return knots
    raise ValueError("expected a number of knots, or a rising list such as [20, 40, 60]")


class CurveSpec(Noted):
    """A parameter that is fitted as a smooth function."""

    over: Literal["age", "year", "time"]
    bounds: tuple[NumberOrFormula, NumberOrFormula]
    by: list[str] = []
    knots: Annotated[int | list[float], PlainValidator(_count_or_list)] = 6
    penalty: Annotated[float, Field(ge=0, le=1e9)] = 10.0
    order: Annotated[int, Field(ge=1, le=2)] = 2


class FittedSpec(Section):
    """What a calibration changed in the file, so that the next can start from the same model."""

    prefix: Label  # of every name that it added
    parameters: dict[str, Any] = {}  # as they were
    lookups: dict[str, str] = {}  # each name that stands for a fitted column, and what it replaced
    warnings: list[str] = []

    @property
    def columns(self) -> dict[str, str]:
        """The column that each name in `lookups` stands for."""
        with locate_errors("calibration.fitted.lookups"):
            trees = {name: parse(lookup) for name, lookup in self.lookups.items()}
        return {name: tree.reference for name, tree in trees.items() if isinstance(tree, Lookup)}


class CalibrationSpec(Section):
    free: dict[str, tuple[NumberOrFormula, NumberOrFormula]] = {}
    columns: dict[str, tuple[NumberOrFormula, NumberOrFormula]] = {}
    curves: dict[str, CurveSpec] = {}
    targets: TargetsSpec = TargetsSpec()
    fitted: FittedSpec | None = None
    warnings: list[str] = []  # of the estimate that wrote the file

    def list_carried_warnings(self) -> list[str]:
        """What the fit or the estimate behind this model warned of, for every run to repeat."""
        origins = {
            ("estimate", "calibration.warnings"): self.warnings,
            ("fit", "calibration.fitted.warnings"): self.fitted.warnings if self.fitted else [],
        }
        return [
            f"the {origin} behind this model warned: {message}. If you accept that, delete it "
            f"from {key} in the model file"
            for (origin, key), messages in origins.items()
            for message in messages
        ]

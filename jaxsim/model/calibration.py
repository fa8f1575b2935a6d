"""The section `[calibration]`."""

from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from pydantic import BeforeValidator, Field, PlainValidator

from jaxsim.model.sections import Label, Noted, Section, Source


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list | tuple) else [given]


Labels: TypeAlias = Annotated[list[Label], BeforeValidator(_as_list), Field(min_length=1)]


class Declaration(Noted):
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


class Curve(Noted):
    """A parameter that is fitted as a smooth function."""

    over: Literal["age", "year", "time"]
    bounds: tuple[Source, Source]
    by: list[str] = []
    knots: Annotated[int | list[float], PlainValidator(_count_or_list)] = 6
    penalty: Annotated[float, Field(ge=0, le=1e9)] = 10.0
    order: Annotated[int, Field(ge=1, le=2)] = 2


class Fitted(Section):
    """What a calibration changed in the file, so that the next can start from the same model."""

    prefix: Label  # of every name that it added
    parameters: dict[str, Any] = {}  # as they were
    lookups: dict[str, str] = {}  # each name that stands for a fitted column, and what it replaced
    warnings: list[str] = []


class Calibration(Section):
    free: dict[str, tuple[Source, Source]] = {}
    columns: dict[str, tuple[Source, Source]] = {}
    curves: dict[str, Curve] = {}
    targets: Declaration = Declaration()
    fitted: Fitted | None = None
    warnings: list[str] = []  # of the estimate that wrote the file

    def carried_warnings(self) -> list[str]:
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

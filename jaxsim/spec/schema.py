"""The keys of a model file and the type of each."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import pandas as pd
from pydantic import (
    BeforeValidator,
    Field,
    FiniteFloat,
    PlainValidator,
    ValidationError,
)

from jaxsim.errors import ModelError, unknown
from jaxsim.location import key_path
from jaxsim.sampling.distributions import KEYS_BY_DISTRIBUTION
from jaxsim.spec.calibration import CalibrationSpec
from jaxsim.spec.comparison import ComparisonSpec
from jaxsim.spec.measures import MeasuresSpec
from jaxsim.spec.sections import Label, Noted, NumberOrFormula, Section, read_number_or_formula

FORMAT = 1


def _read_distribution_name(given: Any) -> str:
    if not (isinstance(given, str) and given in KEYS_BY_DISTRIBUTION):
        raise unknown("value", str(given), KEYS_BY_DISTRIBUTION)
    return given


Dist: TypeAlias = Annotated[str, PlainValidator(_read_distribution_name)]


class DistributionArguments(Noted):
    """The arguments of a distribution."""

    se: NumberOrFormula | None = None
    ci: tuple[NumberOrFormula, NumberOrFormula] | None = None
    sdlog: NumberOrFormula | None = None
    shape: NumberOrFormula | None = None
    scale: NumberOrFormula | None = None
    alpha: NumberOrFormula | None = None
    beta: NumberOrFormula | None = None
    range: tuple[NumberOrFormula, NumberOrFormula] | None = None
    count: NumberOrFormula | None = None

    def list_arguments(self) -> dict[str, tuple[float | str, ...]]:
        given = {name: getattr(self, name) for name in SPREAD_KEYS}
        return {n: v if isinstance(v, tuple) else (v,) for n, v in given.items() if v is not None}


SPREAD_KEYS = [
    name for name in DistributionArguments.model_fields if name not in Noted.model_fields
]


class ParameterSpec(DistributionArguments):
    value: NumberOrFormula
    dist: Dist | None = None
    set: Label | None = None
    together: bool | None = None  # in a scenario: at the same quantile as in base


class UncertainSpec(DistributionArguments):
    dist: Dist
    column: str | None = None
    columns: list[str] | None = None
    cov: list[list[NumberOrFormula]] | None = None
    together: bool = False
    over: str = "to"


class WideSpec(Section):
    key: str
    value: str
    columns: dict[Label, Label] | list[Label] | None = None


class RecordsSpec(Section):
    state: str
    weight: str | None = None
    leave_out: dict[str, Label] = {}
    age_bands: list[int] | None = None


class FileSource(Noted):
    """Where a table is, and how to read it."""

    file: Path | None = None
    data: pd.DataFrame | None = None
    sheet: Label | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class TableSpec(FileSource):
    keys: list[str] = []
    uncertain: list[UncertainSpec] = []
    together: bool | None = None  # as for a parameter
    steps: bool = False
    extend: bool = False
    wide: WideSpec | None = None
    records: RecordsSpec | None = None


Count: TypeAlias = Literal["half-cycle", "life-table", "start", "end", "all", "simpson"]


class TimeSpec(Section):
    cycles: NumberOrFormula | None = None
    end_age: NumberOrFormula | None = None
    cycle_years: NumberOrFormula = 1.0
    start_age: NumberOrFormula = 0.0
    start_year: NumberOrFormula | None = None
    count: Count | None = None
    weights: NumberOrFormula | None = None
    warm_up_from: NumberOrFormula | None = None
    report_from: NumberOrFormula | None = None
    moves: Literal["one", "several"] = "one"


def as_table(given: Any) -> Any:
    """In Python, a DataFrame may stand where `file` does."""
    if isinstance(given, Mapping) and isinstance(given.get("file"), pd.DataFrame):
        return {**given, "file": None, "data": given["file"]}
    return {"data": given} if isinstance(given, pd.DataFrame) else given


class PatientRecordsSpec(FileSource):
    weight: str | None = None


class PopulationSpec(Section):
    size: NumberOrFormula = 1.0
    ages: tuple[NumberOrFormula, NumberOrFormula] | None = None
    entrants: NumberOrFormula | None = None
    migration: NumberOrFormula | None = None
    fertility: NumberOrFormula | None = None
    birth_share: NumberOrFormula | None = None
    age_bands: list[int] | None = None
    standard: NumberOrFormula | None = None
    records: Annotated[PatientRecordsSpec | None, BeforeValidator(as_table)] = None


class InterventionSpec(Noted):
    kind: Literal["entrants", "procedure", "transitions"]
    period: tuple[NumberOrFormula, NumberOrFormula] | None = None
    eligible: NumberOrFormula = 1.0
    uptake: NumberOrFormula = 1.0
    cost: NumberOrFormula | None = None
    outcomes: dict[Label, NumberOrFormula] = {}
    shift: dict[str, NumberOrFormula] = {}
    to: Label | None = None
    like: Label | None = None
    capacity: NumberOrFormula | None = None
    success: NumberOrFormula = 1.0
    lasts: NumberOrFormula | None = None
    then: Label | None = None
    add: dict[str, NumberOrFormula] = {}
    ratio: dict[str, NumberOrFormula] = {}
    waning: NumberOrFormula = 0.0
    priority: NumberOrFormula | None = None
    set: dict[str, NumberOrFormula] = {}


def _read_rate_or_schedule(given: Any) -> float | str | dict[str, float | str]:
    if isinstance(given, Mapping):
        return {str(years): read_number_or_formula(rate) for years, rate in given.items()}
    return read_number_or_formula(given)


class OutcomeSpec(Noted):
    state: dict[Label, NumberOrFormula] = {}
    move: dict[str, NumberOrFormula] = {}
    event: dict[str, NumberOrFormula] = {}
    each_cycle: dict[Label, NumberOrFormula] = {}
    count: Count | None = None
    start: NumberOrFormula | None = None
    discount: Annotated[
        NumberOrFormula | dict[Label, NumberOrFormula], PlainValidator(_read_rate_or_schedule)
    ] = 0.0


def _read_by_level(given: Any) -> Any:
    return given if isinstance(given, Mapping) else {"*": given}


ByLevel: TypeAlias = Annotated[dict[Label, NumberOrFormula], BeforeValidator(_read_by_level)]


class AttributeSpec(Noted):
    levels: list[Label] = Field(min_length=1)
    share: ByLevel | None = None
    logit: ByLevel | None = None


class RiskFactorSpec(Noted):
    groups: list[Label] = Field(min_length=1)
    bounds: list[FiniteFloat] | None = None
    cuts: list[FiniteFloat] | None = None
    shape: Literal["even", "lognormal", "smooth"] = "even"
    share: ByLevel
    bins: NumberOrFormula = 100.0


class ConditionSpec(Noted):
    onset: NumberOrFormula
    ratio: NumberOrFormula | None = None
    start: NumberOrFormula = 0.0
    recurrence: NumberOrFormula | None = None
    fatality: NumberOrFormula | None = None
    mortality: NumberOrFormula | None = None
    death: Label | None = None
    cost: NumberOrFormula | None = None
    event_cost: NumberOrFormula | None = None
    disutility: NumberOrFormula | None = None
    remission: NumberOrFormula | None = None
    onset_year: NumberOrFormula | None = None
    start_ratio: NumberOrFormula | None = None


class VariableSpec(Noted):
    start: NumberOrFormula
    next: NumberOrFormula | None = None


def as_parameter(given: Any) -> Any:
    return given if isinstance(given, Mapping) else {"value": given}


class ScenarioSpec(Noted):
    """The sections that a scenario may overlay."""

    name: str = ""
    states: list[Label] = Field(min_length=1)
    dead: list[Label] = []
    groups: dict[Label, Annotated[list[Label], Field(min_length=1)]] = {}
    strata: dict[str, Annotated[list[Label], Field(min_length=1)]] = {}
    time: TimeSpec
    population: PopulationSpec = PopulationSpec()
    start: dict[Label, NumberOrFormula]
    parameters: dict[str, Annotated[ParameterSpec, BeforeValidator(as_parameter)]] = {}
    tables: dict[str, Annotated[TableSpec, BeforeValidator(as_table)]] = {}
    formulas: dict[str, NumberOrFormula] = {}
    transitions: dict[str, NumberOrFormula] = {}
    rates: dict[str, NumberOrFormula] = {}
    forced: dict[str, NumberOrFormula] = {}
    variables: dict[str, VariableSpec] = {}
    attributes: dict[str, AttributeSpec] = {}
    risk_factors: dict[str, RiskFactorSpec] = {}
    conditions: dict[str, ConditionSpec] = {}
    outcomes: dict[Label, OutcomeSpec] = {}
    interventions: dict[str, InterventionSpec] = {}
    apply: list[str] = []


class FileSpec(ScenarioSpec):
    format: int
    scenarios: dict[Label, dict[str, Any]] = {}
    calibration: CalibrationSpec = CalibrationSpec()
    comparison: ComparisonSpec = ComparisonSpec()
    measures: MeasuresSpec = MeasuresSpec()


S = TypeVar("S", bound=Section)
_PLAINER = {
    "missing": "this is required",
    "model_type": "expected a section, or { key = value, ... }",
    "dict_type": "expected a section, or { key = value, ... }",
    "list_type": "expected a list in square brackets",
    "tuple_type": "expected [lower, upper]",
    "too_long": "expected [lower, upper]",
    "too_short": "the list is empty",
}


def validate_section(section: type[S], given: Mapping[str, Any]) -> S:
    try:
        return section.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    cause = _PLAINER.get(error["type"], error["msg"].removeprefix("Value error, "))
    if error["type"] == "literal_error":
        options = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        cause = str(unknown("value", str(error["input"]), options))
    location = key_path(*(part for part in error["loc"] if part != "[key]"))
    raise ModelError(f"{location}: {cause[0].lower()}{cause[1:]}" if location else cause)

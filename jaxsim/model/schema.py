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
from jaxsim.model.calibration import Calibration
from jaxsim.model.comparison import Comparison
from jaxsim.model.sections import Label, Noted, Section, Source, number_or_formula

FORMAT = 1


Dist: TypeAlias = Literal[
    "normal", "lognormal", "gamma", "beta", "uniform", "triangular", "dirichlet"
]


class Spread(Noted):
    """The arguments of a distribution."""

    se: Source | None = None
    ci: tuple[Source, Source] | None = None
    sdlog: Source | None = None
    shape: Source | None = None
    scale: Source | None = None
    alpha: Source | None = None
    beta: Source | None = None
    range: tuple[Source, Source] | None = None
    count: Source | None = None

    def arguments(self) -> dict[str, tuple[float | str, ...]]:
        given = {name: getattr(self, name) for name in SPREAD_KEYS}
        return {n: v if isinstance(v, tuple) else (v,) for n, v in given.items() if v is not None}


SPREAD_KEYS = [name for name in Spread.model_fields if name not in Noted.model_fields]


class Parameter(Spread):
    value: Source
    dist: Dist | None = None
    set: Label | None = None
    together: bool | None = None  # in a scenario: at the same quantile as in base


class Uncertain(Spread):
    dist: Dist
    column: str | None = None
    columns: list[str] | None = None
    cov: list[list[Source]] | None = None
    together: bool = False
    over: str = "to"


class Wide(Section):
    key: str
    value: str
    columns: dict[Label, Label] | list[Label] | None = None


class Records(Section):
    state: str
    weight: str | None = None
    leave_out: dict[str, Label] = {}
    age_bands: list[int] | None = None


class Table(Noted):
    file: Path | None = None
    data: pd.DataFrame | None = None
    sheet: Label | None = None
    keys: list[str] = []
    uncertain: list[Uncertain] = []
    together: bool | None = None  # as for a parameter
    steps: bool = False
    extend: bool = False
    wide: Wide | None = None
    records: Records | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class Time(Section):
    cycles: Source | None = None
    end_age: Source | None = None
    cycle_years: Source = 1.0
    start_age: Source = 0.0
    start_year: Source | None = None
    count: Literal["half-cycle", "start", "end", "all", "simpson"] | None = None
    weights: Source | None = None
    warm_up_from: Source | None = None


class Population(Section):
    size: Source = 1.0
    ages: tuple[Source, Source] | None = None
    entrants: Source | None = None
    migration: Source | None = None
    fertility: Source | None = None
    birth_share: Source | None = None
    age_bands: list[int] | None = None
    standard: Source | None = None


class Intervention(Noted):
    kind: Literal["entrants", "procedure", "transitions"]
    period: tuple[Source, Source] | None = None
    eligible: Source = 1.0
    uptake: Source = 1.0
    cost: Source | None = None
    outcomes: dict[Label, Source] = {}
    shift: dict[str, Source] = {}
    to: Label | None = None
    like: Label | None = None
    capacity: Source | None = None
    success: Source = 1.0
    lasts: Source | None = None
    then: Label | None = None
    add: dict[str, Source] = {}
    ratio: dict[str, Source] = {}
    waning: Source = 0.0


def _rate_or_schedule(given: Any) -> float | str | dict[str, float | str]:
    if isinstance(given, Mapping):
        return {str(years): number_or_formula(rate) for years, rate in given.items()}
    return number_or_formula(given)


class Outcome(Noted):
    state: dict[Label, Source] = {}
    move: dict[str, Source] = {}
    event: dict[str, Source] = {}
    start: Source | None = None
    discount: Annotated[Source | dict[Label, Source], PlainValidator(_rate_or_schedule)] = 0.0


def _by_level(given: Any) -> Any:
    return given if isinstance(given, Mapping) else {"*": given}


ByLevel: TypeAlias = Annotated[dict[Label, Source], BeforeValidator(_by_level)]


class Attribute(Noted):
    levels: list[Label] = Field(min_length=1)
    share: ByLevel | None = None
    logit: ByLevel | None = None


class RiskFactor(Noted):
    groups: list[Label] = Field(min_length=1)
    bounds: list[FiniteFloat]
    share: ByLevel
    bins: Source = 100.0


class Condition(Noted):
    onset: Source
    ratio: Source | None = None
    start: Source = 0.0
    recurrence: Source | None = None
    fatality: Source | None = None
    mortality: Source | None = None
    death: Label | None = None
    cost: Source | None = None
    event_cost: Source | None = None
    disutility: Source | None = None


def as_parameter(given: Any) -> Any:
    return given if isinstance(given, Mapping) else {"value": given}


def as_table(given: Any) -> Any:
    """In Python, a DataFrame may stand where `file` does."""
    if isinstance(given, Mapping) and isinstance(given.get("file"), pd.DataFrame):
        return {**given, "file": None, "data": given["file"]}
    return {"data": given} if isinstance(given, pd.DataFrame) else given


class Scenario(Noted):
    """The sections that a scenario may overlay."""

    name: str = ""
    states: list[Label] = Field(min_length=1)
    dead: list[Label] = []
    groups: dict[Label, Annotated[list[Label], Field(min_length=1)]] = {}
    strata: dict[str, Annotated[list[Label], Field(min_length=1)]] = {}
    time: Time
    population: Population = Population()
    start: dict[Label, Source]
    parameters: dict[str, Annotated[Parameter, BeforeValidator(as_parameter)]] = {}
    tables: dict[str, Annotated[Table, BeforeValidator(as_table)]] = {}
    formulas: dict[str, Source] = {}
    transitions: dict[str, Source] = {}
    rates: dict[str, Source] = {}
    attributes: dict[str, Attribute] = {}
    risk_factors: dict[str, RiskFactor] = {}
    conditions: dict[str, Condition] = {}
    outcomes: dict[Label, Outcome] = {}
    interventions: dict[str, Intervention] = {}
    apply: list[str] = []


class File(Scenario):
    format: int
    scenarios: dict[Label, dict[str, Any]] = {}
    calibration: Calibration = Calibration()
    comparison: Comparison = Comparison()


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


def validated(section: type[S], given: Mapping[str, Any]) -> S:
    try:
        return section.model_validate(given)
    except ValidationError as errors:
        error = errors.errors()[0]
    cause = _PLAINER.get(error["type"], error["msg"].removeprefix("Value error, "))
    if error["type"] == "literal_error":
        options = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        cause = str(unknown("value", str(error["input"]), options))
    place = key_path(*(part for part in error["loc"] if part != "[key]"))
    raise ModelError(f"{place}: {cause[0].lower()}{cause[1:]}" if place else cause)


def key_path(*parts: str | int) -> str:
    """A place in the file, as TOML would write it."""
    path = ""
    for part in parts:
        if isinstance(part, int):
            path += f"[{part + 1}]"
        else:
            path += f".{part}" if part.isidentifier() else f'."{part}"'
    return path.removeprefix(".")

"""The section `[measures]`."""

from typing import Annotated

from pydantic import Field

from jaxsim.spec.sections import Noted, NumberOrFormula, Section


class DalySpec(Section):
    years_lost: NumberOrFormula


class LifeExpectancySpec(Section):
    at: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1)]


class InequalitySpec(Section):
    by: str


class MeasuresSpec(Noted):
    daly: DalySpec | None = None
    life_expectancy: LifeExpectancySpec | None = None
    standard: str | None = None
    attributable: dict[str, NumberOrFormula] = {}
    inequality: InequalitySpec | None = None

"""What every section of a model file is made of."""

import numbers
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias, cast

from pydantic import BaseModel, ConfigDict, PlainValidator, model_validator

from jaxsim.errors import quote, unknown


def read_number_or_formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if not isinstance(value, numbers.Real):
        raise ValueError(f"expected a number or a formula in quotes, not {quote(value)}")
    if not -1e308 < cast(float, value) < 1e308:
        raise ValueError("the number must be finite")
    return float(value)


def _read_label(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"expected a name in quotes, not {quote(value)}")
    text = str(value) if isinstance(value, str | int) else f"{value:.15g}"
    if not text or text != text.strip() or not text.isprintable():
        raise ValueError(f"{text!r} is empty, has outer spaces or cannot be printed")
    return text


NumberOrFormula: TypeAlias = Annotated[float | str, PlainValidator(read_number_or_formula)]
Label: TypeAlias = Annotated[str, PlainValidator(_read_label)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, arbitrary_types_allowed=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise unknown("key", str(key), cls.model_fields)
        return given


class Noted(Section):
    note: str = ""
    source: str = ""

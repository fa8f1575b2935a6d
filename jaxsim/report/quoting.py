"""Parts of a model file as text, for the report and the workbook."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsim.location import key_path
from jaxsim.spec import schema


def format_value(value: Any) -> str:
    """On one line."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {text}" for key, text in list_entries(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(format_value, value))}]"
    if isinstance(value, pd.DataFrame):
        return "a DataFrame"
    return f"{value:.15g}" if isinstance(value, float) else " ".join(str(value).split())


def list_entries(section: Mapping[Any, Any], *path: str) -> Iterator[tuple[str, str]]:
    """Each value, however deep it lies, under its dotted key."""
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from list_entries(value, *path, str(key))
        else:
            yield str(key_path(*path, str(key))), format_value(value)


def describe_distribution(spec: schema.ParameterSpec | schema.UncertainSpec) -> str:
    arguments = [
        f"{key} = {' to '.join(map(format_value, numbers))}"
        for key, numbers in spec.list_arguments().items()
    ]
    return f"{spec.dist} ({', '.join(arguments) or 'jointly'})"

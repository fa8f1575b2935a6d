"""Parts of a model file as text, for the report and the workbook."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from jaxsim.model import schema


def written(value: Any) -> str:
    """On one line."""
    if isinstance(value, Mapping):
        return "; ".join(f"{key} = {text}" for key, text in entries(value))
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, pd.DataFrame):
        return "a DataFrame"
    return f"{value:.15g}" if isinstance(value, float) else " ".join(str(value).split())


def entries(section: Mapping[Any, Any], *path: str) -> Iterator[tuple[str, str]]:
    """Each value, however deep it lies, under its dotted key."""
    for key, value in section.items():
        if isinstance(value, Mapping):
            yield from entries(value, *path, str(key))
        else:
            yield schema.key_path(*path, str(key)), written(value)


def distribution(spec: schema.Parameter | schema.Uncertain) -> str:
    arguments = [
        f"{key} = {' to '.join(map(written, own))}" for key, own in spec.arguments().items()
    ]
    return f"{spec.dist} ({', '.join(arguments) or 'jointly'})"

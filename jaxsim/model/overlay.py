"""Lays a scenario, or values set from outside, over a model's sections."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxsim.errors import ModelError
from jaxsim.model.schema import SPREAD_KEYS, as_parameter, as_table, key_path

Sections: TypeAlias = Mapping[str, Any]

# Giving a key of one set takes away the keys of the others in its row.
_ALTERNATIVES = {
    "time": [[{"cycles"}, {"end_age"}], [{"count"}, {"weights"}]],
    "attributes": [[{"share"}, {"logit"}]],
    "tables": [[{"file"}, {"data"}]],
    "parameters": [[{"se"}, {"ci"}, {"sdlog"}, {"shape", "scale"}, {"alpha", "beta"}]],
}
_IGNORE_VALUE = ("shape", "alpha", "range", "ci", "count")


def fixed_by(overlay: Sections, fixed: frozenset[str]) -> frozenset[str]:
    """The parameters that keep one value in every draw once `overlay` is applied."""
    parameters = overlay.get("parameters", {})
    bare = {name for name, given in parameters.items() if not isinstance(given, Mapping)}
    redrawn = {n for n in parameters.keys() - bare if parameters[n].keys() & {"dist", *SPREAD_KEYS}}
    return (fixed | bare) - redrawn


def given_by(overlay: Sections) -> frozenset[str]:
    """The parameters and tables to which `overlay` gives values of its own."""
    parameters = {n for n, p in overlay.get("parameters", {}).items() if "value" in as_parameter(p)}
    sources = {"file", "data", "sheet"}
    tables = {
        n for n, table in overlay.get("tables", {}).items() if sources & as_table(table).keys()
    }
    return frozenset(parameters | tables)


def overlaid(base: Sections, overlay: Sections, fixed: frozenset[str] = frozenset()) -> Sections:
    return _merged(base, overlay, (), fixed)


def pair(key: str) -> str:
    """`A->B` and `A -> B` are the same entry."""
    return " -> ".join(part.strip() for part in key.replace("→", "->").split("->"))


def _merged(old: Any, new: Any, path: tuple[str, ...], fixed: frozenset[str]) -> Any:
    match path:
        case ("start",) | ("attributes" | "risk_factors", _, "share") | ("outcomes", _, "discount"):
            return new
        case ("parameters", name):
            old = _ready_for(new, as_parameter(old), name, name in fixed)
            new = as_parameter(new)
        case ("tables", _):
            old, new = as_table(old), as_table(new)
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        return new
    kept = dict(old)
    if path == ("time",) or (len(path) == 2 and path[0] != "time"):
        for sets in _ALTERNATIVES.get(path[0], ()):
            if chosen := [keys for keys in sets if keys & new.keys()]:
                dropped = set().union(*sets) - set().union(*chosen)
                kept = {key: value for key, value in kept.items() if key not in dropped}
    of_moves = (("move",), ("shift",), ("add",), ("ratio",))
    if path in (("transitions",), ("rates",)) or path[2:] in of_moves:
        respelled = {pair(str(key)) for key in new}
        kept = {key: value for key, value in kept.items() if pair(key) not in respelled}
    for key, value in new.items():
        kept[key] = _merged(kept[key], value, (*path, key), fixed) if key in kept else value
    return kept


def _ready_for(new: Any, old: Sections, name: str, is_fixed: bool) -> Sections:
    """A parameter's keys, less those that a change of distribution makes meaningless."""
    if not isinstance(new, Mapping):
        return old
    if new.get("dist", old.get("dist")) != old.get("dist"):
        return {key: value for key, value in old.items() if key not in (*SPREAD_KEYS, "set")}
    stale = [key for key in _IGNORE_VALUE if key in old]
    moves_value = new.get("value", old["value"]) != old["value"]
    if stale and moves_value and not is_fixed and not new.keys() & set(SPREAD_KEYS):
        raise ModelError(
            f"{key_path('parameters', name)}: only 'value' changes, but the draws follow "
            f"'{stale[0]}' and would not move with it. Change the distribution too, or write "
            f"{name} = {new['value']!r} to fix it in every draw"
        )
    return old

"""Lays a scenario, or values set from outside, over a model's sections."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxsim.errors import ModelError
from jaxsim.location import key_path
from jaxsim.process.states import normalise_move
from jaxsim.spec.schema import SPREAD_KEYS, as_parameter, as_table

Sections: TypeAlias = Mapping[str, Any]

# Giving a key of one set takes away the keys of the others in its row.
_ALTERNATIVES = {
    "time": [[{"cycles"}, {"end_age"}], [{"count"}, {"weights"}]],
    "attributes": [[{"share"}, {"logit"}]],
    "risk_factors": [[{"bounds"}, {"cuts"}]],
    "tables": [[{"file"}, {"data"}]],
    "population": [[{"file"}, {"data"}]],
    "parameters": [[{"se"}, {"ci"}, {"sdlog"}, {"shape", "scale"}, {"alpha", "beta"}]],
}
_IGNORE_VALUE = ("shape", "alpha", "range", "ci", "count")


def list_fixed(overlay: Sections, fixed: frozenset[str]) -> frozenset[str]:
    """The parameters that keep one value in every draw once `overlay` is applied."""
    parameters = overlay.get("parameters", {})
    bare = {name for name, given in parameters.items() if not isinstance(given, Mapping)}
    redrawn = {n for n in parameters.keys() - bare if parameters[n].keys() & {"dist", *SPREAD_KEYS}}
    return (fixed | bare) - redrawn


def list_overridden(overlay: Sections) -> frozenset[str]:
    """The parameters and tables to which `overlay` gives values of its own."""
    parameters = {n for n, p in overlay.get("parameters", {}).items() if "value" in as_parameter(p)}
    sources = {"file", "data", "sheet"}
    tables = {
        n for n, table in overlay.get("tables", {}).items() if sources & as_table(table).keys()
    }
    return frozenset(parameters | tables)


def apply_overlay(
    base: Sections, overlay: Sections, fixed: frozenset[str] = frozenset()
) -> Sections:
    return _merge(base, overlay, (), fixed)


def _merge(old: Any, new: Any, path: tuple[str, ...], fixed: frozenset[str]) -> Any:
    match path:
        case ("start",) | ("attributes" | "risk_factors", _, "share") | ("outcomes", _, "discount"):
            return new
        case ("parameters", name):
            old = _drop_stale_keys(new, as_parameter(old), name, name in fixed)
            new = as_parameter(new)
        case ("tables", _) | ("population", "records"):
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
    if path in (("transitions",), ("rates",), ("forced",)) or path[2:] in of_moves:
        respelled = {normalise_move(str(key)) for key in new}
        kept = {key: value for key, value in kept.items() if normalise_move(key) not in respelled}
    for key, value in new.items():
        kept[key] = _merge(kept[key], value, (*path, key), fixed) if key in kept else value
    return kept


def _drop_stale_keys(new: Any, old: Sections, name: str, is_fixed: bool) -> Sections:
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

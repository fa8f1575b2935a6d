"""Builds the tiny model of one feature or of several, from `base.toml` and `features.toml`."""

import copy
import functools
import itertools
import tomllib
from pathlib import Path

import tomlkit

BASE, FEATURES = (
    tomllib.loads((Path(__file__).parent / f"{name}.toml").read_text("utf-8"))
    for name in ("base", "features")
)
INSTRUCTIONS = ("needs", "excludes", "remove", "multiply")


class ClashError(Exception):
    """Two features give one key different values."""


def expand_needs(features):
    """The features and all that they need, in the order of the file."""
    needed = {name for feature in features for name in FEATURES[feature].get("needs", ())}
    names = {*features, *(expand_needs(needed) if needed else ())}
    return tuple(name for name in FEATURES if name in names)


def build_model(features):
    """The sections of the model file, and under `files` the text of its tables."""
    fragments = [FEATURES[name] for name in expand_needs(features)]
    model = copy.deepcopy(BASE)
    for fragment in fragments:
        if excluded := {*fragment.get("excludes", ())} & {*features}:
            raise ClashError(excluded)
        for path in fragment.get("remove", ()):
            *sections, key = path.split(".")
            functools.reduce(dict.get, sections, model).pop(key, None)
    for fragment in fragments:
        _merge(model, {key: value for key, value in fragment.items() if key not in INSTRUCTIONS})
        for name, factor in fragment.get("multiply", {}).items():
            model["formulas"][name] += f" * ({factor})"
    return model


def write_model(model, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in model.get("files", {}).items():
        (folder / name).write_text(text, "utf-8")
    sections = {key: value for key, value in model.items() if key != "files"}
    (folder / "model.toml").write_text(tomlkit.dumps(sections), "utf-8")
    return folder


def list_singles():
    return [(name,) for name in FEATURES]


@functools.cache
def list_pairs():
    """Those that can stand in one file, and that are not a single feature's model again."""
    singles = [build_model(single) for single in list_singles()]
    pairs = []
    for pair in itertools.combinations(FEATURES, 2):
        try:
            if build_model(pair) not in singles:
                pairs.append(pair)
        except ClashError:
            continue
    return pairs


def _merge(model, fragment):
    for key, value in fragment.items():
        if key not in model:
            model[key] = copy.deepcopy(value)
        elif isinstance(value, dict):
            _merge(model[key], value)
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            model[key] += [item for item in value if item not in model[key]]
        elif model[key] != value:
            raise ClashError(key)

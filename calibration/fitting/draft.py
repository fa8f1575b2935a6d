"""A model file to edit, with its comments, and without what an earlier calibration wrote."""

import hashlib
import numbers
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import tomlkit
from tomlkit.items import InlineTable

from jaxsim import ModelError
from jaxsim.toolkit import limits
from jaxsim.toolkit.data import decode, normalise_header, output, read_bytes
from jaxsim.toolkit.formulas import parse_reference, replace_references, select_columns
from jaxsim.toolkit.models import SPREAD_KEYS, FittedSpec, LoadedModel, as_parameter, as_table

BEGIN = "# ---- From here to the next such line, jaxsim calibrate writes the fit anew. ----"
END = "# ---- The end of the fit. ----"
_BLOCK = re.compile(rf"\n*{re.escape(BEGIN)}\n.*?{re.escape(END)}", re.DOTALL)
_WITHOUT_FORMULAS = ("name", "states", "dead", "groups", "strata", "tables", "calibration")
_OF_USERS_NAMES = ("parameters", "formulas", "start", "state", "outcomes")


@dataclass
class Draft:
    """`block` follows the user's own text. `frames` stand for the files that have their names."""

    toml: Any
    folder: Path  # that paths start from
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    block: str = ""
    stray_comments: list[str] = field(default_factory=list)  # of keys that were taken away

    def build_sections(self) -> dict[str, Any]:
        sections = tomllib.loads(self._render_text(self.toml))
        for table in _add_files(sections):
            if table["file"] in self.frames:
                table["data"] = self.frames[table.pop("file")]
        return sections

    def list_writers(self, taken: Collection[str]) -> dict[str, output.Writer]:
        """`model.toml`, and beside it a copy of every table under a name that is not `taken`."""
        toml = tomlkit.parse(tomlkit.dumps(self.toml))
        writers = {name: output.build_csv_writer(frame) for name, frame in self.frames.items()}
        copies: dict[Path, str] = {}
        for table in _add_files(toml):
            source = self.folder / str(table["file"]).replace("\\", "/")
            if table["file"] in self.frames or not source.is_file():
                continue
            if source not in copies:
                used = {name.casefold() for name in (*taken, *writers)}
                copies[source] = name = _find_unused(source.name, used)
                data = read_bytes(source, limits.TABLE_BYTES)
                writers[name] = partial(Path.write_bytes, data=data)
            if table["file"] != copies[source]:
                table["file"] = copies[source]
        return {
            output.MODEL: partial(Path.write_bytes, data=self._render_text(toml).encode()),
            **writers,
        }

    def define(self, name: str, keys: Mapping[str, Any], within: Any = None) -> None:
        """Give a parameter another value and distribution, and leave it its notes."""
        parameters = (self.toml if within is None else within)["parameters"]
        old = parameters[name]
        if isinstance(old, InlineTable) or not isinstance(old, Mapping):
            notes = {k: v for k, v in as_parameter(old).items() if k in ("note", "source")}
            (inline := tomlkit.inline_table()).update({**keys, **notes})
            parameters[name] = inline if len(inline) > 1 else keys["value"]
            return
        # It is looked up each time, since tomlkit's view of dotted keys goes stale with a change.
        for key in [key for key in ("dist", *SPREAD_KEYS) if key in old and key not in keys]:
            item = parameters[name][key]
            if comment := item.trivia.comment[1:].strip():
                self.stray_comments.append(f"# Of {name}, {key} = {item.unwrap()}: {comment}")
            del parameters[name][key]
        for key, value in keys.items():
            parameters[name][key] = value

    def rewrite_formulas(self, change: Callable[[str], str]) -> None:
        def visit(node: Any, parent: str) -> None:
            for key in range(len(node)) if isinstance(node, list) else list(node):
                is_scenario = node is self.toml or parent == "a scenario"
                if (is_scenario and key in _WITHOUT_FORMULAS) or (
                    key in ("note", "source") and parent not in _OF_USERS_NAMES
                ):
                    continue
                if isinstance(child := node[key], list | Mapping):
                    visit(child, "a scenario" if parent == "scenarios" else str(key))
                elif isinstance(child, str) and (changed := change(str(child))) != child:
                    node[key] = tomlkit.string(changed, multiline="\n" in changed)

        visit(self.toml, "")

    def _render_text(self, toml: Any) -> str:
        block = f"\n\n{BEGIN}\n{self.block.strip()}\n{END}" if self.block else ""
        return f"{tomlkit.dumps(toml).rstrip()}{block}\n"


def start_draft(model: LoadedModel) -> Draft:
    """With the parameters that were set."""
    document, earlier = model.document, model.file.calibration.fitted
    if document.workbook:
        raise ModelError(
            f"{document.origin}: the fitted model is a copy of its files, which lack the inputs "
            f"from {document.workbook[0]}. Make those changes in the files, and calibrate them"
        )
    draft = Draft(None, document.table_cache.folder)
    text = _read_users_text(model)
    if text is None:
        sections = _make_plain(document.sections, draft.frames)
        if earlier:
            _remove_names(sections, earlier.prefix)
            del sections["calibration"]["fitted"]
        text = tomlkit.dumps(sections)
    draft.toml = toml = tomlkit.parse(text)
    for name in ("parameters", "tables", "calibration"):
        if isinstance(toml.get(name), InlineTable):  # which nothing could be added to
            toml[name] = toml.pop(name).unwrap()
    if earlier:
        _undo(draft, model, earlier)
    for name, value in model.overrides.items():
        owners = [toml] if name in model.file.parameters else toml["scenarios"].values()
        for owner in (owner for owner in owners if name in owner.get("parameters", {})):
            draft.define(name, {"value": value}, owner)
    return draft


def _read_users_text(model: LoadedModel) -> str | None:
    """The file as it was loaded, less the block of a fit. None if there is no such text."""
    document = model.document
    if document.path is None or not document.path.is_file():
        return None
    data = read_bytes(document.path, limits.MODEL_BYTES)
    text, blocks = _BLOCK.subn("", decode(data).replace("\r\n", "\n").replace("\r", "\n"))
    is_same = hashlib.sha256(data).hexdigest() == document.digest
    return text if is_same and blocks == bool(model.file.calibration.fitted) else None


def _undo(draft: Draft, model: LoadedModel, earlier: FittedSpec) -> None:
    spec = model.file.calibration
    columns = [
        (c.table, normalise_header(c.column))
        for c in select_columns(map(parse_reference, spec.columns))
    ]
    free = {*spec.free, *spec.curves, *model.overrides, *map(".".join, columns)}
    fitted = {
        name: before
        for name, before in earlier.parameters.items()
        if name in model.file.parameters
        and earlier.prefix in str(model.file.parameters[name].value)
    }
    for name in [*fitted, *earlier.columns.values()]:
        if name not in free:
            raise ModelError(
                f"{model.document.origin}: '{name}' was fitted before and is no longer free. "
                "Set it free again, or give it a value of its own"
            )
    for name, before in fitted.items():
        draft.define(name, as_parameter(before))

    def restore(name: str, keys: str) -> str | None:
        lookup = earlier.lookups.get(name)
        return lookup and replace_references(lookup, restore)

    _remove_names(draft.toml, earlier.prefix)
    draft.rewrite_formulas(partial(replace_references, replace=restore))


def _remove_names(sections: Any, prefix: str) -> None:
    for owner in (sections, *sections.get("scenarios", {}).values()):
        for section in (owner.get("parameters", {}), owner.get("tables", {})):
            for name in [name for name in section if name.startswith(prefix)]:
                del section[name]


def _make_plain(given: Any, frames: dict[str, pd.DataFrame], key: str = "") -> Any:
    """What TOML can hold. Each DataFrame moves to `frames`."""
    if isinstance(given, pd.DataFrame) or (isinstance(given, Mapping) and key):
        given = as_table(given)
    if isinstance(given, Mapping):
        section = {str(k): v for k, v in given.items() if v is not None}
        if isinstance(section.get("data"), pd.DataFrame):
            section["file"] = name = _find_unused(f"{key}.csv", frames)
            frame = section.pop("data")
            has_keys = any(n is not None and n not in frame.columns for n in frame.index.names)
            frames[name] = frame.reset_index() if has_keys else frame
        return {k: _make_plain(v, frames, k) for k, v in section.items()}
    if isinstance(given, list | tuple):
        return [_make_plain(item, frames) for item in given]
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        return int(given) if isinstance(given, numbers.Integral) else float(given)
    return given.as_posix() if isinstance(given, Path) else given


def _add_files(sections: Any) -> Iterator[Any]:
    owners = (sections, *sections.get("scenarios", {}).values())
    tables = [table for owner in owners for table in owner.get("tables", {}).values()]
    targets = sections.get("calibration", {}).get("targets", {})
    return (section for section in (*tables, targets) if "file" in section)


def _find_unused(name: str, used: Collection[str]) -> str:
    path, number = Path(name), 1
    while name.casefold() in used or name in used:
        number += 1
        name = f"{path.stem}_{number}{path.suffix}"
    return name

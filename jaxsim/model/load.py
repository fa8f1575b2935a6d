"""A model file, a bundled name or a dict, to a `Model`."""

import copy
import hashlib
import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

from jaxsim import examples, limits
from jaxsim.errors import ModelError, ModelWarning, located, suggestion, unknown
from jaxsim.model import doubts, schema
from jaxsim.model.build import build_scenario
from jaxsim.model.comparison import effect_warnings
from jaxsim.model.mirror import mirrored
from jaxsim.model.overlay import Sections, fixed_by, given_by, overlaid
from jaxsim.model.scenario import BASE, Scenario
from jaxsim.model.schema import key_path
from jaxsim.model.tables import Shelf
from jaxsim.tables.files import decode, read_bytes


@dataclass(frozen=True, eq=False)
class Document:
    """A model as it was written."""

    sections: Sections
    origin: str  # for messages
    reference: str  # what `load` finds it by
    digest: str
    shelf: Shelf
    path: Path | None = None
    workbook: tuple[str, str] | None = None  # whose inputs it has taken, and its SHA-256


@dataclass(frozen=True, eq=False)
class Model:
    """A checked model. Make one with `jaxsim.load`."""

    name: str
    _document: Document = field(repr=False)
    _file: schema.File = field(repr=False)
    _scenarios: Mapping[str, Scenario] = field(repr=False)
    _set: Mapping[str, float | str] = field(repr=False)
    _warnings: tuple[str, ...] = field(repr=False)
    _usual: "Model | None" = field(default=None, repr=False)  # if this is the event engine's view

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names of the scenarios, `base` first."""
        return tuple(self._scenarios)

    @property
    def _for_events(self) -> "Model":
        """The scenarios as written, in which a row has all that accrues in the cycle it starts."""
        scenarios: dict[str, Scenario] = {}
        for name, scenario in self._scenarios.items():
            own = scenario.written or scenario
            weights = own.scope.formula("cycle < _last_cycle", "time")
            timeline = replace(own.timeline, count="start", weights=weights)
            outcomes, base = own.continuous_outcomes or own.outcomes, scenarios.get(BASE)
            scenarios[name] = replace(own, timeline=timeline, outcomes=outcomes, base=base)
        return replace(self, _scenarios=scenarios, _usual=self)

    @property
    def _files(self) -> dict[Path, str]:
        """Every file that was read, with its SHA-256."""
        sheets = [t.sheet for s in self._scenarios.values() for t in s.tables.values()]
        files = [
            (self._document.path, self._document.digest),
            *((s.path, s.digest) for s in sheets),
        ]
        return {path: digest for path, digest in files if path}

    @property
    def _digests(self) -> dict[str, str]:
        """The SHA-256 of every input. Files go by their path from the model's folder."""
        document = self._document
        digests = {document.path.name if document.path else "model": document.digest}
        for scenario in self._scenarios.values():
            for name, table in scenario.tables.items():
                file = scenario.spec.tables[name].file
                own = f" of {scenario.name}" if name in scenario.own else ""
                digests[file.as_posix() if file else f"table {name}{own}"] = table.sheet.digest
        return digests | dict([document.workbook] if document.workbook else [])

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter in `base`."""
        return dict(self._scenarios[BASE].parameters)

    def with_parameters(self, values: Mapping[str, float | str]) -> "Model":
        """A copy with some parameters fixed, in every draw too. A scenario's own value wins."""
        return assemble(self._document, {**self._set, **values}, known_warnings=self._warnings)


ModelSource: TypeAlias = Model | str | os.PathLike[str] | Mapping[str, Any]


def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Read a model file, a bundled model by name, or a dict with the sections of a model file.

    In a dict, a table's rows may be a DataFrame under the key `data`, and paths are relative to
    the working directory. Raises `ModelError` for bad input, and warns of doubtful input.
    """
    if isinstance(source, Mapping):
        sections = {"format": schema.FORMAT, **source}
        sections = copy.deepcopy(sections)  # so that later edits to the dict change nothing
        digest = hashlib.sha256(repr(sections).encode()).hexdigest()
        return assemble(Document(sections, "the model", "", digest, Shelf(Path())), {})
    path = find(source)
    is_bundled = path.parent.parent == examples.FOLDER and not os.path.exists(source)
    origin = f"bundled model '{source}'" if is_bundled else str(path)
    with located(origin):
        data = read_bytes(path, limits.MODEL_BYTES)
        if path.suffix.casefold() == ".xlsx":
            raise ModelError("this is a workbook. Give the model, and the workbook with --inputs")
        sections = _parse_toml(decode(data))
    reference = str(source) if is_bundled else str(path)
    digest = hashlib.sha256(data).hexdigest()
    return assemble(Document(sections, origin, reference, digest, Shelf(path.parent), path), {})


def as_model(model: ModelSource) -> Model:
    return (model._usual or model) if isinstance(model, Model) else load(model)


def find(source: str | os.PathLike[str]) -> Path:
    """A file, or a folder with a `model.toml`, comes before a bundled model of the same name."""
    path = Path(source)
    for candidate in (path, path / "model.toml"):
        if os.path.isfile(candidate):
            return candidate
    if str(source) in examples.names():
        return examples.path(str(source))
    if os.path.isdir(path):
        raise ModelError(f"{path}: this folder has no model.toml")
    nearby = (
        [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
    )
    hint = suggestion(str(source), [*nearby, *examples.names()])
    raise ModelError(f"{path}: there is no such file or bundled model. {hint}")


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"this is not valid TOML: {error}") from None


def assemble(
    document: Document, values: Mapping[str, float | str], known_warnings: tuple[str, ...] = ()
) -> Model:
    with located(document.origin):
        file = _validated_file(document.sections)
        _check_settable(file, values)
    common = {k: v for k, v in document.sections.items() if k in schema.Scenario.model_fields}
    in_base = {"parameters": {n: v for n, v in values.items() if n in file.parameters}}
    base = overlaid(common, in_base)
    scenarios: dict[str, Scenario] = {}
    found: dict[str, str] = {}  # each doubt, and where it first arose
    for name, overlay in {BASE: {}, **file.scenarios}.items():
        origin = document.origin if name == BASE else f"{document.origin}, scenario '{name}'"
        with located(origin):
            own = {n: v for n, v in values.items() if n in overlay.get("parameters", {})}
            added = {"parameters": {n: v for n, v in own.items() if n not in file.parameters}}
            sections = overlaid(overlaid(base, overlay, frozenset(values)), added)
            spec = schema.validated(schema.Scenario, sections)
            fixed = fixed_by(added, fixed_by(overlay, frozenset(values)))
            scenarios[name] = scenario = build_scenario(
                name, origin, spec, fixed, given_by(overlay), document.shelf, scenarios.get(BASE)
            )
            doubts.refuse_unused_additions(scenario, scenarios[BASE])
        for doubt in doubts.in_scenario(scenario):
            found.setdefault(doubt, f"{origin}: {doubt}")
        overruled = [n for n, v in own.items() if spec.parameters[n].value != v]
        for doubt in [
            *doubts.in_overlay(scenario, overlay),
            *doubts.warn_of_shared_quantiles(scenario, overlay, list(scenarios.values())[:-1]),
            *(f"keeps its own value of '{n}', not the one that was set" for n in overruled),
        ]:
            found[f"{origin}: {doubt}"] = f"{origin}: {doubt}"
    for doubt in [
        *doubts.across_scenarios(list(scenarios.values())),
        *effect_warnings(file.comparison, scenarios[BASE].outcomes),
        *file.calibration.carried_warnings(),
    ]:
        found[doubt] = f"{document.origin}: {doubt}"
    for message in found.values():
        if message not in known_warnings:
            warnings.warn(message, ModelWarning, stacklevel=3)
    mirrors: dict[str, Scenario] = {}
    for name, scenario in scenarios.items():
        mirrors[name] = mirrored(scenario, mirrors.get(BASE))
    name = file.name or Path(document.reference).stem or "model"
    return Model(name, document, file, mirrors, dict(values), tuple(found.values()))


def _validated_file(sections: Sections) -> schema.File:
    if "format" not in sections:
        raise ModelError(f"'format' is missing: a model file starts with format = {schema.FORMAT}")
    if sections["format"] != schema.FORMAT:
        raise ModelError(
            f"format: this version reads format {schema.FORMAT}, not {sections['format']!r}"
        )
    file = schema.validated(schema.File, sections)
    limits.refuse_above(limits.SCENARIOS, len(file.scenarios), "scenarios")
    for name, overlay in file.scenarios.items():
        with located(key_path("scenarios", name)):
            if name.casefold() == BASE:
                raise ModelError(f"the model itself is the scenario '{BASE}'. Choose another name")
            if not isinstance(overlay.get("parameters", {}), Mapping):
                raise ModelError("parameters: expected { name = value, ... }")
            for key in overlay.keys() & file.parameters.keys() - schema.File.model_fields.keys():
                raise ModelError(f"to change a parameter, write parameters.{key} = ...")
    for name in file.calibration.free:
        if name not in file.parameters:
            raise ModelError(f"calibration.free: {unknown('parameter', name, file.parameters)}")
    return file


def _check_settable(file: schema.File, values: Mapping[str, float | str]) -> None:
    added = [name for overlay in file.scenarios.values() for name in overlay.get("parameters", {})]
    for name, value in values.items():
        if name in file.formulas:
            raise ModelError(f"'{name}' is a formula, and only a parameter can be set")
        if name not in file.parameters and name not in added:
            raise ModelError(f"cannot set {unknown('parameter', name, [*file.parameters, *added])}")
        if isinstance(value, Mapping):
            raise ModelError(f"'{name}' can only be set to a number or a formula")

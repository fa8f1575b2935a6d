"""A model file, a bundled name or a dict, to a `LoadedModel`."""

import copy
import hashlib
import os
import tomllib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from jaxsim import examples, limits
from jaxsim.data.files import decode, read_bytes
from jaxsim.errors import ModelError, ModelWarning, locate_errors, suggest_name, unknown
from jaxsim.location import key_path
from jaxsim.lowering.build import build_scenario
from jaxsim.lowering.lint import scenarios as lint
from jaxsim.lowering.measures import hold_at
from jaxsim.lowering.scenario import Scenario
from jaxsim.lowering.tables import TableCache
from jaxsim.passes.cycles import convert_to_cycles
from jaxsim.process.process import BASE
from jaxsim.spec import schema
from jaxsim.spec.comparison import warn_of_effect
from jaxsim.spec.measures import MeasuresSpec
from jaxsim.spec.overlay import Sections, apply_overlay, list_fixed, list_overridden


@dataclass(frozen=True, eq=False)
class Document:
    """A model as it was written."""

    sections: Sections
    origin: str  # for messages
    reference: str  # what `load` finds it by
    digest: str
    table_cache: TableCache
    path: Path | None = None
    workbook: tuple[str, str] | None = None  # whose inputs it has taken, and its SHA-256


@dataclass(frozen=True, eq=False)
class LoadedModel:
    """All that is known of a model. `jaxsim.Model` is its public face."""

    name: str
    document: Document
    file: schema.FileSpec
    declared: Mapping[str, Scenario]  # `base` first
    overrides: Mapping[str, float | str]  # the parameters that were set from outside
    warnings: tuple[str, ...]

    @property
    def scenarios(self) -> tuple[str, ...]:
        return tuple(self.declared)

    @cached_property
    def in_cycles(self) -> dict[str, Scenario]:
        """The scenarios as the cohort engine runs them, but for any that it cannot."""
        return convert_to_cycles(self.declared)

    @property
    def files(self) -> dict[Path, str]:
        """Every file that was read, with its SHA-256."""
        sheets = [t.sheet for s in self.declared.values() for t in s.tables.values()]
        sheets += [s.record_sheet for s in self.declared.values() if s.record_sheet]
        files = [(self.document.path, self.document.digest), *((s.path, s.digest) for s in sheets)]
        return {path: digest for path, digest in files if path}

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 of every input. Files go by their path from the model's folder."""
        document = self.document
        digests = {document.path.name if document.path else "model": document.digest}
        for scenario in self.declared.values():
            for name, table in scenario.tables.items():
                file = scenario.spec.tables[name].file
                owner = f" of {scenario.name}" if name in scenario.overridden_inputs else ""
                digests[file.as_posix() if file else f"table {name}{owner}"] = table.sheet.digest
            if (records := scenario.spec.population.records) and scenario.record_sheet:
                key = records.file.as_posix() if records.file else f"records of {scenario.name}"
                digests[key] = scenario.record_sheet.digest
        return digests | dict([document.workbook] if document.workbook else [])


def read_model(source: str | os.PathLike[str] | Mapping[str, Any]) -> LoadedModel:
    if isinstance(source, Mapping):
        sections = {"format": schema.FORMAT, **source}
        sections = copy.deepcopy(sections)  # so that later edits to the dict change nothing
        digest = hashlib.sha256(repr(sections).encode()).hexdigest()
        return assemble(Document(sections, "the model", "", digest, TableCache(Path())), {})
    path = find(source)
    is_bundled = path.parent.parent == examples.FOLDER and not os.path.exists(source)
    origin = f"bundled model '{source}'" if is_bundled else str(path)
    with locate_errors(origin):
        data = read_bytes(path, limits.MODEL_BYTES)
        if path.suffix.casefold() == ".xlsx":
            raise ModelError("this is a workbook. Give the model, and the workbook with --inputs")
        sections = _parse_toml(decode(data))
    reference = str(source) if is_bundled else str(path)
    digest = hashlib.sha256(data).hexdigest()
    return assemble(
        Document(sections, origin, reference, digest, TableCache(path.parent), path), {}
    )


def find(source: str | os.PathLike[str]) -> Path:
    """A file, or a folder with a `model.toml`, comes before a bundled model of the same name."""
    path = Path(source)
    for candidate in (path, path / "model.toml"):
        if os.path.isfile(candidate):
            return candidate
    if str(source) in examples.list_names():
        return examples.get_path(str(source))
    if os.path.isdir(path):
        raise ModelError(f"{path}: this folder has no model.toml")
    nearby = (
        [str(file) for file in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
    )
    hint = suggest_name(str(source), [*nearby, *examples.list_names()])
    raise ModelError(f"{path}: there is no such file or bundled model. {hint}")


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        raise ModelError(f"this is not valid TOML: {error}") from None


def assemble(
    document: Document, values: Mapping[str, float | str], known_warnings: tuple[str, ...] = ()
) -> LoadedModel:
    with locate_errors(document.origin):
        file = _validate_file(document.sections)
        _check_settable(file, values)
    scenarios: dict[str, Scenario] = {}
    messages: dict[str, str] = {}  # each message, and where it first arose
    for name, overlay in {BASE: {}, **file.scenarios}.items():
        origin = document.origin if name == BASE else f"{document.origin}, scenario '{name}'"
        set_here = {n: v for n, v in values.items() if n in overlay.get("parameters", {})}
        with locate_errors(origin):
            build = _prepare_scenario(document, file, values, overlay)
            scenarios[name] = scenario = build(
                name, origin, base=scenarios.get(BASE), measures=file.measures
            )
            lint.refuse_unused_additions(scenario, scenarios[BASE])
        for message in lint.lint_scenario(scenario):
            messages.setdefault(message, f"{origin}: {message}")
        overruled = [n for n, v in set_here.items() if scenario.spec.parameters[n].value != v]
        for message in [
            *lint.lint_overlay(scenario, overlay),
            *lint.warn_of_shared_quantiles(scenario, overlay, list(scenarios.values())[:-1]),
            *(f"keeps its own value of '{n}', not the one that was set" for n in overruled),
        ]:
            messages[f"{origin}: {message}"] = f"{origin}: {message}"
    for message in [
        *lint.lint_across_scenarios(list(scenarios.values())),
        *warn_of_effect(file.comparison, scenarios[BASE].outcomes),
        *file.calibration.list_carried_warnings(),
    ]:
        messages[message] = f"{document.origin}: {message}"
    for message in messages.values():
        if message not in known_warnings:
            warnings.warn(message, ModelWarning, stacklevel=4)
    name = file.name or Path(document.reference).stem or "model"
    model = LoadedModel(name, document, file, scenarios, dict(values), tuple(messages.values()))
    _check_joint_moves(model)
    return model


def _prepare_scenario(
    document: Document, file: schema.FileSpec, values: Mapping[str, float | str], overlay: Sections
) -> "partial[Scenario]":
    common = {k: v for k, v in document.sections.items() if k in schema.ScenarioSpec.model_fields}
    base = apply_overlay(
        common, {"parameters": {n: v for n, v in values.items() if n in file.parameters}}
    )
    own = overlay.get("parameters", {}).keys() - file.parameters.keys()
    added = {"parameters": {n: v for n, v in values.items() if n in own}}
    sections = apply_overlay(apply_overlay(base, overlay, frozenset(values)), added)
    return partial(
        build_scenario,
        spec=schema.validate_section(schema.ScenarioSpec, sections),
        fixed=list_fixed(added, list_fixed(overlay, frozenset(values))),
        overridden_inputs=list_overridden(overlay),
        cache=document.table_cache,
    )


def build_counterfactuals(model: LoadedModel, names: Iterable[str]) -> dict[str, Scenario]:
    """For each scenario, the same with everyone at the values of `measures.attributable`.

    Scenarios that differ only by interventions on those values share one.
    """
    values, known, counterfactuals = model.file.measures.attributable, dict[str, Scenario](), {}
    for name in names if values else ():
        scenario, overlay = model.declared[name], model.file.scenarios.get(name, {})
        spec = hold_at(scenario.spec, values)
        key = repr(
            [spec.apply, {k: v for k, v in overlay.items() if k not in ("apply", "note", "source")}]
        )
        if key not in known:
            origin = f"{scenario.origin}, with the values of measures.attributable"
            levelled = {n: float(x) for n, x in values.items() if n in spec.risk_factors}
            with locate_errors(origin):
                build = _prepare_scenario(model.document, model.file, model.overrides, overlay)
                known[key] = build(
                    f"{name} without the risk",
                    origin,
                    spec=spec,
                    base=model.declared[BASE],
                    measures=MeasuresSpec(),
                    levelled=levelled,
                )
        counterfactuals[name] = known[key]
    return counterfactuals


def select_scenarios(
    scenarios: Mapping[str, Scenario], names: Sequence[str] | str | None
) -> dict[str, Scenario]:
    """`base`, which the others are compared with, and those named, in the model's order."""
    names = [names] if isinstance(names, str) else names
    for name in names or ():
        if name not in scenarios:
            raise ModelError(f"{scenarios[BASE].origin}: {unknown('scenario', name, scenarios)}")
    wanted = scenarios if names is None else (BASE, *names)
    return {name: scenario for name, scenario in scenarios.items() if name in wanted}


def _check_joint_moves(model: LoadedModel) -> None:
    """A value on a move from no main state must name a joint state, which the passes check."""
    for name, scenario in model.declared.items():
        for outcome in scenario.outcomes.values():
            for key, value in outcome.joint_move.items():
                if not model.in_cycles[name].joint:
                    with locate_errors(scenario.origin), locate_errors(value.location):
                        scenario.states.read_move_entry(key, to_groups=True)


def _validate_file(sections: Sections) -> schema.FileSpec:
    if "format" not in sections:
        raise ModelError(f"'format' is missing: a model file starts with format = {schema.FORMAT}")
    if sections["format"] != schema.FORMAT:
        raise ModelError(
            f"format: this version reads format {schema.FORMAT}, not {sections['format']!r}"
        )
    file = schema.validate_section(schema.FileSpec, sections)
    limits.refuse_above(limits.SCENARIOS, len(file.scenarios), "scenarios")
    for name, overlay in file.scenarios.items():
        with locate_errors(key_path("scenarios", name)):
            if name.casefold() == BASE:
                raise ModelError(f"the model itself is the scenario '{BASE}'. Choose another name")
            if not isinstance(overlay.get("parameters", {}), Mapping):
                raise ModelError("parameters: expected { name = value, ... }")
            for key in (
                overlay.keys() & file.parameters.keys() - schema.FileSpec.model_fields.keys()
            ):
                raise ModelError(f"to change a parameter, write parameters.{key} = ...")
    for name in file.calibration.free:
        if name not in file.parameters:
            raise ModelError(f"calibration.free: {unknown('parameter', name, file.parameters)}")
    return file


def _check_settable(file: schema.FileSpec, values: Mapping[str, float | str]) -> None:
    added = [name for overlay in file.scenarios.values() for name in overlay.get("parameters", {})]
    for name, value in values.items():
        if name in file.formulas:
            raise ModelError(f"'{name}' is a formula, and only a parameter can be set")
        if name not in file.parameters and name not in added:
            raise ModelError(f"cannot set {unknown('parameter', name, [*file.parameters, *added])}")
        if isinstance(value, Mapping):
            raise ModelError(f"'{name}' can only be set to a number or a formula")

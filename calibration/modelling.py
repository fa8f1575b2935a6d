"""What calibration and validation both need of a model: its targets, record and variants."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from calibration.targets.matching import match_targets
from calibration.targets.reading import TargetSource, is_long, read_targets
from calibration.targets.table import Targets
from jaxsim import ModelError, ModelWarning
from jaxsim.toolkit.models import LoadedModel, Sections, TargetsSpec, apply_overlay, assemble
from jaxsim.toolkit.runs import Options


def load_targets(model: LoadedModel, source: TargetSource | None) -> Targets:
    """Read as `[calibration.targets]` declares, whose `file` serves where no other is given."""
    declared, notes = model.file.calibration.targets, []
    if source is None:
        if declared.file is None:
            raise ModelError(
                f"{model.document.origin}: no targets are given. Pass --targets FILE, or name "
                "a 'file' in [calibration.targets]"
            )
        source = model.document.table_cache.folder / str(declared.file).replace("\\", "/")
    elif declared.states and is_long(source, declared):
        declared = TargetsSpec()  # it is about a published table, and this is a targets file
        notes.append("[calibration.targets] describes a wide table, and is not applied to this one")
    specs = [scenario.spec for scenario in model.declared.values()]
    strata = dict.fromkeys(name for spec in specs for name in spec.strata)
    words = [*model.scenarios, *model.file.states, *model.file.groups]
    words += [level for levels in model.file.strata.values() for level in levels]
    targets = read_targets(source, declared, list(strata), words)
    return match_targets(replace(targets, notes=(*notes, *targets.notes)), model.declared)


def build_record(
    command: str, model: LoadedModel, targets: Targets, seed: int, chosen: Mapping[str, Any]
) -> dict[str, Any]:
    """What `run.json` holds of a model that meets targets."""
    record = Options("cohort", 0, 1, 0, 0, seed, ()).record(model)
    file = next(map(str, targets.files), None)
    return record | {
        "command": command,
        "options": {"targets": file, **chosen, "set": dict(model.overrides)},
        "inputs": record["inputs"] | {source.origin: source.digest for source in targets.sources},
    }


def assemble_variant(model: LoadedModel, sections: Sections) -> LoadedModel:
    """Other sections under the model's name and place. Its warnings have been given already."""
    table_cache = model.document.table_cache.fork()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return assemble(replace(model.document, sections=sections, table_cache=table_cache), {})


def add_sections(
    model: LoadedModel, additions: Sections, scenarios: Collection[str]
) -> LoadedModel:
    """`base` and some `scenarios`, with more sections. `model` has its set values written in."""
    sections = model.document.sections
    kept = {name: keys for name, keys in sections.get("scenarios", {}).items() if name in scenarios}
    return assemble_variant(
        model,
        apply_overlay(
            {
                **sections,
                "scenarios": kept,
                "calibration": {},
                "measures": _keep_outcomes(sections),
            },
            additions,
        ),
    )


def _keep_outcomes(sections: Sections) -> Sections:
    """Of the population measures, a target may name the DALYs."""
    return {key: given for key, given in sections.get("measures", {}).items() if key == "daly"}

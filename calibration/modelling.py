"""What calibration and validation both need of a model: its targets, record and variants."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from calibration.targets.matching import match_targets
from calibration.targets.reading import TargetSource, is_long, read_targets
from calibration.targets.table import Targets
from jaxsim.errors import ModelError, ModelWarning
from jaxsim.model.calibration import Declaration
from jaxsim.model.load import Model, assemble
from jaxsim.model.overlay import Sections, overlaid
from jaxsim.options import Options


def targets_for(model: Model, source: TargetSource | None) -> Targets:
    """Read as `[calibration.targets]` declares, whose `file` serves where no other is given."""
    declared, notes = model._file.calibration.targets, []
    if source is None:
        if declared.file is None:
            raise ModelError(
                f"{model._document.origin}: no targets are given. Pass --targets FILE, or name "
                "a 'file' in [calibration.targets]"
            )
        source = model._document.shelf.folder / str(declared.file).replace("\\", "/")
    elif declared.states and is_long(source, declared):
        declared = Declaration()  # it is about a published table, and this is a targets file
        notes.append("[calibration.targets] describes a wide table, and is not applied to this one")
    specs = [scenario.spec for scenario in model._scenarios.values()]
    strata = dict.fromkeys(name for spec in specs for name in spec.strata)
    words = [*model.scenarios, *model._file.states, *model._file.groups]
    words += [level for levels in model._file.strata.values() for level in levels]
    targets = read_targets(source, declared, list(strata), words)
    return match_targets(replace(targets, notes=(*notes, *targets.notes)), model._scenarios)


def record_of(
    command: str, model: Model, targets: Targets, seed: int, chosen: Mapping[str, Any]
) -> dict[str, Any]:
    """What `run.json` holds of a model that meets targets."""
    record = Options("cohort", 0, 1, 0, 0, seed, ()).record(model)
    file = next(map(str, targets.files), None)
    return record | {
        "command": command,
        "options": {"targets": file, **chosen, "set": dict(model._set)},
        "inputs": record["inputs"] | {own.origin: own.digest for own in targets.sources},
    }


def variant(model: Model, sections: Sections) -> Model:
    """Other sections under the model's name and place. Its doubts have been told already."""
    shelf = model._document.shelf.fork()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return assemble(replace(model._document, sections=sections, shelf=shelf), {})


def add_sections(model: Model, additions: Sections, scenarios: Collection[str]) -> Model:
    """`base` and some `scenarios`, with more sections. `model` has its set values written in."""
    sections = model._document.sections
    kept = {name: keys for name, keys in sections.get("scenarios", {}).items() if name in scenarios}
    return variant(model, overlaid({**sections, "scenarios": kept, "calibration": {}}, additions))

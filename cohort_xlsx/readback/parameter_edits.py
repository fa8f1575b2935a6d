"""Takes edited parameters and thresholds into a model, and keeps their distributions valid."""

from collections.abc import Mapping
from typing import Any

from cohort_xlsx.readback.changes import (
    CENTRED,
    FIXED,
    STALE,
    describe_change,
    get_scenario,
    is_same,
)
from cohort_xlsx.readback.opened import OpenWorkbook, is_same_formula, read_cell_number
from cohort_xlsx.sheets.record import InputCell, copy_editable_sections
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import unknown
from jaxsim.toolkit.models import LoadedModel, Scenario, uncertainty
from jaxsim.toolkit.runs import USUAL_THRESHOLDS


class ParameterEdits:
    def __init__(self, model: LoadedModel) -> None:
        self.model = model
        self.sections, self.fixed = copy_editable_sections(model)
        self.changes: list[str] = []
        self._changed_in_base: dict[str, float | str] = {}

    def read(self, cell: InputCell, book: OpenWorkbook, calculated: OpenWorkbook) -> None:
        """The cells of `base` come first."""
        place, value = book.find_named(cell.defined_name)[0], cell.source
        exported = cell.exported
        if not (isinstance(exported, str) and is_same_formula(exported, book.read_cell(*place))):
            number = read_cell_number(book.read_entered(place, calculated), place)
            value = value if is_same(exported, number) else number
        if cell.position is None:
            self._read_parameter(cell, value)
        else:
            self._read_threshold(cell, cell.position, value)

    def _read_parameter(self, cell: InputCell, value: float | str) -> None:
        name, scenario = cell.name, get_scenario(self.model, cell.scenario)
        if name not in scenario.spec.parameters:
            raise ModelError(
                f"{scenario.origin}: {unknown('parameter', name, scenario.spec.parameters)}"
            )
        old = scenario.spec.parameters[name].value
        is_inherited = scenario.base is not None and name not in scenario.overridden_inputs
        if is_same(self._changed_in_base.get(name, old) if is_inherited else old, value):
            return
        is_drawn = name in scenario.uncertain
        follows = is_drawn and _draws_follow(scenario, name, value)
        if scenario.base is None:
            self._changed_in_base[name] = value
        if scenario.base is None and (name in self.fixed or (is_drawn and not follows)):
            self.fixed[name] = value
        else:
            overlay = self.sections["scenarios"][scenario.name] if scenario.base else self.sections
            given: dict[str, Any] = overlay.setdefault("parameters", {})
            keys = entry if isinstance(entry := given.get(name), Mapping) else {}
            # In a scenario, a bare number fixes the parameter.
            given[name] = value if scenario.base and not follows else {**keys, "value": value}
        if value != old:
            note = CENTRED if follows else FIXED if is_drawn else ""
            note = "it shapes the sheets, which cannot follow" if cell.is_locked else note
            self.changes.append(describe_change(name, scenario.name, old, value, note))

    def _read_threshold(self, cell: InputCell, position: int, value: float | str) -> None:
        comparison = self.sections.setdefault("comparison", {})
        thresholds = list(comparison.get("thresholds") or USUAL_THRESHOLDS)
        if position >= len(thresholds):
            raise ModelError(f"{self.model.document.origin} has no {cell.name}")
        if not is_same(old := thresholds[position], value):
            thresholds[position] = value
            comparison["thresholds"] = thresholds
            self.changes.append(describe_change(cell.name, BASE, old, value))


def _draws_follow(scenario: Scenario, name: str, value: float | str) -> bool:
    spec = scenario.spec.parameters[name]
    if spec.list_arguments().keys() & STALE:
        return False
    try:
        edited = {name: spec.model_copy(update={"value": value})}
        list(uncertainty.lower_parameter_distributions(edited, set(), scenario.scope))
    except ModelError:  # such as a gamma distribution about 0
        return False
    return True

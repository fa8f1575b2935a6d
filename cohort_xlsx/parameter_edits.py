"""Takes edited parameters and thresholds into a model, and keeps their distributions valid."""

from collections.abc import Mapping
from typing import Any

from cohort_xlsx.changes import CENTRED, FIXED, STALE, change, is_same, scenario_of
from cohort_xlsx.opened import Opened, is_same_formula, number_in
from cohort_xlsx.record import InputCell, editable_sections
from jaxsim.analysis.terms import USUAL_THRESHOLDS
from jaxsim.errors import ModelError, unknown
from jaxsim.model import uncertainty
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE, Scenario


class ParameterEdits:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.sections, self.fixed = editable_sections(model)
        self.changes: list[str] = []
        self._changed_in_base: dict[str, float | str] = {}

    def read(self, cell: InputCell, book: Opened, calculated: Opened) -> None:
        """The cells of `base` come first."""
        place, value = book.named(cell.defined_name)[0], cell.source
        exported = cell.exported
        if not (isinstance(exported, str) and is_same_formula(exported, book.cell(*place))):
            number = number_in(book.entered(place, calculated), place)
            value = value if is_same(exported, number) else number
        if cell.position is None:
            self._parameter(cell, value)
        else:
            self._threshold(cell, cell.position, value)

    def _parameter(self, cell: InputCell, value: float | str) -> None:
        name, scenario = cell.name, scenario_of(self.model, cell.scenario)
        if name not in scenario.spec.parameters:
            raise ModelError(
                f"{scenario.origin}: {unknown('parameter', name, scenario.spec.parameters)}"
            )
        old = scenario.spec.parameters[name].value
        is_inherited = scenario.base is not None and name not in scenario.own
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
            keys = own if isinstance(own := given.get(name), Mapping) else {}
            # In a scenario, a bare number fixes the parameter.
            given[name] = value if scenario.base and not follows else {**keys, "value": value}
        if value != old:
            note = CENTRED if follows else FIXED if is_drawn else ""
            note = "it shapes the sheets, which cannot follow" if cell.is_locked else note
            self.changes.append(change(name, scenario.name, old, value, note))

    def _threshold(self, cell: InputCell, position: int, value: float | str) -> None:
        comparison = self.sections.setdefault("comparison", {})
        thresholds = list(comparison.get("thresholds") or USUAL_THRESHOLDS)
        if position >= len(thresholds):
            raise ModelError(f"{self.model._document.origin} has no {cell.name}")
        if not is_same(old := thresholds[position], value):
            thresholds[position] = value
            comparison["thresholds"] = thresholds
            self.changes.append(change(cell.name, BASE, old, value))


def _draws_follow(scenario: Scenario, name: str, value: float | str) -> bool:
    spec = scenario.spec.parameters[name]
    if spec.arguments().keys() & STALE:
        return False
    try:
        edited = {name: spec.model_copy(update={"value": value})}
        list(uncertainty.of_parameters(edited, set(), scenario.scope))
    except ModelError:  # such as a gamma distribution about 0
        return False
    return True

"""The sheet that has the model as its file states it."""

from collections.abc import Mapping

from cohort_xlsx.cells.sheet import HEADER_ROW, Sheet
from jaxsim.process.process import BASE
from jaxsim.toolkit.models import LoadedModel, Scenario
from jaxsim.toolkit.wording import list_entries

MODEL = "Model"
_ELSEWHERE = ("format", "name", "parameters", "scenarios", "calibration")


def build_model_sheet(model: LoadedModel, scenarios: Mapping[str, Scenario]) -> Sheet:
    purpose = "The model file's own words, and what each scenario changes. No formula reads this."
    sheet, base = Sheet(MODEL, purpose, "guide", widths=(16, 44, 100)), scenarios[BASE]
    sheet.put_heading("The model as written", ["Scenario", "Key", "Value"])
    common = {
        key: section for key, section in model.document.sections.items() if key not in _ELSEWHERE
    }
    # A parameter that is not one number acts as a named formula, and so is not among the inputs.
    common["parameters"] = {
        name: parameter.value
        for name, parameter in base.spec.parameters.items()
        if name not in base.parameters
    }
    overlays = {BASE: common, **model.file.scenarios}
    lines = [(name, *line) for name in scenarios for line in list_entries(overlays[name])]
    for row, line in enumerate(lines, start=HEADER_ROW + 1):
        sheet.put_row(row, line, "wrapped")
        sheet.fit_row(row, line)
    return sheet

"""The sheet of inputs: one named cell for each parameter, and for each scenario's own value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cohort_xlsx.cells.expression import Block, Expr, Literal, build_cell, build_constant
from cohort_xlsx.cells.sheet import HEADER_ROW, Names, Sheet
from cohort_xlsx.sheets.tables import TableSheets
from cohort_xlsx.translate.translation import Translator
from jaxsim.process.process import BASE
from jaxsim.toolkit.models import Scenario, schema
from jaxsim.toolkit.wording import describe_distribution

INPUTS = "Inputs"
_COLUMNS = {
    "Parameter": 24,
    "Scenario": 14,
    "Value": 14,
    "As exported": 14,
    "Name in formulas": 26,
    "Distribution": 32,
    "Note": 52,
    "Source": 36,
}
_LOCKED = "Locked: it shapes the sheets. Change it in the model file and export again."


@dataclass
class ParameterCell:
    """A parameter's cell, or that of the threshold at `position`."""

    name: str
    scenario: str
    spec: schema.ParameterSpec
    formula: Expr
    block: Block
    exported: Block
    position: int | None = None
    is_locked: bool = False


class WorkbookInputs:
    """All that the pages of one workbook share."""

    def __init__(
        self,
        scenarios: Mapping[str, Scenario],
        names: Names,
        *,
        overflow_safe: bool,
        exact_clocks: bool,
    ) -> None:
        self.names, self.overflow_safe, self.exact_clocks = names, overflow_safe, exact_clocks
        self.tables = TableSheets(scenarios, names)
        self.cells: list[ParameterCell] = []
        self.workings: dict[tuple[str, Expr], Block] = {}
        self._by_name: dict[tuple[str, str], ParameterCell] = {}
        self._translators = {name: _Scalars(scenario, self) for name, scenario in scenarios.items()}
        for scenario in scenarios.values():
            for name in scenario.parameters:
                self.get_parameter(scenario, name)

    def get_parameter(self, scenario: Scenario, name: str) -> Block:
        """A scenario reads the cell of `base`, unless it gives another value or leads to one."""
        if (scenario.name, name) not in self._by_name:
            formula = self._translators[scenario.name].translate(scenario.scope.definition(name))
            shared = self._by_name.get((BASE, name))
            if shared is None or name in scenario.overridden_inputs or shared.formula != formula:
                words = ("in", name) if scenario.name == BASE else ("sc", scenario.name, name)
                spec = scenario.spec.parameters[name]
                if name not in scenario.uncertain:
                    spec = spec.model_copy(update={"dist": None})
                shared = self._add(
                    name, scenario.name, spec, formula, scenario.parameters[name], words
                )
            shared.is_locked |= name in scenario.structural
            self._by_name[scenario.name, name] = shared
        return self._by_name[scenario.name, name].block

    def add_threshold(self, position: int, source: float | str, value: float) -> Block:
        translator = self._translators[BASE]
        formula = translator.translate(translator.scope.formula(source))
        spec = schema.ParameterSpec(value=source, note="The value of one unit of effect.")
        words = ("threshold", str(position + 1))
        parameter = self._add(" ".join(words), BASE, spec, formula, value, words)
        parameter.position = position
        return parameter.block

    def build_sheet(self) -> Sheet:
        purpose = "Type in the yellow cells. Everything that depends on them recalculates."
        sheet = Sheet(INPUTS, purpose, "input", widths=list(_COLUMNS.values()))
        sheet.put_heading("Inputs", list(_COLUMNS), range(2, 4))
        sheet.frozen = (HEADER_ROW + 1, 1)
        sheet.is_protected = any(cell.is_locked for cell in self.cells)
        in_order = sorted(
            self.cells,
            key=lambda parameter: (parameter.position is not None, parameter.scenario != BASE),
        )
        for row, parameter in enumerate(in_order, start=HEADER_ROW + 1):
            note = " ".join(
                filter(None, [_LOCKED * parameter.is_locked, *parameter.spec.note.split()])
            )
            scenario = "" if parameter.scenario == BASE else parameter.scenario
            spread = describe_distribution(parameter.spec) if parameter.spec.dist else ""
            texts = [
                parameter.name,
                scenario,
                "",
                "",
                parameter.block.name,
                spread,
                note,
                parameter.spec.source,
            ]
            sheet.put_row(row, texts, "wrapped")
            sheet.fit_row(row, texts)
            style = (
                "locked"
                if parameter.is_locked
                else "derived"
                if parameter.block.pieces
                else "input"
            )
            sheet.place(parameter.block, row, 2, style)
            sheet.place(parameter.exported, row, 3, "exported")
            sheet.editable.append((parameter.block, parameter.exported))
            sheet.locked += sheet.editable[-1:] * parameter.is_locked
        top = HEADER_ROW + len(self.cells) + 2
        if not self.cells:
            sheet.put(
                top - 1, 0, "This model has no parameters: its numbers stand in its formulas."
            )
        if self.workings:
            sheet.put_headers(top, ["Used by the parameters", "", "Value"], range(2, 3))
        for row, block in enumerate(self.workings.values(), start=top + 1):
            sheet.put(row, 0, block.label)
            sheet.place(block, row, 2)
        return sheet

    def _add(
        self,
        name: str,
        scenario: str,
        spec: schema.ParameterSpec,
        formula: Expr,
        value: float,
        words: Sequence[str],
    ) -> ParameterCell:
        block = (
            build_constant(value, name)
            if isinstance(formula, Literal)
            else build_cell(formula, name)
        )
        block.name, exported = self.names.name_range(*words), build_constant(value)
        block.number_format = exported.number_format = "General"
        self.cells.append(ParameterCell(name, scenario, spec, formula, block, exported))
        return self.cells[-1]


class _Scalars(Translator):
    """Parameters that are formulas. Scenarios share a working that comes out the same."""

    def read_variable(self, name: str) -> None:
        return None

    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        if isinstance(formula, Block):
            return formula
        return self.inputs.workings.setdefault((label, formula), build_cell(formula, label))

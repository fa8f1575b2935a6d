"""The sheet of inputs: one named cell for each parameter, and for each scenario's own value."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cohort_xlsx.expression import Block, Expr, Literal, cell, constant
from cohort_xlsx.sheet import HEADER_ROW, Names, Sheet
from cohort_xlsx.tables import Tables
from cohort_xlsx.translation import Translator
from jaxsim.model import schema
from jaxsim.model.scenario import BASE, Scenario
from jaxsim.report.quoting import distribution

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
class Input:
    """A parameter's cell, or that of the threshold at `position`."""

    name: str
    scenario: str
    spec: schema.Parameter
    formula: Expr
    block: Block
    exported: Block
    position: int | None = None
    is_locked: bool = False


class Inputs:
    """All that the pages of one workbook share."""

    def __init__(
        self, scenarios: Mapping[str, Scenario], names: Names, *, extreme: bool, exact_clocks: bool
    ) -> None:
        self.names, self.extreme, self.exact_clocks = names, extreme, exact_clocks
        self.tables = Tables(scenarios, names)
        self.cells: list[Input] = []
        self.workings: dict[tuple[str, Expr], Block] = {}
        self._by_name: dict[tuple[str, str], Input] = {}
        self._translators = {name: _Scalars(own, self) for name, own in scenarios.items()}
        for scenario in scenarios.values():
            for name in scenario.parameters:
                self.parameter(scenario, name)

    def parameter(self, scenario: Scenario, name: str) -> Block:
        """A scenario reads the cell of `base`, unless it gives another value or leads to one."""
        if (scenario.name, name) not in self._by_name:
            formula = self._translators[scenario.name].translated(scenario.scope.definition(name))
            shared = self._by_name.get((BASE, name))
            if shared is None or name in scenario.own or shared.formula != formula:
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

    def threshold(self, position: int, source: float | str, value: float) -> Block:
        translator = self._translators[BASE]
        formula = translator.translated(translator.scope.formula(source, ""))
        spec = schema.Parameter(value=source, note="The value of one unit of effect.")
        words = ("threshold", str(position + 1))
        own = self._add(" ".join(words), BASE, spec, formula, value, words)
        own.position = position
        return own.block

    def sheet(self) -> Sheet:
        purpose = "Type in the yellow cells. Everything that depends on them recalculates."
        sheet = Sheet(INPUTS, purpose, "input", widths=list(_COLUMNS.values()))
        sheet.put_heading("Inputs", list(_COLUMNS), range(2, 4))
        sheet.frozen = (HEADER_ROW + 1, 1)
        sheet.is_protected = any(own.is_locked for own in self.cells)
        in_order = sorted(
            self.cells, key=lambda own: (own.position is not None, own.scenario != BASE)
        )
        for row, own in enumerate(in_order, start=HEADER_ROW + 1):
            note = " ".join(filter(None, [_LOCKED * own.is_locked, *own.spec.note.split()]))
            scenario = "" if own.scenario == BASE else own.scenario
            spread = distribution(own.spec) if own.spec.dist else ""
            texts = [own.name, scenario, "", "", own.block.name, spread, note, own.spec.source]
            sheet.put_row(row, texts, "wrapped")
            sheet.fit_row(row, texts)
            style = "locked" if own.is_locked else "derived" if own.block.pieces else "input"
            sheet.place(own.block, row, 2, style)
            sheet.place(own.exported, row, 3, "exported")
            sheet.editable.append((own.block, own.exported))
            sheet.locked += sheet.editable[-1:] * own.is_locked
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
        spec: schema.Parameter,
        formula: Expr,
        value: float,
        words: Sequence[str],
    ) -> Input:
        block = constant(value, name) if isinstance(formula, Literal) else cell(formula, name)
        block.name, exported = self.names.defined(*words), constant(value)
        block.number_format = exported.number_format = "General"
        self.cells.append(Input(name, scenario, spec, formula, block, exported))
        return self.cells[-1]


class _Scalars(Translator):
    """Parameters that are formulas. Scenarios share a working that comes out the same."""

    def variable(self, name: str) -> None:
        return None

    def keep(self, section: str, label: str, formula: Expr, note: str = "") -> Expr:
        if isinstance(formula, Block):
            return formula
        return self.inputs.workings.setdefault((label, formula), cell(formula, label))

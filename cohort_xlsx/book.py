"""All the sheets of a workbook, with every formula and value worked out."""

from collections.abc import Mapping, Sequence

from cohort_xlsx import size
from cohort_xlsx.cells import calculation
from cohort_xlsx.cells.expression import CYCLE
from cohort_xlsx.cells.sheet import Names, Sheet
from cohort_xlsx.life_table.layout import lay_out_life_table
from cohort_xlsx.life_table.page import LifeTablePage
from cohort_xlsx.life_table.scenario import LifeTableSheets
from cohort_xlsx.sheets.charts import CHARTS, build_charts_sheet
from cohort_xlsx.sheets.checks import CHECKS, Checks
from cohort_xlsx.sheets.comparison import COMPARISON, Competitors, build_comparison_sheet
from cohort_xlsx.sheets.guide import GUIDE, build_guide_sheet
from cohort_xlsx.sheets.inputs import INPUTS, WorkbookInputs
from cohort_xlsx.sheets.lookups import LOOKUPS
from cohort_xlsx.sheets.results import ENGINE, OUTCOMES, TOTALS, Results, Runs, paste_prevalence
from cohort_xlsx.sheets.transcript import MODEL, build_model_sheet
from cohort_xlsx.traces import layout
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.traces.scenario import ScenarioSheets
from jaxsim.passes.cycles import prepare_cohorts
from jaxsim.process.process import BASE
from jaxsim.toolkit.formulas import evaluate_scalar
from jaxsim.toolkit.models import LoadedModel, Scenario, select_scenarios

RECORD = "Record"
RESERVED = (
    *(GUIDE, INPUTS, OUTCOMES, TOTALS, COMPARISON, CHARTS),
    *(CHECKS, ENGINE, MODEL, LOOKUPS, RECORD),
)


class Book:
    def __init__(
        self,
        model: LoadedModel,
        scenarios: Mapping[str, Scenario],
        competitors: Competitors | None,
        runs: Runs,
        *,
        overflow_safe: bool,
        exact_clocks: bool = False,
        part: str = "",
    ) -> None:
        self.names, self.scenarios, self.competitors = Names(RESERVED), scenarios, competitors
        self.inputs = inputs = WorkbookInputs(
            scenarios, self.names, overflow_safe=overflow_safe, exact_clocks=exact_clocks
        )
        self.sheets_by_scenario = _build_scenario_sheets(scenarios, inputs)
        self.results = Results(self.sheets_by_scenario)
        result_sheets = [
            self.results.outcomes,
            self.results.build_totals(),
            *self._build_comparison(),
        ]
        result_sheets.append(build_charts_sheet(self.sheets_by_scenario))
        engine, difference = self.results.compare_with(runs)
        entered = [
            inputs.build_sheet(),
            *(table.build_sheet() for table in inputs.tables.sheets.values()),
        ]
        self.checks = Checks(
            self.sheets_by_scenario,
            [entry_sheet for entry_sheet in entered if entry_sheet.editable],
            difference,
        )
        for title, run in runs.beside.items():
            for scenario_sheets in self.sheets_by_scenario.values():
                paste_prevalence(scenario_sheets, title, run)
        result_sheets += [self.checks.sheet, engine]
        self.sheets = [
            entered[0],
            *result_sheets,
            *entered[1:],
            *self._lay_out_traces(result_sheets),
        ]
        self.sheets += [inputs.tables.lookups.build_sheet()] if inputs.tables.lookups.lists else []
        self.sheets.append(build_model_sheet(model, scenarios))
        self.sheets.insert(
            0, build_guide_sheet(model, scenarios, self.sheets, self.checks.verdict, part)
        )
        blocks = [block for sheet in self.sheets for block, _ in sheet.blocks]
        formulas = sum(int(block.cells.sum()) for block in blocks if block.pieces)
        size.refuse_above(size.MOST_FORMULAS, formulas, "formulas", scenarios)
        calculation.calculate(blocks)

    def _build_comparison(self) -> list[Sheet]:
        if not self.competitors:
            return []
        scope = self.scenarios[BASE].scope
        thresholds = [
            self.inputs.add_threshold(
                position, source, evaluate_scalar(scope.formula(source), scope)
            )
            for position, source in enumerate(self.competitors.thresholds)
        ]
        return [build_comparison_sheet(self.competitors, thresholds, self.results)]

    def _lay_out_traces(self, readers: list[Sheet]) -> list[Sheet]:
        pages: list[TraceSheet] = [
            census.page
            for scenario_sheets in self.sheets_by_scenario.values()
            for census in scenario_sheets.censuses
        ]
        calculation.find_needed(
            [block for sheet in readers for block, _ in sheet.blocks]
            + [block for page in pages for block in page.blocks]
        )
        widest = max(
            sum(
                b.is_needed
                for b in page.blocks
                if not (isinstance(page, LifeTablePage) and b.axes - {CYCLE})
            )
            for page in pages
        )
        size.refuse_above(size.MOST_COLUMNS, widest, "columns or grids for one trace", {})
        return [
            sheet
            for page in pages
            for sheet in (
                lay_out_life_table(page, self.names)
                if isinstance(page, LifeTablePage)
                else layout.lay_out_sheets(page, self.names)
            )
        ]


def prepare_scenarios(
    model: LoadedModel, names: Sequence[str] | str | None = None
) -> dict[str, Scenario]:
    """As the cohort engine runs them."""
    return prepare_cohorts(select_scenarios(model.in_cycles, names))


def _build_scenario_sheets(
    scenarios: Mapping[str, Scenario], inputs: WorkbookInputs
) -> dict[str, ScenarioSheets]:
    known = scenarios[BASE].scope.averages
    used = {
        name
        for s in scenarios.values()
        for name in (s.uses if s.before_passes else s.reads)
        if name in known
    }
    averages = sorted(used, key=lambda name: str(known[name].source))
    sheets_by_scenario: dict[str, ScenarioSheets] = {}
    for name, scenario in scenarios.items():
        sheets_by_scenario[name] = (ScenarioSheets if scenario.before_passes else LifeTableSheets)(
            scenario, inputs, sheets_by_scenario.get(BASE), averages
        )
    return sheets_by_scenario

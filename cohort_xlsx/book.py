"""All the sheets of a workbook, with every formula and value worked out."""

from collections.abc import Mapping

from cohort_xlsx import calculation, layout, size
from cohort_xlsx.charts import CHARTS, charts_sheet
from cohort_xlsx.checks import CHECKS, Checks
from cohort_xlsx.comparison import COMPARISON, Contest, comparison_sheet
from cohort_xlsx.guide import GUIDE, guide_sheet
from cohort_xlsx.inputs import INPUTS, Inputs
from cohort_xlsx.lookups import LOOKUPS
from cohort_xlsx.mirror import Mirror
from cohort_xlsx.page import Page
from cohort_xlsx.results import ENGINE, OUTCOMES, TOTALS, Results, Runs, paste_prevalence
from cohort_xlsx.sheet import Names, Sheet
from cohort_xlsx.transcript import MODEL, model_sheet
from jaxsim.model.constants import scalar
from jaxsim.model.load import Model
from jaxsim.model.scenario import BASE, Scenario

RECORD = "Record"
_RESERVED = (
    *(GUIDE, INPUTS, OUTCOMES, TOTALS, COMPARISON, CHARTS),
    *(CHECKS, ENGINE, MODEL, LOOKUPS, RECORD),
)


class Book:
    def __init__(
        self,
        model: Model,
        scenarios: Mapping[str, Scenario],
        contest: Contest | None,
        runs: Runs,
        *,
        extreme: bool,
        exact_clocks: bool = False,
    ) -> None:
        self.names, self.scenarios, self.contest = Names(_RESERVED), scenarios, contest
        self.inputs = inputs = Inputs(
            scenarios, self.names, extreme=extreme, exact_clocks=exact_clocks
        )
        self.mirrors = _mirrors(scenarios, inputs)
        self.results = Results(self.mirrors)
        findings = [self.results.outcomes, self.results.totals(), *self._comparison()]
        findings.append(charts_sheet(self.mirrors))
        engine, difference = self.results.against(runs)
        entered = [inputs.sheet(), *(table.sheet() for table in inputs.tables.sheets.values())]
        self.checks = Checks(self.mirrors, [own for own in entered if own.editable], difference)
        for title, run in runs.beside.items():
            for mirror in self.mirrors.values():
                paste_prevalence(mirror, title, run)
        findings += [self.checks.sheet, engine]
        self.sheets = [entered[0], *findings, *entered[1:], *self._traces(findings)]
        self.sheets += [inputs.tables.lookups.sheet()] if inputs.tables.lookups.lists else []
        self.sheets.append(model_sheet(model, scenarios))
        self.sheets.insert(0, guide_sheet(model, scenarios, self.sheets, self.checks.verdict))
        blocks = [block for sheet in self.sheets for block, _ in sheet.blocks]
        formulas = sum(int(block.cells.sum()) for block in blocks if block.pieces)
        size.refuse_above(size.MOST_FORMULAS, formulas, "formulas", scenarios)
        calculation.calculate(blocks)

    def _comparison(self) -> list[Sheet]:
        if not self.contest:
            return []
        scope = self.scenarios[BASE].scope
        thresholds = [
            self.inputs.threshold(position, source, scalar(scope.formula(source, ""), scope))
            for position, source in enumerate(self.contest.thresholds)
        ]
        return [comparison_sheet(self.contest, thresholds, self.results)]

    def _traces(self, readers: list[Sheet]) -> list[Sheet]:
        pages: list[Page] = [
            census.page for mirror in self.mirrors.values() for census in mirror.censuses
        ]
        calculation.find_needed(
            [block for sheet in readers for block, _ in sheet.blocks]
            + [block for page in pages for block in page.blocks]
        )
        widest = max(sum(bool(block.cells.any()) for block in page.blocks) for page in pages)
        size.refuse_above(size.MOST_COLUMNS, widest, "columns or grids for one trace", {})
        return [sheet for page in pages for sheet in layout.sheets_of(page, self.names)]


def _mirrors(scenarios: Mapping[str, Scenario], inputs: Inputs) -> dict[str, Mirror]:
    known = scenarios[BASE].scope.averages
    used = {name for own in scenarios.values() for name in own.uses if name in known}
    averages = sorted(used, key=lambda name: str(known[name].source))
    mirrors: dict[str, Mirror] = {}
    for name, scenario in scenarios.items():
        mirrors[name] = Mirror(scenario, inputs, mirrors.get(BASE), averages)
    return mirrors

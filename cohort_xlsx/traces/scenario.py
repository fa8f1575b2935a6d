"""The calculation of one scenario, in all its strata."""

from collections.abc import Sequence
from typing import NamedTuple

from cohort_xlsx.cells.expression import AGE, CYCLE
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.traces import prevalence, procedures
from cohort_xlsx.traces.outcomes import OUTCOME, OutcomeColumns
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.traces.people import PopulationColumns, admit_entrants
from cohort_xlsx.traces.prevalence import PrevalenceColumns
from cohort_xlsx.traces.trace import TraceColumns
from jaxsim.toolkit.models import Scenario


class Stratum(NamedTuple):
    page: TraceSheet
    trace: TraceColumns
    people: PopulationColumns
    outcomes: dict[str, OutcomeColumns]
    census: PrevalenceColumns


class ScenarioSheets:
    """`averages` are those that `base` must find, for itself and for the other scenarios."""

    def __init__(
        self,
        scenario: Scenario,
        inputs: WorkbookInputs,
        base: "ScenarioSheets | None",
        averages: Sequence[str],
    ) -> None:
        self.scenario, timeline = scenario, scenario.timeline
        pages = [
            TraceSheet(
                scenario, stratum, inputs, [stratum.page for stratum in base.strata] if base else ()
            )
            for stratum in range(len(timeline.combinations))
        ]
        everyone = [
            PopulationColumns(TraceColumns(page, () if base else averages)) for page in pages
        ]
        if timeline.ages:
            admit_entrants(everyone)
        treated = [procedures.offer(procedure, everyone) for procedure in scenario.procedures]
        standards = everyone
        if base and (base.scenario.timeline.ages, base.scenario.timeline.strata) == (
            timeline.ages,
            timeline.strata,
        ):
            standards = [stratum.people for stratum in base.strata]
        self.strata: list[Stratum] = []
        for number, people in enumerate(everyone):
            people.trace.close()
            in_stratum = [shares[number] for shares in treated]
            outcomes = {
                name: OutcomeColumns(name, people, in_stratum) for name in scenario.outcomes
            }
            census = prevalence.write_stratum_prevalence(people, standards[number])
            self.strata.append(Stratum(people.page, people.trace, people, outcomes, census))
        self.censuses = [stratum.census for stratum in self.strata]
        if timeline.ages and len(pages) > 1:
            self.censuses.append(self._pool_strata(TraceSheet(scenario, None, inputs)))

    def _pool_strata(self, page: TraceSheet) -> PrevalenceColumns:
        """A population's results by year, for all strata together."""
        for name in self.scenario.outcomes:
            yearly = page.add_up(
                [page.sum_along(AGE, [stratum.outcomes[name].by_cycle]) for stratum in self.strata]
            )
            page.keep(f"{OUTCOME}s, undiscounted", name, yearly, axes={CYCLE}, always=True)
        return prevalence.pool_prevalence(page, self.censuses)

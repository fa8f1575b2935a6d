"""The calculation of one scenario, in all its strata."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from cohort_xlsx.cells.expression import AGE, CYCLE, Block
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.traces import prevalence, procedures
from cohort_xlsx.traces.outcomes import OUTCOME, OutcomeColumns
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.traces.people import PopulationColumns, admit_entrants
from cohort_xlsx.traces.prevalence import PrevalenceColumns
from cohort_xlsx.traces.trace import TraceColumns
from jaxsim.toolkit.models import Scenario


class CheckedTrace(Protocol):
    @property
    def everyone(self) -> Block: ...

    def list_shares(self) -> Sequence[Block]:
        """And probabilities: whatever must lie from 0 to 1."""


class Stratum(NamedTuple):
    page: TraceSheet
    trace: CheckedTrace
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
        self.scenario = scenario
        self.strata = self.build_strata(inputs, base, () if base else averages)
        self.censuses = [stratum.census for stratum in self.strata]
        if scenario.timeline.ages and len(self.strata) > 1:
            self.censuses.append(self._pool_strata(TraceSheet(scenario, None, inputs)))

    def build_strata(
        self, inputs: WorkbookInputs, base: "ScenarioSheets | None", averages: Sequence[str]
    ) -> list[Stratum]:
        scenario, in_base = self.scenario, [stratum.page for stratum in base.strata] if base else ()
        pages = [
            TraceSheet(scenario, n, inputs, in_base)
            for n in range(len(scenario.timeline.combinations))
        ]
        everyone = [PopulationColumns(TraceColumns(page, averages)) for page in pages]
        if scenario.timeline.ages:
            admit_entrants(everyone)
        treated = [procedures.offer(procedure, everyone) for procedure in scenario.procedures]
        strata, standards = [], self.list_standards(everyone, base)
        for number, people in enumerate(everyone):
            people.trace.close()
            in_stratum = [shares[number] for shares in treated]
            outcomes = {
                name: OutcomeColumns(name, people, in_stratum) for name in scenario.outcomes
            }
            census = prevalence.write_stratum_prevalence(people, standards[number])
            strata.append(Stratum(people.page, people.trace, people, outcomes, census))
        return strata

    def list_standards(
        self, everyone: Sequence[PopulationColumns], base: "ScenarioSheets | None"
    ) -> Sequence[PopulationColumns]:
        """The people of `base`, if they have the same ages and strata."""
        own, other = self.scenario.timeline, (base or self).scenario.timeline
        is_alike = (own.ages, own.strata) == (other.ages, other.strata)
        return [stratum.people for stratum in base.strata] if base and is_alike else everyone

    def _pool_strata(self, page: TraceSheet) -> PrevalenceColumns:
        """A population's results by year, for all strata together."""
        for name in self.scenario.outcomes:
            yearly = page.add_up(
                [page.sum_along(AGE, [stratum.outcomes[name].by_cycle]) for stratum in self.strata]
            )
            page.keep(f"{OUTCOME}s, undiscounted", name, yearly, axes={CYCLE}, always=True)
        return prevalence.pool_prevalence(page, self.censuses)

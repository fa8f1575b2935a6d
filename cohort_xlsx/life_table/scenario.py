"""The life tables of one scenario: their people, capacities, outcomes and impact fractions."""

from collections.abc import Mapping, Sequence

from cohort_xlsx.cells.expression import AGE, CYCLE, ZERO, Block, Expr, anywhere_along, call, choose
from cohort_xlsx.life_table.page import RISKS, LifeTablePage
from cohort_xlsx.life_table.trace import LifeTableColumns
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.traces import prevalence
from cohort_xlsx.traces.outcomes import OutcomeColumns
from cohort_xlsx.traces.people import POPULATION, PopulationColumns, admit_entrants
from cohort_xlsx.traces.procedures import PROCEDURE, write_share_served
from cohort_xlsx.traces.scenario import ScenarioSheets, Stratum
from cohort_xlsx.translate.operators import compare
from jaxsim.passes.tensor.dynamics import name_served
from jaxsim.passes.tensor.model import ARRIVING, TREATED, CohortSum, name_offered
from jaxsim.passes.tensor.planning import TensorCohort, plan_tensor
from jaxsim.toolkit import Mask, key_path
from jaxsim.toolkit.formulas import select_columns
from jaxsim.toolkit.models import Scenario

IMPACT, DISEASE = "Impact fractions", "Among the living"


def plan_life_table(scenario: Scenario) -> TensorCohort:
    """Any input may be edited, so clocks are followed as far as any value could need."""
    editable = {*scenario.parameters, *select_columns(scenario.reads)} - scenario.structural
    onsets = {e.cause: e.formula for e in scenario.events if e.is_onset and not e.is_recurrence}
    formulas = {}
    for name in scenario.conditions:
        where = key_path("conditions", name)
        formulas[name, "held"] = scenario.scope.formula(name, where)
        formulas[name, "onset"] = scenario.scope.from_template(
            f"if({name}, 0, _x)", where, _x=onsets[name]
        )
    return plan_tensor(scenario, editable, described=formulas)


class _People(PopulationColumns):
    trace: LifeTableColumns  # type: ignore[assignment]

    def count_all(self, label: str, parts: CohortSum, where: Mask) -> Expr:
        """In people, of all ages."""
        share = self.page.keep(
            POPULATION,
            f"{label}, per person",
            self.trace.total(parts),
            axes=self.page.frame,
            where=where,
        )
        return self.page.sum_along(AGE, [self.weight, share], where)

    def write_births(self) -> Block:
        births = self.count_all("Births", self.trace.page.tensor.sums.births, self.page.moving)
        return self.page.keep(
            POPULATION, "Births", births, axes={CYCLE}, where=self.page.moving, always=True
        )


class _Outcome(OutcomeColumns):
    def __init__(self, name: str, people: _People) -> None:
        page, self._table = people.trace.page, people.trace
        self.sums = page.tensor.sums.rewards[list(page.scenario.rewards).index(name)]
        self.reported = page.present & (page.row >= page.timeline.report_row)
        super().__init__(name, people, ())

    def write_yearly(self, counted: Mask) -> Expr:
        ending = self._add(
            "A year in the states that the cycle ends in", self.sums.yearly_at_end, counted
        )
        return self._add("A year in the row's states", self.sums.yearly, counted) + ending

    def add_one_off(self, yearly: Expr, treated: Sequence[Mapping[int, Block]]) -> Expr:
        page, now = self.page, self.sums.now
        instant = tuple(part for part in now if part[0] == ARRIVING)
        starting = self._add(
            "As the cycle starts",
            tuple(part for part in now if part not in instant),
            self.reported & page.moving,
        )
        entry = self._add(
            "On entry",
            self.sums.on_entry,
            self.reported & (self.people.may_join if page.timeline.ages else page.row == 0),
            self.people.new_entrants,
        )
        return yearly + starting + self._add("On forced moves", instant, self.reported) + entry

    def write_moves(self) -> Expr:
        return self._add(
            "On events and moves in the cycle", self.sums.later, self.reported & self.page.moving
        )

    def _add(self, label: str, parts: CohortSum, where: Mask, people: Expr | None = None) -> Expr:
        if (total := self._table.total(parts)) == ZERO:
            return ZERO
        if self.page.timeline.ages:
            total = self.page.keep(
                self.section, f"{label}, per person", total, axes=self.page.frame, where=where
            )
        return self._sum(label, [[people or self.people.scale, total]], where)


class LifeTableSheets(ScenarioSheets):
    def build_strata(
        self, inputs: WorkbookInputs, base: ScenarioSheets | None, averages: Sequence[str]
    ) -> list[Stratum]:
        cohort, in_base = (
            plan_life_table(self.scenario),
            [s.page for s in base.strata] if base else [],
        )
        pages = [
            LifeTablePage(cohort, n, inputs, in_base)
            for n in range(len(self.scenario.timeline.combinations))
        ]
        longest = max(pages, key=lambda page: page.last)
        served = {
            number: longest.add_block(
                f"{PROCEDURE}: {procedure.name}", "Share of them served", {CYCLE}
            )
            for number, procedure in enumerate(self.scenario.procedures)
            if procedure.capacity
        }
        for page in pages:
            page.served |= {name_served(number): block for number, block in served.items()}
        everyone = [_People(LifeTableColumns(page, averages)) for page in pages]  # type: ignore[arg-type]
        if self.scenario.timeline.ages:
            admit_entrants(everyone)
        for number, block in served.items():
            demand = ((name_offered(number), ((cohort.dynamics.offers[number].demand,),)),)
            waiting = {
                people.page: people.count_all("Coming forward", demand, people.page.moving)
                for people in everyone
            }
            block.define(
                write_share_served(self.scenario.procedures[number], waiting),
                anywhere_along(longest.moving, AGE),
            ).define(ZERO)
        strata = []
        for people, standard in zip(everyone, self.list_standards(everyone, base), strict=True):
            people.trace.close()
            _describe_diseases(people.trace)
            outcomes: dict[str, OutcomeColumns] = {
                name: _Outcome(name, people) for name in self.scenario.outcomes
            }
            strata.append(
                Stratum(
                    people.page,
                    people.trace,
                    people,
                    outcomes,
                    prevalence.write_stratum_prevalence(people, standard),
                )
            )
        return strata


def _describe_diseases(trace: LifeTableColumns) -> None:
    """Each one's prevalence, and the part of its incidence in base that the scenario takes away."""
    page, described = trace.page, dict(trace.page.tensor.sums.described)
    for factor in page.scenario.risk_factors:
        value = page.translate(page.scope.formula(f"untreated_{factor.name}"))
        page.keep(RISKS, f"{factor.name} in each group, without interventions", value, always=True)
    for name in page.scenario.conditions:
        held, onset = (
            trace.row.expect(TREATED, described[name, key]).values.item()
            for key in ("held", "onset")
        )
        prevalent, at_risk, cases = (
            page.keep(section, f"{name}: {label}", formula, axes=page.grid, where=page.moving)
            for section, label, formula in (
                (DISEASE, "prevalence in each group", held),
                (IMPACT, "share at risk", trace.alive_by_group * (1 - held)),
                (IMPACT, "share at risk × their rate", trace.alive_by_group * onset),
            )
        )
        share, rate = (
            page.keep(
                section,
                f"{name}: {label}",
                choose(compare(whole, ">", 0), part / whole, 0),
                axes=page.frame,
                where=page.moving,
                always=True,
            )
            for section, label, part, whole in (
                (
                    DISEASE,
                    "prevalence",
                    page.sum_groups(trace.alive_by_group, prevalent),
                    trace.alive,
                ),
                (IMPACT, "incidence", page.sum_groups(cases), page.sum_groups(at_risk)),
            )
        )
        page.subjects |= dict.fromkeys([prevalent, share], name)
        if not page.base:
            page.averages[rate.label] = rate
        else:
            usual = page.add_shared(IMPACT, rate.label, f"{name}: incidence in base")
            fraction = choose(compare(usual, ">", 0), 1 - rate / usual, 0)
            page.keep(
                IMPACT,
                f"{name}: impact fraction",
                call("IFERROR", fraction, 0),
                axes=page.frame,
                where=page.moving,
                always=True,
            )

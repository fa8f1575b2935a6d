"""How many people the shares of a trace stand for: sizes, entrants, migrants and births."""

from collections.abc import Sequence

from cohort_xlsx.cells.expression import (
    AGE,
    ANYWHERE,
    CYCLE,
    ONE,
    TIME_IN_STATE_AXIS,
    ZERO,
    Block,
    Expr,
    Offset,
    anywhere_along,
    call,
    choose,
    span_block,
)
from cohort_xlsx.traces.trace import TraceColumns
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.operators import compare
from jaxsim.passes.tensor.warm_up import count_lead
from jaxsim.toolkit import Mask

POPULATION = "Population"
HEADS = "People in each state"


class PopulationColumns:
    """A share of 1 stands for `weight` people, of whom `new_entrants` are new in the row.

    A cohort's outcomes are per person, and a population's are totals: a share of 1 counts `scale`.
    """

    def __init__(self, trace: TraceColumns) -> None:
        self.trace, self.page = trace, trace.page
        page, self.population = trace.page, trace.scenario.population
        size = page.translate(self.population.size)
        self.scale: Expr = ONE
        self.new_entrants: Expr = ONE
        self.may_join = page.entering
        self.heads: Sequence[Block] = trace.shares
        if not page.timeline.ages:
            if (lead := count_lead(page.timeline)) and CYCLE in size.axes:  # after a warm-up
                size = Offset.fix_row(size, lead)
            self.weight = page.add_block(POPULATION, "People at the start", (), always=True).define(
                size
            )
            self.total_entrants = self._count_reported() or self.weight
            return
        self.entered = page.add_block(
            POPULATION, "People who enter", page.frame, page.entering, always=True
        )
        self.entered.define(size, page.row == 0)
        self.weight = page.add_block(
            POPULATION, "Size of the birth cohort", page.frame, always=True
        )
        self.weight.note = "The people for whom a share of 1 stands"
        self.scale, self.new_entrants = self.weight, self.entered
        added, immigrants = self._write_migration()
        self.weight.define(self.entered, page.row == 0).define(self.entered + added, page.entering)
        self.weight.define(page.read_previous(self.weight) + added)
        total_entrants = call("SUM", span_block(self.entered)) + immigrants
        self.total_entrants = self._count_reported() or page.keep(
            POPULATION, "People ever in the model", total_entrants, always=True
        )
        self.heads = [
            page.keep(HEADS, name, self.weight * share, always=state in trace.living)
            for state, (name, share) in enumerate(zip(trace.names, trace.shares, strict=True))
        ]

    def list_factors(self, state: int, value: Expr) -> list[Expr]:
        """The factors of a value summed over the people in a state, but not yet over ages."""
        if TIME_IN_STATE_AXIS in value.axes:
            return [self.scale, *self.trace.sum_over_time_in_state(self.trace.split[state], value)]
        return [self.heads[state], value]

    def count(self, share: Expr, value: Expr, where: Mask = ANYWHERE) -> Expr:
        """`share * value` in people, of all ages and times in state."""
        return self.page.sum_along(
            AGE, [self.weight, *self.trace.sum_over_time_in_state(share, value)], where
        )

    def write_births(self) -> Block:
        page, trace, fertility = self.page, self.trace, self.population.fertility
        assert fertility
        terms = []
        for state in trace.living:
            label = f"Fertility in {trace.names[state]}"
            rate = trace.value(POPULATION, label, fertility, page.moving, state)
            terms.append(page.sum_along(AGE, self.list_factors(state, rate), page.moving))
        births = page.add_up(terms) * page.cycle_years
        return page.keep(POPULATION, "Births", births, axes={CYCLE}, where=page.moving, always=True)

    def _count_reported(self) -> Block | None:
        """After a run-in: those who are alive as it ends, and those who come later."""
        page, alive, row = self.page, self.trace.alive, self.page.timeline.report_row
        if not row:
            return None
        where = (page.row == row) | ((page.row > row) & self.may_join)
        counted = page.add_block(POPULATION, "People who start to count", page.frame, where)
        counted.define(self.weight * alive, page.row == row).define(self.new_entrants * alive)
        return page.keep(
            POPULATION, "People who count", call("SUM", span_block(counted)), always=True
        )

    def _write_migration(self) -> tuple[Expr, Expr]:
        """What migrants, who take the mix of the living, add to the weight; and all who come."""
        page, migration = self.page, self.population.migration
        if migration is None:
            return ZERO, ZERO
        later = page.present & (page.row > 0)

        def grid(label: str, formula: Expr, note: str = "", where: Mask = later) -> Block:
            return page.keep(POPULATION, label, formula, note, axes=page.frame, where=where)

        net = grid(
            "Net migrants", page.translate(migration) * page.cycle_years, quote_source(migration)
        )
        per_share = choose(compare(net, "==", 0), 0, net / self.trace.alive)
        added = grid(
            "Migrants ÷ share alive", per_share, "What they add to the birth cohort's size"
        )
        self.may_join = page.present
        self.new_entrants = grid(
            "Size that is new", self.entered + call("MAX", added, 0), "", page.present
        )
        return added, call("SUM", span_block(grid("Immigrants", call("MAX", net, 0))))


def admit_entrants(strata: Sequence[PopulationColumns]) -> None:
    """Births in all strata are pooled, and shared out when people next enter."""
    first, scenario = strata[0].page, strata[0].page.scenario
    waiting: Expr = ZERO
    if scenario.population.fertility:
        births = first.add_up([people.write_births() for people in strata])
        block = first.add_block(
            POPULATION, "Births since the last entry, all strata", {CYCLE}, first.moving
        )
        block.define(births, anywhere_along(first.entering, AGE))
        waiting = first.read_previous(block.define(first.read_previous(block) + births))
    for people in strata:
        page, entrants = people.page, scenario.population.entrants
        share = ONE / len(strata)
        if formula := scenario.population.birth_share_formula:
            share = page.translate(formula)
        born = waiting * page.keep(POPULATION, "Share of births", share)
        born /= page.cycle_years if page.timeline.cycle_years > 1 and waiting != ZERO else ONE
        people.entered.define((page.translate(entrants) if entrants else ZERO) + born)

"""How many people the shares of a trace stand for: sizes, entrants, migrants and births."""

from collections.abc import Sequence

from cohort_xlsx.expression import (
    AGE,
    ANYWHERE,
    CYCLE,
    ONE,
    STAY,
    ZERO,
    Block,
    Expr,
    anywhere_along,
    call,
    choose,
    whole,
)
from cohort_xlsx.functions import compared
from cohort_xlsx.labels import source_of
from cohort_xlsx.trace import Trace
from jaxsim.arrays import Mask

POPULATION = "Population"
HEADS = "People in each state"


class People:
    """A share of 1 stands for `weight` people, of whom `joining` are new in the row.

    A cohort's outcomes are per person, and a population's are totals: a share of 1 counts `scale`.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.page = trace, trace.page
        page, self.population = trace.page, trace.scenario.population
        size = page.translated(self.population.size)
        self.scale: Expr = ONE
        self.joining: Expr = ONE
        self.may_join = page.entering
        self.heads: Sequence[Block] = trace.shares
        if not page.timeline.ages:
            self.weight = page.block(POPULATION, "People at the start", (), always=True).define(
                size
            )
            self.ever = self.weight
            return
        self.entered = page.block(
            POPULATION, "People who enter", page.frame, page.entering, always=True
        )
        self.entered.define(size, page.row == 0)
        self.weight = page.block(POPULATION, "Size of the birth cohort", page.frame, always=True)
        self.weight.note = "The people for whom a share of 1 stands"
        self.scale, self.joining = self.weight, self.entered
        added, immigrants = self._migration()
        self.weight.define(self.entered, page.row == 0).define(self.entered + added, page.entering)
        self.weight.define(page.previous(self.weight) + added)
        ever = call("SUM", whole(self.entered)) + immigrants
        self.ever = page.keep(POPULATION, "People ever in the model", ever, always=True)
        self.heads = [
            page.keep(HEADS, name, self.weight * share, always=state in trace.living)
            for state, (name, share) in enumerate(zip(trace.names, trace.shares, strict=True))
        ]

    def holding(self, state: int, value: Expr) -> list[Expr]:
        """The factors of a value summed over the people in a state, but not yet over ages."""
        if STAY in value.axes:
            return [self.scale, *self.trace.over_stays(self.trace.split[state], value)]
        return [self.heads[state], value]

    def counted(self, share: Expr, value: Expr, where: Mask = ANYWHERE) -> Expr:
        """`share * value` in people, of all ages and times in state."""
        return self.page.summed(AGE, [self.weight, *self.trace.over_stays(share, value)], where)

    def births(self) -> Block:
        page, trace, fertility = self.page, self.trace, self.population.fertility
        assert fertility
        terms = []
        for state in trace.living:
            label = f"Fertility in {trace.names[state]}"
            rate = trace.value(POPULATION, label, fertility, page.moving, state)
            terms.append(page.summed(AGE, self.holding(state, rate), page.moving))
        births = page.total(terms) * page.cycle_years
        return page.keep(POPULATION, "Births", births, axes={CYCLE}, where=page.moving, always=True)

    def _migration(self) -> tuple[Expr, Expr]:
        """What migrants, who take the mix of the living, add to the weight; and all who come."""
        page, migration = self.page, self.population.migration
        if migration is None:
            return ZERO, ZERO
        later = page.present & (page.row > 0)

        def grid(label: str, formula: Expr, note: str = "", where: Mask = later) -> Block:
            return page.keep(POPULATION, label, formula, note, axes=page.frame, where=where)

        net = grid(
            "Net migrants", page.translated(migration) * page.cycle_years, source_of(migration)
        )
        per_share = choose(compared(net, "==", 0), 0, net / self.trace.alive)
        added = grid(
            "Migrants ÷ share alive", per_share, "What they add to the birth cohort's size"
        )
        self.may_join = page.present
        self.joining = grid(
            "Size that is new", self.entered + call("MAX", added, 0), "", page.present
        )
        return added, call("SUM", whole(grid("Immigrants", call("MAX", net, 0))))


def admit_entrants(strata: Sequence[People]) -> None:
    """Births in all strata are pooled, and shared out when people next enter."""
    first, scenario = strata[0].page, strata[0].page.scenario
    waiting: Expr = ZERO
    if scenario.population.fertility:
        births = first.total([people.births() for people in strata])
        block = first.block(
            POPULATION, "Births since the last entry, all strata", {CYCLE}, first.moving
        )
        block.define(births, anywhere_along(first.entering, AGE))
        waiting = first.previous(block.define(first.previous(block) + births))
    for people in strata:
        page, entrants = people.page, scenario.population.entrants
        share = ONE / len(strata)
        if (source := scenario.spec.population.birth_share) is not None:
            share = page.translated(page.scope.formula(source, ""))
        born = waiting * page.keep(POPULATION, "Share of births", share)
        born /= page.cycle_years if page.timeline.cycle_years > 1 and waiting != ZERO else ONE
        people.entered.define((page.translated(entrants) if entrants else ZERO) + born)

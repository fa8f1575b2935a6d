"""What each cycle adds to each outcome, before and after discounting."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

from cohort_xlsx.expression import (
    AGE,
    ANYWHERE,
    CYCLE,
    ONE,
    STAY,
    UNDEFINED,
    ZERO,
    Block,
    Expr,
    call,
    choose,
    whole,
)
from cohort_xlsx.functions import compared
from cohort_xlsx.labels import source_of
from cohort_xlsx.page import CLOCKS, NEXT
from cohort_xlsx.people import People
from jaxsim.arrays import Mask
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Name

WEIGHTS, DISCOUNTING, OUTCOME = "Weights", "Discounting", "Outcome"


class Account:
    """One outcome on one page. `per_person` and `total` are undiscounted, then discounted.

    `treated` holds the share treated in each state, for each of the scenario's procedures.
    """

    def __init__(self, name: str, people: People, treated: Sequence[Mapping[int, Block]]) -> None:
        self.name, self.people, self.trace, self.page = name, people, people.trace, people.page
        page, self.section = people.page, f"{OUTCOME}: {name}"
        self.outcome = page.scenario.outcomes[name]
        weights = page.timeline.weights
        years = page.translated(weights) * page.cycle_years
        rule = f"count = '{page.timeline.count}'" if page.timeline.count else source_of(weights)
        self.years = page.keep(WEIGHTS, "Years that the row counts for", years, rule, axes={CYCLE})
        self.discount = self._discount_factor(self.outcome.discount, page.clocks["time"])
        # Ages can be summed first only if all are weighted and discounted alike.
        self.axes = self.years.axes | self.discount.axes
        now = self._in_states() + self._at_entry() + self._of_procedures(treated)
        moved = self._of_moves()
        plain = discounted = self._kept("Undiscounted", now + moved, always=True)
        if self.discount != ONE:
            later = self._kept("On moves, discounted", moved * self._next_discount(), page.moving)
            formula = (now * self.discount + later) if moved != ZERO else plain * self.discount
            discounted = self._kept("Discounted", formula, always=True)
        self.by_cycle = plain
        self.per_person, self.total = zip(
            self._summary("undiscounted", plain),
            self._summary("discounted", discounted),
            strict=True,
        )

    def _summary(self, way: str, by_cycle: Expr) -> tuple[Expr, Expr]:
        page, ever = self.page, self.people.ever
        summed = call("SUM", whole(by_cycle)) if isinstance(by_cycle, Block) else ZERO
        if not page.timeline.ages:
            per_person = page.keep(self.section, f"Per person, {way}", summed)
            return per_person, per_person * ever
        total = page.keep(self.section, f"Total, {way}", summed)
        return choose(compared(ever, ">", 0), total / ever, UNDEFINED), total

    def _kept(
        self, label: str, formula: Expr, where: Mask = ANYWHERE, *, always: bool = False
    ) -> Expr:
        if formula == ZERO:
            return ZERO
        return self.page.keep(
            self.section, label, formula, axes=self.axes, where=where, always=always
        )

    def _summed(self, label: str, products: Sequence[Sequence[Expr]], where: Mask) -> Expr:
        page = self.page
        terms = [
            reduce(mul, own) if AGE in self.axes else page.summed(AGE, own, where)
            for own in products
        ]
        return self._kept(label, page.total(terms), where)

    def _in_states(self) -> Expr:
        """A row with no weight needs no values, so a table may stop short of it."""
        page, trace = self.page, self.trace
        idle = {"start": page.last, "end": 0}.get(page.timeline.count or "", -1)
        counted = page.present & (page.row != idle)
        products = []
        for state, formula in self.outcome.state.items():
            label = f"A year in {trace.names[state]}"
            value = trace.value(self.section, label, formula, counted, state)
            products.append(self.people.holding(state, value))
        yearly = self._summed("A year in the row's states", products, counted)
        has_no_weight = ZERO if page.timeline.count else compared(self.years, "==", 0)
        return choose(has_no_weight, 0, self.years * yearly)

    def _at_entry(self) -> Expr:
        page, trace, people, formula = self.page, self.trace, self.people, self.outcome.start
        if formula is None:
            return ZERO
        scenario, terms = page.scenario, []
        is_new = scenario.population.migration is None
        states = [s for s in range(len(trace.names)) if s in scenario.start or s == scenario.rest]
        for state in states if is_new else trace.living:
            value = trace.translated(formula, state, new=is_new)
            if STAY in value.axes:
                label = f"On entry in {trace.names[state]}"
                value = trace.value(self.section, label, formula, people.may_join, state)
            terms.append(trace.expected(trace.split[state], value))
        is_alike = is_new and "state" not in formula.uses
        each = trace.translated(formula, states[0], new=True) if is_alike else page.total(terms)
        entry = page.keep(
            self.section,
            "On entry",
            people.joining * each,
            source_of(formula),
            axes=page.frame,
            where=people.may_join,
        )
        return (
            entry
            if entry.axes == self.axes
            else self._summed("On entry", [[entry]], people.may_join)
        )

    def _of_procedures(self, treated: Sequence[Mapping[int, Block]]) -> Expr:
        page, trace, products = self.page, self.trace, []
        for procedure, shares in zip(page.scenario.procedures, treated, strict=True):
            for state, share in shares.items() if self.name in procedure.values else ():
                label = f"One {procedure.name} ({trace.names[state]})"
                value = trace.value(
                    self.section, label, procedure.values[self.name], page.moving, state
                )
                products.append([self.people.scale, *trace.over_stays(share, value)])
        return self._summed("Of procedures", products, page.moving)

    def _of_moves(self) -> Expr:
        page, trace, products = self.page, self.trace, []
        for move, chance in trace.chances.items():
            if formula := self.outcome.move.get(move):
                value = trace.value(
                    self.section, f"One {chance.label}", formula, page.moving, *move
                )
                if page.inputs.extreme:  # a move that nobody makes may have no value
                    made = choose(compared(chance, "==", 0), 0, value)
                    value = page.keep(
                        self.section, f"{chance.label}, if made", made, where=page.moving
                    )
                products.append(
                    [self.people.scale, *trace.over_stays(trace.at_risk(move), chance, value)]
                )
        return self._summed("On moves out of the row", products, page.moving)

    def _discount_factor(self, formula: Formula, time: Expr, when: str = "") -> Expr:
        page, written = self.page, source_of(self.outcome.discount)
        if (rate := page.translated(formula)) == ZERO:
            return ONE
        rate = page.keep(DISCOUNTING, f"Discount rate{when}: {written}", rate)
        return page.keep(DISCOUNTING, f"Discount factor{when}: {written}", (ONE + rate) ** -time)

    def _next_discount(self) -> Expr:
        """Those who age out of a population make a last move, into an age that no column has."""
        page = self.page
        if AGE not in self.discount.axes:
            return page.following(self.discount)
        later = page.scope.rewritten(self.outcome.discount, {n: Name(NEXT + n) for n in CLOCKS})
        return self._discount_factor(later, page.following(page.clocks["time"]), " a cycle on")

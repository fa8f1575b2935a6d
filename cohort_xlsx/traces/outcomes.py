"""What each cycle adds to each outcome, before and after discounting."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

from cohort_xlsx.cells.expression import (
    AGE,
    ANYWHERE,
    CYCLE,
    ONE,
    TIME_IN_STATE_AXIS,
    UNDEFINED,
    ZERO,
    Block,
    Expr,
    call,
    choose,
    span_block,
)
from cohort_xlsx.traces.page import NEXT_CLOCKS
from cohort_xlsx.traces.people import PopulationColumns
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.operators import compare
from jaxsim.process.variables import TIME_IN_STATE
from jaxsim.toolkit import Mask
from jaxsim.toolkit.formulas import Call, Formula, Name

WEIGHTS, DISCOUNTING, OUTCOME = "Weights", "Discounting", "Outcome"


class OutcomeColumns:
    """One outcome on one page. `per_person` and `total` are undiscounted, then discounted.

    `treated` holds the share treated in each state, for each of the scenario's procedures.
    """

    def __init__(
        self, name: str, people: PopulationColumns, treated: Sequence[Mapping[int, Block]]
    ) -> None:
        self.name, self.people, self.trace, self.page = name, people, people.trace, people.page
        page, self.section = people.page, f"{OUTCOME}: {name}"
        self.outcome = page.scenario.outcomes[name]
        self.counting = counting = page.scenario.get_counting(self.outcome)
        years = page.translate(counting.weights) * page.cycle_years
        rule = f"count = '{counting.rule}'" if counting.rule else quote_source(counting.weights)
        self.years = page.keep(WEIGHTS, "Years that the row counts for", years, rule, axes={CYCLE})
        self.discount = self._write_discount_factor(self.outcome.discount, page.clocks["time"])
        # Ages can be summed first only if all are weighted and discounted alike.
        self.axes = self.years.axes | self.discount.axes
        now, moved = self.add_one_off(self._value_states(), treated), self.write_moves()
        plain = discounted = self._keep("Undiscounted", now + moved, always=True)
        if self.discount != ONE:
            later = self._keep(
                "On moves, discounted", moved * self._write_next_discount(), page.moving
            )
            formula = (now * self.discount + later) if moved != ZERO else plain * self.discount
            discounted = self._keep("Discounted", formula, always=True)
        self.by_cycle = plain
        self.per_person, self.total = zip(
            self._write_summary("undiscounted", plain),
            self._write_summary("discounted", discounted),
            strict=True,
        )

    def _write_summary(self, way: str, by_cycle: Expr) -> tuple[Expr, Expr]:
        page, total_entrants = self.page, self.people.total_entrants
        summed = call("SUM", span_block(by_cycle)) if isinstance(by_cycle, Block) else ZERO
        if page.timeline.report_row and not page.timeline.ages:
            summed *= self.people.weight
        elif not page.timeline.ages:
            per_person = page.keep(self.section, f"Per person, {way}", summed)
            return per_person, per_person * total_entrants
        total = page.keep(self.section, f"Total, {way}", summed)
        return choose(compare(total_entrants, ">", 0), total / total_entrants, UNDEFINED), total

    def _keep(
        self, label: str, formula: Expr, where: Mask = ANYWHERE, *, always: bool = False
    ) -> Expr:
        if formula == ZERO:
            return ZERO
        return self.page.keep(
            self.section, label, formula, axes=self.axes, where=where, always=always
        )

    def _sum(self, label: str, products: Sequence[Sequence[Expr]], where: Mask) -> Expr:
        page = self.page
        terms = [
            reduce(mul, product) if AGE in self.axes else page.sum_along(AGE, product, where)
            for product in products
        ]
        return self._keep(label, page.add_up(terms), where)

    def _value_states(self) -> Expr:
        """A row with no weight needs no values, so a table may stop short of it."""
        page = self.page
        idle = {"start": page.last, "life-table": page.last, "end": page.timeline.report_row}
        counted = page.present & (page.row != idle.get(self.counting.rule or "", -1))
        counted &= page.row >= page.timeline.report_row
        has_no_weight = ZERO if self.counting.rule else compare(self.years, "==", 0)
        return choose(has_no_weight, 0, self.years * self.write_yearly(counted))

    def add_one_off(self, yearly: Expr, treated: Sequence[Mapping[int, Block]]) -> Expr:
        now = yearly + self._value_entry() + self._value_procedures(treated)
        return now + (self._value_cycle_starts() + self._value_forced_moves())

    def write_yearly(self, counted: Mask) -> Expr:
        trace, products = self.trace, []
        for state, formula in self.outcome.state.items():
            label = f"A year in {trace.names[state]}"
            value = trace.value(self.section, label, formula, counted, state)
            products.append(self.people.list_factors(state, value))
        yearly = self._sum("A year in the row's states", products, counted)
        return yearly + self._value_cycle_ends(counted) if self.counting.is_life_table else yearly

    def _value_cycle_ends(self, counted: Mask) -> Expr:
        """The row's own values, for the states in which people end its cycle."""
        page, trace, products = self.page, self.trace, []
        a_cycle_on = {TIME_IN_STATE: Call("+", (Name(TIME_IN_STATE), Name("cycle_years")))}
        for state, formula in self.outcome.state.items():
            name, arrived = trace.names[state], page.add_up(trace.arrivals[state])
            value = trace.value(self.section, f"A year in {name}", formula, counted, state)
            if TIME_IN_STATE_AXIS in value.axes:
                later = page.scope.substitute(formula, a_cycle_on)
                later_value = trace.value(
                    self.section, f"A year in {name}, a cycle on", later, counted, state
                )
                stayed = trace.write_expected(trace.continuing[state], later_value)
                worth = stayed + arrived * trace.translate(formula, state, new=True)
            else:
                ending = trace.write_expected(trace.continuing[state]) + arrived
                worth = (
                    page.keep(
                        self.section,
                        f"{name} as the cycle ends",
                        ending,
                        axes=page.frame,
                        where=counted,
                    )
                    * value
                )
            products.append([self.people.scale, worth])
        return self._sum("A year in the states that the cycle ends in", products, counted)

    def _value_cycle_starts(self) -> Expr:
        page, trace, products = self.page, self.trace, []
        for state, formula in self.outcome.each_cycle.items():
            label = f"A cycle started in {trace.names[state]}"
            value = trace.value(self.section, label, formula, page.moving, state)
            products.append(self.people.list_factors(state, value))
        return self._sum("For starting the cycle", products, page.moving)

    def _value_forced_moves(self) -> Expr:
        page, trace, products = self.page, self.trace, []
        for move, flow in trace.instants.flows.items():
            if formula := self.outcome.move.get(move):
                value = trace.value(
                    self.section, f"One {flow.label}, forced", formula, page.present, *move
                )
                products.append([self.people.scale, *trace.sum_over_time_in_state(flow, value)])
        return self._sum("On forced moves", products, page.present)

    def _value_entry(self) -> Expr:
        page, trace, people, formula = self.page, self.trace, self.people, self.outcome.start
        if formula is None:
            return ZERO
        scenario, terms = page.scenario, []
        is_new = scenario.population.migration is None
        states = [s for s in range(len(trace.names)) if s in scenario.start or s == scenario.rest]
        states += [to for to in dict.fromkeys(to for _, to in scenario.forced) if to not in states]
        for state in states if is_new else trace.living:
            value = trace.translate(formula, state, new=is_new)
            if TIME_IN_STATE_AXIS in value.axes:
                label = f"On entry in {trace.names[state]}"
                value = trace.value(self.section, label, formula, people.may_join, state)
            terms.append(trace.write_expected(trace.offered[state], value))
        is_alike = is_new and "state" not in formula.uses
        each = trace.translate(formula, states[0], new=True) if is_alike else page.add_up(terms)
        entry = page.keep(
            self.section,
            "On entry",
            people.new_entrants * each,
            quote_source(formula),
            axes=page.frame,
            where=people.may_join,
        )
        return (
            entry if entry.axes == self.axes else self._sum("On entry", [[entry]], people.may_join)
        )

    def _value_procedures(self, treated: Sequence[Mapping[int, Block]]) -> Expr:
        page, trace, products = self.page, self.trace, []
        for procedure, shares in zip(page.scenario.procedures, treated, strict=True):
            for state, share in shares.items() if procedure.name in self.outcome.procedure else ():
                label = f"One {procedure.name} ({trace.names[state]})"
                value = trace.value(
                    self.section, label, self.outcome.procedure[procedure.name], page.moving, state
                )
                products.append([self.people.scale, *trace.sum_over_time_in_state(share, value)])
        return self._sum("Of procedures", products, page.moving)

    def write_moves(self) -> Expr:
        page, trace, products = self.page, self.trace, []
        for move, probability in trace.probabilities.items():
            if formula := self.outcome.move.get(move):
                value = trace.value(
                    self.section, f"One {probability.label}", formula, page.moving, *move
                )
                if page.inputs.overflow_safe:  # a move that nobody makes may have no value
                    made = choose(compare(probability, "==", 0), 0, value)
                    value = page.keep(
                        self.section, f"{probability.label}, if made", made, where=page.moving
                    )
                products.append(
                    [
                        self.people.scale,
                        *trace.sum_over_time_in_state(trace.get_at_risk(move), probability, value),
                    ]
                )
        return self._sum("On moves out of the row", products, page.moving)

    def _write_discount_factor(self, formula: Formula, time: Expr, when: str = "") -> Expr:
        page, written = self.page, quote_source(self.outcome.discount)
        if (rate := page.translate(formula)) == ZERO:
            return ONE
        rate = page.keep(DISCOUNTING, f"Discount rate{when}: {written}", rate)
        years = time - page.timeline.report_time
        return page.keep(DISCOUNTING, f"Discount factor{when}: {written}", (ONE + rate) ** -years)

    def _write_next_discount(self) -> Expr:
        """Those who age out of a population make a last move, into an age that no column has."""
        page = self.page
        if AGE not in self.discount.axes:
            return page.read_following(self.discount)
        later = page.scope.substitute(
            self.outcome.discount, {clock: Name(name) for name, clock in NEXT_CLOCKS.items()}
        )
        return self._write_discount_factor(
            later, page.read_following(page.clocks["time"]), " a cycle on"
        )

"""What lives are worth: each outcome's yearly values and one-off values, discounted exactly."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats, Mask
from jaxsim.engines.census import integrate_over_bins
from jaxsim.engines.event.accrual import integrate_term
from jaxsim.engines.event.episodes import Episodes
from jaxsim.engines.event.evaluation import DrawContext, EvaluationPoints
from jaxsim.engines.event.tables import TermTable
from jaxsim.engines.event.tabulation import count_cells, tabulate, tabulate_stepwise
from jaxsim.engines.event.terms import Hazard, Term, build_living_term, split_summands
from jaxsim.errors import ModelError
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Node
from jaxsim.location import key_path
from jaxsim.process.outcomes import Outcome
from jaxsim.process.variables import BIN_POSITIONS, STATE, RiskFactor

_MOST_TABULATED = 2**22  # cells, past which a value is worked out for each person


def tabulate_terms(
    context: DrawContext, terms: Iterable[Term], *, warm_up: bool = False, strict: bool = True
) -> Iterator[TermTable | Term]:
    """The table of each term that is not 0 throughout, or the term if it cannot have one."""
    for term in terms:
        if len(term.clocks) > 1 or count_cells(context, term, warm_up=warm_up) > _MOST_TABULATED:
            yield term
        else:
            table = tabulate(context, term, "value", warm_up=warm_up, strict=strict)
            if table.mean.any():
                yield table


def tabulate_risk_factor(context: DrawContext, factor: RiskFactor) -> list[TermTable]:
    """The factor's value, and the share of each bin that lies above each cut between groups."""
    process = context.process
    value = process.scope.formula(factor.name, key_path("risk_factors", factor.name))
    if (term := build_living_term(process, value)).clocks:
        raise ModelError(f"{term.location}: an intervention on it cannot read {term.clocks[0]}")
    first, *positions = (replace(context, position=position) for position in BIN_POSITIONS)
    table = tabulate_stepwise(first, term)
    values = itertools.chain(
        [table.mean], (tabulate_stepwise(other, term).mean for other in positions)
    )
    return [replace(table, mean=mean) for mean in integrate_over_bins(factor, values)]


class EventLog(NamedTuple):
    """Spells, and those of them that start or end in a certain way."""

    episodes: Episodes
    entering: Episodes
    moved: Episodes
    events: Mapping[str, Episodes]  # of each condition

    @classmethod
    def classify(cls, episodes: Episodes, hazards: Sequence[Hazard]) -> "EventLog":
        names = list(episodes.block.bits)
        of = [names.index(str(h.event.cause)) if h.event.is_onset else -1 for h in hazards]
        condition = np.array([*of, -1], np.int8).take(episodes["hazard"])
        return cls(
            episodes,
            episodes.select(episodes["is_first"]),
            episodes.select(episodes["state_after"] != episodes[STATE]),
            {name: episodes.select(condition == number) for number, name in enumerate(names)},
        )


class Rewards(NamedTuple):
    episodes: Episodes
    plain: Floats  # of each episode
    discounted: Floats
    by_period: Floats  # [cohort, period], undiscounted


class RewardEvaluator:
    """One outcome in one draw."""

    def __init__(self, context: DrawContext, outcome: Outcome, hazards: Sequence[Hazard]) -> None:
        self.context, self.outcome, process = context, outcome, context.process
        self.rates = self._evaluate_rates()
        self.yearly = list(tabulate_terms(context, split_summands(process, outcome.state)))
        states = len(process.states.names)
        moves: dict[Node, Mask] = defaultdict(lambda: np.zeros((states, states), bool))
        for move, formula in outcome.move.items():
            moves[formula.tree][move] = True
        formulas = {formula.tree: formula for formula in outcome.move.values()}
        self.moves = [(self._build_term(formulas[tree]), made) for tree, made in moves.items()]
        self.events = {name: self._build_term(formula) for name, formula in outcome.event.items()}
        self.deaths = [
            (self._build_term(formula), np.array([h.event.cause == name for h in hazards]))
            for name, formula in outcome.death.items()
        ]
        self.start = outcome.start and self._build_term(outcome.start)

    def check(self) -> None:
        """One-off values are worked out as they fall due. This finds a wrong one beforehand."""
        process = self.context.process
        moves = (Term(process, {s: value}, to=to) for (s, to), value in self.outcome.move.items())
        terms = (term for term in (*self.events.values(), *moves) if not term.clocks)
        list(tabulate_terms(self.context, terms))

    def evaluate(self, log: EventLog) -> Iterator[Rewards]:
        moved, entering = log.moved, log.entering
        yield from self._accrue(log.episodes)
        if not self.context.process.is_living[list(self.outcome.state)].all():
            yield from self._accrue(self._list_time_dead(moved))
        ended = [(term, log.events[name]) for name, term in self.events.items()]
        ended += [
            (t, moved.select(made[moved[STATE], moved["state_after"]])) for t, made in self.moves
        ]
        ended += [(t, moved.select(kills.take(moved["hazard"]))) for t, kills in self.deaths]
        for term, selected in ended:
            yield self._value_once(
                term,
                selected,
                selected.build_points(selected["end"], term.names, selected["state_after"]),
            )
        if self.start:
            yield self._value_once(
                self.start, entering, entering.build_points(entering["start"], self.start.names)
            )

    def _accrue(self, episodes: Episodes) -> Iterator[Rewards]:
        rates = sorted(set(self.rates[episodes.block.cohorts].tolist()) - {0.0})
        for source in self.yearly:
            selected, (plain, *others), by_period = integrate_term(
                self.context, source, episodes, [0.0, *rates]
            )
            discounted = plain
            for rate, sums in zip(rates, others, strict=True):
                has_rate = self.rates == rate
                discounted = (
                    sums
                    if has_rate.all()
                    else np.where(has_rate[selected.cohort], sums, discounted)
                )
            yield Rewards(selected, plain, discounted, by_period)

    def _list_time_dead(self, moved: Episodes) -> Episodes:
        process, ends = self.context.process, self.context.calendar.ends
        died = moved.select(~process.is_living[moved["state_after"]])
        starts = dict.fromkeys(["start", *process.clocks], died["end"])
        return died.with_columns(end=ends[died.cohort], state=died["state_after"], **starts)

    def _value_once(self, term: Term, episodes: Episodes, points: EvaluationPoints) -> Rewards:
        plain = self.context.evaluate_checked(term, points) if len(episodes) else np.zeros(0)
        return self._discount(episodes, points.time, plain)

    def _discount(self, episodes: Episodes, time: Floats, plain: Floats) -> Rewards:
        discounted = (
            plain * np.exp(-self.rates[episodes.cohort] * time) if self.rates.any() else plain
        )
        # One column more, for the start values of those who enter as the model ends.
        period = episodes.periods.find_cell(time) + (time >= episodes.periods.edges[-1])
        shape = episodes.block.width, len(episodes.periods) + 1
        sums = np.bincount(episodes.local * shape[1] + period, plain, shape[0] * shape[1])
        return Rewards(episodes, plain, discounted, sums.reshape(shape).astype(float))

    def _build_term(self, formula: Formula) -> Term:
        return build_living_term(self.context.process, formula)

    def _evaluate_rates(self) -> Floats:
        """[cohort]: the continuous rate that discounts as the yearly one does."""
        discount = self.outcome.discount
        yearly = evaluate_at_entry(self.context, discount, least=-np.inf)
        if ((yearly < -0.5) | (yearly > 1)).any():
            raise ModelError(
                f"{discount.location}: the event engine takes discount rates from -0.5 to 1"
            )
        return np.log1p(yearly)


def evaluate_at_entry(
    context: DrawContext, formula: Formula, chosen: Mask | None = None, least: float = 0.0
) -> Floats:
    """A formula as each chosen cohort enters, and 0 for the others."""
    enters = context.calendar.enters
    cohort = np.arange(len(enters)) if chosen is None else np.flatnonzero(chosen)
    values = np.zeros(len(enters))
    if len(cohort):
        term = build_living_term(context.process, formula)
        values[cohort] = context.evaluate_checked(
            term, EvaluationPoints(cohort, enters[cohort], {}), least
        )
    return values

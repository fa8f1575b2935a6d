"""What lives are worth: each outcome's yearly values and one-off values, discounted exactly."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Floats, Mask
from jaxsim.engines.event.accrual import accrued
from jaxsim.engines.event.reading import Moments, Setting
from jaxsim.engines.event.spells import Spells
from jaxsim.engines.event.tables import Table
from jaxsim.engines.event.tabulation import cells_of, stepwise, tabulate
from jaxsim.engines.event.terms import (
    STATE,
    Hazard,
    Term,
    clocks_of,
    is_living,
    of_living,
    summands,
)
from jaxsim.errors import ModelError
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Node
from jaxsim.model.health import RiskFactor
from jaxsim.model.scenario import Outcome

_PARTS_OF_A_BIN = 6  # in each of which a risk factor is taken to be straight
_MOST_TABULATED = 2**22  # cells, past which a value is worked out for each person


def sources(
    setting: Setting, terms: Iterable[Term], *, warm_up: bool = False, strict: bool = True
) -> Iterator[Table | Term]:
    """The table of each term that is not 0 throughout, or the term if it cannot have one."""
    for term in terms:
        if len(term.clocks) > 1 or cells_of(setting, term, warm_up=warm_up) > _MOST_TABULATED:
            yield term
        else:
            table = tabulate(setting, term, "value", warm_up=warm_up, strict=strict)
            if table.mean.any():
                yield table


def risk_tables(setting: Setting, factor: RiskFactor) -> list[Table]:
    """The factor's value, and the share of each bin that lies above each cut between groups."""
    scenario = setting.scenario
    term = of_living(scenario, scenario.scope.formula(factor.name, f"risk_factors.{factor.name}"))
    if term.clocks:
        raise ModelError(f"{term.place}: an intervention on it cannot read {term.clocks[0]}")
    # Not quite at the ends, which belong to groups that nobody may be in.
    positions = np.linspace(1e-7, 1 - 1e-7, _PARTS_OF_A_BIN + 1)
    tables = (stepwise(replace(setting, position=own), term) for own in positions)
    last = next(tables)
    sums = np.zeros((len(factor.groups), *last.mean.shape))
    for table in tables:
        low, high = np.minimum(last.mean, table.mean), np.maximum(last.mean, table.mean)
        sums[0] += (low + high) / 2
        for total, cut in zip(sums[1:], factor.bounds[1:], strict=False):
            total += np.clip((high + 1e-12 - cut) / (high + 1e-12 - low), 0, 1)
        last = table
    return [replace(last, mean=own / _PARTS_OF_A_BIN) for own in sums]


class Happenings(NamedTuple):
    """Spells, and those of them that start or end in a certain way."""

    spells: Spells
    entering: Spells
    moved: Spells
    events: Mapping[str, Spells]  # of each condition

    @classmethod
    def among(cls, spells: Spells, hazards: Sequence[Hazard]) -> "Happenings":
        names = list(spells.block.bits)
        of = [names.index(str(own.condition)) if own.is_event else -1 for own in hazards]
        condition = np.array([*of, -1], np.int8).take(spells["hazard"])
        return cls(
            spells,
            spells.where(spells["is_first"]),
            spells.where(spells["state_after"] != spells[STATE]),
            {name: spells.where(condition == number) for number, name in enumerate(names)},
        )


class Worth(NamedTuple):
    spells: Spells
    plain: Floats  # of each spell
    discounted: Floats
    by_period: Floats  # [cohort, period], undiscounted


class Valuer:
    """One outcome in one draw."""

    def __init__(self, setting: Setting, outcome: Outcome, hazards: Sequence[Hazard]) -> None:
        self.setting, self.outcome, scenario = setting, outcome, setting.scenario
        self.rates = self._rates()
        self.yearly = list(sources(setting, summands(scenario, outcome.state)))
        states = len(scenario.states.names)
        moves: dict[Node, Mask] = defaultdict(lambda: np.zeros((states, states), bool))
        for move, formula in outcome.move.items():
            moves[formula.tree][move] = True
        formulas = {formula.tree: formula for formula in outcome.move.values()}
        self.moves = [(self._term(formulas[tree]), made) for tree, made in moves.items()]
        self.events = {name: self._term(formula) for name, formula in outcome.event.items()}
        self.is_cause = np.array([own.condition == outcome.cause for own in hazards])
        self.start = outcome.start and self._term(outcome.start)

    def check(self) -> None:
        """One-off values are worked out as they fall due. This finds a wrong one beforehand."""
        scenario = self.setting.scenario
        moves = (Term(scenario, {s: own}, to=to) for (s, to), own in self.outcome.move.items())
        terms = (term for term in (*self.events.values(), *moves) if not term.clocks)
        list(sources(self.setting, terms))

    def over(self, found: Happenings) -> Iterator[Worth]:
        moved, entering = found.moved, found.entering
        yield from self._accruing(found.spells)
        if not is_living(self.setting.scenario)[list(self.outcome.state)].all():
            yield from self._accruing(self._time_dead(moved))
        ended = [(term, found.events[name]) for name, term in self.events.items()]
        ended += [
            (t, moved.where(made[moved[STATE], moved["state_after"]])) for t, made in self.moves
        ]
        for term, own in ended:
            yield self._once(term, own, own.moments(own["end"], term.names, own["state_after"]))
        if self.outcome.cause:
            own = moved.where(self.is_cause.take(moved["hazard"]))
            yield self._worth(own, own["end"], np.ones(len(own)))
        if self.start:
            yield self._once(
                self.start, entering, entering.moments(entering["start"], self.start.names)
            )

    def _accruing(self, spells: Spells) -> Iterator[Worth]:
        rates = sorted(set(self.rates[spells.block.cohorts].tolist()) - {0.0})
        for source in self.yearly:
            own, (plain, *others), by_period = accrued(self.setting, source, spells, [0.0, *rates])
            discounted = plain
            for rate, sums in zip(rates, others, strict=True):
                is_own = self.rates == rate
                discounted = (
                    sums if is_own.all() else np.where(is_own[own.cohort], sums, discounted)
                )
            yield Worth(own, plain, discounted, by_period)

    def _time_dead(self, moved: Spells) -> Spells:
        scenario, ends = self.setting.scenario, self.setting.calendar.ends
        died = moved.where(~is_living(scenario)[moved["state_after"]])
        starts = dict.fromkeys(["start", *clocks_of(scenario)], died["end"])
        return died.changed(end=ends[died.cohort], state=died["state_after"], **starts)

    def _once(self, term: Term, spells: Spells, moments: Moments) -> Worth:
        plain = self.setting.checked(term, moments) if len(spells) else np.zeros(0)
        return self._worth(spells, moments.time, plain)

    def _worth(self, spells: Spells, time: Floats, plain: Floats) -> Worth:
        discounted = (
            plain * np.exp(-self.rates[spells.cohort] * time) if self.rates.any() else plain
        )
        # One column more, for the start values of those who enter as the model ends.
        period = spells.periods.cell(time) + (time >= spells.periods.edges[-1])
        shape = spells.block.width, len(spells.periods) + 1
        sums = np.bincount(spells.local * shape[1] + period, plain, shape[0] * shape[1])
        return Worth(spells, plain, discounted, sums.reshape(shape).astype(float))

    def _term(self, formula: Formula) -> Term:
        return of_living(self.setting.scenario, formula)

    def _rates(self) -> Floats:
        """[cohort]: the continuous rate that discounts as the yearly one does."""
        discount = self.outcome.discount
        yearly = by_cohort(self.setting, discount, least=-np.inf)
        if ((yearly < -0.5) | (yearly > 1)).any():
            raise ModelError(
                f"{discount.place}: the event engine takes discount rates from -0.5 to 1"
            )
        return np.log1p(yearly)


def by_cohort(
    setting: Setting, formula: Formula, chosen: Mask | None = None, least: float = 0.0
) -> Floats:
    """A formula as each chosen cohort enters, and 0 for the others."""
    enters = setting.calendar.enters
    cohort = np.arange(len(enters)) if chosen is None else np.flatnonzero(chosen)
    values = np.zeros(len(enters))
    if len(cohort):
        term = of_living(setting.scenario, formula)
        values[cohort] = setting.checked(term, Moments(cohort, enters[cohort], {}), least)
    return values

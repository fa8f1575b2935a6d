"""Evaluates formulas at moments in continuous time, on NumPy, for one draw."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.event.calendar import INSTANT, Calendar
from jaxsim.engines.event.frame import Frame
from jaxsim.engines.event.terms import STATE, Term, of_living
from jaxsim.errors import ModelError, located
from jaxsim.formula.builder import Value, Whole, fixed
from jaxsim.formula.compiler import EVERYWHERE, Compiler, Place
from jaxsim.formula.explain import why_undefined
from jaxsim.formula.functions import AT_CYCLE_START, CURVES, EXACT, PER_CYCLE
from jaxsim.formula.recursion import recursive
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Choice, Lookup, Name, Node, Number
from jaxsim.model.health import UNTREATED, RiskFactor
from jaxsim.model.scenario import Scenario

_STEPS = ("floor", "<", "<=", ">", ">=")
_NOT_IN_BASE = "base has nobody of this age, stratum and date"


class Moments(NamedTuple):
    """People at moments, as arrays that broadcast together. `personal` holds traits and clocks."""

    cohort: Integers
    time: Floats
    personal: Mapping[str, Array]
    period: Integers | None = None  # where it is known, and has fewer axes than `time`

    def at(self, shape: tuple[int, ...], index: tuple[int, ...]) -> "Moments":
        def one(values: Array) -> Array:
            return np.broadcast_to(values, shape)[index].reshape(1, 1, 1)

        return Moments(
            one(self.cohort), one(self.time), {n: one(v) for n, v in self.personal.items()}
        )


@dataclass(frozen=True, eq=False)
class Averages:
    """What `base` is like in each cohort and period. Without `ranks`, nobody has died yet."""

    values: Mapping[str, Floats] = field(default_factory=dict)  # [cohort, period]
    ranks: Mapping[str, Floats] = field(default_factory=dict)  # [cohort, period, edge of a bin]


@dataclass(frozen=True, eq=False)
class Setting:
    """A scenario with the values of its inputs, each [rows, 1]. `position` lies within a bin."""

    frame: Frame
    inputs: Mapping[str, Floats]
    averages: Averages
    position: float = 0.5
    _risks: dict[str, Floats | None] = field(default_factory=dict, init=False)

    @property
    def scenario(self) -> Scenario:
        return self.frame.scenario

    @property
    def calendar(self) -> Calendar:
        return self.frame.calendar

    def values(self, formula: Formula, names: Collection[str], moments: Moments) -> Floats:
        with located(formula.place):
            return np.asarray(Reading(self, names, moments).evaluate(formula.tree))

    def risk(self, name: str, factor: RiskFactor) -> Floats | None:
        """[cohort, period, bin] of a risk factor that reads no other trait. Many terms share it."""
        if name not in self._risks:
            formula, values = self.scenario.scope.definition(name), None
            term, calendar = of_living(self.scenario, formula), self.calendar
            if term.traits.keys() == {factor.bin} and not term.clocks:
                values = np.empty((len(calendar.ends), len(calendar.periods), factor.bins))
                cohorts, period, bins = np.indices(values.shape, sparse=True)
                for cohort in np.array_split(cohorts, min(len(values), 1 + values.size // 2**16)):
                    time = calendar.periods.middles[period]
                    reading = Reading(
                        self, term.names, Moments(cohort, time, {factor.bin: bins}, period)
                    )
                    reading.held = {}
                    values[cohort.ravel()] = np.asarray(reading.evaluate(formula.tree))
            self._risks[name] = values
        return self._risks[name]

    def checked(self, term: Term, moments: Moments, least: float = -np.inf) -> Floats:
        """A term of one formula at moments that are laid along one axis."""
        [(formula, _)] = term.shared
        values = self.values(formula, term.names, moments)
        values = np.broadcast_to(values, (1, 1, len(moments.cohort)))
        self.refuse(formula, term.names, moments, values, ~np.isfinite(values) | (values < least))
        return values[0, 0]

    def refuse(
        self,
        formula: Formula,
        names: Collection[str],
        moments: Moments,
        values: Floats,
        wrong: Mask,
        cause: str = "the value is {:.6g}, below 0",
    ) -> None:
        """Raises `ModelError` at the earliest wrong value, if there is one."""
        if not wrong.any():
            return
        index = np.unravel_index(np.where(wrong, moments.time, np.inf).argmin(), wrong.shape)
        value = float(np.broadcast_to(values, wrong.shape)[index])
        one = moments.at(wrong.shape, tuple(map(int, index)))
        if not np.isfinite(value):
            # Over a whole cycle, since the search looks at a curve apart from its rate().
            reading = Reading(self, names, one, self.scenario.timeline.cycle_years)
            cause = why_undefined(reading, formula.tree).replace("{", "{{").replace("}", "}}")
        raise ModelError(f"{formula.place}, {self._where(names, one)}: {cause.format(value)}")

    def _where(self, names: Collection[str], one: Moments) -> str:
        scenario, timeline = self.scenario, self.scenario.timeline
        cohort, time = int(one.cohort.item()), one.time.item()
        where = [f"age {round(timeline.start_age[cohort] + time, 4):.6g}"]
        if timeline.start_year is not None and not {"year", "time"}.isdisjoint(names):
            where.append(f"year {round(timeline.start_year + time, 4):.6g}")
        where += map("{} = {}".format, timeline.strata, timeline.levels[cohort])
        levels = {trait.name: trait.levels for trait in scenario.health.attributes}
        for name, values in one.personal.items():
            if name in names and name[0] != "_" and name not in (STATE, "to"):
                own = levels.get(name)
                where.append(f"{name} = {own[values.item()] if own else round(values.item(), 4)}")
        state = one.personal.get(STATE)
        subject = "" if state is None else f"in state {scenario.states.names[state.item()]} "
        return f"{subject}at {', '.join(where)}"


class Reading(Place):
    """A value that is the same along the first axis loses that axis, which saves most of the work
    where a formula moves in steps."""

    def __init__(
        self, setting: Setting, names: Collection[str], moments: Moments, step: float | None = None
    ) -> None:
        scenario = setting.scenario
        super().__init__(Compiler(scenario.scope), {})
        self.setting, self.names, self.moments, self.step = setting, names, moments, step
        self.variables = {n: fixed(v.item()) for n, v in setting.inputs.items() if "." not in n}
        for name in names:
            values = self._variable(name)
            self.variables[name] = values.reshape(1, 1, -1) if values.ndim < 3 else values
        self.variables |= {} if step is None else {"cycle_years": fixed(step)}
        factors = scenario.health.factors
        self.undefined = dict.fromkeys(
            [*self.scope.averages, *(own.percentile for own in factors)], _NOT_IN_BASE
        )
        self._shrinking: dict[Node, bool] = {}
        self.held = {name: own for own in factors for name in (own.name, UNTREATED + own.name)}

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        return super().evaluate(node)  # everywhere, so that all branches share what they can

    @cached_property
    def _period(self) -> Integers:
        period = self.moments.period
        return self.setting.calendar.periods.cell(self.moments.time) if period is None else period

    @cached_property
    def _midway(self) -> "Reading":
        """Where a risk factor is read, which changes only between periods."""
        middle = self.setting.calendar.periods.middles[self._period]
        moments = self.moments._replace(time=middle, period=self._period)
        reading = Reading(self.setting, self.names, moments)
        reading.held = {}
        return reading

    @cached_property
    def _at_cycle_start(self) -> "Reading":
        """With each clock put back to its last whole cycle."""
        timeline, moments = self.setting.scenario.timeline, self.moments

        def put_back(years: Floats) -> Floats:
            return timeline.years(np.floor((years + INSTANT) / timeline.cycle_years))

        clocks = {n: put_back(v) for n, v in moments.personal.items() if n in self.scope.clocks}
        personal = {**moments.personal, **clocks}
        moments = Moments(moments.cohort, put_back(moments.time), personal, self._period)
        return Reading(self.setting, self.names, moments, self.step)

    def _variable(self, name: str) -> Floats:
        setting, (cohort, time, personal, _) = self.setting, self.moments
        scenario, timeline = setting.scenario, setting.scenario.timeline
        if levels := scenario.scope.variables.get(name):
            position = personal[name] if name in personal else setting.frame.levels[name][cohort]
            return self.compiler.codes(list(levels))[position]
        if name in personal:
            return np.asarray(personal[name], float)
        match name:
            case "time":
                return time
            case "age":
                return np.asarray(time + timeline.start_age[cohort])
            case "year":
                return time + (timeline.start_year or 0.0)
            case "cycle":
                return np.floor((time + INSTANT) / timeline.cycle_years)
            case "_first_cycle" | "_last_cycle":
                return timeline.clock()[name][0, cohort]
        factor = next((own for own in scenario.health.factors if own.percentile == name), None)
        if factor and factor.name not in setting.averages.ranks:
            return np.asarray((personal[factor.bin] + setting.position) / factor.bins)
        theirs, period = (own[cohort, self._period] for own in setting.frame.in_base)
        if factor:
            ranks, own = setting.averages.ranks[factor.name], personal[factor.bin]
            lower, upper = ranks[theirs, period, own], ranks[theirs, period, own + 1]
            values = lower + setting.position * (upper - lower)
        else:
            values = setting.averages.values[name][theirs, period]
        return np.where(theirs < 0, np.nan, values)

    def _evaluate(self, node: Node, needed: Mask) -> Value:
        match node:
            case Name(name) if name in self.held and self.setting.averages.ranks:
                factor, moments = self.held[name], self.moments
                if (known := self.setting.risk(name, factor)) is None:
                    return self._midway.evaluate(node)
                values = known[moments.cohort, self._period, moments.personal[factor.bin]]
                return values.reshape(1, 1, -1) if values.ndim < 3 else values
            case Call("rate", (chance, Name("cycle_years"))) if self._shrinks(chance):
                if self.step is None:  # the hazard is the limit as the cycle shortens
                    return Reading(self.setting, self.names, self.moments, INSTANT).evaluate(node)
            case Call(function, (operand,)) if function == AT_CYCLE_START:
                return self._at_cycle_start.evaluate(operand)
            case Call(curve, _) if curve in CURVES and self.step is None:
                raise ModelError(
                    f"{curve}() is a probability per cycle, and the event engine has no cycles. "
                    f"Write its hazard as rate({curve}(...), cycle_years)"
                )
        values = np.asarray(super()._evaluate(node, needed))
        is_test = isinstance(node, Call) and EXACT.get(node.function, node.function) in _STEPS
        is_step = is_test or isinstance(node, Lookup)
        return values[:1] if is_step and (values[1:] == values[:1]).all() else values

    def _lookup(self, lookup: Lookup, needed: Mask) -> Value:
        if (drawn := self.setting.inputs.get(f"{lookup.table}.{lookup.column}")) is None:
            return super()._lookup(lookup, needed)
        return self.builder.apply("take", [Whole(drawn[:, 0]), self.row_of(lookup)], needed)

    @recursive
    def _shrinks(self, node: Node) -> bool:
        """Whether a probability goes to 0 with the length of a cycle."""
        if node not in self._shrinking:
            self._shrinking[node] = self._parts_shrink(node)
        return self._shrinking[node]

    def _parts_shrink(self, node: Node) -> bool:
        match node:
            case Name(name) if name in self.scope.definitions:
                return self._shrinks(self.scope.definition(name).tree)
            case Choice(_, branches, default):
                return all(map(self._shrinks, (*branches, default or Number(0.0))))
            case Call("+", parts):
                return all(map(self._shrinks, parts))
            case Call("*", parts):
                return any(map(self._shrinks, parts))
            case Call(function, parts):
                return function in PER_CYCLE or (function == "/" and self._shrinks(parts[0]))
        return isinstance(node, Number) and node.value == 0

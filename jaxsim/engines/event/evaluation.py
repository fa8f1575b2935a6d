"""Evaluates formulas at moments in continuous time, on NumPy, for one draw."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxsim.arrays import Array, Floats, Integers, Mask
from jaxsim.engines.event.scenario_timeline import ScenarioTimeline
from jaxsim.engines.event.terms import Term, build_living_term
from jaxsim.errors import ModelError, locate_errors
from jaxsim.formula.builder import TableOperand, Value, fill_grid
from jaxsim.formula.compiler import EVERYWHERE, Compiler, EvaluationContext
from jaxsim.formula.curves import CURVES
from jaxsim.formula.explain import explain_undefined
from jaxsim.formula.operations import AT_CYCLE_START, EXACT
from jaxsim.formula.references import ColumnReference
from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Lookup, Name, Node
from jaxsim.formula.walking import build_shrinking_test
from jaxsim.process.calendar import INSTANT, Calendar
from jaxsim.process.process import Process
from jaxsim.process.variables import STATE, RiskFactor

_STEPS = ("floor", "<", "<=", ">", ">=")
_NOT_IN_BASE = "base has nobody of this age, stratum and date"


class EvaluationPoints(NamedTuple):
    """People at moments, as arrays that broadcast together. `personal` holds traits and clocks."""

    cohort: Integers
    time: Floats
    personal: Mapping[str, Array]
    period: Integers | None = None  # where it is known, and has fewer axes than `time`

    def pick(self, shape: tuple[int, ...], index: tuple[int, ...]) -> "EvaluationPoints":
        def one(values: Array) -> Array:
            return np.broadcast_to(values, shape)[index].reshape(1, 1, 1)

        return EvaluationPoints(
            one(self.cohort), one(self.time), {n: one(v) for n, v in self.personal.items()}
        )


@dataclass(frozen=True, eq=False)
class Averages:
    """What `base` is like in each cohort and period. Without `ranks`, nobody has died yet."""

    values: Mapping[str, Floats] = field(default_factory=dict)  # [cohort, period]
    ranks: Mapping[str, Floats] = field(default_factory=dict)  # [cohort, period, edge of a bin]


@dataclass(frozen=True, eq=False)
class DrawContext:
    """A scenario with the values of its inputs, each [rows, 1]. `position` lies within a bin."""

    scenario_timeline: ScenarioTimeline
    inputs: Mapping[str, Floats]
    averages: Averages
    position: float = 0.5
    _risks: dict[str, Floats | None] = field(default_factory=dict, init=False)

    @property
    def process(self) -> Process:
        return self.scenario_timeline.process

    @property
    def calendar(self) -> Calendar:
        return self.scenario_timeline.calendar

    def evaluate(
        self, formula: Formula, names: Collection[str], points: EvaluationPoints
    ) -> Floats:
        with locate_errors(formula.location):
            return np.asarray(ContinuousTimeEvaluator(self, names, points).evaluate(formula.tree))

    def evaluate_risk_factor(self, name: str, factor: RiskFactor) -> Floats | None:
        """[cohort, period, bin] of a risk factor that reads no other trait. Many terms share it."""
        if name not in self._risks:
            formula, values = self.process.scope.definition(name), None
            term, calendar = build_living_term(self.process, formula), self.calendar
            if term.traits.keys() == {factor.bin} and not term.clocks:
                values = np.empty((len(calendar.ends), len(calendar.periods), factor.bins))
                cohorts, period, bins = np.indices(values.shape, sparse=True)
                for cohort in np.array_split(cohorts, min(len(values), 1 + values.size // 2**16)):
                    time = calendar.periods.middles[period]
                    reading = ContinuousTimeEvaluator(
                        self, term.names, EvaluationPoints(cohort, time, {factor.bin: bins}, period)
                    )
                    reading.held = {}
                    values[cohort.ravel()] = np.asarray(reading.evaluate(formula.tree))
            self._risks[name] = values
        return self._risks[name]

    def evaluate_checked(
        self, term: Term, points: EvaluationPoints, least: float = -np.inf
    ) -> Floats:
        """A term of one formula at moments that are laid along one axis."""
        [(formula, _)] = term.shared
        values = self.evaluate(formula, term.names, points)
        values = np.broadcast_to(values, (1, 1, len(points.cohort)))
        self.refuse(formula, term.names, points, values, ~np.isfinite(values) | (values < least))
        return values[0, 0]

    def refuse(
        self,
        formula: Formula,
        names: Collection[str],
        points: EvaluationPoints,
        values: Floats,
        wrong: Mask,
        cause: str = "the value is {:.6g}, below 0",
    ) -> None:
        """Raises `ModelError` at the earliest wrong value, if there is one."""
        if not wrong.any():
            return
        index = np.unravel_index(np.where(wrong, points.time, np.inf).argmin(), wrong.shape)
        value = float(np.broadcast_to(values, wrong.shape)[index])
        one = points.pick(wrong.shape, tuple(map(int, index)))
        if not np.isfinite(value):
            # Over a whole cycle, since the search looks at a curve apart from its rate().
            reading = ContinuousTimeEvaluator(self, names, one, self.process.timeline.cycle_years)
            cause = explain_undefined(reading, formula.tree).replace("{", "{{").replace("}", "}}")
        raise ModelError(
            f"{formula.location}, {self._describe_point(names, one)}: {cause.format(value)}"
        )

    def _describe_point(self, names: Collection[str], one: EvaluationPoints) -> str:
        process, timeline = self.process, self.process.timeline
        cohort, time = int(one.cohort.item()), one.time.item()
        where = [f"age {round(timeline.start_age[cohort] + time, 4):.6g}"]
        if timeline.start_year is not None and not {"year", "time"}.isdisjoint(names):
            where.append(f"year {round(timeline.start_year + time, 4):.6g}")
        where += map("{} = {}".format, timeline.strata, timeline.levels[cohort])
        levels = {trait.name: trait.levels for trait in process.attributes}
        for name, values in one.personal.items():
            if name in names and name in process.scope.public and name not in (STATE, "to"):
                labels = levels.get(name)
                where.append(
                    f"{name} = {labels[values.item()] if labels else round(values.item(), 4)}"
                )
        state = one.personal.get(STATE)
        subject = "" if state is None else f"in state {process.states.names[state.item()]} "
        return f"{subject}at {', '.join(where)}"


class ContinuousTimeEvaluator(EvaluationContext):
    """A value that is the same along the first axis loses that axis, which saves most of the work
    where a formula moves in steps."""

    def __init__(
        self,
        context: DrawContext,
        names: Collection[str],
        points: EvaluationPoints,
        step: float | None = None,
    ) -> None:
        process = context.process
        super().__init__(Compiler(process.scope), {})
        self.context, self.names, self.points, self.step = context, names, points, step
        self.variables = {
            n: fill_grid(v.item())
            for n, v in context.inputs.items()
            if not isinstance(n, ColumnReference)
        }
        for name in names:
            values = self._read_variable(name)
            self.variables[name] = values.reshape(1, 1, -1) if values.ndim < 3 else values
        self.variables |= {} if step is None else {"cycle_years": fill_grid(step)}
        factors = process.risk_factors
        self.undefined = dict.fromkeys(
            [*self.scope.averages, *(factor.percentile for factor in factors)], _NOT_IN_BASE
        )
        self._shrinks = build_shrinking_test(self.scope)
        self.held = {name: factor for factor in factors for name in (factor.name, factor.untreated)}

    def evaluate(self, node: Node, needed: Mask = EVERYWHERE) -> Value:
        return super().evaluate(node)  # everywhere, so that all branches share what they can

    @cached_property
    def _period(self) -> Integers:
        period = self.points.period
        return (
            self.context.calendar.periods.find_cell(self.points.time) if period is None else period
        )

    @cached_property
    def _midway(self) -> "ContinuousTimeEvaluator":
        """Where a risk factor is read, which changes only between periods."""
        middle = self.context.calendar.periods.middles[self._period]
        points = self.points._replace(time=middle, period=self._period)
        reading = ContinuousTimeEvaluator(self.context, self.names, points)
        reading.held = {}
        return reading

    @cached_property
    def _at_cycle_start(self) -> "ContinuousTimeEvaluator":
        """With each clock put back to its last whole cycle."""
        timeline, points = self.context.process.timeline, self.points

        def put_back(years: Floats) -> Floats:
            return timeline.convert_to_years(np.floor((years + INSTANT) / timeline.cycle_years))

        clocks = {n: put_back(v) for n, v in points.personal.items() if n in self.scope.clocks}
        personal = {**points.personal, **clocks}
        points = EvaluationPoints(points.cohort, put_back(points.time), personal, self._period)
        return ContinuousTimeEvaluator(self.context, self.names, points, self.step)

    def _read_variable(self, name: str) -> Floats:
        context, (cohort, time, personal, _) = self.context, self.points
        process, timeline = context.process, context.process.timeline
        if levels := process.scope.variables.get(name):
            position = (
                personal[name]
                if name in personal
                else context.scenario_timeline.levels[name][cohort]
            )
            return self.compiler.encode(list(levels))[position]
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
                return timeline.list_clocks()[name][0, cohort]
        factors = (f for f in process.risk_factors if name in (f.percentile, f.half_width))
        factor = next(factors, None)
        if factor and factor.name not in context.averages.ranks:
            middle = personal[factor.bin] + context.position
            return np.asarray((middle if name == factor.percentile else 0.5) / factor.bins)
        theirs, period = (
            index[cohort, self._period] for index in context.scenario_timeline.in_base
        )
        if factor:
            ranks, bins = context.averages.ranks[factor.name], personal[factor.bin]
            lower, upper = ranks[theirs, period, bins], ranks[theirs, period, bins + 1]
            is_width = name == factor.half_width
            values = (upper - lower) / 2 if is_width else lower + context.position * (upper - lower)
        else:
            values = context.averages.values[name][theirs, period]
        return np.where(theirs < 0, np.nan, values)

    def _evaluate(self, node: Node, needed: Mask) -> Value:
        match node:
            case Name(name) if name in self.held and self.context.averages.ranks:
                factor, points = self.held[name], self.points
                if (known := self.context.evaluate_risk_factor(name, factor)) is None:
                    return self._midway.evaluate(node)
                values = known[points.cohort, self._period, points.personal[factor.bin]]
                return values.reshape(1, 1, -1) if values.ndim < 3 else values
            case Call("rate", (chance, Name("cycle_years"))) if self._shrinks(chance):
                if self.step is None:  # the hazard is the limit as the cycle shortens
                    return ContinuousTimeEvaluator(
                        self.context, self.names, self.points, INSTANT
                    ).evaluate(node)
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
        if (drawn := self.context.inputs.get(lookup.reference)) is None:
            return super()._lookup(lookup, needed)
        return self.builder.apply(
            "take", [TableOperand(drawn[:, 0]), self.find_row(lookup)], needed
        )

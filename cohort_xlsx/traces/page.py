"""One scenario in one stratum: who stands where, its clocks, and the blocks that are laid out."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from operator import mul

import numpy as np

from cohort_xlsx.cells.expression import (
    AGE,
    ANYWHERE,
    CYCLE,
    ONE,
    TIME_IN_STATE_AXIS,
    UNDEFINED,
    ZERO,
    Block,
    Cells,
    Expr,
    Literal,
    Offset,
    Span,
    anywhere_along,
    call,
    choose,
)
from cohort_xlsx.sheets.inputs import WorkbookInputs
from cohort_xlsx.translate.labels import quote_source
from cohort_xlsx.translate.operators import compare
from cohort_xlsx.translate.translation import NAMED, WORKINGS, Translator
from jaxsim.process.timeline import ALL
from jaxsim.process.variables import TIME_IN_STATE
from jaxsim.toolkit import Integers, Mask
from jaxsim.toolkit.formulas import Formula, Number
from jaxsim.toolkit.models import Scenario

TIME = "Time"
CLOCKS = ("cycle", "time", "age", "year")
NEXT_CLOCKS = {f"{clock} a cycle on": clock for clock in CLOCKS}  # names that no model can have


def is_timed(scenario: Scenario) -> bool:
    averaged = scenario.scope.averages.values() if scenario.base is None else ()
    return TIME_IN_STATE in scenario.uses.union(*(formula.uses for formula in averaged))


class TraceSheet(Translator):
    """Masks are [cycle, age, cycles in state]. A cohort has one age a cycle, so that axis is 1.

    Without a `stratum`, the page is for all strata together, and only its clocks are of use.
    """

    def __init__(
        self,
        scenario: Scenario,
        stratum: int | None,
        inputs: WorkbookInputs,
        base: Sequence["TraceSheet"] = (),
    ) -> None:
        super().__init__(scenario, inputs)
        self.timeline = timeline = scenario.timeline
        self.base, self.stratum = base, stratum
        levels = [ALL] * len(timeline.strata) if stratum is None else timeline.combinations[stratum]
        self.levels = dict(zip(timeline.strata, levels, strict=True))
        self.frame = frozenset({CYCLE, AGE} if timeline.ages else {CYCLE})
        self.cohort = self._number_cohorts(stratum or 0)
        self.row = timeline.cycle[..., None]
        self.stays = np.arange(self.count_across())[None, None]
        self.last = int(timeline.last_cycle[self.cohort.max()])
        self.present = self.cohort >= 0
        self.entering = self.present & (self.row == timeline.first_row[self.cohort])
        self.moving = self.present & (self.row < self.last)
        self.reached = self.present & (self.stays <= self.row - timeline.first_row[self.cohort])
        self._older = np.diff(
            np.floor(timeline.convert_to_years(np.arange(timeline.rows))), prepend=0
        )
        self.blocks: list[Block] = []
        self.averages: dict[str, Block] = {}
        self._kept: dict[tuple[object, ...], Block] = {}
        self._has_age = timeline.settings.start_age is not None
        self.cycle_years = self._keep_setting(
            "Years in a cycle", scenario.scope.definition("cycle_years")
        )
        self.clocks = self._add_clocks()

    @property
    def title(self) -> str:
        return ", ".join([self.scenario.name, *self.levels.values()])

    @property
    def date(self) -> Block:
        """The clock that a reader knows a row by."""
        return self.clocks.get("year") or self.clocks["age" if self._has_age else "time"]

    def count_across(self) -> int:
        """The length of the third axis."""
        return self.timeline.rows if is_timed(self.scenario) else 1

    def add_block(
        self,
        section: str,
        label: str,
        axes: Iterable[int],
        where: Mask = ANYWHERE,
        *,
        always: bool = False,
    ) -> Block:
        """A block without formulas yet, with cells in `where` alone."""
        axes = frozenset(axes)
        if TIME_IN_STATE_AXIS in axes and self.timeline.ages:
            axes |= {CYCLE}  # so that all ranges over time in state run down a column
        domain = self.reached if where is ANYWHERE else self.reached & where
        if axes == {CYCLE} and where is ANYWHERE:
            domain = self.row <= self.last
        domain = anywhere_along(domain, *{CYCLE, AGE, TIME_IN_STATE_AXIS} - axes)
        block = Block(label, axes, domain, always=always)
        block.section = section
        self.blocks.append(block)
        return block

    def keep(
        self,
        section: str,
        label: str,
        formula: Expr,
        note: str = "",
        *,
        axes: Iterable[int] = (),
        where: Mask = ANYWHERE,
        always: bool = False,
    ) -> Block:
        key = section, label, formula, where.tobytes()
        if key not in self._kept:
            block = self.add_block(section, label, formula.axes.union(axes), where, always=always)
            self._kept[key] = block.define(formula)
            block.note = note
        return self._kept[key]

    def read_previous(self, formula: Expr) -> Expr:
        """As it stood for the same people a cycle earlier."""
        return Offset(formula, self._step_back, looks_back=True) if formula.axes else formula

    def read_following(self, column: Expr) -> Expr:
        return Offset(column, lambda cells: (cells[0] + 1, *cells[1:])) if column.axes else column

    def sum_along(self, axis: int, factors: Sequence[Expr], where: Mask = ANYWHERE) -> Expr:
        """The product of the factors, summed along an axis if any of them has it."""
        outside = reduce(mul, (factor for factor in factors if axis not in factor.axes), ONE)
        blocks = [
            factor
            if isinstance(factor, Block)
            else self.keep(WORKINGS, "to be summed", factor, where=where)
            for factor in factors
            if axis in factor.axes
        ]
        spans = [Span(block, frozenset({axis})) for block in blocks]
        return call("SUMPRODUCT" if spans[1:] else "SUM", *spans) * outside if spans else outside

    def read_variable(self, name: str) -> Expr | None:
        if name in self.levels:
            return Literal(self.levels[name])
        if name in self.scope.averages:
            return self.average(name)
        if NEXT_CLOCKS.get(name) == "age":
            return self.keep(TIME, "Age a cycle on", self._write_years(self.clocks["age"], ONE))
        if name in NEXT_CLOCKS:
            return self.read_following(self.clocks[NEXT_CLOCKS[name]])
        match name:
            case "cycle_years":
                return self.cycle_years
            case "time_in_state":
                return self.time_in_state
            case "_first_cycle":
                return self.first_cycle
            case "_last_cycle":
                return self.last_cycle
        return self.clocks.get(name)

    def average(self, name: str) -> Block:
        block = self.add_shared(NAMED, name, f"average({quote_source(self.scope.averages[name])})")
        block.note = "Over the living of the same age and date in base"
        return block

    def add_shared(self, section: str, name: str, label: str) -> Block:
        """In `base` the trace gives it its formula. Other scenarios read it there."""
        if name not in self.averages:
            block = self.averages[name] = self.add_block(section, label, self.frame)
            if self.base:
                self._read_from_base(block, name)
        return self.averages[name]

    @cached_property
    def last_cycle(self) -> Block:
        time = self.timeline.settings
        if time.end_age is None:
            assert time.cycles is not None
            cycles = self.translate(time.cycles)
        else:
            years = self._keep_setting("Age at the end", time.end_age) - self._start_age
            cycles = years / self.cycle_years
        is_whole = isinstance(cycles, Literal) and float(cycles.value).is_integer()
        return self.keep(TIME, "Cycles", cycles if is_whole else call("ROUND", cycles, 0))

    @cached_property
    def first_cycle(self) -> Expr:
        if not self.timeline.ages:
            return ZERO
        block = self.add_block(TIME, "Cycle of entry", self.frame)
        return block.define(self.clocks["cycle"], self.entering).define(self.read_previous(block))

    @cached_property
    def cycles_in_state(self) -> Block:
        return self._add_counter("Cycles in state", TIME_IN_STATE_AXIS, ZERO, self.stays)

    @cached_property
    def time_in_state(self) -> Block:
        return self.keep(TIME, "Years in state", self._write_years(ZERO, self.cycles_in_state))

    @cached_property
    def whole_age(self) -> Block:
        assert self.timeline.ages and self.timeline.settings.youngest
        youngest = self._keep_setting("Youngest age", self.timeline.settings.youngest)
        ages = self.timeline.ages[0] + np.arange(self.cohort.shape[1])[None, :, None]
        return self._add_counter("Age", AGE, youngest, ages)

    @cached_property
    def _start_age(self) -> Block:
        return self._keep_setting(
            "Age at the start", self.timeline.settings.start_age or Formula(Number(0.0))
        )

    def _number_cohorts(self, stratum: int) -> Integers:
        """The engine's number for the cohort in each cell, or -1."""
        timeline = self.timeline
        rows, cohorts = np.nonzero(timeline.present & (timeline.stratum == stratum))
        youngest, oldest = timeline.ages or (0, 0)
        ages = timeline.age[rows, cohorts].astype(int) - youngest if timeline.ages else 0
        grid = np.full((timeline.rows, oldest - youngest + 1, 1), -1)
        grid[rows, ages, 0] = cohorts
        return grid

    def _step_back(self, cells: Cells) -> Cells:
        row, age, stay = cells
        younger = age - self._older[row].astype(int) if self.timeline.ages else age
        return row - 1, younger, np.maximum(stay - 1, 0)

    def _keep_setting(self, label: str, formula: Formula) -> Block:
        block = self.keep(TIME, label, self.translate(formula))
        block.number_format = "General"
        return block

    def _add_counter(self, label: str, axis: int, first: Expr, values: Integers) -> Block:
        def before(cells: Cells) -> Cells:
            return tuple(cell - (number == axis) for number, cell in enumerate(cells))

        block = self.add_block(TIME, label, {axis}, always=True)
        block.values = np.broadcast_to(values.astype(float), block.domain.shape)
        return block.define(first, values == values.min()).define(Offset(block, before) + 1)

    def _add_clocks(self) -> dict[str, Block]:
        cycle = self._add_counter("Cycle", CYCLE, Literal(float(self.row.min())), self.row)
        clocks = {"cycle": cycle}
        if (start_year := self.timeline.settings.start_year) is not None:
            years = self._write_years(
                self._keep_setting("First year", start_year), cycle, self.timeline.start_year
            )
            clocks["year"] = self.keep(TIME, "Year", years, always=True)
        clocks["time"] = self.keep(
            TIME, "Years passed", self._write_years(ZERO, cycle), always=True
        )
        if not self.timeline.ages:
            start_age = self.timeline.start_age[self.stratum or 0]
            age = self._write_years(self._start_age, cycle, start_age)
            clocks["age"] = self.keep(TIME, "Age", age, always=self._has_age)
        elif self.stratum is not None and self.timeline.cycle_years < 1:
            exact = self.whole_age + call("MOD", clocks["time"], 1)
            clocks["age"] = self.keep(TIME, "Exact age", _snap_years(exact))
        elif self.stratum is not None:
            clocks["age"] = self.whole_age
        return clocks

    def _write_years(self, since: Expr, cycles: Expr, start: float | None = 0.0) -> Expr:
        years = since + cycles * self.cycle_years
        is_exact = self.timeline.cycle_years.is_integer() and float(start or 0).is_integer()
        return years if is_exact else _snap_years(years)

    def _read_from_base(self, block: Block, name: str) -> None:
        base = self.base[0].timeline
        flat = self.timeline.find_cells_in(base)[self.row - self.row.min(), self.cohort]
        row, cohort = np.divmod(flat, base.cohorts)
        is_found = self.present & (flat >= 0)
        if is_found.any():
            source = self.base[base.stratum[cohort[is_found][0]]]
            age = (base.age[row, cohort] - base.ages[0] if base.ages else 0 * row).astype(int)

            def there(cells: Cells) -> Cells:
                return row[cells], age[cells], cells[TIME_IN_STATE_AXIS]

            block.define(
                Offset(source.add_shared(block.section, name, block.label), there), is_found
            )
        block.define(UNDEFINED)


def _snap_years(years: Expr) -> Expr:
    """Twelve months make exactly one year, as in `Timeline.years`."""
    rounded = call("ROUND", years, 6)
    return choose(compare(call("ABS", years - rounded), "<", 1e-11), rounded, years)

"""Finds the first invalid number of each draw, and says where and why. Runs on NumPy."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxsim.arrays import Floats, Mask
from jaxsim.engines.totals import Totals
from jaxsim.errors import join_names
from jaxsim.formula.builder import fill_grid
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.formula.explain import evaluate_cell, explain_undefined
from jaxsim.location import Location, key_path
from jaxsim.passes.folding import FieldEntry, FieldSource, Plan, encode_states
from jaxsim.passes.layout import TOLERANCE, RowReader
from jaxsim.process.process import Process
from jaxsim.process.variables import TIME_IN_STATE


@dataclass(frozen=True)
class InvalidValue:
    location: Location
    cause: str
    row: int
    cohort: int
    state: int | None = None
    to: int | None = None
    cycles_in_state: int | None = None
    undefined: FieldEntry | None = None  # if that is the cause


def find_invalid_values(
    plan: Plan, inputs: Mapping[str, Floats], run: Totals
) -> dict[int, InvalidValue]:
    """The first fault of each draw of an invalid `run`. The plan takes averages as inputs."""
    search = _InvalidValueSearch(plan, inputs, run)
    faults = dict.fromkeys(
        range(len(run.valid)), InvalidValue(key_path("outcomes"), "a sum is too large", 0, 0)
    )
    with np.errstate(all="ignore"):
        for draw, fault in search.list_invalid():
            faults[draw] = fault
            if not search.sound.any():
                break
    return faults


def describe(
    process: Process, fault: InvalidValue, averages: Mapping[str, Floats] | None = None
) -> str:
    """With the `averages` of a run in which nothing varies, it says why a value is undefined."""
    timeline, names = process.timeline, process.states.names
    cell = _build_cell(process, fault.row, fault.cohort)
    where = [
        f"{name} {np.asarray(cell.variables[name]).item():.6g}"
        for name in ("age", "year", "cycle")
        if name in cell.variables
    ]
    where += map("{} = {}".format, timeline.strata, timeline.levels[fault.cohort])
    years_in_state = float(timeline.convert_to_years(np.array(fault.cycles_in_state or 0)))
    if fault.cycles_in_state is not None:
        where.append(f"time_in_state {years_in_state:.6g}")
    subject = ""
    if fault.state is not None:
        subject = f"in state {names[fault.state]} "
        if fault.to is not None:
            subject = f"for {names[fault.state]} -> {names[fault.to]} "
    cause = fault.cause
    if averages is not None and fault.undefined:
        cell.variables |= encode_states(cell.compiler, process, [fault.undefined])
        cell.variables[TIME_IN_STATE] = fill_grid(years_in_state)
        _add_averages(cell, process, fault, averages)
        cause = explain_undefined(cell, fault.undefined.formula.tree)
    return f"{fault.location}, {subject}at {', '.join(where)}: {cause}"


def _build_cell(process: Process, row: int, cohort: int) -> EvaluationContext:
    compiler = Compiler(process.scope)
    return EvaluationContext(compiler, process.timeline.list_variables(compiler)).select_cell(
        row, cohort, 0
    )


def _add_averages(
    cell: EvaluationContext, process: Process, fault: InvalidValue, averages: Mapping[str, Floats]
) -> None:
    base = process.base or process
    position = int(process.timeline.find_cells_in(base.timeline)[fault.row, fault.cohort])
    values = {name: fill_grid(average[position, 0]) for name, average in averages.items()}
    cell.variables |= values
    for name in averages:
        cell.undefined[name] = "base has no row with this age, stratum and date"
        if position < 0:
            continue
        cell.undefined[name] = "the value is undefined at some time in state"
        formula = process.scope.averages[name]
        for state in reversed(base.states.living):
            inner = _build_cell(base, *divmod(position, base.timeline.cohorts))
            inner.variables |= encode_states(inner.compiler, base, [FieldEntry(formula, state)])
            inner.variables |= {**values, TIME_IN_STATE: fill_grid(0.0)}
            inner.undefined = cell.undefined
            if not np.isfinite(evaluate_cell(inner, formula.tree)):
                cell.undefined[name] = explain_undefined(inner, formula.tree)


class _InvalidValueSearch:
    def __init__(self, plan: Plan, inputs: Mapping[str, Floats], run: Totals) -> None:
        self.plan, self.layout, self.run = plan, plan.layout, run
        self.evaluation = plan.evaluate(inputs)
        self.sound = np.ones(len(run.valid), bool)

    def list_invalid(self) -> Iterator[tuple[int, InvalidValue]]:
        first_row = self.plan.arrays.first_row
        for source in self.plan.sources:
            if source.at_entry:
                values = self.evaluation.read_whole(source.field)[0, :, :, None]
                yield from self._search_field(source, values, first_row)
                if source.kind == "share":
                    yield from self._search_start(values.sum(axis=1, keepdims=True))
        for number in range(self.layout.rows):
            row = RowReader(self.evaluation, self.plan.arrays, number)
            for source in self.plan.sources:
                if not source.at_entry:
                    rows = np.full_like(first_row, number)
                    yield from self._search_field(source, row[source.field], rows)
            yield from self._search_exits(row[self.layout.probability], number)
            if self.layout.life_tables:  # whoever ends the cycle has been a cycle longer in a state
                [source] = (
                    s for s in self.plan.sources if s.field is self.layout.state_values.field
                )
                ahead = RowReader(self.evaluation, self.plan.arrays, number, ahead=1)
                yield from self._search_field(source, ahead[source.field], rows)
            if self.layout.migration:
                yield from self._search_migration(row[self.layout.migration], number)
        nobody = self.run.total_entrants.sum(axis=0)[None, None, None]
        for draw, _, _ in self._find_first(nobody, nobody == 0):
            if row_number := self.layout.report_row:
                yield (
                    draw,
                    InvalidValue(key_path("time", "report_from"), "nobody is alive", row_number, 0),
                )
            else:
                yield (
                    draw,
                    InvalidValue(
                        key_path("population", "size"), "the size is 0 in every stratum", 0, 0
                    ),
                )

    def _search_field(
        self, source: FieldSource, values: Floats, rows: np.ndarray
    ) -> Iterator[tuple[int, InvalidValue]]:
        rules = [(~np.isfinite(values), "the value is {}")]
        if source.kind in ("share", "probability"):
            outside = (values < -TOLERANCE) | (values > 1 + TOLERANCE)
            rules.append((outside, f"the {source.kind} is {{:.13g}}, outside 0 to 1"))
        elif source.kind != "value":
            rules.append((values < -TOLERANCE, f"the {source.kind} is {{:.6g}}, below 0"))
        for wrong, cause in rules:
            for draw, (cohort, position, time), value in self._find_first(values, wrong):
                entry = source.entries[position]
                fault = InvalidValue(
                    entry.formula.location,
                    cause.format(value),
                    int(rows[cohort]),
                    cohort,
                    entry.state,
                    entry.to,
                    time if TIME_IN_STATE in entry.formula.uses else None,
                    None if np.isfinite(value) else entry,
                )
                yield draw, fault

    def _search_start(self, total: Floats) -> Iterator[tuple[int, InvalidValue]]:
        has_rest = self.layout.rest is not None
        missed = total - 1 if has_rest else np.abs(total - 1)
        for draw, (cohort, _, _), value in self._find_first(total, missed > TOLERANCE):
            trouble = 'leaving less than nothing for "rest"' if has_rest else "not 1"
            row = int(self.plan.arrays.first_row[cohort])
            yield (
                draw,
                InvalidValue(
                    key_path("start"), f"the shares sum to {value:.14g}, {trouble}", row, cohort
                ),
            )

    def _search_exits(self, probability: Floats, row: int) -> Iterator[tuple[int, InvalidValue]]:
        exits = np.zeros((len(probability), self.layout.states, *probability.shape[2:]))
        np.add.at(exits.swapaxes(0, 1), self.layout.sources, probability.swapaxes(0, 1))
        for draw, (cohort, state, time), value in self._find_first(exits, 1 - exits < -TOLERANCE):
            probabilities = probability[cohort, :, time, min(draw, probability.shape[3] - 1)]
            parts = [
                f"{self.plan.process.states.name_move(move)} {probability:.6g}"
                for move, probability in zip(self.layout.moves, probabilities, strict=True)
                if move[0] == state
            ]
            cause = f"the exits sum to {value:.13g}, more than 1 ({join_names(parts)})"
            in_state = time if probability.shape[2] > 1 else None
            yield (
                draw,
                InvalidValue(key_path("transitions"), cause, row, cohort, state, None, in_state),
            )

    def _search_migration(self, migrants: Floats, row: int) -> Iterator[tuple[int, InvalidValue]]:
        run, enters = self.run, self.plan.arrays.first_row[:, None] == row
        alive = run.shares[row][:, self.layout.is_living].sum(axis=1)[:, None, None]
        weight = np.where(enters, run.new_entrants[row], run.weight[max(row - 1, 0)])[:, None, None]
        migrants = np.broadcast_to(migrants, alive.shape)
        for wrong, cause in (
            ((migrants != 0) & (alive == 0), "{:.6g} people migrate, but all of that age are dead"),
            (
                (weight + migrants / alive) / (weight + 1) < -TOLERANCE,
                "{:.6g} people leave, which is more than there are",
            ),
        ):
            for draw, (cohort, _, _), value in self._find_first(migrants, wrong):
                yield (
                    draw,
                    InvalidValue(
                        key_path("population", "migration"), cause.format(abs(value)), row, cohort
                    ),
                )

    def _find_first(self, values: Floats, wrong: Mask) -> Iterator[tuple[int, list[int], float]]:
        """A wrong cell of the earliest cohort, and its value, in each draw sound so far."""
        if not wrong.any():
            return
        shape = (*values.shape[:3], len(self.sound))
        entry = self.plan.arrays.first_row
        values, wrong = np.broadcast_to(values, shape), np.broadcast_to(wrong, shape)
        for draw in np.flatnonzero(wrong.any(axis=(0, 1, 2)) & self.sound).tolist():
            self.sound[draw] = False
            cells = np.argwhere(wrong[..., draw])
            cell = cells[entry[cells[:, 0]].argmin()].tolist()
            yield draw, cell, float(values[(*cell, draw)])

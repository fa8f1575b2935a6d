"""Which cells of a trace each sample of targets is about."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from calibration.targets.definitions import MOVES, TargetDefinition, define
from calibration.targets.sums import WindowSums, build_sums
from calibration.targets.table import ALL, CLOCKS, COLUMNS, Targets
from jaxsim import ModelError
from jaxsim.process.timeline import Timeline
from jaxsim.toolkit import Floats, Integers, Mask, locate_errors, unknown
from jaxsim.toolkit.data import normalise_header
from jaxsim.toolkit.formulas import EDGE_TOLERANCE, normalise_label
from jaxsim.toolkit.models import Scenario

_CROSS_SECTION = (
    "a single birth cohort is set beside {}. Its age groups were born decades apart, so what "
    "differs between generations is taken for ageing. To follow them all, make the model a "
    "population (population.ages) and give surveys of several years. If the targets do follow "
    "one cohort, give each its year or cycle"
)


class Coverage:
    """What the targets of one scenario count, and where. `groups` names what they may count."""

    def __init__(self, scenario: Scenario, targets: Targets, groups: Collection[str]) -> None:
        self._timeline, self._origin = scenario.timeline, targets.origin
        windows = Windows(scenario.timeline, targets)
        self.warnings, self.notes = windows.warnings, windows.notes
        self.window = pd.factorize(targets.table["sample"])[0]  # of each target
        self.cells: list[Integers] = []  # of each window, flat in [row, cohort]
        self.definitions: list[TargetDefinition] = []
        rows: list[dict[Any, Any]] = targets.table.to_dict("records")
        for number, (target, among) in enumerate(zip(rows, targets.among, strict=True)):
            with locate_errors(targets.place(number)):
                self.definitions.append(define({**target, "among": among}, scenario, groups))
                if self.window[number] == len(self.cells):
                    cells = windows.find_cells(target, of_moves=target["measure"] in MOVES)
                    self.cells.append(np.flatnonzero(cells))

    def build_sums(self, states: int) -> WindowSums:
        with locate_errors(self._origin):
            return build_sums(self._timeline, self.cells, states)


class Windows:
    def __init__(self, timeline: Timeline, targets: Targets) -> None:
        self.timeline = timeline
        self.warnings: list[str] = []
        self.notes: list[str] = []
        clock = timeline.list_clocks()
        self._clocks: dict[str, Floats] = {
            name: np.broadcast_to(clock[name], timeline.age.shape)
            for name in CLOCKS
            if name in clock
        }
        self._present, self._moving = timeline.present, timeline.moving
        self._levels = np.array(
            [[*map(normalise_label, level)] for level in timeline.levels], dtype=object
        )
        self._ignores_years = self._goes_by_age_alone(targets)
        _refuse_misnamed_strata(timeline, targets)

    def find_cells(self, target: Mapping[Any, Any], *, of_moves: bool) -> Mask:
        """[row, cohort]. Raises if the model does not cover all that the target does."""
        strata = self._select_strata(target)
        cells = (self._moving if of_moves else self._present) & strata
        given = [name for name in ("year", "cycle", "age") if target[name]]
        if self._ignores_years and "age" in given and "year" in given:
            given.remove("year")
        if target["measure"] in ("prevalence", "survival"):
            self._require_date(given)
        for name in given:
            cells = self._select_within(cells, name, target, is_first=name == given[0])
        covered = np.unique(self.timeline.stratum[cells.any(axis=0)])
        if len(covered) < len(np.unique(self.timeline.stratum[strata])):
            raise ModelError("the model cannot reach this target in every stratum that it pools")
        return cells

    def _select_strata(self, target: Mapping[Any, Any]) -> Mask:
        cohorts = np.ones(self.timeline.cohorts, bool)
        for position, (name, levels) in enumerate(self.timeline.strata.items()):
            level = normalise_label(target.get(name, ALL))
            if level == ALL:
                continue
            if level not in map(normalise_label, levels):
                error = unknown(f"level of '{name}',", target[name], [*levels, ALL])
                raise ModelError(f"{error} A declaration can rename levels, or leave rows out")
            cohorts &= self._levels[:, position] == level
        return cohorts

    def _require_date(self, given: list[str]) -> None:
        if not given:
            raise ModelError("this target needs an 'age', a 'year' or a 'cycle'")
        if self.timeline.ages and given == ["age"]:
            raise ModelError("in a population, this target needs a 'year' or a 'cycle'")

    def _select_within(
        self, cells: Mask, name: str, target: Mapping[Any, Any], is_first: bool
    ) -> Mask:
        if name not in self._clocks:
            raise ModelError("this target has a year, and the model has no time.start_year")
        values = self._clocks[name] + EDGE_TOLERANCE
        lower, upper = target[f"{name}_lower"], target[f"{name}_upper"]
        if target["measure"] == "survival" and upper == lower + 1:
            upper = lower + 2 * EDGE_TOLERANCE  # survival to an age, and not during it
        inside = cells & (values >= lower) & (values < upper)
        first, last = values[cells].min(), values[cells].max()
        step = 1.0 if name == "cycle" else self.timeline.cycle_years
        # In any one year, a closed cohort has only one of a band's ages.
        must_cover = is_first or self.timeline.ages is not None
        if name == "age" and self.timeline.ages:
            step = 1.0
        is_cut = -np.inf < lower < first - step or last + max(step, 1) < upper < np.inf
        if not inside.any() or (must_cover and is_cut):
            span = " to ".join(dict.fromkeys(f"{round(end, 6):g}" for end in (first, last)))
            steps = f" in steps of {step:g}" if step != 1 and last > first else ""
            raise ModelError(
                f"the model cannot reach {'all of ' * bool(inside.any())}{name} {target[name]}: "
                f"{'' if is_first else 'at that date '}it has {name} {span}{steps} for this measure"
            )
        return inside

    def _goes_by_age_alone(self, targets: Targets) -> bool:
        """A single cohort has one age a year, so it meets a survey of all ages by age alone."""
        timeline, table = self.timeline, targets.table
        aged = table[table["age"].ne("")]
        if timeline.ages or len(set(timeline.start_age)) > 1 or aged.empty:
            return False
        shares = aged[aged["measure"].eq("prevalence")]
        years = shares["year"].unique()
        if shares["age_lower"].nunique() > 1 and len(years) == 1 and shares["cycle"].eq("").all():
            what = f"a cross-section of {years[0]}"
            if not years[0]:
                what = "ages without a year, which may be a cross-section"
            self.warnings.append(f"{targets.origin}: {_CROSS_SECTION.format(what)}")
            return True
        if timeline.start_year is None and (aged.groupby("age")["year"].nunique() > 1).any():
            what = "cross-sections of several years, by age alone as the model has no start_year"
            self.warnings.append(f"{targets.origin}: {_CROSS_SECTION.format(what)}")
        elif timeline.start_year is None and aged["year"].ne("").any():
            self.notes.append(
                f"{targets.origin}: the model has no start_year, so a row with an age and a year "
                "is met by its age alone"
            )
        return timeline.start_year is None


def _refuse_misnamed_strata(timeline: Timeline, targets: Targets) -> None:
    """A stratum that the targets lack is pooled, which must not come of a misnamed column."""
    with locate_errors(targets.origin):
        for name in targets.strata:
            if (
                name not in timeline.strata
                and targets.table[name].map(normalise_label).ne(ALL).any()
            ):
                raise unknown("stratum", name, timeline.strata)
        taken = {*map(normalise_header, targets.strata), *COLUMNS} - {"survey"}
        for name in timeline.strata.keys() - set(targets.strata):
            levels = {*map(normalise_label, timeline.strata[name]), ALL}
            for column in sorted(targets.sheet.columns.keys() - taken - targets.sheet.repeated):
                if set(map(normalise_label, targets.sheet.texts(column))) <= levels:
                    raise ModelError(
                        f"column '{column}' holds levels of the stratum '{name}'. Rename it, or "
                        f'declare columns = {{ {name} = "{column}" }}'
                    )

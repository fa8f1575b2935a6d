"""One-way and two-way analyses, and the settings at which the decision flips."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsim.analysis.sensitivity.inputs import Input
from jaxsim.analysis.sensitivity.outcome import Outcomes, SensitivityOutcome
from jaxsim.analysis.sensitivity.sweep import Settings, Simulation, Sweeper
from jaxsim.arrays import Array, Floats

REACH = 10  # a flip is sought so many times the span, or the value, away


class _Fineness(NamedTuple):
    points: int  # along a one-way span
    grid: int  # along each side of a two-way grid
    searched: int  # settings on each side, for a flip
    sections: int  # into which each round cuts a flip's bracket
    rounds: int


_EXACT, _SIMULATED = _Fineness(11, 25, 24, 8, 11), _Fineness(5, 7, 6, 2, 6)
_COSTLY = _Fineness(2, 5, 2, 2, 5)  # whose search for a flip ends with the span


class _Bracket(NamedTuple):
    """The decision at `near` is `before`, and at `far` it is `after`."""

    input: Input
    near: float
    far: float
    before: int
    after: int


class SensitivityAnalysis:
    def __init__(
        self,
        measure: SensitivityOutcome,
        inputs: Sequence[Input],
        pairs: Sequence[tuple[Input, Input]],
        simulation: Simulation | None = None,
    ) -> None:
        self.measure, self.inputs = measure, inputs
        self.sweeper = Sweeper(
            measure.scenarios, [*([varied] for varied in inputs), *pairs], simulation
        )
        fineness = _SIMULATED if simulation else _COSTLY if self.sweeper.is_costly else _EXACT
        self.fineness = fineness
        self.lines: list[Settings] = [
            {varied: np.linspace(*varied.span, fineness.points)} for varied in inputs
        ]
        self.grids = [_build_grid(pair, fineness.grid) for pair in pairs]
        self.rays = [
            ray
            for varied in inputs
            for ray in _list_rays(varied, fineness.searched)
            if measure.comparison.can_decide
        ]
        requests = [*self.lines, *self.grids, *self.rays]
        self._outcomes = dict(
            zip(map(id, requests), self.sweeper.compute_outcomes(requests), strict=True)
        )

    def tabulate_one_way(self) -> pd.DataFrame:
        return self._tabulate(self.lines, [""])

    def tabulate_two_way(self) -> pd.DataFrame | None:
        return self._tabulate(self.grids, ["", "other_"]) if self.grids else None

    def tabulate_tornado(self, unchanged: Outcomes) -> pd.DataFrame:
        """Each subject's inputs by their swing, which also counts a turn between the ends."""
        rows, centres = [], self.measure.compute_values(unchanged)[:, 0]
        values = [self.measure.compute_values(self._outcomes[id(line)]) for line in self.lines]
        errors = [self.measure.compute_errors(self._outcomes[id(line)]) for line in self.lines]
        for number, (scenario, versus) in enumerate(self.measure.subjects):
            bars: list[dict[str, Any]] = [
                {"scenario": scenario, "versus": versus, "input": varied.label, "unit": varied.unit}
                | {"setting": varied.value, "low": varied.span[0], "high": varied.span[1]}
                | {"basis": varied.basis, "value": centres[number], **_measure_bar(line[number])}
                for varied, line in zip(self.inputs, values, strict=True)
            ]
            for bar, error in zip(bars, errors, strict=True):
                bar |= {} if error is None else _measure_errors(error[number])
            rows += sorted(bars, key=lambda bar: -np.nan_to_num(bar["swing"]))
        return pd.DataFrame(rows)

    def warn_of_invalid(self) -> list[str]:
        """A message for each span that leaves the model's valid numbers."""
        messages = []
        for varied, line in zip(self.inputs, self.lines, strict=True):
            if (wrong := line[varied][_is_invalid(self._outcomes[id(line)])]).size:
                messages.append(
                    f"{wrong.size} of the {self.fineness.points} settings of '{varied.label}' are "
                    f"invalid, and have no result. At {wrong[0]:.6g}, "
                    f"{self.sweeper.explain_invalid(varied, wrong[0])}"
                )
        for grid in self.grids:
            if count := _is_invalid(self._outcomes[id(grid)]).sum():
                names = " and ".join(f"'{varied.label}'" for varied in grid)
                messages.append(
                    f"{count} of the {self.fineness.grid**2} settings of {names} are invalid, and "
                    "have no result"
                )
        return messages

    def tabulate_flips(self) -> pd.DataFrame | None:
        """The nearest on each side of each input, narrowed down together."""
        if not self.measure.comparison.can_decide:
            return None
        brackets = self._find_brackets(self.rays, [self._outcomes[id(ray)] for ray in self.rays])
        for _ in range(self.fineness.rounds):
            steps = [
                {b.input: np.linspace(b.near, b.far, self.fineness.sections + 1)} for b in brackets
            ]
            brackets = self._find_brackets(steps, self.sweeper.compute_outcomes(steps))
        names, rows = self.measure.comparison.scenarios, []
        for varied, near, far, before, after in brackets:
            # Neither the end of the valid numbers, nor a tie at the input's very limit, is a flip.
            if min(before, after) >= 0 and far not in varied.limits:
                # A range may lie wholly to one side, and then a flip on the way holds within it.
                flip, ends = (near + far) / 2, (*varied.span, varied.value)
                within = "yes" if min(ends) <= flip <= max(ends) else "no"
                rows.append(
                    (
                        varied.label,
                        varied.unit,
                        varied.value,
                        flip,
                        names[before],
                        names[after],
                        within,
                    )
                )
        columns = ["input", "unit", "setting", "flip", "best", "then_best", "within_range"]
        return pd.DataFrame(rows, columns=columns)

    def _find_brackets(
        self, paths: Sequence[Settings], outcomes_by_path: Sequence[Outcomes]
    ) -> list[_Bracket]:
        """The first change of decision along each path that has one."""
        brackets = []
        for path, outcomes in zip(paths, outcomes_by_path, strict=True):
            ((varied, settings),) = path.items()
            decisions = self.measure.find_decisions(outcomes)
            for n in np.flatnonzero(decisions != decisions[0])[:1]:
                brackets.append(
                    _Bracket(varied, *settings[n - 1 : n + 1], *decisions[n - 1 : n + 1])
                )
        return brackets

    def _tabulate(self, requests: Sequence[Settings], prefixes: Sequence[str]) -> pd.DataFrame:
        parts, names = [], np.array([*self.measure.comparison.scenarios, None], dtype=object)
        scenarios, others = np.array(self.measure.subjects, dtype=object).T[..., None]
        for request in requests:
            outcomes = self._outcomes[id(request)]
            columns: dict[str, Array] = {"scenario": scenarios, "versus": others}
            for prefix, (varied_input, settings) in zip(prefixes, request.items(), strict=True):
                varied = {
                    "input": varied_input.label,
                    "unit": varied_input.unit,
                    "setting": settings,
                }
                columns |= {prefix + name: column for name, column in varied.items()}
            columns["value"] = values = self.measure.compute_values(outcomes)
            if (errors := self.measure.compute_errors(outcomes)) is not None:
                columns["se"] = np.linalg.norm(errors, axis=1)
            columns["best"] = names[self.measure.find_decisions(outcomes)]
            parts.append({n: np.broadcast_to(c, values.shape).ravel() for n, c in columns.items()})
        return pd.DataFrame({n: np.concatenate([part[n] for part in parts]) for n in parts[0]})


def _build_grid(pair: tuple[Input, Input], points: int) -> Settings:
    sides = np.meshgrid(*(np.linspace(*varied.span, points) for varied in pair), indexing="ij")
    return {varied: side.ravel() for varied, side in zip(pair, sides, strict=True)}


def _list_rays(varied: Input, points: int) -> list[Settings]:
    """From the model's value outwards: evenly to the end of the span, and then ever faster."""
    rays: list[Settings] = []
    width = varied.span[1] - varied.span[0]
    for sign, end, limit in zip((-1, 1), varied.span, varied.limits, strict=True):
        inside = max(sign * (end - varied.value), width / 20)
        beyond = np.geomspace(inside, inside + REACH * max(width, abs(varied.value)), points // 2)
        away = np.concatenate([np.linspace(0, inside, points // 2, endpoint=False), beyond])
        furthest = max(sign * (limit - varied.value), sign * (end - varied.value), 0)
        rays.append({varied: varied.value + sign * np.unique(np.minimum(away, furthest))})
    return rays


def _measure_bar(line: Floats) -> Mapping[str, Any]:
    least, most = np.fmin.reduce(line), np.fmax.reduce(line)
    return {
        "at_low": line[0],
        "at_high": line[-1],
        "least": least,
        "most": most,
        "swing": most - least,
    }


def _measure_errors(errors: Floats) -> Mapping[str, Any]:
    """From [batch, setting]. The two ends share their luck, so their difference is the surest."""
    ends = {
        "se_low": errors[:, 0],
        "se_high": errors[:, -1],
        "se_difference": errors[:, -1] - errors[:, 0],
    }
    return {name: np.linalg.norm(parts) for name, parts in ends.items()}


def _is_invalid(outcomes: Outcomes) -> Array:
    return np.isnan(next(iter(outcomes.values()))[0, 0])

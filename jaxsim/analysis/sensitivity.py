"""One-way and two-way analyses, and the settings at which the decision flips."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsim.analysis.inputs import Input
from jaxsim.analysis.measure import Measure, Outcomes
from jaxsim.analysis.sweep import Settings, Sweeper
from jaxsim.arrays import Array, Floats

POINTS, GRID = 11, 25  # along a one-way span, and along each side of a two-way grid
REACH = 10  # a flip is sought so many times the span, or the value, away
_SEARCHED, _SECTIONS, _ROUNDS = 24, 8, 11


class _Bracket(NamedTuple):
    """The decision at `near` is `before`, and at `far` it is `after`."""

    input: Input
    near: float
    far: float
    before: int
    after: int


class Analysis:
    def __init__(
        self, measure: Measure, inputs: Sequence[Input], pairs: Sequence[tuple[Input, Input]]
    ) -> None:
        self.measure, self.inputs = measure, inputs
        self.sweeper = Sweeper(measure.scenarios, [*([own] for own in inputs), *pairs])
        self.lines: list[Settings] = [{own: np.linspace(*own.span, POINTS)} for own in inputs]
        self.grids = [_grid(*pair) for pair in pairs]
        self.rays = [ray for own in inputs for ray in _rays(own) if measure.terms.can_decide]
        requests = [*self.lines, *self.grids, *self.rays]
        self._found = dict(zip(map(id, requests), self.sweeper.outcomes(requests), strict=True))

    def one_way(self) -> pd.DataFrame:
        return self._table(self.lines, [""])

    def two_way(self) -> pd.DataFrame | None:
        return self._table(self.grids, ["", "other_"]) if self.grids else None

    def tornado(self, unchanged: Outcomes) -> pd.DataFrame:
        """Each subject's inputs by their swing, which also counts a turn between the ends."""
        rows, centres = [], self.measure.values(unchanged)[:, 0]
        values = [self.measure.values(self._found[id(line)]) for line in self.lines]
        for number, (scenario, versus) in enumerate(self.measure.subjects):
            bars: list[dict[str, Any]] = [
                {"scenario": scenario, "versus": versus, "input": own.label, "unit": own.unit}
                | {"setting": own.value, "low": own.span[0], "high": own.span[1]}
                | {"basis": own.basis, "value": centres[number], **_bar(line[number])}
                for own, line in zip(self.inputs, values, strict=True)
            ]
            rows += sorted(bars, key=lambda bar: -np.nan_to_num(bar["swing"]))
        return pd.DataFrame(rows)

    def invalid(self) -> list[str]:
        """A message for each span that leaves the model's valid numbers."""
        messages = []
        for own, line in zip(self.inputs, self.lines, strict=True):
            if (wrong := line[own][_is_invalid(self._found[id(line)])]).size:
                messages.append(
                    f"{wrong.size} of the {POINTS} settings of '{own.label}' are invalid, and have "
                    f"no result. At {wrong[0]:.6g}, {self.sweeper.why_invalid(own, wrong[0])}"
                )
        for grid in self.grids:
            if count := _is_invalid(self._found[id(grid)]).sum():
                names = " and ".join(f"'{own.label}'" for own in grid)
                messages.append(
                    f"{count} of the {GRID**2} settings of {names} are invalid, and have no result"
                )
        return messages

    def flips(self) -> pd.DataFrame | None:
        """The nearest on each side of each input, narrowed down together."""
        if not self.measure.terms.can_decide:
            return None
        brackets = self._brackets(self.rays, [self._found[id(ray)] for ray in self.rays])
        for _ in range(_ROUNDS):
            steps = [{b.input: np.linspace(b.near, b.far, _SECTIONS + 1)} for b in brackets]
            brackets = self._brackets(steps, self.sweeper.outcomes(steps))
        names, rows = self.measure.terms.scenarios, []
        for own, near, far, before, after in brackets:
            # Neither the end of the valid numbers, nor a tie at the input's very limit, is a flip.
            if min(before, after) >= 0 and far not in own.limits:
                # A range may lie wholly to one side, and then a flip on the way holds within it.
                flip, ends = (near + far) / 2, (*own.span, own.value)
                within = "yes" if min(ends) <= flip <= max(ends) else "no"
                rows.append(
                    (own.label, own.unit, own.value, flip, names[before], names[after], within)
                )
        columns = ["input", "unit", "setting", "flip", "best", "then_best", "within_range"]
        return pd.DataFrame(rows, columns=columns)

    def _brackets(self, paths: Sequence[Settings], found: Sequence[Outcomes]) -> list[_Bracket]:
        """The first change of decision along each path that has one."""
        brackets = []
        for path, outcomes in zip(paths, found, strict=True):
            ((own, settings),) = path.items()
            decisions = self.measure.decisions(outcomes)
            for n in np.flatnonzero(decisions != decisions[0])[:1]:
                brackets.append(_Bracket(own, *settings[n - 1 : n + 1], *decisions[n - 1 : n + 1]))
        return brackets

    def _table(self, requests: Sequence[Settings], prefixes: Sequence[str]) -> pd.DataFrame:
        parts, names = [], np.array([*self.measure.terms.scenarios, None], dtype=object)
        scenarios, others = np.array(self.measure.subjects, dtype=object).T[..., None]
        for request in requests:
            outcomes = self._found[id(request)]
            columns: dict[str, Array] = {"scenario": scenarios, "versus": others}
            for prefix, (own, settings) in zip(prefixes, request.items(), strict=True):
                varied = {"input": own.label, "unit": own.unit, "setting": settings}
                columns |= {prefix + name: column for name, column in varied.items()}
            columns["value"] = values = self.measure.values(outcomes)
            columns["best"] = names[self.measure.decisions(outcomes)]
            parts.append({n: np.broadcast_to(c, values.shape).ravel() for n, c in columns.items()})
        return pd.DataFrame({n: np.concatenate([part[n] for part in parts]) for n in parts[0]})


def _grid(first: Input, second: Input) -> Settings:
    sides = np.meshgrid(*(np.linspace(*own.span, GRID) for own in (first, second)), indexing="ij")
    return {first: sides[0].ravel(), second: sides[1].ravel()}


def _rays(own: Input) -> list[Settings]:
    """From the model's value outwards: evenly to the end of the span, and then ever faster."""
    rays: list[Settings] = []
    width = own.span[1] - own.span[0]
    for sign, end, limit in zip((-1, 1), own.span, own.limits, strict=True):
        inside = max(sign * (end - own.value), width / 20)
        beyond = np.geomspace(inside, inside + REACH * max(width, abs(own.value)), _SEARCHED // 2)
        away = np.concatenate([np.linspace(0, inside, _SEARCHED // 2, endpoint=False), beyond])
        furthest = max(sign * (limit - own.value), sign * (end - own.value), 0)
        rays.append({own: own.value + sign * np.unique(np.minimum(away, furthest))})
    return rays


def _bar(line: Floats) -> Mapping[str, Any]:
    least, most = np.fmin.reduce(line), np.fmax.reduce(line)
    return {
        "at_low": line[0],
        "at_high": line[-1],
        "least": least,
        "most": most,
        "swing": most - least,
    }


def _is_invalid(outcomes: Outcomes) -> Array:
    return np.isnan(next(iter(outcomes.values()))[0, 0])

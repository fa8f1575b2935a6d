"""What a model says for each target.

Every measure is a ratio of two weighted sums over a window of the trace. What is summed are the
amounts: the people in each state, the totals of some outcomes, and the number 1. Deaths and
incidence are outcomes that a copy of the model gains, so every engine can count them.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.targets.table import SHARES, Targets
from calibration.targets.windows import Windows
from jaxsim import limits
from jaxsim.arrays import Array, Floats, Integers, Mask, Namespace
from jaxsim.errors import ModelError, located, unknown
from jaxsim.formula.tree import fold
from jaxsim.model.mirror import refuse_without_cycles
from jaxsim.model.scenario import Scenario

MOVES = ("incidence", "deaths")


class Ratios(NamedTuple):
    window: Integers  # [ratio]
    numerator: Floats  # [ratio, amount]
    denominator: Floats

    def of(self, xp: Namespace, amounts: Array) -> tuple[Array, Array]:
        """[ratio, draw], and where it is defined. Elsewhere it is 0, with a finite gradient."""
        own = amounts[self.window]
        above, below = ((own * w[..., None]).sum(axis=1) for w in self[1:])
        return above / xp.where(below > 1e-150, below, 1.0), below > 1e-150


class Sums(NamedTuple):
    """Pairs of a window and a flat place in the trace, or in the outcomes by row and stratum."""

    cells: Integers  # [2, pair]
    rows: Integers
    ones: Floats  # [window]

    def amounts(self, xp: Namespace, people: Array, totals: Array) -> Array:
        """[window, amount, draw] from [row, cohort or stratum, state or outcome, draw]."""
        parts = []
        for (window, place), values in ((self.cells, people), (self.rows, totals)):
            picked = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[place]
            sums = xp.zeros((len(self.ones), *values.shape[2:]))
            if xp is np:
                np.add.at(sums, window, picked)
            parts.append(sums if xp is np else sums.at[window].add(picked))
        ones = xp.broadcast_to(self.ones[:, None, None], (len(self.ones), 1, people.shape[-1]))
        return xp.concatenate([*parts, ones], axis=1)


class Measures:
    """Raises `ModelError` for a target that the scenario cannot reach."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        with located(scenario.origin):
            refuse_without_cycles(scenario)
        self.scenario, self.targets = scenario, targets
        self.outcomes: list[str] = []  # among the amounts
        self.counters: dict[str, Any] = {}  # those of them that the model must gain
        windows = Windows(scenario.timeline, targets)
        self.doubts = windows.doubts
        cells: dict[int, Integers] = {}
        weights = []
        for number, target in enumerate(targets.table.to_dict("records")):
            with located(targets.place(number)):
                weights.append(self._weights(target))
                if target["sample"] not in cells:
                    own = windows.cells(target, of_moves=target["measure"] in MOVES)
                    cells[target["sample"]] = np.flatnonzero(own)
        self.sums = self._sums(list(cells.values()))
        self.ratios = Ratios(pd.factorize(targets.table["sample"])[0], *self._dense(weights))
        self._cells = cells

    def last_cycle(self, chosen: Mask) -> int:
        """The last row of the trace that some of the targets are about."""
        samples = self.targets.table["sample"][chosen].unique()
        return int(max(self._cells[own][-1] for own in samples)) // self.scenario.timeline.cohorts

    def counted_twice(self) -> list[str]:
        """A total row beside its parts makes the same people count twice in a likelihood."""
        table = self.targets.table
        seen: dict[object, dict[int, int]] = defaultdict(dict)
        kinds = zip(table["survey"], table["measure"], table["state"], table["year"], strict=True)
        for number, (kind, sample) in enumerate(zip(kinds, table["sample"], strict=True)):
            for cell in self._cells[sample].tolist():
                if (first := seen[kind].setdefault(cell, number)) != number:
                    line = self.targets.sheet.line(table["row"].iloc[first])
                    return [
                        f"{self.targets.place(number)}: this covers some of the same people as "
                        f"{line}. If one is a total row they count twice: declare it under "
                        "'leave_out'. If they are separate surveys, name them in a column 'survey'"
                    ]
        return []

    def _weights(self, target: Mapping[Any, Any]) -> tuple[dict[int, float], dict[int, float]]:
        """Of the amounts above and below the line. Position -1 is the number 1."""
        states, timeline, measure = self.scenario.states, self.scenario.timeline, target["measure"]
        living, chosen = set(states.living), self._states(target["state"])
        if measure in SHARES:
            if chosen - living:
                raise ModelError(
                    f"'{target['state']}' is not among the living. For the dead, give the "
                    "measure 'survival', 'incidence' or 'deaths'"
                )
            if measure == "survival" and timeline.ages:
                raise ModelError("a population has no 'survival'. Give 'incidence' or 'deaths'")
            among = living if measure == "prevalence" else range(len(states.names))
            return dict.fromkeys(chosen or living, 1.0), dict.fromkeys(among, 1.0)
        moves = list(self.scenario.transitions)
        if measure == "incidence":
            if not chosen:
                raise ModelError("an incidence needs a 'state'")
            for name in self.scenario.health.conditions:
                if fold(name) == fold(target["state"]):  # a first event may kill
                    chosen = self._states(f"{name} or its death")
            counter = self._counter(
                [(a, b) for a, b in moves if b in chosen and a not in chosen], target
            )
            return {counter: 1.0}, dict.fromkeys(living - chosen, timeline.cycle_years)
        if measure == "deaths":
            moves = [m for m in moves if m[1] not in living and (not chosen or chosen & set(m))]
            return {self._counter(moves, target): 1.0}, {-1: 1.0}
        outcomes = {fold(name): name for name in self.scenario.outcomes}
        if fold(measure) not in outcomes:
            raise unknown("measure", measure, [*SHARES, *MOVES, *outcomes.values()])
        if chosen or (timeline.ages and target["age"]):
            what = "state" if chosen else "age in a population"
            raise ModelError(f"an outcome's total has no {what}. Write an outcome for that part")
        return {self._amount(outcomes[fold(measure)]): 1.0}, {-1: 1.0}

    def _states(self, name: str) -> set[int]:
        states = self.scenario.states
        spelling = {fold(known): known for known in states.members}
        if name and fold(name) not in spelling:
            raise unknown("state", name, [*states.names, *states.groups])
        return set(states.state_entry(spelling[fold(name)]).cells) if name else set()

    def _counter(self, moves: list[tuple[int, int]], target: Mapping[Any, Any]) -> int:
        if not moves:
            raise ModelError("the model cannot reach this target: no transition makes such a move")
        counts: float | str = 1.0
        if self.scenario.timeline.ages and target["age"]:  # outcomes are not kept by age
            lower, upper = max(target["age_lower"], -1.0), min(target["age_upper"], 1e6)
            counts = f"age >= {lower!r} and age < {upper!r}"
        outcome = {"move": dict.fromkeys(map(self.scenario.states.move_name, moves), counts)}
        known = [name for name, own in self.counters.items() if own == outcome]
        name = known[0] if known else f"moves counted for targets, {len(self.counters) + 1}"
        self.counters[name] = outcome
        return self._amount(name)

    def _amount(self, outcome: str) -> int:
        if outcome not in self.outcomes:
            self.outcomes.append(outcome)
        return len(self.scenario.states.names) + self.outcomes.index(outcome)

    def _dense(self, weights: list[tuple[dict[int, float], dict[int, float]]]) -> Floats:
        amounts = len(self.scenario.states.names) + len(self.outcomes) + 1
        dense = np.zeros((2, len(weights), amounts))
        for number, sides in enumerate(weights):
            for side, own in enumerate(sides):
                dense[side, number, list(own)] = list(own.values())
        return dense

    def _sums(self, windows: list[Integers]) -> Sums:
        timeline = self.scenario.timeline
        with located(self.targets.origin):
            size = sum(map(len, windows)) * len(self.scenario.states.names)
            limits.refuse_above(limits.CELLS, size, "cells of the trace that targets cover")
        window = np.repeat(np.arange(len(windows)), list(map(len, windows)))
        row, cohort = np.divmod(cells := np.concatenate(windows), timeline.cohorts)
        rows = np.stack([window, row * len(timeline.combinations) + timeline.stratum[cohort]])
        return Sums(np.stack([window, cells]), np.unique(rows, axis=1), np.ones(len(windows)))

    def refuse_undefined(self, defined: Mask) -> None:
        self.targets.refuse(
            ~defined, "the model cannot reach this target: it has nobody to measure it in"
        )

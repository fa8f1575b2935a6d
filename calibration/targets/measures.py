"""What the engines with cycles say for each target.

Deaths and incidence are outcomes that a copy of the scenario gains, so both engines can count them.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from calibration.targets.definitions import Membership, TargetDefinition, list_means
from calibration.targets.groups import TargetGroups
from calibration.targets.observed import ObservedMeasures
from calibration.targets.sums import ONE, Ratios, Weights, build_ratios
from calibration.targets.table import SHARES, Targets
from calibration.targets.windows import Coverage
from jaxsim.process.process import BASE
from jaxsim.process.states import Move
from jaxsim.toolkit import Floats, Integers, Mask, key_path, locate_errors
from jaxsim.toolkit.formulas import normalise_label
from jaxsim.toolkit.models import Scenario
from jaxsim.toolkit.runs import ScenarioResult


class ScenarioMeasures:
    """Of the targets of one scenario. Raises `ModelError` for one that it cannot reach."""

    def __init__(self, scenario: Scenario, targets: Targets) -> None:
        self.scenario, states = scenario, len(scenario.states.names)
        self.outcomes: list[str] = []  # among the amounts
        self._counters: dict[tuple[tuple[Move, ...], str], str] = {}  # by moves and formula
        self.coverage = coverage = Coverage(scenario, targets, scenario.states.members)
        ages = targets.table[["age_lower", "age_upper"]].to_numpy().tolist()
        weights = []
        for number, definition in enumerate(coverage.definitions):
            with locate_errors(targets.place(number)):
                weights.append(self._weigh(definition, *ages[number]))
        self.sums = coverage.build_sums(states)
        self.ratios = build_ratios(coverage.window, weights, states + len(self.outcomes) + 1)

    def add_counters(self, scenario: Scenario) -> Scenario:
        """`scenario` has the states and moves of the one that was measured."""
        counters = {
            name: replace(
                scenario.outcomes["life_years"],
                state={},
                move=dict.fromkeys(moves, scenario.scope.formula(formula, key_path(name))),
            )
            for (moves, formula), name in self._counters.items()
        }
        return replace(scenario, outcomes={**scenario.outcomes, **counters})

    def sum_amounts(self, result: ScenarioResult) -> Floats:
        """From a run of the scenario with its counters."""
        positions = list(map(list(result.scenario.outcomes).index, self.outcomes))
        return self.sums.sum_amounts(
            np, result.people[..., None], result.accrued[..., positions, None]
        )

    def _weigh(self, definition: TargetDefinition, youngest: float, oldest: float) -> Weights:
        def weights(chosen: Mask, weight: float = 1.0) -> dict[int, float]:
            return dict.fromkeys(np.flatnonzero(chosen).tolist(), weight)

        if definition.is_outcome:
            return {self._find_amount(definition.measure): 1.0}, {ONE: 1.0}
        timeline = self.scenario.timeline
        is_in = self._build_membership(np.arange(len(self.scenario.states.names)))
        if definition.measure in SHARES:
            definition.check_share(is_in)
            return weights(definition.numerator(is_in)), weights(definition.denominator(is_in))
        moves = np.array(list(self.scenario.transitions | self.scenario.forced), int).reshape(-1, 2)
        ends = [self._build_membership(states) for states in moves.T]
        definition.check_moves(*ends)
        counted = tuple((a, b) for a, b in moves[definition.counts_move(*ends)].tolist())
        formula = "1"
        if timeline.ages and not np.isnan(youngest):  # outcomes are not kept by age
            formula = f"age >= {max(youngest, -1.0)!r} and age < {min(oldest, 1e6)!r}"
        name = f"moves counted for targets, {len(self._counters) + 1}"
        counter = self._find_amount(self._counters.setdefault((counted, formula), name))
        if definition.measure == "deaths":
            return {counter: 1.0}, {ONE: 1.0}
        return {counter: 1.0}, weights(definition.denominator(is_in), timeline.cycle_years)

    def _build_membership(self, states: Integers) -> Membership:
        def is_in(name: str) -> Mask:
            members = np.zeros(len(self.scenario.states.names), bool)
            members[self.scenario.states.read_state_entry(name).cells] = True
            return members[states]

        return is_in

    def _find_amount(self, outcome: str) -> int:
        if outcome not in self.outcomes:
            self.outcomes.append(outcome)
        return len(self.scenario.states.names) + self.outcomes.index(outcome)


TargetMeasures: TypeAlias = ScenarioMeasures | ObservedMeasures


def needs_observers(scenarios: Mapping[str, Scenario], targets: Targets) -> bool:
    """Whether a trace's states cannot tell some target. `scenarios` are as an engine runs them."""
    if not all(
        scenarios[name].before_passes for name in (BASE, *targets.split_rows_by_scenario(scenarios))
    ):
        return True
    base = scenarios[BASE].declared
    groups = TargetGroups(base) if base.risk_factors else None
    names = (
        [n for n in groups.profiles if groups.list_variables(n) & groups.factors.keys()]
        if groups
        else []
    )
    written = {*targets.table["state"], *targets.among, *targets.table["measure"]}
    return not {*map(normalise_label, names), *list_means(base)}.isdisjoint(
        map(normalise_label, written)
    )


class Measures:
    """Of all targets. `ratios` reads the amounts of the `parts`, as `stack_amounts` joins them."""

    def __init__(self, scenarios: Mapping[str, Scenario], targets: Targets) -> None:
        """`scenarios` with joint states are measured by those, and others by observers."""
        measure = ScenarioMeasures if scenarios[BASE].before_passes else ObservedMeasures
        self.scenario, self.targets = scenarios[BASE], targets
        self._rows = targets.split_rows_by_scenario(scenarios)
        self.parts: dict[str, TargetMeasures] = {
            name: measure(scenarios[name], targets.select(rows))
            for name, rows in self._rows.items()
        }
        count = len(targets.table)
        width = max(part.ratios.numerator.shape[1] for part in self.parts.values())
        self.ratios = Ratios(np.zeros(count, int), *np.zeros((2, count, width)))
        self.cycle_years = np.zeros(count)  # of each target's scenario
        self._cells: list[Integers] = []  # of each window
        for part, rows in zip(self.parts.values(), self._rows.values(), strict=True):
            self.ratios.window[rows] = len(self._cells) + part.ratios.window
            for side, weights in zip(self.ratios[1:], part.ratios[1:], strict=True):
                side[rows, : weights.shape[1]] = weights
            self.cycle_years[rows] = part.scenario.timeline.cycle_years
            self._cells += part.coverage.cells
        coverages = [part.coverage for part in self.parts.values()]
        self.warnings = list(dict.fromkeys(text for part in coverages for text in part.warnings))
        self.notes = list(dict.fromkeys(text for part in coverages for text in part.notes))

    def find_last_cycles(self, chosen: Mask) -> dict[str, int]:
        """The last row of each scenario's trace that some of the targets are about."""
        last_cell = np.array([cells[-1] for cells in self._cells])[self.ratios.window]
        return {
            name: int(last_cell[rows & chosen].max()) // self.parts[name].scenario.timeline.cohorts
            for name, rows in self._rows.items()
            if (rows & chosen).any()
        }

    def warn_of_double_counting(self) -> list[str]:
        """A total row beside its parts makes the same people count twice in a likelihood."""
        table = self.targets.table
        seen: dict[object, dict[int, int]] = defaultdict(dict)
        keys = table[[*self.targets.qualifiers, "survey", "measure", "state", "year"]]
        for number, kind in enumerate(keys.itertuples(index=False)):
            for cell in self._cells[self.ratios.window[number]].tolist():
                if (first := seen[kind].setdefault(cell, number)) != number:
                    line = self.targets.sheet.line(table["row"].iloc[first])
                    return [
                        f"{self.targets.place(number)}: this covers some of the same people as "
                        f"{line}. If one is a total row they count twice: declare it under "
                        "'leave_out'. If they are separate surveys, name them in a column 'survey'"
                    ]
        return []

    def refuse_undefined(self, defined: Mask) -> None:
        self.targets.refuse_undefined(defined)

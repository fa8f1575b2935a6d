"""Budget impact: undiscounted costs, booked to the years in which they fall."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsim.analysis.decision.auxiliary import Auxiliary
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.arrays import Floats
from jaxsim.formula.compiler import Compiler, EvaluationContext
from jaxsim.lowering.scenario import Scenario
from jaxsim.results.columns import build_group_table
from jaxsim.results.scenario_result import EXTRA_COST, ScenarioResult


def evaluate_row_years(scenario: Scenario, outcome: str) -> Floats:
    """[row, stratum]: the years for which each row of the trace stands, a run-in's too."""
    timeline, compiler = scenario.timeline, Compiler(scenario.scope)
    counting = scenario.get_counting(scenario.outcomes[outcome])
    context = EvaluationContext(compiler, timeline.list_variables(compiler))
    weights = context.evaluate_where(timeline.present[..., None], counting.weights.tree)
    assert isinstance(weights, np.ndarray)
    by_cohort = np.broadcast_to(weights[..., 0], timeline.present.shape)
    by_stratum = by_cohort.reshape(timeline.rows, len(timeline.combinations), -1).max(axis=2)
    by_stratum[: timeline.report_row] = 1 / (1 + counting.is_life_table)
    return by_stratum * timeline.cycle_years * (1 + counting.is_life_table)


class Budget:
    """A row's running costs are spread over the stretch of time that its weight stands for.

    So with a half-cycle correction a year has half of each of the two rows around it. One-off
    costs are spread over the cycle that starts at their row, and an intervention with a period
    is booked to the cycles in which it acts. The years sum to the outcome.
    """

    def __init__(self, scenarios: Mapping[str, Scenario], settings: ComparisonSettings) -> None:
        self.scenarios, self.settings = scenarios, settings
        self._spans = {
            name: np.maximum(evaluate_row_years(scenarios[name], str(settings.cost)), 0)
            for name in settings.scenarios
        }
        lengths = [spans.sum(axis=0).max() for spans in self._spans.values()]
        self._horizon = int(np.ceil(max(lengths) - 1e-9))
        # Those who enter in the last row bring one-off costs to the cycle after it.
        timelines = [scenarios[name].timeline for name in settings.scenarios]
        self._years = max(self._horizon, *(int(np.ceil(t.rows * t.cycle_years)) for t in timelines))

    def book_to_years(self, name: str, accrued: Floats) -> Floats:
        """From totals [row, stratum, outcome, draw] to costs [group, year, draw].

        A pooled row after the strata is not read.
        """
        scenario, spans = self.scenarios[name], self._spans[name]
        by_outcome = dict(zip(scenario.rewards, np.moveaxis(accrued, 2, 0), strict=True))
        cost = by_outcome[str(self.settings.cost)]
        cycles = np.full_like(spans, scenario.timeline.cycle_years)
        cycles_before = cycles * (np.arange(len(cycles)) > 0)[:, None]
        lengths = {
            Auxiliary.ONE_OFF_COST: cycles,
            Auxiliary.COST_FROM_ROW: cycles,
            Auxiliary.COST_UP_TO_ROW: cycles_before,
        }
        parts = [(by_outcome[name], years) for name, years in lengths.items() if name in by_outcome]
        parts.append((cost - sum(amounts for amounts, _ in parts), spans))
        booked = [
            np.sum(
                [self._spread(amounts[:, n], lengths[:, n]) for amounts, lengths in parts], axis=0
            )
            for n in range(spans.shape[1])
        ]
        return np.stack(booked + [np.sum(booked, axis=0)] * bool(scenario.timeline.strata))

    def compare(self, accrued: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each rival's extra cost, [group, year, draw]."""
        reference, *rivals = names = self.settings.scenarios
        yearly = {name: self.book_to_years(name, accrued[name]) for name in names}
        return {name: yearly[name] - yearly[reference] for name in rivals}

    def tabulate(self, results: Mapping[str, ScenarioResult]) -> pd.DataFrame:
        names, timeline = self.settings.scenarios, self.scenarios[self.settings.reference].timeline
        costs = np.stack(
            [self.book_to_years(n, results[n].accrued[..., None])[..., 0] for n in names], 1
        )
        is_spent = np.abs(costs).max(axis=(0, 1)) > 1e-12 * np.abs(costs).max()
        count = max(self._horizon, int(np.flatnonzero(is_spent).max(initial=0)) + 1)
        unknown = np.full((2, *costs[:, 0].shape), np.nan)
        lower, upper = np.stack(
            [results[name].bounds.get(EXTRA_COST, unknown) for name in names[1:]], axis=2
        )
        extra = costs[:, 1:] - costs[:, :1]
        first = 1 if timeline.start_year is None else timeline.start_year
        columns = {
            "year": np.arange(self._years) + (int(first) if first % 1 == 0 else first),
            "cost": costs[:, 1:],
            "reference_cost": costs[:, :1],
            "value": extra,
            "lower": lower,
            "upper": upper,
            "cumulative": extra.cumsum(axis=-1),
        }
        return build_group_table(
            timeline, names[1:], {n: c[..., :count] for n, c in columns.items()}
        )

    def _spread(self, amounts: Floats, spans: Floats) -> Floats:
        """From [row, draw] to [year, draw], for rows that last `spans` one after another."""
        ends = np.round(np.cumsum([0.0, *spans]), 10)
        years = np.append(np.arange(self._years), np.inf)
        row = np.minimum(np.searchsorted(ends, years, "right") - 1, len(spans) - 1)
        length = ends[row + 1] - ends[row]
        passed = np.minimum((years - ends[row]) / np.where(length > 0, length, 1.0), 1.0)
        before = np.concatenate([np.zeros_like(amounts[:1]), amounts.cumsum(axis=0)])
        return np.diff(before[row] + passed[:, None] * amounts[row], axis=0)

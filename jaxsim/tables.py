"""The registry of result tables.

A method marked `@register_table` is an attribute of `jaxsim.Result` and a CSV file of that name,
on every engine. It is worked out when it is first read, and is None where it does not apply.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from jaxsim.analysis.decision import comparison, impact
from jaxsim.analysis.decision.budget import Budget
from jaxsim.analysis.decision.information import ValueOfInformation
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.analysis.decision.simulation_noise import Shortfall
from jaxsim.analysis.estimated_inputs import DrawnInput
from jaxsim.engines.protocol import CycleHistories, EventHistories, Histories, PatientHistories
from jaxsim.loading import LoadedModel
from jaxsim.lowering.scenario import Scenario
from jaxsim.process.process import BASE
from jaxsim.process.states import Move
from jaxsim.results import epidemiology, frames
from jaxsim.results.columns import join_scenarios
from jaxsim.results.histories import tabulate_cycles, tabulate_events, tabulate_patients
from jaxsim.results.measures import tabulate_measures
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.results.subgroups import tabulate_subgroups
from jaxsim.results.variables import tabulate_variables
from jaxsim.runner.driver import DroppedDraw, PsaResult

TABLES: list[str] = []  # in the order in which they are written

Frame = TypeVar("Frame", pd.DataFrame, pd.DataFrame | None)


def register_table(build: Callable[["ResultTables"], Frame]) -> "cached_property[Frame]":
    TABLES.append(build.__name__)
    return cached_property(build)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultTables:
    """All that a run has found. `jaxsim.Result` is its public face."""

    model: LoadedModel
    record: Mapping[str, Any]  # what `run.json` holds
    warnings: tuple[str, ...]
    settings: ComparisonSettings
    results: Mapping[str, ScenarioResult]  # with their auxiliary outcomes
    moves: Sequence[Move]  # that people can make in `base`
    counterfactuals: Mapping[str, ScenarioResult] = field(
        default_factory=dict
    )  # for `attributable`
    budget: Budget | None = None
    psa: PsaResult | None = None
    drawn_inputs: Mapping[str, DrawnInput] = field(default_factory=dict)
    shortfall: Shortfall | None = None  # where the draws have too few simulated people
    lives: Mapping[str, Histories] = field(default_factory=dict)
    sample: Mapping[str, Histories] = field(default_factory=dict)  # for percentiles of variables
    sensitivity: Mapping[str, pd.DataFrame | None] = field(default_factory=dict)

    @property
    def scenarios(self) -> dict[str, Scenario]:
        """Those that were run, as the engine ran them."""
        return {name: result.scenario for name, result in self.shown.items()}

    @cached_property
    def shown(self) -> dict[str, ScenarioResult]:
        return {name: result.drop_auxiliary_outcomes() for name, result in self.results.items()}

    def list_tables(self) -> dict[str, pd.DataFrame]:
        return {name: frame for name in TABLES if (frame := getattr(self, name)) is not None}

    @register_table
    def outcomes(self) -> pd.DataFrame:
        return self._join_all(lambda result: frames.tabulate_outcomes(result, result.per_person))

    @register_table
    def totals(self) -> pd.DataFrame:
        return self._join_all(lambda result: frames.tabulate_outcomes(result, result.total))

    @register_table
    def trace(self) -> pd.DataFrame:
        return self._join_all(frames.trace)

    @register_table
    def outcomes_by_cycle(self) -> pd.DataFrame:
        return self._join_all(frames.tabulate_outcomes_by_cycle)

    @register_table
    def differences(self) -> pd.DataFrame | None:
        return self._subtract(BASE)

    @register_table
    def increments(self) -> pd.DataFrame | None:
        comparator = self.settings.comparator
        return None if comparator == BASE else self._subtract(comparator)

    @register_table
    def population(self) -> pd.DataFrame | None:
        return self._join(
            lambda result: frames.tabulate_population(result) if result.ages else None
        )

    @register_table
    def draws(self) -> pd.DataFrame | None:
        numbers = self.psa.numbers if self.psa else None
        return self._join(lambda r: frames.tabulate_samples(r, r.per_person.draws, "draw", numbers))

    @register_table
    def parameters(self) -> pd.DataFrame | None:
        columns = {label: drawn.values for label, drawn in self.drawn_inputs.items()}
        return pd.DataFrame({"draw": self.psa.numbers, **columns}) if self.psa else None

    @register_table
    def dropped(self) -> pd.DataFrame | None:
        return pd.DataFrame(self.psa.dropped, columns=DroppedDraw._fields) if self.psa else None

    @register_table
    def replications(self) -> pd.DataFrame | None:
        return self._join(
            lambda result: frames.tabulate_samples(result, result.replications, "replication")
        )

    @register_table
    def histories(self) -> pd.DataFrame | None:
        def tabulate(result: ScenarioResult) -> pd.DataFrame | None:
            match self.lives.get(result.scenario.name):
                case CycleHistories() as lives:
                    return tabulate_cycles(result.scenario, lives)
                case PatientHistories() as lives:
                    return tabulate_patients(result.scenario, lives)
            return None

        return self._join(tabulate)

    @register_table
    def agreement(self) -> pd.DataFrame | None:
        return self._join(
            lambda r: frames.tabulate_agreement(r, r.expected) if r.expected else None
        )

    @register_table
    def comparison(self) -> pd.DataFrame | None:
        return (
            comparison.tabulate_comparison(self.settings, self.results)
            if self.settings.can_rank
            else None
        )

    @register_table
    def net_benefit(self) -> pd.DataFrame | None:
        if not self.settings.can_rank:
            return None
        return comparison.tabulate_net_benefit(self.settings, self.results, self._exact)

    @register_table
    def prices(self) -> pd.DataFrame | None:
        return impact.tabulate_prices(self.settings, self.results)

    @register_table
    def life_years(self) -> pd.DataFrame | None:
        return impact.tabulate_life_years(self.settings, self.results)

    @register_table
    def budget_impact(self) -> pd.DataFrame | None:
        return self.budget.tabulate(self.results) if self.budget else None

    @register_table
    def one_way(self) -> pd.DataFrame | None:
        return self.sensitivity.get("one_way")

    @register_table
    def tornado(self) -> pd.DataFrame | None:
        return self.sensitivity.get("tornado")

    @register_table
    def two_way(self) -> pd.DataFrame | None:
        return self.sensitivity.get("two_way")

    @register_table
    def flips(self) -> pd.DataFrame | None:
        return self.sensitivity.get("flips")

    @register_table
    def elasticities(self) -> pd.DataFrame | None:
        return self.sensitivity.get("elasticities")

    @register_table
    def conditions(self) -> pd.DataFrame | None:
        return epidemiology.tabulate_conditions(self.shown, self.settings.comparator)

    @register_table
    def hazard_ratios(self) -> pd.DataFrame | None:
        return self._join(
            lambda result: epidemiology.tabulate_hazard_ratios(result, self.shown[BASE])
        )

    @register_table
    def risk_factors(self) -> pd.DataFrame | None:
        return self._join(epidemiology.tabulate_risk_factors)

    @register_table
    def subgroups(self) -> pd.DataFrame | None:
        return self._join(
            partial(tabulate_subgroups, comparator=self.shown[self.settings.comparator]),
            has_strata=False,
        )

    @register_table
    def measures(self) -> pd.DataFrame | None:
        return tabulate_measures(
            self.model.file.measures, self.results, self.counterfactuals, self.settings.comparator
        )

    @register_table
    def uncertainty(self) -> pd.DataFrame | None:
        return self._join(frames.tabulate_uncertainty)

    @register_table
    def events(self) -> pd.DataFrame | None:
        def tabulate(result: ScenarioResult) -> pd.DataFrame | None:
            lives = self.lives.get(result.scenario.name)
            events = lives.events if isinstance(lives, PatientHistories) else lives
            return (
                tabulate_events(result.scenario, events)
                if isinstance(events, EventHistories)
                else None
            )

        return self._join(tabulate)

    @register_table
    def variables(self) -> pd.DataFrame | None:
        def tabulate(result: ScenarioResult) -> pd.DataFrame | None:
            sample = self.sample.get(result.scenario.name)
            return (
                tabulate_variables(result, sample) if isinstance(sample, PatientHistories) else None
            )

        return self._join(tabulate)

    @register_table
    def acceptability(self) -> pd.DataFrame | None:
        return self._curves[0]

    @register_table
    def evpi(self) -> pd.DataFrame | None:
        return self._curves[1]

    @register_table
    def evppi(self) -> pd.DataFrame | None:
        return self._information.tabulate_evppi(self.drawn_inputs) if self._information else None

    @register_table
    def convergence(self) -> pd.DataFrame | None:
        noisy = self.shortfall.thresholds if self.shortfall else ()
        return self._information.tabulate_convergence(noisy) if self._information else None

    @register_table
    def cost_draws(self) -> pd.DataFrame | None:
        return (
            self._information.tabulate_matrix(self._information.cost) if self._information else None
        )

    @register_table
    def effect_draws(self) -> pd.DataFrame | None:
        return (
            self._information.tabulate_matrix(self._information.effect)
            if self._information
            else None
        )

    @cached_property
    def _exact(self) -> Mapping[str, ScenarioResult]:
        """Beside a microsimulation, what the draws say of the choice comes from expected values,
        since its noise would pass for uncertainty that research could remove."""
        return {name: r.expected for name, r in self.results.items() if r.expected} or self.results

    @cached_property
    def _information(self) -> ValueOfInformation | None:
        can_decide = self.psa and self.settings.can_decide
        return ValueOfInformation(self.settings, self._exact) if can_decide else None

    @cached_property
    def _curves(self) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        return self._information.tabulate_curves() if self._information else (None, None)

    def _subtract(self, versus: str) -> pd.DataFrame | None:
        parts = {
            n: frames.tabulate_differences(self.shown, n, versus) for n in self.shown if n != versus
        }
        return join_scenarios(self.scenarios, parts) if parts else None

    def _join_all(self, build: Callable[[ScenarioResult], pd.DataFrame]) -> pd.DataFrame:
        return join_scenarios(self.scenarios, {n: build(r) for n, r in self.shown.items()})

    def _join(
        self, build: Callable[[ScenarioResult], pd.DataFrame | None], *, has_strata: bool = True
    ) -> pd.DataFrame | None:
        parts = {n: part for n, result in self.shown.items() if (part := build(result)) is not None}
        return join_scenarios(self.scenarios if has_strata else {}, parts) if parts else None

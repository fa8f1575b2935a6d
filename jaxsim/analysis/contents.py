"""The tables of a result. `Result` adds what can be done with them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import pandas as pd

from jaxsim.analysis.findings import Findings
from jaxsim.analysis.information import Decision
from jaxsim.analysis.simulation_noise import Shortfall
from jaxsim.analysis.terms import Terms
from jaxsim.arrays import Floats
from jaxsim.model.load import Model
from jaxsim.model.states import Move

_ON_DEMAND = ("acceptability", "evpi", "evppi", "convergence", "cost_draws", "effect_draws")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contents:
    model: Model
    record: Mapping[str, Any]  # what `run.json` holds
    warnings: tuple[str, ...]
    outcomes: pd.DataFrame
    totals: pd.DataFrame
    trace: pd.DataFrame
    outcomes_by_cycle: pd.DataFrame
    differences: pd.DataFrame | None = None
    increments: pd.DataFrame | None = None
    population: pd.DataFrame | None = None
    draws: pd.DataFrame | None = None
    parameters: pd.DataFrame | None = None
    dropped: pd.DataFrame | None = None
    replications: pd.DataFrame | None = None
    histories: pd.DataFrame | None = None
    agreement: pd.DataFrame | None = None

    comparison: pd.DataFrame | None = None
    net_benefit: pd.DataFrame | None = None
    prices: pd.DataFrame | None = None
    life_years: pd.DataFrame | None = None
    budget_impact: pd.DataFrame | None = None

    one_way: pd.DataFrame | None = None
    tornado: pd.DataFrame | None = None
    two_way: pd.DataFrame | None = None
    flips: pd.DataFrame | None = None
    elasticities: pd.DataFrame | None = None

    _terms: Terms
    _moves: Sequence[Move]  # that people can make in `base`
    _expected: Findings | None = None  # in `base` by the cohort engine, where another was run
    _decision: Decision | None = None  # where draws can choose between scenarios
    _drawn: Mapping[str, Floats] | None = None
    _shortfall: Shortfall | None = None  # where the draws have too few simulated people

    # What the draws say of the decision takes as long as the draws, so it waits until it is read.

    @property
    def acceptability(self) -> pd.DataFrame | None:
        return self._curves[0]

    @property
    def evpi(self) -> pd.DataFrame | None:
        return self._curves[1]

    @cached_property
    def evppi(self) -> pd.DataFrame | None:
        return self._decision.evppi(self._drawn or {}) if self._decision else None

    @cached_property
    def convergence(self) -> pd.DataFrame | None:
        table = self._decision.convergence() if self._decision else None
        if table is not None and self._shortfall:
            # The spread of the draws is then the simulation's, and says nothing of their number.
            is_noisy = table.threshold.isin(self._shortfall.thresholds)
            table.loc[is_noisy, "draws_needed"] = float("nan")
            table.loc[is_noisy, "enough"] = "no"
        return table

    @cached_property
    def cost_draws(self) -> pd.DataFrame | None:
        return self._decision.matrix(self._decision.cost) if self._decision else None

    @cached_property
    def effect_draws(self) -> pd.DataFrame | None:
        return self._decision.matrix(self._decision.effect) if self._decision else None

    @cached_property
    def _curves(self) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        return self._decision.curves() if self._decision else (None, None)

    @property
    def _tables(self) -> dict[str, pd.DataFrame]:
        names = [*(own.name for own in fields(self) if own.name[0] != "_"), *_ON_DEMAND]
        values = {name: getattr(self, name) for name in names}
        return {name: own for name, own in values.items() if isinstance(own, pd.DataFrame)}

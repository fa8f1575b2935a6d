"""Competing scenarios side by side: increments, ICERs, the frontier and net benefit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsim.analysis.decision import frontier
from jaxsim.analysis.decision.settings import ComparisonSettings
from jaxsim.arrays import Array, Floats
from jaxsim.results.columns import build_group_table
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.results.statistic import Statistic

# By the signs of the extra cost and the extra effect.
_VERDICTS = np.array(
    [
        ["costs less, gains less", "dominant", "dominant"],
        ["dominated", "same", "dominant"],
        ["dominated", "dominated", "costs more, gains more"],
    ]
)


def tabulate_comparison(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> pd.DataFrame:
    """Means are ranked, so under draws an ICER is a ratio of means.

    Increments of the effect are gains: where lower is better, the amounts averted.
    """
    cost, effect = _stack_means(settings, results)
    gain = settings.effect_sign * effect
    by_group = [_rank_group(settings.scenarios, *pair) for pair in zip(cost, gain, strict=True)]
    columns = {name: np.stack([ranking[name] for ranking in by_group]) for name in by_group[0]}
    columns["effect"] = settings.effect_sign * columns["effect"]
    for threshold in settings.thresholds:
        benefit = threshold * gain - cost
        columns[f"nmb_{threshold:.15g}"] = benefit
        columns[f"nhb_{threshold:.15g}"] = benefit / (threshold or np.nan)
    timeline = results[settings.reference].scenario.timeline
    return build_group_table(
        timeline, settings.scenarios, {n: c[..., None] for n, c in columns.items()}
    )


def _rank_group(scenarios: Sequence[str], cost: Floats, effect: Floats) -> dict[str, Array]:
    if np.isnan(cost + effect).any():  # a stratum with nobody in it
        blank = _rank_group(scenarios, np.zeros(len(cost)), np.zeros(len(cost)))
        return {name: np.full(len(cost), np.nan, column.dtype) for name, column in blank.items()}
    names = np.array([*scenarios, None], dtype=object)
    status, versus, icer = frontier.rank(cost, effect)
    more_cost, more_effect = frontier.compute_increments(cost), frontier.compute_increments(effect)
    verdict = _VERDICTS[np.sign(more_cost).astype(int) + 1, np.sign(more_effect).astype(int) + 1]
    is_trade_off = more_cost * more_effect > 0  # a negative ratio says nothing
    return {
        "cost": cost,
        "effect": effect,
        "icer": icer,
        "status": np.array(status, dtype=object),
        "versus": names[versus],
        "incremental_cost": np.where(versus < 0, np.nan, cost - cost[versus]),
        "incremental_effect": np.where(versus < 0, np.nan, effect - effect[versus]),
        "cost_vs_reference": more_cost,
        "effect_vs_reference": more_effect,
        "icer_vs_reference": more_cost / np.where(is_trade_off, more_effect, np.nan),
        "vs_reference": np.array(["reference", *verdict[1:].tolist()], dtype=object),
    }


def compute_net_monetary_benefits(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> list[Statistic]:
    """Of each competing scenario, [group, threshold]."""
    assert settings.cost and settings.effect
    thresholds = np.array(settings.thresholds)
    prices = {
        settings.effect: settings.effect_sign * thresholds,
        settings.cost: -np.ones_like(thresholds),
    }
    return [results[name].sum_at_prices(prices) for name in settings.scenarios]


def tabulate_net_benefit(
    settings: ComparisonSettings,
    results: Mapping[str, ScenarioResult],
    expected: Mapping[str, ScenarioResult],
) -> pd.DataFrame:
    """`value` and its interval are the net monetary benefit over that of the reference.

    The chance of being best is from the draws of `expected`.
    """
    thresholds = np.array(settings.thresholds)
    benefits = compute_net_monetary_benefits(settings, results)
    benefit = np.stack([estimate.value for estimate in benefits])  # [scenario, group, threshold]
    is_known = ~np.isnan(benefit).any(axis=0)
    is_best = np.arange(len(benefits))[:, None, None] == frontier.find_best(np.nan_to_num(benefit))
    chance = np.full_like(benefit, np.nan)
    exact = benefits if expected is results else compute_net_monetary_benefits(settings, expected)
    if draws := [estimate.draws for estimate in exact if estimate.draws is not None]:
        chance = np.where(is_known, frontier.share_wins(np.nan_to_num(draws)).mean(axis=-1), np.nan)
    columns = {
        "threshold": thresholds,
        "nmb": benefit.swapaxes(0, 1),
        "nhb": benefit.swapaxes(0, 1) / np.where(thresholds > 0, thresholds, np.nan),
        **stack_scenarios([estimate - benefits[0] for estimate in benefits]),
        "best": np.where(is_best & is_known, "yes", "no").astype(object).swapaxes(0, 1),
        "probability": chance.swapaxes(0, 1),
    }
    return build_group_table(
        results[settings.reference].scenario.timeline, settings.scenarios, columns
    )


def stack_scenarios(estimates: Sequence[Statistic]) -> dict[str, Floats]:
    """The columns of several scenarios' estimates, with scenarios on the second axis."""
    parts = [estimate.list_columns() for estimate in estimates]
    return {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}


def _stack_means(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> list[Floats]:
    """Cost and effect, each [group, scenario]."""
    assert settings.cost and settings.effect
    return [
        np.stack(
            [results[name].get_discounted(outcome).value for name in settings.scenarios], axis=1
        )
        for outcome in (settings.cost, settings.effect)
    ]

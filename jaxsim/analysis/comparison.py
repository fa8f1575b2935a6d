"""Competing scenarios side by side: increments, ICERs, the frontier and net benefit."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsim.analysis import frames, frontier
from jaxsim.analysis.estimate import Estimate
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.terms import Terms
from jaxsim.arrays import Array, Floats

# By the signs of the extra cost and the extra effect.
_VERDICTS = np.array(
    [
        ["costs less, gains less", "dominant", "dominant"],
        ["dominated", "same", "dominant"],
        ["dominated", "dominated", "costs more, gains more"],
    ]
)


def ranked(terms: Terms, found: Mapping[str, Findings]) -> pd.DataFrame:
    """Means are ranked, so under draws an ICER is a ratio of means.

    Increments of the effect are gains: where lower is better, the amounts averted.
    """
    cost, effect = _means(terms, found)
    gain = terms.effect_sign * effect
    by_group = [_ranked(terms.scenarios, *own) for own in zip(cost, gain, strict=True)]
    columns = {name: np.stack([own[name] for own in by_group]) for name in by_group[0]}
    columns["effect"] = terms.effect_sign * columns["effect"]
    for threshold in terms.thresholds:
        benefit = threshold * gain - cost
        columns[f"nmb_{threshold:.15g}"] = benefit
        columns[f"nhb_{threshold:.15g}"] = benefit / (threshold or np.nan)
    timeline = found[terms.reference].scenario.timeline
    return frames.by_group(timeline, terms.scenarios, {n: c[..., None] for n, c in columns.items()})


def _ranked(scenarios: Sequence[str], cost: Floats, effect: Floats) -> dict[str, Array]:
    if np.isnan(cost + effect).any():  # a stratum with nobody in it
        blank = _ranked(scenarios, np.zeros(len(cost)), np.zeros(len(cost)))
        return {name: np.full(len(cost), np.nan, own.dtype) for name, own in blank.items()}
    names = np.array([*scenarios, None], dtype=object)
    status, versus, icer = frontier.rank(cost, effect)
    more_cost, more_effect = frontier.increments(cost), frontier.increments(effect)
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


def net_monetary_benefits(terms: Terms, found: Mapping[str, Findings]) -> list[Estimate]:
    """Of each competing scenario, [group, threshold]."""
    assert terms.cost and terms.effect
    thresholds = np.array(terms.thresholds)
    prices = {terms.effect: terms.effect_sign * thresholds, terms.cost: -np.ones_like(thresholds)}
    return [found[name].worth(prices) for name in terms.scenarios]


def net_benefit(
    terms: Terms, found: Mapping[str, Findings], expected: Mapping[str, Findings]
) -> pd.DataFrame:
    """`value` and its interval are the net monetary benefit over that of the reference.

    The chance of being best is from the draws of `expected`.
    """
    thresholds = np.array(terms.thresholds)
    own = net_monetary_benefits(terms, found)
    benefit = np.stack([estimate.value for estimate in own])  # [scenario, group, threshold]
    is_known = ~np.isnan(benefit).any(axis=0)
    is_best = np.arange(len(own))[:, None, None] == frontier.best(np.nan_to_num(benefit))
    chance = np.full_like(benefit, np.nan)
    exact = own if expected is found else net_monetary_benefits(terms, expected)
    if draws := [estimate.draws for estimate in exact if estimate.draws is not None]:
        chance = np.where(is_known, frontier.wins(np.nan_to_num(draws)).mean(axis=-1), np.nan)
    columns = {
        "threshold": thresholds,
        "nmb": benefit.swapaxes(0, 1),
        "nhb": benefit.swapaxes(0, 1) / np.where(thresholds > 0, thresholds, np.nan),
        **side_by_side([estimate - own[0] for estimate in own]),
        "best": np.where(is_best & is_known, "yes", "no").astype(object).swapaxes(0, 1),
        "probability": chance.swapaxes(0, 1),
    }
    return frames.by_group(found[terms.reference].scenario.timeline, terms.scenarios, columns)


def side_by_side(estimates: Sequence[Estimate]) -> dict[str, Floats]:
    """The columns of several scenarios' estimates, with scenarios on the second axis."""
    parts = [estimate.columns() for estimate in estimates]
    return {name: np.stack([part[name] for part in parts], axis=1) for name in parts[0]}


def _means(terms: Terms, found: Mapping[str, Findings]) -> list[Floats]:
    """Cost and effect, each [group, scenario]."""
    assert terms.cost and terms.effect
    return [
        np.stack([found[name].discounted(outcome).value for name in terms.scenarios], axis=1)
        for outcome in (terms.cost, terms.effect)
    ]

"""The checks that a run made, under the 13 items of AdViSHE. The rest is left for the author.

Vemer et al., PharmacoEconomics 2016;34(4), doi:10.1007/s40273-015-0327-2.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxsim.arrays import special
from jaxsim.report import reading, words
from jaxsim.report.page import Block, ReportTable
from jaxsim.tables import ResultTables

LEFT = "For the author to complete."
_PARTS = {
    "A. The conceptual model": {"A1": "Face validity", "A2": "Cross validity"},
    "B. Input data": {"B1": "Face validity", "B2": "Model fit"},
    "C. The computerised model": {
        "C1": "External review",
        "C2": "Extreme value testing",
        "C3": "Testing of traces",
        "C4": "Unit testing",
    },
    "D. Operational validation": {
        "D1": "Face validity of outcomes",
        "D2": "Cross validation of outcomes",
        "D3": "Alternative input data",
        "D4": "Empirical data",
    },
    "E. Other techniques": {"E1": "Other validation"},
}


def render_checklist(done: Mapping[str, Sequence[str]]) -> list[Block]:
    """`done` has what was checked, by item: "B2", "C3" and so on."""
    blocks: list[Block] = [
        "The headings are those of AdViSHE (Vemer et al., PharmacoEconomics 2016). Only checks "
        "made in this run are listed. They do not show that the model is right for its purpose."
    ]
    rows = [
        (part if n == 0 else "", f"{item} {name}", " ".join(done.get(item, ())) or LEFT)
        for part, items in _PARTS.items()
        for n, (item, name) in enumerate(items.items())
    ]
    return [*blocks, ReportTable(pd.DataFrame(rows, columns=["Part", "Item", "Checks"]))]


def list_checks(result: ResultTables) -> dict[str, list[str]]:
    return {
        "B1": [*_check_sources(result), f"Whether they are plausible: {LEFT.lower()}"],
        "C2": list(_check_extremes(result)),
        "C3": list(_check_traces(result)),
        "C4": list(_check_sums(result)),
        "E1": [
            *describe_agreement(result),
            *([] if result.convergence is None else [words.describe_enough_draws(result)]),
        ],
    }


def describe_agreement(result: ResultTables) -> Iterator[str]:
    if result.agreement is None:
        return
    gaps = result.agreement.z_score[result.agreement.se > 0].abs()
    # Errors come from few batches or draws, and there are many gaps: the bar allows for both.
    freedom = min(30, (result.record["options"]["draws"] or 31) - 1)
    if gaps.empty or not freedom:
        return
    limit = special(np).stdtrit(freedom, 1 - 0.005 / len(gaps))
    verdict = "chance can explain" if gaps.max() <= limit else "is MORE than chance explains"
    yield (
        f"{len(gaps):,} simulated outcomes were compared with the cohort engine's. The largest gap "
        f"is {gaps.max():.1f} Monte Carlo standard errors, which {verdict} (up to {limit:.1f})."
    )


def _check_sources(result: ResultTables) -> Iterator[str]:
    spec = reading.get_base(result).spec
    if given := [*spec.parameters.values(), *spec.tables.values()]:
        count = sum(bool(entry.source) for entry in given)
        yield f"A source is named for {count} of the {len(given)} parameters and tables."


def _check_extremes(result: ResultTables) -> Iterator[str]:
    if result.dropped is not None:
        count = result.record["options"]["draws"]
        yield f"Of {count:,} draws, {len(result.dropped):,} were invalid and were dropped."
    if result.tornado is not None:
        lacking = result.tornado[result.tornado[["at_low", "at_high"]].isna().any(axis=1)]
        yield (
            f"Inputs run at both ends of their ranges: {result.tornado.input.nunique()}, of which "
            f"{lacking.input.nunique()} gave no result at an end."
        )
    if result.dropped is not None or result.tornado is not None:
        yield f"Tests at the very limits: {LEFT.lower()}"


def _check_traces(result: ResultTables) -> Iterator[str]:
    yield (
        "In every scenario, each rate is finite and not below 0, and the starting shares sum to 1."
        if result.record["options"]["engine"] == "event"
        else "In every scenario and cycle, each probability lies between 0 and 1, the exits from a "
        "state sum to at most 1, and the starting shares sum to 1."
    )
    trace, scenarios = result.trace, result.scenarios
    yield f"The fewest people in any state: {trace.people.min():z.3g}."
    closed = trace[
        trace.scenario.isin(
            [n for n, s in scenarios.items() if not s.timeline.ages and s.timeline.end_age is None]
        )
    ]
    if len(closed):
        keys = ["scenario", *reading.list_strata(result, trace)]
        sizes = closed.groupby([*keys, "cycle"]).people.sum().groupby(keys)
        drift = ((sizes.max() - sizes.min()) / sizes.max()).max()
        within = _describe_within(drift)
        yield f"The living and the dead sum to the cohort's size in every cycle, {within}."


def _check_sums(result: ResultTables) -> Iterator[str]:
    keys = ["scenario", *reading.list_strata(result, result.totals), "outcome"]
    totals = result.totals[result.totals.discounted == "no"].set_index(keys).value
    cycles = result.outcomes_by_cycle.set_index(keys).total
    summed, scale = cycles.groupby(keys).sum(), cycles.abs().groupby(keys).sum()
    gap = ((summed - totals).abs() / scale.where(scale > 0)).max()
    yield f"Outcomes summed cycle by cycle match their totals, {_describe_within(gap)}."
    yield f"Tests of the model's own formulas: {LEFT.lower()}"


def _describe_within(error: float) -> str:
    if not error > 0:
        return "exactly"
    return f"to a relative error of {error:.0e}" + ", which is TOO LARGE" * bool(error > 1e-6)

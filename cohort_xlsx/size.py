"""How large a workbook may be."""

import math
from collections.abc import Mapping

import numpy as np

from cohort_xlsx.traces.page import is_timed
from jaxsim import ModelError
from jaxsim.passes.tensor.planning import TensorCohort
from jaxsim.toolkit.models import Scenario

MOST_FORMULAS, MOST_TRACES, MOST_COLUMNS = 2_000_000, 100, 2_000
MOST_LIFE_COLUMNS = 16_000


def refuse_too_large(scenarios: Mapping[str, Scenario]) -> None:
    """At once, from the least that the traces could take."""
    traces = sum(len(scenario.timeline.combinations) for scenario in scenarios.values())
    refuse_above(MOST_TRACES, traces, "traces (scenarios × strata)", scenarios)
    cells = 0
    for scenario in scenarios.values():
        states, timeline = len(scenario.states.names), scenario.timeline
        refuse_above(MOST_COLUMNS, 2 * states, "columns or grids for one trace, or more", {})
        stays = np.maximum(timeline.cycle - timeline.first_row, 0) * is_timed(scenario)
        cells += int((timeline.present * (2 * states + stays)).sum())
    refuse_above(MOST_FORMULAS, cells, "formulas or more", scenarios)


def estimate_formulas(cohort: TensorCohort) -> int:
    """Of a life table. It errs high."""
    dynamics, timeline = cohort.dynamics, cohort.process.timeline
    groups = math.prod(dynamics.sizes[axis] for axis in dynamics.fixed)
    levels = [
        math.prod(dynamics.sizes[axis] for axis in chain.changing) for chain in dynamics.chains
    ]
    steps = [
        4
        + len(dynamics.offers)
        + sum(len(p.transitions) + 4 * (p.chance is not None) for p in chain.passages)
        for chain in dynamics.chains
    ]
    values = sum(
        math.prod(dynamics.sizes[axis] for axis in f.axes if axis not in dynamics.fixed)
        for f in cohort.factors
    )
    return (
        int(timeline.present.sum()) * (groups + 2) * (int(np.dot(levels, steps)) + values // 2 + 40)
    )


def refuse_above(limit: int, amount: int, what: str, scenarios: Mapping[str, Scenario]) -> None:
    if amount > limit:
        advice = (
            "Export fewer scenarios with --scenario NAME, or use"
            if len(scenarios) > 1
            else "Even one --scenario is too large: use"
        )
        raise ModelError(
            f"too large for a workbook that can be read: it needs {amount:,} {what}, and the "
            f"limit is {limit:,}. {advice} longer cycles, or fewer strata or states"
        )

"""What an intervention adds for each year of it, in the rows of a trace.

A row's weight may stand for time on both sides of it: with a half-cycle correction, for half of the
cycle that ends there and half of the one that starts. An intervention with a period acts in whole
cycles, so each part is valued as its own cycle is. Two years of it are then paid for in full.
"""

from typing import NamedTuple

import numpy as np

from jaxsim.formula.scope import Formula
from jaxsim.formula.tree import Call, Name
from jaxsim.model.sample_points import evaluate_along_trace
from jaxsim.model.scenario import Scenario

# The share of a row's weight that stands for the cycle that ends there.
_HALVES = "if(cycle == 0, 0, if(cycle == _last_cycle, 1, 1 / 2))"
_SHARES = {"start": None, "end": "cycle > 0", "half-cycle": _HALVES, "simpson": _HALVES}


class PersonYearValue(NamedTuple):
    """Yearly values in a row, which add up."""

    starting: Formula  # for the cycle that starts there
    ending: Formula | None = None  # for the one that ends there


def value_person_year(scenario: Scenario, intervention: str, value: Formula) -> PersonYearValue:
    scope, place = scenario.scope, value.place
    reach = scope.formula(f"_{intervention}_reach", place)
    yearly = scope.composed("if(r > 0, r * x, 0)", place, r=reach, x=value)
    if not scenario.spec.interventions[intervention].period or not (rule := _share_rule(scenario)):
        return PersonYearValue(yearly)
    share = scope.define("_share of the row in the cycle before", scope.formula(rule, "time"))
    # In a population the youngest have just entered, and were no younger in the model.
    dates = ("time", "year") if scenario.timeline.ages else ("time", "year", "age")
    steps = {"cycle": scope.formula(1.0, place).tree, **dict.fromkeys(dates, Name("cycle_years"))}
    earlier = {name: Call("-", (Name(name), step)) for name, step in steps.items()}
    return PersonYearValue(
        scope.composed("if(s < 1, (1 - s) * x, 0)", place, s=share, x=yearly),
        scope.composed("if(s > 0, s * x, 0)", place, s=share, x=scope.rewritten(yearly, earlier)),
    )


def _share_rule(scenario: Scenario) -> str | None:
    """Weights of the user's own are taken for the rule that starts as they do."""
    if count := scenario.timeline.count:
        return _SHARES.get(count)
    first = np.max(evaluate_along_trace(scenario, scenario.timeline.weights, [(0, 0)])[0])
    return _SHARES["end" if first == 0 else "half-cycle" if first < 1 else "start"]

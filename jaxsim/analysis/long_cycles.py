"""Warns where a cycle is too long for rates to be run with one move in it."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsim.engines.cohort import Run
from jaxsim.engines.layout import Row
from jaxsim.engines.scenarios import Cohorts
from jaxsim.model.scenario import BASE
from jaxsim.model.states import Move

MOST_LOST = 0.05  # of all moves
MOST_LEAVING = 0.5  # of the living, in the mean cycle
NEARLY_CERTAIN = 0.9  # a chance of moving on, past which the move fills too much of its cycle


def long_cycles(cohorts: Cohorts, runs: Mapping[str, Run]) -> Iterator[str]:
    """Whoever moves has half a cycle left on average, in which they would often move again.

    It tells of the first scenario alone, since one change mends them all.
    """
    for name, run in runs.items():
        if cohorts.plans[name].scenario.rates is None:
            continue
        plan = cohorts.given_averages[name]
        layout, timeline = plan.layout, plan.scenario.timeline
        evaluation = plan.evaluate({key: runs[BASE].averages[key] for key in plan.inputs})
        people = (run.shares * run.weight[:, :, None])[..., 0] * timeline.moving[..., None]
        made = lost = 0.0
        sudden: list[Move] = []
        for number in range(layout.rows - 1):
            by_time_in_state = Row(evaluation, plan.arrays, number)[layout.probability][..., 0]
            chance = by_time_in_state[:, :, 0]
            onward = by_time_in_state * layout.is_living[layout.targets, None]
            is_sudden = (onward.max(axis=2) > NEARLY_CERTAIN) & (
                people[number][:, layout.sources] > 0
            )
            sudden = sudden or [layout.moves[move] for move in np.nonzero(is_sudden)[1][:1]]
            leaving = np.zeros((layout.states, len(chance)))
            np.add.at(leaving, layout.sources, chance.T)
            flows = people[number][:, layout.sources] * chance
            made, lost = made + flows.sum(), lost + (flows * leaving[layout.targets].T).sum() / 2
        alive = people[..., layout.is_living].sum()
        if sudden:
            yield (
                f"{plan.scenario.origin}: the rate of {plan.scenario.states.move_name(sudden[0])} "
                "is so high that the move takes almost no time, yet it is the one move that a "
                "cycle allows, so those who make it can neither die nor move on in that cycle. A "
                "move that takes no time needs [forced], which this version does not have. Use "
                "--engine event, or shorten time.cycle_years"
            )
            return
        if lost > MOST_LOST * made:
            cause = f"{lost / made:.0%} of moves would be followed by another in the same cycle"
        elif made > MOST_LEAVING * alive:
            cause = f"{made / alive:.0%} of the living move in a cycle"
        else:
            continue
        yield (
            f"{plan.scenario.origin}: the cycle is too long for [rates], since it allows one move: "
            f"{cause}. Shorten time.cycle_years, or use --engine event"
        )
        return

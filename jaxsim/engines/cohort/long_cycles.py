"""Warns where a cycle is too long for rates to be run with one move in it."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.totals import Totals
from jaxsim.passes.layout import RowReader
from jaxsim.process.events import NO_EVENT
from jaxsim.process.process import BASE
from jaxsim.process.states import Move

MOST_LOST = 0.05  # of all moves
MOST_LEAVING = 0.5  # of the living, in the mean cycle
NEARLY_CERTAIN = 0.9  # a chance of moving on, past which the move fills too much of its cycle


def warn_of_long_cycles(cohorts: CohortModel, runs: Mapping[str, Totals]) -> Iterator[str]:
    """Whoever moves has half a cycle left on average, in which they would often move again.

    It tells of the first scenario alone, since one change mends them all.
    """
    for name, run in runs.items():
        process = cohorts.plans[name].process
        if not (process.before_passes and process.declared.has_rates):
            continue
        plan = cohorts.given_averages[name]
        layout, timeline = plan.layout, plan.process.timeline
        evaluation = plan.evaluate({key: runs[BASE].averages[key] for key in plan.inputs})
        people = (run.shares * run.weight[:, :, None])[..., 0] * timeline.moving[..., None]
        events = [plan.process.moves.get(move) for move in layout.moves]
        is_event = np.array([not event or event.label != NO_EVENT for event in events])
        made = lost = 0.0
        sudden: list[Move] = []
        for number in range(layout.rows - 1):
            by_time_in_state = RowReader(evaluation, plan.arrays, number)[layout.probability][
                ..., 0
            ]
            by_time_in_state = by_time_in_state * is_event[:, None]
            probability = by_time_in_state[:, :, 0]
            onward = by_time_in_state * layout.is_living[layout.targets, None]
            is_sudden = (onward.max(axis=2) > NEARLY_CERTAIN) & (
                people[number][:, layout.sources] > 0
            )
            sudden = sudden or [layout.moves[move] for move in np.nonzero(is_sudden)[1][:1]]
            leaving = np.zeros((layout.states, len(probability)))
            np.add.at(leaving, layout.sources, probability.T)
            flows = people[number][:, layout.sources] * probability
            made, lost = made + flows.sum(), lost + (flows * leaving[layout.targets].T).sum() / 2
        alive = people[..., layout.is_living].sum()
        if sudden:
            yield (
                f"{plan.process.origin}: the rate of {plan.process.states.name_move(sudden[0])} "
                "is so high that the move takes almost no time, yet it is the one move that a "
                "cycle allows, so those who make it can neither die nor move on in that cycle. "
                "Write a move that takes no time under [forced]"
            )
            return
        if lost > MOST_LOST * made:
            cause = f"{lost / made:.0%} of moves would be followed by another in the same cycle"
        elif made > MOST_LEAVING * alive:
            cause = f"{made / alive:.0%} of the living move in a cycle"
        else:
            continue
        yield (
            f"{plan.process.origin}: the cycle is too long for [rates], since it allows one move: "
            f"{cause}. Shorten time.cycle_years, or use --engine event"
        )
        return

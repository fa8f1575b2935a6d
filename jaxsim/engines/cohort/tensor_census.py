"""The census and the subgroups of a tensor cohort."""

import numpy as np

from jaxsim.engines.census import CensusGrid, list_margins, sum_census
from jaxsim.engines.cohort.tensor_plan import TensorPlan
from jaxsim.engines.totals import Totals


class TensorCensus:
    def __init__(self, plan: TensorPlan) -> None:
        self.process, self.grid = plan.process, CensusGrid(plan.process, by_cycle=True)
        self._shape = (
            1 + len(self.process.conditions),
            4,
            (1 + len(list_margins(self.process))) * bool(self.process.conditions),
        )
        self.numbers_per_draw = 6 * self.process.timeline.present.size * int(np.prod(self._shape))

    def add_to(self, totals: Totals) -> Totals:
        if subgroups := totals.subgroups:
            totals = totals._replace(
                subgroups=subgroups._replace(
                    outcomes=subgroups.outcomes[:, : len(self.process.outcomes)]
                )
            )
        if totals.flows is None:
            return totals
        counts, risks = np.split(
            totals.flows * totals.weight[:, :, None], [np.prod(self._shape)], axis=2
        )
        counts = counts.reshape(*counts.shape[:2], *self._shape, counts.shape[-1])
        return totals._replace(flows=None, census=sum_census(self.grid, counts, risks))

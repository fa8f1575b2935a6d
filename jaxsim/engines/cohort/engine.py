"""The cohort engine behind the protocol."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxsim.arrays import Array
from jaxsim.engines.cohort.long_cycles import warn_of_long_cycles
from jaxsim.engines.cohort.scenarios import CohortModel
from jaxsim.engines.cohort.tensor_census import TensorCensus
from jaxsim.engines.cohort.tensor_plan import TensorPlan
from jaxsim.engines.joint_census import JointCensus, add_subgroup_outcomes
from jaxsim.engines.protocol import Advance, Batch, Histories, InvalidDraws, Sampling, Varying
from jaxsim.engines.totals import Totals, take_draws
from jaxsim.errors import Problem
from jaxsim.parallel import devices
from jaxsim.passes.cycles import fits_joint_states, prepare_cohorts
from jaxsim.passes.folding import Plan
from jaxsim.passes.tensor.planning import explain_no_tensor
from jaxsim.process.process import BASE, AnyProcess, Process
from jaxsim.process.sample_points import find_possible_moves

_CPU_BATCH, _GPU_BATCH = 4096, 16384


class CohortEngine:
    def unsupported(self, process: Process) -> list[Problem]:
        if process.before_passes or fits_joint_states(process):
            return []
        causes = map(explain_no_tensor, filter(None, [process, process.base]))
        return [Problem(cause) for cause in causes if cause]

    def prepare(self, processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
        return prepare_cohorts(processes)

    def plan(
        self, processes: Mapping[str, Process], varying: Varying | None, sampling: Sampling
    ) -> "CohortSimulator":
        return CohortSimulator(processes, varying, sampling.takes_census)


class CohortSimulator:
    """Raises `ModelError` if the model's own values make a number invalid."""

    def __init__(
        self, processes: Mapping[str, Process], varying: Varying | None, takes_census: bool
    ) -> None:
        if takes_census:
            processes = {name: add_subgroup_outcomes(p) for name, p in processes.items()}
        self._model = point = CohortModel(processes, takes_census=takes_census)
        self._point = point.run_checked()
        self.warnings = list(warn_of_long_cycles(point, self._point))
        self.start_sizes = {name: run.weight[0, :, 0] for name, run in self._point.items()}
        base = point.plans[BASE]
        self.moves = (
            base.layout.moves
            if isinstance(base, Plan)
            else sorted(find_possible_moves(base.process))
        )
        if varying:
            self._model = CohortModel(processes, varying, takes_census=takes_census)
        plans = self._model.plans.items()
        self.plans = {name: plan for name, plan in plans if isinstance(plan, Plan)}
        self._censuses = {
            n: JointCensus(p) for n, p in self.plans.items() if takes_census and p.process.joint
        }
        self._tensors = {n: TensorCensus(p) for n, p in plans if isinstance(p, TensorPlan)}
        # The number of draws has no say in the size, so that another number compiles nothing.
        most = max(map(self._estimate_bytes_per_draw, processes))
        most_draws = _CPU_BATCH if devices.is_on_cpu() else _GPU_BATCH
        self.batch_size = len(devices.get_devices()) * devices.batch_size_for_memory(
            most, most_draws
        )

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        is_wanted, averages = batch.is_wanted, dict[str, Array]()
        for name, totals in self._run(batch):
            averages |= totals.averages
            if (invalid := is_wanted & ~totals.valid).any():
                is_wanted = is_wanted & totals.valid
                yield name, InvalidDraws(batch.draws[invalid])
            if name in batch.skipped or not is_wanted.any():
                continue
            totals = totals._replace(draws=batch.draws)
            if census := self._censuses.get(name):
                given = totals, {**batch.inputs.get(name, {}), **averages}
                totals, inputs = take_draws(given, np.flatnonzero(is_wanted))
                sums = (totals.outcomes * totals.total_entrants[:, None, None]).sum(axis=0)
                subgroups = census.sum_subgroups(sums[:, :, None])
                totals = census.add_to(totals._replace(subgroups=subgroups), inputs)
            if tensor := self._tensors.get(name):
                totals = tensor.add_to(totals)
            yield name, totals

    def explain(self, name: str, batch: Batch) -> list[str]:
        runs = self._model.run_numpy(batch.inputs, len(batch.draws))
        return self._model.explain_invalid(
            name, batch.inputs[name], runs, np.arange(len(batch.draws))
        )

    def replay(self, batch: Batch, people: int) -> Mapping[str, Histories]:
        return {}

    def _run(self, batch: Batch) -> Iterable[tuple[str, Totals]]:
        if not batch.draws.any():
            return self._point.items()
        if len(batch.draws) < self.batch_size:
            return self._model.run_numpy(batch.inputs, len(batch.draws)).items()
        return self._model.run(batch.inputs, len(batch.draws), batch.skipped)

    def _estimate_bytes_per_draw(self, name: str) -> int:
        plan = self._model.plans[name]
        if isinstance(plan, TensorPlan):
            in_row = 8 * plan.cells // len(plan.arrays.cohort)
            return 8 * (plan.numbers_per_draw // 2 + in_row + self._tensors[name].numbers_per_draw)
        layout, census = plan.layout, self._censuses.get(name)
        row = layout.times_in_state * (layout.states + len(layout.moves))
        # The trace counts several times, since it is copied on its way to the sums.
        each_cohort = 4 * (layout.rows * (layout.states + len(layout.counted_moves)) + row)
        # XLA reuses its buffers, so about half of the formulas' numbers are there at a time.
        numbers = plan.numbers_per_draw // 2 + len(plan.arrays.first_row) * each_cohort
        return 8 * (numbers + (census.numbers_per_draw if census else 0))

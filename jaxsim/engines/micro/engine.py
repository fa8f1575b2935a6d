"""The microsimulation behind the protocol."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Protocol

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.allocation import allocate_sample, apportion, choose_sizes
from jaxsim.engines.joint_census import JointCensus, add_subgroup_outcomes
from jaxsim.engines.micro.simulation import Microsimulation, MicroTally
from jaxsim.engines.patients.simulator import PatientSimulator, prepare_patients
from jaxsim.engines.protocol import (
    POINT,
    Advance,
    Batch,
    CycleHistories,
    Engine,
    Histories,
    InvalidDraws,
    Sampling,
    Simulator,
    Varying,
    ignore_progress,
)
from jaxsim.engines.totals import SamplingError, Totals, take_draws
from jaxsim.errors import Problem, locate_errors
from jaxsim.passes.cycles import fits_joint_states
from jaxsim.passes.folding import Plan, make_plan
from jaxsim.process.process import BASE, AnyProcess, Process


class ExpectedSimulator(Simulator, Protocol):
    @property
    def plans(self) -> Mapping[str, Plan]:
        """Those with one move a cycle, which the kernels read too."""


class ExpectedEngine(Engine, Protocol):
    def plan(
        self, processes: Mapping[str, Process], varying: Varying | None, sampling: Sampling
    ) -> ExpectedSimulator: ...


class MicroEngine:
    """Where a person is only a state, it samples the plan of an engine of expected values, which
    also gives it entrants, averages and the draws that are valid. Otherwise it follows patients."""

    def __init__(self, expected: ExpectedEngine) -> None:
        self._expected = expected

    def unsupported(self, process: Process) -> list[Problem]:
        if process.timeline.warm_up_from is not None:
            return [Problem("time.warm_up_from asks for lives before the start")]
        values = [x for outcome in process.outcomes.values() for x in outcome.joint_move.values()]
        has_states = not values or self._is_only_a_state(process)
        return [] if has_states else [Problem(f"{values[0].location} names a combined state")]

    def prepare(self, processes: Mapping[str, AnyProcess]) -> dict[str, AnyProcess]:
        if all(map(self._is_only_a_state, processes.values())):
            return self._expected.prepare(processes)
        return prepare_patients(processes)

    def plan(
        self, processes: Mapping[str, Process], varying: Varying | None, sampling: Sampling
    ) -> Simulator:
        plan_expected = partial(
            self._expected.plan, varying=varying, sampling=sampling._replace(takes_census=False)
        )
        if processes[BASE].before_passes:
            return MicroSimulator(plan_expected(processes), processes, sampling)
        follow = partial(PatientSimulator, processes, varying, sampling, is_continuous=False)
        # Draws of a tensor cohort may take longer than the patients do.
        is_costly = varying and not all(map(fits_joint_states, processes.values()))
        if (
            is_costly
            or processes[BASE].observers
            or any(map(self._expected.unsupported, processes.values()))
        ):
            return follow()
        return PatientsBesideExpected(plan_expected(self._expected.prepare(processes)), follow())

    def _is_only_a_state(self, process: Process) -> bool:
        """And one who only makes moves, as the packed and gathered kernels need."""
        outcomes, procedures = process.rewards.values(), process.procedures
        return not (
            process.forced
            or process.group_clocks
            or process.timeline.report_row
            or process.timeline.counting.is_life_table
            or any(outcome.each_cycle or outcome.counting for outcome in outcomes)
            or any(process.traits or procedure.priority for procedure in procedures)
            or (process.conditions and process.clocks)
            or not fits_joint_states(process)
        )


class PatientsBesideExpected:
    """Patients whose model the engine of expected values runs too, so that the two are compared."""

    def __init__(self, expected: ExpectedSimulator, patients: PatientSimulator) -> None:
        self._expected, self._patients, self.replay = expected, patients, patients.replay
        self.batch_size = min(expected.batch_size, patients.batch_size)
        self.start_sizes, self.moves, self.warnings = (
            patients.start_sizes,
            patients.moves,
            expected.warnings,
        )

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        expected, invalid = _expect(self._expected, batch)
        yield from invalid
        for name, totals in () if invalid else self._patients.simulate(batch, advance):
            if isinstance(totals, Totals):
                exact = take_draws(expected[name], np.flatnonzero(batch.is_wanted))
                if (plan := self._expected.plans.get(name)) and (joint := plan.process.joint):
                    is_in = np.eye(totals.shares.shape[2])[
                        [member.state for member in joint.members]
                    ]
                    exact = exact._replace(shares=is_in.T @ exact.shares)
                totals = totals._replace(expected=exact)
            yield name, totals

    def explain(self, name: str, batch: Batch) -> list[str]:
        causes = []
        for column in range(len(batch.draws)):
            one = Batch(
                batch.draws[[column]],
                take_draws(batch.inputs, np.array([column])),
                np.ones(1, bool),
                shares_luck=batch.shares_luck,
            )
            is_expected = name in dict(_expect(self._expected, one)[1])
            causes += (self._expected if is_expected else self._patients).explain(name, one)
        return causes


class MicroSimulator:
    def __init__(
        self,
        expected: ExpectedSimulator,
        processes: Mapping[str, Process],
        sampling: Sampling,
    ) -> None:
        self._expected, self.explain = expected, expected.explain
        self.batch_size, self.start_sizes = expected.batch_size, expected.start_sizes
        self.moves, self.warnings = expected.moves, expected.warnings
        sizes = {
            n: t.weight[..., 0].max(axis=0) for n, t in _expect(self._expected, POINT)[0].items()
        }
        self._simulations: dict[str, Microsimulation] = {}
        self._censuses: dict[str, JointCensus] = {}
        for name, process in processes.items():
            takes_census = sampling.takes_census and bool(process.joint)
            if takes_census:
                inputs = expected.plans[name].varying
                plan = make_plan(add_subgroup_outcomes(process), inputs, counts_flows=True)
                self._censuses[name] = JointCensus(plan)
            else:
                plan = expected.plans[name].take_averages_as_inputs()
            with locate_errors(process.origin):
                people = allocate_sample(sampling.people, choose_sizes(sizes, name))
                simulation = Microsimulation(plan, people, sampling.replications, sampling.seed)
            self._simulations[name] = simulation

    def simulate(
        self, batch: Batch, advance: Advance
    ) -> Iterator[tuple[str, Totals | InvalidDraws]]:
        expected, invalid = _expect(self._expected, batch)
        yield from invalid
        columns = np.flatnonzero(batch.is_wanted)
        for name, simulation in () if invalid else self._simulations.items():
            given = {**batch.inputs.get(name, {}), **expected[BASE].averages}, expected[name]
            inputs, exact = take_draws(given, columns)
            tally = simulation.run(inputs, exact, batch.luck[columns], advance)
            totals = _add_up(simulation, tally, exact)
            if census := self._censuses.get(name):
                lives = simulation.people * simulation.replications
                weight = (
                    np.ones((1, 1)) if simulation.plan.layout.is_population else exact.weight[0]
                )
                weight = np.broadcast_to(weight / lives[:, None], tally.totals.shape[:2])
                subgroups = census.sum_subgroups(np.einsum("cd,cdbok->okbd", weight, tally.totals))
                totals = census.add_to(totals._replace(subgroups=subgroups), inputs, lives)
            yield name, totals

    def replay(self, batch: Batch, people: int) -> Mapping[str, Histories]:
        expected, histories = _expect(self._expected, batch)[0], {}
        for name, simulation in self._simulations.items():
            inputs = {**batch.inputs.get(name, {}), **expected[BASE].averages}
            sample = apportion(people, simulation.people)
            states = simulation.replay(inputs, expected[name], int(batch.draws[0]), sample)
            histories[name] = CycleHistories(states)
        return histories


def _expect(
    expected: Simulator, batch: Batch
) -> tuple[dict[str, Totals], list[tuple[str, InvalidDraws]]]:
    answers = list(expected.simulate(batch._replace(skipped=()), ignore_progress))
    invalid = [(name, answer) for name, answer in answers if isinstance(answer, InvalidDraws)]
    return {name: answer for name, answer in answers if isinstance(answer, Totals)}, invalid


def _add_up(simulation: Microsimulation, tally: MicroTally, expected: Totals) -> Totals:
    """The expected totals, with what was simulated in place of what is expected."""
    layout = simulation.plan.layout
    lives = (simulation.people * simulation.replications)[:, None, None, None]
    # In a population, a cohort's mean is that of its total.
    entrants = np.where(expected.total_entrants > 0, expected.total_entrants, 1.0)[:, None, None]
    entrants = entrants if layout.is_population else np.ones(1)

    def sum_by_stratum(means: Floats) -> Floats:
        return means.reshape(layout.strata, -1, *means.shape[1:]).sum(axis=1) / entrants

    def average(sums: Floats) -> Floats:
        """From [cohort, draw, a, b] to [stratum, a, b, draw]."""
        return sum_by_stratum(np.moveaxis(sums / lives, 1, -1))

    shares, flows = np.split((tally.counts / lives).transpose(2, 0, 3, 1), [layout.states], axis=2)
    error = None
    if len(tally.replications):
        replications = np.moveaxis(tally.replications, 0, -1) / entrants
        error = SamplingError(
            sum_by_stratum(_measure_batch_errors(tally)),
            replications if simulation.replications > 1 else None,
            tally.counts[:, 0][..., list(layout.living)].sum(axis=2).T,
            is_dependent=layout.is_rationed,
        )
    return expected._replace(
        shares=shares,
        flows=flows if layout.counted_moves else None,
        outcomes=average(tally.totals.sum(axis=2)),
        accrued=average(tally.accrued).swapaxes(0, 1),
        sampling_error=error,
        expected=expected,
    )


def _measure_batch_errors(tally: MicroTally) -> Floats:
    """[cohort, outcome, 2, batch]: how far each batch pulls its cohort's mean.

    They are scaled so that their squares sum to the variance of that mean, without bias.
    """
    sums = np.moveaxis(tally.totals[:, 0], 1, -1)
    lives = tally.people.sum(axis=1)[:, None, None, None]
    share = tally.people[:, None, None] / lives
    errors = (sums - share * sums.sum(axis=-1, keepdims=True)) / lives
    return errors / np.sqrt(1 - (share**2).sum(axis=-1, keepdims=True))

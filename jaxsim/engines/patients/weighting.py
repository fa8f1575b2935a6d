"""From the sums over simulated patients to the totals of the real people that they stand for."""

from collections.abc import Mapping

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.engines.census import FIRST, YEARS, Census, CensusGrid, sum_census
from jaxsim.engines.patients.planning import PatientPlan
from jaxsim.engines.patients.population import CohortWeights
from jaxsim.engines.patients.simulation import PatientSimulation, PatientTally
from jaxsim.engines.totals import Approximations, SamplingError, Subgroups, Totals
from jaxsim.errors import ModelError
from jaxsim.process.process import Process

_MOST_NOISE = 0.02  # of negative cumulative hazard in a life, that a simulated average may cause


def weigh_patients(
    simulation: PatientSimulation, tally: PatientTally, weights: CohortWeights, columns: Integers
) -> Totals:
    process, replications = simulation.plan.process, simulation.sampling.replications
    timeline, lives = process.timeline, simulation.sample.people * replications
    people, new = weights.people[..., columns], weights.new[..., columns]
    # [row, cohort, ..., draw], for each simulated person
    rows = {
        n: np.moveaxis(_divide(x[:, columns], lives), (1, 2), (-1, 0))
        for n, x in tally.rows.items()
    }
    by_batch = np.moveaxis(_divide(tally.batches["totals"][:, columns], lives), (1, 2), (-2, -1))

    def sum_by_stratum(values: Floats) -> Floats:
        return values.reshape(len(timeline.combinations), -1, *values.shape[1:]).sum(axis=1)

    totals = sum_by_stratum(by_batch.sum(axis=-1))
    counted = np.where(totals[:, -1, 0] > 0, totals[:, -1, 0], 1.0)  # [stratum, draw]
    by_row = rows["outcomes"][:, :, :-1] * (people[:, :, None] if timeline.ages else 1.0)
    share = _divide(tally.batches["people"][:, columns], lives)[:, None, None]
    errors = by_batch - share * by_batch.sum(axis=-1, keepdims=True)
    errors /= np.sqrt(np.maximum(1 - (share**2).sum(axis=-1, keepdims=True), 1e-12))
    errors = sum_by_stratum(errors)[:, :-1] / counted[:, None, None, :, None]
    by_replication = None
    if (sums := tally.replications.get("totals")) is not None:
        each = sum_by_stratum(_divide(np.moveaxis(sums, 0, -1), simulation.sample.people))
        by_replication = each[:, :-1] / counted[:, None, None]
    alive = rows["states"][:, :, process.states.living].sum(axis=2)
    census, squares = _take_census(process, rows, people, lives, has_squares=len(tally.faults) == 1)
    subgroups = None
    if (sums := tally.batches.get("subgroups")) is not None:
        sums = np.moveaxis(sums[columns], (0, 1), (-1, -2)) / replications
        subgroups = Subgroups(sums[:, -1, 0], sums[:, : len(process.outcomes)])
    return Totals(
        shares=rows["states"],
        weight=people if timeline.ages else people[:1],
        new_entrants=new if timeline.ages else new[:1],
        outcomes=totals[:, :-1] / counted[:, None, None],
        accrued=np.moveaxis(sum_by_stratum(by_row.swapaxes(0, 1)) / counted[:, None, None], 0, 1),
        total_entrants=totals[:, -1, 0] * (1.0 if timeline.ages else people[0]),
        averages={},
        valid=np.ones(len(columns), bool),
        observed=rows["observed"] * people[:, :, None] if "observed" in rows else None,
        census=census,
        subgroups=subgroups,
        sampling_error=SamplingError(
            errors.reshape(*errors.shape[:3], -1),
            by_replication,
            np.round(alive[..., 0] * lives),
            squares,
            is_dependent=simulation.plan.program.is_rationed,
        ),
        approximations=Approximations(
            negative=_measure_negative(simulation.plan, rows), lost_migrants=weights.lost
        ),
        variables=_sum_variables(process, rows["variables"], alive, people)
        if "variables" in rows
        else None,
    )


def _divide(by_cohort: Floats, people: Integers) -> Floats:
    return by_cohort / people.reshape(-1, *[1] * (by_cohort.ndim - 1))


def _sum_variables(process: Process, sums: Floats, alive: Floats, people: Floats) -> Floats:
    values = np.concatenate([sums, alive[:, :, None]], axis=2) * people[:, :, None]
    return values.reshape(
        len(values), len(process.timeline.combinations), -1, *values.shape[2:]
    ).sum(axis=2)


def _measure_negative(plan: PatientPlan, rows: Mapping[str, Floats]) -> dict[str, float]:
    """Raises `ModelError` where a rate is too far below 0 for noise to be the cause."""
    noisy = [
        h.rate[0][1] for h in plan.program.hazards if h.rate[0][1].kind == "rate with an average"
    ]
    negative = {}
    for number, rate in enumerate(noisy):
        location, mass = (
            plan.checked[rate.check][0].location,
            rows["negative"][:, :, number].sum(axis=0),
        )
        if mass.mean(axis=0).max() > _MOST_NOISE:
            raise ModelError(
                f"{location}: the rate falls below 0, by more than the noise of a simulated average"
            )
        negative[str(location)] = float(mass.mean())
    return negative


def _take_census(
    process: Process,
    rows: Mapping[str, Floats],
    people: Floats,
    lives: Integers,
    *,
    has_squares: bool,
) -> tuple[Census | None, Census | None]:
    if "census" not in rows and "risks" not in rows:
        return None, None
    grid, (*cells, draws) = CensusGrid(process, by_cycle=True), people.shape
    counts = np.zeros((*cells, 1, 4, 0, draws))
    if "census" in rows:
        counts = rows["census"].reshape(*cells, 1 + len(process.conditions), 4, -1, draws)
        counts[:, :, :, YEARS] *= process.timeline.cycle_years / 2
    risks = rows.get("risks", np.zeros((*cells, 0, draws)))

    def weigh(values: Floats, weight: Floats) -> Floats:
        return values * weight.reshape(*cells, *[1] * (values.ndim - 3), draws)

    first = weigh(counts[:, :, :, FIRST], np.ones_like(people) * lives[:, None])
    simulated = grid.sum_by_band(first.swapaxes(0, 1))

    def count(weight: Floats) -> Census:
        return sum_census(grid, weigh(counts, weight), weigh(risks, weight))._replace(
            simulated=simulated
        )

    return count(people), count(people**2 / lives[:, None]) if has_squares else None

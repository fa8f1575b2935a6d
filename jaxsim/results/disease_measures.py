"""Incidence, prevalence, deaths by cause and risk factors from a census, with their intervals.

Measures are [group, year, band, ..., draw]. All years come first in a population, and all ages.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from jaxsim.arrays import Floats
from jaxsim.engines.census import DEATH, FIRST, RECURRENT, YEARS, Census, CensusGrid, list_margins
from jaxsim.process.process import BASE, Process
from jaxsim.results.statistic import compute_byar_interval, compute_wilson_interval
from jaxsim.sampling.distributions import Z95

Measures: TypeAlias = dict[str, Floats]

RATES = ("incidence", "recurrence", "mortality")
SHARE_IN_GROUP, FACTOR_MEAN = "share in group", "mean of factor"


def measure_conditions(process: Process, census: Census) -> Measures:
    """[..., cause, margin, draw]: the conditions, then other causes and all causes."""
    cells = add_totals(process, census.by_band)
    alive, deaths = cells[..., :1, YEARS, :, :], cells[..., DEATH, :, :]
    everyone, by_cause = deaths[..., :1, :, :], deaths[..., 1:, :, :]
    others = np.maximum(everyone - by_cause.sum(axis=-3, keepdims=True), 0)
    held, first, again = (pad_causes(cells[..., n, :, :]) for n in (YEARS, FIRST, RECURRENT))
    deaths = np.concatenate([by_cause, others, everyone], axis=-3)
    return {
        "person_years": alive,
        "first": first,
        "recurrent": again,
        "deaths": deaths,
        "incidence": divide(first, alive - held),
        "recurrence": divide(again, held),
        "prevalence": divide(held, alive),
        "mortality": divide(deaths, alive),
    }


def measure_risk_factors(process: Process, census: Census) -> Measures:
    """[..., group of each factor in turn, draw]."""
    sums = add_totals(process, census.risks)
    years, first, shares, means = sums[..., :1, :], 1, [], []
    for factor in process.risk_factors:
        mean, above = np.split(
            divide(sums[..., first:, :][..., : len(factor.groups), :], years), [1], -2
        )
        shares.append(-np.diff(above, axis=-2, prepend=1.0, append=0.0))
        means += [mean] * len(factor.groups)
        first += len(factor.groups)
    return {
        "person_years": years,
        SHARE_IN_GROUP: np.concatenate(shares, axis=-2),
        FACTOR_MEAN: np.concatenate(means, axis=-2),
    }


def measure_hazard_ratios(process: Process, census: Census, base: Census) -> Measures:
    """[group, death or condition, margin, draw]: events over those at the rates of `base`."""
    (events, years), rates = _find_exposure(census), np.nan_to_num(divide(*_find_exposure(base)))
    ages = min(events.shape[1], rates.shape[1])
    observed = pool_strata(process, events[:, :ages].sum(axis=1))
    expected = pool_strata(process, (years[:, :ages] * rates[:, :ages, :, :1]).sum(axis=1))
    return {"observed": observed, "expected": expected, "ratio": divide(observed, expected)}


def measure_draws(
    processes: Mapping[str, Process], censuses: Mapping[str, Census], comparator: str
) -> dict[str, Measures]:
    """For each scenario, the measures whose intervals come from their percentiles over draws."""
    measures: dict[str, Measures] = defaultdict(dict)
    standard = processes[comparator]
    for name, census in censuses.items():
        if (process := processes[name]).risk_factors:
            factors = measure_risk_factors(process, census)
            measures[name] |= {key: factors[key] for key in (SHARE_IN_GROUP, FACTOR_MEAN)}
        if not process.conditions:
            continue
        conditions = measure_conditions(process, census)
        measures[name] |= {key: conditions[key] for key in (*RATES, "prevalence")}
        if _list_cells(process) == _list_cells(standard):
            cases = add_totals(standard, censuses[comparator].by_band[..., FIRST, :, :])
            measures[name]["avoided"] = pad_causes(cases) - conditions["first"]
        if process.timeline.strata == processes[BASE].timeline.strata:
            measures[name]["ratio"] = measure_hazard_ratios(process, census, censuses[BASE])[
                "ratio"
            ]
    return measures


def bound_conditions(process: Process, census: Census, squares: Census) -> Measures:
    """[lower and upper, ...] from Monte Carlo error, given the census of squared weights."""
    real, squared = measure_conditions(process, census), measure_conditions(process, squares)
    alive, weight = real["person_years"], divide(squared["person_years"], real["person_years"])
    held = pad_causes(add_totals(process, census.by_band[..., YEARS, :, :]))
    at_risk = {"first": alive - held, "recurrent": held, "deaths": alive}
    bounds = {
        rate: divide(_bound_count(real[events], squared[events], weight), years)
        for rate, (events, years) in zip(RATES, at_risk.items(), strict=True)
    }
    size = _count_independent(process, alive, weight)
    return bounds | {"prevalence": compute_wilson_interval(real["prevalence"], size)}


def bound_risk_factors(process: Process, census: Census, squares: Census) -> Measures:
    real = measure_risk_factors(process, census)
    years, shares = real["person_years"], real[SHARE_IN_GROUP]
    weight = divide(measure_risk_factors(process, squares)["person_years"], years)
    size, variances = _count_independent(process, years, weight), []
    ends = np.cumsum([len(factor.groups) for factor in process.risk_factors])
    for factor, share in zip(process.risk_factors, np.split(shares, ends[:-1], -2), strict=True):
        low, high = np.array([factor.bounds[:-1], factor.bounds[1:]])[..., None]
        mean, square = (share * (low + high) / 2, share * (low**2 + low * high + high**2) / 3)
        variance = square.sum(axis=-2, keepdims=True) - mean.sum(axis=-2, keepdims=True) ** 2
        variances += [np.maximum(variance, 0)] * len(factor.groups)
    half = Z95 * np.sqrt(np.concatenate(variances, axis=-2) / size)
    means = real[FACTOR_MEAN] + np.stack([-half, half])
    return {
        SHARE_IN_GROUP: compute_wilson_interval(np.clip(shares, 0, 1), size),
        FACTOR_MEAN: means,
    }


def bound_hazard_ratios(
    process: Process, census: Census, squares: Census, base: Census
) -> Measures:
    """The expected events are taken as known."""
    real, squared = (measure_hazard_ratios(process, sums, base) for sums in (census, squares))
    weight = divide(squared["expected"], real["expected"])
    events = _bound_count(real["observed"], squared["observed"], weight)
    return {"ratio": divide(events, real["expected"])}


def add_totals(process: Process, cells: Floats) -> Floats:
    """With all ages first, all years first in a population, and all strata last."""
    for axis in (1, 2) if process.timeline.has_many_ages else (2,):
        cells = np.concatenate([cells.sum(axis=axis, keepdims=True), cells], axis=axis)
    return pool_strata(process, cells)


def pool_strata(process: Process, values: Floats) -> Floats:
    pooled = [values.sum(axis=0, keepdims=True)] * bool(process.timeline.strata)
    return np.concatenate([values, *pooled])


def pad_causes(values: Floats) -> Floats:
    """Of the conditions alone, with nothing for other causes and for all causes."""
    nothing = np.full_like(values[..., :1, :, :], np.nan)
    return np.concatenate([values[..., 1:, :, :], nothing, nothing], axis=-3)


def divide(part: Floats, whole: Floats) -> Floats:
    return part / np.where(whole > 1e-9, whole, np.nan)


def _find_exposure(census: Census) -> tuple[Floats, Floats]:
    """First events or deaths, and the years at risk, each [stratum, age, cause, margin, draw]."""
    years, events = (census.by_age[:, 0, :, :, measure].copy() for measure in (YEARS, FIRST))
    years[:, :, 1:] = years[:, :, :1] - years[:, :, 1:]
    events[:, :, 0] = census.by_age[:, 0, :, 0, DEATH]
    return events, years


def _list_cells(process: Process) -> object:
    grid = CensusGrid(process)
    return process.timeline.strata, grid.years, grid.bands, list_margins(process)


def _bound_count(count: Floats, squares: Floats, usual_weight: Floats) -> Floats:
    weight = divide(squares, count)
    return compute_byar_interval(count, np.where(weight > 0, weight, usual_weight))


def _count_independent(process: Process, years: Floats, weight: Floats) -> Floats:
    """The fewest people whom the years of a cell may come from, so the interval errs wide."""
    grid = CensusGrid(process)
    in_year = [grid.horizon, *[1.0] * len(grid.years or ())]
    in_band = [grid.horizon, *(end - first for first, end in grid.bands)]
    longest = np.minimum.outer(in_year, in_band)
    return years / weight / longest.reshape(*longest.shape, *[1] * (years.ndim - 3))

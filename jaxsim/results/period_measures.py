"""Period life expectancy and standardised rates, from the observers that `[measures]` adds."""

import numpy as np

from jaxsim.arrays import Floats, Integers
from jaxsim.engines.totals import Totals
from jaxsim.lowering.scenario import Scenario
from jaxsim.results.disease_measures import divide, pool_strata
from jaxsim.results.statistic import Statistic

_ALIVE, _HEALTHY, _DEATHS, _FREE, _FIRST = range(5)  # the last two again for each condition
_RESAMPLES = 64


def list_periods(scenario: Scenario) -> tuple[Integers, Integers]:
    """The years from the start that are reported, and each row's. A single cohort has one."""
    timeline = scenario.timeline
    year = np.floor(timeline.convert_to_years(np.arange(timeline.rows))).astype(int) * bool(
        timeline.ages
    )
    return np.unique(year[timeline.report_row : -1]), year


def list_period_measures(scenario: Scenario) -> list[tuple[str, float]]:
    """Each one's name and age."""
    ages = scenario.measures.ages if scenario.timeline.ages else ()
    names = [(f"{kind}life_expectancy", float(age)) for kind in ("", "healthy_") for age in ages]
    rates = ["mortality", *(f"incidence_{name}" for name in scenario.declared.conditions)]
    return names + [
        (f"standardised_{rate}", np.nan) for rate in rates if scenario.measures.standard
    ]


def has_periods(scenario: Scenario) -> bool:
    return scenario.measures.is_counted and bool(scenario.observers)


def measure_periods(scenario: Scenario, observed: Floats) -> Floats:
    """From [row, cohort, observer, draw] to [group, year, measure, draw]."""
    sums, plan = _sum_by_year_and_age(scenario, observed), scenario.measures
    years, deaths = sums[..., _ALIVE, :], sums[..., _DEATHS, :]
    ages = plan.ages if scenario.timeline.ages else ()
    tables = [_fill_life_table(years[:, :, age:], deaths[:, :, age:]) for age in ages]
    healthy = np.nan_to_num(divide(sums[..., _HEALTHY, :], years))
    measures = [lived.sum(axis=2) for lived in tables]
    measures += [
        (lived * healthy[:, :, age:]).sum(axis=2) for age, lived in zip(ages, tables, strict=True)
    ]
    if standard := plan.standard:
        bands = np.einsum(
            "ab,gyaod->gybod",
            np.eye(len(standard.weight))[standard.band],
            sums[:, :, standard.ages],
        )
        pairs = [(_DEATHS, _ALIVE), *((n + 1, n) for n in range(_FREE, sums.shape[3], 2))]
        rates = (divide(bands[..., events, :], bands[..., at_risk, :]) for events, at_risk in pairs)
        measures += [
            np.einsum(
                "b,gybd->gyd", standard.weight[standard.weight > 0], x[:, :, standard.weight > 0]
            )
            for x in rates
        ]
    return np.stack(measures, axis=2)


def estimate_periods(scenario: Scenario, totals: Totals) -> Statistic:
    """Of one draw. The Monte Carlo error is that of independent binomial counts."""
    assert totals.observed is not None
    counts, value = totals.observed, measure_periods(scenario, totals.observed)
    if not totals.sampling_error:
        return Statistic(value[..., 0])
    alive = counts[:, :, _ALIVE : _ALIVE + 1]
    weight = alive / np.maximum(totals.sampling_error.alive, 1)[..., None, None]
    spread = np.sqrt(counts * weight * np.abs(1 - np.nan_to_num(divide(counts, alive))))
    random = np.random.default_rng(0)
    noisy = (counts + spread * random.normal(size=counts.shape) / 100 for _ in range(_RESAMPLES))
    errors = np.concatenate([measure_periods(scenario, x) - value for x in noisy], axis=-1)
    return Statistic(value[..., 0], errors=errors * 100 / np.sqrt(_RESAMPLES))


def _sum_by_year_and_age(scenario: Scenario, observed: Floats) -> Floats:
    """[group, year, whole age, observer, draw], with person-years in place of people."""
    timeline, (years, year) = scenario.timeline, list_periods(scenario)
    alive, deaths = observed[:, :, _ALIVE, None], observed[:, :, _DEATHS, None]
    share, following = (
        np.nan_to_num(divide(observed, alive)),
        np.roll(divide(observed, alive), -1, axis=0),
    )
    share = np.where(
        np.isnan(following) | ~np.roll(timeline.present, -1, axis=0)[..., None, None],
        share,
        (share + following) / 2,
    )
    is_people = np.isin(
        np.arange(observed.shape[2]), [_ALIVE, _HEALTHY, *range(_FREE, observed.shape[2], 2)]
    )
    counts = np.where(
        is_people[:, None], share * (alive - deaths / 2) * timeline.cycle_years, observed
    )
    row, cohort = np.nonzero(timeline.moving & (timeline.cycle >= timeline.report_row))
    age = np.floor(timeline.age[row, cohort]).astype(int)
    oldest = timeline.ages[1] if timeline.ages else age.max()
    sums = np.zeros((len(timeline.combinations), len(years), oldest + 1, *observed.shape[2:]))
    np.add.at(
        sums,
        (timeline.stratum[cohort], np.searchsorted(years, year[row]), age),
        counts[row, cohort],
    )
    return pool_strata(scenario, sums)


def _fill_life_table(years: Floats, deaths: Floats) -> Floats:
    """The years lived at each age by one person at the first. The oldest go on at their own rate.

    It is NaN where an age has nobody and an older one has.
    """
    has_people = years > 1e-9
    rate, later = (
        np.nan_to_num(divide(deaths, years)),
        np.flip(np.flip(has_people, 2).cumsum(axis=2), 2),
    )
    dying = np.minimum(rate / (1 + rate / 2), 1)
    alive = np.concatenate(
        [np.ones_like(dying[:, :, :1]), np.cumprod(1 - dying, axis=2)[:, :, :-1]], axis=2
    )
    is_open = (later == 1) & (rate > 0)
    lived = alive * np.where(is_open, 1 / np.where(rate > 0, rate, 1), 1 - dying / 2)
    is_lacking = (later > 0) | (later[:, :, :1] == 0)
    return np.where(has_people, lived, np.where(is_lacking, np.nan, 0.0))

"""Refuses a life table that is too large, with the command for a part of it that fits."""

import itertools
import shlex
from collections.abc import Mapping

from cohort_xlsx import size
from cohort_xlsx.choice import choose_part, list_cohorts
from cohort_xlsx.life_table.scenario import plan_life_table
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit.models import LoadedModel, Scenario, select_scenarios

_FEWER_BINS = (10, 5, 3)


def refuse_large_life_table(
    model: LoadedModel, scenarios: Mapping[str, Scenario], bins: int | None, cohort: int | None
) -> None:
    """`model` is the whole, and `scenarios` are of the part that has been chosen."""
    timelines = [scenario.timeline for scenario in scenarios.values()]
    size.refuse_above(
        size.MOST_TRACES,
        sum(len(t.combinations) for t in timelines),
        "traces (scenarios × strata)",
        scenarios,
    )
    if any(timeline.ages and timeline.warm_up_from is not None for timeline in timelines):
        cause = "a population's grids have no place for the years of time.warm_up_from"
    elif (formulas := sum(_estimate(scenarios).values())) > size.MOST_FORMULAS:
        cause = f"it needs up to {formulas:,} formulas, and the limit is {size.MOST_FORMULAS:,}"
    else:
        return
    raise ModelError(
        f"too large for a workbook that can be read: {cause}. "
        f"{_advise(model, list(scenarios), bins, cohort)}"
    )


def _estimate(scenarios: Mapping[str, Scenario]) -> dict[str, int]:
    return {
        name: size.estimate_formulas(plan_life_table(scenario))
        for name, scenario in scenarios.items()
    }


def _advise(model: LoadedModel, names: list[str], bins: int | None, cohort: int | None) -> str:
    """It keeps a comparison if it can, and then as many bins as it can."""
    most = bins or max((factor.bins for factor in model.declared[BASE].risk_factors), default=0)
    ages = list_cohorts(model)
    if cohort is None and ages:
        cohort = min(
            ages, key=lambda age: abs(age + model.declared[BASE].timeline.report_time - 55)
        )
    counts = [bins, *(count for count in _FEWER_BINS if count < most)]
    sizes = {
        n: _estimate(select_scenarios(choose_part(model, n, cohort).declared, names))
        for n in counts
    }
    choices = [
        names,
        *([BASE, name] for name in sorted(names[1:], key=sizes[bins].__getitem__)),
        [BASE],
    ]
    for chosen, count in itertools.product(choices, counts):
        if sum(sizes[count][name] for name in chosen) <= size.MOST_FORMULAS:
            named = (chosen[1:] or chosen) * (len(chosen) < len(model.scenarios))
            return f"This part of it fits: {_write_command(model, cohort, count, named)}"
    return (
        "Even one scenario of one cohort is too large: use longer cycles, or fewer attributes, "
        "clocks or linked conditions"
    )


def _write_command(
    model: LoadedModel, cohort: int | None, bins: int | None, scenarios: list[str]
) -> str:
    options: list[tuple[str, object]] = [("--cohort", cohort), ("--bins", bins)]
    options += [("--scenario", name) for name in scenarios]
    options += [("--set", f"{name}={value}") for name, value in model.overrides.items()]
    words = [str(word) for option in options if option[1] is not None for word in option]
    return shlex.join(["jaxsim", "excel", model.document.reference or "MODEL", *words])

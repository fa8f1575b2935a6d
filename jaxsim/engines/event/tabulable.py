"""Whether the hazards and values of a process can be tabulated along time."""

import math
from collections.abc import Iterator, Mapping

from jaxsim import limits
from jaxsim.engines.event.terms import build_living_term, list_hazards
from jaxsim.errors import ModelError
from jaxsim.process.process import Process

_MOST_CONDITIONS = 24  # that one word holds


def can_tabulate(processes: Mapping[str, Process]) -> bool:
    return not any(next(list_untabulated(process), None) for process in processes.values())


def list_untabulated(process: Process) -> Iterator[str]:
    """What needs the patient kernel, each as a clause."""
    population, outcomes = process.population, process.outcomes.values()
    needs = {
        "it has [variables], or an uptake that changes": process.numbers,
        "it has population.records": population.records,
        "it has a procedure": process.procedures,
        "it has population.migration": population.migration,
        "it has [forced] moves": process.forced,
        "it reads time_in()": process.group_clocks,
        "it reads the number of a person's events": process.counts,
        "it has a remission": any(condition.lost for condition in process.conditions.values()),
        "it has a start_ratio": None in process.scope.average_rows.values(),
        "it has time.report_from": process.timeline.report_row,
        "a target is a mean, or a risk factor's group": any(o.value for o in process.observers),
        "it has a value for each_cycle": any(outcome.each_cycle for outcome in outcomes),
        f"it has over {_MOST_CONDITIONS} conditions": len(process.conditions) > _MOST_CONDITIONS,
    }
    yield from (cause for cause, holds in needs.items() if holds)
    for discount in (outcome.discount for outcome in outcomes):
        if build_living_term(process, discount).names - process.timeline.strata.keys():
            yield f"{discount.location} changes with time or age"
    try:
        terms = [term for hazard in list_hazards(process) for term in hazard.terms]
    except ModelError as error:
        yield str(error)
        return
    for term in terms:
        cohorts = (
            process.timeline.cohorts
            if term.names & {f.percentile for f in process.risk_factors}
            else 1
        )
        if math.prod(term.traits.values()) * cohorts * process.timeline.rows > limits.EVENT_CELLS:
            yield f"{term.location} reads too many combinations of a person's variables"

"""A procedure: who comes forward, how many the capacity serves, and whom it cures."""

from collections.abc import Mapping, Sequence

from cohort_xlsx.cells.expression import CYCLE, ONE, ZERO, Block, Expr, choose
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.traces.people import PopulationColumns
from cohort_xlsx.translate.operators import compare
from jaxsim.process.events import Procedure

PROCEDURE = "Procedure"


def offer(procedure: Procedure, strata: Sequence[PopulationColumns]) -> list[dict[int, Block]]:
    """Takes the cured out of each trace. Gives, by stratum and state, the share that is treated."""
    section = f"{PROCEDURE}: {procedure.name}"
    demands = [_write_demand(procedure, section, people) for people in strata]
    served = _write_share_served(procedure, section, strata, demands)
    if procedure.targets:
        return [
            _treat_at_once(procedure, section, people, demand, served)
            for people, demand in zip(strata, demands, strict=True)
        ]
    return [
        {
            state: _treat(procedure, section, people, state, probability * served)
            for state, probability in demand.items()
        }
        for people, demand in zip(strata, demands, strict=True)
    ]


def _write_demand(procedure: Procedure, section: str, people: PopulationColumns) -> dict[int, Expr]:
    trace, probabilities = people.trace, {}
    for state in procedure.targets or trace.living:
        label = f"Chance of coming forward ({trace.names[state]})"
        probabilities[state] = trace.value(
            section, label, procedure.demand, people.page.moving, state
        )
    return {
        state: probability for state, probability in probabilities.items() if probability != ZERO
    }


def _write_share_served(
    procedure: Procedure,
    section: str,
    strata: Sequence[PopulationColumns],
    demands: list[dict[int, Expr]],
) -> Expr:
    if procedure.capacity is None:
        return ONE
    waiting = {}
    for people, demand in zip(strata, demands, strict=True):
        page, untreated = people.page, people.trace.untreated
        waiting[page] = page.add_up(
            [people.count(untreated[s], p, page.moving) for s, p in demand.items()]
        )
    page = max(waiting, key=lambda candidate: candidate.last)
    return page.keep(section, "Share of them served", write_share_served(procedure, waiting))


def write_share_served(procedure: Procedure, waiting: Mapping[TraceSheet, Expr]) -> Expr:
    """One capacity serves all strata. It stands on the sheet of the one followed longest."""
    assert procedure.capacity
    section, label = f"{PROCEDURE}: {procedure.name}", "People who come forward"
    counts = [
        page.keep(section, label, x, axes={CYCLE}, where=page.moving) for page, x in waiting.items()
    ]
    page = max(waiting, key=lambda candidate: candidate.last)
    everyone = (
        page.keep(section, "The same, in all strata", page.add_up(counts))
        if counts[1:]
        else counts[0]
    )
    capacity = page.keep(section, "Capacity", page.translate(procedure.capacity))
    return choose(compare(capacity, ">=", everyone), 1, capacity / everyone)


def _treat(
    procedure: Procedure, section: str, people: PopulationColumns, state: int, probability: Expr
) -> Block:
    assert procedure.to is not None
    page, trace = people.page, people.trace

    def keep(label: str, formula: Expr) -> Block:
        return page.keep(section, f"{label} ({trace.names[state]})", formula, where=page.moving)

    label = f"Chance of success ({trace.names[state]})"
    treated = keep("Share treated", trace.untreated[state] * probability)
    cured = keep(
        "Share cured", treated * trace.value(section, label, procedure.success, page.moving, state)
    )
    trace.untreated[state] = keep("Share not cured", trace.untreated[state] - cured)
    trace.arrivals[procedure.to].append(trace.write_expected(cured, ONE - trace.sum_deaths(state)))
    return treated


def _treat_at_once(
    procedure: Procedure,
    section: str,
    people: PopulationColumns,
    demand: Mapping[int, Expr],
    served: Expr,
) -> dict[int, Block]:
    """The treated change their joint state before the row is valued."""
    page, trace = people.page, people.trace
    shares: list[list[Expr]] = [[share] for share in trace.untreated]
    treated = {}
    for state, probability in demand.items():
        name = trace.names[state]
        share = trace.untreated[state] * probability * served
        treated[state] = page.keep(section, f"Share treated ({name})", share, where=page.moving)
        success = trace.value(
            section, f"Chance of success ({name})", procedure.success, page.moving, state
        )
        shares[state].append(-treated[state])
        for target, chance in zip(procedure.targets[state], (ONE - success, success), strict=True):
            shares[target].append(treated[state] * chance)
    for state, terms in enumerate(shares):
        if terms[1:]:
            block = page.add_block(section, f"{trace.names[state]}, afterwards", terms[0].axes)
            trace.untreated[state] = block.define(page.add_up(terms), page.moving).define(terms[0])
    return treated

"""Prevalence among the living: of a cohort, and of a population by year and band of age."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

from cohort_xlsx.cells.expression import (
    AGE,
    UNDEFINED,
    Block,
    Expr,
    Span,
    anywhere_along,
    call,
    choose,
)
from cohort_xlsx.traces.page import TraceSheet
from cohort_xlsx.traces.people import HEADS, POPULATION, PopulationColumns
from cohort_xlsx.translate.operators import compare
from jaxsim.process.timeline import ALL, STANDARDISED

PREVALENCE = "Prevalence"
# For all ages, each band and the standard population: the people in each living state.
Counts: TypeAlias = Mapping[str, Sequence[Block]]


class PrevalenceColumns:
    """`living` is the share or the number alive, and `prevalence` has the views of `counts`."""

    def __init__(self, page: TraceSheet, counts: Counts, living: Block | None = None) -> None:
        self.page, self.counts = page, counts
        states = page.scenario.states
        self.prevalence: dict[str, dict[str, Block]] = {}
        for view, people in counts.items():
            alive = living or page.keep(
                _name_section(HEADS, view), "Alive", page.add_up(people), where=people[0].domain
            )
            if view == ALL:
                self.living = alive
            self.prevalence[view] = {
                states.names[state]: page.keep(
                    _name_section(PREVALENCE, view),
                    states.names[state],
                    choose(compare(alive, ">", 0), count / alive, UNDEFINED),
                    where=count.domain,
                    always=True,
                )
                for state, count in zip(states.living, people, strict=True)
            }
            for block in self.prevalence[view].values():
                block.number_format = "0.00%"


def write_stratum_prevalence(
    people: PopulationColumns, standard: PopulationColumns
) -> PrevalenceColumns:
    """`standard` is the population whose ages at the start are the standard, if none is given."""
    page, trace = people.page, people.trace
    if not page.timeline.ages:
        return PrevalenceColumns(
            page, {ALL: [trace.shares[state] for state in trace.living]}, trace.alive
        )
    youngest, oldest = page.timeline.ages
    firsts = page.scenario.population.age_bands.tolist()
    parts: dict[str, range | None] = {ALL: None}
    for first, end in zip(firsts, [*firsts[1:], oldest + 1], strict=True) if firsts[1:] else ():
        parts[f"[{first},{end})"] = range(first - youngest, end - youngest)
    counts = {
        view: [
            page.keep(
                _name_section(HEADS, view),
                trace.names[state],
                call("SUM", Span(people.heads[state], frozenset({AGE}), part)),
            )
            for state in trace.living
        ]
        for view, part in parts.items()
    }
    return PrevalenceColumns(page, counts | {STANDARDISED: _standardise(people, standard)})


def pool_prevalence(page: TraceSheet, strata: Sequence[PrevalenceColumns]) -> PrevalenceColumns:
    counts = {
        view: [
            page.keep(
                blocks[0].section, blocks[0].label, page.add_up(blocks), where=blocks[0].domain
            )
            for blocks in zip(*(census.counts[view] for census in strata), strict=True)
        ]
        for view in strata[0].counts
    }
    return PrevalenceColumns(page, counts)


def _standardise(people: PopulationColumns, standard: PopulationColumns) -> list[Block]:
    """Only in the years in which every age is present."""
    page, trace = people.page, people.trace
    size: Expr = standard.entered
    if formula := page.scenario.population.standard_formula:
        size = page.translate(formula)
    weights = page.add_block(POPULATION, "Standard population", {AGE}).define(size)  # reads row 0
    per_share = choose(compare(weights, ">", 0), weights / trace.alive, 0)
    scaled = page.keep(POPULATION, "Standard population ÷ share alive", per_share)
    is_whole = ~anywhere_along(~page.present, AGE)
    section = _name_section(HEADS, STANDARDISED)
    return [
        page.keep(
            section,
            trace.names[state],
            page.sum_along(AGE, [scaled, trace.shares[state]]),
            where=is_whole,
        )
        for state in trace.living
    ]


def _name_section(title: str, view: str) -> str:
    return title if view == ALL else f"{title}: {view if view == STANDARDISED else f'ages {view}'}"

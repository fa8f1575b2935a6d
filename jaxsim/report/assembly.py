"""The report of a result: its sections, in the order in which a committee reads them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from jaxsim.analysis.contents import Contents
from jaxsim.analysis.information import PROBABILITY_WITHIN
from jaxsim.report import (
    course_plots,
    decision_plots,
    disease_plots,
    reading,
    sensitivity_plots,
    sources,
    tables,
    validation,
    words,
)
from jaxsim.report.diagram import diagram
from jaxsim.report.omissions import attempt, collect
from jaxsim.report.page import Block, Bullets, Heading, Page, Plot, Section, Table
from jaxsim.report.wording import series

Blocks: TypeAlias = Iterator[Block | None]
_MOST_TORNADOES = 4


def page(result: Contents) -> Page:
    parts = {
        "Summary": _summary,
        "Cost-effectiveness": _comparison,
        "Sensitivity": _sensitivity,
        "Uncertainty": _uncertainty,
        "Impact": _impact,
        "Outcomes": _outcomes,
        "Prevalence": _prevalence,
        "Model and inputs": _model,
        "Validation": _validation,
    }
    sections = [
        Section(title, collect(f"part of the report's section '{title}'", partial(part, result)))
        for title, part in parts.items()
    ]
    return Page(result.model.name, reading.method(result), sections)


def _draw(name: str, plot: Callable[..., Plot | None], *arguments: Any) -> Block | None:
    return attempt(f"the figure '{name}'", partial(plot, *arguments))


def _summary(result: Contents) -> Blocks:
    yield words.setting(result)
    yield Bullets(words.findings(result))
    if result.warnings:
        yield Heading("Warnings")
        yield Bullets(result.warnings)


def _comparison(result: Contents) -> Blocks:
    terms = result._terms
    if not terms.can_decide:
        return
    yield (
        f"Cost is the outcome '{terms.cost}' and effect is '{terms.effect}', both discounted and "
        "per person. Each ICER is against the next cheaper scenario on the frontier."
        + " It is a ratio of means over the draws." * (result.draws is not None)
        + " Less of the effect is better, so a gain is an amount averted." * terms.lower_is_better
    )
    yield Table(tables.comparison(result), "Scenarios in order of cost", left=3)
    yield _draw("plane", decision_plots.plane, result)
    yield Table(
        tables.against_reference(result), f"Each scenario against {terms.reference}", left=2
    )
    yield Table(tables.net_benefit(result), "Net benefit per person", left=2)
    if len(by_stratum := tables.comparison(result, by_stratum=True)):
        yield Table(by_stratum, "The comparison in each stratum", left=4)


def _sensitivity(result: Contents) -> Blocks:
    if result.tornado is None:
        return
    subjects = reading.subjects(result)
    if result._terms.can_decide:
        yield f"Net benefit and the best scenario are at {reading.at_threshold(result)}."
    yield _draw("tornado", sensitivity_plots.tornado, result, subjects[0], "tornado")
    caption = f"The ranges, and {reading.subject_name(result, subjects[0])} at their ends"
    yield Table(tables.tornado(reading.rows_of(result.tornado, subjects[0])), caption, left=2)
    for number, subject in enumerate(subjects[1:_MOST_TORNADOES], 2):
        name = f"tornado_{number}"
        yield _draw(name, sensitivity_plots.tornado, result, subject, name)
    if len(subjects) > _MOST_TORNADOES:
        yield f"tornado.csv has {len(subjects) - _MOST_TORNADOES} more."
    if result.flips is not None and len(result.flips):
        yield Table(
            tables.flips(result), "Where the best scenario changes, one input at a time", left=1
        )
    yield from collect(
        "the figure 'two_way'", partial(sensitivity_plots.two_way, result, subjects[0])
    )
    yield _draw("elasticities", sensitivity_plots.elasticities, result, subjects[0])
    if structural := result.record["sensitivity"]["structural"]:
        yield f"Not varied, as they shape the trace itself: {series(structural, 30)}."


def _uncertainty(result: Contents) -> Blocks:
    if result.acceptability is None:
        return
    yield _draw("acceptability", decision_plots.acceptability, result)
    yield Heading("The value of information")
    yield _draw("evpi", decision_plots.evpi, result)
    yield _draw("evppi", decision_plots.evppi, result)
    caption = "What perfect information is worth per person, ± its standard error"
    yield Table(tables.information(result), caption, left=1)
    yield Heading("Are there enough draws?")
    yield (
        f"{words.enough_draws(result)} Draws are enough when the best scenario's lead in net "
        "benefit over every other is beyond Monte Carlo error, and its chance of being best is "
        f"known to within {100 * PROBABILITY_WITHIN:g} percentage points, each with 95% confidence."
    )
    yield Table(tables.convergence(result), left=3)
    yield _draw("convergence", decision_plots.convergence, result)


def _impact(result: Contents) -> Blocks:
    if result.prices is not None:
        yield Heading("The most that a programme may cost")
        yield (
            f"At this cost a scenario is just as good as {result._terms.reference}. For a scenario "
            "with interventions it stands in place of their cost in the model. For any other it "
            "comes on top of the model's costs, once, at the start. An amount below 0 is what the "
            "scenario would have to save."
        )
        yield Table(tables.prices(result), left=2)
    if result.life_years is not None:
        yield Heading("Years of life gained and lost")
        if (result.life_years[["value", "lower", "upper"]].abs() > words.NO_YEARS).any(axis=None):
            table = tables.life_years(result)
            caption = "Undiscounted years within the model's horizon: + gained, - lost"
            yield Table(table, caption, left=2 + ("Stratum" in table))
        else:
            yield "No scenario changes how long people live."
    if result.budget_impact is not None:
        yield Heading("Budget impact")
        yield _draw("budget_impact", course_plots.budget, result)
        caption = f"Cost over that of {result._terms.reference}, from the first year that differs"
        yield Table(tables.budget(result), caption, left=1)


def _outcomes(result: Contents) -> Blocks:
    together = ", all strata together" * bool(reading.strata_of(result, result.outcomes))
    intervals = f". Each interval is the {name}" if (name := reading.interval_name(result)) else ""
    yield _draw("outcomes", course_plots.outcomes, result)
    yield Table(tables.outcomes(result), f"Per person{together}{intervals}", left=2)


def _prevalence(result: Contents) -> Blocks:
    diseases = [
        _draw("conditions", disease_plots.conditions, result),
        _draw("risk_factors", disease_plots.risk_factors, result),
    ]
    yield from diseases
    if len(reading.base_of(result).states.living) > 1 or not any(diseases):
        yield _draw("prevalence", course_plots.prevalence, result)
        yield _draw("prevalence_by_scenario", course_plots.scenarios, result)
    if result.agreement is not None:
        yield Heading("The cohort engine beside the simulation")
        yield _draw("engines", course_plots.engines, result)
        yield Table(tables.agreement(result), "Discounted outcomes per person", left=2)
        yield from validation.agreement(result)


def _model(result: Contents) -> Blocks:
    yield _draw("states", diagram, result)
    yield from sources.inputs(result)
    yield sources.structure(result)


def _validation(result: Contents) -> Blocks:
    yield from validation.checklist(validation.checks(result))
    yield sources.provenance(result)

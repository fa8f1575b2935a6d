"""The report of a result: its sections, in the order in which a committee reads them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from jaxsim.analysis.decision.information import PROBABILITY_WITHIN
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
from jaxsim.report.diagram import draw_diagram
from jaxsim.report.omissions import attempt, collect
from jaxsim.report.page import Block, Bullets, Heading, Page, Plot, ReportSection, ReportTable
from jaxsim.report.wording import join_series
from jaxsim.tables import ResultTables

Blocks: TypeAlias = Iterator[Block | None]
_MOST_TORNADOES, _MOST_VARIABLES = 4, 36


def build_page(result: ResultTables) -> Page:
    parts = {
        "Summary": _write_summary,
        "Cost-effectiveness": _write_comparison,
        "Sensitivity": _write_sensitivity,
        "Uncertainty": _write_uncertainty,
        "Impact": _write_impact,
        "Outcomes": _write_outcomes,
        "Prevalence": _write_prevalence,
        "Population measures": _write_measures,
        "Subgroups" if result.variables is None else "Patients": _write_patients,
        "Model and inputs": _write_model,
        "Validation": _write_validation,
    }
    sections = [
        ReportSection(
            title, collect(f"part of the report's section '{title}'", partial(part, result))
        )
        for title, part in parts.items()
    ]
    return Page(result.model.name, reading.describe_method(result), sections)


def _draw(name: str, plot: Callable[..., Plot | None], *arguments: Any) -> Block | None:
    return attempt(f"the figure '{name}'", partial(plot, *arguments))


def _write_summary(result: ResultTables) -> Blocks:
    yield words.describe_setting(result)
    yield Bullets(words.describe_findings(result))
    if result.warnings:
        yield Heading("Warnings")
        yield Bullets(result.warnings)


def _write_comparison(result: ResultTables) -> Blocks:
    settings = result.settings
    if not settings.can_decide:
        return
    yield (
        f"Cost is the outcome '{settings.cost}' and effect is '{settings.effect}', both discounted "
        "and per person. Each ICER is against the next cheaper scenario on the frontier."
        + " It is a ratio of means over the draws." * (result.draws is not None)
        + " Less of the effect is better, so a gain is an amount averted."
        * settings.lower_is_better
    )
    yield ReportTable(tables.tabulate_comparison(result), "Scenarios in order of cost", left=3)
    yield _draw("plane", decision_plots.plot_plane, result)
    yield ReportTable(
        tables.tabulate_against_reference(result),
        f"Each scenario against {settings.reference}",
        left=2,
    )
    yield ReportTable(tables.tabulate_net_benefit(result), "Net benefit per person", left=2)
    if len(by_stratum := tables.tabulate_comparison(result, by_stratum=True)):
        yield ReportTable(by_stratum, "The comparison in each stratum", left=4)


def _write_sensitivity(result: ResultTables) -> Blocks:
    if result.tornado is None:
        return
    subjects = reading.list_subjects(result)
    if result.settings.can_decide:
        yield f"Net benefit and the best scenario are at {reading.describe_threshold(result)}."
    yield _draw("tornado", sensitivity_plots.plot_tornado, result, subjects[0], "tornado")
    caption = f"The ranges, and {reading.name_subject(result, subjects[0])} at their ends"
    yield ReportTable(
        tables.tabulate_tornado(reading.select_rows(result.tornado, subjects[0])), caption, left=2
    )
    for number, subject in enumerate(subjects[1:_MOST_TORNADOES], 2):
        name = f"tornado_{number}"
        yield _draw(name, sensitivity_plots.plot_tornado, result, subject, name)
    if len(subjects) > _MOST_TORNADOES:
        yield f"tornado.csv has {len(subjects) - _MOST_TORNADOES} more."
    if result.flips is not None and len(result.flips):
        yield ReportTable(
            tables.tabulate_flips(result),
            "Where the best scenario changes, one input at a time",
            left=1,
        )
    yield from collect(
        "the figure 'two_way'", partial(sensitivity_plots.plot_two_way, result, subjects[0])
    )
    yield _draw("elasticities", sensitivity_plots.plot_elasticities, result, subjects[0])
    if structural := result.record["sensitivity"]["structural"]:
        yield f"Not varied, as they shape the trace itself: {join_series(structural, 30)}."


def _write_uncertainty(result: ResultTables) -> Blocks:
    if result.acceptability is None:
        return
    yield _draw("acceptability", decision_plots.plot_acceptability, result)
    yield Heading("The value of information")
    yield _draw("evpi", decision_plots.plot_evpi, result)
    yield _draw("evppi", decision_plots.plot_evppi, result)
    caption = "What perfect information is worth per person, ± its standard error"
    yield ReportTable(tables.tabulate_information(result), caption, left=1)
    yield Heading("Are there enough draws?")
    yield (
        f"{words.describe_enough_draws(result)} Draws are enough when the best scenario's lead in "
        "net benefit over every other is beyond Monte Carlo error, and its chance of being best is "
        f"known to within {100 * PROBABILITY_WITHIN:g} percentage points, each with 95% confidence."
    )
    yield ReportTable(tables.tabulate_convergence(result), left=3)
    yield _draw("convergence", decision_plots.plot_convergence, result)


def _write_impact(result: ResultTables) -> Blocks:
    if result.prices is not None:
        yield Heading("The most that a programme may cost")
        yield (
            f"At this cost a scenario is just as good as {result.settings.reference}. For a "
            "scenario with interventions it stands in place of their cost in the model. For any "
            "other it comes on top of the model's costs, once, at the start. An amount below 0 is "
            "what the scenario would have to save."
        )
        yield ReportTable(tables.tabulate_prices(result), left=2)
    if result.life_years is not None:
        yield Heading("Years of life gained and lost")
        if (result.life_years[["value", "lower", "upper"]].abs() > words.NO_YEARS).any(axis=None):
            table = tables.tabulate_life_years(result)
            caption = "Undiscounted years within the model's horizon: + gained, - lost"
            yield ReportTable(table, caption, left=2 + ("Stratum" in table))
        else:
            yield "No scenario changes how long people live."
    if result.budget_impact is not None:
        yield Heading("Budget impact")
        yield _draw("budget_impact", course_plots.plot_budget, result)
        caption = f"Cost over that of {result.settings.reference}, from the first year that differs"
        yield ReportTable(tables.tabulate_budget(result), caption, left=1)


def _write_outcomes(result: ResultTables) -> Blocks:
    together = ", all strata together" * bool(reading.list_strata(result, result.outcomes))
    intervals = f". Each interval is the {name}" if (name := reading.name_interval(result)) else ""
    yield _draw("outcomes", course_plots.plot_outcomes, result)
    yield ReportTable(tables.tabulate_outcomes(result), f"Per person{together}{intervals}", left=2)


def _write_prevalence(result: ResultTables) -> Blocks:
    diseases = [
        _draw("conditions", disease_plots.plot_conditions, result),
        _draw("risk_factors", disease_plots.plot_risk_factors, result),
    ]
    yield from diseases
    if len(reading.get_base(result).states.living) > 1 or not any(diseases):
        yield _draw("prevalence", course_plots.plot_prevalence, result)
        yield _draw("prevalence_by_scenario", course_plots.plot_scenarios, result)
    if result.agreement is not None:
        yield Heading("The cohort engine beside the simulation")
        yield _draw("engines", course_plots.plot_engines, result)
        yield ReportTable(
            tables.tabulate_agreement(result), "Discounted outcomes per person", left=2
        )
        yield from validation.describe_agreement(result)


def _write_measures(result: ResultTables) -> Blocks:
    if result.measures is not None:
        caption = (
            "All strata together, undiscounted, and in the last year where a measure has years. "
            f"Beside {result.settings.comparator}, the other scenarios are differences from it. "
            "measures.csv has the rest"
        )
        yield ReportTable(tables.tabulate_measures(result), caption, left=1)


def _write_patients(result: ResultTables) -> Blocks:
    count = 0 if result.variables is None else result.variables.variable.nunique()
    for first in range(0, min(count, _MOST_VARIABLES), disease_plots.MOST_PANELS):
        yield _draw("variables", disease_plots.plot_variables, result, first)
    if count > _MOST_VARIABLES:
        yield f"variables.csv has {count - _MOST_VARIABLES} more."
    if result.subgroups is not None and len(table := tables.tabulate_subgroups(result)):
        caption = (
            "Discounted outcomes per person in each subgroup, "
            f"less those of {result.settings.comparator}"
        )
        yield ReportTable(table, caption, left=3)


def _write_model(result: ResultTables) -> Blocks:
    yield _draw("states", draw_diagram, result)
    yield from sources.quote_inputs(result)
    yield sources.quote_structure(result)


def _write_validation(result: ResultTables) -> Blocks:
    yield from validation.render_checklist(validation.list_checks(result))
    yield sources.describe_provenance(result)

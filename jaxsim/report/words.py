"""A result in sentences."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jaxsim.analysis.decision.frontier import DOMINATED, EXTENDED, FRONTIER
from jaxsim.process.process import BASE
from jaxsim.report import reading
from jaxsim.report.reading import describe_threshold, select_overall
from jaxsim.report.wording import format_number, join_series
from jaxsim.tables import ResultTables

NO_YEARS = 1e-9  # a smaller difference is rounding


def describe_findings(result: ResultTables) -> list[str]:
    """The most important first."""
    parts = (
        describe_decision,
        _describe_frontier,
        describe_uncertainty,
        describe_sensitivity,
        _describe_outcomes,
        _describe_life_years,
        describe_left_out,
    )
    return [sentence for part in parts for sentence in part(result)]


def describe_setting(result: ResultTables) -> str:
    base = reading.get_base(result)
    timeline = base.timeline
    ages = timeline.ages or (timeline.start_age.min(), timeline.start_age.max())
    aged = " to ".join(dict.fromkeys(f"{age:g}" for age in ages))
    who = f"a population aged {aged}" if timeline.ages else f"a cohort from age {aged}"
    if (records := base.population.records) and records.age is not None:
        who = f"patients aged {records.age.min():g} to {records.age.max():g}"
    years = format_number(float(timeline.convert_to_years(timeline.last_cycle.max())))
    since = "" if timeline.start_year is None else f" from {timeline.start_year:g}"
    strata = f", by {join_series(list(timeline.strata))}" if timeline.strata else ""
    return (
        f"The model follows {who} through {len(base.states.names)} states for {years} "
        f"year{'s' * (years != '1')}{since}, in {timeline.rows - 1:,} cycles{strata}."
    )


def describe_decision(result: ResultTables) -> Iterator[str]:
    settings = result.settings
    if not settings.can_decide:
        return
    rows = [
        row
        for row in select_overall(result, result.net_benefit)
        if row.threshold == settings.threshold
    ]
    best = next(row for row in rows if row.best == "yes")
    tied = [row.scenario for row in rows if abs(row.nmb - best.nmb) <= 1e-12 * abs(best.nmb)]
    sentence = f"At {describe_threshold(result)}, {best.scenario} is the best choice"
    if len(tied) > 1:
        sentence = (
            f"At {describe_threshold(result)}, {join_series(tied)} are equally good, and the best"
        )
    if best.scenario != settings.reference:
        benefit = f"{settings.reference} of {_estimate(best)}"
        sentence += f", with a net monetary benefit over {benefit} per person"
    yield sentence + "."
    # Errors are known against the reference only, so they are added as if they were independent.
    close = [
        row.scenario
        for row in rows
        if row.scenario not in tied and best.value - row.value < 2 * math.hypot(best.se, row.se)
    ]
    if close and result.draws is None:
        yield f"Its lead over {join_series(close)} may be Monte Carlo error: simulate more people."
    if not result.model.file.comparison.thresholds:
        yield "That threshold is only a default: the model gives no comparison.thresholds."


def _describe_frontier(result: ResultTables) -> Iterator[str]:
    if not result.settings.can_decide:
        return
    rows = sorted(select_overall(result, result.comparison), key=lambda row: row.cost)
    steps = [
        f"{format_number(row.icer)} for {row.scenario} over {row.versus}"
        for row in rows
        if row.icer > 0
    ]
    cheapest = join_series(
        [row.scenario for row in rows if row.status == FRONTIER and not row.icer > 0]
    )
    if steps:
        each = f"each further {reading.name_effect(result)}"
        yield f"The frontier starts from {cheapest}, and {each} costs {join_series(steps)}."
    else:
        verb = "averts" if result.settings.lower_is_better else "gains"
        yield f"No scenario costs less than {cheapest}, and none {verb} more."
    for status, why in (
        (DOMINATED, "Dominated, as another scenario"),
        (EXTENDED, "Extendedly dominated, as a mix of two others"),
    ):
        if names := [row.scenario for row in rows if row.status == status]:
            yield f"{why} is better on cost or effect and worse on neither: {join_series(names)}."


def describe_uncertainty(result: ResultTables) -> Iterator[str]:
    if result.convergence is None or result.evpi is None:
        return
    threshold = result.settings.threshold
    row = result.convergence[result.convergence.threshold == threshold].iloc[0]
    evpi = result.evpi[result.evpi.threshold == threshold].value.iloc[0]
    sentence = (
        f"At {describe_threshold(result)}, {row.best} is best in {row.probability:.1%} of the "
        f"draws. Removing all uncertainty would be worth {format_number(evpi, 3)} per person"
    )
    if result.evppi is not None and evpi > 0:
        rows = result.evppi[(result.evppi.threshold == threshold) & (result.evppi.kind != "group")]
        for top in rows[rows.value > 0].nlargest(1, "value").to_dict("records"):
            sentence += f", and knowing {top['input']} alone {format_number(top['value'], 3)}"
    yield sentence + "."
    if result.agreement is not None:
        yield (
            "Those figures come from each draw's expected outcomes, and so are free of the "
            "simulation's own noise, which the 95% intervals include."
        )
    yield describe_enough_draws(result)


def describe_enough_draws(result: ResultTables) -> str:
    assert result.convergence is not None
    if shortfall := result.shortfall:
        return (
            f"The {shortfall.people:,} people in each draw are too few, and their noise inflates "
            f"the value of information: {shortfall.advice} are needed."
        )
    worst: Any = next(result.convergence.nlargest(1, "draws_needed").itertuples())
    if worst.enough == "yes":
        return f"The {worst.draws:,} draws are enough at every threshold."
    return (
        f"The {worst.draws:,} draws are too few: about {format_number(worst.draws_needed)} "
        f"are needed at {describe_threshold(result, worst.threshold)}."
    )


def describe_sensitivity(result: ResultTables) -> Iterator[str]:
    if result.tornado is None:
        return
    subject = reading.list_subjects(result)[0]
    top = reading.select_rows(result.tornado, subject).iloc[0]
    name = reading.name_subject(result, subject)
    if top.swing > 0:
        yield (
            f"Of the inputs varied, {top.input} matters most: it moves {name} between "
            f"{format_number(top.least)} and {format_number(top.most)}, from "
            f"{format_number(top.value)}."
        )
    else:
        yield f"None of the inputs varied moves {name}."
    if result.record["sensitivity"]["outcome"] == "icer" and (result.tornado.least < 0).any():
        yield "A negative ICER has no size: there the scenario is dominant, or dominated."
    if held := result.record["sensitivity"]["held"]:
        yield f"Uncertain, but not among those varied: {join_series(held)}."
    if result.flips is not None:
        flips = result.flips[result.flips.within_range == "yes"]
        for best, rows in flips.groupby("then_best", sort=False):
            conditions = join_series(list(map(_flip, rows.head(4).itertuples())), joint="or")
            more = f", and in {len(rows) - 4} more of the ways in flips.csv" * (len(rows) > 4)
            yield f"Within the ranges, the choice changes to {best} if {conditions}{more}."
        if flips.empty:
            yield "None of the inputs varied changes the choice within its range."


def _flip(row: Any) -> str:
    name = row.input if row.unit == "value" else f"the {row.unit} of {row.input}"
    way = "rises above" if row.flip > row.setting else "falls below"
    return f"{name} {way} {format_number(row.flip)}"


def _describe_outcomes(result: ResultTables) -> Iterator[str]:
    settings = result.settings
    rows = {
        (r.outcome, r.discounted): r
        for r in select_overall(result, result.outcomes)
        if r.scenario == BASE
    }
    sentence = f"In base, a person lives {_estimate(rows['life_years', 'no'])} years in the model"
    named = [name for name in (settings.cost, settings.effect) if (name, "yes") in rows]
    if parts := [
        f"{name} of {_estimate(rows[name, 'yes'])}" for name in named if name != "life_years"
    ]:
        sentence += f", with discounted {join_series(parts)}"
    yield sentence + "."


def _describe_life_years(result: ResultTables) -> Iterator[str]:
    changes = defaultdict(list)
    for row in select_overall(result, result.life_years):
        if abs(row.value) > NO_YEARS:
            verb = "gains" if row.value > 0 else "loses"
            changes[row.versus].append(f"{row.scenario} {verb} {format_number(abs(row.value), 3)}")
    for versus, parts in changes.items():
        yield f"Compared with {versus}, {join_series(parts)} years of life per person."


def describe_left_out(result: ResultTables) -> Iterator[str]:
    settings, by_reason = result.settings, defaultdict(list)
    if not settings.can_rank and len(result.record["options"]["scenarios"]) > 1:
        lacking = [key for key in ("cost", "effect") if not getattr(settings, key)]
        names = [f"'{getattr(result.model.file.comparison, key)}'" for key in lacking]
        if names:
            yield (
                f"Scenarios are not ranked, as the model has no outcome {' or '.join(names)}. "
                f"[comparison] can name another as the {join_series(lacking)}."
            )
    for name, reason in settings.excluded.items():
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        subject = "each" if names[1:] else "it"
        yield f"Kept out of the comparison, as {subject} {reason}: {join_series(names)}."


def _estimate(row: Any) -> str:
    if not row.lower < row.upper:
        return format_number(row.value)
    value, lower, upper = map(format_number, (row.value, row.lower, row.upper))
    return f"{value} (95% interval {lower} to {upper})"

"""What a scenario is worth in plainer terms: the most that it may cost, and years of life."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from jaxsim.analysis.decision.auxiliary import Auxiliary, differs_otherwise, list_programme
from jaxsim.analysis.decision.comparison import stack_scenarios
from jaxsim.analysis.decision.settings import ComparisonSettings, find_peers
from jaxsim.arrays import Floats
from jaxsim.results import frames
from jaxsim.results.columns import build_group_table, join_scenarios
from jaxsim.results.scenario_result import ScenarioResult
from jaxsim.results.statistic import Statistic

EVERYONE = "person in the model"


def tabulate_prices(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> pd.DataFrame | None:
    """The cost of a programme at which its scenario and the reference are worth the same.

        (threshold * extra effect - extra cost + the programme's own cost) / people treated

    People are discounted as their cost would be, so at this price the ICER is the threshold.
    """
    if not settings.effect or len(settings.scenarios) < 2:
        return None
    thresholds = np.array(settings.thresholds)
    ones = np.ones_like(thresholds)
    benefit: dict[Hashable, Floats] = {settings.effect: settings.effect_sign * thresholds}
    benefit |= {settings.cost: -ones} if settings.cost else {}
    reference, rivals = results[settings.reference], settings.scenarios[1:]
    standard = reference.sum_at_prices(benefit)
    estimates, labels = [], []
    for result in map(results.__getitem__, rivals):
        refund = (
            {Auxiliary.PROGRAMME_COST: ones}
            if Auxiliary.PROGRAMME_COST in result.scenario.auxiliary
            else {}
        )
        estimate, per = result.sum_at_prices(benefit | refund) - standard, EVERYONE
        names = list_programme(result.scenario, reference.scenario)
        if names and differs_otherwise(result.scenario, reference.scenario):
            names.append("other changes")  # whose benefit is not that of the people treated
        if len(names) == 1:  # several have no one number of people treated
            estimate = _divide(estimate, result.sum_at_prices({Auxiliary.PEOPLE_TREATED: ones}))
            is_yearly = result.scenario.spec.interventions[names[0]].kind == "transitions"
            per = "person treated for a year" if is_yearly else "person treated"
        estimates.append(estimate)
        labels.append((", ".join(names), per))
    programmes, per_whom = np.array(labels, dtype=object).T[..., None]
    columns = {"programme": programmes, "per": per_whom, "threshold": thresholds}
    return build_group_table(
        reference.scenario.timeline, rivals, columns | stack_scenarios(estimates)
    )


def tabulate_life_years(
    settings: ComparisonSettings, results: Mapping[str, ScenarioResult]
) -> pd.DataFrame | None:
    """Undiscounted years gained, or if negative lost, beside a scenario of the same people."""
    scenarios = {name: result.scenario for name, result in results.items()}

    def lived(name: str, estimate: Statistic) -> Statistic:
        position = list(scenarios[name].outcomes).index("life_years")
        return estimate.map(lambda values: values[:, position, :1])

    parts = {}
    for name, peer in find_peers(scenarios, settings).items():
        each = lived(name, results[name].per_person) - lived(peer, results[peer].per_person)
        total = lived(name, results[name].total) - lived(peer, results[peer].total)
        columns = {"versus": np.array(peer, dtype=object), **stack_scenarios([each])}
        columns |= frames.label_as_totals(stack_scenarios([total]))
        parts[name] = build_group_table(scenarios[name].timeline, [name], columns)
    return join_scenarios(scenarios, parts) if parts else None


def _divide(part: Statistic, whole: Statistic) -> Statistic:
    """A ratio of means, with each draw's own ratio or the delta method for its interval."""
    size = np.where(whole.value > 0, whole.value, np.nan)
    value = part.value / size
    if part.draws is not None and whole.draws is not None:
        return Statistic(value, part.draws / np.where(whole.draws > 0, whole.draws, np.nan))
    if part.paired is None or whole.paired is None:
        return Statistic(value)
    errors = (part.paired - value[..., None] * whole.paired) / size[..., None]
    return Statistic(value, errors=errors, paired=errors)

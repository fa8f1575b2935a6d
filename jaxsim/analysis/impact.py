"""What a scenario is worth in plainer terms: the most that it may cost, and years of life."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxsim.analysis import accounts, frames
from jaxsim.analysis.comparison import side_by_side
from jaxsim.analysis.estimate import Estimate
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.terms import Terms, peers

EVERYONE = "person in the model"


def prices(terms: Terms, found: Mapping[str, Findings]) -> pd.DataFrame | None:
    """The cost of a programme at which its scenario and the reference are worth the same.

        (threshold * extra effect - extra cost + the programme's own cost) / people treated

    People are discounted as their cost would be, so at this price the ICER is the threshold.
    """
    if not terms.effect or len(terms.scenarios) < 2:
        return None
    thresholds = np.array(terms.thresholds)
    ones = np.ones_like(thresholds)
    benefit = {terms.effect: terms.effect_sign * thresholds}
    benefit |= {terms.cost: -ones} if terms.cost else {}
    reference, rivals = found[terms.reference], terms.scenarios[1:]
    standard = reference.worth(benefit)
    estimates, labels = [], []
    for own in map(found.__getitem__, rivals):
        refund = {accounts.SPENT: ones} if accounts.SPENT in own.scenario.outcomes else {}
        estimate, per = own.worth(benefit | refund) - standard, EVERYONE
        names = accounts.programme(own.scenario, reference.scenario)
        if names and accounts.differs_otherwise(own.scenario, reference.scenario):
            names.append("other changes")  # whose benefit is not that of the people treated
        if len(names) == 1:  # several have no one number of people treated
            estimate = _ratio(estimate, own.worth({accounts.REACHED: ones}))
            is_yearly = own.scenario.spec.interventions[names[0]].kind == "transitions"
            per = "person treated for a year" if is_yearly else "person treated"
        estimates.append(estimate)
        labels.append((", ".join(names), per))
    programme, per_whom = np.array(labels, dtype=object).T[..., None]
    columns = {"programme": programme, "per": per_whom, "threshold": thresholds}
    return frames.by_group(reference.scenario.timeline, rivals, columns | side_by_side(estimates))


def life_years(terms: Terms, found: Mapping[str, Findings]) -> pd.DataFrame | None:
    """Undiscounted years gained, or if negative lost, beside a scenario of the same people."""
    scenarios = {name: own.scenario for name, own in found.items()}

    def lived(name: str, estimate: Estimate) -> Estimate:
        position = list(scenarios[name].outcomes).index("life_years")
        return estimate.map(lambda values: values[:, position, :1])

    parts = {}
    for name, peer in peers(scenarios, terms).items():
        each = lived(name, found[name].per_person) - lived(peer, found[peer].per_person)
        total = lived(name, found[name].total) - lived(peer, found[peer].total)
        columns = {"versus": np.array(peer, dtype=object), **side_by_side([each])}
        columns |= frames.as_totals(side_by_side([total]))
        parts[name] = frames.by_group(scenarios[name].timeline, [name], columns)
    return frames.joined(scenarios, parts) if parts else None


def _ratio(part: Estimate, whole: Estimate) -> Estimate:
    """A ratio of means, with each draw's own ratio or the delta method for its interval."""
    size = np.where(whole.value > 0, whole.value, np.nan)
    value = part.value / size
    if part.draws is not None and whole.draws is not None:
        return Estimate(value, part.draws / np.where(whole.draws > 0, whole.draws, np.nan))
    if part.paired is None or whole.paired is None:
        return Estimate(value)
    errors = (part.paired - value[..., None] * whole.paired) / size[..., None]
    return Estimate(value, errors=errors, paired=errors)

"""Every table about the decision that a run's findings allow."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.analysis import comparison, impact
from jaxsim.analysis.findings import Findings
from jaxsim.analysis.information import Decision
from jaxsim.analysis.terms import Terms
from jaxsim.arrays import Floats


def tables(
    terms: Terms,
    found: Mapping[str, Findings],
    parameters: Mapping[str, Floats] | None,
    expected: Mapping[str, Findings],
) -> dict[str, Any]:
    """By their names in a result. `parameters` are the drawn inputs, if the run had draws.

    `expected` is the cohort engine's results beside a microsimulation, and otherwise empty. What
    the draws say of the choice comes from them, since a simulation's noise would pass for
    uncertainty that research could remove.
    """
    expected = expected or found
    made: dict[str, Any] = {
        "prices": impact.prices(terms, found),
        "life_years": impact.life_years(terms, found),
    }
    if not terms.can_rank:
        return made
    made["comparison"] = comparison.ranked(terms, found)
    made["net_benefit"] = comparison.net_benefit(terms, found, expected)
    if parameters is not None and terms.can_decide:
        gains = {name: _orient_effect(terms, findings) for name, findings in expected.items()}
        made |= {"_decision": Decision(terms, gains), "_drawn": parameters}
    return made


def _orient_effect(terms: Terms, findings: Findings) -> Findings:
    """Negate an effect of which less is better, so that more of it is a gain."""
    if not terms.lower_is_better:
        return findings
    is_effect = np.array([name == terms.effect for name in findings.scenario.outcomes])
    signs = np.where(is_effect, -1.0, 1.0)[:, None, None]
    per_person, total = (
        estimate.map(lambda values: signs * values)
        for estimate in (findings.per_person, findings.total)
    )
    return replace(findings, per_person=per_person, total=total)

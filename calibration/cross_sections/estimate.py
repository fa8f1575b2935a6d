"""`estimate_cross_sections`: reads the cross-sections, solves each step, and writes the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibration.cross_sections import figures, reading, rules
from calibration.cross_sections.model import DEAD, tables_and_model
from calibration.cross_sections.mortality import death_risks
from calibration.cross_sections.reading import Sections, Variable
from calibration.cross_sections.repair import survivors
from calibration.cross_sections.smoothing import Smoothing
from calibration.cross_sections.transport import Transport
from calibration.estimation import models, options
from calibration.estimation.records import Data
from calibration.estimation.result import Estimate, provenance
from jaxsim import limits
from jaxsim.errors import ModelError, located

MOST_STATES_RESAMPLED = 12  # unless resamples are asked for
_UNOBSERVED = {
    "nearest": "move to the nearest state that the next age group has",
    "marginal": "draw their next state from the next cross-section",
    "stay": "stay",
}


def estimate_cross_sections(
    data: Data,
    *,
    # For records or counts
    variables: Mapping[str, Variable] | None = None,
    age_bands: Sequence[float] | None = None,
    by: Sequence[str] | None = None,
    weight: str | None = None,
    count: str | None = None,
    leave_out: Mapping[str, Any] | None = None,
    # The problem
    distance: str = "squared",
    objective: str = "z",
    forbid: Sequence[str] = (),
    require: Sequence[str] = (),
    mortality: Data | None = None,
    repair: Sequence[str] = (),
    repair_without: Sequence[float] = (),
    unobserved: str = "nearest",
    # Uncertainty
    resamples: int | None = None,
    seed: int = 1,
) -> Estimate:
    """The smoothest transitions that turn each age group's cross-section into the next.

        estimate_cross_sections("smoking.csv", forbid=["* -> never"], repair=["never"])

    `data` is a targets file. With `variables` it is records or counts instead, and each variable
    has its cuts (`[25, 30]`), its levels (`["never", "current"]`) or its codes (`{0: "never"}`).
    Each option is that of `jaxsim estimate cross-sections`; `docs/estimation.md` describes them.
    """
    given = dict(locals())
    options.one_of("distance", distance, ("squared", "absolute"))
    options.one_of("objective", objective, ("z", "z-prime"))
    options.one_of("rule for unobserved states", unobserved, list(_UNOBSERVED))
    random = options.random_numbers(resamples or 0, seed)
    forbid, require, repair = map(options.listed_once, (forbid, require, repair))
    if len(repair_without) and not repair:
        raise ModelError("'repair_without' is for a share that is named in 'repair'")
    if variables:
        sections = reading.from_records(data, variables, age_bands, by, weight, count, leave_out)
    else:
        for name in ("age_bands", "by", "weight", "count", "leave_out"):
            if given[name] is not None:
                raise ModelError(f"'{name}' is for records, which need at least one --variable")
        sections = reading.from_targets(data)
    states, strata, sheets = sections.states, sections.strata, list(sections.sheets)
    risks, notes = np.zeros(sections.shares[:, 1:].shape), list(sections.notes)
    if mortality is not None:
        risks, tables_read = death_risks(mortality, sections, notes)
        sheets += tables_read
    apart = np.abs(states.codes[:, None] - states.codes) ** (2 if distance == "squared" else 1)
    allowed, required = rules.allowed_moves(states, forbid), rules.requirements(states, require)
    transport = Transport(
        states, apart.sum(axis=2).astype(float), allowed, required, objective != "z"
    )
    smoothing = Smoothing(
        sections, transport, risks, repair, _in_line(sections, repair_without), unobserved
    )

    with located(sections.origin):
        resamples = _resamples(sections, resamples, smoothing.notes)
        groups = states.groups if variables else {}
        dead = [DEAD] * (mortality is not None)
        model = models.ModelFile(
            "Transitions from cross-sections", states.names, strata, groups, dead
        )
        model.years_in(list(groups) or states.names)
        shares = smoothing.repaired()
        flows = smoothing.flows(shares)
        p = smoothing.probabilities(flows, shares)
        resampled = smoothing.resampled(p, resamples, random) if resamples else None
        tables = tables_and_model(model, sections, shares, flows, p, resampled, risks)

    simulated = [shares[:, 0]]
    for step in range(p.shape[1]):
        simulated.append(
            np.einsum("gs,gst->gt", survivors(simulated[-1], risks[:, step]), p[:, step])
        )
    reached = np.stack(simulated, axis=1)
    axes = {"age": sections.ages, "state": states.names}
    tables["cross_sections"] = strata.table(
        axes, observed=sections.shares, used=shares, predicted=reached
    )
    cost = (transport.cost(flows.sum(axis=3)) * flows).sum(axis=(2, 3))
    staying = np.trace(flows, axis1=2, axis2=3)
    tables["steps"] = strata.table({"age": sections.ages[:-1]}, objective=cost, staying=staying)
    notes += smoothing.notes
    if empty := int((~flows.any(axis=3)).sum()):
        notes.append(
            f"{empty:,} of {flows[..., 0].size:,} starting states hold nobody ('filled'). "
            f"Anyone whom a model puts there would {_UNOBSERVED[unobserved]}"
        )
    return Estimate(
        **provenance(given, sheets, notes),
        warnings=tuple(sections.warnings),
        _found=tables,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"{len(states.names):,} states in {len(sections.bands)} age groups.",
        _shown={"From each age group to the next": tables["steps"]},
        _plots=lambda: [
            figures.margins(sections, reached),
            figures.histories(sections, shares, p, seed),
        ],
    )


def _in_line(sections: Sections, without: Sequence[float]) -> np.ndarray:
    lower, upper = sections.bands.T
    inside = (lower <= np.array(without)[:, None]) & (np.array(without)[:, None] < upper)
    for age in np.array(without)[~inside.any(axis=1)][:1]:
        raise ModelError(f"repair_without: no age group holds the age {age:g}")
    return ~inside.any(axis=0)


def _resamples(sections: Sections, given: int | None, notes: list[str]) -> int:
    states = len(sections.states.names)
    if np.isnan(sections.sizes).any():
        if given:
            raise ModelError("resamples need 'n' or 'se' for every cross-section")
        notes.append("a cross-section has neither 'n' nor 'se', so nothing is uncertain")
        return 0
    resamples = (
        options.USUAL_RESAMPLES * (states <= MOST_STATES_RESAMPLED) if given is None else given
    )
    if not resamples:
        notes.append(
            "without --resamples, draws treat each flow as if it had been observed, which is only "
            "a rough guide to the survey's error"
        )
    cells = sections.shares.size * states
    limits.refuse_above(
        limits.CELLS, max(resamples, 1) * cells, "cells of transitions, in all resamples"
    )
    models.refuse_large_resamples(2 * resamples * sections.shares.size)
    return int(resamples)

"""`estimate_cross_sections`: reads the cross-sections, solves each step, and writes the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibration.estimators.common import models, options
from calibration.estimators.common.records import Data
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.cross_sections import figures, reading, rules
from calibration.estimators.cross_sections.model import DEAD, build_tables_and_model
from calibration.estimators.cross_sections.mortality import read_death_risks
from calibration.estimators.cross_sections.reading import CrossSections, Variable
from calibration.estimators.cross_sections.repair import find_survivors
from calibration.estimators.cross_sections.smoothing import Smoothing
from calibration.estimators.cross_sections.transport import Transport
from jaxsim import ModelError
from jaxsim.toolkit import limits, locate_errors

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
    """Find the smoothest transitions that turn each age group's cross-section into the next.

    `docs/estimation.md` describes the method and each option.

    Args:
        data: A targets file or DataFrame or, with `variables`, records or counts.
        variables: For each column its cuts (`[25, 30]`), its levels (`["never", "current"]`) or its
            codes (`{0: "never"}`).
        age_bands: The edges of the age groups. Default: the column `age` holds the groups.
        by: The columns of the strata. Default: `sex`, if there is one.
        weight: The column of survey weights. Default: `weight`, if there is one.
        count: The column of counts, if a row stands for many people.
        leave_out: For each column, the word, number or band whose records are dropped.
        distance: The cost of the levels crossed by a move: "squared" or "absolute".
        objective: "z" sums that cost over people, and "z-prime" over probabilities.
        forbid: Moves that nobody makes, such as "* -> never".
        require: Side constraints, such as "p(current -> former) <= 0.2".
        mortality: A table of yearly `qx` by age. Those who die are taken out first.
        repair: States or levels whose share may not rise with age.
        repair_without: Age groups that the repair's regression leaves out.
        unobserved: The moves of a state that holds nobody: "nearest", "marginal" or "stay".
        resamples: Number of bootstrap samples. Default: 200, up to 12 states.
        seed: Fixes every random number.

    Returns:
        An Estimate with `transitions`, `cross_sections` and `steps`, and a model.

    Raises:
        ModelError: The data or an option is invalid, or the rules leave no solution.

    Example:
        >>> shares = {"never": [0.6, 0.54], "current": [0.4, 0.46]}
        >>> wide = pd.DataFrame({"age": ["20-29", "30-39"], "n": 500, **shares})
        >>> data = wide.melt(["age", "n"], var_name="state")
        >>> moves = calibration.estimate_cross_sections(data, resamples=0).transitions
        >>> moves.query("state == 'never' and to == 'current'").p.round(4).tolist()
        [0.1]
    """
    given = dict(locals())
    options.require_one_of("distance", distance, ("squared", "absolute"))
    options.require_one_of("objective", objective, ("z", "z-prime"))
    options.require_one_of("rule for unobserved states", unobserved, list(_UNOBSERVED))
    random = options.seed_random_numbers(resamples or 0, seed)
    forbid, require, repair = map(options.require_listed_once, (forbid, require, repair))
    if len(repair_without) and not repair:
        raise ModelError("'repair_without' is for a share that is named in 'repair'")
    if variables:
        sections = reading.read_from_records(
            data, variables, age_bands, by, weight, count, leave_out
        )
    else:
        for name in ("age_bands", "by", "weight", "count", "leave_out"):
            if given[name] is not None:
                raise ModelError(f"'{name}' is for records, which need at least one --variable")
        sections = reading.read_from_targets(data)
    states, strata, sheets = sections.states, sections.strata, list(sections.sheets)
    risks, notes = np.zeros(sections.shares[:, 1:].shape), list(sections.notes)
    if mortality is not None:
        risks, tables_read = read_death_risks(mortality, sections, notes)
        sheets += tables_read
    apart = np.abs(states.codes[:, None] - states.codes) ** (2 if distance == "squared" else 1)
    allowed, required = (
        rules.read_allowed_moves(states, forbid),
        rules.read_requirements(states, require),
    )
    transport = Transport(
        states, apart.sum(axis=2).astype(float), allowed, required, objective != "z"
    )
    smoothing = Smoothing(
        sections, transport, risks, repair, _align_surveys(sections, repair_without), unobserved
    )

    with locate_errors(sections.origin):
        resamples = _draw_resamples(sections, resamples, smoothing.notes)
        groups = states.groups if variables else {}
        dead = [DEAD] * (mortality is not None)
        model = models.ModelFile(
            "Transitions from cross-sections", states.names, strata, groups, dead
        )
        model.add_years_in(list(groups) or states.names)
        shares = smoothing.repair_sections()
        flows = smoothing.solve_flows(shares)
        p = smoothing.compute_probabilities(flows, shares)
        resampled = smoothing.resample(p, resamples, random) if resamples else None
        tables = build_tables_and_model(model, sections, shares, flows, p, resampled, risks)

    simulated = [shares[:, 0]]
    for step in range(p.shape[1]):
        simulated.append(
            np.einsum("gs,gst->gt", find_survivors(simulated[-1], risks[:, step]), p[:, step])
        )
    reached = np.stack(simulated, axis=1)
    axes = {"age": sections.ages, "state": states.names}
    tables["cross_sections"] = strata.build_table(
        axes, observed=sections.shares, used=shares, predicted=reached
    )
    cost = (transport.compute_cost(flows.sum(axis=3)) * flows).sum(axis=(2, 3))
    staying = np.trace(flows, axis1=2, axis2=3)
    tables["steps"] = strata.build_table(
        {"age": sections.ages[:-1]}, objective=cost, staying=staying
    )
    notes += smoothing.notes
    if empty := int((~flows.any(axis=3)).sum()):
        notes.append(
            f"{empty:,} of {flows[..., 0].size:,} starting states hold nobody ('filled'). "
            f"Anyone whom a model puts there would {_UNOBSERVED[unobserved]}"
        )
    return Estimate(
        **record_provenance(given, sheets, notes),
        warnings=tuple(sections.warnings),
        _tables_by_name=tables,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"{len(states.names):,} states in {len(sections.bands)} age groups.",
        _shown={"From each age group to the next": tables["steps"]},
        _plots=lambda: [
            figures.plot_margins(sections, reached),
            figures.plot_histories(sections, shares, p, seed),
        ],
    )


def _align_surveys(sections: CrossSections, without: Sequence[float]) -> np.ndarray:
    lower, upper = sections.bands.T
    inside = (lower <= np.array(without)[:, None]) & (np.array(without)[:, None] < upper)
    for age in np.array(without)[~inside.any(axis=1)][:1]:
        raise ModelError(f"repair_without: no age group holds the age {age:g}")
    return ~inside.any(axis=0)


def _draw_resamples(sections: CrossSections, given: int | None, notes: list[str]) -> int:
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

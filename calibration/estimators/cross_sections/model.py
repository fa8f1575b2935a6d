"""The table of transitions between age groups, and a model that reads it."""

from itertools import pairwise

import numpy as np
import pandas as pd

from calibration.estimators.common import intervals, models
from calibration.estimators.cross_sections.reading import CrossSections
from jaxsim.toolkit import Floats

DEAD = "Dead"


def build_tables_and_model(
    model: models.ModelFile,
    sections: CrossSections,
    shares: Floats,
    flows: Floats,
    p: Floats,
    resampled: tuple[Floats, Floats] | None,
    risks: Floats,
) -> dict[str, pd.DataFrame]:
    strata, names, starts = sections.strata, sections.states.names, sections.bands[:, 0]
    widths = np.diff(starts)
    cycle = np.gcd.reduce(np.rint(widths * 1200).astype(int)) / 1200
    is_even = np.allclose(widths, cycle)
    # Between uneven groups a model takes several cycles, and each needs a row.
    ages = (
        sections.ages[:-1]
        if is_even
        else [models.format_age_label(*ages) for ages in pairwise(starts)]
    )
    axes = {"age": ages, "state": names, "to": names}
    model.add_cohort(starts[0], starts[-1], cycle)

    spread = intervals.spread(p, resampled[0] if resampled else np.empty(0))
    people = flows.sum(axis=3, keepdims=True) * sections.sizes[:, :-1, None, None]
    columns = {
        "p": p,
        **spread,
        "count": intervals.compute_dirichlet_counts(p, spread["se"], people),
    }
    columns |= {"flow": flows, "years": widths[:, None, None]}
    filled = np.where(flows.any(axis=3, keepdims=True), "no", "yes")
    kept = (p > 0) | (len(sections.states.shape) == 1)
    tables = {"transitions": strata.build_table(axes, kept, **columns, filled=filled)}

    model.add_table("moves", "transitions", list(axes))
    move = "moves.p"
    if resampled:
        move = model.add_resampled("moves", "p", len(resampled[0]))
        tables["resamples"] = models.tabulate_resampled_moves(strata, axes, resampled[0])
        # A resample's transitions only give its cross-sections from its own start.
        model.add_table("initial", "start", ["state"])
        model.start(model.add_resampled("initial", "share", len(resampled[0]), "start_resamples"))
        tables["start"] = strata.build_table({"state": names}, share=shares[:, 0])
        keys = {"resample": range(len(resampled[1])), "state": names}
        tables["start_resamples"] = strata.build_table(keys, share=resampled[1].swapaxes(0, 1))
    else:
        tables["start"] = model.start_from(shares[:, 0], sections.sizes[:, 0])
        drawn = {"column": "p", "dist": "dirichlet", "count": "count"}
        model["tables"]["moves"]["uncertain"] = [drawn]
        if np.isnan(sections.sizes).any():
            del model["tables"]["moves"]["uncertain"], model["tables"]["initial"]["uncertain"]

    if model["dead"] or not is_even:
        p_die = -np.expm1(np.log1p(-risks) * cycle / widths[:, None])
        keys = {"age": ages, "state": names}
        tables["intervals"] = strata.build_table(keys, next_age=starts[1:, None], p_die=p_die)
        model.add_table("interval", "intervals", list(keys))
    if not is_even:
        move += " * (age + 1.5 * cycle_years > interval.next_age)"
    if model["dead"]:
        move += " * (1 - interval.p_die)"
        model["transitions"][f"* -> {DEAD}"] = "interval.p_die"
    model["transitions"]["* -> *"] = move
    return tables

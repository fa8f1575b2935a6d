"""The part of a model that a workbook holds: fewer bins, or one birth cohort of a population."""

import math
import warnings
from dataclasses import replace
from typing import Any

from jaxsim import ModelError, ModelWarning
from jaxsim.process.process import BASE
from jaxsim.toolkit import limits, locate_errors
from jaxsim.toolkit.models import LoadedModel, assemble
from jaxsim.toolkit.runs import options


def choose_part(model: LoadedModel, bins: int | None, cohort: int | None) -> LoadedModel:
    """Of `[measures]` it keeps the DALYs, which are an outcome."""
    sections, measures = dict(model.document.sections), model.document.sections.get("measures", {})
    if bins is None and cohort is None and measures.keys() <= {"daly"}:
        return model
    sections["measures"] = {key: value for key, value in measures.items() if key == "daly"}
    sections["scenarios"] = {name: dict(overlay) for name, overlay in model.file.scenarios.items()}
    with locate_errors(model.document.origin):
        if bins is not None:
            _set_bins(sections, options.require_whole_number("bins", bins, 2, limits.BINS))
        if cohort is not None:
            _set_cohort(
                sections, model, options.require_whole_number("cohort", cohort, 0, limits.AGE)
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # the whole model has given its own
        return assemble(
            replace(
                model.document, sections=sections, table_cache=model.document.table_cache.fork()
            ),
            model.overrides,
        )


def describe_part(bins: int | None, cohort: int | None) -> str:
    parts = [f"Each risk factor has {bins} bins."] * (bins is not None)
    parts += [
        f"It follows the people who are {cohort} at the start, without migrants. Each year of age "
        "has an equal part of any capacity."
    ] * (cohort is not None)
    return " ".join(
        [*parts, "The engine's results here are for that same choice."] if parts else []
    )


def list_cohorts(model: LoadedModel) -> range:
    """The ages at the start of those who are followed past any run-in."""
    timeline = model.declared[BASE].timeline
    youngest, oldest = timeline.ages or (0, -1)
    return range(youngest, math.floor(oldest + 1 - timeline.report_time - timeline.cycle_years) + 1)


def _set_bins(sections: dict[str, Any], bins: int) -> None:
    if not sections.get("risk_factors"):
        raise ModelError("--bins: the model has no [risk_factors]")
    for overlay in (sections, *sections["scenarios"].values()):
        if factors := overlay.get("risk_factors"):
            overlay["risk_factors"] = {
                name: {**given, "bins": bins} for name, given in factors.items()
            }


def _set_cohort(sections: dict[str, Any], model: LoadedModel, age: int) -> None:
    if age not in (ages := list_cohorts(model)):
        known = (
            f"expected an age at the start from {ages[0]} to {ages[-1]}"
            if ages
            else "the model has no population.ages"
        )
        raise ModelError(f"--cohort: {known}")
    for name, overlay in {BASE: sections, **sections["scenarios"]}.items():
        timeline = model.declared[name].timeline
        youngest, oldest = timeline.ages or (0, 0)
        cycles = min(
            timeline.rows - 1, math.ceil((oldest + 1 - age) / timeline.cycle_years - 1e-9) - 1
        )
        if name == BASE or "time" in overlay:
            overlay["time"] = {
                **overlay.get("time", {}),
                "start_age": age,
                "cycles": max(cycles, timeline.report_row + 1),
            }
        overlay["population"] = {
            k: v for k, v in overlay.get("population", {}).items() if k == "size"
        }
        overlay["interventions"] = {
            key: given | {"capacity": f"({given['capacity']}) / {oldest + 1 - youngest}"}
            if "capacity" in given
            else given
            for key, given in overlay.get("interventions", {}).items()
        }

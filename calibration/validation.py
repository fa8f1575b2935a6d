"""A model beside observed series, on any engine."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import jaxsim
from calibration.modelling import base_with, record_of, targets_for
from calibration.result import Reported
from calibration.targets.figures import overlay
from calibration.targets.measures import Measures
from calibration.targets.reading import TargetSource
from calibration.targets.table import ALL, Targets
from jaxsim.arrays import Floats
from jaxsim.errors import ModelWarning
from jaxsim.model.load import Model, ModelSource, as_model
from jaxsim.model.scenario import BASE


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Validation(Reported):
    """Its tables are as `docs/calibration.md` describes them."""

    model: Model
    validation: pd.DataFrame  # each target
    errors: pd.DataFrame  # of each series, and of all with one measure


def validate(
    model: ModelSource,
    targets: TargetSource | None = None,
    *,
    engine: str = "cohort",
    people: int | None = None,
    seed: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Validation:
    """Run `base` as `jaxsim.run` does, and compare it with `targets`. Nothing is fitted.

    Over the T targets of a series, the mean percentage error is
    100 / T * sum((predicted - value) / value), so it is positive where the model is too high.
    """
    model = as_model(model)
    observed = targets_for(model, targets)
    measures = Measures(model._scenarios[BASE], observed)
    counting = base_with(model, {"outcomes": measures.counters})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)  # they are told with the others
        result = jaxsim.run(counting, engine=engine, people=people, seed=seed, progress=progress)
    predicted = _predicted(measures, result)
    notes = list(observed.notes)
    if zeros := int(observed.table["value"].eq(0).sum()):
        notes.append(f"{zeros} observed values are 0, and are left out of the percentage errors")
    error = predicted - (value := observed.table["value"])
    compared = observed.written().assign(
        predicted=predicted, error=error, percentage_error=100 * error / value.where(value != 0)
    )
    errors = _errors(observed, compared)
    chosen = {key: result.record["options"][key] for key in ("engine", "people")}
    return Validation(
        model=model,
        validation=compared,
        errors=errors,
        warnings=(*result.warnings, *measures.doubts),
        notes=tuple(notes),
        _record=record_of("validate", model, observed, seed, chosen),
        _inputs=(*model._files, *observed.files),
        _title=model.name,
        _summary=f"Validation of the {engine} engine against {len(compared):,} targets.",
        _shown={"Model less observed (for prevalence, 0.01 is one point)": errors},
        _plots=lambda: [overlay("validation", compared)],
    )


def _predicted(measures: Measures, result: jaxsim.Result) -> Floats:
    """The long tables of a result run by stratum, row, cohort, and then state or outcome."""
    timeline = measures.scenario.timeline
    strata, states = len(timeline.combinations), len(measures.scenario.states.names)
    present = timeline.present.reshape(timeline.rows, strata, -1).swapaxes(0, 1)
    people = np.zeros((*present.shape, states))
    people[present] = result.trace["people"].to_numpy().reshape(-1, states)
    names = list(result.outcomes_by_cycle["outcome"].unique())
    totals = result.outcomes_by_cycle["total"].to_numpy().reshape(-1, timeline.rows, len(names))
    amounts = measures.sums.amounts(
        np,
        people.swapaxes(0, 1).reshape(timeline.rows, -1, states, 1),
        totals[:strata].swapaxes(0, 1)[..., list(map(names.index, measures.outcomes)), None],
    )
    predicted, defined = measures.ratios.of(np, amounts)
    measures.refuse_undefined(defined[:, 0])
    return predicted[:, 0]


def _errors(targets: Targets, comparison: pd.DataFrame) -> pd.DataFrame:
    """A series is a stratum, measure and state, and an age band if it is seen at several dates."""
    dates = [clock for clock in targets.clocks if clock != "age"]
    alike = [*targets.strata, "age", "measure", "state"]
    has_series = "age" in comparison and comparison.duplicated(alike).any()
    keys = [*targets.strata, *["age"] * bool(dates and has_series), "measure", "state"]
    pooled = comparison.assign(**{key: ALL for key in keys if key != "measure"})
    series = [
        table.assign(absolute=table["error"].abs(), share=table["percentage_error"].abs())
        .groupby(keys, sort=False)
        .agg(
            targets=("error", "size"),
            mean_absolute_error=("absolute", "mean"),
            mean_percentage_error=("percentage_error", "mean"),
            mean_absolute_percentage_error=("share", "mean"),
        )
        for table in (pooled, comparison)
    ]
    return pd.concat(series).reset_index()

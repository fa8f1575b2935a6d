"""A model beside observed series, on any engine."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from calibration.modelling import record_of, targets_for
from calibration.result import Reported
from calibration.targets.figures import overlay
from calibration.targets.predictions import predict
from calibration.targets.reading import TargetSource
from calibration.targets.table import ALL, Targets
from jaxsim import options
from jaxsim.model.load import Model, ModelSource, as_model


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
    """Run the scenarios that `targets` name as `jaxsim.run` does, and compare. Nothing is fitted.

    Over the T targets of a series, the mean percentage error is
    100 / T * sum((predicted - value) / value), so it is positive where the model is too high.
    """
    model = as_model(model)
    chosen, idle = options.checked(engine, people, 1, None, 0, seed, ())
    observed = targets_for(model, targets)
    predicted, doubts, remarks = predict(model, observed, chosen, progress or (lambda _: None))
    notes = [*observed.notes, *dict.fromkeys(remarks)]
    if zeros := int(observed.table["value"].eq(0).sum()):
        notes.append(f"{zeros} observed values are 0, and are left out of the percentage errors")
    error = predicted - (value := observed.table["value"])
    compared = observed.written().assign(
        predicted=predicted, error=error, percentage_error=100 * error / value.where(value != 0)
    )
    errors = _errors(observed, compared)
    used = {"engine": chosen.engine, "people": chosen.people}
    return Validation(
        model=model,
        validation=compared,
        errors=errors,
        warnings=tuple(dict.fromkeys([*idle, *observed.warnings, *doubts])),
        notes=tuple(notes),
        _record=record_of("validate", model, observed, seed, used),
        _inputs=(*model._files, *observed.files),
        _title=model.name,
        _summary=f"Validation of the {engine} engine against {len(compared):,} targets.",
        _shown={"Model less observed (for prevalence, 0.01 is one point)": errors},
        _plots=lambda: [overlay("validation", compared)],
    )


def _errors(targets: Targets, comparison: pd.DataFrame) -> pd.DataFrame:
    """A series is the targets that differ only by date, or by age if each age has one date."""
    dates = [clock for clock in targets.clocks if clock != "age"]
    columns = {*targets.qualifiers, *targets.strata, "age", "measure", "state"}
    alike = [name for name in comparison if name in columns]
    has_series = "age" in comparison and comparison.duplicated(alike).any()
    keys = [name for name in alike if name != "age" or (dates and has_series)]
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

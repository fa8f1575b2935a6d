"""A model beside observed series, on any engine."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from calibration.modelling import build_record, load_targets
from calibration.result import Reported
from calibration.targets.figures import plot_overlay
from calibration.targets.predictions import predict
from calibration.targets.reading import TargetSource
from calibration.targets.table import ALL, Targets
from jaxsim import Model
from jaxsim.toolkit.models import ModelSource, open_model, publish_model
from jaxsim.toolkit.runs import check_options, name_engine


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
    engine: str = "auto",
    people: int | None = None,
    seed: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Validation:
    """Run the scenarios that the targets name, and compare. Nothing is fitted.

    Over the T targets of a series, the mean percentage error is 100 / T * sum((predicted - value) /
    value), so it is positive where the model is too high.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        targets: A file, a DataFrame, or a dict that declares a published table. Default: the file
            in `[calibration.targets]`.
        engine: "cohort", "micro" or "event". "auto" takes the first of those that runs the model.
        people: Individuals simulated. Default: 100,000.
        seed: Fixes every random number.
        progress: Called with the share of the work that is done.

    Returns:
        A Validation.

    Raises:
        ModelError: The model or the targets are invalid, or the engine does not support the model.

    Example:
        >>> model = {
        ...     "states": ["Well", "Ill"],
        ...     "time": {"cycles": 5},
        ...     "start": {"Well": 1},
        ...     "parameters": {"p": 0.3},
        ...     "transitions": {"Well -> Ill": "p"},
        ... }
        >>> targets = pd.DataFrame({"cycle": [2], "state": "Ill", "value": 0.19, "n": 1000})
        >>> calibration.validate(model, targets).validation.predicted.round(4).tolist()
        [0.51]
    """
    model = open_model(model)
    engine = name_engine(engine, model.declared)
    chosen, idle = check_options(engine, people, 1, None, 0, seed, ())
    observed = load_targets(model, targets)
    predicted, messages, remarks = predict(model, observed, chosen, progress)
    notes = [*observed.notes, *dict.fromkeys(remarks)]
    if zeros := int(observed.table["value"].eq(0).sum()):
        notes.append(f"{zeros} observed values are 0, and are left out of the percentage errors")
    error = predicted - (value := observed.table["value"])
    compared = observed.tabulate_as_given().assign(
        predicted=predicted, error=error, percentage_error=100 * error / value.where(value != 0)
    )
    errors = _tabulate_errors(observed, compared)
    used = {"engine": chosen.engine, "people": chosen.people}
    return Validation(
        model=publish_model(model),
        validation=compared,
        errors=errors,
        warnings=tuple(dict.fromkeys([*idle, *observed.warnings, *messages])),
        notes=tuple(notes),
        _record=build_record("validate", model, observed, seed, used),
        _inputs=(*model.files, *observed.files),
        _title=model.name,
        _summary=f"Validation of the {engine} engine against {len(compared):,} targets.",
        _shown={"Model less observed (for prevalence, 0.01 is one point)": errors},
        _plots=lambda: [plot_overlay("validation", compared)],
    )


def _tabulate_errors(targets: Targets, comparison: pd.DataFrame) -> pd.DataFrame:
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

"""`estimate_panel`: reads a panel, prepares it, estimates, and validates."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from calibration.estimation import models, options
from calibration.estimation.families import FAMILIES
from calibration.estimation.records import MISSING, Data, Records
from calibration.estimation.result import Estimate, provenance
from calibration.panel import figures, reading, validation
from calibration.panel.preparation import Correction, Preparation
from calibration.panel.survival import Settings
from calibration.panel.tables import Estimator
from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, located

METHODS = ("empirical", "lowess", "multinomial", "survival")
MOST_STATES = 30
_IRREGULAR = 1 / 3  # of the gaps are uneven


def estimate_panel(
    data: Data,
    *,
    value: str,
    cuts: Sequence[float] | None = None,
    states: Sequence[str] | None = None,
    method: str = "empirical",
    # Columns
    id: str = "id",
    age: str = "age",
    by: Sequence[str] | None = None,
    weight: str | None = None,
    pregnant: str | None = None,
    measured: str | None = None,
    # Preparation
    ages: Sequence[float] | None = None,
    valid: Sequence[float] | None = None,
    align_ages: bool = False,
    correct: Correction | None = None,
    max_change: float | None = None,
    max_states: int | None = None,
    step: float | None = None,
    tolerance: float | None = None,
    interpolate: float | None = None,
    # Methods
    span: float = 2 / 3,
    age_cuts: Sequence[int] = (),
    families: Sequence[str] | None = None,
    criterion: str = "aic",
    origin: float | None = None,
    exact_times: bool = False,
    neighbours: bool = False,
    # Results
    min_people: int = 0,
    cycle_years: float | None = None,
    nearest: bool = False,
    compare: bool = True,
    resamples: int = options.USUAL_RESAMPLES,
    seed: int = 1,
) -> Estimate:
    """Transition probabilities by stratum and age, from repeated measurements of `value`.

        estimate = estimate_panel("panel.csv", value="bmi", cuts=[25, 30], method="lowess")
        jaxsim.run(estimate.model, draws=1000)

    `cuts` divide the value into `states`; without them the column holds the states. `method` is
    "empirical", "lowess", "multinomial" or "survival". Each option is that of `jaxsim estimate
    panel` with the same name, and `docs/estimation.md` describes them.
    """
    given = dict(locals())
    options.one_of("method", method, METHODS)
    options.positive(step=step, cycle_years=cycle_years, interpolate=interpolate)
    options.positive(max_change=max_change, max_states=max_states)
    if cuts is None and states is None and (max_states or neighbours):
        raise ModelError("'max_states' and 'neighbours' need the states in order. Give 'states'")
    if not 0 < span <= 1:
        raise ModelError(f"span: expected a share of the ages, above 0 and up to 1, not {span!r}")
    if tolerance is not None and not tolerance >= 0:
        raise ModelError(f"tolerance: expected 0 or more years, not {tolerance!r}")
    for name in ("valid", "correct", "measured", "max_change", "interpolate"):
        if cuts is None and given[name] is not None:
            raise ModelError(f"'{name}' is for a measured value, which needs 'cuts'")
    random, resamples = options.random_numbers(resamples, seed), int(resamples)
    least = options.whole("min_people", min_people, 0, 1000)
    families = options.listed_once(families or list(FAMILIES))
    settings = Settings(age_cuts, families, criterion, origin, exact_times, neighbours, least)

    waves = reading.read_waves(data, id, age, value)
    records = waves.records
    values, edges, names = _values(records, value, cuts, states)
    stratum, strata = records.strata(by)
    pregnant, notes = records.optional(pregnant, "pregnant"), list[str]()
    weights = records.survey_weights(weight, [value, measured or ""], notes)
    columns = {"person": records.levels(id, exact=True)[0], "stratum": stratum, "age": waves.age}
    table = pd.DataFrame(columns).assign(value=values, weight=weights)
    table = table.assign(year=np.nan if waves.year is None else waves.year, real=True, jumps=False)
    if measured:
        table["measured"] = records.numbers(measured)
    if pregnant:
        table["pregnant"] = reading.pregnancies(records, pregnant)
    reading.refuse_changing_strata(records, id, table)

    with located(records.origin):
        model = models.ModelFile(f"Transitions from a panel ({method})", names, strata)
        steps = Preparation(table, edges, strata)
        steps.drop_incomplete()
        if align_ages:
            steps.align_ages()
        if pregnant:
            steps.drop("records in pregnancy", steps.table["pregnant"])
        if valid is not None:
            steps.drop_invalid(valid)
        steps.drop_duplicates()
        doubts = _likely_codes(steps) if cuts is not None and valid is None else []
        lines = {"correction": steps.correct(correct)} if measured or correct is not None else {}
        if max_change or max_states:
            steps.mend_jumps(max_change, max_states)
        step = step or steps.usual_gap()
        if interpolate:
            steps.interpolate(step, interpolate)
        tolerances = dict.fromkeys(METHODS, step / 4 if tolerance is None else tolerance)
        uneven = steps.uneven_share(step, tolerances[method])
        # A curve can take a gap of any length, but a long one hides moves there and back.
        if tolerance is None and (exact_times or uneven > _IRREGULAR):
            tolerances["survival"] = np.inf
        panel = steps.paired(names, step, tolerances[method], ages)
        if uneven > _IRREGULAR and tolerances[method] < np.inf:
            doubts.append(
                f"{uneven:.0%} of the pairs are not a {step:.4g}-year step apart, and are dropped. "
                "See --step, --tolerance and --interpolate"
            )
        limits.refuse_above(limits.TABLE_ROWS, math.prod(panel.shape), "rows of transitions")
        models.refuse_large_resamples(resamples * math.prod(panel.shape))

        years = cycle_years or step
        model.cohort(panel.ages[0], panel.ages[-1] + 1, years)
        model.years_in(names)
        estimator = Estimator(panel, model, span, settings, notes=notes)
        if uneven and tolerances[method] == np.inf:
            notes.append(f"pairs of every gap are used; {uneven:.0%} are uneven")
        for name in np.array(names)[estimator.final_states]:
            notes.append(f"nobody has a record after one in '{name}', so all stay there")
        points = {method: estimator.point(method)}
        if method == "survival":
            estimator.by_curves(years, resamples, random)
        else:
            estimator.by_counts(method, years, nearest, resamples, random)
        estimator.start()

    for other in [name for name in METHODS if compare and name != method]:
        try:
            own = replace(steps, log=[]).paired(names, step, tolerances[other], ages)
            at = np.clip(panel.ages, own.ages[0], own.ages[-1]) - own.ages[0]
            points[other] = Estimator(own, model, span, settings).point(other)[:, at]
        except ModelError as error:
            notes.append(f"'{other}' is left out of the validation: {error}")
    replay = validation.replayed(panel, {m: points[m] for m in METHODS if m in points}, least)
    log = pd.DataFrame(steps.log, columns=["what", "action", "count"])
    errors = validation.percentage_errors(replay)
    checks = {"preparation": log, "validation": replay.drop(columns="first"), "errors": errors}
    by_state = errors.pivot_table("mean_percentage_error", "method", "state", sort=False).round(2)
    return Estimate(
        **provenance(given, records.sheets, notes),
        warnings=tuple(f"{records.origin}: {doubt}" for doubt in doubts),
        _found=estimator.tables | lines | checks,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"{len(panel.pairs):,} pairs of records, of {panel.people:,} people.",
        _shown={
            "Preparation": log[log["count"] > 0],
            "Mean percentage error of prevalence, simulated from the first wave": (
                by_state.reset_index(allow_duplicates=True)
            ),
        },
        _plots=partial(figures.plots, estimator, method, replay),
    )


def _values(
    records: Records, column: str, cuts: Sequence[float] | None, states: Sequence[str] | None
) -> tuple[Floats, Sequence[float], list[str]]:
    """The values, their cuts and the states. Named states stand as their numbers."""
    state, names = records.states(column, cuts, states, MOST_STATES)
    if len(names) < 2:
        raise ModelError(f"{records.origin}: column '{column}' has fewer than two states")
    if cuts is not None:
        return records.numbers(column), cuts, names
    return np.where(state == MISSING, np.nan, state), np.arange(0.5, len(names) - 1).tolist(), names


def _likely_codes(steps: Preparation) -> list[str]:
    negative = int((steps.table["value"] < 0).sum())
    if not negative or steps.cuts[0] <= 0:
        return []
    return [
        f"{negative:,} values are negative, and count as the lowest state. If they are codes for "
        "a missing answer, drop them with --valid"
    ]

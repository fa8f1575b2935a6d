"""`estimate_panel`: reads a panel, prepares it, estimates, and validates."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimation import models, options
from calibration.estimation.families import FAMILIES
from calibration.estimation.records import Data
from calibration.estimation.result import Estimate, provenance
from calibration.estimation.unused import MEANINGS, note_idle_options, report_unread_columns
from calibration.panel import deaths, figures, reading, validation
from calibration.panel.agreement import warn_of_misfit
from calibration.panel.pairs import IRREGULAR, Pairing, Panel
from calibration.panel.preparation import Correction, Preparation
from calibration.panel.survival import Settings
from calibration.panel.tables import Estimator
from jaxsim import limits
from jaxsim.arrays import Floats
from jaxsim.errors import ModelError, located

METHODS = ("empirical", "lowess", "multinomial", "survival")
_METHOD_OPTIONS = {
    "lowess": ("span",),
    "survival": ("age_cuts", "families", "criterion", "origin", "exact_times", "neighbours"),
}


def estimate_panel(
    data: Data,
    *,
    value: str,
    cuts: Sequence[float] | None = None,
    states: Sequence[str] | None = None,
    method: str = "empirical",
    dead: Sequence[str] | None = None,
    all_deaths: bool | None = None,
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
    dead = None if dead is None else options.listed_once(dead)
    values = reading.read_values(records, value, cuts, states, dead)
    names = values.states
    stratum, strata = records.strata(by)
    pregnant, notes = records.optional(pregnant, "pregnant"), list[str]()
    weights = records.survey_weights(weight, [value, measured or ""], notes)
    columns = {"person": records.levels(id, exact=True)[0], "stratum": stratum, "age": waves.age}
    table = pd.DataFrame(columns).assign(value=values.numbers, death=values.death, weight=weights)
    table = table.assign(year=np.nan if waves.year is None else waves.year, real=True, jumps=False)
    if measured:
        table["measured"] = records.numbers(measured)
    if pregnant:
        table["pregnant"] = reading.pregnancies(records, pregnant)
    reading.refuse_changing_strata(records, id, table)
    deaths.refuse_life_after_death(records, value, table)
    is_dead = np.isin(names, values.dead)
    for state in deaths.find_dated_exits(table) if cuts is None else ():
        is_dead[state] = True
        table.loc[table["value"] == state, "death"] = state
        notes.append(
            f"'{names[state]}' is dated between waves and ends follow-up, so it is counted as a "
            "death is. If it is one, name it in --dead"
        )
    notes += _idle_options(given, bool(is_dead.any()))

    with located(records.origin):
        model = models.ModelFile(f"Transitions from a panel ({method})", names, strata)
        steps = Preparation(table, values.cuts, strata)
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
        # An entry and an exit for each person are no waves that someone could have missed.
        has_waves = not exact_times or steps.table["person"].value_counts().max() > 2
        steps.add_deaths(step, all_deaths if has_waves else bool(all_deaths), by_year=align_ages)
        if interpolate:
            steps.interpolate(step, interpolate)
        stepped = Pairing(steps, names, is_dead, step, step / 4 if tolerance is None else tolerance)
        pairings, uneven = dict.fromkeys(METHODS, stepped), stepped.uneven_share
        # A curve can take a gap of any length, but a long one hides moves there and back.
        if tolerance is None and (exact_times or uneven > IRREGULAR):
            pairings["survival"] = Pairing(steps, names, is_dead, step, np.inf)
        pairing = pairings[method]
        panel = pairing.panel(ages)
        log = pd.DataFrame(steps.log + pairing.log, columns=["what", "action", "count"])
        doubts += steps.warnings + pairing.warn_of_selection(exact_times)
        if all_deaths is None and has_waves:
            doubts += pairing.warn_of_lost()
        limits.refuse_above(limits.TABLE_ROWS, math.prod(panel.shape), "rows of transitions")
        models.refuse_large_resamples(resamples * math.prod(panel.shape))

        years = cycle_years or step
        model.cohort(panel.ages[0], panel.ages[-1] + 1, years)
        model["dead"].extend(values.dead)
        model.years_in([name for name in names if name not in values.dead])
        estimator = Estimator(panel, model, span, settings, notes=notes, warnings=doubts)
        if uneven and panel.has_any_gap:
            notes.append(f"pairs of every gap are used; {uneven:.0%} are uneven")
        for name in np.array(names)[estimator.final_states & ~is_dead]:
            notes.append(f"nobody has a record after one in '{name}', so all stay there")
        points = {method: estimator.point(method)}
        if method == "survival":
            p = estimator.by_curves(years, resamples, random)
        else:
            p = estimator.by_counts(method, years, nearest, resamples, random)
        estimator.start()

    with suppress(ModelError):  # with gaps of any length, none need be a step long
        seen = stepped.panel(ages) if panel.has_any_gap else panel
        p = _at_ages(estimator.over_one_step(method, p, years), panel, seen)
        if not (neighbours and method == "survival"):  # which departs from the pairs on purpose
            doubts += warn_of_misfit(seen, p, least, is_fitted=seen is panel or not uneven)
    doubts += report_unread_columns(records, notes, MEANINGS | deaths.DEATH_COLUMNS)

    for other in [name for name in METHODS if compare and name != method]:
        try:
            own = pairings[other].panel(ages)
            points[other] = _at_ages(Estimator(own, model, span, settings).point(other), own, panel)
        except ModelError as error:
            notes.append(f"'{other}' is left out of the validation: {error}")
    replay = validation.replayed(panel, {m: points[m] for m in METHODS if m in points}, least)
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


def _at_ages(p: Floats, source: Panel, target: Panel) -> Floats:
    """Probabilities for the ages of one panel, at those of another."""
    return p[:, np.clip(target.ages, source.ages[0], source.ages[-1]) - source.ages[0]]


def _idle_options(given: Mapping[str, Any], has_deaths: bool) -> list[str]:
    idle = {
        f"without --method {method}": names
        for method, names in _METHOD_OPTIONS.items()
        if method != given["method"]
    }
    if given["cycle_years"] is None:
        idle["without --cycle-years"] = ("nearest",)
    if not has_deaths:
        idle["without a dead state"] = ("all_deaths",)
    return [
        note
        for reason, names in idle.items()
        for note in note_idle_options(estimate_panel, given, names, reason)
    ]


def _likely_codes(steps: Preparation) -> list[str]:
    negative = int((steps.table["value"] < 0).sum())
    if not negative or steps.cuts[0] <= 0:
        return []
    return [
        f"{negative:,} values are negative, and count as the lowest state. If they are codes for "
        "a missing answer, drop them with --valid"
    ]

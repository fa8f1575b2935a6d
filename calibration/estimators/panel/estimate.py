"""`estimate_panel`: reads a panel, prepares it, estimates, and validates."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from calibration.estimators.common import models, options
from calibration.estimators.common.families import FAMILIES
from calibration.estimators.common.records import Data
from calibration.estimators.common.result import Estimate, record_provenance
from calibration.estimators.common.unused import MEANINGS, note_idle_options, report_unread_columns
from calibration.estimators.panel import deaths, figures, reading, validation
from calibration.estimators.panel.agreement import warn_of_misfit
from calibration.estimators.panel.pairs import IRREGULAR, Pairing, Panel
from calibration.estimators.panel.preparation import Correction, Preparation
from calibration.estimators.panel.survival import SurvivalSettings
from calibration.estimators.panel.tables import Estimator
from jaxsim import ModelError
from jaxsim.toolkit import Floats, limits, locate_errors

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
    """Estimate transition probabilities by stratum and age, from repeated measurements.

    `docs/estimation.md` describes the methods, and the steps that prepare the records.

    Args:
        data: The records, long or wide: a path, a DataFrame, a dict with `file` and the keys that
            read it, or a list of those.
        value: The column that is measured.
        cuts: The values that divide it into states. Without them the column holds the state.
        states: The names of the states, in order.
        method: "empirical", "lowess", "multinomial" or "survival".
        dead: The values that record a death. Default: those named like one.
        all_deaths: Whether every death is on record, even of those who left the study.
        id: The column that identifies a person.
        age: The column of ages.
        by: The columns of the strata. Default: `sex`, if there is one.
        weight: The column of survey weights. Default: `weight`, if there is one.
        pregnant: The column that marks records to drop for pregnancy.
        measured: The column of measured values, to which self-reports are corrected.
        ages: The youngest and the oldest age at which a pair of records may start.
        valid: The lowest and the highest value that is kept.
        align_ages: Whether age is worked out from the first age and the column `year`.
        correct: The intercept and the slope that correct self-reports, perhaps by stratum.
        max_change: The largest change of the value in a year that is believed.
        max_states: The most states that a move is believed to cross.
        step: The years between the records of a pair. Default: the commonest gap.
        tolerance: The years by which a gap may miss that. Default: a quarter of it.
        interpolate: The longest gap, in years, that is filled on a straight line.
        span: The share of the ages over which "lowess" smooths.
        age_cuts: The ages at which survival curves start anew.
        families: The survival curves to try. Default: all.
        criterion: "aic" or "bic", by which one is chosen.
        origin: The age from which a curve's time runs. Default: the start of its band.
        exact_times: Whether a move is dated at the later record, and not between the two.
        neighbours: Whether a leap counts as a move to the next state.
        min_people: The fewest people behind any figure that is shown.
        cycle_years: The cycle to which the probabilities are converted. Default: the step.
        nearest: Where that conversion has no valid root, whether to take the nearest probabilities.
        compare: Whether the other methods are validated too.
        resamples: Number of bootstrap samples of people.
        seed: Fixes every random number.

    Returns:
        An Estimate with `transitions`, `preparation`, `validation` and `errors`, and a model.

    Raises:
        ModelError: The data or an option is invalid. The message names the file and the row.

    Example:
        >>> first = pd.DataFrame({"id": range(10), "age": 40, "bmi": 24})
        >>> second = first.assign(age=41, bmi=[26] * 2 + [24] * 8)
        >>> estimate = calibration.estimate_panel(
        ...     pd.concat([first, second]), value="bmi", cuts=[25], states=["NW", "OW"], resamples=0
        ... )
        >>> estimate.transitions.query("state == 'NW' and to == 'OW'").p.round(4).tolist()
        [0.2]
    """
    given = dict(locals())
    options.require_one_of("method", method, METHODS)
    options.require_positive(step=step, cycle_years=cycle_years, interpolate=interpolate)
    options.require_positive(max_change=max_change, max_states=max_states)
    if cuts is None and states is None and (max_states or neighbours):
        raise ModelError("'max_states' and 'neighbours' need the states in order. Give 'states'")
    if not 0 < span <= 1:
        raise ModelError(f"span: expected a share of the ages, above 0 and up to 1, not {span!r}")
    if tolerance is not None and not tolerance >= 0:
        raise ModelError(f"tolerance: expected 0 or more years, not {tolerance!r}")
    for name in ("valid", "correct", "measured", "max_change", "interpolate"):
        if cuts is None and given[name] is not None:
            raise ModelError(f"'{name}' is for a measured value, which needs 'cuts'")
    random, resamples = options.seed_random_numbers(resamples, seed), int(resamples)
    least = options.require_whole("min_people", min_people, 0, 1000)
    families = options.require_listed_once(families or list(FAMILIES))
    settings = SurvivalSettings(
        age_cuts, families, criterion, origin, exact_times, neighbours, least
    )

    waves = reading.read_waves(data, id, age, value)
    records = waves.records
    dead = None if dead is None else options.require_listed_once(dead)
    values = reading.read_values(records, value, cuts, states, dead)
    names = values.states
    stratum, strata = records.read_strata(by)
    pregnant, notes = records.read_optional(pregnant, "pregnant"), list[str]()
    weights = records.read_survey_weights(weight, [value, measured or ""], notes)
    columns = {
        "person": records.read_levels(id, exact=True)[0],
        "stratum": stratum,
        "age": waves.age,
    }
    table = pd.DataFrame(columns).assign(value=values.numbers, death=values.death, weight=weights)
    table = table.assign(year=np.nan if waves.year is None else waves.year, real=True, jumps=False)
    if measured:
        table["measured"] = records.read_numbers(measured)
    if pregnant:
        table["pregnant"] = reading.find_pregnancies(records, pregnant)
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
    notes += _warn_of_idle_options(given, bool(is_dead.any()))

    with locate_errors(records.origin):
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
        messages = _warn_of_likely_codes(steps) if cuts is not None and valid is None else []
        lines = {"correction": steps.correct(correct)} if measured or correct is not None else {}
        if max_change or max_states:
            steps.mend_jumps(max_change, max_states)
        step = step or steps.find_usual_gap()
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
        panel = pairing.build_panel(ages)
        log = pd.DataFrame(steps.log + pairing.log, columns=["what", "action", "count"])
        messages += steps.warnings + pairing.warn_of_selection(exact_times)
        if all_deaths is None and has_waves:
            messages += pairing.warn_of_lost()
        limits.refuse_above(limits.TABLE_ROWS, math.prod(panel.shape), "rows of transitions")
        models.refuse_large_resamples(resamples * math.prod(panel.shape))

        years = cycle_years or step
        model.add_cohort(panel.ages[0], panel.ages[-1] + 1, years)
        model["dead"].extend(values.dead)
        model.add_years_in([name for name in names if name not in values.dead])
        estimator = Estimator(panel, model, span, settings, notes=notes, warnings=messages)
        if uneven and panel.has_any_gap:
            notes.append(f"pairs of every gap are used; {uneven:.0%} are uneven")
        for name in np.array(names)[estimator.final_states & ~is_dead]:
            notes.append(f"nobody has a record after one in '{name}', so all stay there")
        points = {method: estimator.estimate_point(method)}
        if method == "survival":
            p = estimator.estimate_by_curves(years, resamples, random)
        else:
            p = estimator.estimate_by_counts(method, years, nearest, resamples, random)
        estimator.start()

    with suppress(ModelError):  # with gaps of any length, none need be a step long
        seen = stepped.build_panel(ages) if panel.has_any_gap else panel
        p = _select_at_ages(estimator.estimate_over_one_step(method, p, years), panel, seen)
        if not (neighbours and method == "survival"):  # which departs from the pairs on purpose
            messages += warn_of_misfit(seen, p, least, is_fitted=seen is panel or not uneven)
    messages += report_unread_columns(records, notes, MEANINGS | deaths.DEATH_COLUMNS)

    for other in [name for name in METHODS if compare and name != method]:
        try:
            other_panel = pairings[other].build_panel(ages)
            points[other] = _select_at_ages(
                Estimator(other_panel, model, span, settings).estimate_point(other),
                other_panel,
                panel,
            )
        except ModelError as error:
            notes.append(f"'{other}' is left out of the validation: {error}")
    replay = validation.replay_panel(panel, {m: points[m] for m in METHODS if m in points}, least)
    errors = validation.compute_percentage_errors(replay)
    checks = {"preparation": log, "validation": replay.drop(columns="first"), "errors": errors}
    by_state = errors.pivot_table("mean_percentage_error", "method", "state", sort=False).round(2)
    return Estimate(
        **record_provenance(given, records.sheets, notes),
        warnings=tuple(f"{records.origin}: {message}" for message in messages),
        _tables_by_name=estimator.tables | lines | checks,
        _sections=model.sections,
        _title=model["name"],
        _summary=f"{len(panel.pairs):,} pairs of records, of {panel.people:,} people.",
        _shown={
            "Preparation": log[log["count"] > 0],
            "Mean percentage error of prevalence, simulated from the first wave": (
                by_state.reset_index(allow_duplicates=True)
            ),
        },
        _plots=partial(figures.list_plots, estimator, method, replay),
    )


def _select_at_ages(p: Floats, source: Panel, target: Panel) -> Floats:
    """Probabilities for the ages of one panel, at those of another."""
    return p[:, np.clip(target.ages, source.ages[0], source.ages[-1]) - source.ages[0]]


def _warn_of_idle_options(given: Mapping[str, Any], has_deaths: bool) -> list[str]:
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


def _warn_of_likely_codes(steps: Preparation) -> list[str]:
    negative = int((steps.table["value"] < 0).sum())
    if not negative or steps.cuts[0] <= 0:
        return []
    return [
        f"{negative:,} values are negative, and count as the lowest state. If they are codes for "
        "a missing answer, drop them with --valid"
    ]

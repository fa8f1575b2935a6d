from typing import Annotated, Any

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import (
    declare_number_option,
    declare_numbers_option,
    declare_option,
    declare_words_option,
    flag,
)
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import SeedOption, count_option


def panel(
    files: shared.Files,
    value: Annotated[str, declare_option("COLUMN", "What was measured, or the state itself.")],
    out: shared.Out,
    method: Annotated[
        str, declare_option("empirical|lowess|multinomial|survival", "The estimator.")
    ] = "empirical",
    cuts: shared.Cuts = None,
    states: shared.States = None,
    dead: Annotated[
        Any,
        declare_words_option("NAMES", "The values that are deaths.  [default: those called so]"),
    ] = None,
    all_deaths: Annotated[
        bool | None,
        flag("--all-deaths/--no-all-deaths", "Whether deaths are known for people who left, too."),
    ] = None,
    id: Annotated[str, declare_option("COLUMN", "Tells people apart.")] = "id",
    age: Annotated[str, declare_option("COLUMN", "The age in years.")] = "age",
    by: shared.By = None,
    weight: shared.Weight = None,
    pregnant: Annotated[
        str | None,
        declare_option("COLUMN", "Drop records with a yes.  [default: pregnant, if there]"),
    ] = None,
    measured: Annotated[
        str | None,
        declare_option("COLUMN", "Measured values, to fit a correction of self-reports."),
    ] = None,
    correct: Annotated[
        list[str] | None,
        declare_option("[LEVEL=]A,B", "Correct self-reports to A + B * value. May be repeated."),
    ] = None,
    ages: shared.Ages = None,
    valid: Annotated[
        Any, declare_numbers_option("LOW,HIGH", "Drop records with other values.")
    ] = None,
    align_ages: Annotated[bool, flag("--align-ages", "Let age move on with 'year'.")] = False,
    max_change: Annotated[
        float | None, declare_option("X", "A larger change in a year is implausible.")
    ] = None,
    max_states: Annotated[
        int | None, count_option("N", "A move across more states is implausible.")
    ] = None,
    step: Annotated[
        float | None, declare_number_option("YEARS", "Between waves.  [default: the commonest]")
    ] = None,
    tolerance: Annotated[
        float | None,
        declare_number_option("YEARS", "How far a gap may be from the step.  [default: step / 4]"),
    ] = None,
    interpolate: Annotated[
        float | None,
        declare_number_option("YEARS", "Fill gaps up to this long with a record every step."),
    ] = None,
    span: Annotated[
        float | None,
        declare_number_option("SHARE", "lowess: of the ages, in each fit.  [default: 2/3]"),
    ] = None,
    age_cuts: Annotated[
        Any, declare_numbers_option("12,20", "survival: ages that start a new band.")
    ] = None,
    families: shared.Families = None,
    criterion: Annotated[str, declare_option("aic|bic", "survival: chooses the family.")] = "aic",
    origin: Annotated[
        float | None, declare_option("AGE", "survival: time 0.  [default: the start of each band]")
    ] = None,
    exact_times: Annotated[
        bool, flag("--exact-times", "survival: a move fell at the wave, not before it.")
    ] = False,
    neighbours: Annotated[
        bool, flag("--neighbours", "survival: count a leap as a move to the next state.")
    ] = False,
    min_people: Annotated[int, count_option("N", "Suppress cells of fewer people, say 5.")] = 0,
    cycle_years: Annotated[
        float | None, declare_number_option("YEARS", "Convert to this cycle length.")
    ] = None,
    nearest: shared.Nearest = False,
    compare: Annotated[bool, flag("--compare/--no-compare", "Validate all four methods.")] = True,
    resamples: Annotated[int, count_option("B", "For the intervals, and for --draws.")] = 200,
    seed: SeedOption = 1,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """Transition probabilities from people who were measured repeatedly."""
    shared.estimate(calibration.estimate_panel, locals() | {"correct": _parse_correction(correct)})


def _parse_correction(given: list[str] | None) -> Any:
    if given and len(given) == 1 and "=" not in given[0]:
        return shared.parse_numbers(given[0])
    lines = shared.parse_named("correct", given)
    return {level: shared.parse_numbers(line) for level, line in lines.items()} or None

from pathlib import Path
from typing import Annotated, Any

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_numbers_option, declare_option
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import SeedOption, count_option


def cross_sections(
    files: shared.Files,
    out: shared.Out,
    variables: Annotated[
        list[str] | None,
        declare_option(
            "COLUMN[=LIST]",
            "Read records, not targets. LIST has cuts (25,30), levels in order (low,high) or "
            "codes (0:never,1:current). May be repeated.",
            "--variable",
        ),
    ] = None,
    age_bands: shared.AgeBands = None,
    by: shared.By = None,
    weight: shared.Weight = None,
    count: Annotated[
        str | None, declare_option("COLUMN", "Records: the people in each row.")
    ] = None,
    leave_out: shared.LeaveOut = None,
    distance: Annotated[str, declare_option("squared|absolute", "Between two states.")] = "squared",
    objective: Annotated[
        str, declare_option("z|z-prime", "Sum the distance over people (z) or probabilities (z').")
    ] = "z",
    forbid: Annotated[
        list[str] | None, declare_option("'A -> B'", "A move that nobody makes. May be repeated.")
    ] = None,
    require: Annotated[
        list[str] | None,
        declare_option("'p(A -> B) <= 0.1'", "A bound or a side constraint. May be repeated."),
    ] = None,
    mortality: Annotated[Path | None, declare_option("FILE", "Yearly qx by age and state.")] = None,
    repair: Annotated[
        list[str] | None,
        declare_option("LEVEL", "Keep its share from rising, by a log-linear curve."),
    ] = None,
    repair_without: Annotated[
        Any,
        declare_numbers_option("AGES", "Fit that curve without the groups that hold these ages."),
    ] = None,
    unobserved: Annotated[
        str, declare_option("nearest|marginal|stay", "The moves from a state that holds nobody.")
    ] = "nearest",
    resamples: Annotated[
        int | None, count_option("B", "For --draws.  [default: 200, or 0 above 12 states]")
    ] = None,
    seed: SeedOption = 1,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """The smoothest transitions that give a survey's prevalences by age."""
    shared.estimate(
        calibration.estimate_cross_sections,
        locals()
        | {"variables": _parse_variables(variables), "leave_out": shared.parse_left_out(leave_out)},
    )


def _parse_variables(given: list[str] | None) -> dict[str, Any]:
    return {
        name: _parse_levels(text)
        for name, text in shared.parse_named("variable", given, bare=True).items()
    }


def _parse_levels(text: str) -> Any:
    if not (parts := shared.parse_words(text)):
        return None
    if all(":" in part for part in parts):
        return {code.strip(): name.strip() for code, name in (part.split(":", 1) for part in parts)}
    try:
        return [float(part) for part in parts]
    except ValueError:
        return parts

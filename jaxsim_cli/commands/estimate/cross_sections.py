from pathlib import Path
from typing import Annotated, Any

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import numbers_option, option
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import SeedOption, count_option


def cross_sections(
    files: shared.Files,
    out: shared.Out,
    variables: Annotated[
        list[str] | None,
        option(
            "COLUMN[=LIST]",
            "Read records, not targets. LIST has cuts (25,30), levels in order (low,high) or "
            "codes (0:never,1:current). May be repeated.",
            "--variable",
        ),
    ] = None,
    age_bands: shared.AgeBands = None,
    by: shared.By = None,
    weight: shared.Weight = None,
    count: Annotated[str | None, option("COLUMN", "Records: the people in each row.")] = None,
    leave_out: shared.LeaveOut = None,
    distance: Annotated[str, option("squared|absolute", "Between two states.")] = "squared",
    objective: Annotated[
        str, option("z|z-prime", "Sum the distance over people (z) or probabilities (z').")
    ] = "z",
    forbid: Annotated[
        list[str] | None, option("'A -> B'", "A move that nobody makes. May be repeated.")
    ] = None,
    require: Annotated[
        list[str] | None,
        option("'p(A -> B) <= 0.1'", "A bound or a side constraint. May be repeated."),
    ] = None,
    mortality: Annotated[Path | None, option("FILE", "Yearly qx by age and state.")] = None,
    repair: Annotated[
        list[str] | None, option("LEVEL", "Keep its share from rising, by a log-linear curve.")
    ] = None,
    repair_without: Annotated[
        Any, numbers_option("AGES", "Fit that curve without the groups that hold these ages.")
    ] = None,
    unobserved: Annotated[
        str, option("nearest|marginal|stay", "The moves from a state that holds nobody.")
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
        locals() | {"variables": _variables(variables), "leave_out": shared.left_out(leave_out)},
    )


def _variables(given: list[str] | None) -> dict[str, Any]:
    return {name: _levels(own) for name, own in shared.named("variable", given, bare=True).items()}


def _levels(text: str) -> Any:
    if not (parts := shared.words(text)):
        return None
    if all(":" in part for part in parts):
        return {code.strip(): name.strip() for code, name in (part.split(":", 1) for part in parts)}
    try:
        return [float(part) for part in parts]
    except ValueError:
        return parts

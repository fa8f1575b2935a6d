from pathlib import Path
from typing import Annotated

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_option
from jaxsim_cli.summary import ReportOption


def prevalence(
    files: shared.Files,
    out: shared.Out,
    value: Annotated[
        str | None, declare_option("COLUMN", "What was measured, or the state itself.")
    ] = None,
    cuts: shared.Cuts = None,
    states: shared.States = None,
    height: Annotated[str | None, declare_option("COLUMN", "For BMI, in place of --value.")] = None,
    body_weight: Annotated[str | None, declare_option("COLUMN", "For BMI, with --height.")] = None,
    units: Annotated[
        str, declare_option("metric|imperial", "cm or m and kg, or in and lb.")
    ] = "metric",
    child_cuts: Annotated[
        Path | None, declare_option("FILE", "Cuts under 18, by age and sex.")
    ] = None,
    by: shared.By = None,
    rename: Annotated[
        list[str] | None, declare_option("OLD=NEW", "A stratum's level. May be repeated.")
    ] = None,
    age_bands: shared.AgeBands = None,
    year: Annotated[
        str | None,
        declare_option("COLUMN", "Or a number, or a formula.  [default: year, if it is there]"),
    ] = None,
    leave_out: shared.LeaveOut = None,
    weight: shared.Weight = None,
    stratum: Annotated[
        str | None, declare_option("COLUMN", "The strata of the survey's design.")
    ] = None,
    cluster: shared.Cluster = None,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """Survey records to a targets file, with design-based standard errors."""
    shared.estimate(
        calibration.estimate_prevalence,
        locals()
        | {
            "rename": shared.parse_named("rename", rename),
            "leave_out": shared.parse_left_out(leave_out),
        },
    )

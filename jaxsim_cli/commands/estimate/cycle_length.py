from typing import Annotated

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_number_option
from jaxsim_cli.summary import ReportOption


def cycle_length(
    files: shared.Files,
    cycle_years: Annotated[
        float, declare_number_option("YEARS", "The cycle that is wanted, as 1 or 1/12.")
    ],
    out: shared.Out,
    from_years: Annotated[
        float | None,
        declare_number_option("YEARS", "The table's own.  [default: its column 'years']"),
    ] = None,
    nearest: shared.Nearest = False,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """Convert a table of transitions to another length of cycle."""
    shared.estimate(calibration.convert_cycle, locals())

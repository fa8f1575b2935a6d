from typing import Annotated

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_option
from jaxsim_cli.summary import ReportOption


def trend(
    files: shared.Files,
    until: Annotated[int, declare_option("YEAR", "The last year of the projection.")],
    out: shared.Out,
    holdout: Annotated[
        float | None,
        declare_option("YEAR", "Back-test from this year.  [default: the last quarter]"),
    ] = None,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """Project the prevalences of a targets file by a logistic curve in time for each state."""
    shared.estimate(calibration.estimate_trend, locals())

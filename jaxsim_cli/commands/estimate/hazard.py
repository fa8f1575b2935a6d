from typing import Annotated, Any

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_option, declare_words_option
from jaxsim_cli.summary import ReportOption


def hazard(
    files: shared.Files,
    out: shared.Out,
    value: Annotated[str, declare_option("COLUMN", "The rate at each age.")] = "incidence",
    by: Annotated[
        Any, declare_words_option("COLUMNS", "The strata.  [default: those of text]")
    ] = None,
    person_years: Annotated[
        str | None,
        declare_option("COLUMN", "Behind each rate.  [default: person_years, if it is there]"),
    ] = None,
    per: Annotated[float, declare_option("N", "The rates are per so many person-years.")] = 1,
    ages: shared.Ages = None,
    method: Annotated[
        str, declare_option("regression|poisson", "Of log rates, or of cases.")
    ] = "regression",
    families: shared.Families = None,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """A parametric hazard from incidence by age."""
    shared.estimate(calibration.estimate_hazard, locals())

from typing import Annotated, Any

import calibration
from jaxsim_cli import estimating as shared
from jaxsim_cli.estimating import declare_option, declare_words_option
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import count_option


def two_part(
    files: shared.Files,
    value: Annotated[str, declare_option("COLUMN", "Each record's yearly cost, or its utility.")],
    out: shared.Out,
    kind: Annotated[str, declare_option("cost|utility", "What the value is.")] = "cost",
    state: Annotated[str, declare_option("COLUMN", "The state, or what --cuts divides.")] = "state",
    cuts: shared.Cuts = None,
    states: shared.States = None,
    by: shared.By = None,
    weight: shared.Weight = None,
    cluster: shared.Cluster = None,
    covariates: Annotated[Any, declare_words_option("COLUMNS", "Numbers to adjust for.")] = None,
    factors: Annotated[Any, declare_words_option("COLUMNS", "Levels to adjust for.")] = None,
    degree: Annotated[int, count_option("N", "Of the polynomial in age, without bands.")] = 1,
    age_bands: shared.AgeBands = None,
    ages: shared.Ages = None,
    report: ReportOption = True,
    sheet: shared.SheetName = None,
    decimal: shared.Decimal = None,
    encoding: shared.Encoding = None,
) -> None:
    """Mean costs or utilities by age and state, from a logistic and a gamma regression."""
    shared.estimate(calibration.estimate_two_part, locals())

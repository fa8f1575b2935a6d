from pathlib import Path
from typing import Annotated

import typer

from jaxsim_cli import terminal
from jaxsim_cli.terminal import ModelArgument, ScenarioOption, SeedOption, SetOption, count_option


def excel(
    model: ModelArgument,
    scenario: ScenarioOption = None,
    settings: SetOption = None,
    draws: Annotated[
        int | None, count_option("D", "Paste the results of so many draws beside the trace.")
    ] = None,
    people: Annotated[
        int | None, count_option("N", "Paste a microsimulation of so many beside the trace.")
    ] = None,
    bins: Annotated[
        int | None, count_option("N", "Of each risk factor, for a smaller workbook.")
    ] = None,
    cohort: Annotated[
        int | None, count_option("AGE", "Of a population, only those of this age at the start.")
    ] = None,
    seed: SeedOption = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.xlsx", help="The workbook.  [default: results/MODEL.xlsx]"),
    ] = None,
) -> None:
    """Write a model as a live Excel workbook."""
    import cohort_xlsx

    path = cohort_xlsx.write(
        terminal.load_model(model, settings),
        out or terminal.choose_default_folder(model, ".xlsx"),
        scenarios=scenario or None,
        draws=draws,
        people=people,
        seed=seed,
        bins=bins,
        cohort=cohort,
    )
    terminal.say(f"Wrote {path}. Its first sheet is a guide to the others.")

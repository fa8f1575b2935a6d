from pathlib import Path
from typing import Annotated

import typer

import calibration
from jaxsim_cli import terminal
from jaxsim_cli.estimating import save_and_show
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import (
    EngineOption,
    ModelArgument,
    SeedOption,
    SetOption,
    TargetsOption,
    count_option,
)


def validate(
    model: ModelArgument,
    targets: TargetsOption = None,
    engine: EngineOption = "auto",
    people: Annotated[
        int | None, count_option("N", "People to simulate.  [default: 100000]")
    ] = None,
    settings: SetOption = None,
    seed: SeedOption = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the results.  [default: results/MODEL-validation]"),
    ] = None,
    report: ReportOption = True,
) -> None:
    """Compare a model with observed series."""
    from jaxsim.writing.output import refuse_to_replace

    folder = out or terminal.choose_default_folder(model, "-validation")
    refuse_to_replace(folder, "validate")
    loaded = terminal.load_model(model, settings)
    with terminal.show_progress_bar("Running") as progress:
        validation = calibration.validate(
            loaded, targets, engine=engine, people=people, seed=seed, progress=progress
        )
    save_and_show(validation, folder, report)

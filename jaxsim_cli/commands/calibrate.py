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

NOT_CONVERGED = 1


def calibrate(
    model: ModelArgument,
    targets: TargetsOption = None,
    method: Annotated[str, typer.Option(metavar="lbfgs|adam", help="The optimiser.")] = "lbfgs",
    starts: Annotated[int, count_option("N", "Descents, from all over the bounds.")] = 8,
    iterations: Annotated[int, count_option("N", "The most that a descent takes.")] = 5000,
    holdout: Annotated[
        float | None, typer.Option(metavar="YEAR", help="Forecast, and do not fit, from this year.")
    ] = None,
    posterior: Annotated[
        bool, typer.Option("--posterior", help="Sample the posterior with NUTS.")
    ] = False,
    samples: Annotated[
        int | None, count_option("N", "In each of its four chains.  [default: 1000]")
    ] = None,
    engine: EngineOption = "auto",
    people: Annotated[
        int | None, count_option("N", "In each simulation.  [default: 100000]")
    ] = None,
    settings: SetOption = None,
    seed: SeedOption = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the results.  [default: MODEL-fit]"),
    ] = None,
    report: ReportOption = True,
) -> None:
    """Fit a model to targets, and write the fitted model."""
    from jaxsim.model import open_model
    from jaxsim.writing.output import MODEL, refuse_inputs, refuse_to_replace

    # It holds a model, so it stays out of `results`, where a run of that model would go.
    folder = out or Path(terminal.choose_default_folder(model, "-fit").name)
    refuse_to_replace(folder, "calibrate", writes_model=True)
    loaded = terminal.load_model(model, settings)
    refuse_inputs(folder, [MODEL], open_model(loaded).files)
    with terminal.show_progress_bar("Fitting") as progress:
        fit = calibration.calibrate(
            loaded,
            targets,
            method=method,
            starts=starts,
            iterations=iterations,
            holdout=holdout,
            posterior=posterior,
            samples=samples,
            seed=seed,
            engine=engine,
            people=people,
            progress=progress,
        )
    save_and_show(fit, folder, report)
    if not fit.converged:
        raise typer.Exit(NOT_CONVERGED)

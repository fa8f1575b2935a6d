from pathlib import Path
from typing import Annotated

import typer

from jaxsim_cli import jobs, terminal
from jaxsim_cli.summary import ReportOption
from jaxsim_cli.terminal import (
    DevicesOption,
    EngineOption,
    ModelArgument,
    ScenarioOption,
    SeedOption,
    SetOption,
    count_option,
)


def run(
    model: ModelArgument,
    engine: EngineOption = "auto",
    people: Annotated[
        int | None, count_option("N", "People in each replication.  [default: 100000]")
    ] = None,
    replications: Annotated[int, count_option("R", "Replications of the simulation.")] = 1,
    draws: Annotated[int | None, count_option("D", "Draws of the uncertain inputs.")] = None,
    histories: Annotated[int, count_option("N", "Save the life histories of so many people.")] = 0,
    scenario: ScenarioOption = None,
    settings: SetOption = None,
    inputs: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Take the inputs of this workbook.")
    ] = None,
    seed: SeedOption = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the results.  [default: results/MODEL]")
    ] = None,
    report: ReportOption = True,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with an interrupted run.")
    ] = False,
    devices: DevicesOption = None,
    coordinator: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="In a cluster: the first process.")
    ] = None,
    processes: Annotated[int | None, typer.Option(metavar="N", help="How many there are.")] = None,
    process: Annotated[int | None, typer.Option(metavar="I", help="This one, from 0.")] = None,
) -> None:
    """Run a model, and write its results."""
    from jaxsim.parallel import cluster
    from jaxsim.parallel.devices import split_cpu

    split_cpu(devices)
    cluster.join(coordinator, processes, process)
    jobs.run_and_save(
        terminal.load_model(model, settings, inputs),
        out or terminal.choose_default_folder(model),
        report=report,
        resume=resume,
        engine=engine,
        people=people,
        replications=replications,
        draws=draws,
        scenarios=scenario or None,
        seed=seed,
        histories=histories,
        devices=devices,
    )

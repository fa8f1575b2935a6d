from pathlib import Path
from typing import Annotated

import typer

from jaxsim import ModelError
from jaxsim_cli import terminal
from jaxsim_cli.summary import ReportOption, show_files, show_sensitivity
from jaxsim_cli.terminal import (
    EngineOption,
    ModelArgument,
    ScenarioOption,
    SeedOption,
    SetOption,
    count_option,
)


def sensitivity(
    model: ModelArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="INPUT[=LOW:HIGH]",
            help="A parameter or TABLE.COLUMN. May be repeated.  [default: each with a "
            "distribution, over its 95% interval]",
        ),
    ] = None,
    two_way: Annotated[
        list[str] | None,
        typer.Option(metavar="INPUT,INPUT", help="Vary two inputs together. May be repeated."),
    ] = None,
    outcome: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="An outcome, nmb or icer.  [default: nmb, if there is a choice]"
        ),
    ] = None,
    undiscounted: Annotated[
        bool, typer.Option("--undiscounted", help="Take the outcome undiscounted.")
    ] = False,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="X", help="The value of a unit of effect.  [default: the model's]"),
    ] = None,
    elasticities: Annotated[
        bool, typer.Option(help="Find every input's elasticity, which takes most of the time.")
    ] = True,
    engine: EngineOption = "auto",
    people: Annotated[
        int | None, count_option("N", "People to simulate at each setting.  [default: 20000]")
    ] = None,
    seed: SeedOption = 1,
    scenario: ScenarioOption = None,
    settings: SetOption = None,
    inputs: Annotated[
        Path | None, typer.Option(metavar="FILE.xlsx", help="Take the inputs of this workbook.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the results.  [default: results/MODEL-sensitivity]"),
    ] = None,
    report: ReportOption = True,
) -> None:
    """Show which inputs matter, and where the decision flips."""
    import jaxsim
    from jaxsim.writing.output import refuse_to_replace

    spans, pairs = _parse_spans(vary or []), [_pair(text) for text in two_way or ()]
    folder = out or terminal.choose_default_folder(model, "-sensitivity")
    refuse_to_replace(folder, "sensitivity")
    result = jaxsim.sensitivity(
        terminal.load_model(model, settings, inputs),
        vary=spans,
        two_way=pairs,
        outcome=outcome,
        discounted=not undiscounted,
        threshold=threshold,
        scenarios=scenario or None,
        elasticities=elasticities,
        engine=engine,
        people=people,
        seed=seed,
    )
    files = result.save(folder, report=report)
    show_sensitivity(result)
    show_files(folder, files)


def _parse_spans(texts: list[str]) -> dict[str, tuple[float, float] | None]:
    spans: dict[str, tuple[float, float] | None] = {}
    for text in texts:
        name, has_span, span = map(str.strip, text.partition("="))
        if name in spans:
            raise ModelError(f"--vary: '{name}' is given twice")
        spans[name] = None
        if has_span:
            try:
                low, high = map(float, span.split(":"))
            except ValueError:
                raise ModelError(f"--vary {text}: write it as {name}=LOW:HIGH") from None
            spans[name] = low, high
    return spans


def _pair(text: str) -> tuple[str, str]:
    first, _, second = map(str.strip, text.partition(","))
    if not (first and second):
        raise ModelError(f"--two-way {text}: write it as INPUT,INPUT")
    return first, second

"""What subcommands share: their options, and how they print."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from jaxsim import ModelError

if TYPE_CHECKING:
    from jaxsim import Model

ModelArgument: TypeAlias = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")
]
SetOption: TypeAlias = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PARAMETER=VALUE", help="Fix a parameter. May be repeated."),
]
ScenarioOption: TypeAlias = Annotated[
    list[str] | None,
    typer.Option(
        "--scenario", metavar="NAME", help="Only this scenario, beside base. May be repeated."
    ),
]
DevicesOption: TypeAlias = Annotated[
    int | None,
    typer.Option(metavar="N", help="Devices to use; a CPU is split into so many.  [default: all]"),
]
TargetsOption: TypeAlias = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A targets file, or a .toml that declares a table."),
]
EngineOption: TypeAlias = Annotated[
    str,
    typer.Option(
        metavar="auto|cohort|micro|event",
        help="The engine. auto takes the first that runs the model.",
    ),
]
SeedOption: TypeAlias = Annotated[
    int, typer.Option(metavar="S", help="The same seed gives the same results.")
]


def count_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, parser=_parse_whole_number)


def _parse_whole_number(text: str) -> int:
    """Takes 1000000, 1_000_000, 1,000,000 and 1e6."""
    if re.fullmatch(r"\d{1,3}(,\d{3})+", text := str(text)):
        text = text.replace(",", "")
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise typer.BadParameter(f"'{text}' is not a whole number")


def load_model(
    source: str, settings: Sequence[str] | None, workbook: Path | None = None
) -> "Model":
    return load_with_inputs(source, _read_settings(settings), workbook)


def load_with_inputs(
    source: str, values: Mapping[str, float | str], workbook: Path | None
) -> "Model":
    """The model, with a workbook's inputs and then the values that are set."""
    from jaxsim import load

    model = load(source)
    if workbook:
        from cohort_xlsx import read_inputs

        edits = read_inputs(model, workbook)
        say(f"Changed in {workbook}:" if edits.changes else f"Nothing is changed in {workbook}.")
        for change in edits.changes:
            say(f"  {change}")
        say()
        model = edits.model
    return model.with_parameters(values) if values else model


def _read_settings(settings: Sequence[str] | None) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for setting in settings or ():
        name, equals, value = map(str.strip, setting.partition("="))
        if not (name and equals and value):
            raise ModelError(f"--set {setting}: write it as PARAMETER=VALUE")
        if name in values:
            raise ModelError(f"--set: '{name}' is set twice")
        try:
            values[name] = float(value)
        except ValueError:
            values[name] = value
    return values


def choose_default_folder(source: str, suffix: str = "") -> Path:
    """`results/NAME`, named after the model's file or, for a `model.toml`, its folder."""
    path = Path(source).resolve()
    folder = Path("results") / ((path.parent.name if path.stem == "model" else path.stem) + suffix)
    is_the_models = folder.resolve() in (path, path.parent) and (folder / "model.toml").is_file()
    return folder / "run" if is_the_models else folder


def say(text: str = "") -> None:
    """Print text, even where the terminal's encoding lacks one of its letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def complain(text: str) -> None:
    print(text, file=sys.stderr)


def show_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """Aligned columns, the first `left` of them to the left. Nothing is cut or wrapped."""
    lines = [list(header), *map(list, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = enumerate(zip(line, widths, strict=True))
        say("  ".join(c.ljust(w) if n < left else c.rjust(w) for n, (c, w) in cells).rstrip())


@contextmanager
def show_progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. Shown on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        yield lambda share: bar.update(task, completed=share)

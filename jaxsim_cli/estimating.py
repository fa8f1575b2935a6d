"""What `calibrate`, `validate` and the `estimate` subcommands share: options, and how they end."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from jaxsim import ModelError
from jaxsim.report.wording import format_number
from jaxsim_cli.summary import show_files
from jaxsim_cli.terminal import say, show_table

if TYPE_CHECKING:
    from calibration.result import Reported

_MOST_ROWS = 24


def declare_option(metavar: str, description: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=description)


def flag(name: str, description: str) -> Any:
    return typer.Option(name, help=description)


def declare_words_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, parser=parse_words)


def declare_numbers_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, parser=parse_numbers)


def declare_number_option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, parser=_parse_number)


def parse_words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",") if word.strip()]


def parse_numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise typer.BadParameter(f"'{text}' is not numbers with commas between them") from None


def _parse_number(text: str) -> float:
    """Takes 0.5 and 1/12."""
    try:
        return float(Fraction(text) if "/" in str(text) else text)
    except (ValueError, ArithmeticError):
        raise typer.BadParameter(f"'{text}' is not a number") from None


def parse_named(name: str, settings: Sequence[str] | None, *, bare: bool = False) -> dict[str, str]:
    """Repeated options of the form NAME=TEXT. With `bare`, a name may stand alone."""
    parsed: dict[str, str] = {}
    for setting in settings or ():
        key, _, text = map(str.strip, setting.partition("="))
        if not key or not (text or bare):
            raise ModelError(f"--{name} {setting}: expected two words with = between them")
        if key in parsed:
            raise ModelError(f"--{name}: '{key}' is given twice")
        parsed[key] = text
    return parsed


def parse_left_out(settings: Sequence[str] | None) -> dict[str, list[str]] | None:
    parsed: dict[str, list[str]] = {}
    for setting in settings or ():
        [(column, word)] = parse_named("leave-out", [setting]).items()
        parsed.setdefault(column, []).append(word)
    return parsed or None


Files: TypeAlias = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="One or more tables, as CSV or xlsx.")
]
Out: TypeAlias = Annotated[Path, declare_option("DIR", "For the results.")]
By: TypeAlias = Annotated[
    Any,
    declare_words_option("COLUMNS", "The strata, or '' for none.  [default: sex, if it is there]"),
]
Weight: TypeAlias = Annotated[
    str | None,
    declare_option("COLUMN", "Survey weights, or '' for none.  [default: weight, if there]"),
]
Cluster: TypeAlias = Annotated[
    str | None,
    declare_option("COLUMN", "Records whose errors go together.  [default: id, if there]"),
]
States: TypeAlias = Annotated[
    Any, declare_words_option("A,B,C", "The names of the states, in order.")
]
Cuts: TypeAlias = Annotated[
    Any, declare_numbers_option("25,30", "Where each state ends and the next starts.")
]
Ages: TypeAlias = Annotated[Any, declare_numbers_option("FROM,TO", "Use only these ages.")]
AgeBands: TypeAlias = Annotated[
    Any, declare_numbers_option("20,40,60,80", "The edges of age bands.")
]
LeaveOut: TypeAlias = Annotated[
    list[str] | None, declare_option("COLUMN=VALUE", "Drop these records. May be repeated.")
]
Families: TypeAlias = Annotated[
    Any, declare_words_option("NAMES", "Try only these families of curve.")
]
Nearest: TypeAlias = Annotated[
    bool, flag("--nearest", "Where a matrix has no valid root, take the nearest.")
]
SheetName: TypeAlias = Annotated[str | None, declare_option("NAME", "The sheet of an xlsx file.")]
Decimal: TypeAlias = Annotated[
    str | None, declare_option(".|,", "The decimal mark, if it is ambiguous.")
]
Encoding: TypeAlias = Annotated[
    str | None, declare_option("NAME", "The encoding, if it is not found.")
]


def estimate(estimator: Callable[..., "Reported"], arguments: Mapping[str, Any]) -> None:
    """From a command's `locals()`: all but those about files are the estimator's own options."""
    from jaxsim.writing.output import refuse_to_replace

    options = {name: argument for name, argument in arguments.items() if argument is not None}
    files, folder, report = (options.pop(name) for name in ("files", "out", "report"))
    reading = {key: options.pop(key) for key in ("sheet", "decimal", "encoding") if key in options}
    data = [{"file": file, **reading} if reading else file for file in files]
    refuse_to_replace(folder, "estimate")
    save_and_show(estimator(data, **options), folder, report)


def save_and_show(result: "Reported", folder: Path, report: bool) -> None:
    from calibration.result import get_overview

    files, (title, summary, tables) = result.save(folder, report=report), get_overview(result)
    say(f"{title}\n{_wrap(summary)}")
    for caption, table in tables.items():
        cut = f" (the first {_MOST_ROWS} of {len(table):,} rows)" * (len(table) > _MOST_ROWS)
        rows = [
            list(map(_format_cell, table, row)) for row in table.head(_MOST_ROWS).to_numpy(object)
        ]
        say(f"\n{caption}{cut}:\n")
        show_table(list(table.columns), rows, left=table.select_dtypes(exclude="number").shape[1])
    if result.notes:
        say("".join(f"\n{_wrap(f'Note: {note}')}" for note in result.notes))
    show_files(folder, files)
    if folder / "model.toml" in files and result.record.get("converged", True):
        say(f"Try it: jaxsim run {folder} --draws 1000")


def _format_cell(column: object, cell: object) -> str:
    return (
        format_number(cell, 5) if isinstance(cell, int | float) and column != "year" else str(cell)
    )


def _wrap(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)

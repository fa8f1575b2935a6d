"""A result in a few lines."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

from jaxsim_cli.terminal import say, show_table

if TYPE_CHECKING:
    import pandas as pd

    from jaxsim import Result

ReportOption: TypeAlias = Annotated[
    bool, typer.Option("--report/--no-report", help="Write report.html and its figures.")
]


def show_summary(run: "Result") -> None:
    from jaxsim.report import reading, tables, words
    from jaxsim.result import open_result

    result = open_result(run)
    together = ", all strata together" if reading.list_strata(result, result.outcomes) else ""
    say(f"{result.model.name}\n{reading.describe_method(result)}")
    _show(f"Per person{together}", tables.tabulate_outcomes(result), left=2)
    if result.settings.can_decide:
        _show("Cost-effectiveness, discounted", tables.tabulate_comparison(result), left=3)
    _tell(
        [
            *words.describe_decision(result),
            *words.describe_uncertainty(result),
            *words.describe_left_out(result),
        ]
    )


def show_sensitivity(run: "Result") -> None:
    from jaxsim.report import reading, tables, words
    from jaxsim.result import open_result

    result = open_result(run)
    assert result.tornado is not None
    say(f"{result.model.name}\n{reading.describe_method(result)}")
    subject = reading.list_subjects(result)[0]
    bars = reading.select_rows(result.tornado, subject)
    shown = f" (the 12 widest of {len(bars)})" * (len(bars) > 12)
    title = f"One input at a time{shown}, for {reading.name_subject(result, subject)}"
    _show(title, tables.tabulate_tornado(bars.head(12)), left=2)
    _tell(
        [
            *words.describe_decision(result),
            *words.describe_sensitivity(result),
            *words.describe_left_out(result),
        ]
    )


def show_files(folder: Path, files: Sequence[Path]) -> None:
    names = [file.name for file in files if file.suffix not in (".svg", ".png")]
    figures = sum(file.suffix == ".svg" for file in files)
    names += [f"and {figures} figure{'s' * (figures > 1)}"] * bool(figures)
    say(f"\nWrote to {folder}: {', '.join(names)}")


def _show(title: str, table: "pd.DataFrame", left: int) -> None:
    say(f"\n{title}:\n")
    show_table(list(table.columns), table.to_numpy().tolist(), left)


def _tell(sentences: Iterable[str]) -> None:
    if lines := [textwrap.fill(sentence, 100, break_on_hyphens=False) for sentence in sentences]:
        say("\n" + "\n".join(lines))

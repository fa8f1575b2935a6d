from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from jaxsim_cli import terminal

_MOST_LISTED = 40


def verify(
    file: Annotated[Path, typer.Argument(metavar="FILE.xlsx", help="From jaxsim excel.")],
) -> None:
    """Recalculate a workbook, and compare it with the engine."""
    import cohort_xlsx

    found = cohort_xlsx.verify(file)
    terminal.say(f"Recalculated {file} from nothing, and ran the engine on its inputs.")
    _list("Edited inputs", found.changes)
    _list("Overwritten formulas", found.overwritten)
    _list("Failed checks", found.failed_checks)
    gap = f"{found.difference:.1e}" if found.difference < float("inf") else "no number"
    terminal.say(f"Largest relative difference from the engine: {gap} ({found.where})")
    terminal.say("Verified." if found.passed else "NOT verified.")
    if not found.passed:
        raise typer.Exit(1)


def _list(title: str, items: Sequence[object]) -> None:
    terminal.say(f"{title}: {f'{len(items):,}' if items else 'none'}")
    for item in items[:_MOST_LISTED]:
        terminal.say(f"  {item}")
    if len(items) > _MOST_LISTED:
        terminal.say(f"  and {len(items) - _MOST_LISTED:,} more")

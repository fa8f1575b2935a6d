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

    verification = cohort_xlsx.verify(file)
    terminal.say(f"Recalculated {file} from nothing, and ran the engine on its inputs.")
    _list("Edited inputs", verification.changes)
    _list("Overwritten formulas", verification.overwritten)
    _list("Failed checks", verification.failed_checks)
    gap = (
        f"{verification.difference:.1e}" if verification.difference < float("inf") else "no number"
    )
    terminal.say(f"Largest relative difference from the engine: {gap} ({verification.where})")
    terminal.say("Verified." if verification.passed else "NOT verified.")
    if not verification.passed:
        raise typer.Exit(1)


def _list(title: str, items: Sequence[object]) -> None:
    terminal.say(f"{title}: {f'{len(items):,}' if items else 'none'}")
    for item in items[:_MOST_LISTED]:
        terminal.say(f"  {item}")
    if len(items) > _MOST_LISTED:
        terminal.say(f"  and {len(items) - _MOST_LISTED:,} more")
